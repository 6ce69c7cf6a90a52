"""The cutting of a box into tiles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sirfarm.engine.accuracy import Band
from sirfarm.model.checks import Array
from sirfarm.model.recording import Point

SKELETON_BYTES = 400e6  # the most that a process keeps of its tiles' skeletons
SLICES = 8  # of a tile, each with quadrature rules of its own


@dataclass(frozen=True)
class Tiling:
    """Layers in depth, each an even grid in x and y. Tiles are numbered from the top, with x fastest."""

    bounds: tuple[Point, Point]
    depths: tuple[float, ...]  # where each layer begins, and where the last ends
    grids: tuple[tuple[int, int], ...]
    band: Band  # for which the tiles' skeletons are found
    mirrored: bool = False  # whether it covers |y|, for a probe that hears (x, ±y, z) alike

    def __len__(self) -> int:
        return sum(nx * ny for nx, ny in self.grids)

    @cached_property
    def boxes(self) -> Array:
        """Of shape (tile, 2, 3)."""
        (low, high), boxes = np.array(self.bounds), []
        for layer, grid in enumerate(self.grids):
            low[2], high[2] = self.depths[layer : layer + 2]
            size = (high - low) / [*grid, 1]
            corners = low + size * np.indices((1, *grid[::-1])).reshape(3, -1)[::-1].T
            boxes.append(np.stack([corners, corners + size], 1))
        return np.concatenate(boxes)

    @property
    def diagonal(self) -> float:
        """That of the largest tile."""
        return float(np.linalg.norm(np.ptp(self.boxes, axis=1), axis=1).max())

    def numbers(self, positions: Array) -> Array:
        """The tile that holds each position."""
        layers = np.searchsorted(self.depths[1:-1], positions[:, 2], side="right")
        (low, high), grids = np.array(self.bounds), np.array(self.grids)
        numbers = np.cumsum([0, *grids.prod(1)])[layers]
        for axis in np.flatnonzero(grids.max(0) > 1):
            along = abs(positions[:, 1]) if axis and self.mirrored else positions[:, axis]
            cells = grids[layers, axis]
            places = ((along - low[axis]) / (high[axis] - low[axis]) * cells).astype(np.int64)
            numbers += np.minimum(places, cells - 1) * (grids[layers, 0] if axis else 1)
        return numbers

    def members(self, positions: Array) -> dict[int, Array]:
        """The indices of the positions in each tile that holds any, in the order of the tiles."""
        numbers = self.numbers(positions)
        order = np.argsort(numbers.astype(np.min_scalar_type(len(self))), kind="stable")
        counts = np.bincount(numbers)
        filled = np.flatnonzero(counts)
        return dict(zip(filled.tolist(), np.split(order, np.cumsum(counts[filled])[:-1]), strict=True))


def mirrored_bounds(bounds: tuple[Point, Point]) -> tuple[Point, Point]:
    """The bounds of (x, |y|, z)."""
    (left, near, top), (right, far, bottom) = bounds
    return (left, max(near, -far, 0.0), top), (right, max(far, -near), bottom)
