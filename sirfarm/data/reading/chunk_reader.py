"""Reading chunks into a caller's arrays, with every checksum verified."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from sirfarm.data.format.array_metadata import INDEX_ENTRY_BYTES, SampleArray
from sirfarm.data.format.shards import ShardReader, read_whole_shard
from sirfarm.data.ledger import read_done
from sirfarm.data.reading.selection import Part, Piece
from sirfarm.data.storage.interface import Result, Storage
from sirfarm.errors import RunError

_CACHE_BYTES = 64 * 2**20
_ENTRY_BYTES = 4096  # Python's own objects
_SMALL_LEDGER_BYTES = 2**16  # such a file is fetched whole, which saves a request for each chunk
_GROUP_BYTES = 16 * 2**20  # read at once, which bounds the memory for chunks that are wanted only in part


class _Unreadable(Exception):
    """A chunk is absent, or fails its checksum."""


class _Cache:
    """A least-recently-used cache. Threads that want the same entry share one load."""

    def __init__(self) -> None:
        self._lock, self._bytes = threading.Lock(), 0
        self._entries: OrderedDict[Hashable, tuple[Future, int]] = OrderedDict()

    def get(self, key: Hashable, size: int, load: Callable[[], Result]) -> Result:
        mine: Future = Future()
        with self._lock:
            future, _ = self._entries.setdefault(key, (mine, size + _ENTRY_BYTES))
            self._entries.move_to_end(key)
            self._bytes += size + _ENTRY_BYTES if future is mine else 0
            while self._bytes > _CACHE_BYTES:
                self._bytes -= self._entries.popitem(last=False)[1][1]
        if future is mine:
            try:
                mine.set_result(load())
            except BaseException as error:
                self.drop(key)
                mine.set_exception(error)
        return future.result()

    def drop(self, key: Hashable) -> None:
        with self._lock:
            self._bytes -= self._entries.pop(key, (None, 0))[1]


class ChunkReader:
    """Reads the samples that were done when it was made, in the process that made it.

    Its cache is filled after its flags are read, and a done sample never changes, so no value is stale.
    Chunks can move when a run rewrites their file, so a cached index is tied to one version of that file.
    """

    def __init__(self, storage: Storage, done: np.ndarray) -> None:
        self.done, self.process = done, os.getpid()
        self._storage, self._cache = storage, _Cache()

    def __reduce__(self) -> tuple[Any, ...]:
        return ChunkReader, (self._storage, self.done)

    def covering(self, samples: np.ndarray, flags: SampleArray) -> "ChunkReader":
        """A reader for these samples in this process. It reads `done` again if a run may have added them."""
        if self.done[samples].all():
            return self if self.process == os.getpid() else ChunkReader(self._storage, self.done)
        done = read_done(self._storage, flags, len(self.done))
        if (missing := samples[~done[samples]]).size:
            raise RunError(
                f"{self._storage}: sample {missing[0]} is not done. Wait for the run, or resume it with "
                'sirfarm generate; sirfarm verify names all that is missing. Open it with samples="done" '
                "to read only what is there."
            )
        return ChunkReader(self._storage, done)

    def fill(self, part: Part, pieces: Sequence[Piece], sample: int, out: np.ndarray) -> None:
        """Read one sample of an array. Only bulk arrays have `pieces`."""
        if not out.size:
            return
        if not pieces:
            row = self._row(part.array, sample)
            out[...] = row[part.picks] if part.picks else row
            return
        as_stored = out.dtype == part.array.dtype
        stored = out if as_stored else np.empty(part.stored_shape, part.array.dtype)
        step = max(1, _GROUP_BYTES // part.array.chunk_bytes)
        for first in range(0, len(pieces), step):
            self._gather(part.array, pieces[first : first + step], sample, stored)
        if part.scale is not None:
            floats = out.view(np.float32).reshape(stored.shape)
            np.multiply(stored, np.float32(self._row(part.scale, sample)), out=floats)
        elif not as_stored:
            out[...] = stored

    def _gather(self, array: SampleArray, pieces: Sequence[Piece], sample: int, out: np.ndarray) -> None:
        chunks, copies = [], []
        for piece in pieces:
            if not (piece.whole and (chunk := out[piece.target]).flags.c_contiguous):
                chunk = np.empty(array.chunk[1:], array.dtype)
                copies.append((piece, chunk))
            chunks.append(chunk)
        number, row = divmod(sample, array.span)
        count = array.chunks_per_shard
        if not (len(chunks) == count and read_whole_shard(self._storage, array, number, chunks)):
            positions = np.array([piece.position for piece in pieces]) + row * (count // array.span)
            if not self._read(array, number, positions, chunks, 0):
                raise self._lost(array, sample)
        for piece, chunk in copies:
            out[piece.target] = chunk[piece.source]

    def _row(self, array: SampleArray, sample: int) -> np.ndarray:
        number, within = divmod(sample, array.span)
        position, row = divmod(within, array.chunk[0])

        def load() -> np.ndarray:
            chunk = np.empty(array.chunk, array.dtype)
            if not self._read(array, number, np.array([position]), [chunk], _SMALL_LEDGER_BYTES):
                raise _Unreadable
            return chunk

        try:
            return self._cache.get((array.path, number, position), array.chunk_bytes, load)[row]
        except _Unreadable:
            raise self._lost(array, sample) from None

    def _read(
        self, array: SampleArray, number: int, positions: np.ndarray, chunks: list[np.ndarray], whole: int
    ) -> bool:
        opening = partial(ShardReader, self._storage, array, number, whole)
        if not self._storage.remote:  # here an index costs no more to read than to revalidate
            with opening() as shard:
                return shard.read_into(positions, chunks)
        key, size = (array.path, number), array.chunks_per_shard * INDEX_ENTRY_BYTES + whole
        for _ in range(2):  # the first failure may be of a version that has been repaired since
            if self._cache.get(key, size, opening).read_into(positions, chunks):
                return True
            self._cache.drop(key)
        return False

    def _lost(self, array: SampleArray, sample: int) -> RunError:
        key = array.shard_key(sample // array.span)
        return RunError(
            f"{self._storage}: sample {sample} is missing or damaged in {key}. "
            "Run sirfarm verify on the store, and then sirfarm generate, which recomputes it."
        )
