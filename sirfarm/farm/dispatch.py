"""Feeding blocks to a Dask cluster through a bounded window, and recording what comes back."""

import hashlib
import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

from distributed import Client, Future, KilledWorker, WorkerPlugin, as_completed, get_worker

from sirfarm.data.layout import Layout
from sirfarm.data.storage import Folder
from sirfarm.data.writer import OpenStore
from sirfarm.errors import RunError
from sirfarm.farm.backends import Choice, worker_backend
from sirfarm.farm.plan import Block, BlockResult, Plan, block_of, missing_blocks
from sirfarm.farm.processes import WorkerProcesses
from sirfarm.farm.progress import Progress
from sirfarm.farm.regions import Region, fold

_TASKS_PER_THREAD = 2  # one running, and one ready so that the worker never waits for the client
_POLL_SECONDS = 0.02
_CENSUS_SECONDS = 0.25
_RESUME = "What is done is kept, and the same command resumes."


@dataclass(eq=False)
class _Job(WorkerPlugin):
    """All that a run's tasks share. Dask sends it once to each worker, also to those that join later."""

    plan: Plan
    folder: Folder
    layout: Layout
    backend: str  # as asked for

    def choose(self) -> Choice:
        return worker_backend(self.backend, self.plan.recipe, self.folder.run, get_worker().address)


# The tasks import their work when they run, so that the client is spared the import of Numba.


def _block_task(job_name: str, run: str, block: Block, *summed: Any) -> BlockResult:
    from sirfarm.farm.tasks import run_block

    job = _job(job_name, run)
    (backend, note), echoes = job.choose(), dict(zip(block.make, summed, strict=False))
    return replace(run_block(job.plan, job.folder, job.layout, block, echoes, backend), note=note)


def _region_task(job_name: str, run: str, index: int, region: Region) -> Any:
    from sirfarm.farm.tasks import simulate_region

    job = _job(job_name, run)
    return simulate_region(job.plan.recipe, index, region, job.choose().backend)


def _sum_task(first: Any, second: Any) -> Any:
    from sirfarm.farm.tasks import add_echoes

    return add_echoes(first, second)


def _job(job_name: str, run: str) -> _Job:
    worker = get_worker()
    job = worker.plugins[job_name]
    if not isinstance(job, _Job) or job.folder.run != run:
        raise RunError("A later run has taken over the store.")
    if not job.folder.is_held():
        raise RunError(
            f"The worker at {worker.address} cannot see this run's store, {job.folder.root}. "
            "Put the store on a file system that every worker shares, under the same path."
        )
    return job


class Dispatcher:
    """Runs a store's missing samples. On a user's cluster, `processes` is empty."""

    def __init__(
        self,
        client: Client,
        plan: Plan,
        store: OpenStore,
        progress: Progress,
        processes: WorkerProcesses,
        backend: str,
    ) -> None:
        self._client, self._plan, self._store = client, plan, store
        self._progress, self._processes, self._backend = progress, processes, backend
        # Named for the store, so that a resumed run replaces the job that a killed client left behind.
        self._name = f"sirfarm-{hashlib.sha256(os.fsencode(str(store.folder.root))).hexdigest()[:16]}"
        self._serial = count()
        self._suspects: deque[int] = deque()
        self._threads, self._next_census = 0, 0.0

    def run(self) -> None:
        ledger, size = self._store.ledger, self._store.layout.block
        with self._job_on_workers():
            self._drain(missing_blocks(ledger.done, self._plan.recipe.samples, size), alone=False)
            # A worker that dies takes innocent samples with it, so each gets another try by itself.
            while self._suspects:
                ledger.flush()
                self._drain(iter([block_of(ledger.done, size, (self._suspects.popleft(),))]), alone=True)

    @contextmanager
    def _job_on_workers(self) -> Iterator[None]:
        try:
            try:
                self._client.register_plugin(
                    _Job(self._plan, self._store.folder, self._store.layout, self._backend), self._name
                )
            except Exception as error:
                raise RunError(
                    f"The cluster could not load the recipe ({type(error).__name__}: {error}). "
                    "Install the same sirfarm for the scheduler and every worker."
                ) from error
            yield
        finally:
            if self._client.status == "running":
                with suppress(Exception):  # the cluster may be gone, and the error in flight says so
                    self._client.unregister_worker_plugin(self._name)

    def _drain(self, blocks: Iterator[Block], *, alone: bool) -> None:
        window: dict[Future, Block] = {}
        finished = as_completed(loop=self._client.loop, with_results=True, raise_errors=False)
        waiting = next(blocks, None)
        try:
            while waiting or window:
                tasks = _TASKS_PER_THREAD * self._count_threads()
                room = max(2, -(-tasks // len(self._plan.regions)))
                while waiting and len(window) < room:
                    future = self._submit(waiting)
                    window[future] = waiting
                    finished.add(future)
                    waiting = next(blocks, None)
                batch = finished.next_batch(block=False)
                for future, outcome in batch:
                    future.release()  # or it would be computed again if its worker died
                    self._settle(window.pop(future), outcome, alone=alone)
                self._store.ledger.flush_if_due()
                self._progress.refresh(idle=not self._threads)
                self._processes.revive(
                    progressed=any(isinstance(outcome, BlockResult) for _, outcome in batch)
                )
                if not batch:
                    time.sleep(_POLL_SECONDS)
        finally:
            for future in window:
                future.release()

    def _submit(self, block: Block) -> Future:
        """One task, or for heavy samples a graph: their regions, the sums of those, and the writing."""
        job, regions = (self._name, self._store.folder.run), self._plan.regions
        split = len(regions) > 1 and self._processes.threads != 1  # a lone thread sums in place
        summed = [
            fold(regions, partial(self._start, _region_task, *job, index), partial(self._start, _sum_task))
            for index in (block.make if split else ())
        ]
        return self._start(_block_task, *job, block, *summed)

    def _start(self, task: Callable[..., Any], *arguments: Any) -> Future:
        # A tuple keeps all tasks of a kind in one of the scheduler's groups, which it never forgets.
        # Earlier ones go first, so that partial sums do not pile up.
        serial = next(self._serial)
        key = (f"sirfarm{task.__name__}-{self._store.folder.run}", serial)
        return self._client.submit(task, *arguments, key=key, priority=-serial)

    def _count_threads(self) -> int:
        if time.monotonic() >= self._next_census:
            try:
                self._threads = sum(self._client.nthreads().values())
            except Exception as error:
                raise RunError(f"The scheduler was lost ({error}). {_RESUME}") from error
            self._next_census = time.monotonic() + _CENSUS_SECONDS
        return self._threads

    def _settle(self, block: Block, outcome: Any, *, alone: bool) -> None:
        if not isinstance(outcome, BlockResult):
            error = outcome[1] if isinstance(outcome, tuple) else outcome
            if isinstance(error, RunError):
                raise error
            if isinstance(error, CancelledError):
                raise RunError(f"The scheduler was lost, or it cancelled the work. {_RESUME}") from error
            if not isinstance(error, KilledWorker):
                raise RunError(
                    f"The task for sample {block.make[0]} of {self._store.folder.root} failed: "
                    f"{type(error).__name__}: {error}. {_RESUME}"
                ) from error
            if not alone:
                self._suspects.extend(block.make)
                return
            outcome = BlockResult(
                failures={block.make[0]: "it killed its worker, perhaps for lack of memory"}
            )
        self._progress.note(outcome.note)
        self._store.ledger.forget(outcome.failures)  # a done sample may have been found damaged
        self._store.ledger.record(outcome.rows)
        self._progress.advance(len(outcome.rows.keys() - block.keep), outcome.failures)
