"""The Dask scheduler, a worker, and the wait for both, as programs of containers.

Dask's own commands print tracebacks when they or their peers get SIGTERM, which is routine on Kubernetes.
TLS and all other settings come from Dask's environment variables.
"""

import argparse
import asyncio
import logging
import os
import signal
import sys
import time
from contextlib import suppress
from typing import Any, NoReturn

_CLOSE_SECONDS = 3  # to leave the scheduler. A running task is not awaited, since it runs again elsewhere
_CONNECT_SECONDS = 10
_PRELOAD = "sirfarm.farm.kubernetes.dask_pod"


def main() -> None:
    args = _arguments()
    signal.signal(signal.SIGTERM, lambda *_: _stop(status=int(args.role == "wait")))
    dask_setup()
    if args.role == "wait":
        _wait_for_worker(args.scheduler, args.timeout)
    else:
        asyncio.run(_scheduler(args) if args.role == "scheduler" else _worker(args))


def dask_setup(*_: object) -> None:
    """Log a lost connection as one line. Dask calls this in the worker's own process too."""
    make_record = logging.getLogRecordFactory()

    def without_traceback(*args: Any, **kwargs: Any) -> logging.LogRecord:
        record = make_record(*args, **kwargs)
        error = record.exc_info[1] if record.exc_info else None
        closed_queue = error and record.funcName == "watch_stop_q"  # a race as a worker closes by itself
        if closed_queue or isinstance(error, OSError | asyncio.CancelledError):
            record.msg, record.args, record.exc_info = f"{record.getMessage()} ({error!r})", (), None
        return record

    logging.setLogRecordFactory(without_traceback)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    roles = parser.add_subparsers(dest="role", required=True)
    scheduler, worker, wait = map(roles.add_parser, ("scheduler", "worker", "wait"))
    for server in (scheduler, worker):
        server.add_argument("--host", required=True)
        server.add_argument("--port", type=int, required=True)
        server.add_argument("--health-port", type=int, required=True)
    for client in (worker, wait):
        client.add_argument("scheduler")
        client.add_argument("--timeout", type=float, required=True, help="maximum seconds to connect")
    for name in ("--nanny-port", "--threads", "--memory-bytes"):
        worker.add_argument(name, type=int, required=True)
    return parser.parse_args()


def _stop(status: int = 0) -> NoReturn:
    """Exit at once: these processes hold nothing that a run cannot make again."""
    os.write(2, b"Stopped by SIGTERM.\n")
    os._exit(status)


def _server_options(args: argparse.Namespace) -> dict[str, Any]:
    return {"host": args.host, "dashboard": False, "dashboard_address": f"{args.host}:{args.health_port}"}


async def _scheduler(args: argparse.Namespace) -> None:
    from distributed import Scheduler

    async with Scheduler(protocol="tls", port=args.port, **_server_options(args)) as scheduler:
        await scheduler.finished()


async def _worker(args: argparse.Namespace) -> None:
    """A nanny, which replaces a dead worker sooner than Kubernetes would. It exits if the scheduler does."""
    from distributed import Nanny

    nanny = Nanny(
        args.scheduler,
        nthreads=args.threads,
        memory_limit=args.memory_bytes,
        port=args.nanny_port,
        worker_port=args.port,
        death_timeout=args.timeout,
        preload=[_PRELOAD],
        **_server_options(args),
    )
    try:
        await nanny
    except (OSError, RuntimeError) as error:
        sys.exit(f"The worker could not join the scheduler at {args.scheduler}: {error.__cause__ or error!r}")
    terminated = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, terminated.set)
    endings = [asyncio.create_task(ending) for ending in (terminated.wait(), nanny.finished())]
    await asyncio.wait(endings, return_when=asyncio.FIRST_COMPLETED)
    if terminated.is_set():
        # A worker that leaves in good order is not counted as killed by its task.
        with suppress(OSError):
            await asyncio.wait_for(nanny.close(timeout=_CLOSE_SECONDS), 2 * _CLOSE_SECONDS)
        _stop()


def _wait_for_worker(address: str, seconds: float) -> None:
    """Return once the scheduler has a worker. Only the scheduler's absence has a time limit."""
    from distributed import Client

    print(f"Waiting for a worker to join {address}", flush=True)
    seen = time.monotonic()
    while True:
        try:
            with Client(address, timeout=min(seconds, _CONNECT_SECONDS)) as client:
                while not client.nthreads():
                    seen = time.monotonic()
                    time.sleep(0.5)
                return
        except Exception as error:  # a client that loses its scheduler raises errors of many types
            if time.monotonic() - seen >= seconds:
                sys.exit(f"No Dask scheduler has answered at {address} for {seconds:g} s ({error}).")
            time.sleep(1)


if __name__ == "__main__":
    main()
