"""Time PyMUST, eSDIva and zea on workload W, and measure their errors against the exact integral.

    python -m benchmarks.peers [--environment VENV] [--scatterers N]

Without VENV, the peers are installed from PyPI into a temporary environment.

Time. Each tool runs warm, on one core. Its cost per scatterer is the slope of processor time between 24 and
1,200 scatterers (240 for zea), which leaves out the fixed cost of a call. The full matrix is extrapolated.
PyMUST and eSDIva simulate each transmit anew, so theirs is 128 times the mean of three single-element
transmits. zea shares work within a call, so its time is extended linearly from calls of 1 and 8 transmits.

Error. The relative two-norm, for one plane wave on the first 24 scatterers, over the samples that the
tool returns, after one scale and one time shift are fitted for all channels together. The exact integral
follows each tool's own conventions, so that only its approximations count. All but zea have a soft baffle.
eSDIva and sirfarm have curved elements and the Gaussian pulse. PyMUST has flat elements behind a parabolic
delay, and its own waveform: one cycle of a sine through a pulse-echo response of 70 % bandwidth.
zea has flat elements with no lens, a rigid baffle, and four cycles under a Hann window. It takes an element
as a point with its far-field directivity, which W's height of 5 mm is too large for. So its error is also
given for square elements of 0.27 mm.

PyMUST counts a scatterer's elevation y twice: in the distance r, and again as y² / 2r in its elevation
factor. That makes an echo from off the plane late, which speckle hardly shows but a two-norm does. The exact
integral is given the same extra path, in PyMUST's favour; without it, PyMUST's error here is 54 %.
"""

import argparse
import os
import subprocess
import tempfile
import venv
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy.fft import irfft, rfft, rfftfreq
from scipy.optimize import minimize_scalar
from threadpoolctl import threadpool_limits

import sirfarm
from benchmarks.peer_runs import BANDWIDTH, BOX, ELEMENTS, FOCUS, FREQUENCY, HEIGHT, PITCH, RATE, SPEED, WIDTH
from tests.engine import reference

VERSIONS = {"pymust": "0.1.9", "esdiva": "0.3.0", "zea": "0.1.8", "jax": "0.10.2"}
TOOLS = {
    "simus": f"PyMUST {VERSIONS['pymust']}, `simus` in 3-D",
    "spectral": f"eSDIva {VERSIONS['esdiva']}, spectral, 1 × 10 patches",
    "sdi": f"eSDIva {VERSIONS['esdiva']}, `sdi` at 41.6 MHz, 1 × 10 patches",
    "zea-frequency": f"zea {VERSIONS['zea']} on JAX, frequency domain",
    "zea-time": f"zea {VERSIONS['zea']} on JAX, time domain",
}
TIMED, CHECKED = 1200, 24
THREAD_CAPS = [f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")]
# SciPy's FFT, which eSDIva calls with `workers=-1`, takes its count of threads from `os.cpu_count`.
LAUNCH = "import os, sys; os.cpu_count = lambda: 1; import peer_runs; peer_runs.main(*sys.argv[1:])"

PANEL = 0.6e-3
EXACT_RATE = 2 * RATE  # holds the whole band, so that a Fourier shift is exact
TIMES = np.arange(4096) / EXACT_RATE  # every echo lies well inside


@dataclass(frozen=True)
class Row:
    """One tool at one setting. `plane_wave` and `full_matrix` are seconds for each scatterer."""

    tool: str
    plane_wave: float
    full_matrix: float
    scatterers: int
    error: float | None = None
    square_error: float | None = None  # with square elements

    @property
    def errors(self) -> str:
        square = f" ({100 * self.square_error:.2g} % with square elements)" if self.square_error else ""
        return "" if self.error is None else f"{100 * self.error:.2g} %{square}"


def compare(environment: Path | None = None, timed: int = TIMED, *, errors: bool = True) -> list[Row]:
    """Run every peer in `environment`, a venv that holds them, or in a temporary one."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        python = _install(folder / "venv") if environment is None else _checked_python(environment)
        given, result = folder / "scatterers.npz", folder / "result.npz"
        positions, amplitudes = _scatterers(timed)
        np.savez(given, positions=positions, amplitudes=amplitudes, checked=CHECKED)
        rows = []
        for setting, tool in TOOLS.items():
            subprocess.run(
                [python, "-c", LAUNCH, setting, given, result],
                cwd=Path(__file__).parent,
                env=os.environ | dict.fromkeys(THREAD_CAPS, "1"),
                stdout=subprocess.DEVNULL,
                check=True,
            )
            with np.load(result) as run, threadpool_limits(1):
                times = float(run["plane_wave"]), float(run["full_matrix"])
                rows.append(Row(tool, *times, int(run["scatterers"]), *(_errors(run) if errors else [])))
        return rows


def _errors(run: np.lib.npyio.NpzFile) -> list[float]:
    if "square_rf" in run:
        pairs = [(run["rf"], _exact_unfocused(HEIGHT)), (run["square_rf"], _exact_unfocused(WIDTH))]
    else:
        pairs = [
            (run["rf"], _exact_flat(run["frequencies"], run["spectrum"]) if "spectrum" in run else _exact())
        ]
    return [_fitted_error(rf, float(run["start"]), float(run["rate"]), exact) for rf, exact in pairs]


def sirfarm_error() -> float:
    """sirfarm's error at its default tolerance, by the same measure and on the same scatterers."""
    probe = sirfarm.Probe.linear(ELEMENTS, pitch=PITCH, width=WIDTH, height=HEIGHT, elevation_focus=FOCUS)
    with threadpool_limits(1):
        (rf,) = sirfarm.simulate(
            probe,
            sirfarm.Pulse.gaussian(FREQUENCY, BANDWIDTH),
            sirfarm.Transmits.plane(probe, [0.0], sound_speed=SPEED),
            *_scatterers(CHECKED),
            sampling_frequency=RATE,
            sound_speed=SPEED,
        )
        return _fitted_error(rf, 0.0, RATE, _exact())


def _python(environment: Path) -> Path:
    return environment.absolute() / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def _install(environment: Path) -> Path:
    venv.create(environment, with_pip=True)
    pins = [f"{name}=={version}" for name, version in VERSIONS.items()]
    subprocess.run([_python(environment), "-m", "pip", "install", "--quiet", *pins], check=True)
    return _python(environment)


def _checked_python(environment: Path) -> Path:
    python = _python(environment)
    if not python.exists():
        raise SystemExit(f"{environment} is not a virtual environment. Name one, or none to have one made.")
    for name, version in VERSIONS.items():
        ask = f"from importlib.metadata import version; print(version({name!r}))"
        if subprocess.run([python, "-c", ask], capture_output=True, text=True).stdout.strip() != version:
            raise SystemExit(
                f"{environment} lacks {name} {version}: {python} -m pip install {name}=={version}"
            )
    return python


def _scatterers(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first `count` of one fixed draw."""
    low, high = np.transpose(BOX)
    positions = np.random.default_rng(0).uniform(low, high, (count, 3))
    return positions, np.random.default_rng(1).normal(size=count)


def _plane_wave(
    elements: list[reference.Element],
    pulse: tuple[Callable, float],
    positions: np.ndarray,
    amplitudes: np.ndarray,
    soft: bool = True,
) -> np.ndarray:
    delays = np.zeros((1, ELEMENTS))
    medium = {"sound_speed": SPEED, "period": len(TIMES) / EXACT_RATE, "soft": soft}
    return reference.rf(elements, pulse, delays, 1.0, positions, amplitudes, TIMES, **medium)[0]


@cache
def _exact() -> np.ndarray:
    """The RF (time, element) of curved elements and the Gaussian pulse."""
    elements = reference.linear(ELEMENTS, PITCH, WIDTH, HEIGHT, PANEL, FOCUS)
    return _plane_wave(elements, reference.gaussian(FREQUENCY, BANDWIDTH), *_scatterers(CHECKED))


@cache
def _exact_unfocused(height: float) -> np.ndarray:
    """The RF (time, element) with zea's flat elements, rigid baffle and pulse."""

    def spectrum(f: np.ndarray) -> np.ndarray:
        lobes = [4 * (f / FREQUENCY + side) for side in (-1, 1)]
        return sum(np.sinc(x) + (np.sinc(x - 1) + np.sinc(x + 1)) / 2 for x in lobes)

    elements = reference.linear(ELEMENTS, PITCH, WIDTH, height, PANEL)
    return _plane_wave(elements, (spectrum, RATE / 2), *_scatterers(CHECKED), soft=False)


def _exact_flat(frequencies: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """The RF (time, element) with PyMUST's lens and extra path, for this two-way spectrum."""

    def lensed(element: reference.Element, point: np.ndarray) -> reference.Element:
        # The reference has no delays within an element. Moving a node along its ray gives the same
        # phase and obliquity, and the apodization restores its 1 / r.
        rays = element.points - point
        lens = element.points[:, 1] ** 2 / (2 * FOCUS)
        extra = point[1] ** 2 / (2 * np.linalg.norm(rays.mean(0)))
        stretch = 1 + (extra - lens) / np.linalg.norm(rays, axis=1)
        return replace(element, points=point + stretch[:, None] * rays, apodization=stretch)

    flat = reference.linear(ELEMENTS, PITCH, WIDTH, HEIGHT, PANEL)
    pulse = (lambda f: np.interp(f, frequencies, spectrum), frequencies[-1])
    return sum(
        _plane_wave([lensed(element, point) for element in flat], pulse, point, amplitude[None])
        for point, amplitude in zip(*_scatterers(CHECKED), strict=True)
    )


def _fitted_error(rf: np.ndarray, start: float, rate: float, exact: np.ndarray) -> float:
    """The least relative error of `rf` (time, element) over one scale and one shift of under half a cycle."""
    step = round(EXACT_RATE / rate)
    rf = rf[: len(TIMES) // step].astype(float)
    spectra, f = rfft(exact, axis=0), rfftfreq(len(TIMES), 1 / EXACT_RATE)[:, None]

    def error(cycles: float) -> float:
        turn = np.exp(2j * np.pi * f * (start + cycles / FREQUENCY))
        expected = irfft(spectra * turn, axis=0)[::step][: len(rf)]
        scale = np.vdot(rf, expected) / np.vdot(rf, rf)
        return np.linalg.norm(scale * rf - expected) / np.linalg.norm(expected)

    rough = min(np.linspace(-0.4, 0.4, 9), key=error)
    return float(minimize_scalar(error, bounds=(rough - 0.1, rough + 0.1), options={"xatol": 1e-7}).fun)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--environment", type=Path, metavar="VENV", help="a venv that holds the peers")
    parser.add_argument(
        "--scatterers", type=int, default=TIMED, metavar="N", help=f"to time. Default: {TIMED}"
    )
    options = parser.parse_args()
    if options.scatterers < 2 * CHECKED:
        parser.error(f"--scatterers must be at least {2 * CHECKED}.")
    rows = compare(options.environment, options.scatterers)
    print("| Tool | Plane wave, µs a scatterer | Full matrix, extrapolated | Scatterers timed | Error |")
    print("|---|--:|--:|--:|--:|")
    for row in rows:
        times = f"{row.plane_wave * 1e6:,.0f} | {row.full_matrix * 1e6:,.0f}"
        print(f"| {row.tool} | {times} | {row.scatterers:,} | {row.errors} |")
    print(f"| sirfarm {sirfarm.__version__} | | | | {100 * sirfarm_error():.2g} % |")


if __name__ == "__main__":
    main()
