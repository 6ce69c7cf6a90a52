"""`stream`: from a recipe to batches, with no store."""

import os
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from sirfarm.errors import InputError
from sirfarm.farm.executors.options import ExecutorOptions
from sirfarm.farm.executors.resources import Share

if TYPE_CHECKING:
    from distributed import Client

    from sirfarm.farm.streaming.prefetch import Prefetcher


def stream(
    recipe: str | os.PathLike[str] | Mapping[str, Any],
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
    gpu_workers: int | None = None,
    gpu_memory_gb: float | None = None,
    scheduler: str | os.PathLike[str] | None = None,
    cluster: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
) -> "Stream":
    """Simulate batches on demand, in background workers, without writing a store.

    The batches equal those of `Dataset.batches(batch_size, shuffle=False)` on a store of the same recipe.
    Workers start at this call. Give at most one of `workers`, `scheduler`, `cluster` and `client`.

    Args:
        recipe: The path of a TOML recipe, or its tables as a dict, as in `generate`.
        batch_size: Samples per batch. The last batch may have fewer.
        samples: The stream ends before this sample index. Default: the recipe's `dataset.samples`.
        seed: The random seed. Default: the recipe's `dataset.seed`.
        endless: Never end. This cannot be combined with `samples`.
        start: The index of the first sample.
        rank: This process's rank in distributed training. It gets sample `start + rank` and every
            `world_size`-th after it.
        world_size: The number of ranks. All get the same number of batches, so a last batch with fewer
            samples than ranks is dropped.
        drop_last: Drop a last batch that is not full.
        fields: The sequences, labels and other arrays to deliver, as in `sirfarm.open`. The others are
            still simulated. Default: all.
        prefetch_bytes: The maximum size of the prefetched samples, in bytes. At least one batch is
            prefetched.
        workers: The number of local cores to use. Default: all, as far as memory allows. Under
            `torchrun`, each rank takes only its share of the machine's cores, memory and GPUs.
        backend: `"cpu"`, `"gpu"`, or `"auto"` to use any GPUs, and the remaining cores too.
        gpu_workers: Worker processes per GPU, in a local run or in the jobs of `cluster`. Default: 4.
        gpu_memory_gb: The maximum memory of this run's arrays on each GPU, in GB. Its workers share it
            equally. Default: no limit.
        scheduler: The address or scheduler file of an existing Dask cluster to run on.
        cluster: The path of a TOML file that describes Slurm, PBS, LSF or SGE jobs to run in.
        client: A synchronous `dask.distributed.Client` to run on.

    Returns:
        A `Stream` of batches. Each is a dict of NumPy arrays whose first axis is the sample, so RF has the
        shape (sample, frame, transmit, time, element). `"index"` holds the sample indices.

    Raises:
        InputError: The input is invalid. A sample that fails raises `RunError` later, in its batch's turn.

    Example:
        >>> for batch in sirfarm.stream("quickstart.toml", batch_size=2, samples=3, workers=1):
        ...     print(batch["index"], batch["planes"].ndim)
        [0 1] 5
        [2] 5
    """
    share = Share.of_torchrun()
    options = ExecutorOptions(workers, backend, scheduler, cluster, client, gpu_workers, gpu_memory_gb, share)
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
        indices = _indices_of_rank(start, end, rank, world_size, size, drop_last)
        layout = Layout.of_store(new_root(plan.recipe, plan.layout))  # with its arrays in a store's order
        spec = StreamSpec(plan, choose_parts(layout, fields, None, None, True), size, buffer_bytes)
        restart = partial(Prefetcher, options, spec)
        return Stream(
            indices, size, restart, restart(indices, stack.pop_all(), processes) if indices else None
        )


class Stream:
    """The iterator of batches that `stream` returns. It is not constructed directly.

    Leaving a `for` loop over it stops its workers. Another loop restarts them, and continues at the next
    batch. `next()` keeps them running until `close()`, the end of a `with` block, or garbage collection.

    Example:
        >>> with sirfarm.stream("quickstart.toml", batch_size=1, start=5, endless=True, workers=1) as batches:
        ...     next(batches)["index"]
        array([5])
    """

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
        # A separate generator, whose `finally` runs on `break` even if the stream is still referenced.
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
        """End the stream and stop its workers. Closing it again does nothing.

        Example:
            >>> batches = sirfarm.stream("quickstart.toml", endless=True, workers=1)
            >>> batches.close()
            >>> list(batches)
            []
        """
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


def _indices_of_rank(start: int, end: int, rank: int, world_size: int, size: int, drop_last: bool) -> range:
    from sirfarm.data.reading.sampler import steps_of
    from sirfarm.data.reading.selection import whole_number

    start, ranks = whole_number(start, "start", 0), whole_number(world_size, "world_size", 1)
    if (rank := whole_number(rank, "rank", 0)) >= ranks:
        raise InputError(f"rank is {rank}, and must be less than world_size, which is {ranks}.")
    if start > end:
        raise InputError(f"start is {start}, past the end of {end} samples. Raise samples, or set endless.")
    return range(start + rank, end, ranks)[: steps_of(end - start, size, ranks, drop_last) * size]
