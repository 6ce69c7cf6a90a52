"""Pulse-echo RF from plain arrays."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.engine.gpu.availability import require_gpu
from sirfarm.engine.gpu.backend import run_on_gpu
from sirfarm.engine.pulse_echo.cancellation_margin import with_margin
from sirfarm.engine.pulse_echo.direct_route import run_direct
from sirfarm.engine.pulse_echo.dynamic_range import assess
from sirfarm.engine.pulse_echo.problem import Problem
from sirfarm.engine.pulse_echo.route_choice import STAGES, choose
from sirfarm.engine.pulse_echo.tiled_routes import run_tiled_beams, run_tiled_pairs
from sirfarm.engine.pulse_echo.time_axis import make_time_axis
from sirfarm.errors import InputError
from sirfarm.model.checks import Array, check_echo_units, point_array, real_array
from sirfarm.model.face import bounding_box
from sirfarm.model.medium import Medium
from sirfarm.model.probe import Probe
from sirfarm.model.pulse import Pulse
from sirfarm.model.recording import Conditions, Recording, Workload, last_echo
from sirfarm.model.transmits import Transmits

_FLOAT32_HOLDS = 1e-4  # the least tolerance whose RF comes back in float32
_TOUCHING = 0.05  # wavelengths from the face


def simulate(
    probe: Probe,
    pulse: Pulse,
    transmits: Transmits,
    positions: ArrayLike,
    amplitudes: ArrayLike = 1.0,
    *,
    sampling_frequency: float | None = None,
    start: float = 0.0,
    time_samples: int | None = None,
    sound_speed: float = 1540.0,
    attenuation: float = 0.0,
    tolerance: float = 1e-3,
    backend: str = "cpu",
) -> Array:
    """The RF, of shape (transmit, time, receiver), that scatterers at `positions` (scatterer, 3) echo.

    All is in SI units; `attenuation` is in dB/(m·Hz), so 0.5 dB/cm/MHz is 5e-5. Time sample n lies at
    `start + n / sampling_frequency`. By default the rate is four times the pulse's centre frequency, and
    the record is long enough for every echo. `tolerance` bounds the relative two-norm error of each
    transmit. The result is float32, or float64 for a tolerance below 1e-4. With `backend="gpu"` the
    work runs on CuPy's current device.
    """
    for name, value, kind in (
        ("probe", probe, Probe),
        ("pulse", pulse, Pulse),
        ("transmits", transmits, Transmits),
    ):
        if not isinstance(value, kind):
            raise InputError(f"{name} must be a sirfarm.{kind.__name__}, not {type(value).__name__}.")
    if backend not in ("cpu", "gpu"):
        raise InputError(f"backend is {backend!r}. Use 'cpu' or 'gpu'.")
    if backend == "gpu":
        require_gpu()
    rate = 4 * pulse.center_frequency if sampling_frequency is None else sampling_frequency
    conditions = Conditions(rate, start, Medium(sound_speed, attenuation), tolerance)
    points, strengths = point_array("positions", positions), real_array("amplitudes", amplitudes)
    if strengths.shape not in ((), (len(points),)):
        raise InputError(f"amplitudes has shape {strengths.shape}, but there are {len(points)} positions.")
    duration = None if time_samples is None else Recording(pulse, transmits, time_samples).time_samples / rate
    check_echo_units(
        probe._face.bounds, points, transmits._span, pulse.center_frequency, sound_speed, start, duration
    )
    _check_clearance(probe, points, sound_speed / pulse.center_frequency)
    if time_samples is None:
        bounds = bounding_box(points) if len(points) else np.zeros((2, 3))
        end = last_echo(probe, pulse, transmits, bounds, sound_speed=sound_speed, tolerance=tolerance)
        time_samples = max(1, int(np.ceil((end - start) * rate)) + 1)
    recordings = [Recording(pulse, transmits, time_samples)]
    return simulate_recordings(
        probe, recordings, points, np.broadcast_to(strengths, len(points)), conditions, backend=backend
    )[0]


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)


def simulate_recordings(
    probe: Probe,
    recordings: Sequence[Recording],
    positions: Array,
    amplitudes: Array,
    conditions: Conditions,
    workload: Workload | None = None,
    routes: Sequence[str] = tuple(STAGES),
    backend: str = "cpu",
    warn: Callable[[str], None] = _warn,
    scattering_powers: float | Array = 0.0,
) -> list[Array]:
    """The RF (transmit, time, receiver) of each recording, for scatterers that are clear of the face.

    `warn` is told if the tolerance cannot be promised.
    """
    for recording in recordings:
        if recording.transmits.delays.shape[1] != len(probe):
            columns = recording.transmits.delays.shape[1]
            raise InputError(f"The transmits are for {columns} elements, but the probe has {len(probe)}.")
    if np.any(scattering_powers):
        raise InputError("A scattering_power other than 0 is unsupported.")
    dtype = np.float32 if conditions.tolerance >= _FLOAT32_HOLDS else np.float64
    out: list[Array] = [
        np.zeros((len(r.transmits), r.time_samples, len(r.transmits.receivers)), dtype) for r in recordings
    ]
    positions, amplitudes = _kept(amplitudes != 0, np.asarray(positions, float), amplitudes)
    if not len(positions) or not any(r.transmits._active.any() for r in recordings):
        return out
    conditions, audible, warning = assess(probe, recordings, conditions, positions, amplitudes, workload)
    if warning:
        warn(warning)
    positions, amplitudes = _kept(audible, positions, amplitudes)
    if len(positions):
        scale = 2.0 ** np.frexp(abs(amplitudes).max())[1]  # so that no sum leaves the range of float32
        amplitudes = amplitudes / scale
        problem = Problem(
            probe, recordings, with_margin(probe, recordings, conditions, positions, amplitudes)
        )
        _run(problem, positions, amplitudes, workload, routes, backend, out)
        for rf in out:
            rf *= scale
    return out


def _kept(chosen: Array, positions: Array, amplitudes: Array) -> tuple[Array, Array]:
    return (positions, amplitudes) if chosen.all() else (positions[chosen], amplitudes[chosen])


def _run(
    problem: Problem,
    positions: Array,
    amplitudes: Array,
    workload: Workload | None,
    routes: Sequence[str],
    backend: str,
    out: list[Array],
) -> None:
    bounds = bounding_box(positions)
    if workload is None or (bounds[0] < workload.bounds[0]).any() or (bounds[1] > workload.bounds[1]).any():
        workload = _workload_of(bounds, len(positions), problem.band.wavelength)
    route = choose(problem, workload, routes)
    time_axis = make_time_axis(
        problem.probe, problem.recordings, problem.conditions, bounds, STAGES[route.name]
    )
    if backend == "gpu":
        run_on_gpu(problem, time_axis, route, positions, amplitudes, out)
    elif route.tiling is None:
        run_direct(problem, time_axis, positions, amplitudes, out)
    else:
        through = run_tiled_pairs if route.name == "tiled-pairs" else run_tiled_beams
        through(problem, time_axis, route.tiling, positions, amplitudes, out)


def _workload_of(bounds: Array, scatterers: int, wavelength: float) -> Workload:
    """Rounded outward, so that calls on phantoms that are alike share their set-up."""
    step = wavelength / 2
    low, high = (
        (np.floor(bounds[0] / step - 0.01) * step).tolist(),
        (np.ceil(bounds[1] / step + 0.01) * step).tolist(),
    )
    return Workload((tuple(low), tuple(high)), round(2 ** (round(2 * np.log2(scatterers)) / 2)), samples=1)


def _check_clearance(probe: Probe, positions: Array, wavelength: float) -> None:
    near = np.flatnonzero(~probe.clear_of(positions, wavelength))
    if not len(near):
        return
    touching = near[~probe.clear_of(positions[near], _TOUCHING * wavelength)]
    if len(touching):
        raise InputError(
            f"{len(touching)} of the positions lie on or behind the probe's face; the first is number "
            f"{touching[0]}, at {positions[touching[0]].tolist()} m. Keep those that probe.clear_of allows."
        )
    warnings.warn(
        f"{len(near)} of the positions lie within a wavelength ({wavelength:.3g} m) of the probe's face, "
        f"where the tolerance is not promised; the first is number {near[0]}.",
        stacklevel=3,
    )
