"""What a store holds and how far it is done."""

import numpy as np

from sirfarm.data.format.array_metadata import Json
from sirfarm.data.format.layout import BACKEND_CODES, Layout, samples_of
from sirfarm.data.format.root_metadata import require_root, stored_layout
from sirfarm.data.ledger import read_rows
from sirfarm.data.storage.interface import Storage
from sirfarm.data.storage.urls import Location, storage_at
from sirfarm.errors import RunError


def describe_store(location: Location, *, list_files: bool = True) -> Json:
    """A JSON-able summary. It reads only the metadata, `done` and `backend`, and is safe during a run.

    Without `list_files`, which is slow for millions of them, the size is computed from the layout.
    """
    storage = storage_at(location)
    root = require_root(storage)
    layout, samples, attributes = stored_layout(storage, root), samples_of(root), root["attributes"]
    flags, intact = read_rows(storage, layout.done, samples)
    if not intact:
        raise RunError(f"{storage}: done is damaged. Run generate again to redo it.")
    done = int(np.count_nonzero(flags))
    return {
        "path": str(storage),
        "format": attributes["sirfarm_format"],
        "samples": samples,
        "done": done,
        "complete": done == samples,
        "backends": _count_backends(storage, layout, flags),
        "bytes": storage.stored_bytes() if list_files else layout.stored_bytes(done),
        "block": layout.block,
        "arrays": layout.describe(samples),
        "versions": attributes["versions"],
        "recipe": attributes["recipe"],
    }


def _count_backends(storage: Storage, layout: Layout, done: np.ndarray) -> dict[str, int] | None:
    array = next((array for array in layout.ledger if array.path == "backend"), None)
    if array is None:
        return None
    codes, intact = read_rows(storage, array, len(done))
    if not intact:
        raise RunError(f"{storage}: backend is damaged. Restore it from a copy.")
    return {name: int(np.count_nonzero(codes[done] == code)) for name, code in BACKEND_CODES.items() if code}
