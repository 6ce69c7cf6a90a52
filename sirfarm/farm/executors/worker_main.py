"""The program of a local worker.

Its argument is the client's process id. Its input gives the scheduler, its threads and its GPU, if any.
"""

import asyncio
import gc
import json
import logging
import os
import sys
import threading
import time
from importlib import import_module


def main() -> None:
    threading.Thread(target=_exit_with, args=(int(sys.argv[1]),), daemon=True).start()
    gc.disable()  # imports make many objects and no garbage
    import dask
    from distributed import Worker

    from sirfarm.farm.executors.dask_client import LOCAL_SETTINGS, LOOPBACK
    from sirfarm.farm.gpu.discovery import pin

    import_module("sirfarm.farm.tasks")
    gc.freeze()
    gc.enable()

    async def serve(address: str, threads: int) -> None:
        options = {"host": LOOPBACK, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
        async with Worker(address, nthreads=threads, memory_limit=0, **options) as worker:  # type: ignore[arg-type]
            await worker.finished()

    if settings := sys.stdin.readline().strip():
        address, threads, gpu = json.loads(settings)
        if gpu is not None:
            pin(gpu)
        logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)  # the client reports failures
        dask.config.set(LOCAL_SETTINGS)
        asyncio.run(serve(address, threads))


def _exit_with(client: int) -> None:
    while os.getppid() == client:
        time.sleep(0.1)
    os._exit(1)


if __name__ == "__main__":
    main()
