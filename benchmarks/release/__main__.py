"""This checkout's speed against an earlier release, on that release's own recipes and on one core.

    python -m benchmarks.release PYTHON [SECTION ...] [--only NAME ...] [--samples N]

PYTHON is the interpreter of an environment that holds the release. Times are CPU seconds. Each case runs in a
new process, with compiled kernels and an empty cache of skeletons. All sections take about 20 minutes.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import geometric_mean, mean
from typing import NamedTuple

from benchmarks.speed import DENSE, MATRIX, PLANE, show

_RUNNER = Path(__file__).with_name("run.py")
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_W = {"W-plane": PLANE, "W-matrix": MATRIX, "W-dense": DENSE}
_DRAWN_SAMPLES = 24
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
        self._recipes = dict(self.bundled)
        for name, case in _W.items():
            self._recipes[name] = case.write(folder).rename(folder / f"{name}.toml")
        for name, values in {
            "fixed": map(mean, _RANGES),
            "drawn": (f"{{ uniform = {list(ends)} }}" for ends in _RANGES),
        }.items():
            self._recipes[name] = folder / f"{name}.toml"
            self._recipes[name].write_text(_VARIED.format(*values))

    def chosen(self, *names: str) -> list[str]:
        return [name for name in names if name in (self._options.only or names)]

    def run(
        self, name: str, *, release: bool = False, what: str = "store", samples: int = 0, again: bool = False
    ) -> Times:
        """`again` repeats a run that has been made, with the cache that it left."""
        key = name, release, what, samples or self._options.samples
        if again or key not in self._done:
            cache = self._folder / "-".join(map(str, key))
            arguments = str(_RUNNER), what, str(self._recipes[name]), str(key[3])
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


def samples(bench: Bench) -> None:
    ratios = []

    def rows() -> Iterator[tuple]:
        for name in bench.chosen(*bench.bundled, *_W):
            old, new = bench.run(name, release=True), bench.run(name)
            ratios.extend([old.warm / new.warm] * (name in bench.bundled))
            first = (
                old.seconds[0],
                new.seconds[0],
                bench.run(name, again=True).seconds[0] if name == "matrix" else "",
            )
            yield name, old.warm, new.warm, old.warm / new.warm, *first, new.planned / sum(new.seconds)
        if ratios:
            yield f"geometric mean of {len(ratios)} recipes", "", "", geometric_mean(ratios), "", "", "", ""

    show(
        "Case | Release, s | Now, s | Times faster | First, release | First, now | Later run | `plan` ÷ time",
        rows(),
    )


def drawn(bench: Bench) -> None:
    def row(release: bool) -> tuple:
        fixed, varied = (
            bench.run(name, release=release, samples=_DRAWN_SAMPLES) for name in ("fixed", "drawn")
        )
        spent = sum(fixed.seconds), sum(varied.seconds)
        return "release" if release else "now", *spent, spent[1] / spent[0], varied.planned / spent[1]

    header = f"{_DRAWN_SAMPLES} samples and set-up | Fixed, s | Drawn, s | Drawn ÷ fixed | `plan` ÷ time"
    show(header, map(row, (True, False)))


def host(bench: Bench) -> None:
    def row(name: str) -> tuple:
        old, new = (
            bench.run(name, release=release, what="host", samples=4).warm for release in (True, False)
        )
        return name, f"{old:.3f}", f"{new:.3f}", new / old

    show(
        "The host beside an idle device | Release, s | Now, s | Share left",
        map(row, bench.chosen(*_W, "cysts")),
    )


SECTIONS: dict[str, Callable[[Bench], None]] = {"samples": samples, "drawn": drawn, "host": host}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("python", type=Path, metavar="PYTHON")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}")
    parser.add_argument("--only", nargs="+", metavar="NAME", help=f"recipes, or {', '.join(_W)}")
    parser.add_argument("--samples", type=int, default=3, metavar="N", help="per case, with the first")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    if options.samples < 2:
        parser.error("--samples must be at least 2")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(options, Path(folder))
        bench.compile()
        for name in options.sections or SECTIONS:
            SECTIONS[name](bench)


if __name__ == "__main__":
    main()
