"""Where the face of a probe is: bounds on the distance from it, and what lies in front of it."""

from typing import Any

import numpy as np

from sirfarm.model.checks import Array
from sirfarm.model.quadrature import joined, patch_nodes
from sirfarm.model.surface import Surface

_MAX_POINTS = 1_000_000


class Face:
    def __init__(self, surfaces: tuple[Surface, ...], origins: Array, rotations: Array) -> None:
        self._elements = list(zip(surfaces, origins, rotations, strict=True))
        hulls = [
            patch.hull.reshape(-1, 3) @ rotation.T + origin
            for surface, origin, rotation in self._elements
            for patch in surface._patches
        ]
        self.bounds = bounding_box(np.concatenate(hulls))
        self._clouds: dict[float, tuple[Any, Array]] = {}

    def reach(self, bounds: Array) -> tuple[float, float]:
        """Bounds on the distance between the face and any point of a box, given as (low, high)."""
        nearest, farthest = box_distances(self.bounds, np.asarray(bounds, float))
        return float(nearest), float(farthest)

    def clear_of(self, positions: Array, margin: float) -> Array:
        clear = positions[:, 2] >= self.bounds[1, 2] + margin
        doubtful = np.flatnonzero(~clear)
        if len(doubtful):
            area = sum(surface.area for surface, _, _ in self._elements)
            spacing = 2 ** np.floor(np.log2(max(margin / 2, 2 * np.sqrt(area / _MAX_POINTS))))
            tree, normals = self._cloud(spacing)
            distance, nearest = tree.query(positions[doubtful])
            height = ((positions[doubtful] - tree.data[nearest]) * normals[nearest]).sum(1)
            # The nearest point of the surface lies up to a spacing aside from the nearest of the cloud.
            aside = np.maximum(np.sqrt(np.maximum(distance**2 - height**2, 0)) - 0.75 * spacing, 0)
            clear[doubtful] = (height > 0) & (np.hypot(height, aside) >= margin * (1 - 1e-3))
        return clear

    def _cloud(self, spacing: float) -> tuple[Any, Array]:
        """A search tree over points of the face, and the normals there."""
        from scipy.spatial import KDTree

        if spacing not in self._clouds:
            local = {
                surface: joined(
                    [patch_nodes(p, tuple(np.ceil(1.6 * p.lengths / spacing) + 1)) for p in surface._patches]
                )
                for surface in {surface for surface, _, _ in self._elements}
            }
            points = np.concatenate([local[s].points @ turn.T + origin for s, origin, turn in self._elements])
            normals = np.concatenate([local[s].normals @ turn.T for s, _, turn in self._elements])
            # With SciPy's defaults, a query far from a curved face takes 30 times as long.
            tree = KDTree(points, leafsize=64, compact_nodes=False, balanced_tree=False)
            self._clouds[spacing] = tree, normals
        return self._clouds[spacing]


def bounding_box(points: Array) -> Array:
    """(low, high) of points with shape (point, 3)."""
    return np.array([[column.min(), column.max()] for column in points.T]).T


def box_distances(first: Array, second: Array) -> tuple[Array, Array]:
    """The least and the greatest distance between boxes of shape (..., 2, 3)."""
    ahead, behind = first[..., 0, :] - second[..., 1, :], second[..., 0, :] - first[..., 1, :]
    nearest = np.maximum(np.maximum(ahead, behind), 0)
    farthest = np.minimum(ahead, behind)
    return np.sqrt((nearest**2).sum(-1)), np.sqrt((farthest**2).sum(-1))
