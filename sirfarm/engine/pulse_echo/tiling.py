"""The cutting of a box into tiles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sirfarm.engine.accuracy import Band
from sirfarm.model.checks import Array
from sirfarm.model.recording import Point

SKELETON_BYTES = 400e6  # the most that a process keeps of its tiles' skeletons
SLICES = 8  # of a tile, each with quadrature rules of its own
RUNS = SLICES * (SLICES + 1) // 2  # of consecutive slices


@dataclass(frozen=True)
class Tiling:
    """Layers in depth, each an even grid in x and y. Tiles are numbered from the top, with x fastest."""

    bounds: tuple[Point, Point]
    depths: tuple[float, ...]  # where each layer begins, and where the last ends
    grids: tuple[tuple[int, int], ...]
    band: Band  # for which the tiles' skeletons are found
    mirrored: bool = False  # whether it covers |y|, for a probe that hears (x, ±y, z) alike
    shared: bool = False  # whether it serves a whole dataset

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

    @cached_property
    def firsts(self) -> Array:
        """The number of each layer's first tile."""
        return np.cumsum([0, *(nx * ny for nx, ny in self.grids[:-1])])

    def mirror_image(self, tile: int, layer: int) -> int:
        """The tile that is this one's mirror image in x = 0, or this one if the bounds are not symmetric."""
        (left, *_), (right, *_) = self.bounds
        columns = self.grids[layer][0]
        column = (tile - int(self.firsts[layer])) % columns
        return tile + columns - 1 - 2 * column if abs(left + right) <= 1e-12 * (right - left) else tile

    @cached_property
    def diagonal(self) -> float:
        """That of the largest tile."""
        return float(np.linalg.norm(np.ptp(self.boxes, axis=1), axis=1).max())


def mirrored_bounds(bounds: tuple[Point, Point]) -> tuple[Point, Point]:
    """The bounds of (x, |y|, z)."""
    (left, near, top), (right, far, bottom) = bounds
    return (left, max(near, -far, 0.0), top), (right, max(far, -near), bottom)
