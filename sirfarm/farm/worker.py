"""The program of a local worker. Its argument is the client's process id; its input, the scheduler."""

import asyncio
import gc
import logging
import os
import sys
import threading
import time
from importlib import import_module


def main() -> None:
    threading.Thread(target=_die_with, args=(int(sys.argv[1]),), daemon=True).start()
    gc.disable()  # imports make many objects and no garbage
    import dask
    from distributed import Worker

    from sirfarm.farm.cluster import LOCAL_SETTINGS, LOOPBACK

    import_module("sirfarm.farm.tasks")
    gc.freeze()
    gc.enable()

    async def serve(address: str) -> None:
        options = {"host": LOOPBACK, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
        async with Worker(address, nthreads=1, memory_limit=0, **options) as worker:  # type: ignore[arg-type]
            await worker.finished()

    if address := sys.stdin.readline().strip():
        logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)  # the client reports failures
        dask.config.set(LOCAL_SETTINGS)
        asyncio.run(serve(address))


def _die_with(client: int) -> None:
    while os.getppid() == client:
        time.sleep(0.1)
    os._exit(1)


if __name__ == "__main__":
    main()
