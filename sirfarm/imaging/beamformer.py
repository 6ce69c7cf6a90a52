"""Delay-and-sum images from any probe and any transmits."""

from collections.abc import Callable, Iterator
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.errors import InputError
from sirfarm.imaging.das_gpu import sum_on_device
from sirfarm.imaging.das_plan import FRAMES, Plan, TransmitModel, make_plans, pixel_blocks
from sirfarm.imaging.gain import Gain, pixel_gains
from sirfarm.imaging.moving_aperture import pooled_rf, received_weights
from sirfarm.imaging.preprocess import GUARD, Clock, Traces
from sirfarm.imaging.response import Response, Speckle
from sirfarm.model.checks import Array, finite, real_array, within
from sirfarm.model.probe import Probe
from sirfarm.model.pulse import Pulse
from sirfarm.model.steering import element_numbers
from sirfarm.model.transmits import Transmits

FLOOR_DB = -200.0
# One pass sums this many transmits, over all its frames, which repays its tables of delays.
PASS_TRANSMITS = 48
TRACE_BYTES = 128 << 20  # the most that their traces may take


def beamform(
    rf: Array,
    probe: Probe,
    pulse: Pulse,
    transmits: Transmits,
    x: ArrayLike,
    z: ArrayLike,
    y: ArrayLike | None = None,
    *,
    sampling_frequency: float,
    start: float = 0.0,
    sound_speed: float = 1540.0,
    f_number: float | None = None,
    window: str = "tukey25",
    chosen: ArrayLike | None = None,
    demodulation_frequency: float | None = None,
    high_pass: bool = True,
    gain: Gain = "point",
    speckle: Speckle | None = None,
    transmit_model: TransmitModel = "auto",
    backend: str = "cpu",
) -> Array:
    """The complex64 image (…, z, x) of `rf` (…, transmit, time, receiver), or with `y` the (…, z, x, y).

    A unit point scatterer gives a magnitude near 1, and a pixel that nothing reaches gives 0. An `f_number`
    of 0 takes every element, and None one that suits their width. `chosen` lists the transmits to use.
    Complex `rf` is the analytic signal times exp(−2πi · `demodulation_frequency` · t).
    `high_pass` takes out what lies far below the pulse's band, which attenuation spares.
    With the `gain` "speckle", `speckle` has a mean power of 1 instead; by default it fills a lossless medium.
    "point" reads only its attenuation, which shifts the band. "none" gives the weighted mean of the echoes.
    `transmit_model` forces "wavefront" or "refocused".
    `backend` is "cpu", or "gpu" for the current CUDA device.
    """
    rf = np.asarray(rf)
    _check_fit(rf, probe, pulse, transmits, demodulation_frequency)
    within("sampling_frequency", sampling_frequency, 1e3, 1e12, " Hz")
    within("sound_speed", sound_speed, 100, 20_000, " m/s")
    if backend not in ("cpu", "gpu"):
        raise InputError(f'backend is {backend!r}, but must be "cpu" or "gpu".')
    for name, value, kind in (("gain", gain, Gain), ("transmit_model", transmit_model, TransmitModel)):
        if value not in get_args(kind):
            raise InputError(f"{name} is {value!r}, but must be one of: {', '.join(get_args(kind))}.")
    if f_number is not None:
        within("f_number", f_number, 0, 100)
    axes = [
        real_array(name, axis).ravel() for name, axis in (("z", z), ("x", x), ("y", 0 if y is None else y))
    ]
    shape = tuple(len(axis) for axis in axes)
    frames = pooled_rf(rf.reshape(-1, *rf.shape[-3:]), transmits)
    images = np.zeros((len(frames), np.prod(shape)), np.complex64)
    used = element_numbers("chosen", chosen, len(transmits), "transmit")
    used = used[transmits._active[used].any(1)]
    if images.size and len(used):
        clock = Clock(sampling_frequency, finite("start", start), rf.shape[-2], demodulation_frequency)
        medium = speckle or Speckle()
        for plan in make_plans(probe, pulse, transmits, used, sound_speed, f_number, window, transmit_model):
            gains = pixel_gains(
                gain, Response(plan, probe, pulse, transmits, sound_speed, high_pass, medium), axes
            )
            traces = Traces(plan, pulse, transmits, clock, high_pass)
            _add(images, frames, plan, traces, gains, axes, sound_speed, backend)
    return images.reshape(rf.shape[:-3] + shape[: 2 if y is None else 3])


def decibels(image: Array) -> Array:
    """The B-mode: 20 · log10 of the magnitude, no lower than `FLOOR_DB`."""
    with np.errstate(divide="ignore"):
        return np.maximum(20 * np.log10(abs(image)), np.float32(FLOOR_DB))


def _check_fit(
    rf: Array, probe: Probe, pulse: Pulse, transmits: Transmits, demodulation: float | None
) -> None:
    if (columns := transmits.delays.shape[1]) != len(probe):
        raise InputError(f"The transmits are for {columns} elements, but the probe has {len(probe)}.")
    pulse._check_fit(transmits.delays.shape)
    wanted = len(transmits), transmits.receivers.shape[-1]
    if rf.ndim < 3 or (rf.shape[-3], rf.shape[-1]) != wanted or not rf.shape[-2]:
        raise InputError(
            f"rf has shape {rf.shape}, but must end in (transmit, time, receiver) = ({wanted[0]}, time, "
            f"{wanted[1]}). Reorder its axes with np.transpose, or check the transmits and their receivers."
        )
    if np.iscomplexobj(rf) != (demodulation is not None):
        raise InputError("Give demodulation_frequency for complex rf, and only then.")


def _add(
    images: Array,
    rf: Array,
    plan: Plan,
    traces: Traces,
    gains: Callable[[Array, Array], Array],
    axes: list[Array],
    sound_speed: float,
    backend: str,
) -> None:
    order, pixels = pixel_blocks(axes)
    at_zero = -traces.origin * traces.rate - 0.5, -traces.origin * traces.carrier % 1
    scales = np.array([traces.rate / sound_speed, traces.carrier / sound_speed, *at_zero], np.float32)
    job, done = (rf, plan, traces, pixels, scales), 0
    recorded = None if plan.reception is None else received_weights(plan, plan.reception, pixels)
    for parts, sums in [sum_on_device(*job)] if backend == "gpu" else _sum_on_host(*job):
        if recorded is not None:
            sums[:2] *= recorded / (sums[0] * sums[2]).clip(1e-12)
        parts *= gains(order, sums)
        images[done : done + len(parts), order] += parts[:, 0] + 1j * parts[:, 1]
        done += len(parts)


def _sum_on_host(
    rf: Array, plan: Plan, traces: Traces, pixels: Array, scales: Array
) -> Iterator[tuple[Array, Array]]:
    """The images and sums of `add_legs`, for one batch of frames after another."""
    from sirfarm.imaging.das_cpu import add_legs  # imported here: it brings Numba

    legs, shape = plan.transmit_legs, (len(plan.receive_legs), 2, traces.length + GUARD)
    lowest = np.arange(len(legs)) * plan.folded
    room = min(max(4, TRACE_BYTES // (4 * int(np.prod(shape)))), PASS_TRANSMITS)
    batch = min(len(rf), max(1, room // len(legs)) if plan.route == "waves" else 1)
    if plan.route == "waves" and min(len(rf), room) >= FRAMES:
        batch = FRAMES
    group = -(-len(legs) // -(-len(legs) // (room // batch)))
    buffer = np.zeros((batch, group, *shape), np.float32)
    for begin in range(0, len(rf), batch):
        readers = [traces.reader(frame) for frame in rf[begin : begin + batch]]
        parts, sums = (
            np.zeros((len(readers), 2, pixels[0].size), np.float32),
            np.zeros((3, pixels[0].size), np.float32),
        )
        for first in range(0, len(legs), group):
            own = slice(first, first + group)
            for read, rows in zip(readers, buffer, strict=False):
                for leg, out in zip(range(len(legs))[own], rows, strict=False):
                    read(leg, out)
            geometry = legs[own], lowest[own], plan.receive_legs, pixels, scales
            add_legs(buffer[: len(readers)], *geometry, parts, sums, first=not first)
        yield parts, sums
