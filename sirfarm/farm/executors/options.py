"""The options that select an executor. Importing this loads neither Dask nor NumPy."""

import os
from contextlib import ExitStack
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING

from sirfarm.errors import InputError
from sirfarm.farm.executors.local_processes import WorkerProcesses
from sirfarm.farm.executors.resources import WORKERS_PER_GPU, Share, Slot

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
    gpu_workers: int | None = None
    gpu_memory_gb: float | None = None
    share: Share = field(default_factory=Share)

    def __post_init__(self) -> None:
        if self.backend not in ("auto", "cpu", "gpu"):
            raise InputError(f"--backend is {self.backend!r}. Use auto, cpu or gpu.")
        for name, count in (("--workers", self.workers), ("--gpu-workers", self.gpu_workers)):
            if count is not None and not (hasattr(count, "__index__") and count >= 1):
                raise InputError(f"{name} is {count!r}. Give a whole number, 1 or more.")
        if (memory := self.gpu_memory_gb) is not None and not (
            isinstance(memory, Real) and 0 < memory <= 1e4
        ):
            raise InputError(f"--gpu-memory-gb is {memory!r}. Give a positive number of GB, such as 4.")
        if self.gpu_workers is not None and (self.scheduler is not None or self.client is not None):
            raise InputError("--gpu-workers cannot change an existing cluster. Start more workers there.")
        given = {
            "--workers": self.workers,
            "--scheduler": self.scheduler,
            "--cluster": self.cluster,
            "client=": self.client,
        }
        if len(named := [name for name, value in given.items() if value is not None]) > 1:
            raise InputError(f"{' and '.join(named)} each choose the workers. Give only one of them.")

    @property
    def workers_per_gpu(self) -> int:
        return int(self.gpu_workers or WORKERS_PER_GPU)

    def start_first_worker(self, stack: ExitStack) -> WorkerProcesses:
        """Start the first local worker, if any, so that it loads its libraries while we load ours."""
        processes = stack.enter_context(WorkerProcesses())
        if self.scheduler is None and self.cluster is None and self.client is None:
            processes.start([Slot()])
        return processes

    def executor(
        self, stack: ExitStack, plan: "Plan", processes: WorkerProcesses, *, show: bool
    ) -> "Executor":
        from sirfarm.farm.executors import kinds
        from sirfarm.farm.executors.dask_client import scheduler_client

        if self.cluster is not None:
            return kinds.BatchExecutor(plan, self, self.cluster)
        client = self.client
        if self.scheduler is not None:
            client = stack.enter_context(scheduler_client(self.scheduler, show=show))
        if client is not None:
            return kinds.ExternalExecutor(plan, self.backend, client)
        return kinds.LocalExecutor(plan, self, processes)
