"""A checksummed copy of the root's metadata, which Zarr itself leaves without a checksum.

All other metadata follows from the root, so this one copy lets `verify` judge and restore the lot.
"""

import json
from typing import Any

import numpy as np

from sirfarm.data.format.array_metadata import CHECKSUM_BYTES
from sirfarm.data.format.layout import Layout, nodes_of, samples_of
from sirfarm.data.format.root_metadata import METADATA, REMOVED
from sirfarm.data.format.shards import encode_chunk
from sirfarm.data.storage.interface import DONE, Storage, WriteSession
from sirfarm.errors import RunError

ROOT_COPY = f"{DONE}/root.copy"


def write_root_checksum(folder: WriteSession) -> None:
    """Bring the copy up to date, unless it shows that the root is damaged."""
    content, copy = folder.root.get(METADATA) or b"", read_root_copy(folder.root)
    if copy is not None and root_is_corrupt(content, copy):
        raise RunError(
            f"{folder.root}/{METADATA} is damaged, or another program has changed it. "
            "Run sirfarm verify on the store, which restores it, and then this command again."
        )
    folder.put(ROOT_COPY, _sealed(content))


def read_root_copy(storage: Storage) -> bytes | None:
    """The root as it was written, or None if the copy is missing or damaged."""
    stored = storage.get(ROOT_COPY) or b""
    content = stored[:-CHECKSUM_BYTES]
    return content if content and _sealed(content) == stored else None


def root_is_corrupt(content: bytes, copy: bytes) -> bool:
    """Whether a root is damaged. It may have grown, or gained a user's attributes, since it was copied."""
    if content == copy:
        return False
    try:
        root, sealed = json.loads(content), json.loads(copy)
        if root == REMOVED:
            return False
        if samples_of(root) > samples_of(sealed):  # no flipped bit lengthens every array
            for array in Layout.of_store(sealed).arrays:
                nodes_of(sealed)[array.path]["shape"][0] = samples_of(root)
            del sealed["attributes"]["recipe"], sealed["attributes"]["resolved_recipe"]
        elif len(content) == len(copy):
            return True
        return not holds(root, sealed)
    except (ValueError, LookupError, TypeError):
        return True


def holds(found: Any, written: Any) -> bool:
    """Whether metadata still has all that sirfarm wrote there."""
    if isinstance(found, list) and isinstance(written, list):
        return len(found) == len(written) and all(map(holds, found, written))
    if not (isinstance(found, dict) and isinstance(written, dict)):
        return bool(found == written)
    if found == {"name": "bytes"}:  # zarr, on saving attributes, drops the byte order of single bytes
        return written.get("name") == "bytes"
    return all(key in found and holds(found[key], value) for key, value in written.items())


def _sealed(content: bytes) -> bytes:
    return encode_chunk(np.frombuffer(content, np.uint8))
