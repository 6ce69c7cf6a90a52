"""Regions of space, and the gain that a stack of them gives to points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np


@dataclass(frozen=True)
class Box:
    """An axis-aligned box between two corners, each (x, y, z)."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(cls, *points: np.ndarray) -> "Box":
        """The smallest box that holds several arrays of points, each (..., 3)."""
        rows = [np.reshape(group, (-1, 3)) for group in points]
        return cls(
            np.min([r.min(axis=0) for r in rows], axis=0), np.max([r.max(axis=0) for r in rows], axis=0)
        )

    def __or__(self, other: "Box") -> "Box":
        return Box.around(self.low, self.high, other.low, other.high)

    @property
    def size(self) -> np.ndarray:
        return self.high - self.low

    @property
    def volume(self) -> float:
        return float(self.size.prod())

    def contains(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(((points >= self.low) & (points <= self.high)).all(axis=-1))


class Region(Protocol):
    """A shape that scales the amplitude of the scatterers inside it by `gain`."""

    @property
    def gain(self) -> float: ...

    @property
    def bounds(self) -> Box: ...

    def contains(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Ellipsoid:
    """An ellipsoid with semi-axes `radii` along x, y and z."""

    center: np.ndarray
    radii: np.ndarray
    gain: float

    @property
    def bounds(self) -> Box:
        return Box(self.center - self.radii, self.center + self.radii)

    def contains(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        (cx, cy, cz), (rx, ry, rz) = self.center, self.radii
        return np.asarray(((x - cx) / rx) ** 2 + ((y - cy) / ry) ** 2 + ((z - cz) / rz) ** 2 <= 1)


def gains(points: np.ndarray, regions: Sequence[Region]) -> np.ndarray:
    """For each point, the gain of the last region that holds it, or 1.

    The points are sorted by depth, which is nearly free if they come so, and each region then tests only
    those within its own depth and width.
    """
    result = np.ones(len(points))
    if not regions:
        return result
    order = np.argsort(points[:, 2], kind="stable")
    x, y, z = (points[:, axis][order] for axis in range(3))
    for region in regions:
        box = region.bounds
        first, last = np.searchsorted(z, box.low[2], "left"), np.searchsorted(z, box.high[2], "right")
        slab = x[first:last]
        near = first + np.flatnonzero((slab >= box.low[0]) & (slab <= box.high[0]))
        result[order[near[region.contains(x[near], y[near], z[near])]]] = region.gain
    return result
