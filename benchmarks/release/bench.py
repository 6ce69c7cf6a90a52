"""Time recipes in new processes, with this checkout or with a release."""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import mean
from typing import NamedTuple

from benchmarks.speed import DENSE, MATRIX, PLANE

_RUNNER = Path(__file__).with_name("run.py")
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
W_CASES = {"W-plane": PLANE, "W-matrix": MATRIX, "W-dense": DENSE}
_VARIED = """
dataset.samples = 1
probe.preset = "L11-5v"
pulse = {{ kind = "gaussian", center_frequency_mhz = {}, bandwidth = 0.7 }}
medium = {{ sound_speed_m_s = {}, attenuation_db_cm_mhz = {} }}
sequences.planes = {{ kind = "plane", angles_deg = [-8, 0, 8] }}
[phantom]
x_mm = [-15, 15]
y_mm = [-0.5, 0.5]
z_mm = [8, {}]
parts = [{{ kind = "speckle", density_per_mm3 = 100 }}]
"""
_RANGES = (4.5, 7.5), (1450, 1630), (0.3, 0.7), (25, 45)


class Times(NamedTuple):
    seconds: list[float]  # of each sample
    planned: float  # for them all

    @property
    def warm(self) -> float:
        return mean(self.seconds[1:])


class Bench:
    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self._options, self._folder = options, folder
        self._done: dict[tuple, Times] = {}
        listing = "from sirfarm.recipe.bundled import *; print(*bundled_recipes().values(), sep='\\n')"
        paths = map(Path, self._python(True, "-c", listing).splitlines())
        self.bundled = {path.stem: path for path in sorted(paths)}
        self.recipes = dict(self.bundled)
        for name, case in W_CASES.items():
            self.recipes[name] = case.write(folder).rename(folder / f"{name}.toml")
        for name, values in {
            "fixed": map(mean, _RANGES),
            "drawn": (f"{{ uniform = {list(ends)} }}" for ends in _RANGES),
        }.items():
            self.recipes[name] = folder / f"{name}.toml"
            self.recipes[name].write_text(_VARIED.format(*values))

    def chosen(self, *names: str) -> list[str]:
        return [name for name in names if name in (self._options.only or names)]

    def run(
        self, name: str, *, release: bool = False, what: str = "store", samples: int = 0, again: bool = False
    ) -> Times:
        """`again` repeats a run that has been made, with the cache that it left."""
        key = name, release, what, samples or self._options.samples
        if again or key not in self._done:
            cache = self._folder / "-".join(map(str, key))
            arguments = str(_RUNNER), what, str(self.recipes[name]), str(key[3])
            times = Times(**json.loads(self._python(release, *arguments, SIRFARM_CACHE_DIR=str(cache))))
            self._done.setdefault(key, times)
            return times
        return self._done[key]

    def compile(self) -> None:
        for release in (True, False):
            self._python(release, str(_RUNNER), "compile")

    def _python(self, release: bool, *arguments: str, **variables: str) -> str:
        variables |= _ONE_THREAD | {"PYTHONPATH": "" if release else str(_RUNNER.parents[2])}
        command = [self._options.python.absolute() if release else sys.executable, "-P", *arguments]
        return subprocess.check_output(command, cwd=self._folder, env=os.environ | variables, text=True)
