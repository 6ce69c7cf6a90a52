"""Time and draw the 200 × 300 beam maps of docs/fields.md, and check them at random points.

Run from the root of the checkout: python -m benchmarks.paper_maps [FOLDER]
"""

import argparse
import resource
import time
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import gausspulse

import sirfarm

RATE, FREQUENCY = 31.2e6, 5.2e6


def main(folder: Path) -> None:
    probe = sirfarm.Probe.linear(128, pitch=0.3e-3, width=0.27e-3, height=5e-3, elevation_focus=20e-3)
    x, z = np.meshgrid(np.linspace(-19e-3, 19e-3, 200), np.linspace(1e-3, 50e-3, 300))
    grid = np.stack([x, 0 * x, z], -1)
    flights = np.linalg.norm(probe.centers - [5e-3, 0, 25e-3], axis=1) / 1540
    velocity = 0.01 * gausspulse(np.arange(-32, 33) / RATE, FREQUENCY, 0.7)
    firing = {"delays": flights.max() - flights, "apodization": np.hanning(130)[1:-1]}
    pulsed = partial(sirfarm.beam_map, probe, velocity=velocity, sampling_frequency=RATE, **firing)
    steady = partial(sirfarm.continuous_wave, probe, frequency=FREQUENCY, **firing)
    jobs = {
        "Pulsed": pulsed,
        "Continuous": steady,
        "Pulsed, 0.5 dB/cm/MHz": partial(pulsed, attenuation=5e-5),
        "Continuous, 0.5 dB/cm/MHz": partial(steady, attenuation=5e-5),
    }
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    checked = tuple(np.random.default_rng(0).integers(x.shape, size=(64, 2)).T)
    for axes, (name, job) in zip(figure.subplots(1, 4, sharey=True), jobs.items(), strict=True):
        job(grid[0, 0])
        began = time.process_time()
        values = job(grid)
        seconds = time.process_time() - began
        refined = job(grid[checked], tolerance=1e-6)
        error = np.linalg.norm(values[checked] - refined) / np.linalg.norm(refined)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"{name}: {seconds:.1f} s, {error:.0e} from a tolerance of 1e-6, {memory:.0f} MiB so far")
        decibels = 20 * np.log10(abs(values) / abs(values).max())
        image = axes.imshow(decibels, extent=(-19, 19, 50, 1), vmin=-60, cmap="gray")
        axes.set_title(name, fontsize=10)
        axes.set(xlabel="x (mm)")
    figure.axes[0].set(ylabel="z (mm)")
    figure.colorbar(image, ax=figure.axes, label="dB")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "beam-maps.png", dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("docs/figures"))
    main(parser.parse_args().folder)
