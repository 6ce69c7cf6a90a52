"""The program of a local worker.

Its argument is the client's process id. Its input gives the scheduler's address and key, and its `Slot`.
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
    from sirfarm.farm.executors.dask_client import own_worker
    from sirfarm.farm.executors.resources import Slot
    from sirfarm.farm.gpu.discovery import occupy

    import_module("sirfarm.farm.tasks")
    gc.freeze()
    gc.enable()

    async def serve(address: str, key: str, threads: int) -> None:
        worker = await own_worker(address, key, threads)
        await worker.finished()

    if settings := sys.stdin.readline().strip():
        address, key, fields = json.loads(settings)
        occupy(slot := Slot(*fields))
        logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)  # the client reports failures
        asyncio.run(serve(address, key, slot.threads))


def _exit_with(client: int) -> None:
    while os.getppid() == client:
        time.sleep(0.1)
    os._exit(1)


if __name__ == "__main__":
    main()
