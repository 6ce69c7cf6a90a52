"""The ledger: each sample's small values and its `done` flag, which only the client writes."""

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sirfarm.data.blocks import LedgerRow
from sirfarm.data.format.array_metadata import SampleArray
from sirfarm.data.format.layout import Layout
from sirfarm.data.format.shards import ShardReader, ShardRewrite
from sirfarm.data.storage.interface import Storage, WriteSession

_FLUSH_SECONDS = 1.0
_FLUSH_BYTES = 64 * 2**20
_TIME_BETWEEN_FLUSHES = 10  # times a flush's duration, so that a slow disk cannot stall the client


class Ledger:
    """Records samples whose blocks are on disk. A flush touches only the files that they fall in."""

    def __init__(self, session: WriteSession, layout: Layout, samples: int) -> None:
        self._session, self._layout = session, layout
        self._arrays = [array for array in layout.ledger if array.sample_bytes]
        self._pending: dict[int, LedgerRow] = {}
        self._max_pending = _FLUSH_BYTES // sum(array.sample_bytes + 200 for array in self._arrays)
        self._next_flush = 0.0
        self.done = read_done(session.root, layout.done, samples)
        self.forget(self._damaged())

    def record(self, rows: Mapping[int, LedgerRow]) -> None:
        self._pending.update(rows)

    def forget(self, indices: Iterable[int]) -> None:
        """Mark samples as not done."""
        self._mark([index for index in indices if self.done[index]], False)

    def flush_if_due(self) -> None:
        if time.monotonic() >= self._next_flush or len(self._pending) > self._max_pending:
            self.flush()

    def flush(self) -> None:
        if not self._pending:
            return
        began = time.monotonic()
        self._session.root.map(
            lambda array: self._update(array, {i: row[array.path] for i, row in self._pending.items()}),
            self._arrays,
        )
        self._mark(list(self._pending), True)  # last, when all else of these samples is on disk
        self._pending.clear()
        ended = time.monotonic()
        self._next_flush = ended + max(_FLUSH_SECONDS, _TIME_BETWEEN_FLUSHES * (ended - began))

    def _mark(self, indices: list[int], done: bool) -> None:
        self._update(self._layout.done, dict.fromkeys(indices, done))
        self.done[indices] = done

    def _update(self, array: SampleArray, values: Mapping[int, Any]) -> None:
        changes: dict[int, dict[int, dict[int, Any]]] = defaultdict(lambda: defaultdict(dict))
        for index, value in values.items():
            number, within = divmod(index, array.span)
            position, row = divmod(within, array.chunk[0])
            changes[number][position][row] = value
        for number, chunks in changes.items():
            with ShardRewrite(self._session, array, number) as shard:
                for position in range(array.chunks_per_shard):
                    chunk = shard.old.read(position)
                    if position in chunks:
                        chunk = (
                            np.full(array.chunk, array.fill, array.dtype) if chunk is None else chunk.copy()
                        )
                        for row, value in chunks[position].items():
                            chunk[row] = value
                    if chunk is not None:
                        shard.write(position, chunk)
                shard.commit()

    def _damaged(self) -> set[int]:
        """Done samples that have lost values in a file this run may rewrite, which would hide the loss."""
        lost: set[int] = set()
        for array in self._arrays:
            starts = np.arange(0, len(self.done), array.span)
            partly = np.logical_or.reduceat(self.done, starts) & ~np.logical_and.reduceat(self.done, starts)
            for number in np.flatnonzero(partly).tolist():
                with ShardReader(self._session.root, array, number) as shard:
                    for position in range(array.chunks_per_shard):
                        first = number * array.span + position * array.chunk[0]
                        claimed = first + np.flatnonzero(self.done[first : first + array.chunk[0]])
                        if claimed.size and shard.read(position) is None:
                            lost.update(claimed.tolist())
        return lost


def read_done(storage: Storage, array: SampleArray, samples: int) -> np.ndarray:
    """The `done` flags. Those that are missing or damaged count as false."""
    return read_rows(storage, array, samples)[0]


def read_rows(
    storage: Storage, array: SampleArray, samples: int, required: np.ndarray | None = None
) -> tuple[np.ndarray, bool]:
    """A ledger array (the fill value where unwritten), and whether it is intact.

    With a mask of `required` samples, intact means that those could be read, whatever the rest.
    """
    shards, rows = -(-samples // array.span) if array.sample_bytes else 0, array.chunk[0]
    values = np.full((max(shards * array.span, samples), *array.shape), array.fill, array.dtype)

    def read(number: int) -> bool:
        intact = True
        with ShardReader(storage, array, number) as shard:
            for position, first in enumerate(range(number * array.span, (number + 1) * array.span, rows)):
                if (chunk := shard.read(position)) is not None:
                    values[first : first + rows] = chunk
                elif not shard.omits(position) if required is None else required[first : first + rows].any():
                    intact = False
        return intact

    intact = all(storage.map(read, range(shards)))
    return values[:samples], intact
