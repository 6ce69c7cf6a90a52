"""Keeping as many jobs in a batch queue as a run has work for."""

import math
import threading
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from queue import SimpleQueue
from textwrap import indent
from time import monotonic
from typing import Any, Self

from distributed import Scheduler, SchedulerPlugin

from sirfarm.errors import RunError
from sirfarm.farm.batch.config import ClusterFile
from sirfarm.farm.batch.schedulers import BatchQueue, JobId, JobState, QueueError, log_names

_POLL_SECONDS = (0.5, 60.0)  # just after a change, and in steady state
_PAUSE_SECONDS = 60.0  # before more jobs are submitted, after a non-fatal error
_MAX_CONSECUTIVE_FAILURES = 3
_MIN_ABSENCES, _ABSENT_SECONDS = 3, 30.0
_MAX_REJECTIONS = 10
_LOG_LINES, _LOG_BYTES = 12, 4096


class WorkerRegistry(SchedulerPlugin):
    """What the scheduler knows of the jobs. A worker's name begins with its job's number."""

    def __init__(self) -> None:
        self.present: dict[str, str] = {}  # by the worker's address
        self.joined: set[str] = set()
        self.finished = 0  # tasks
        self.changed = monotonic()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.present[worker] = number = str(scheduler.workers[worker].name).partition("-")[0]
        self.joined.add(number)

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self.present.pop(worker, None)
        self.changed = monotonic()

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        self.finished += finish == "memory"


@dataclass
class _Job:
    id: JobId
    number: int
    consecutive_failures: int  # of the jobs that this one replaces: those that ended with no work done
    finished_before: int
    state: JobState
    absences: int = 0  # consecutive listings without it
    absent_since: float = 0.0

    def has_ended(self, now: float) -> bool:
        """A listing can omit a live job: just after its submission, or while the scheduler restarts."""
        gone = self.absences >= _MIN_ABSENCES and now - self.absent_since >= _ABSENT_SECONDS
        return self.state.finished or gone


class JobPool:
    """Calls the batch scheduler from its own thread, so that neither a slow reply nor Ctrl-C loses a job."""

    def __init__(
        self,
        cluster: ClusterFile,
        queue: BatchQueue,
        folder: Path,
        address: str,
        registry: WorkerRegistry,
        tasks: Callable[[], int],
    ) -> None:
        self._cluster, self._queue, self._folder = cluster, queue, folder
        self._address, self._registry, self._tasks = address, registry, tasks
        self._jobs: list[_Job] = []
        self._inherited_failures: deque[int] = deque()  # the failures that the next jobs inherit
        self._submitted = self._rejections = 0
        self._resume = 0.0
        self._list_error: str | None = None  # why the queue cannot be listed
        self._messages: SimpleQueue[str | Exception] = SimpleQueue()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._maintain, name="sirfarm-jobs")

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    def report(self, note: Callable[[str], None]) -> None:
        """Pass pending messages to `note`, and raise a pending fatal error."""
        while not self._messages.empty():
            if isinstance(item := self._messages.get(), Exception):
                raise item
            note(item)

    def waiting_for(self) -> str:
        states = [job.state for job in self._jobs]
        if self._list_error is not None:
            return f"the queue to answer ({self._list_error})"
        if running := sum(not state.pending for state in states):
            return f"the workers of {_jobs(running)} to start"
        if not states:
            return "the queue to accept a job"
        reasons = Counter(s.reason for s in states if s.reason not in ("", "None"))
        why = f" ({reasons.most_common(1)[0][0]})" if reasons else ""
        return f"{_jobs(len(states))} pending in the queue{why}"

    def _maintain(self) -> None:
        try:
            polled = -math.inf
            while not self._stop.is_set() and threading.main_thread().is_alive():
                quiet = monotonic() - self._registry.changed
                if monotonic() - polled >= min(max(quiet / 4, _POLL_SECONDS[0]), _POLL_SECONDS[1]):
                    self._poll()
                    self._scale()
                    polled = monotonic()
                self._stop.wait(0.1)
        except Exception as error:
            self._messages.put(error)
        finally:
            self._queue.cancel([job.id for job in self._jobs])

    def _poll(self) -> None:
        try:
            listed, self._list_error = self._queue.list_jobs({job.id.site for job in self._jobs}), None
        except QueueError as error:
            self._list_error = str(error).splitlines()[0]
            return
        present, now = set(self._registry.present.copy().values()), monotonic()
        for job in self._jobs:
            job.state = listed.get(job.id, job.state)
            if job.id in listed or str(job.number) in present:
                job.absences = 0
            elif not job.absences:
                job.absences, job.absent_since, self._registry.changed = 1, now, now
            else:
                job.absences += 1
        ended = [job for job in self._jobs if job.has_ended(now) and str(job.number) not in present]
        self._drop(ended)  # one in a state of error stays in the queue until it is cancelled
        for job in ended:
            self._on_job_exit(job, others_running=bool(present))

    def _on_job_exit(self, job: _Job, *, others_running: bool) -> None:
        self._registry.changed = monotonic()
        useful = str(job.number) in self._registry.joined and self._registry.finished > job.finished_before
        failures = 0 if useful else job.consecutive_failures + 1
        self._inherited_failures.append(failures)
        if failures < _MAX_CONSECUTIVE_FAILURES:
            return
        message = f"Jobs keep ending before they do any work, {failures} in a row. {self._log_tail(job)}"
        if not others_running:
            raise RunError(message)
        if failures == _MAX_CONSECUTIVE_FAILURES:  # a bad node is no reason to stop the good ones
            self._messages.put(message)
        self._resume = monotonic() + _PAUSE_SECONDS

    def _log_tail(self, job: _Job) -> str:
        lines, paths = [], [self._folder / name for name in log_names(job.number)]
        for path in paths:
            with suppress(OSError), path.open("rb") as log:
                log.seek(max(0, path.stat().st_size - _LOG_BYTES))
                lines += log.read().decode(errors="replace").splitlines()[-_LOG_LINES:]
        if not lines:
            return (
                f"Job {job.id} left no log. Unless it was cancelled, "
                f"check that the nodes can write to {self._folder}."
            )
        return f"The log of job {job.id}, {paths[1]}, ends:\n" + indent("\n".join(lines), "  ")

    def _scale(self) -> None:
        wanted = min(self._cluster.jobs, math.ceil(max(self._tasks(), 1) / self._queue.workers))
        present = set(self._registry.present.copy().values())
        pending = [job for job in self._jobs if job.state.pending and str(job.number) not in present]
        self._drop(pending[::-1][: max(0, len(self._jobs) - wanted)])
        while len(self._jobs) < wanted and monotonic() >= self._resume and not self._stop.is_set():
            self._submit()

    def _submit(self) -> None:
        number = self._submitted + 1
        try:
            name = self._queue.submit(self._queue.script(number, self._folder, self._address), self._folder)
        except QueueError as error:
            message = f"The queue refused a job:\n{indent(str(error), '  ')}"
            self._rejections += not self._jobs
            if not self._submitted or self._rejections >= _MAX_REJECTIONS:
                raise RunError(message) from None
            # It has taken such a job before, so this is a limit on their number, or a transient error.
            self._messages.put(f"{message}\nThe run goes on, and tries again every minute.")
            self._resume = monotonic() + _PAUSE_SECONDS
        else:
            failures = self._inherited_failures.popleft() if self._inherited_failures else 0
            self._jobs.append(_Job(name, number, failures, self._registry.finished, JobState(pending=True)))
            self._submitted, self._rejections = number, 0

    def _drop(self, jobs: list[_Job]) -> None:
        ids = {job.id for job in jobs}
        self._queue.cancel(sorted(ids))
        self._jobs = [job for job in self._jobs if job.id not in ids]


def _jobs(count: int) -> str:
    return f"{count:,} job{'s' * (count != 1)}"
