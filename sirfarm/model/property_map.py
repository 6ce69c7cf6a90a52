"""Sound speed and attenuation on a grid, as the Python functions take them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.errors import InputError
from sirfarm.model.checks import IN_METRES, LONG_DISTANCE, Array, frozen, real_array
from sirfarm.model.medium import SOUND_SPEEDS, Medium

MAX_LOSS_AT_1_MHZ = 5000.0  # dB/m


class PropertyMap:
    """Tissue whose sound speed or attenuation varies in the slice y = 0.

    Between the nodes the slowness and the attenuation are interpolated linearly. Beyond the grid the
    values at its edge continue, so a layer that crosses the grid has no end.

    Args:
        x: The nodes' lateral positions in metres, increasing.
        z: The nodes' depths in metres, increasing.
        sound_speed: In m/s, from 1300 to 1800, of shape (z, x). Default: the background's.
        attenuation: In dB/(m·Hz**attenuation_power), of shape (z, x). Default: the background's.

    Example:
        A disc of fat, 4 mm in radius:

        >>> x, z = np.linspace(-0.01, 0.01, 201), np.linspace(0, 0.03, 301)
        >>> disc = np.hypot(x, z[:, None] - 0.012) < 0.004
        >>> tissue = sirfarm.PropertyMap(x, z, sound_speed=np.where(disc, 1470, 1540))
        >>> tissue
        PropertyMap(301 × 201 nodes, sound_speed)
    """

    def __init__(
        self,
        x: ArrayLike,
        z: ArrayLike,
        *,
        sound_speed: ArrayLike | None = None,
        attenuation: ArrayLike | None = None,
    ) -> None:
        self._x, self._z = _axis("x", x), _axis("z", z)
        if sound_speed is None and attenuation is None:
            raise InputError("A PropertyMap needs sound_speed, attenuation or both.")
        self._speed, self._loss = (
            None if values is None else self._values(name, values)
            for name, values in (("sound_speed", sound_speed), ("attenuation", attenuation))
        )
        if self._speed is not None:
            _check_speeds("The map's sound_speed", float(self._speed.min()), float(self._speed.max()))
        if self._loss is not None and self._loss.min() < 0:
            raise InputError(f"The map's attenuation falls to {self._loss.min():g}, but cannot be negative.")

    def __repr__(self) -> str:
        given = ["sound_speed"] * (self._speed is not None) + ["attenuation"] * (self._loss is not None)
        return f"PropertyMap({len(self._z)} × {len(self._x)} nodes, {', '.join(given)})"

    def _slowest(self, background: float) -> float:
        return background if self._speed is None else float(self._speed.min())

    def _values(self, name: str, values: ArrayLike) -> Array:
        array, shape = real_array(f"The map's {name}", values), (len(self._z), len(self._x))
        if array.shape != shape:
            hint = " Transpose it." if array.shape == shape[::-1] else ""
            raise InputError(f"The map's {name} has shape {array.shape}, but (z, x) is {shape}.{hint}")
        return frozen(array)


def with_map(medium: Medium, property_map: PropertyMap | None) -> Medium:
    """The medium with the map as its tissue."""
    if property_map is None:
        return medium
    if not isinstance(property_map, PropertyMap):
        raise InputError(f"property_map must be a sirfarm.PropertyMap, not {type(property_map).__name__}.")
    _check_speeds("With a property map, the background's sound_speed", medium.sound_speed, medium.sound_speed)
    x, z, speed, loss = property_map._x, property_map._z, property_map._speed, property_map._loss
    if loss is not None and loss.max() > (most := MAX_LOSS_AT_1_MHZ / 1e6**medium.attenuation_power):
        raise InputError(
            f"The map's attenuation reaches {loss.max():g}, but may be at most {most:.3g}. Its unit is "
            f"dB/(m·Hz**attenuation_power), in which 0.5 dB/cm at 1 MHz is {most / 100:.3g}."
        )
    slowness = 1 / (np.array(medium.sound_speed) if speed is None else speed)
    return replace(
        medium, tissue=_Grid(x, z, slowness, np.array(medium.attenuation) if loss is None else loss)
    )


@dataclass(frozen=True, eq=False)
class _Grid:
    x: Array
    z: Array
    slowness: Array  # of shape (z, x), or one number
    attenuation: Array

    def properties(self, x: Array, z: Array) -> tuple[Array, Array]:
        (column, right), (row, below) = _cells(self.x, x), _cells(self.z, z)
        first = row * len(self.x) + column

        def interpolated(values: Array) -> Array:
            if not values.ndim:
                return np.full(first.shape, values)
            a, b, c, d = (values.take(first + step) for step in (0, 1, len(self.x), len(self.x) + 1))
            a, c = a + right * (b - a), c + right * (d - c)
            return a + below * (c - a)

        return 1 / interpolated(self.slowness), interpolated(self.attenuation)


def _cells(nodes: Array, places: Array) -> tuple[Array, Array]:
    """The node before each place, and how far the place is toward the next one."""
    index = np.interp(places, nodes, np.arange(len(nodes)))
    before = np.minimum(index.astype(np.intp), len(nodes) - 2)
    return before, index - before


def _axis(name: str, values: ArrayLike) -> Array:
    nodes = real_array(f"The map's {name}", values)
    if nodes.ndim != 1 or len(nodes) < 2 or (np.diff(nodes) <= 0).any():
        raise InputError(f"The map's {name} must be one row of two or more increasing positions.")
    if abs(nodes).max() > LONG_DISTANCE:
        raise InputError(f"The map's {name} reaches {abs(nodes).max():g} m. {IN_METRES}")
    return frozen(nodes)


def _check_speeds(name: str, least: float, greatest: float) -> None:
    low, high = SOUND_SPEEDS
    if least < low or greatest > high:
        hint = " The unit is m/s, not mm/µs." if low <= 1000 * greatest <= high else ""
        found = least if least < low else greatest
        raise InputError(f"{name} reaches {found:g}, but must lie between {low:g} and {high:g} m/s.{hint}")
