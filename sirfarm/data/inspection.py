"""What a store holds and how far it is done, as any Zarr reader sees it."""

import os
from pathlib import Path

import numpy as np
import zarr

from sirfarm.data.arrays import Json
from sirfarm.data.files import folder_bytes
from sirfarm.data.layout import BACKEND_CODES, nodes_of, samples_of
from sirfarm.data.root import REMOVED, read_root, store_path, stored_layout
from sirfarm.errors import InputError, RunError


def describe_store(location: str | os.PathLike[str]) -> Json:
    """A JSON-able summary. It reads only the metadata, `done` and `backend`, and is safe during a run."""
    path = store_path(location)
    root = read_root(path)
    if root is None:
        problem = "is not a sirfarm store" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Give the folder that sirfarm generate wrote.")
    if root == REMOVED:
        raise RunError(f"{path} was being replaced by generate --overwrite. Run that command again.")
    layout, samples, attributes = stored_layout(path, root), samples_of(root), root["attributes"]
    try:
        group = zarr.open_group(zarr.storage.LocalStore(path, read_only=True), mode="r")
        flags = np.asarray(group["done"])
    except (ValueError, OSError) as error:
        raise RunError(f"{path}: done is damaged ({error}). Run generate again to redo it.") from None
    done = int(np.count_nonzero(flags))
    return {
        "path": str(path),
        "format": attributes["sirfarm_format"],
        "samples": samples,
        "done": done,
        "complete": done == samples,
        "backends": _count_backends(path, group, flags) if "backend" in nodes_of(root) else None,
        "bytes": folder_bytes(path),
        "block": layout.block,
        "arrays": layout.describe(samples),
        "versions": attributes["versions"],
        "recipe": attributes["recipe"],
    }


def _count_backends(path: Path, group: zarr.Group, done: np.ndarray) -> dict[str, int]:
    try:
        codes = np.asarray(group["backend"])[done]
    except (ValueError, OSError) as error:
        raise RunError(f"{path}: backend is damaged ({error}). Restore it from a copy.") from None
    return {name: int(np.count_nonzero(codes == code)) for name, code in BACKEND_CODES.items() if code}
