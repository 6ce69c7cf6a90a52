"""The program of a batch job: it starts the node's workers, replaces any that die, and retires them."""

import argparse
import asyncio
import logging
import multiprocessing
import os
import socket
import sys
import time
from collections.abc import Callable
from importlib import import_module
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess

import dask
from distributed import Security, Status, Worker
from distributed.comm.addressing import get_address_host_port

from sirfarm.engine.gpu.availability import NoGpuError
from sirfarm.errors import RunError
from sirfarm.farm.executors.dask_client import LOCAL_SETTINGS, LOOPBACK
from sirfarm.farm.gpu import discovery

_CONNECT_SECONDS = 60
_DEATHS_PER_WORKER = 12
_HANDOVER_SECONDS = 2


def shared_keys(path: str | None) -> Security:
    """One certificate for every role. It is its own authority, so only those who can read it get in."""
    if path is None:
        return Security(require_encryption=False)
    roles = {
        f"tls_{role}_{part}": path for role in ("client", "scheduler", "worker") for part in ("key", "cert")
    }
    return Security(require_encryption=True, tls_ca_file=path, **roles)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scheduler", required=True)
    parser.add_argument("--keys")
    for name in ("job", "cores", "gpus", "work", "margin", "began"):  # the last three are seconds
        parser.add_argument(f"--{name}", type=int, required=True)
    args = parser.parse_args()
    args.retirement = args.began + args.work
    try:
        _supervise(args)
    except (RunError, NoGpuError) as error:
        sys.exit(str(error))


def _supervise(args: argparse.Namespace) -> None:
    threads = discovery.split_threads(args.cores, args.gpus) if args.gpus else [1] * args.cores
    if args.gpus and (found := discovery.count_gpus()) < args.gpus:
        raise RunError(f"This job asked for {args.gpus} GPUs and sees {found}.")
    if args.keys and not os.access(args.keys, os.R_OK):
        raise RunError(f"{args.keys} cannot be read here. The run is over, or its folder is not shared.")
    import_module("sirfarm.farm.tasks")  # once for all workers, which spares a shared file system
    if time.time() >= args.retirement:
        raise RunError("Starting took all of this job's time. Raise walltime_min.")

    def spawn(slot: int) -> BaseProcess:
        arguments = (args, _own_address(args.scheduler), slot, threads[slot])
        process = multiprocessing.get_context("fork").Process(target=_work, args=arguments, daemon=True)
        process.start()
        return process

    workers, deaths = {slot: spawn(slot) for slot in range(len(threads))}, 0
    while workers:
        ended = wait([process.sentinel for process in workers.values()])
        for slot in [slot for slot, process in workers.items() if process.sentinel in ended]:
            process = workers.pop(slot)
            process.join()
            if time.time() >= args.retirement:
                continue
            print(f"Worker {slot} ended with status {process.exitcode}.", flush=True)
            if (deaths := deaths + 1) > _DEATHS_PER_WORKER * len(threads):
                raise RunError("The workers keep dying. If memory is short, raise memory_gb.")
            workers[slot] = spawn(slot)
    print("All workers have retired.")


def _own_address(scheduler: str) -> str:
    """On the network that leads to the scheduler. Raises if that is gone, which ends the job."""
    try:
        with socket.create_connection(get_address_host_port(scheduler), _CONNECT_SECONDS) as connection:
            return str(connection.getsockname()[0])
    except OSError as error:
        raise RunError(
            f"{socket.gethostname()} cannot reach the scheduler at {scheduler} ({error}). Either the run is "
            "over, or the cluster file needs an interface and a port that the nodes can reach."
        ) from None


def _work(args: argparse.Namespace, host: str, slot: int, threads: int) -> None:
    if args.gpus:
        discovery.pin(slot)
    logging.getLogger("distributed").setLevel(logging.WARNING)
    dask.config.set(LOCAL_SETTINGS)
    asyncio.run(serve(args, host, threads))


async def serve(args: argparse.Namespace, host: str, threads: int) -> None:
    worker = await Worker(
        args.scheduler,
        name=f"{args.job}-{host}-{os.getpid()}",
        host=host,
        nthreads=threads,
        memory_limit=0,  # the queue enforces the job's
        security=shared_keys(args.keys),
        death_timeout=_CONNECT_SECONDS,
        dashboard=False,
        dashboard_address=f"{LOOPBACK}:0",
    )
    worker.http_server.stop()
    await until(lambda: worker.status != Status.running, args.retirement - time.time())
    if worker.status == Status.running:
        await retire(worker, args.margin)
    os._exit(0)  # a polite exit would wait for running kernels


async def retire(worker: Worker, margin: float) -> None:
    """Dask's own retirement drops the tasks that are running, so those are finished first."""
    worker.status = Status.paused
    await until(lambda: not worker.state.executing_count, 0.8 * margin)
    await until(lambda: not worker.data, min(_HANDOVER_SECONDS, 0.1 * margin))
    await worker.scheduler.retire_workers(workers=[worker.address], close_workers=False, remove=True)


async def until(condition: Callable[[], bool], seconds: float) -> None:
    end = time.time() + seconds
    while not condition() and time.time() < end:
        await asyncio.sleep(0.1)


if __name__ == "__main__":
    main()
