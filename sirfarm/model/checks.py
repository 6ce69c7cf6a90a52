"""Conversions that refuse what a physical quantity cannot be, and checks for values in the wrong unit."""

import math
import warnings
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sirfarm.errors import InputError

Array = NDArray[Any]

# A value suggests a wrong unit only if it is large both in SI units and for the frequency in use.
# The SI bounds lie beyond all that a recipe allows, and the others leave room for sonar and air.
LONG_DISTANCE = 2.5  # metres
_LONG_DELAY = 0.025  # seconds
_DISTANCE_WAVELENGTHS = 10_000
_PROBE_WAVELENGTHS = 2_000
_DELAY_PERIODS = 20_000
IN_METRES = "Lengths are in metres: 20 mm is 20e-3."
_IN_SECONDS = "Times are in seconds: 2 µs is 2e-6."
_DELAYS_IN_SECONDS = "Give delays in seconds: 2 µs is 2e-6."
_IN_HERTZ = "Frequencies are in Hz: 5 MHz is 5e6."


def finite(name: str, value: float) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} is {value!r}, but must be a finite number.")
    return float(value)


def positive(name: str, value: float) -> float:
    if finite(name, value) <= 0:
        raise InputError(f"{name} is {value!r}, but must be above 0.")
    return float(value)


def within(name: str, value: float, low: float, high: float, unit: str = "") -> float:
    if not low <= finite(name, value) <= high:
        scale, cure = {" Hz": (1e6, _IN_HERTZ), " s": (1e-6, _IN_SECONDS)}.get(unit, (1, ""))
        hint = f" {cure}" if low <= value * scale <= high else ""
        raise InputError(f"{name} is {value:g}, but must lie between {low:g} and {high:g}{unit}.{hint}")
    return float(value)


def count(name: str, value: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= most:
        raise InputError(f"{name} is {value!r}, but must be a whole number from 1 to {most:,}.")
    return int(value)


def real_array(name: str, values: ArrayLike, *, allow_nan: bool = False) -> Array:
    """The values as float64, without a copy where they are that already."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a regular array of real numbers: {error}") from None
    if np.isinf(array).any() if allow_nan else not np.isfinite(array).all():
        raise InputError(f"{name} holds a value that is not finite.")
    return array


def point_array(name: str, values: ArrayLike) -> Array:
    """Shape (point, 3). One point may be given alone."""
    array = real_array(name, values)
    if array.shape in ((3,), (0,)):
        return array.reshape(-1, 3)
    if array.ndim != 2 or array.shape[1] != 3:
        raise InputError(f"{name} has shape {array.shape}, but must hold one row of x, y, z for each point.")
    return array


def frozen(values: ArrayLike) -> Array:
    """A read-only copy."""
    array = np.array(values, order="C")
    array.setflags(write=False)
    return array


def check_delay_spread(delays: Array, frequency: float = 2e5) -> None:
    """Refuse delays (..., element) that are too far apart within a transmit to be in seconds.

    NaN is ignored. The default frequency, for use where the pulse is unknown, allows 0.1 s.
    """
    spread = np.nan_to_num(np.fmax.reduce(delays, axis=-1) - np.fmin.reduce(delays, axis=-1)).max()
    if spread > _longest_delay(frequency):
        raise InputError(f"The delays of one transmit span {spread:.3g} s. {_DELAYS_IN_SECONDS}")


def check_echo_units(
    face: Array,
    positions: Array,
    firings: tuple[float, float],
    frequency: float,
    sound_speed: float,
    start: float,
    duration: float | None,
) -> None:
    """Refuse a pulse-echo simulation whose lengths seem to be in mm, or whose delays seem to be in µs.

    Args:
        face: The probe's bounding box, as (low, high).
        positions: Of the scatterers, of shape (scatterer, 3).
        firings: The first and the last firing time.
        frequency: The pulse's centre frequency.
        sound_speed: In m/s.
        start: The time of the first time sample.
        duration: The record's length, if the caller chose it. A record that reaches distant scatterers
            shows that their distance is meant.
    """
    wavelength, longest = sound_speed / frequency, _longest_delay(frequency)
    _check_probe_size(face, wavelength)
    end, delay = start + (duration or 0), max(firings, key=abs)
    if abs(delay) > longest and not start - longest <= delay <= end + longest:
        raise InputError(f"delays reach {delay:.3g} s, far from the record's start. {_DELAYS_IN_SECONDS}")
    distances = _distances(face, positions)
    if not len(distances):
        return
    if distances.max() > longest_distance(wavelength):
        unheard = firings[0] + 2 * distances.min() / sound_speed > end
        if duration is None or unheard:
            raise InputError(
                f"positions lie up to {distances.max():.4g} m from the probe. {IN_METRES} "
                "If that distance is meant, give a record that holds the echoes."
            )
    if start - firings[1] - 2 * distances.max() / sound_speed > longest:
        warnings.warn(f"start is {start:g} s, long after the last echo. {_IN_SECONDS}", stacklevel=3)


def check_field_units(
    face: Array, points: Array, delays: Array, frequency: float, sound_speed: float, *, signals: bool
) -> None:
    """Refuse a field whose probe seems to be in mm, or whose delays seem to be in µs.

    Distant points may be a study of the far field, so they only give a warning. They are refused if
    `signals` on one time axis would have to span metres of depth.
    """
    wavelength = sound_speed / frequency
    _check_probe_size(face, wavelength)
    check_delay_spread(delays, frequency)
    distances, longest = _distances(face, points), longest_distance(wavelength)
    message = f"points lie up to {distances.max():.3g} m from the probe. {IN_METRES}"
    if signals and np.ptp(distances) > longest:
        raise InputError(f"{message} If they are meant, ask for one distance at a time, or use beam_map.")
    if distances.max() > longest:
        warnings.warn(message, stacklevel=4)


def warn_if_megahertz(name: str, value: float) -> None:
    if value < 1e3:
        warnings.warn(f"{name} is {value:g} Hz. {_IN_HERTZ}", stacklevel=3)


def _check_probe_size(face: Array, wavelength: float) -> None:
    size = np.ptp(face, axis=0).max()
    if size > max(LONG_DISTANCE, _PROBE_WAVELENGTHS * wavelength):
        raise InputError(f"The probe is {size:.3g} m across. {IN_METRES}")


def _distances(face: Array, points: Array) -> Array:
    return np.asarray(np.linalg.norm(points - np.clip(points, *face), axis=1))


def longest_distance(wavelength: float) -> float:
    return max(LONG_DISTANCE, _DISTANCE_WAVELENGTHS * wavelength)


def _longest_delay(frequency: float) -> float:
    return max(_LONG_DELAY, _DELAY_PERIODS / frequency)
