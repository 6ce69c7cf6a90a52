"""A cluster of real processes that start in milliseconds, being forks of one that has loaded everything."""

import asyncio
import importlib
import logging
import multiprocessing
import sys
import time
from collections.abc import Callable
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, Self

import dask
from distributed import Scheduler, Worker

from sirfarm.cli import main as sirfarm_command
from sirfarm.farm import plan, tasks
from sirfarm.farm.executors.dask_client import LOCAL_SETTINGS, LOOPBACK

# Two sequences and two labels, on which the engine has next to nothing to do.
LIGHT = """\
[dataset]
samples = 48
seed = 1

[probe]
kind = "linear"
elements = 2
pitch_mm = 0.3
width_mm = 0.27
height_mm = 0.3

[pulse]
kind = "gaussian"
center_frequency_mhz = 5
bandwidth = 0.7

[sequences.input]
kind = "plane"
angles_deg = [0]

[sequences.target]
kind = "full-matrix"

[phantom]
x_mm = [-1, 1]
y_mm = [-0.5, 0.5]
z_mm = [2, 3]

[[phantom.parts]]
kind = "speckle"
density_per_mm3 = 2
echogenicity_db = { uniform = [-6, 6] }

[labels.fine]
kind = "echogenicity"
pixel_mm = 0.25

[labels.coarse]
kind = "echogenicity"
pixel_mm = 0.5
"""
_OPTIONS: dict[str, Any] = {"host": LOOPBACK, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}


class Rig:
    """A scheduler, workers and `sirfarm generate`, with blocks of `block` samples."""

    def __init__(self, folder: Path, block: int) -> None:
        self.recipe, self.log = folder / "light.toml", folder / "log.txt"
        self._address = folder / "address.txt"
        self._started: list[BaseProcess] = []
        self.recipe.write_text(LIGHT)
        plan._BLOCK_SAMPLES = block
        for module in ("dispatch", "label_tasks"):
            importlib.import_module(f"sirfarm.farm.{module}")
        tasks.make_sample(plan.load_plan(self.recipe), 0)  # loads the kernels
        dask.config.set(LOCAL_SETTINGS | {"temporary-directory": str(folder)})
        logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)

    @property
    def address(self) -> str:
        return self._address.read_text()

    def scheduler(self) -> BaseProcess:
        async def serve() -> None:
            async with Scheduler(port=0, **_OPTIONS) as scheduler:
                self._address.with_suffix(".new").write_text(scheduler.address)
                self._address.with_suffix(".new").replace(self._address)
                await scheduler.finished()

        self._address.unlink(missing_ok=True)
        process = self._fork(lambda: asyncio.run(serve()))
        while not self._address.exists() and process.is_alive():
            time.sleep(0.01)
        return process

    def worker(self) -> BaseProcess:
        async def serve() -> None:
            async with Worker(self.address, nthreads=1, memory_limit=0, **_OPTIONS) as worker:
                await worker.finished()

        return self._fork(lambda: asyncio.run(serve()))

    def generate(self, store: Path, *more: str, local: bool = False) -> BaseProcess:
        """The command, whose output goes to `log`. With `local` it starts its own scheduler and workers."""

        def run() -> None:
            sys.stdout = sys.stderr = self.log.open("w", buffering=1)
            where = "--workers=2" if local else f"--scheduler={self.address}"
            sirfarm_command(
                ["generate", str(self.recipe), f"--output={store}", "--backend=cpu", where, *more]
            )

        return self._fork(run)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._started:
            process.kill()
            process.join()

    def _fork(self, work: Callable[[], None]) -> BaseProcess:
        self._started = [process for process in self._started if process.is_alive()]
        self._started.append(multiprocessing.get_context("fork").Process(target=work))
        self._started[-1].start()
        return self._started[-1]
