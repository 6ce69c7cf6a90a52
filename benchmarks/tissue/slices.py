"""Slices of tissue on the grid of the full-wave solver."""

from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter, map_coordinates

MM, SPEED, STEP = 1e-3, 1540.0, 0.05e-3
X, Z = np.arange(-280, 281) * STEP, np.arange(-60, 740) * STEP
DISC = 1 * MM, 15 * MM, 4 * MM  # x, z and radius

_FINER = 3  # each node holds the mean slowness of so many points along each axis
_WALL_PIXEL, _WALL_COMPRESSION = 0.0825 * MM, 0.655
_WALL_SPEEDS = np.array([1566, 1613, 1527, 1412, 1613, 1613])  # Fullwave's, by label


def slices(wall: Path | None) -> dict[str, np.ndarray]:
    """Sound speeds (z, x), by name. Those for the convex array are bent around its face."""
    x, z = np.meshgrid(*((a[:, None] + (np.arange(_FINER) - 1) * STEP / _FINER).ravel() for a in (X, Z)))
    random = np.random.default_rng(1)

    def rough(shape: tuple[int, ...], length: float) -> np.ndarray:
        noise = gaussian_filter(
            random.normal(size=shape), length / 2 / STEP * _FINER, mode="wrap", truncate=3
        )
        return noise / noise.std()

    edges = [
        depth + height * rough(x.shape[1:], 6 * MM)
        for depth, height in np.array([[2, 0.2], [9, 0.8], [15, 0.8]]) * MM
    ]
    disc, lobules = (
        np.hypot(x - DISC[0], z - DISC[1]) < DISC[2],
        np.where(rough(x.shape, 3 * MM) > 0, 1478, 1570),
    )
    below_arc = np.hypot(x, z + 30 * MM) - 30 * MM
    speeds = {
        "Wavy fat and muscle": np.select([z < edge for edge in edges], [SPEED, 1470, 1590], SPEED),
        "Disc, +5 %": np.where(disc, 1.05 * SPEED, SPEED),
        "Disc, −5 %": np.where(disc, 0.95 * SPEED, SPEED),
        "Fat lobules": np.where((z > 1 * MM) & (z < 14 * MM), lobules, SPEED),
        "Convex: wavy fat and muscle": np.select([below_arc < e for e in edges], [SPEED, 1470, 1590], SPEED),
        "Convex: disc, −5 %": np.where(disc, 0.95 * SPEED, SPEED),
        "Convex: fat lobules": np.where((below_arc > 1 * MM) & (below_arc < 14 * MM), lobules, SPEED),
    }
    if wall:
        labels = loadmat(wall)["cut"]
        pixels = z / _WALL_COMPRESSION / _WALL_PIXEL, x / _WALL_PIXEL + labels.shape[1] / 2
        speeds["Abdominal wall"] = _WALL_SPEEDS[map_coordinates(labels, pixels, order=0, mode="nearest")]
    return {
        name: 1 / (1 / own).reshape(len(Z), _FINER, len(X), _FINER).mean((1, 3))
        for name, own in speeds.items()
    }
