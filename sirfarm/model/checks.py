"""Conversions that refuse what a physical quantity cannot be."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sirfarm.errors import InputError

Array = NDArray[Any]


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
        raise InputError(f"{name} is {value:g}, but must lie between {low:g} and {high:g}{unit}.")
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
