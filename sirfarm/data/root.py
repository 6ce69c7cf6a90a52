"""Finding a store and reading its root metadata, with a clear refusal for anything else."""

import json
import os
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

from sirfarm.data.arrays import Json, group_metadata
from sirfarm.data.layout import FORMAT, Layout, samples_of
from sirfarm.errors import InputError

METADATA = "zarr.json"
# The root while --overwrite clears a store: still ours to remove, but no longer a dataset.
REMOVED = group_metadata({"sirfarm_format": FORMAT, "removed": True})


def store_path(location: str | os.PathLike[str]) -> Path:
    """The absolute path of a store, so that workers in other folders find the same one."""
    text = os.fspath(location)
    if re.match(r"[a-zA-Z][\w+.-]*://", text):
        url = urlsplit(text)
        if url.scheme != "file" or url.netloc not in ("", "localhost"):
            raise InputError(
                f"This version keeps stores in folders, not at {url.scheme}:// URLs. Give a path."
            )
        text = unquote(url.path)
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a path. Name the store's folder, such as dataset.zarr.")
    return Path(os.path.expanduser(text)).absolute()  # noqa: PTH111 - Path.expanduser raises on "~name"


def read_root(path: Path) -> Json | None:
    """The root metadata of the sirfarm store at `path`, or None if there is none."""
    try:
        root = json.loads((path / METADATA).read_bytes())
        found = root["attributes"]["sirfarm_format"]
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, KeyError, TypeError):
        return None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if found != FORMAT:
        raise InputError(
            f"{path} has store format {found}, and this sirfarm knows only format {FORMAT}. "
            "Upgrade sirfarm to use this store."
        )
    return root


def stored_layout(path: Path, root: Json) -> Layout:
    """The layout in a store's root metadata, which is checked on the way."""
    try:
        layout = Layout.of_store(root)
        attributes = root["attributes"]
        if attributes["block"] == layout.block and attributes["identity"] and samples_of(root):
            return layout
    except (LookupError, TypeError, ValueError):
        pass
    raise InputError(
        f"{path / METADATA} is damaged, or another program has changed it. "
        "Restore it from a copy, or make the store again with generate --overwrite."
    )
