"""Tissue that varies: accuracy against the wave equation and a finer march, and speed against a release.

    python -m benchmarks.tissue accuracy [--wall FILE.mat]
    python -m benchmarks.tissue convergence
    python -m benchmarks.tissue speed PYTHON

They need `pip install deepwave`. The wall is i2365f_etfw1.mat of fullwave25. PYTHON is as for
`benchmarks.release`.
"""

import argparse
import resource
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from time import process_time

import numpy as np
from matplotlib.figure import Figure
from scipy import fft
from scipy.ndimage import map_coordinates

from benchmarks.release.bench import Bench
from benchmarks.speed import DENSE, MATRIX, show
from benchmarks.tissue import full_wave
from benchmarks.tissue.slices import DISC, MM, SPEED, STEP, X, Z, slices
from sirfarm import Probe, PropertyMap, Pulse, Transmits, simulate
from sirfarm.engine.marching.resolution import Resolution
from sirfarm.engine.marching.simulation import Instant, simulate_in_tissue
from sirfarm.farm.plan import load_plan
from sirfarm.model.medium import Medium
from sirfarm.model.property_map import with_map
from sirfarm.model.recording import Conditions, Recording
from tests.engine.marching.tissues import cylinder_factor, error

PULSE, RATE, SAMPLES = Pulse.gaussian(5e6, 0.6), 20e6, 1200
POINTS = np.array([[0, 0, 24], [4, 0, 31]]) * MM
BEHIND_WALL = np.array([[0, 0, 31], [4, 0, 35]]) * MM
FREQUENCIES = fft.rfftfreq(SAMPLES, 1 / RATE)[1:]
FIGURE = Path(__file__).parents[2] / "docs/figures/tissue.png"
W_TISSUE = """
[[phantom.parts]]
kind = "layer"
stacked = true
top_mm = 0
thickness_mm = [8, 6]
waviness_mm = 0.8
sound_speed_m_s = [1470, 1580]
attenuation_db_cm_mhz = [0.6, 1.0]
[[phantom.parts]]
kind = "lesion"
count = 3
center_mm = [{ uniform = [-12, 12] }, 0, { uniform = [20, 44] }]
radius_mm = 4
sound_speed_m_s = { uniform = [1490, 1600] }
"""


def probe_for(name: str, elements: int) -> Probe:
    sizes = {"pitch": 0.3 * MM, "width": 0.27 * MM, "height": 5 * MM, "elevation_focus": 20 * MM}
    return (
        Probe.convex(elements, radius=30 * MM, **sizes)
        if "Convex" in name
        else Probe.linear(elements, **sizes)
    )


def nodes(points: np.ndarray) -> np.ndarray:
    return np.rint((points[..., ::-2] - [Z[0], X[0]]) / STEP).astype(int)


def solved(speeds: np.ndarray, probe: Probe, point: np.ndarray) -> np.ndarray:
    """By reciprocity, each element's field at the point."""
    return full_wave.spectra(
        *full_wave.traces(speeds, STEP, nodes(point), nodes(probe.centers), 29e-6), FREQUENCIES
    )


def straight_rays(speeds: np.ndarray, probe: Probe, point: np.ndarray) -> np.ndarray:
    rays = point - probe.centers
    along = probe.centers[:, None] + rays[:, None] * (np.arange(400)[:, None] + 0.5) / 400
    excess = map_coordinates(1 / speeds - 1 / SPEED, ((along[..., ::-2] - [Z[0], X[0]]) / STEP).T, order=1)
    return np.exp(-2j * np.pi * FREQUENCIES * (excess.mean(0) * np.linalg.norm(rays, axis=1))[:, None])


def series(inside: float, probe: Probe, point: np.ndarray) -> np.ndarray:
    def factor(k: float) -> np.ndarray:
        return cylinder_factor(
            point[::2], probe.centers[:, ::2], np.array(DISC[:2]), DISC[2], k / SPEED, k / inside
        )

    return np.nan_to_num(np.array([factor(k) for k in 2 * np.pi * FREQUENCIES]).T, nan=1)


def accuracy(options: argparse.Namespace) -> None:
    tissues, plain = slices(options.wall), {}
    figure = Figure(figsize=(1.6 * len(tissues), 5.6), layout="constrained")
    columns = figure.subplots(3, len(tissues)).T

    def row(name: str, axes: np.ndarray) -> tuple:
        speeds, probe, echoes = tissues[name], probe_for(name, 64), []
        for point in (points := BEHIND_WALL if "wall" in name else POINTS):
            if (key := ("Convex" in name, *point)) not in plain:
                plain[key] = solved(np.full(speeds.shape, SPEED), probe, point)
            marched, uniform = (
                simulate(
                    probe,
                    PULSE,
                    Transmits.full_matrix(probe),
                    [point],
                    sampling_frequency=RATE,
                    time_samples=SAMPLES,
                    property_map=each,
                )
                for each in (PropertyMap(X, Z, sound_speed=speeds), None)
            )
            factors = [solved(speeds, probe, point) / plain[key], straight_rays(speeds, probe, point)]
            factors += (
                [series(speeds[tuple(nodes(np.array([DISC[0], 0, DISC[1]])))], probe, point)]
                if "isc" in name
                else []
            )
            spectra = fft.rfft(uniform, axis=1)[:, 1:]
            others = [
                fft.irfft(np.pad(f[..., None] * spectra * f.T, [(0, 0), (1, 0), (0, 0)]), axis=1)
                for f in factors
            ]
            echoes.append([marched, uniform, *others])
        marched, uniform, truth, rays, *exact = np.swapaxes(echoes, 0, 1)
        draw(axes, name, speeds, points[0], truth[0, 32], marched[0, 32])
        errors = [error(each, truth) for each in (uniform, rays, marched)]
        errors += [error(each, exact[0]) for each in (marched, truth)] if exact else []
        return name, *(f"{100 * each:.1f} %" for each in errors)

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        header = (
            "Tissue | Ignored | Straight rays | Marched | Marched against the series | deepwave against it"
        )
        show(header, map(row, tissues, columns))
    figure.savefig(FIGURE, dpi=80)


def draw(
    axes: np.ndarray, name: str, speeds: np.ndarray, point: np.ndarray, truth: np.ndarray, marched: np.ndarray
) -> None:
    axes[0].imshow(speeds, extent=np.r_[X[[0, -1]], Z[[-1, 0]]] / MM, vmin=1410, vmax=1670, cmap="coolwarm")
    axes[0].plot(*point[::2] / MM, "k.")
    axes[0].set_title(name.replace(": ", ":\n"), fontsize=9)
    peak, top = int(abs(truth).max(1).argmax()), abs(truth).max()
    for own, rf, label in zip(axes[1:], (truth, marched), ("deepwave", "marched"), strict=True):
        own.imshow(rf[peak - 25 : peak + 60], aspect="auto", vmin=-top, vmax=top, cmap="gray")
        own.set_title(label, fontsize=9)
    for own in axes:
        own.set_axis_off()


def convergence(_: argparse.Namespace) -> None:
    random = np.random.default_rng(0)
    positions = random.uniform(np.array([-6, -2.5, 5]) * MM, np.array([6, 2.5, 30]) * MM, (6000, 3))
    amplitudes = random.normal(size=len(positions))

    def row(name: str, speeds: np.ndarray) -> tuple:
        probe = probe_for(name, 24)
        medium = with_map(
            Medium(attenuation=5e-5, reference_frequency=5e6), PropertyMap(X, Z, sound_speed=speeds)
        )
        instants = [
            Instant([Recording(PULSE, Transmits.full_matrix(probe), 900)], positions, amplitudes, 1.0)
        ]
        finest, *others = (
            simulate_in_tissue(probe, instants, Conditions(RATE, 0, medium), None, "cpu", print, resolution)[
                0
            ][0]
            for resolution in (Resolution().refined(2), *map(Resolution.of, (1e-2, 2e-2, 5e-2)))
        )
        return name, *(f"{100 * max(map(error, rf, finest)):.1f} %" for rf in others)

    tissues = {"The background": np.full((len(Z), len(X)), SPEED), **slices(None)}
    show("Worst transmit, with `tolerance` | up to 1e-2 | 2e-2 | 5e-2", map(row, tissues, tissues.values()))


def speed(options: argparse.Namespace) -> None:
    def rows(bench: Bench, folder: Path) -> Iterator[tuple]:
        for name, case in ("W-matrix", MATRIX), ("W-dense", DENSE):
            old = bench.run(name, release=True).warm
            for tolerance in 1e-3, 5e-2:
                path = folder / f"{name}-{tolerance}.toml"
                path.write_text(case._replace(tolerance=tolerance).write(folder).read_text() + W_TISSUE)
                bench.recipes[path.stem] = path
                new, peak = bench.run(path.stem), resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
                yield (
                    case.scatterers,
                    str(tolerance),
                    old,
                    new.warm,
                    new.warm / old,
                    peak / 1e6,
                    new.planned / sum(new.seconds),
                )

    options.samples, options.only = 2, None
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(options, Path(folder))
        bench.compile()
        header = "Scatterers | Tolerance | Release, s | Tissue, s | Ratio | Peak GB | `plan` ÷ time"
        show(header, rows(bench, Path(folder)))
        tissue = load_plan(bench.recipes["W-matrix-0.001"]).recipe.draw(0).conditions.medium.tissue
    assert tissue is not None
    speeds = tissue.properties(*np.meshgrid(np.arange(-400, 401) * STEP, np.arange(1000) * STEP))[0]
    receivers, began = np.c_[np.zeros(128, int), 19 + 6 * np.arange(128)], process_time()
    full_wave.traces(speeds, STEP, receivers[64], receivers, 2 * np.hypot(50, 19) * MM / SPEED)
    print(f"\ndeepwave: {process_time() - began:.1f} s for each of 128 transmits, in two dimensions.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    sections = parser.add_subparsers(required=True)
    parsers = {each: sections.add_parser(each.__name__) for each in (accuracy, convergence, speed)}
    for function, own in parsers.items():
        own.set_defaults(run=function)
    parsers[accuracy].add_argument("--wall", type=Path)
    parsers[speed].add_argument("python", type=Path, metavar="PYTHON")
    options = parser.parse_args()
    options.run(options)


if __name__ == "__main__":
    main()
