"""Reading and validating a store's root metadata."""

import json

from sirfarm.data.format.array_metadata import Json
from sirfarm.data.format.layout import FORMAT, Layout, samples_of
from sirfarm.data.storage.interface import Storage
from sirfarm.errors import InputError, RunError

METADATA = "zarr.json"
# The root while --overwrite clears a store: marked as sirfarm's, but no longer a dataset.
REMOVED = {"zarr_format": 3, "node_type": "group", "attributes": {"sirfarm_format": FORMAT, "removed": True}}


def require_root(storage: Storage) -> Json:
    """The root metadata of a store that is to be read."""
    root = read_root(storage)
    if root is None:
        problem = "is not a sirfarm store" if storage.exists() else "does not exist"
        raise InputError(f"{storage} {problem}. Give the folder that sirfarm generate wrote.")
    if root == REMOVED:
        raise RunError(f"{storage} was being replaced by generate --overwrite. Run that command again.")
    return root


def read_root(storage: Storage) -> Json | None:
    """The root metadata of the sirfarm store there, or None if there is none."""
    try:
        root = json.loads(storage.get(METADATA) or b"")
        found = root["attributes"]["sirfarm_format"]
    except (ValueError, KeyError, TypeError):
        return None
    except OSError as error:
        raise InputError(f"{storage} cannot be read: {error.strerror}.") from None
    if found != FORMAT:
        raise InputError(
            f"{storage} has store format {found}, and this sirfarm knows only format {FORMAT}. "
            "Upgrade sirfarm to use this store."
        )
    return root


def stored_layout(storage: Storage, root: Json) -> Layout:
    """The layout in a store's root metadata, validated."""
    try:
        layout = Layout.of_store(root)
        attributes = root["attributes"]
        if attributes["block"] == layout.block and attributes["identity"] and samples_of(root):
            return layout
    except (LookupError, TypeError, ValueError):
        pass
    raise InputError(
        f"{storage}/{METADATA} is damaged, or another program has changed it. "
        "Restore it from a copy, or make the store again with generate --overwrite."
    )
