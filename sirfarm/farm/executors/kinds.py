"""The three executors. Each constructor rejects a run that it cannot do, before anything is written."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol

from distributed import Client

from sirfarm.farm import admission
from sirfarm.farm.admission import RunTarget
from sirfarm.farm.executors import dask_client
from sirfarm.farm.executors.local_processes import WorkerProcesses
from sirfarm.farm.executors.options import ExecutorOptions
from sirfarm.farm.executors.resources import assign_slots, local_cores
from sirfarm.farm.gpu import backend_choice
from sirfarm.farm.plan import Plan
from sirfarm.farm.progress import Progress

Started = tuple[Client, WorkerProcesses]


class Executor(Protocol):
    backend: str

    def start(
        self, folder: RunTarget, tasks: Callable[[], int], progress: Progress
    ) -> AbstractContextManager[Started]:
        """Start workers that write to this store. `tasks` returns the number of remaining tasks."""


class LocalExecutor:
    """Processes on this machine."""

    def __init__(self, plan: Plan, options: ExecutorOptions, processes: WorkerProcesses) -> None:
        self._plan, self._options, self._processes = plan, options, processes
        local_cores(plan, options.workers, plan.tasks, options.share)
        self._gpus, self._note = backend_choice.local_gpus(options.backend, options.share)
        self.backend = options.backend if self._gpus.positions else "cpu"

    @contextmanager
    def start(self, folder: RunTarget, tasks: Callable[[], int], progress: Progress) -> Iterator[Started]:
        options = self._options
        progress.note(self._note)
        cores = local_cores(self._plan, options.workers, tasks(), options.share, len(self._gpus.positions))
        slots = assign_slots(cores, self._gpus, options.workers_per_gpu)
        self._processes.start([slot for slot in slots if slot.gpu is not None or self.backend != "gpu"])
        with dask_client.local_client(self._processes) as client:
            yield client, self._processes


class ExternalExecutor:
    """The workers of the user's Dask cluster."""

    def __init__(self, plan: Plan, backend: str, client: Client) -> None:
        self._plan, self._client, self.backend = plan, client, backend
        admission.check_workers(client, plan)
        if backend == "gpu":
            backend_choice.check_gpus(client)

    @contextmanager
    def start(self, folder: RunTarget, tasks: Callable[[], int], progress: Progress) -> Iterator[Started]:
        with admission.checking_workers(self._client, self._plan, folder) as check:
            yield self._client, admission.RemoteWorkers(check)


class BatchExecutor:
    """Workers in the jobs of a batch queue."""

    def __init__(self, plan: Plan, options: ExecutorOptions, source: str | os.PathLike[str]) -> None:
        from sirfarm.farm.batch.launcher import Launcher

        self._plan, self._launcher = plan, Launcher(source, plan, options)
        self._launcher.check()
        self.backend = self._launcher.backend

    @contextmanager
    def start(self, folder: RunTarget, tasks: Callable[[], int], progress: Progress) -> Iterator[Started]:
        with (
            self._launcher.start(tasks, progress.note) as (client, pool),
            admission.checking_workers(client, self._plan, folder) as check,
            pool,
        ):
            progress.waiting_for = pool.waiting_for
            yield client, admission.RemoteWorkers(check, lambda: pool.report(progress.note))
