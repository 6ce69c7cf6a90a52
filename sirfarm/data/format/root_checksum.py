"""A checksummed copy of the root's metadata, which Zarr itself leaves without a checksum.

All other metadata follows from the root, so this one copy lets `verify` check and restore all of it.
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


def write_root_checksum(session: WriteSession) -> None:
    """Update the copy. Raises RunError if it shows that the root is damaged."""
    content, copy = session.root.get(METADATA) or b"", read_root_copy(session.root)
    if copy is not None and root_is_corrupt(content, copy):
        raise RunError(
            f"{session.root}/{METADATA} is damaged, or another program has changed it. "
            "Run sirfarm verify on the store, which restores it, and then this command again."
        )
    session.put(ROOT_COPY, _with_checksum(content))


def read_root_copy(storage: Storage) -> bytes | None:
    """The root as it was written, or None if the copy is missing or damaged."""
    stored = storage.get(ROOT_COPY) or b""
    content = stored[:-CHECKSUM_BYTES]
    return content if content and _with_checksum(content) == stored else None


def root_is_corrupt(content: bytes, copy: bytes) -> bool:
    """True if a root is damaged. Samples, labels and attributes added since the copy are not damage."""
    if content == copy:
        return False
    try:
        root, written = json.loads(content), json.loads(copy)
        if root == REMOVED:
            return False
        # No flipped bit lengthens every array, or adds a label's keys.
        keys, before = (each["attributes"]["identity"].keys() for each in (root, written))
        if samples_of(root) > samples_of(written) or keys > before:
            for array in Layout.of_store(written).arrays:
                nodes_of(written)[array.path]["shape"][0] = samples_of(root)
            del written["attributes"]["recipe"], written["attributes"]["resolved_recipe"]
        elif len(content) == len(copy):
            return True
        return not contains(root, written)
    except (ValueError, LookupError, TypeError):
        return True


def contains(found: Any, written: Any) -> bool:
    """True if `found` still contains all the metadata that sirfarm wrote."""
    if isinstance(found, list) and isinstance(written, list):
        return len(found) == len(written) and all(map(contains, found, written))
    if not (isinstance(found, dict) and isinstance(written, dict)):
        return bool(found == written)
    if found == {"name": "bytes"}:  # zarr, on saving attributes, drops the byte order of single bytes
        return written.get("name") == "bytes"
    return all(key in found and contains(found[key], value) for key, value in written.items())


def _with_checksum(content: bytes) -> bytes:
    return encode_chunk(np.frombuffer(content, np.uint8))
