"""Pulse-echo RF from plain arrays."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.engine.gpu.availability import require_gpu
from sirfarm.engine.gpu.backend import run_on_gpu
from sirfarm.engine.marching.frame import check_row
from sirfarm.engine.marching.simulation import Instant, simulate_in_tissue
from sirfarm.engine.pulse_echo.cancellation_margin import with_margin
from sirfarm.engine.pulse_echo.direct_route import run_direct
from sirfarm.engine.pulse_echo.dynamic_range import assess
from sirfarm.engine.pulse_echo.problem import Problem, problem_of, silence
from sirfarm.engine.pulse_echo.route_choice import STAGES, choose
from sirfarm.engine.pulse_echo.scattering import MAX_POWER, scattered
from sirfarm.engine.pulse_echo.tiled_routes import run_tiled_beams, run_tiled_pairs
from sirfarm.engine.pulse_echo.time_axis import TimeAxis, make_time_axis
from sirfarm.errors import InputError
from sirfarm.model.checks import Array, check_echo_units, point_array, real_array, within
from sirfarm.model.face import bounding_box
from sirfarm.model.medium import Medium
from sirfarm.model.probe import Probe
from sirfarm.model.property_map import PropertyMap, with_map
from sirfarm.model.pulse import Pulse
from sirfarm.model.recording import Conditions, Point, Recording, Workload, last_echo
from sirfarm.model.transmits import Transmits

_TOUCHING = 0.05  # wavelengths from the face
_MAX_POWERS = 64  # distinct scattering powers, each of which is one simulation
_MINORITY = 1 / 32  # a smaller share of the scatterers gets a route of its own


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
    attenuation_power: float = 1.0,
    dispersion: bool = False,
    scattering_power: ArrayLike = 0.0,
    property_map: PropertyMap | None = None,
    tolerance: float = 1e-3,
    backend: str = "cpu",
) -> Array:
    """Simulate the RF that a probe records from point scatterers.

    Args:
        probe: The elements that transmit and receive.
        pulse: The two-way waveform.
        transmits: The delays and apodization of each transmit, and the elements that receive.
        positions: Scatterer positions in metres, of shape (scatterer, 3).
        amplitudes: One number, or one per scatterer. A tiny element hears a scatterer of amplitude 1 at
            10 mm with amplitude 1.
        sampling_frequency: In Hz. Default: four times the pulse's centre frequency.
        start: The time of the first time sample, in seconds.
        time_samples: The length of the record. Default: long enough for every echo.
        sound_speed: In m/s. With dispersion, the phase speed at the pulse's centre frequency.
        attenuation: In dB/(m·Hz**attenuation_power), so 0.5 dB/cm/MHz is 5e-5.
        attenuation_power: The exponent of frequency in the attenuation, from 0 to 2.
        dispersion: Whether the phase speed follows the Kramers-Kronig relations, so that the loss is causal.
        scattering_power: One number from 0 to 4, or one per scatterer with at most 64 distinct values.
            Amplitudes are multiplied by (f / centre frequency)**scattering_power. Rayleigh scattering is 2.
        property_map: Sound speed and attenuation that vary in space, for a probe with one row of elements.
            `sound_speed` and `attenuation` are then the background's.
        tolerance: The bound on the relative two-norm error of each transmit, from 1e-6 to 1e-1. With a
            property map it is a target, and the error is about 1e-2 at best.
        backend: "cpu", or "gpu" for CuPy's current device.

    Returns:
        The RF, of shape (transmit, time, receiver). Time sample n lies at `start + n / sampling_frequency`.
        It is float32, or float64 for a tolerance below 1e-4.

    Example:
        >>> probe = sirfarm.Probe.linear(16, pitch=0.3e-3, width=0.27e-3, height=4e-3)
        >>> pulse = sirfarm.Pulse.gaussian(5e6, 0.7)
        >>> transmits = sirfarm.Transmits.full_matrix(probe)
        >>> rf = sirfarm.simulate(probe, pulse, transmits, [[0, 0, 10e-3]], time_samples=400)
        >>> rf.shape
        (16, 400, 16)
        >>> round(int(abs(rf[8, :, 8]).argmax()) / 20)  # microseconds to 10 mm and back
        13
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
    medium = Medium(sound_speed, attenuation, attenuation_power, dispersion, pulse.center_frequency)
    conditions = Conditions(rate, start, with_map(medium, property_map), tolerance)
    if property_map is not None:
        check_row(probe)
    points, strengths = point_array("positions", positions), real_array("amplitudes", amplitudes)
    powers = _checked_powers(scattering_power)
    for name, values in (("amplitudes", strengths), ("scattering_power", powers)):
        if values.shape not in ((), (len(points),)):
            raise InputError(f"{name} has shape {values.shape}, but there are {len(points)} positions.")
    duration = None if time_samples is None else Recording(pulse, transmits, time_samples).time_samples / rate
    check_echo_units(
        probe._face.bounds, points, transmits._span, pulse.center_frequency, sound_speed, start, duration
    )
    _check_clearance(probe, points, sound_speed / pulse.center_frequency)
    if time_samples is None:
        bounds = bounding_box(points) if len(points) else np.zeros((2, 3))
        slowest = sound_speed if property_map is None else property_map._slowest(sound_speed)
        end = last_echo(probe, pulse, transmits, bounds, sound_speed=slowest, tolerance=tolerance)
        time_samples = max(1, int(np.ceil((end - start) * rate)) + 1)
    recordings = [Recording(pulse, transmits._pooled, time_samples)]
    strengths = np.broadcast_to(strengths, len(points))
    (rf,) = simulate_recordings(
        probe, recordings, points, strengths, conditions, backend=backend, scattering_powers=powers
    )
    return transmits._own_channels(rf)


def _checked_powers(scattering_power: ArrayLike) -> Array:
    powers = real_array("scattering_power", scattering_power)
    distinct = np.unique(powers)
    for power in (*distinct[:1], *distinct[-1:]):
        within("scattering_power", power, 0, MAX_POWER)
    if len(distinct) > _MAX_POWERS:
        raise InputError(
            f"scattering_power has {len(distinct):,} distinct values, and the maximum is {_MAX_POWERS}, "
            "because each is simulated separately. Round them."
        )
    return powers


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

    `scattering_powers` is one number, or one per scatterer. `warn` is told if the tolerance cannot be met.
    """
    for recording in recordings:
        if recording.transmits.delays.shape[1] != len(probe):
            columns = recording.transmits.delays.shape[1]
            raise InputError(f"The transmits are for {columns} elements, but the probe has {len(probe)}.")
    reference = conditions.medium.reference_frequency or recordings[0].pulse.center_frequency
    conditions = replace(conditions, medium=replace(conditions.medium, reference_frequency=reference))
    if conditions.medium.tissue is not None:
        instant = Instant(recordings, np.asarray(positions, float), amplitudes, scattering_powers)
        return simulate_in_tissue(probe, [instant], conditions, workload, backend, warn)[0]
    powers = np.broadcast_to(scattering_powers, len(amplitudes))
    positions, amplitudes, powers = _kept(amplitudes != 0, np.asarray(positions, float), amplitudes, powers)
    if not len(positions) or not any(r.transmits._active.any() for r in recordings):
        return silence(recordings, conditions)
    # A power of 256, so that no sum leaves the range of float32 and ordinary amplitudes need no scaling.
    scale = 256.0 ** round(np.frexp(abs(amplitudes).max())[1] / 8)
    total: list[Array] = []
    for power in (np.unique(powers) if np.ptp(powers) else powers[:1]).tolist():
        filtered = scattered(recordings, power, reference)
        # All the scatterers count here: the errors of these must stay below the weak echoes of the others.
        needs, audible, warning = assess(probe, filtered, conditions, positions, amplitudes, workload)
        if warning:
            warn(warning)
        points, strengths = _kept(audible & (powers == power), positions, amplitudes)
        if not len(points):
            continue
        strengths, out = strengths / scale, silence(recordings, conditions)
        problem = problem_of(probe, filtered, with_margin(probe, filtered, needs, points, strengths))
        few = len(points) < _MINORITY * np.count_nonzero(audible)
        _run(problem, points, strengths, None if few else workload, routes, backend, out)
        total = [np.add(rf, more, out=rf) for rf, more in zip(total, out, strict=True)] if total else out
    for rf in total if scale != 1 else ():
        rf *= scale
    return total or silence(recordings, conditions)


def _kept(chosen: Array, *arrays: Array) -> tuple[Array, ...]:
    return arrays if chosen.all() else tuple(array[chosen] for array in arrays)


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
    route = choose(problem, workload, tuple(routes))
    time_axis = _time_axis(problem, _rounded_out(bounds, workload), STAGES[route.name])
    if backend == "gpu":
        run_on_gpu(problem, time_axis, route, positions, amplitudes, out)
    elif route.tiling is None:
        run_direct(problem, time_axis, positions, amplitudes, out)
    else:
        through = run_tiled_pairs if route.name == "tiled-pairs" else run_tiled_beams
        through(problem, time_axis, route.tiling, positions, amplitudes, out)


def _rounded_out(bounds: Array, workload: Workload) -> tuple[Point, Point]:
    """To sixteenths of the workload's box, so that frames share a time axis."""
    low, high = np.array(workload.bounds)
    step = np.maximum(high - low, 1e-12) / 16
    first, last = np.floor((bounds[0] - low) / step), np.ceil((bounds[1] - low) / step)
    return tuple((low + first * step).tolist()), tuple((low + last * step).tolist())


@lru_cache(maxsize=3)
def _time_axis(problem: Problem, bounds: tuple[Point, Point], stages: int) -> TimeAxis:
    return make_time_axis(problem.probe, problem.recordings, problem.conditions, np.array(bounds), stages)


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
