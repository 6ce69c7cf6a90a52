"""The options that select an executor. Importing this loads neither Dask nor NumPy."""

import os
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sirfarm.errors import InputError
from sirfarm.farm.executors.local_processes import WorkerProcesses

if TYPE_CHECKING:
    from distributed import Client

    from sirfarm.farm.executors.kinds import Executor
    from sirfarm.farm.plan import Plan


@dataclass(frozen=True)
class ExecutorOptions:
    """The options that `generate` and `stream` share, checked."""

    workers: int | None
    backend: str
    scheduler: str | os.PathLike[str] | None
    cluster: str | os.PathLike[str] | None
    client: "Client | None"

    def __post_init__(self) -> None:
        if self.backend not in ("auto", "cpu", "gpu"):
            raise InputError(f"--backend is {self.backend!r}. Use auto, cpu or gpu.")
        if self.workers is not None and not (hasattr(self.workers, "__index__") and self.workers >= 1):
            raise InputError(f"--workers is {self.workers!r}. Give a whole number of cores, 1 or more.")
        given = {
            "--workers": self.workers,
            "--scheduler": self.scheduler,
            "--cluster": self.cluster,
            "client=": self.client,
        }
        if len(named := [name for name, value in given.items() if value is not None]) > 1:
            raise InputError(f"{' and '.join(named)} each choose the workers. Give only one of them.")

    def start_first_worker(self, stack: ExitStack) -> WorkerProcesses:
        """Start the first local worker, if any, so that it loads its libraries while we load ours."""
        processes = stack.enter_context(WorkerProcesses())
        processes.start(1 if self.scheduler is None and self.cluster is None and self.client is None else 0)
        return processes

    def executor(
        self, stack: ExitStack, plan: "Plan", processes: WorkerProcesses, *, show: bool
    ) -> "Executor":
        from sirfarm.farm.executors import kinds
        from sirfarm.farm.executors.dask_client import scheduler_client

        if self.cluster is not None:
            return kinds.BatchExecutor(plan, self.backend, self.cluster)
        client = self.client
        if self.scheduler is not None:
            client = stack.enter_context(scheduler_client(self.scheduler, show=show))
        if client is not None:
            return kinds.ExternalExecutor(plan, self.backend, client)
        return kinds.LocalExecutor(plan, self.backend, processes, self.workers)
