"""Zarr's `sharding_indexed` files, written and read a chunk at a time.

The zarr library builds a shard in memory, through several copies, and does not sync it to disk.
These classes stream the same format straight from the caller's arrays: the chunks, each followed by
its CRC-32C, and then a checksummed table of their offsets and lengths.
"""

import os
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO

import google_crc32c
import numpy as np

from sirfarm.data.arrays import CHECKSUM_BYTES, INDEX_ENTRY_BYTES, SampleArray
from sirfarm.data.files import Folder, StagedFile

_ABSENT = 2**64 - 1


class ShardRewrite(ExitStack):
    """The next version of a shard. `old` is the one on disk, which stays whole until `commit`."""

    def __init__(self, folder: Folder, array: SampleArray, number: int) -> None:
        super().__init__()
        self.array = array
        self._staged = self.enter_context(StagedFile(folder, array.shard_key(number)))
        self._index = np.full((array.chunks_per_shard, 2), _ABSENT, "<u8")
        self.old = self.enter_context(ShardReader(folder.root, array, number))

    def write(self, position: int, chunk: np.ndarray) -> None:
        """Append the chunk that has this place, in C order, among the shard's chunks."""
        content = _as_bytes(chunk, self.array.dtype)
        self._index[position] = self._staged.file.tell(), content.size + CHECKSUM_BYTES
        self._append(content)

    def commit(self) -> None:
        self._append(_as_bytes(self._index, self._index.dtype))
        self._staged.commit()

    def _append(self, content: np.ndarray) -> None:
        self._staged.file.write(content.data)
        self._staged.file.write(_checksum(content))


class ShardReader(ExitStack):
    """The intact chunks of a shard, which may itself be missing or damaged."""

    def __init__(self, root: Path, array: SampleArray, number: int) -> None:
        super().__init__()
        self._array = array
        self._index: np.ndarray | None = None
        with suppress(FileNotFoundError):
            self._file = self.enter_context((root / array.shard_key(number)).open("rb"))
            size = array.chunks_per_shard * INDEX_ENTRY_BYTES
            start = self._file.seek(0, os.SEEK_END) - size - CHECKSUM_BYTES
            if start >= 0 and (index := _read_checked(self._file, start, size)) is not None:
                self._index = index.view("<u8").reshape(-1, 2)

    def read(self, position: int) -> np.ndarray | None:
        """The chunk, or None if it is absent or fails its checksum."""
        if self._index is None or self._index[position, 0] == _ABSENT:
            return None
        content = _read_checked(self._file, int(self._index[position, 0]), self._array.chunk_bytes)
        if content is None:
            return None
        return content.view(self._array.dtype.newbyteorder("<")).reshape(self._array.chunk)


def encode_chunk(values: np.ndarray) -> bytes:
    """The file of an array that is one unsharded chunk."""
    content = _as_bytes(values, values.dtype)
    return content.tobytes() + _checksum(content)


def _as_bytes(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.ascontiguousarray(values, dtype.newbyteorder("<")).reshape(-1).view(np.uint8)


def _checksum(content: np.ndarray) -> bytes:
    return google_crc32c.value(content).to_bytes(CHECKSUM_BYTES, "little")


def _read_checked(file: BinaryIO, start: int, size: int) -> np.ndarray | None:
    file.seek(start)
    content = np.frombuffer(file.read(size), np.uint8)
    return content if content.size == size and file.read(CHECKSUM_BYTES) == _checksum(content) else None
