"""The background thread that simulates a stream's samples ahead of the training loop."""

import atexit
import os
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sirfarm.data.reading.dataset import Batch, nested
from sirfarm.data.reading.selection import Part
from sirfarm.errors import RunError
from sirfarm.farm.executors.local_processes import WorkerProcesses
from sirfarm.farm.executors.options import ExecutorOptions
from sirfarm.farm.plan import Plan
from sirfarm.farm.progress import Progress
from sirfarm.farm.streaming.stream_tasks import (
    Item,
    NoStore,
    Outcome,
    StreamContext,
    echoes_task,
    samples_task,
)
from sirfarm.farm.task_queue import TaskQueue

_GROUP_SECONDS = 0.25  # long compared with Dask's overhead per task, yet the first batch arrives soon
_MIN_GROUPS_IN_BUFFER = 16
_WAIT_NOTICE_SECONDS = 20.0  # with no worker, before the user is told
_CLOSING_SECONDS = 60.0


@dataclass(frozen=True)
class StreamSpec:
    """What a stream delivers, and how far it may prefetch."""

    plan: Plan
    parts: dict[str, Part]
    batch_size: int
    prefetch_bytes: int

    @cached_property
    def max_samples(self) -> int:
        """The number of samples that fit in `prefetch_bytes`, but at least one batch."""
        sample_bytes = sum(part.sample_bytes for part in self.parts.values())
        return max(self.batch_size, self.prefetch_bytes // max(1, sample_bytes))

    @cached_property
    def group_size(self) -> int:
        """Samples per task."""
        light = int(_GROUP_SECONDS / self.plan.seconds) if len(self.plan.regions) == 1 else 1
        return max(1, min(light, self.plan.layout.block, self.max_samples // _MIN_GROUPS_IN_BUFFER))


class _Stopped(Exception):
    """Ends the thread's loop after `Prefetcher.stop`."""


class Prefetcher(TaskQueue[range]):
    """The task queue of `stream`. Its thread owns the workers, and releases them however it ends."""

    def __init__(
        self,
        options: ExecutorOptions,
        spec: StreamSpec,
        indices: range,
        stack: ExitStack | None = None,
        processes: WorkerProcesses | None = None,
    ) -> None:
        """Start making the samples of `indices`. `stack` owns `processes`, if those were started early."""
        self._spec, self._indices = spec, indices
        self._submitted = self._taken = 0  # positions in `indices`
        self._workers_seen = time.monotonic()
        self._changed = threading.Condition()
        self._ready: dict[int, Outcome] = {}  # by sample index
        self._error: BaseException | None = None
        self._stopping = self._ended = False
        self._pid, self._consumer = os.getpid(), threading.current_thread()
        plan, target = spec.plan, NoStore()
        self._name = f"sirfarm-{target.root}"
        with stack or ExitStack() as stack:
            executor = options.executor(
                stack, plan, processes or options.start_first_worker(stack), show=True
            )
            progress = Progress(len(indices), 0, show=True)  # shows only notes
            tasks = -(-min(len(indices), spec.max_samples) // spec.group_size) * len(plan.regions)
            started = stack.enter_context(executor.start(target, lambda: tasks, progress))
            super().__init__(started, plan, progress, target.run)
            context = StreamContext(plan, executor.backend, options.gpu_memory_gb, spec.parts)
            stack.enter_context(self.registered(context, self._name))
            atexit.register(self._exit)  # after Dask's own handler, so it runs while the client still works
            self._thread = threading.Thread(
                target=self._prefetch, args=(stack.pop_all(),), name="sirfarm-stream", daemon=True
            )
        self._thread.start()

    def take(self, size: int) -> Batch:
        """Wait for the next `size` samples, and return them as a batch."""
        if os.getpid() != self._pid:
            raise RunError("A stream cannot be read in a forked process. Give a DataLoader num_workers=0.")
        self._consumer = threading.current_thread()
        indices = self._indices[self._taken : self._taken + size]
        items: list[Item] = []
        with self._changed:
            for index in indices:
                while index not in self._ready:
                    if self._ended:
                        raise self._error or RunError("The stream was closed while a batch was awaited.")
                    self._changed.wait()
                if isinstance(outcome := self._ready[index], str):
                    raise RunError(f"{self.plan.source}: sample {index} failed: {outcome}")
                items.append(outcome)
            for index in indices:
                del self._ready[index]
        self._taken += size
        self.wake()
        arrays = {key: np.stack([item[key] for item in items]) for key in items[0]}
        return nested({"index": np.array(indices, np.int64)} | arrays)

    def stop(self, *, wait: bool = False) -> None:
        """Garbage collection may call this in any thread, even Dask's, so only the consumer always waits."""
        if os.getpid() != self._pid:
            return
        self._stopping = True
        self.wake()
        if wait or threading.current_thread() is self._consumer:
            self._thread.join(_CLOSING_SECONDS)

    def samples_of(self, group: range) -> Sequence[int]:
        return group

    def singles(self, indices: Sequence[int]) -> list[range]:
        return [range(index, index + 1) for index in indices]

    def tasks_of(self, group: range) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (samples_task, self._name, group), (echoes_task, self._name)

    def on_result(self, group: range, result: tuple[list[Outcome], list[str]]) -> None:
        outcomes, notes = result
        for note in notes:
            self.progress.note(note)
        removed = ["the stream's plugin was removed from its worker"] * (len(group) - len(outcomes))
        self._deliver(group, outcomes + removed)

    def on_error(self, group: range, error: BaseException) -> None:
        self._deliver(group, [f"{type(error).__name__}: {error}"] * len(group))

    def on_failure(self, index: int, cause: str) -> None:
        self._deliver([index], [cause])

    def on_poll(self) -> None:
        if self._stopping:
            raise _Stopped
        if self.workers:
            self._workers_seen = time.monotonic()
        elif time.monotonic() - self._workers_seen > _WAIT_NOTICE_SECONDS:
            self.progress.note(f"The stream is waiting for {self.progress.waiting_for()}")

    def _exit(self) -> None:
        self.stop(wait=True)

    def _prefetch(self, stack: ExitStack) -> None:
        try:
            with stack, suppress(_Stopped):
                while self._submitted < len(self._indices):
                    self.run(self._groups())
        except BaseException as error:
            self._error = error
        finally:
            atexit.unregister(self._exit)
            with self._changed:
                self._ended = True
                self._changed.notify_all()

    def _groups(self) -> Iterator[range | None]:
        """The next groups, or None while the buffer is full. Ends at a lost group, which must come first."""
        spec = self._spec
        while self._submitted < len(self._indices) and not self.lost:
            first, taken = self._submitted, self._taken
            end = min(first + spec.group_size, len(self._indices))
            limit = taken + min(spec.max_samples, 2 * spec.batch_size + self.capacity * spec.group_size)
            if end > limit and first >= taken + spec.batch_size:
                yield None
            else:
                self._submitted = min(end, limit)
                yield self._indices[first : self._submitted]

    def _deliver(self, indices: Sequence[int], outcomes: Sequence[Outcome]) -> None:
        with self._changed:
            self._ready.update(zip(indices, outcomes, strict=True))
            self._changed.notify_all()
