"""The layer of a phantom that makes a surface reflect."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sirfarm.phantom.regions import Box, Region

Field = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # values at x, y and z


class Body(Region, Protocol):
    """A region with a smooth surface."""

    def level(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Negative inside, and smooth where it crosses 0."""

    @property
    def detail(self) -> float:
        """The step of a grid that resolves the surface."""


@dataclass(frozen=True)
class Surface:
    """Where `level` is 0, within `bounds`. It is negative inside."""

    level: Field
    bounds: Box
    step: float  # of a grid that resolves its bends
    planar: bool = False
    lean: float = 0.0  # dz/dx, if it is about a plane

    @classmethod
    def of(cls, body: Body) -> "Surface":
        return cls(body.level, body.bounds, body.detail)


@dataclass(frozen=True, kw_only=True)
class VoxelSurface(Surface):
    """The outline of one tissue of a map. Its steps of size `voxel` are to be smoothed away."""

    voxel: float
    # Given a point on each side, the same points moved into the map, and the share of the echo to keep.
    sides: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
    beyond: Field  # the distance outside the map


@dataclass(frozen=True, eq=False)
class Boundary:
    """A mirror. `reflection` is for a wave that enters the surface, and NaN takes it from the impedances.

    `roughness` is the rms height. `region` is what the surface encloses: earlier boundaries end there.
    """

    surface: Callable[[], Surface | None]  # made when first needed, since it may read a file
    seed: np.random.SeedSequence
    reflection: float = math.nan
    roughness: float = 0.0
    region: Region | None = None
