"""Zarr's `sharding_indexed` files, written and read a chunk at a time.

zarr builds the metadata, but its own writer and reader lack two things that sirfarm needs:

- Durability. zarr does not sync a shard to disk, and cannot stop a writer that has outlived its run.
- Speed. zarr holds a whole shard in memory and copies it several times. These classes stream between the
  file and the caller's arrays, which reads 3 to 6 times as fast (`benchmarks.reading`).

The format is the standard one: the chunks, each followed by its CRC-32C, and then a checksummed index of
their offsets and lengths. The tests exchange shards with both zarr and tensorstore.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial

import google_crc32c
import numpy as np

from sirfarm.data.format.array_metadata import CHECKSUM_BYTES, INDEX_ENTRY_BYTES, Json, SampleArray, chunk_key
from sirfarm.data.storage.interface import Blob, Replaced, Result, Storage, WriteSession

_ABSENT = 2**64 - 1
_WHOLE_BYTES = 2**21  # a smaller shard costs less to fetch at once than a chunk at a time
_ATTEMPTS = 8  # a run replaces the files of small values about once a second
_RUN_CHUNKS = 500  # each takes two of the 1,024 buffers that one system call fills


class ShardRewrite(ExitStack):
    """The next version of a shard. `old` is the one on disk, which is unchanged until `commit`."""

    def __init__(self, session: WriteSession, array: SampleArray, number: int) -> None:
        super().__init__()
        self.array = array
        self._index = np.full((array.chunks_per_shard, 2), _ABSENT, "<u8")
        with ExitStack() as opening:
            self._staged = opening.enter_context(closing(session.stage(array.shard_key(number))))
            self.old = opening.enter_context(ShardReader(session.root, array, number))
            self.push(opening.pop_all())

    def write(self, position: int, chunk: np.ndarray) -> None:
        """Append the chunk that has this position, in C order, in the shard."""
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
    """The intact chunks of a shard, which may itself be missing or damaged. Threads may share it.

    If a run replaces the file, as a bucket or NFS lets a reader notice, reading goes on in the new one.
    """

    def __init__(
        self, storage: Storage, array: SampleArray, number: int, whole_bytes: int = _WHOLE_BYTES
    ) -> None:
        super().__init__()
        self._array = array
        whole = array.stored_bytes(array.span) <= whole_bytes
        self._open_end = partial(storage.open_end, array.shard_key(number), whole=whole)
        self._version = _again_if_replaced(lambda attempt: self._open())

    def omits(self, position: int) -> bool:
        """Whether the chunk was never written, as far as the file tells: it is absent, not damaged."""
        return not self.exists or (self._version is not None and self._version[1][position, 0] == _ABSENT)

    def read(self, position: int) -> np.ndarray | None:
        """The chunk, or None if it is absent or fails its checksum."""

        def read(blob: Blob, index: np.ndarray) -> np.ndarray | None:
            start, size = int(index[position, 0]), self._array.chunk_bytes
            return None if start == _ABSENT else _checked(blob.read(start, size + CHECKSUM_BYTES), size)

        if (content := self._with_version(read)) is None:
            return None
        return content.view(self._array.dtype.newbyteorder("<")).reshape(self._array.chunk)

    def read_into(self, positions: np.ndarray, chunks: Sequence[np.ndarray]) -> bool:
        """Fill contiguous arrays, with one read per contiguous run. False if a chunk is absent or damaged."""

        def read(blob: Blob, index: np.ndarray) -> bool:
            return (starts := index[positions, 0]).max() < blob.size and all(
                _fill_checked(partial(blob.read_into, int(starts[run.start])), chunks[run])
                for run in _runs(starts.tolist(), self._array.chunk_bytes + CHECKSUM_BYTES)
            )

        return bool(self._with_version(read))

    def _open(self) -> tuple[Blob, np.ndarray] | None:
        """The file as it is now, and its index. None if either is missing or damaged."""
        size = self._array.chunks_per_shard * INDEX_ENTRY_BYTES
        found = self._open_end(size + CHECKSUM_BYTES)
        self.exists = found is not None
        if found is None:
            return None
        blob = self.enter_context(closing(found[0]))
        if (index := _checked(found[1], size)) is None:
            return None
        entries = index.view("<u8").reshape(-1, 2)
        # A file cut at the end of a chunk ends in a good checksum too, but not in these lengths.
        lengths = np.array([self._array.chunk_bytes + CHECKSUM_BYTES, _ABSENT], "<u8")
        return (blob, entries) if np.isin(entries[:, 1], lengths).all() else None

    def _with_version(self, read: Callable[[Blob, np.ndarray], Result]) -> Result | None:
        def attempt(number: int) -> Result | None:
            if number:
                self._version = self._open()
            return None if (version := self._version) is None else read(*version)

        return _again_if_replaced(attempt)


def read_whole_shard(storage: Storage, array: SampleArray, number: int, chunks: Sequence[np.ndarray]) -> bool:
    """Fill an array for every chunk in one request. False unless all are there, intact and in order."""
    if len(chunks) > _RUN_CHUNKS:
        return False
    index = np.empty((len(chunks), 2), "<u8")
    starts = np.arange(len(chunks)) * (array.chunk_bytes + CHECKSUM_BYTES)
    read = partial(storage.get_into, array.shard_key(number))
    intact = _again_if_replaced(lambda attempt: _fill_checked(read, [*chunks, index]))
    return intact and np.array_equal(index[:, 0], starts)


def read_fixed(storage: Storage, path: str, node: Json) -> np.ndarray | None:
    """An array that is one unsharded chunk, or None if it is missing or damaged."""
    shape, dtype = node["shape"], np.dtype(node["data_type"]).newbyteorder("<")
    if not (size := math.prod(shape) * dtype.itemsize):
        return np.empty(shape, dtype)
    content = _checked(storage.get(chunk_key(path, (0,) * len(shape))) or b"", size)
    return None if content is None else content.view(dtype).reshape(shape).copy()


def encode_chunk(values: np.ndarray) -> bytes:
    """The file of an array that is one unsharded chunk."""
    content = _as_bytes(values, values.dtype)
    return content.tobytes() + _checksum(content)


def _as_bytes(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.ascontiguousarray(values, dtype.newbyteorder("<")).reshape(-1).view(np.uint8)


def _checksum(content: np.ndarray) -> bytes:
    return google_crc32c.value(content).to_bytes(CHECKSUM_BYTES, "little")


def _runs(starts: list[int], stride: int) -> Iterator[slice]:
    """The runs of chunks that are contiguous in the file."""
    first = 0
    for end in range(1, len(starts) + 1):
        if end == len(starts) or starts[end] - starts[end - 1] != stride or end - first == _RUN_CHUNKS:
            yield slice(first, end)
            first = end


def _fill_checked(read_into: Callable[[list[memoryview]], int], targets: Sequence[np.ndarray]) -> bool:
    """Fill arrays from bytes in which each is followed by its checksum."""
    pairs = [(target.reshape(-1).view(np.uint8), bytearray(CHECKSUM_BYTES)) for target in targets]
    buffers = [buffer for content, stored in pairs for buffer in (content.data, memoryview(stored))]
    whole = read_into(buffers) == sum(map(len, buffers))
    return whole and all(_checksum(content) == stored for content, stored in pairs)


def _again_if_replaced(attempt: Callable[[int], Result]) -> Result:
    for number in range(_ATTEMPTS - 1):
        with suppress(Replaced):
            return attempt(number)
    return attempt(_ATTEMPTS - 1)


def _checked(stored: bytes, size: int) -> np.ndarray | None:
    if len(stored) != size + CHECKSUM_BYTES:
        return None
    content = np.frombuffer(stored, np.uint8, size)
    return content if stored[size:] == _checksum(content) else None
