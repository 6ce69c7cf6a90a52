"""`stream`: from a recipe's file to batches, with no store."""

import os
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from sirfarm.errors import InputError
from sirfarm.farm.executors.options import ExecutorOptions

if TYPE_CHECKING:
    from distributed import Client

    from sirfarm.farm.streaming.prefetch import Prefetcher


def stream(
    recipe: str | os.PathLike[str],
    batch_size: int = 16,
    *,
    samples: int | None = None,
    seed: int | None = None,
    endless: bool = False,
    start: int = 0,
    rank: int = 0,
    world_size: int = 1,
    drop_last: bool = False,
    fields: str | Iterable[str] | None = None,
    prefetch_bytes: int = 2**30,
    workers: int | None = None,
    backend: str = "auto",
    scheduler: str | os.PathLike[str] | None = None,
    cluster: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
) -> "Stream":
    """Simulate batches while they are used: those that a store's `batches` would give with no shuffle.

    The samples are those from index `start` up to `samples` (by default the recipe's), or without end.
    At most `prefetch_bytes`, or one batch, are made ahead. The workers are chosen as in `generate`.
    Raises InputError here for bad input, and RunError in the loop if a sample fails.
    """
    options = ExecutorOptions(workers, backend, scheduler, cluster, client)
    if endless and samples is not None:
        raise InputError("samples and endless each say where the stream ends. Give only one of them.")
    with ExitStack() as stack:
        processes = options.start_first_worker(stack)

        from sirfarm.data.format.layout import Layout, new_root
        from sirfarm.data.reading.selection import choose_parts, whole_number
        from sirfarm.farm.plan import load_plan
        from sirfarm.farm.streaming.prefetch import Prefetcher, StreamSpec

        size, buffer_bytes = (
            whole_number(batch_size, "batch_size", 1),
            whole_number(prefetch_bytes, "prefetch_bytes", 0),
        )
        plan = load_plan(recipe, samples=samples, seed=seed)
        end = sys.maxsize if endless else plan.recipe.samples
        indices = _share(start, end, rank, world_size, size, drop_last)
        layout = Layout.of_store(new_root(plan.recipe, plan.layout))  # with its arrays in a store's order
        spec = StreamSpec(plan, choose_parts(layout, fields, None, None, True), size, buffer_bytes)
        restart = partial(Prefetcher, options, spec)
        return Stream(
            indices, size, restart, restart(indices, stack.pop_all(), processes) if indices else None
        )


class Stream:
    """An iterator of batches. Leaving a `for` loop frees its workers, and another loop starts them again."""

    def __init__(
        self,
        indices: range,
        size: int,
        start: Callable[[range], "Prefetcher"],
        prefetcher: "Prefetcher | None",
    ) -> None:
        self._left, self._size, self._start = indices, size, start
        self._prefetcher: Prefetcher | None = None
        if prefetcher is not None:
            self._adopt(prefetcher)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        # A generator of its own, since nothing else hears of a `break` while the stream has a name.
        try:
            while self._left:
                yield next(self)
        finally:
            self._release(wait=False)

    def __next__(self) -> dict[str, Any]:
        if not self._left:
            raise StopIteration
        prefetcher = self._prefetcher or self._adopt(self._start(self._left))
        try:
            batch = prefetcher.take(min(self._size, len(self._left)))
        except BaseException:
            self._release(wait=True)
            raise
        self._left = self._left[self._size :]
        if not self._left:
            self._release(wait=True)
        return batch

    def close(self) -> None:
        """End the stream, and free its workers."""
        self._left = range(0)
        self._release(wait=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _adopt(self, prefetcher: "Prefetcher") -> "Prefetcher":
        self._prefetcher, self._finalizer = prefetcher, weakref.finalize(self, prefetcher.stop)
        return prefetcher

    def _release(self, *, wait: bool) -> None:
        prefetcher, self._prefetcher = self._prefetcher, None
        if prefetcher is not None:
            self._finalizer.detach()
            prefetcher.stop(wait=wait)


def _share(start: int, end: int, rank: int, world_size: int, size: int, drop_last: bool) -> range:
    """The indices of one rank."""
    from sirfarm.data.reading.sampler import steps_of
    from sirfarm.data.reading.selection import whole_number

    start, ranks = whole_number(start, "start", 0), whole_number(world_size, "world_size", 1)
    if (rank := whole_number(rank, "rank", 0)) >= ranks:
        raise InputError(f"rank is {rank}, and must be less than world_size, which is {ranks}.")
    if start > end:
        raise InputError(f"start is {start}, past the end of {end} samples. Raise samples, or set endless.")
    return range(start + rank, end, ranks)[: steps_of(end - start, size, ranks, drop_last) * size]
