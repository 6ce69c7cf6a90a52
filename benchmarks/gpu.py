"""The GPU engine beside one core: its error against the CPU's RF, whether it repeats, and its time.

    python -m benchmarks.gpu

It needs a CUDA device, and exits with 1 if a check fails.
"""

import argparse
import sys

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import measures
from benchmarks.speed import DENSE, MATRIX, PLANE, show
from benchmarks.workloads import Case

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


def main() -> None:
    argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter).parse_args()
    with threadpool_limits(1):
        rows = [compared(case) for case in CASES]
    show("Case | Route | Error | s on the GPU | One core ÷ GPU | Passed", rows)
    sys.exit(not all(row[-1] for row in rows))


if __name__ == "__main__":
    main()
