"""Time one sample from recipe to store, on one core, beside a reference kernel in the same run.

    python benchmarks/speed.py [--yardstick FILE]

FILE is a Python module with `workload(count)` and `plane_wave(scatterers)`: a bare kernel for one plane
wave on workload W. With it, each time is also given in units of that kernel's.
"""

import argparse
import resource
import runpy
import tempfile
import time
from pathlib import Path

from threadpoolctl import threadpool_limits
from workloads import plane_waves, write_recipe

import sirfarm


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--yardstick", type=Path)
    yardstick = parser.parse_args().yardstick
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "store.zarr")

        def generate(scatterers: int, samples: int) -> float:
            recipe = write_recipe(Path(folder), "W", plane_waves(1), scatterers)
            return sirfarm.generate(
                recipe, store, samples=samples, workers=1, overwrite=True, progress=False
            ).seconds

        generate(10, 1)
        one, five = generate(100_000, 1), generate(100_000, 5)
        each = (five - one) / 4
        print(f"one plane wave, 100,000 scatterers: {each:.2f} s a sample, {one - each:.2f} s to start")
        if yardstick:
            bare = runpy.run_path(str(yardstick))
            with threadpool_limits(1):
                bare["plane_wave"](bare["workload"](8))
                began = time.perf_counter()
                bare["plane_wave"](bare["workload"](100_000))
            print(f"  {each / (time.perf_counter() - began):.2f} times the yardstick")
        generate(1_000_000, 1)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3
    print(f"a worker's peak at 1,000,000 scatterers: {peak:.0f} MB")


if __name__ == "__main__":
    main()
