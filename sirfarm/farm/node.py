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

from distributed import Status, Worker
from distributed.comm.addressing import get_address_host_port

from sirfarm.engine.gpu.availability import NoGpuError
from sirfarm.errors import RunError
from sirfarm.farm.executors.dask_client import own_worker
from sirfarm.farm.executors.resources import Gpus, Share, Slot, assign_slots
from sirfarm.farm.gpu import discovery

_CONNECT_SECONDS = 60
_DEATHS_PER_WORKER = 12
_HANDOVER_SECONDS = 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scheduler", required=True)
    parser.add_argument("--keys")
    for name in (
        "job",
        "cores",
        "gpus",
        "gpu-workers",
        "work",
        "margin",
        "began",
    ):  # the last three are seconds
        parser.add_argument(f"--{name}", type=int, required=True)
    args = parser.parse_args()
    args.retirement = args.began + args.work
    try:
        _supervise(args)
    except (RunError, NoGpuError) as error:
        sys.exit(str(error))


def _supervise(args: argparse.Namespace) -> None:
    gpus = discovery.find_gpus(Share()) if args.gpus else Gpus()
    if len(gpus.positions) < args.gpus:
        raise RunError(f"This job asked for {args.gpus} GPUs and sees {len(gpus.positions)}.")
    slots = assign_slots(args.cores, gpus._replace(positions=range(args.gpus)), args.gpu_workers)
    if args.keys and not os.access(args.keys, os.R_OK):
        raise RunError(f"{args.keys} cannot be read here. The run is over, or its folder is not shared.")
    import_module("sirfarm.farm.tasks")  # once for all workers, to reduce the load on a shared file system
    if time.time() >= args.retirement:
        raise RunError("Starting took all of this job's time. Raise walltime_min.")

    def spawn(slot: int) -> BaseProcess:
        arguments = (args, _own_address(args.scheduler), slots[slot])
        process = multiprocessing.get_context("fork").Process(target=_work, args=arguments, daemon=True)
        process.start()
        return process

    workers, deaths = {slot: spawn(slot) for slot in range(len(slots))}, 0
    while workers:
        ended = wait([process.sentinel for process in workers.values()])
        for slot in [slot for slot, process in workers.items() if process.sentinel in ended]:
            process = workers.pop(slot)
            process.join()
            if time.time() >= args.retirement:
                continue
            print(f"Worker {slot} ended with status {process.exitcode}.", flush=True)
            if (deaths := deaths + 1) > _DEATHS_PER_WORKER * len(slots):
                raise RunError("The workers keep dying. If memory is short, raise memory_gb.")
            workers[slot] = spawn(slot)
    print("All workers have retired.")


def _own_address(scheduler: str) -> str:
    """This node's address on the route to the scheduler. Raises if that is gone, which ends the job."""
    try:
        with socket.create_connection(get_address_host_port(scheduler), _CONNECT_SECONDS) as connection:
            return str(connection.getsockname()[0])
    except OSError as error:
        raise RunError(
            f"{socket.gethostname()} cannot reach the scheduler at {scheduler} ({error}). Either the run is "
            "over, or the cluster file needs an interface and a port that the nodes can reach."
        ) from None


def _work(args: argparse.Namespace, host: str, slot: Slot) -> None:
    discovery.occupy(slot)
    logging.getLogger("distributed").setLevel(logging.WARNING)
    asyncio.run(serve(args, host, slot.threads))


async def serve(args: argparse.Namespace, host: str, threads: int) -> None:
    name = f"{args.job}-{host}-{os.getpid()}"
    worker = await own_worker(
        args.scheduler, args.keys, threads, host, name=name, death_timeout=_CONNECT_SECONDS
    )
    await until(lambda: worker.status != Status.running, args.retirement - time.time())
    if worker.status == Status.running:
        await retire(worker, args.margin)
    os._exit(0)  # a graceful exit would wait for running kernels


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
