"""Feeding blocks to a Dask cluster through a bounded window, and recording what comes back."""

import asyncio
import hashlib
import logging
import os
import random
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count, zip_longest
from queue import Empty, SimpleQueue
from typing import Any

from distributed import Client, Future, KilledWorker

from sirfarm.data.storage.interface import StorageError
from sirfarm.data.storage.local_disk import write_failure
from sirfarm.data.writer import RESUME, OpenStore
from sirfarm.errors import RunError
from sirfarm.farm.executors.local_processes import WorkerProcesses
from sirfarm.farm.plan import Block, BlockResult, Plan, block_of, missing_blocks
from sirfarm.farm.progress import Progress
from sirfarm.farm.retry import ErrorHistory
from sirfarm.farm.sample_regions import fold
from sirfarm.farm.worker_plugin import RunContext, WorkerError, block_task, region_task, sum_task

_TASKS_PER_THREAD = 2  # one running, and one ready so that the worker never waits for the client
_POLL_SECONDS = 0.05
_CENSUS_SECONDS = 0.25
_RETRY_SECONDS = 0.5
_REGISTRATIONS = 5
_MAX_UNFLUSHED = 4096  # samples, so that a slow disk does not swell the client
_DEATHS_TO_BLAME = 8

Deaths = dict[Block, int]  # the blocks that Dask gave up on, and how many workers died with each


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
        self._outcomes: SimpleQueue[tuple[Future, Any]] = SimpleQueue()
        self._task_errors, self._own_errors = ErrorHistory(), ErrorHistory()
        self._workers: dict[str, int] = {}  # their threads, by address
        self._unflushed = 0
        self._counted = 0.0
        self._staffed = 0.0  # seconds for which there have been workers

    def run(self) -> None:
        samples = self._plan.recipe.samples
        with self._job_on_workers():
            blocks = missing_blocks(self._store.ledger.done, samples, self._store.layout.block)
            lost = self._drain(blocks)
            # Most deaths are no sample's doing, so whole blocks are tried again for as long as that helps.
            while lost and len(again := self._drain(lost)) < len(lost):
                lost = again
            suspects: list[int] = []
            for turn in zip_longest(*(block.make for block in lost)):  # a file has one writer at a time
                singles = self._singles(index for index in turn if index is not None)
                suspects += (block.make[0] for block in self._drain(singles))
            for index in suspects:
                self._judge(index)
        self._persist(self._store.ledger.flush)

    def _singles(self, indices: Iterable[int]) -> list[Block]:
        """A block for each sample by itself, which keeps all that is stored of its neighbours."""
        self._persist(self._store.ledger.flush)
        return [block_of(self._store.ledger.done, self._store.layout.block, (index,)) for index in indices]

    def _judge(self, index: int) -> None:
        """Run a sample with nothing beside it, until it is made or has been shown to kill workers.

        A preempted worker looks just like one that the sample killed. So deaths count only if an idle
        worker then lives twice as long as they all took, and an idle worker's death clears the count.
        """
        deaths = 0
        while deaths < _DEATHS_TO_BLAME:
            began = self._staffed
            if not (lost := self._drain(self._singles([index]))):
                return
            if self._idle_worker_lives(2 * (self._staffed - began + _CENSUS_SECONDS)):
                deaths += sum(lost.values())
            else:
                deaths = 0
                self._progress.note("Workers keep ending before a task can finish. Let them live longer.")
        self._progress.advance(0, {index: "it killed its worker, perhaps for lack of memory"})

    def _idle_worker_lives(self, seconds: float) -> bool:
        self._counted = 0.0
        self._tend()
        while not self._workers:
            self._pause()
        witness, end = random.choice(list(self._workers)), time.monotonic() + seconds
        while witness in self._workers and time.monotonic() < end:
            self._pause()
        return witness in self._workers

    @contextmanager
    def _job_on_workers(self) -> Iterator[None]:
        try:
            self._register(RunContext(self._plan, self._store.folder, self._store.layout, self._backend))
            yield
        finally:
            if self._client.status == "running":
                with suppress(Exception):  # the cluster may be gone, and the error in flight says so
                    self._client.unregister_worker_plugin(self._name)
            else:
                logging.getLogger("distributed.client").addFilter(_is_not_reconnection)

    def _register(self, job: RunContext) -> None:
        for tries_left in reversed(range(_REGISTRATIONS)):
            try:
                self._client.register_plugin(job, self._name)
                return
            except Exception as error:
                self._counted = 0.0
                self._count_workers()  # which says so if the scheduler is gone
                if not (isinstance(error, OSError) and tries_left):  # or a worker died meanwhile
                    raise RunError(
                        f"The cluster could not load the recipe ({type(error).__name__}: {error}). "
                        "Install the same sirfarm for the scheduler and every worker."
                    ) from error

    def _drain(self, blocks: Iterable[Block]) -> Deaths:
        window: dict[Future, Block] = {}
        lost: Deaths = {}
        queue = iter(blocks)
        waiting = next(queue, None)
        try:
            while waiting or window:
                self._tend()
                tasks = _TASKS_PER_THREAD * sum(self._workers.values())
                while waiting and len(window) < max(2, -(-tasks // len(self._plan.regions))):
                    window[self._submit(waiting)] = waiting
                    waiting = next(queue, None)
                for future, outcome in self._arrivals():
                    future.release()  # or it would be computed again if its worker died
                    block = window.pop(future)
                    if isinstance(outcome, BlockResult):
                        self._record(block, outcome)
                    elif isinstance(outcome, KilledWorker):
                        lost[block] = outcome.allowed_failures + 1
                        # These deaths lead to a verdict on a sample, unless no sample can be made at all.
                        self._processes.supervise(progressed=bool(self._store.ledger.done.any()))
                    else:
                        self._weigh(block, outcome)
                        window[self._submit(block, self._other_worker())] = block
        finally:
            for future in window:
                future.release()
        return lost

    def _arrivals(self) -> Iterator[tuple[Future, Any]]:
        with suppress(Empty):
            yield self._outcomes.get(timeout=_POLL_SECONDS)
            while True:
                yield self._outcomes.get_nowait()

    def _submit(self, block: Block, writer: str | None = None) -> Future:
        """One task, or for heavy samples a graph: their regions, the sums of those, and the writing."""
        job, regions = (self._name, self._store.folder.run), self._plan.regions
        split = len(regions) > 1 and self._processes.threads != 1  # a lone thread sums in place
        summed = [
            fold(regions, partial(self._start, region_task, *job, index), partial(self._start, sum_task))
            for index in (block.make if split else ())
        ]
        future = self._start(block_task, *job, block, *summed, worker=writer)
        if loop := self._client.loop:  # or the client is closed, which the next census reports
            loop.add_callback(self._collect, future)
        return future

    def _start(self, task: Callable[..., Any], *arguments: Any, worker: str | None = None) -> Future:
        # A tuple keeps all tasks of a kind in one of the scheduler's groups, which it never forgets.
        # Earlier ones go first, so that partial sums do not pile up.
        serial = next(self._serial)
        key = (f"sirfarm_{task.__name__}-{self._store.folder.run}", serial)
        where = {"workers": [worker], "allow_other_workers": True} if worker else {}
        with _needing_scheduler():
            return self._client.submit(task, *arguments, key=key, priority=-serial, **where)

    async def _collect(self, future: Future) -> None:
        # Dask's as_completed never yields a task that fails after its first result died with a worker.
        try:
            outcome = await future
        except (Exception, asyncio.CancelledError) as error:
            outcome = error
        self._outcomes.put((future, outcome))

    def _record(self, block: Block, result: BlockResult) -> None:
        ledger = self._store.ledger
        self._task_errors.clear()
        self._processes.supervise(progressed=True)
        for note in result.notes:
            self._progress.note(note)
        if result.failures:
            self._persist(partial(ledger.forget, result.failures))  # a done sample may have been damaged
        ledger.record(result.rows)
        self._unflushed += len(result.rows)
        if self._unflushed >= _MAX_UNFLUSHED:
            self._persist(ledger.flush)
            self._unflushed = 0
        self._progress.advance(len(result.rows.keys() - block.keep), result.failures)

    def _weigh(self, block: Block, error: BaseException) -> None:
        """Stop the run, unless the block is worth another try."""
        if isinstance(error, RunError):
            raise error
        if isinstance(error, CancelledError | asyncio.CancelledError) or self._client.status != "running":
            raise RunError(f"The scheduler was lost, or it cancelled the work. {RESUME}") from error
        if isinstance(error, WorkerError):
            worker, cause = error.args
        else:
            worker, cause = None, f"{type(error).__name__}: {error}"
        self._task_errors.add(worker)
        who = f"The worker at {worker}" if worker else "A task"
        if self._task_errors.is_persistent(self._workers):
            self._store.folder.require_held()
            raise RunError(
                f"{who} could not write sample {block.make[0]} of {self._store.folder.root}: "
                f"{cause.rstrip('.')}. No other try succeeded. {RESUME}"
            ) from error
        self._progress.note(f"{who} met an error, and its work is tried again: {cause}", topic=who)

    def _other_worker(self) -> str | None:
        others = [address for address in self._workers if address not in self._task_errors.workers]
        return random.choice(others) if others else None

    def _persist(self, write: Callable[[], None]) -> None:
        """Do the client's own writing. No work is handed out while it fails."""
        while True:
            try:
                write()
            except (OSError, StorageError) as error:
                self._own_errors.add()
                if self._own_errors.is_persistent():
                    failure = write_failure(
                        self._store.folder.root, error, "Check the storage and its permissions."
                    )
                    raise RunError(f"{failure} {RESUME}") from error
                self._progress.note(f"Writing failed, and is tried again: {error}", topic="writing")
                time.sleep(_RETRY_SECONDS)
            else:
                self._own_errors.clear()
                return

    def _pause(self) -> None:
        time.sleep(_POLL_SECONDS)
        self._tend()

    def _tend(self) -> None:
        self._count_workers()
        self._persist(self._store.ledger.flush_if_due)
        self._progress.refresh(idle=not self._workers)
        self._processes.supervise(progressed=False)

    def _count_workers(self) -> None:
        now = time.monotonic()
        if now - self._counted >= _CENSUS_SECONDS:
            before = self._workers
            with _needing_scheduler():
                self._workers = self._client.nthreads()
            if self._counted and (before or self._workers):
                self._staffed += now - self._counted
            self._counted = now


def _is_not_reconnection(record: logging.LogRecord) -> bool:
    """Closing a client that is looking for its lost scheduler makes Dask log a traceback."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


@contextmanager
def _needing_scheduler() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise RunError(f"The scheduler was lost ({error}). {RESUME}") from error
