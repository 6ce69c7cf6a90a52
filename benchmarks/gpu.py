"""The GPU engine beside one core: its error against the CPU's RF, whether it repeats, and its time.

    python -m benchmarks.gpu            on a machine with a CUDA device
    python -m benchmarks.gpu --counts   anywhere: the work that the host plans for a device

The first exits with 1 if a check fails.
"""

import argparse
import sys
import time
from collections import Counter
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import measures
from benchmarks.speed import DENSE, MATRIX, PLANE, show
from benchmarks.workloads import Case
from sirfarm.engine.gpu.device import BUNDLE, _arrays_in
from sirfarm.engine.gpu.tiled import Tiled

CASES = [
    PLANE._replace(scatterers=10_000),
    PLANE,
    PLANE._replace(transmits=11, attenuation=0.5),
    PLANE._replace(tolerance=1e-5),
    MATRIX,
    DENSE,
    Case("P4-2v", "diverging", 9, 100_000),
    Case("32 × 32", "plane", 3, 100_000),
]


def compared(case: Case) -> tuple:
    route = measures.chosen_route(case)
    cpu, gpu = (measures.simulation(case, route, backend) for backend in ("cpu", "gpu"))
    expected, rf = cpu(), gpu()
    error = (np.linalg.norm(rf - expected, axis=(1, 2)) / np.linalg.norm(expected, axis=(1, 2))).max()
    passed = bool(error < case.tolerance and np.array_equal(rf, gpu()))
    seconds = measures.best(gpu, 3)
    return case, route, f"{error:.1e}", f"{seconds:.3f}", measures.best(cpu, 1) / seconds, passed


def counted(case: Case) -> tuple:
    """Up to the traces. Padding counts as work."""
    counts: Counter[str] = Counter()

    def count(problem, time_axis, route, positions, amplitudes, out) -> None:
        began = time.perf_counter()
        tables = Tiled(
            problem, time_axis, route.tiling, positions, amplitudes, pairs=route.name == "tiled-pairs"
        )._tables
        counts.clear()
        counts.update(host=time.perf_counter() - began, groups=len(tables.groups), tiles=len(tables.fired))
        counts.update(
            nodes=BUNDLE * np.diff(tables.rows.ranges).sum(), up=sum(a.nbytes for a in _arrays_in(tables))
        )
        for sweep in tables.sweeps:
            for group, (_, place, end) in zip(tables.groups, sweep.extents, strict=True):
                (window, rank, bundles), tiles = group.shape, len(group.expand)
                summing = bundles * BUNDLE * rank * window * (4 * window + 8 * rank)
                halving = rank**2 * window * (16 * window + 4 * len(tables.senders))
                counts.update(products=tiles * (summing + halving) + 2 * rank * (end - place))

    with mock.patch("sirfarm.engine.simulation.run_on_gpu", count):
        measures.best(measures.simulation(case, measures.chosen_route(case), "gpu"), 2)
    sizes = (f"{counts[name] / unit:,.0f}" for name, unit in (("nodes", 1e6), ("products", 1e9), ("up", 1e6)))
    return case, counts["tiles"], counts["groups"], *sizes, counts["host"] / measures.engine(case)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--counts", action="store_true")
    with threadpool_limits(1):
        if parser.parse_args().counts:
            header = (
                "Case | Tiles | Groups | Million nodes | GFLOP in products | MB up | Planning ÷ CPU engine"
            )
            show(header, map(counted, (PLANE, MATRIX, DENSE)))
            return
        rows = [compared(case) for case in CASES]
    show("Case | Route | Error | s on the GPU | One core ÷ GPU | Passed", rows)
    sys.exit(not all(row[-1] for row in rows))


if __name__ == "__main__":
    main()
