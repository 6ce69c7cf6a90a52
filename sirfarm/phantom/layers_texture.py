"""Smooth random fields, and the regions without a centre that are made of them: texture and layers."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sirfarm.phantom.boundaries.boundary import Surface
from sirfarm.phantom.regions import Box, Cover

_FAR = 10.0  # metres: beyond any scatterer
EVERYWHERE = Box(np.full(3, -_FAR), np.full(3, _FAR))


@dataclass(frozen=True)
class Waves:
    """A sum of plane waves with wave vectors (wave, xyz), scaled to a variance of 1.

    It needs no grid, so it has one value at a point whatever other points are asked for.
    """

    vectors: np.ndarray
    phases: np.ndarray

    @classmethod
    def correlated(cls, rng: np.random.Generator, lengths: float | np.ndarray, count: int = 128) -> "Waves":
        """A field whose correlation is Gaussian, and falls to 1/e at `lengths` along x, y and z."""
        vectors = rng.standard_normal((count, 3)) * math.sqrt(2) / lengths
        return cls(vectors, rng.uniform(0, 2 * math.pi, count))

    @classmethod
    def lobed(cls, rng: np.random.Generator, lobes: float, count: int = 16) -> "Waves":
        """A field with about `lobes` peaks on a great circle of the unit sphere."""
        directions = rng.standard_normal((count, 3))
        numbers = lobes * rng.uniform(0.6, 1.6, count) / np.linalg.norm(directions, axis=1)
        return cls(directions * numbers[:, None], rng.uniform(0, 2 * math.pi, count))

    def __call__(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        from sirfarm.engine.cosine_sums import cosine_sums  # imported here: it brings Numba

        return cosine_sums(self.vectors, self.phases, x, y, z).astype(float) * math.sqrt(2 / len(self.phases))


@dataclass(frozen=True)
class Texture:
    """Multiplies amplitudes everywhere, by a level that has a mean of 0 dB and a `deviation` in dB."""

    field: Waves
    deviation: float

    @property
    def bounds(self) -> Box:
        return EVERYWHERE

    def cover(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Cover:
        gain = np.exp(self.field(x, y, z) * (self.deviation * math.log(10) / 20))
        return Cover(np.ones(len(x), bool), gain, multiplies=True)


@dataclass(frozen=True)
class Border:
    """The surface z = `depth` + `slope` · x + `waviness` · `field`(x, y)."""

    depth: float
    slope: float
    waviness: float
    field: Waves

    @property
    def swing(self) -> float:
        """The maximum deviation of the wavy border from flat."""
        return self.waviness * math.sqrt(2 * len(self.field.phases))

    def is_above(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Whether the border is at the depth of each point, or shallower."""
        below = z - self.depth - self.slope * x
        near = np.flatnonzero(np.abs(below) < self.swing)
        below[near] -= self.waviness * self.field(x[near], y[near], np.zeros(len(near)))
        return np.asarray(below >= 0)

    def surface(self, inside: int) -> Surface:
        """With its inside below it for 1, and above it for -1."""

        def level(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
            waves = self.waviness * self.field(x, y, np.zeros(len(x))) if self.waviness else 0
            return np.asarray(inside * (self.depth + self.slope * x + waves - z))

        finest = 0.7 / np.linalg.norm(self.field.vectors, axis=1).max() if self.waviness else math.inf
        rise = self.swing + abs(self.slope) * _FAR
        bounds = Box(np.array([-_FAR, -_FAR, self.depth - rise]), np.array([_FAR, _FAR, self.depth + rise]))
        return Surface(level, bounds, min(finest, 1e-3), planar=True, lean=self.slope)


@dataclass(frozen=True)
class Stratum:
    """A layer of tissue between two borders."""

    top: Border
    bottom: Border
    gain: float
    class_id: int = 1

    @cached_property
    def bounds(self) -> Box:
        up, down = (border.swing + abs(border.slope) * _FAR for border in (self.top, self.bottom))
        return Box(
            np.array([-_FAR, -_FAR, self.top.depth - up]), np.array([_FAR, _FAR, self.bottom.depth + down])
        )

    def cover(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Cover:
        inside = self.top.is_above(x, y, z) & ~self.bottom.is_above(x, y, z)
        return Cover.replacing(inside, self.gain, self.class_id)
