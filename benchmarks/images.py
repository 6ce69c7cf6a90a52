"""The time that an image takes on one core, beside that of simulating its RF.

python -m benchmarks.images [--scatterers N]
"""

import argparse
import time

import numpy as np

from sirfarm import Probe, Pulse, Transmits, simulate
from sirfarm.farm.blas_threads import one_thread
from sirfarm.imaging.beamformer import beamform

PULSE = Pulse.gaussian(5.2e6, 0.7)
LINEAR = Probe.linear(128, pitch=0.3e-3, width=0.27e-3, height=5e-3, elevation_focus=20e-3)
MATRIX = Probe.matrix((32, 32), pitch=0.3e-3, width=0.275e-3)
PLANE = (np.arange(380) * 1e-4 - 19e-3, np.arange(450) * 1e-4 + 5e-3, np.zeros(1))
VOLUME = (np.arange(-24, 24) * 2e-4, np.arange(100) * 1.5e-4 + 10e-3, np.arange(-24, 24) * 2e-4)
CASES = {
    "1 plane wave": (LINEAR, Transmits.plane(LINEAR), PLANE),
    "75 plane waves": (LINEAR, Transmits.plane(LINEAR, np.radians(np.linspace(-16, 16, 75))), PLANE),
    "128 lines": (
        LINEAR,
        Transmits.line_scan(LINEAR, 0.025, positions=LINEAR.centers[:, 0], aperture=0.01),
        PLANE,
    ),
    "Full matrix": (LINEAR, Transmits.full_matrix(LINEAR), PLANE),
    "Volume, 3 plane waves": (MATRIX, Transmits.plane(MATRIX, [-0.1, 0, 0.1]), VOLUME),
}


def measure(probe: Probe, transmits: Transmits, axes: tuple, scatterers: int) -> tuple[float, float]:
    x, z, y = axes
    low, high = [x[0], y[0] - 1e-3, z[0]], [x[-1], y[-1] + 1e-3, z[-1]]
    points = np.random.default_rng(0).uniform(low, high, (scatterers, 3))
    for _ in range(2):  # the first round compiles the kernels and sets the engine up
        began = time.process_time()
        rf = simulate(probe, PULSE, transmits, points)
        simulated = time.process_time()
        beamform(rf, probe, PULSE, transmits, *axes, sampling_frequency=4 * PULSE.center_frequency)
    return simulated - began, time.process_time() - simulated


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scatterers", type=int, default=100_000)
    scatterers = parser.parse_args().scatterers
    print("| Case | Simulation, s | Image, s |\n|---|---|---|")
    with one_thread():
        for name, case in CASES.items():
            print("| {} | {:.2f} | {:.2f} |".format(name, *measure(*case, scatterers)), flush=True)


if __name__ == "__main__":
    main()
