"""The cutting of a box into tiles."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sirfarm.model.checks import Array
from sirfarm.model.recording import Point

SKELETON_BYTES = 400e6  # the most that a process keeps of its tiles' skeletons


@dataclass(frozen=True)
class Tiling:
    """Layers in depth, each an even grid in x and y. Tiles are numbered from the top, with x fastest."""

    bounds: tuple[Point, Point]
    depths: tuple[float, ...]  # where each layer begins, and where the last ends
    grids: tuple[tuple[int, int], ...]

    def __len__(self) -> int:
        return sum(nx * ny for nx, ny in self.grids)

    @property
    def diagonal(self) -> float:
        """That of the largest tile."""
        sizes = np.c_[np.ptp(self.bounds, axis=0)[:2] / self.grids, np.diff(self.depths)]
        return float(np.linalg.norm(sizes, axis=1).max())

    def tiles(self, positions: Array) -> Iterator[tuple[Array, Array]]:
        """The box of each tile that holds any, and the indices of its positions along its longest side."""
        layers = np.searchsorted(self.depths[1:-1], positions[:, 2], side="right").astype(np.uint16)
        low, high = np.array(self.bounds)
        for layer, members in _groups(layers):
            low[2], high[2] = self.depths[layer : layer + 2]
            grid = np.array([*self.grids[layer], 1])
            size = (high - low) / grid
            places = (positions[members] - low) / np.maximum(size, 1e-30)
            cells = np.minimum(places.astype(np.int64), grid - 1)
            axis = int(np.argmax(size))
            order = np.argsort((255 * (places - cells)[:, axis].clip(0, 1)).astype(np.uint8), kind="stable")
            for cell, inside in _groups((cells[:, 1] * grid[0] + cells[:, 0])[order]):
                corner = low + size * [cell % grid[0], cell // grid[0], 0]
                yield np.array([corner, corner + size]), members[order[inside]]


def _groups(keys: Array) -> Iterator[tuple[int, Array]]:
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")
    counts = np.bincount(keys)
    for key, end in zip(np.flatnonzero(counts), np.cumsum(counts)[counts > 0], strict=True):
        yield int(key), order[end - counts[key] : end]
