"""The thread that keeps a stream's workers busy while the network trains, and frees them at the end."""

import asyncio
import atexit
import heapq
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np
from distributed import Future, KilledWorker

from sirfarm.data.reading.dataset import Batch, nested
from sirfarm.data.reading.selection import Part
from sirfarm.errors import RunError
from sirfarm.farm.executors.kinds import Started
from sirfarm.farm.executors.local_processes import WorkerProcesses
from sirfarm.farm.executors.options import ExecutorOptions
from sirfarm.farm.plan import Plan
from sirfarm.farm.progress import Progress
from sirfarm.farm.sample_regions import fold
from sirfarm.farm.streaming.stream_tasks import (
    Item,
    NoStore,
    Outcome,
    StreamContext,
    echoes_task,
    samples_task,
)
from sirfarm.farm.worker_plugin import sum_task

_TASKS_PER_THREAD = 2  # one running, and one ready
_GROUP_SECONDS = 0.25  # long beside Dask's cost for a task, yet the first batch comes soon
_GROUPS_IN_ROOM = 16
_POLL_SECONDS = 0.1
_CENSUS_SECONDS = 0.5
_PATIENCE_SECONDS = 20.0  # with no worker, before the user is told
_CLOSING_SECONDS = 60.0
_REGISTRATIONS = 5


@dataclass(frozen=True)
class Order:
    """What a stream is to deliver, and how many bytes it may run ahead."""

    plan: Plan
    parts: dict[str, Part]
    batch: int
    room: int

    @cached_property
    def most(self) -> int:
        """The samples that fit the room, or a batch."""
        return max(self.batch, self.room // max(1, sum(part.sample_bytes for part in self.parts.values())))

    @cached_property
    def group(self) -> int:
        """The samples in a task."""
        light = int(_GROUP_SECONDS / self.plan.seconds) if len(self.plan.regions) == 1 else 1
        return max(1, min(light, self.plan.layout.block, self.most // _GROUPS_IN_ROOM))

    def ahead(self, tasks: int) -> int:
        return min(self.most, 2 * self.batch + tasks * self.group)


def start_feed(
    options: ExecutorOptions,
    order: Order,
    indices: range,
    stack: ExitStack | None = None,
    processes: WorkerProcesses | None = None,
) -> "Feed":
    """`stack` holds `processes`, if those have had a head start."""
    with stack or ExitStack() as stack:
        executor = options.executor(
            stack, order.plan, processes or options.start_first_worker(stack), show=True
        )
        place, tally = NoStore(), Progress(len(indices), 0, show=True)  # it shows only notes
        tasks = -(-min(len(indices), order.most) // order.group) * len(order.plan.regions)
        started = stack.enter_context(executor.start(place, lambda: tasks, tally))
        job = StreamContext(f"sirfarm-{place.root}", order.plan, executor.backend, order.parts)
        return Feed(stack, started, job, indices, order, tally)


class Feed:
    """Makes the samples of `indices`, which are known here by their places in it.

    Its thread takes over `stack`, which holds the workers, and unwinds it however the feed ends.
    """

    def __init__(
        self,
        stack: ExitStack,
        started: Started,
        job: StreamContext,
        indices: range,
        order: Order,
        tally: Progress,
    ) -> None:
        self._client, self._processes = started
        self._job, self._indices, self._order, self._tally = job, indices, order, tally
        self._serial = count()
        self._window: dict[Future, range] = {}
        self._suspects: list[int] = []  # a heap of the places whose tasks were there when workers died
        self._alone = False  # whether the window holds a suspect
        self._submitted = self._taken = self._threads = 0
        self._counted, self._staffed = -_CENSUS_SECONDS, time.monotonic()
        self._events: SimpleQueue[tuple[Future, Any] | None] = SimpleQueue()  # None only wakes the thread
        self._changed = threading.Condition()
        self._ready: dict[int, Outcome] = {}
        self._error: BaseException | None = None
        self._stopping = self._ended = False
        self._pid, self._user = os.getpid(), threading.current_thread()

        stack.callback(self._withdraw)
        self._register()
        atexit.register(self._exit)  # later than Dask's own, so it runs while the client still works
        self._thread = threading.Thread(
            target=self._run, args=(stack.pop_all(),), name="sirfarm-stream", daemon=True
        )
        self._thread.start()

    def take(self, size: int) -> Batch:
        """The next samples, once all have come."""
        if os.getpid() != self._pid:
            raise RunError("A stream cannot be read in a forked process. Give a DataLoader num_workers=0.")
        self._user = threading.current_thread()
        places = range(self._taken, self._taken + size)
        items: list[Item] = []
        with self._changed:
            for place in places:
                while place not in self._ready:
                    if self._ended:
                        raise self._error or RunError("The stream was closed while a batch was awaited.")
                    self._changed.wait()
                if isinstance(outcome := self._ready[place], str):
                    raise RunError(
                        f"{self._job.plan.source}: sample {self._indices[place]} failed: {outcome}"
                    )
                items.append(outcome)
            for place in places:
                del self._ready[place]
        self._taken += size
        self._events.put(None)
        index = np.array(self._indices[places.start : places.stop], np.int64)
        return nested({"index": index} | {key: np.stack([item[key] for item in items]) for key in items[0]})

    def stop(self, *, wait: bool = False) -> None:
        """Garbage collection may call this in any thread, even Dask's, so only the user's waits unasked."""
        if os.getpid() != self._pid:
            return
        self._stopping = True
        self._events.put(None)
        if wait or threading.current_thread() is self._user:
            self._thread.join(_CLOSING_SECONDS)

    def _exit(self) -> None:
        self.stop(wait=True)

    def _register(self) -> None:
        for _ in range(_REGISTRATIONS):
            try:
                self._client.register_plugin(self._job, self._job.name)
                return
            except Exception as error:
                cause = error
                if not isinstance(error, OSError):  # which is of a worker that died meanwhile
                    break
        raise RunError(f"The cluster could not load the recipe ({cause!r}).") from cause

    def _withdraw(self) -> None:
        while self._window:
            self._window.popitem()[0].release()
        # Local workers are about to be killed, and a busy one would be slow to answer.
        if self._client.status == "running" and not self._processes.threads:
            with suppress(Exception):
                self._client.unregister_worker_plugin(self._job.name)

    def _run(self, stack: ExitStack) -> None:
        try:
            with stack:
                while not self._stopping and self._unfinished():
                    self._tend()
                    self._fill()
                    with suppress(Empty):
                        if event := self._events.get(timeout=_POLL_SECONDS):
                            self._receive(*event)
        except BaseException as error:
            self._error = error
        finally:
            atexit.unregister(self._exit)
            with self._changed:
                self._ended = True
                self._changed.notify_all()

    def _unfinished(self) -> bool:
        return bool(self._window or self._suspects) or self._submitted < len(self._indices)

    def _tend(self) -> None:
        self._processes.supervise(progressed=False)
        if (now := time.monotonic()) - self._counted < _CENSUS_SECONDS:
            return
        try:
            self._threads, self._counted = sum(self._client.nthreads().values()), now
        except Exception as error:
            raise RunError(f"The stream's scheduler was lost, or its client closed ({error}).") from error
        if self._threads:
            self._staffed = now
        elif now - self._staffed > _PATIENCE_SECONDS:
            self._tally.note(f"The stream is waiting for {self._tally.waiting_for()}")

    def _fill(self) -> None:
        if self._suspects and not self._window:
            place = heapq.heappop(self._suspects)
            self._submit(range(place, place + 1))
            self._alone = True
        if self._suspects or self._alone:
            return
        tasks = max(2, -(-_TASKS_PER_THREAD * self._threads // len(self._job.plan.regions)))
        while len(self._window) < tasks and self._submitted < len(self._indices):
            end = min(self._submitted + self._order.group, len(self._indices))
            if end > (limit := self._taken + self._order.ahead(tasks)):
                if self._submitted >= self._taken + self._order.batch:
                    return
                end = limit
            self._submit(range(self._submitted, end))
            self._submitted = end

    def _submit(self, places: range) -> None:
        name, regions = self._job.name, self._job.plan.regions
        indices, summed = self._indices[places.start : places.stop], []
        if len(regions) > 1 and self._processes.threads != 1:  # a lone thread sums in place
            start = partial(self._start, echoes_task, name, indices[0])
            summed.append(fold(regions, start, partial(self._start, sum_task)))
        future = self._start(samples_task, name, indices, *summed)
        self._window[future] = places

        async def collect() -> None:
            try:
                self._events.put((future, await future))
            except (Exception, asyncio.CancelledError) as error:
                self._events.put((future, error))

        if loop := self._client.loop:  # or the client is closed, which the next census reports
            loop.add_callback(collect)

    def _start(self, task: Callable[..., Any], *arguments: Any) -> Future:
        serial = next(self._serial)
        key = (f"sirfarm_{task.__name__}-{self._job.name}", serial)
        try:
            return self._client.submit(task, *arguments, key=key, priority=-serial)
        except Exception as error:
            raise RunError(f"The stream's scheduler was lost, or its client closed ({error}).") from error

    def _receive(self, future: Future, result: Any) -> None:
        future.release()
        places, alone, self._alone = self._window.pop(future), self._alone, False
        if isinstance(result, KilledWorker):
            # Dask blames every task that a dying worker had, so each sample is tried again by itself.
            if alone:
                self._deliver(places, ["its workers kept dying, perhaps for lack of memory"])
            else:
                self._suspects = sorted([*self._suspects, *places])
        elif isinstance(result, RunError):
            raise result
        elif isinstance(result, CancelledError | asyncio.CancelledError):
            raise RunError("The stream's scheduler was lost, or it cancelled the work.") from result
        elif isinstance(result, BaseException):
            self._deliver(places, [f"{type(result).__name__}: {result}"] * len(places))
        else:
            outcomes, notes = result
            for note in notes:
                self._tally.note(note)
            removed = ["the stream's plugin was removed from its worker"] * (len(places) - len(outcomes))
            self._deliver(places, outcomes + removed)
        self._processes.supervise(progressed=True)

    def _deliver(self, places: range, outcomes: list[Outcome]) -> None:
        with self._changed:
            self._ready.update(zip(places, outcomes, strict=True))
            self._changed.notify_all()
