"""A Dask cluster for one run: a scheduler in this process, and workers in the jobs of a batch queue."""

import os
import socket
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from distributed import Client
from distributed.utils import get_ip_interface

from sirfarm.errors import InputError
from sirfarm.farm.batch.config import load_cluster
from sirfarm.farm.batch.job_pool import JobPool, WorkerRegistry
from sirfarm.farm.batch.schedulers import KEYS, BatchQueue
from sirfarm.farm.executors.dask_client import LOCAL_SETTINGS, own_scheduler
from sirfarm.farm.executors.keys import new_key
from sirfarm.farm.executors.options import ExecutorOptions
from sirfarm.farm.plan import Plan

# Nodes can vanish without closing their connections.
_SETTINGS = LOCAL_SETTINGS | {"distributed.scheduler.worker-ttl": "5 minutes"}


class Launcher:
    def __init__(self, source: str | os.PathLike[str], plan: Plan, options: ExecutorOptions) -> None:
        self._source, self._cluster = source, load_cluster(source, plan, options.backend)
        workers = self._cluster.workers(plan, options.backend, options.workers_per_gpu)
        self._queue = BatchQueue(self._cluster, workers, options.workers_per_gpu)
        self._protocol = "tls://" if self._cluster.tls else "tcp://"
        self.backend = options.backend if self._cluster.gpus else "cpu"

    def script(self) -> str:
        """The first job's script, with placeholders in capitals for values known only at run time."""
        address = f"{self._protocol}HOST:{self._cluster.port or 'PORT'}"
        return self._queue.script(1, self._cluster.folder / "RUN", address)

    def check(self) -> None:
        """Raise InputError if `start` would fail. Writes nothing."""
        self._queue.check(self._source)
        try:
            socket.create_server((self._host(), self._cluster.port)).close()
        except OSError as error:
            raise InputError(
                f"{self._source}: the scheduler cannot listen on this machine ({error}). "
                "Give another interface or port."
            ) from None

    @contextmanager
    def start(
        self, tasks: Callable[[], int], note: Callable[[str], None]
    ) -> Iterator[tuple[Client, JobPool]]:
        """Start the scheduler. The pool submits jobs once entered. `tasks` counts the remaining tasks."""
        cluster = self._cluster
        cluster.folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=cluster.folder))
        with ExitStack() as stack:
            keys = stack.enter_context(_temporary_keys(folder / KEYS)) if cluster.tls else None
            scheduler, client = stack.enter_context(
                own_scheduler(keys, self._host(), cluster.port, cluster.dashboard_port, _SETTINGS)
            )
            scheduler.scheduler.add_plugin(registry := WorkerRegistry())
            note(f"The jobs' logs are in {folder}")
            if cluster.dashboard_port is not None:
                note(f"The dashboard is at {scheduler.dashboard_link}")
            yield client, JobPool(cluster, self._queue, folder, scheduler.scheduler_address, registry, tasks)

    def _host(self) -> str:
        interface = self._cluster.interface
        return str(get_ip_interface(interface)) if interface else socket.gethostbyname(socket.gethostname())


@contextmanager
def _temporary_keys(path: Path) -> Iterator[str]:
    """In a file, since anyone may be able to read a job's script, its command line or its environment."""
    try:
        path.touch(mode=0o600, exist_ok=False)
        path.write_text(new_key())
        yield str(path)
    finally:
        path.unlink(missing_ok=True)
