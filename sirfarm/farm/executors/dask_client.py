"""Getting a Dask client: on a cluster of this machine's cores, or on the user's."""

import json
import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_timedelta
from distributed import Client, LocalCluster
from distributed.comm import CommClosedError
from distributed.system import MEMORY_LIMIT
from distributed.utils import silence_logging_cmgr

from sirfarm.errors import InputError
from sirfarm.farm.admission import REDUCE_MEMORY
from sirfarm.farm.executors.local_processes import WorkerProcesses
from sirfarm.farm.gpu.discovery import split_threads
from sirfarm.farm.plan import Plan
from sirfarm.wording import format_bytes

LOOPBACK = "127.0.0.1"
LOCAL_SETTINGS: dict[str, object] = {
    # Dask always opens an HTTP port. Ours is on loopback and serves nothing.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.scheduler.worker-ttl": None,  # the processes are watched directly, and laptops sleep
    "distributed.scheduler.work-stealing-interval": "100ms",
    "distributed.scheduler.allowed-failures": 3,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.large-graph-warning-threshold": "1TB",
}
_CONNECT_SECONDS = 10
_STARTUP_SECONDS = 60  # for a scheduler that is still starting


def local_worker_count(plan: Plan, asked: int | None, tasks: int, gpus: int = 0) -> int:
    """As many threads as were asked for, or as cores and memory allow, and no more than tasks."""
    fit = MEMORY_LIMIT // plan.memory
    need = (
        f"{plan.source}: a task needs about {format_bytes(plan.memory)} of memory, "
        f"and this machine allows {format_bytes(MEMORY_LIMIT)}"
    )
    if not fit:
        raise InputError(f"{need}. {REDUCE_MEMORY}, or a larger machine.")
    if asked is not None and min(asked, tasks) > fit:
        raise InputError(f"{need}, too little for {asked} workers. Use --workers {fit} or fewer.")
    return min(asked or max(CPU_COUNT, gpus), fit, tasks)


def start_workers(processes: WorkerProcesses, plan: Plan, asked: int | None, tasks: int, gpus: int) -> None:
    """One for each core, or one for each GPU with the cores dealt among them."""
    cores = local_worker_count(plan, asked, tasks, gpus)
    if gpus:
        processes.start_on_gpus(split_threads(cores, gpus))
    else:
        processes.start(cores)


class _QuietLogs:
    """Dask's logs are off while any scheduler of ours runs. Those of two streams can end in either order."""

    def __init__(self) -> None:
        self._lock, self._held, self._clusters = threading.Lock(), ExitStack(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._clusters:
                self._held.enter_context(silence_logging_cmgr(logging.CRITICAL))
                for logger in map(logging.getLogger, ("asyncio", "tornado.application")):
                    logger.addFilter(_is_not_a_lost_worker)
                    self._held.callback(logger.removeFilter, _is_not_a_lost_worker)
            self._clusters += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._clusters -= 1
            if not self._clusters:
                self._held.close()


QUIET_DASK_LOGS = _QuietLogs()


def _is_not_a_lost_worker(record: logging.LogRecord) -> bool:
    """When two workers die during one broadcast, Dask leaves the second error for the event loop to log."""
    return not (record.exc_info and isinstance(record.exc_info[1], CommClosedError))


def _local_cluster() -> LocalCluster:
    # The settings are read as it starts. Held any longer, they would reach the user's own clusters.
    with dask.config.set(LOCAL_SETTINGS):
        return LocalCluster(
            n_workers=0,
            host=LOOPBACK,
            protocol="tcp://",
            scheduler_port=0,
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=False,
        )


@contextmanager
def local_client(processes: WorkerProcesses) -> Iterator[Client]:
    """A scheduler in this process, on loopback, which the processes join as they become ready."""
    with QUIET_DASK_LOGS, _local_cluster() as cluster:
        processes.connect(cluster.scheduler_address)
        client = Client(cluster, set_as_default=False)
        try:
            yield client
        finally:
            processes.stop()
            client.close()


@contextmanager
def scheduler_client(scheduler: str | os.PathLike[str], *, show: bool) -> Iterator[Client]:
    """A client of the scheduler at this address, or in this file of `dask scheduler --scheduler-file`."""
    client = _connect(_scheduler_address(os.fspath(scheduler)), show=show)
    try:
        yield client
    finally:
        client.close()


def _connect(address: str, *, show: bool) -> Client:
    """Connect in short attempts, since the same timeout later applies to a lost scheduler."""
    end = time.monotonic() + _STARTUP_SECONDS
    timeout = min(_CONNECT_SECONDS, parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")))
    while True:
        try:
            return Client(address, timeout=timeout, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            if "Timed out" not in str(error) or time.monotonic() >= end:
                advice = (
                    "Check the address, and the certificates in Dask's settings under distributed.comm.tls."
                    if address.startswith("tls://")
                    else "Check the address, which begins with tls:// if the scheduler uses TLS."
                )
                raise InputError(
                    f"--scheduler: no Dask scheduler answers at {address} ({error}). {advice}"
                ) from None
        if show:
            print(f"Waiting for the scheduler at {address}", file=sys.stderr, flush=True)
            show = False


def _scheduler_address(text: str) -> str:
    if not os.path.isfile(text):  # noqa: PTH113 - Path.is_file raises on text that cannot be a path
        if text.rpartition(":")[2].isdecimal():
            return text
        raise InputError(
            f"--scheduler: {text} is neither a scheduler file nor an address with a port, "
            "such as tcp://127.0.0.1:8786."
        )
    try:
        return str(json.loads(Path(text).read_bytes())["address"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"--scheduler: {text} holds no address. Give the file that dask scheduler --scheduler-file wrote."
        ) from None
