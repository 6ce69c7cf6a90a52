"""This checkout's speed against an earlier release, on that release's own recipes and on one core.

    python -m benchmarks.release PYTHON [SECTION ...] [--only NAME ...] [--samples N]

PYTHON is the interpreter of an environment that holds the release. Times are CPU seconds. Each case runs in a
new process, with compiled kernels and an empty cache of skeletons. All sections take about 20 minutes.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import geometric_mean

from benchmarks.release.bench import W_CASES, Bench
from benchmarks.speed import show

_DRAWN_SAMPLES = 24


def samples(bench: Bench) -> None:
    ratios = []

    def rows() -> Iterator[tuple]:
        for name in bench.chosen(*bench.bundled, *W_CASES):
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
        map(row, bench.chosen(*W_CASES, "cysts")),
    )


SECTIONS: dict[str, Callable[[Bench], None]] = {"samples": samples, "drawn": drawn, "host": host}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("python", type=Path, metavar="PYTHON")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}")
    parser.add_argument("--only", nargs="+", metavar="NAME", help=f"recipes, or {', '.join(W_CASES)}")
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
