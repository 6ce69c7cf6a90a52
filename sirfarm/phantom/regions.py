"""Regions of space, and what a stack of them makes of points."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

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


def corners(box: Box) -> np.ndarray:
    return np.array(list(itertools.product(*zip(box.low, box.high, strict=True))))


class Cover(NamedTuple):
    """What a region makes of some points. An array of gains or classes has an entry for each one inside."""

    inside: np.ndarray  # a mask
    gain: float | np.ndarray  # on amplitude
    class_id: int | np.ndarray | None = None  # with None, class and instance stay as they were
    multiplies: bool | np.ndarray = False  # the gain of earlier regions, in place of covering it

    @classmethod
    def replacing(cls, inside: np.ndarray, gain: float | np.ndarray, class_id: int | np.ndarray) -> "Cover":
        """A cover that replaces the gain of earlier regions, except where its own is NaN."""
        unset = np.isnan(gain)
        return cls(inside, np.where(unset, 1.0, gain), class_id, unset)


class Region(Protocol):
    """A piece of space that changes the scatterers within it."""

    @property
    def bounds(self) -> Box: ...

    def cover(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Cover: ...


class Paint(NamedTuple):
    """For each point. `region` is the index of the last one that gave it a class, or -1."""

    gain: np.ndarray
    class_id: np.ndarray
    region: np.ndarray


@dataclass(frozen=True)
class Solid(ABC):
    """A shape that is stretched by `radii`, then turned by the matrix `turn`, then moved to `center`."""

    center: np.ndarray
    radii: np.ndarray
    gain: float  # NaN leaves the echogenicity as it was
    class_id: int = 1
    turn: np.ndarray | None = None

    @abstractmethod
    def _holds(self, u: np.ndarray, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Whether points lie inside, given along the shape's own axes in units of its radii."""

    @property
    @abstractmethod
    def hull(self) -> np.ndarray:
        """A convex shape around it, (4, xyz): three semi-axes of an ellipsoid, which is swept both ways
        along the last row."""

    @property
    def _semi_axes(self) -> np.ndarray:
        return np.diag(self.radii) if self.turn is None else (self.turn * self.radii).T

    @cached_property
    def bounds(self) -> Box:
        half = reach(self.hull, np.eye(3))
        return Box(self.center - half, self.center + half)

    @abstractmethod
    def _level(self, u: np.ndarray, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Negative inside, and smooth at the surface."""

    @property
    def detail(self) -> float:
        return float(self.radii.min() / 5)

    def cover(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Cover:
        return Cover.replacing(self._holds(*self._local(x, y, z)), self.gain, self.class_id)

    def level(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self._level(*self._local(x, y, z))

    def _local(
        self, x: np.ndarray, y: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        u, v, w = x - self.center[0], y - self.center[1], z - self.center[2]
        if self.turn is not None:
            u, v, w = (a * u + b * v + c * w for a, b, c in self.turn.T)
        return u / self.radii[0], v / self.radii[1], w / self.radii[2]


def reach(hulls: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """How far hulls (..., 4, xyz) extend from their centres along directions (..., direction, xyz)."""
    along = np.einsum("...ax,...dx->...ad", hulls, directions)
    return np.asarray(np.linalg.norm(along[..., :3, :], axis=-2) + np.abs(along[..., 3, :]))


class Ellipsoid(Solid):
    """`radii` are its semi-axes."""

    def _holds(self, u: np.ndarray, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        return np.asarray(u**2 + v**2 + w**2 <= 1)

    def _level(self, u: np.ndarray, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        return np.asarray(np.sqrt(u**2 + v**2 + w**2) - 1)

    @property
    def hull(self) -> np.ndarray:
        return np.vstack([self._semi_axes, np.zeros(3)])


def paint(points: np.ndarray, regions: Sequence[Region]) -> Paint:
    """Apply regions, in order, to points that begin with a gain of 1 and class 0.

    The points are sorted by depth, which is nearly free if they come so, and each region then tests only
    those within its own depth and width.
    """
    result = Paint(np.ones(len(points)), np.zeros(len(points), np.uint8), np.full(len(points), -1, np.int32))
    if not regions:
        return result
    order = np.argsort(points[:, 2], kind="stable")
    x, y, z = (points[:, axis][order] for axis in range(3))
    for index, region in enumerate(regions):
        box = region.bounds
        first, last = np.searchsorted(z, box.low[2], "left"), np.searchsorted(z, box.high[2], "right")
        slab = x[first:last]
        near = first + np.flatnonzero((slab >= box.low[0]) & (slab <= box.high[0]))
        if not len(near):
            continue
        cover = region.cover(x[near], y[near], z[near])
        inside = order[near[cover.inside]]
        earlier = np.where(cover.multiplies, result.gain[inside], 1.0) if np.any(cover.multiplies) else 1.0
        result.gain[inside] = cover.gain * earlier
        if cover.class_id is not None:
            result.class_id[inside], result.region[inside] = cover.class_id, index
    return result
