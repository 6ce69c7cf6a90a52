"""Measure probes, routes, tolerances, sizes, workers and peers, in one run of about a quarter of an hour.

    python -m benchmarks.speed [SECTION ...] [--yardstick FILE] [--peers VENV]

FILE is a Python module with `workload(count)` and `plane_wave(scatterers)`: a bare kernel for one plane
wave on workload W. With it, W's times are also given in units of that kernel's.
"""

import argparse
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path

from benchmarks import measures, peers
from benchmarks.workloads import Case

PLANE = Case("W", "plane", 1, 100_000)
MATRIX = Case("W", "full-matrix", 128, 100_000)
DENSE = MATRIX._replace(scatterers=1_000_000)
ALL_ROUTES = ("direct", "tiled-beams", "tiled-pairs")


@cache
def stored(case: Case) -> measures.Run:
    return measures.recipe_to_store(case, 4 if case.probe == "W" and case.scatterers < 1e6 else 2)


def show(header: str, rows: Iterable[Iterable[object]]) -> None:
    print(f"\n| {header} |\n|{'---|' * (header.count('|') + 1)}")
    for row in rows:
        print(
            "|",
            " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row),
            "|",
            flush=True,
        )


def datasets(options: argparse.Namespace) -> None:
    def row(case: Case) -> tuple:
        run = stored(case)
        measured = options.yardstick and case.probe == "W"
        units = run.each / measures.yardstick(options.yardstick, case.scatterers) if measured else ""
        memory = f"{run.peak / 1e6:,.0f} ({run.planned_peak / 1e6:,.0f})"
        return case, run.route, run.each, run.first, units, run.planned / run.each, memory

    cases = [PLANE, PLANE._replace(transmits=75), MATRIX, DENSE, Case("C5-2v", "plane", 11, 100_000)]
    cases += [Case("P4-2v", "diverging", 9, 100_000), Case("32 × 32", "plane", 3, 100_000)]
    show(
        "Case | Route | s a sample | First sample | Yardsticks | Plan ÷ time | Peak MB (plan)",
        map(row, cases),
    )


def against_peers(options: argparse.Namespace) -> None:
    ours = [stored(case).each / case.scatterers for case in (PLANE, MATRIX)]
    rows = [peers.Row("sirfarm", *ours, PLANE.scatterers, peers.sirfarm_error() if options.errors else None)]
    show(
        "Tool | Plane wave, µs | ÷ sirfarm | Full matrix, µs | ÷ sirfarm | Error",
        (
            (
                row.tool,
                f"{row.plane_wave * 1e6:,.0f} | {row.plane_wave / ours[0]:,.0f}",
                f"{row.full_matrix * 1e6:,.0f} | {row.full_matrix / ours[1]:,.0f}",
                row.errors,
            )
            for row in rows + peers.compare(options.peers, errors=options.errors)
        ),
    )


def routes(_: argparse.Namespace) -> None:
    def row(case: Case, names: tuple[str, ...]) -> tuple:
        chosen = measures.chosen_route(case)
        times = {name: measures.engine(case, name) for name in dict.fromkeys((chosen, *names))}
        return case, *(times.get(name, "") for name in ALL_ROUTES), times[chosen] / min(times.values())

    close_calls = {
        PLANE: ALL_ROUTES,
        PLANE._replace(scatterers=20_000): ALL_ROUTES[:2],
        PLANE._replace(transmits=11): ALL_ROUTES[1:],
        MATRIX._replace(scatterers=1000): ALL_ROUTES[::2],
        Case("C5-2v", "plane", 1, 100_000): ALL_ROUTES[:2],
        Case("P4-2v", "diverging", 3, 100_000): ALL_ROUTES,
    }
    show(f"Case | {' | '.join(ALL_ROUTES)} | Chosen ÷ best", (row(*call) for call in close_calls.items()))


def tolerances(_: argparse.Namespace) -> None:
    cases = [PLANE._replace(tolerance=10.0**-digits) for digits in range(1, 6)]
    show("Tolerance | s", ((f"{case.tolerance:g}", measures.engine(case)) for case in cases))


def growth(_: argparse.Namespace) -> None:
    huge = DENSE._replace(scatterers=10_000_000)
    runs = {DENSE: stored(DENSE), huge: measures.recipe_to_store(huge, 0)}
    show("Case | First sample | Peak MB", ((c, r.first, f"{r.peak / 1e6:,.0f}") for c, r in runs.items()))


def workers(_: argparse.Namespace) -> None:
    def farm(count: int) -> float:
        return (
            8
            * count
            / (measures.generate(PLANE, 10 * count, count) - measures.generate(PLANE, 2 * count, count))
        )

    bare = measures.bare_processes(PLANE, 2) / measures.bare_processes(PLANE, 1)
    show("Two workers ÷ one | Two bare processes ÷ one", [(farm(2) / farm(1), bare)])


SECTIONS: dict[str, Callable[[argparse.Namespace], None]] = {
    "datasets": datasets,
    "peers": against_peers,
    "routes": routes,
    "tolerances": tolerances,
    "growth": growth,
    "workers": workers,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}")
    parser.add_argument("--yardstick", type=Path, metavar="FILE")
    parser.add_argument("--peers", type=Path, metavar="VENV", help="holds the peers; else one is made")
    parser.add_argument("--no-errors", dest="errors", action="store_false", help="only time the peers")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    for route in ALL_ROUTES:  # the kernels are compiled once for an installation
        measures.engine(PLANE._replace(scatterers=100), route)
    for name in options.sections or SECTIONS:
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
