"""The loop that submits tasks to Dask and collects their results, for `generate` and `stream` alike."""

import asyncio
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count, zip_longest
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

from distributed import Future, KilledWorker, WorkerPlugin

from sirfarm.errors import RunError
from sirfarm.farm.executors.dask_client import quiet_reconnection
from sirfarm.farm.executors.kinds import Started
from sirfarm.farm.plan import Plan
from sirfarm.farm.progress import Progress
from sirfarm.farm.sample_regions import fold
from sirfarm.farm.worker_plugin import sum_task

_TASKS_PER_THREAD = 2  # one running, and one ready so that the worker never waits for the client
_POLL_SECONDS = 0.05
_WORKER_LIST_SECONDS = 0.25
_REGISTRATION_ATTEMPTS = 5
_DEATHS_TO_BLAME = 8

Group = TypeVar("Group")  # the samples of one task


class TaskQueue(ABC, Generic[Group]):
    """Runs groups of samples with a bounded number in flight. A subclass defines the tasks and their use."""

    advice = ""  # appended to the message of an error that ends the run
    progressed = False  # whether any sample has succeeded

    def __init__(self, started: Started, plan: Plan, progress: Progress, run_id: str) -> None:
        self.client, self._monitor = started
        self.plan, self.progress, self._run_id = plan, progress, run_id
        self.workers: dict[str, int] = {}  # thread counts, by address
        self.lost: dict[Group, int] = {}  # groups that Dask gave up on, and how many workers died with each
        self._in_flight: dict[Future, Group] = {}
        self._outcomes: SimpleQueue[tuple[Future, Any] | None] = SimpleQueue()
        self._serial = count()
        self._listed_at = 0.0
        self._seconds_with_workers = 0.0

    @abstractmethod
    def samples_of(self, group: Group) -> Sequence[int]:
        """The indices of the samples that this group makes."""

    @abstractmethod
    def singles(self, indices: Sequence[int]) -> list[Group]:
        """One group per sample."""

    @abstractmethod
    def tasks_of(self, group: Group) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """The function and leading arguments of the group's task, and those of a region's task."""

    @abstractmethod
    def on_result(self, group: Group, result: Any) -> None: ...

    @abstractmethod
    def on_error(self, group: Group, error: BaseException) -> None:
        """Handle a task's exception: raise, record it, or `submit` the group again."""

    @abstractmethod
    def on_failure(self, index: int, cause: str) -> None:
        """Record that a sample has failed."""

    @abstractmethod
    def on_poll(self) -> None:
        """Called many times per second. An exception ends the run."""

    @property
    def capacity(self) -> int:
        """The maximum number of groups in flight."""
        return max(2, -(-_TASKS_PER_THREAD * sum(self.workers.values()) // len(self.plan.regions)))

    @contextmanager
    def registered(self, plugin: WorkerPlugin, name: str) -> Iterator[None]:
        """Keep this plugin on all current and future workers."""
        try:
            self._register(plugin, name)
            yield
        finally:
            if self.client.status != "running":
                quiet_reconnection()
            elif not self._monitor.threads:  # local workers are about to be killed, and may be slow to answer
                with suppress(Exception):  # the cluster may be gone, which the pending error reports
                    self.client.unregister_worker_plugin(name)

    def run(self, groups: Iterable[Group | None]) -> None:
        """Run all groups, taking each only when there is room for it. None means that none is ready yet."""
        lost = self._drain(groups)
        # Most worker deaths are unrelated to the sample, so whole groups are retried while that helps.
        while lost and len(again := self._drain(lost)) < len(lost):
            lost = again
        suspects: list[int] = []
        for turn in zip_longest(*map(self.samples_of, lost)):  # a group's files have one writer at a time
            singles = self.singles([index for index in turn if index is not None])
            suspects += (self.samples_of(group)[0] for group in self._drain(singles))
        for index in sorted(suspects):
            self._run_isolated(index)

    def submit(self, group: Group, worker: str | None = None) -> None:
        """Submit one task, or for heavy samples a graph: their regions, the sums, and the final task."""
        (task, region_task), regions = self.tasks_of(group), self.plan.regions
        split = len(regions) > 1 and self._monitor.threads != 1  # a single thread sums in place
        summed = [
            fold(regions, partial(self._start, *region_task, index), partial(self._start, sum_task))
            for index in (self.samples_of(group) if split else ())
        ]
        future = self._start(*task, *summed, worker=worker)
        self._in_flight[future] = group
        if loop := self.client.loop:  # otherwise the client is closed, which the next poll reports
            loop.add_callback(self._collect, future)

    def wake(self) -> None:
        """Make the loop poll and ask for groups now. Safe to call from any thread."""
        self._outcomes.put(None)

    def _run_isolated(self, index: int) -> None:
        """Run one sample with no other task, until it succeeds or is shown to kill its worker.

        A preempted worker looks the same as one that the sample killed. So deaths count only if an idle
        worker then survives twice as long as those attempts took. An idle worker's death resets the count.
        """
        deaths = 0
        while deaths < _DEATHS_TO_BLAME:
            began = self._seconds_with_workers
            if not (lost := self._drain(self.singles([index]))):
                return
            if self._idle_worker_survives(2 * (self._seconds_with_workers - began + _WORKER_LIST_SECONDS)):
                deaths += sum(lost.values())
            else:
                deaths = 0
                self.progress.note(
                    "Workers exit before tasks finish. Increase the walltime or use non-preemptible nodes."
                )
        self.on_failure(index, "it killed its worker, perhaps for lack of memory")

    def _idle_worker_survives(self, seconds: float) -> bool:
        self._listed_at = 0.0
        self._poll()
        while not self.workers:
            self._poll(wait=_POLL_SECONDS)
        watched, end = random.choice(list(self.workers)), time.monotonic() + seconds
        while watched in self.workers and time.monotonic() < end:
            self._poll(wait=_POLL_SECONDS)
        return watched in self.workers

    def _register(self, plugin: WorkerPlugin, name: str) -> None:
        for attempts_left in reversed(range(_REGISTRATION_ATTEMPTS)):
            try:
                self.client.register_plugin(plugin, name)
                return
            except Exception as error:
                self._listed_at = 0.0
                self._list_workers()  # raises if the scheduler is gone
                if not (isinstance(error, OSError) and attempts_left):  # OSError: a worker died meanwhile
                    raise RunError(
                        f"The cluster could not load the recipe ({type(error).__name__}: {error}). "
                        "Install the same sirfarm for the scheduler and every worker."
                    ) from error

    def _drain(self, groups: Iterable[Group | None]) -> dict[Group, int]:
        """Run each group once, and return those that were lost with their workers."""
        self.lost, source, exhausted = {}, iter(groups), False
        try:
            while True:
                self._poll()
                try:
                    while len(self._in_flight) < self.capacity and (group := next(source)) is not None:
                        self.submit(group)
                except StopIteration:
                    exhausted = True
                if exhausted and not self._in_flight:
                    return self.lost
                for future, outcome in filter(None, self._arrivals()):
                    future.release()  # otherwise it would be recomputed if its worker died
                    self._receive(self._in_flight.pop(future), outcome)
        finally:
            while self._in_flight:
                self._in_flight.popitem()[0].release()

    def _arrivals(self) -> Iterator[tuple[Future, Any] | None]:
        with suppress(Empty):
            yield self._outcomes.get(timeout=_POLL_SECONDS)
            while True:
                yield self._outcomes.get_nowait()

    def _receive(self, group: Group, outcome: Any) -> None:
        if not isinstance(outcome, BaseException):
            self.progressed = True
            self._monitor.supervise(progressed=True)
            self.on_result(group, outcome)
        elif isinstance(outcome, KilledWorker):
            self.lost[group] = outcome.allowed_failures + 1
            # These deaths are left to `_run_isolated`, unless no sample has ever succeeded.
            self._monitor.supervise(progressed=self.progressed)
        elif isinstance(outcome, RunError):
            raise outcome
        elif isinstance(outcome, CancelledError | asyncio.CancelledError) or self.client.status != "running":
            raise RunError(f"The scheduler was lost, or it cancelled the work.{self.advice}") from outcome
        else:
            self.on_error(group, outcome)

    def _start(self, task: Callable[..., Any], *arguments: Any, worker: str | None = None) -> Future:
        # A tuple key keeps all tasks of a kind in one task group, since the scheduler never forgets groups.
        # Earlier tasks have priority, so that partial sums do not accumulate.
        serial = next(self._serial)
        key = (f"sirfarm_{task.__name__}-{self._run_id}", serial)
        where = {"workers": [worker], "allow_other_workers": True} if worker else {}
        with self._needing_scheduler():
            return self.client.submit(task, *arguments, key=key, priority=-serial, **where)

    async def _collect(self, future: Future) -> None:
        # Dask's as_completed never yields a task that fails after its first result was lost with a worker.
        try:
            outcome = await future
        except (Exception, asyncio.CancelledError) as error:
            outcome = error
        self._outcomes.put((future, outcome))

    def _poll(self, wait: float = 0.0) -> None:
        time.sleep(wait)
        self._list_workers()
        self.on_poll()
        self._monitor.supervise(progressed=False)

    def _list_workers(self) -> None:
        now = time.monotonic()
        if now - self._listed_at >= _WORKER_LIST_SECONDS:
            before = self.workers
            with self._needing_scheduler():
                self.workers = self.client.nthreads()
            if self._listed_at and (before or self.workers):
                self._seconds_with_workers += now - self._listed_at
            self._listed_at = now

    @contextmanager
    def _needing_scheduler(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise RunError(f"The scheduler was lost, or its client closed ({error}).{self.advice}") from error
