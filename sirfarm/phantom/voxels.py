"""Grids of voxels: a picture, a label map or a property map."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sirfarm.phantom.regions import Box, Cover

ENDLESS = 10.0  # the thickness of a flat grid: more than any phantom has

_ROUNDING = 1e-12  # a grid that is fitted to the box holds the points on its faces


@dataclass(frozen=True)
class VoxelGrid:
    """Uniform voxels about `center`. `read` gives their codes and the size of one, when first needed.

    The columns of `axes` are the directions in which the three indices grow. Along them, the grid is
    cropped to `size`.
    """

    read: Callable[[], tuple[np.ndarray, np.ndarray]]
    center: np.ndarray
    axes: np.ndarray
    size: np.ndarray

    @cached_property
    def voxels(self) -> tuple[np.ndarray, np.ndarray]:
        return self.read()

    @property
    def bounds(self) -> Box:
        reach = np.abs(self.axes) @ self.size / 2 + _ROUNDING
        return Box(self.center - reach, self.center + reach)

    def codes_at(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A mask of the points inside, and the code at each of those."""
        codes, spacing = self.voxels
        x, y, z = x - self.center[0], y - self.center[1], z - self.center[2]
        inside, indices = np.ones(len(x), bool), []
        for (a, b, c), size, step, length in zip(self.axes.T, self.size, spacing, codes.shape, strict=True):
            along = a * x + b * y + c * z
            inside &= np.abs(along) <= size / 2 + _ROUNDING
            indices.append(np.clip(along / step + length / 2, 0, length - 1).astype(np.intp))
        return inside, codes[tuple(index[inside] for index in indices)]


@dataclass(frozen=True)
class VoxelRegion:
    """A region on a grid. `meaning` converts an array of codes to gains and classes."""

    grid: VoxelGrid
    meaning: Callable[[np.ndarray], Cover]

    @property
    def bounds(self) -> Box:
        return self.grid.bounds

    def cover(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Cover:
        inside, codes = self.grid.codes_at(x, y, z)
        cover = self.meaning(codes)
        inside[inside.copy()] = cover.inside
        return cover._replace(inside=inside)
