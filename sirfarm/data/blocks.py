"""Writing the RF and labels of one block of samples, in a task."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, Self

import numpy as np

from sirfarm.data.format.layout import Layout
from sirfarm.data.format.shards import ShardRewrite
from sirfarm.data.storage.interface import WriteSession

LedgerRow = dict[str, np.ndarray]  # one sample's small values, by path


class BlockWriter(ExitStack):
    """Writes a block's files a sample at a time. Nothing is visible in the store before `commit`.

    Given the samples in ascending order, the files depend only on which samples they hold.
    """

    def __init__(self, session: WriteSession, layout: Layout, number: int) -> None:
        super().__init__()
        self._session, self._layout, self._number = session, layout, number

    def __enter__(self) -> Self:
        with ExitStack() as opening:
            self._shards = [
                opening.enter_context(ShardRewrite(self._session, array, self._number))
                for array in self._layout.bulk
                if array.sample_bytes
            ]
            self.push(opening.pop_all())
        return self

    def write(self, index: int, values: Mapping[str, Any]) -> LedgerRow:
        """Write a sample's bulk arrays, and return the rest for the client to record."""
        bulk = [shard.array.conform(values[shard.array.path]) for shard in self._shards]
        row = {a.path: a.conform(values[a.path]).astype(a.dtype) for a in self._layout.ledger}
        for shard, sample in zip(self._shards, bulk, strict=True):
            for position, chunk in zip(self._positions(shard, index), shard.array.split(sample), strict=True):
                shard.write(position, chunk)
        return row

    def keep(self, index: int) -> bool:
        """Copy a sample from the block's existing files. False if any of it is missing or damaged."""
        places = [(shard, position) for shard in self._shards for position in self._positions(shard, index)]
        chunks = []
        for shard, position in places:
            if (chunk := shard.old.read(position)) is None:
                return False
            chunks.append(chunk)
        for (shard, position), chunk in zip(places, chunks, strict=True):
            shard.write(position, chunk)
        return True

    def commit(self) -> None:
        for shard in self._shards:
            shard.commit()

    def _positions(self, shard: ShardRewrite, index: int) -> range:
        row = range(self._layout.block).index(index - self._number * self._layout.block)
        count = shard.array.chunks_per_shard // self._layout.block
        return range(row * count, (row + 1) * count)
