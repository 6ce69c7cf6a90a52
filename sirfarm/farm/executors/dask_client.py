"""Dask's scheduler and workers as sirfarm starts them, and connecting to the user's scheduler."""

import asyncio
import json
import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, LocalCluster, Worker
from distributed.comm import CommClosedError
from distributed.utils import silence_logging_cmgr

from sirfarm.errors import InputError
from sirfarm.farm.executors.keys import new_key, security_for
from sirfarm.farm.executors.local_processes import WorkerProcesses

LOOPBACK = "127.0.0.1"
LOCAL_SETTINGS: dict[str, object] = {
    # Dask always opens an HTTP port. Ours is on loopback and serves nothing, until we close it.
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


class _QuietLogs:
    """Silences Dask's logs while any of our schedulers runs. Two streams can end in either order."""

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


@contextmanager
def own_scheduler(
    key: str | None,
    host: str = LOOPBACK,
    port: int = 0,
    dashboard_port: int | None = None,
    settings: dict[str, object] = LOCAL_SETTINGS,
) -> Iterator[tuple[LocalCluster, Client]]:
    """A scheduler in this process, with no workers yet, and a client. Only holders of `key` can connect."""
    dashboard = dashboard_port is not None
    with QUIET_DASK_LOGS, ExitStack() as stack:
        # The settings are read at the start. If held any longer, they would affect the user's own clusters.
        with dask.config.set({k: v for k, v in settings.items() if not (dashboard and "http" in k)}):
            cluster = LocalCluster(
                n_workers=0,
                host=host,
                protocol="tls://" if key else "tcp://",
                security=security_for(key),
                scheduler_port=port,
                dashboard_address=f"{LOOPBACK}:{dashboard_port or 0}",
                scheduler_kwargs={"dashboard": dashboard},
                silence_logs=False,
            )
        stack.enter_context(cluster)
        _distrust_scratch(cluster.scheduler.local_directory)
        if cluster.loop and not dashboard:
            cluster.loop.add_callback(cluster.scheduler.http_server.stop)
        client = Client(cluster, set_as_default=False, direct_to_workers=True)
        stack.callback(client.close)
        yield cluster, client


async def own_worker(
    address: str, key: str | None, threads: int, host: str = LOOPBACK, **options: Any
) -> Worker:
    """Start the worker that this process exists for."""
    dask.config.set(LOCAL_SETTINGS)
    worker = Worker(
        address,
        host=host,
        nthreads=threads,
        memory_limit=0,  # the plan has checked the memory, and a batch queue enforces the job's
        security=security_for(key),
        dashboard=False,
        dashboard_address=f"{LOOPBACK}:0",
        **options,
    )
    _distrust_scratch(worker.local_directory)
    await worker
    worker.http_server.stop()
    return worker


def _distrust_scratch(folder: str) -> None:
    """Dask imports from its scratch folder, whose parent in /tmp may belong to another user."""
    if folder in sys.path:
        sys.path.remove(folder)


@contextmanager
def local_client(processes: WorkerProcesses) -> Iterator[Client]:
    """The client of a scheduler on loopback, which the processes join as they become ready."""
    key = new_key()
    with own_scheduler(key) as (cluster, client), processes:
        processes.connect(cluster.scheduler_address, key)
        yield client


@contextmanager
def scheduler_client(scheduler: str | os.PathLike[str], *, show: bool) -> Iterator[Client]:
    """A client of the scheduler at this address, or in this file of `dask scheduler --scheduler-file`."""
    client = _connect(_scheduler_address(os.fspath(scheduler)), show=show)
    try:
        yield client
    finally:
        quiet_reconnection()
        client.close()


def quiet_reconnection() -> None:
    logging.getLogger("distributed.client").addFilter(_is_not_reconnection)


def _is_not_reconnection(record: logging.LogRecord) -> bool:
    """Dask logs a traceback when a client is closed while it is reconnecting to a lost scheduler."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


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
