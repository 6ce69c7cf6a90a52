"""A region that is given voxel by voxel: a picture, or a map of tissues."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sirfarm.phantom.regions import Box, Cover

ENDLESS = 10.0  # the thickness of a flat grid: more than any phantom has

_ROUNDING = 1e-12  # a grid that is fitted to the box holds the points on its faces


class Voxels(NamedTuple):
    """A grid (x, y, z) of codes, the size of one voxel, and what an array of codes makes of its points."""

    codes: np.ndarray
    spacing: np.ndarray
    meaning: Callable[[np.ndarray], Cover]


@dataclass(frozen=True)
class VoxelRegion:
    """A grid of uniform voxels about `center`. It is read when it is first needed.

    The columns of `axes` are the directions in which its three indices grow. Along them, it is
    cropped to `size`.
    """

    read: Callable[[], Voxels]
    center: np.ndarray
    axes: np.ndarray
    size: np.ndarray

    @cached_property
    def _voxels(self) -> Voxels:
        return self.read()

    @property
    def bounds(self) -> Box:
        reach = np.abs(self.axes) @ self.size / 2 + _ROUNDING
        return Box(self.center - reach, self.center + reach)

    def cover(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Cover:
        codes, spacing, meaning = self._voxels
        x, y, z = x - self.center[0], y - self.center[1], z - self.center[2]
        inside, indices = np.ones(len(x), bool), []
        for (a, b, c), size, step, length in zip(self.axes.T, self.size, spacing, codes.shape, strict=True):
            along = a * x + b * y + c * z
            inside &= np.abs(along) <= size / 2 + _ROUNDING
            indices.append(np.clip(along / step + length / 2, 0, length - 1).astype(np.intp))
        cover = meaning(codes[tuple(index[inside] for index in indices)])
        inside[inside.copy()] = cover.inside
        return cover._replace(inside=inside)
