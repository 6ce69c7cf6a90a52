"""Time the samples of one recipe with whichever sirfarm this interpreter has. `benchmarks.release` runs it.

    python run.py store|host RECIPE SAMPLES
    python run.py compile

It prints the CPU seconds of each sample, and those that `plan` predicts, as JSON. With `store`, a sample is
drawn, simulated and written as a worker does it. With `host`, only the engine is timed, on a device that
takes no time. It uses only what the first release has too.
"""

import json
import runpy
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np

from sirfarm import Probe, Pulse, Transmits
from sirfarm.engine.simulation import STAGES, Conditions, Recording
from sirfarm.farm import tasks
from sirfarm.farm.plan import block_of, load_plan
from sirfarm.imaging.beamformer import beamform


def store(plan: Any) -> Iterator[float]:
    from sirfarm.data.writer import open_store

    with (
        tempfile.TemporaryDirectory() as folder,
        open_store(Path(folder, "store.zarr"), plan.recipe, plan.layout, overwrite=False) as opened,
    ):
        for index in range(plan.recipe.samples):
            block = block_of(opened.ledger.done, opened.layout.block, (index,))
            began = process_time()
            result = tasks.run_block(plan, opened.folder, opened.layout, block)
            if result.failures:
                raise RuntimeError(result.failures)
            opened.ledger.record(result.rows)
            yield process_time() - began


def host(plan: Any) -> Iterator[float]:
    runpy.run_path(str(Path(__file__).with_name("idle_device.py")))["install"]()
    seconds, simulate = [0.0], tasks.simulate_recordings

    def timed(*arguments: Any, **options: Any) -> Any:
        began = process_time()
        rf = simulate(*arguments, **options)
        seconds[0] += process_time() - began
        return rf

    tasks.simulate_recordings = timed  # type: ignore[assignment]
    for index in range(plan.recipe.samples):
        seconds[0] = 0
        for region in plan.regions:
            if isinstance(failure := tasks.simulate_region(plan.recipe, index, region, "gpu"), str):
                raise RuntimeError(failure)
        yield seconds[0]


def compile_kernels() -> None:
    probe, pulse = Probe.linear(9, pitch=3e-4, width=2.7e-4, height=1e-3), Pulse.gaussian(5e6, 0.7)
    transmits, axis = Transmits.plane(probe, 0.1), np.linspace(1e-3, 5e-3, 9)
    arguments = (
        probe,
        [Recording(pulse, transmits, 200)],
        np.c_[axis, 0 * axis, axis],
        np.ones(9),
        Conditions(2e7),
    )
    for route in STAGES:
        (rf,) = tasks.simulate_recordings(*arguments, None, [route])
    beamform(rf, probe, pulse, transmits, axis, axis, sampling_frequency=2e7)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:] == ["compile"]:
        compile_kernels()
        sys.exit()
    what, recipe, samples = sys.argv[1:]
    plan = load_plan(recipe, samples=int(samples))
    seconds = list({"store": store, "host": host}[what](plan))
    print(json.dumps({"seconds": seconds, "planned": plan.describe()["cpu_seconds"]}))
