"""The outlines of the tissues of a label map."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sirfarm.phantom.boundaries.boundary import VoxelSurface
from sirfarm.phantom.regions import Box, corners
from sirfarm.phantom.voxels import VoxelGrid

_BEYOND = 0.02  # metres past the edge of a map, over which an outline that reaches it is continued


@dataclass(frozen=True, eq=False)
class Outlines:
    """The edge of the map is no outline. Where two tissues of `labels` meet, the higher has the outline."""

    grid: VoxelGrid
    labels: Collection[int]

    @cached_property
    def _extents(self) -> list[tuple[slice, ...] | None]:
        from scipy.ndimage import find_objects

        return list(find_objects(self.grid.voxels[0], max(self.labels)))

    def surface(self, label: int) -> VoxelSurface | None:
        """None if the map lacks the label."""
        grid, (codes, spacing) = self.grid, self.grid.voxels
        shape = np.array(codes.shape)
        extent = self._extents[label - 1] if label else [slice(0, length) for length in shape]
        if extent is None:
            return None
        first, last = np.array([(each.start, each.stop) for each in extent]).T
        low = (first - shape / 2) * spacing - np.where(first == 0, _BEYOND, spacing)
        high = (last - shape / 2) * spacing + np.where(last == shape, _BEYOND, spacing)
        bounds = Box.around(grid.center + corners(Box(low, high)) @ grid.axes.T)
        # Axes that lie along y make no steps in the plane.
        in_plane = spacing[(shape > 1) & (abs(grid.axes[1]) < 0.999)]
        voxel = float(in_plane.max()) if len(in_plane) else float(spacing.min())
        return VoxelSurface(
            partial(self._level, label),
            bounds,
            float(in_plane.min(initial=voxel)) / 2,
            voxel=voxel,
            sides=partial(self._sides, label),
            beyond=self._beyond,
        )

    def _local(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((points - self.grid.center) @ self.grid.axes)

    def _level(self, label: int, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """A half, less the share of the label by linear interpolation between the voxels' centres."""
        codes, spacing = self.grid.voxels
        taps = []
        for along, step, length in zip(
            self._local(np.column_stack([x, y, z])).T, spacing, codes.shape, strict=True
        ):
            index = np.clip(along / step + (length - 1) / 2, 0, length - 1)
            lower = np.minimum(index.astype(np.intp), max(length - 2, 0))
            upper = (index - lower).astype(np.float32)
            taps.append([(lower, 1 - upper), (lower + 1, upper)][: min(length, 2)])
        shares = sum(
            (codes[i, j, k] == label) * (a * b * c) for (i, a), (j, b), (k, c) in itertools.product(*taps)
        )
        return np.asarray(0.5 - shares, float)

    def _sides(
        self, label: int, inner: np.ndarray, outer: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        half = self.grid.size / 2 * (1 - 1e-9)
        inner, outer = (
            self.grid.center + np.clip(self._local(p), -half, half) @ self.grid.axes.T for p in (inner, outer)
        )
        neighbours = self.grid.codes_at(*outer.T)[1]
        return inner, outer, ~np.isin(neighbours, [other for other in self.labels if other > label])

    def _beyond(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        excess = np.maximum(abs(self._local(np.column_stack([x, y, z]))) - self.grid.size / 2, 0)
        in_plane = abs(self.grid.axes[1]) < 0.5  # a map that is thin in y continues across the beam
        return np.asarray(np.linalg.norm(excess[:, in_plane], axis=1))
