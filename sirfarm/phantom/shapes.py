"""Cylinders and irregular lesions, and how a solid is turned."""

from dataclasses import dataclass

import numpy as np

from sirfarm.phantom.layers_texture import Waves
from sirfarm.phantom.regions import Solid


def rotation(angles: np.ndarray) -> np.ndarray:
    """The matrix that turns about the fixed axes x, y and z in that order, or about y for one angle."""
    angles = angles if np.ndim(angles) else angles * np.array([0, 1, 0])
    (cx, cy, cz), (sx, sy, sz) = np.cos(angles), np.sin(angles)
    about_x = np.array([[1, 0, 0], [0, cx, -sx], [0, sx, cx]])
    about_y = np.array([[cy, 0, sy], [0, 1, 0], [-sy, 0, cy]])
    about_z = np.array([[cz, -sz, 0], [sz, cz, 0], [0, 0, 1]])
    return np.asarray(about_z @ about_y @ about_x)


class Cylinder(Solid):
    """Its axis is its own y, so the second of `radii` is half its length."""

    def _holds(self, u: np.ndarray, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        return np.asarray((u**2 + w**2 <= 1) & (np.abs(v) <= 1))

    def _level(self, u: np.ndarray, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(np.hypot(u, w) - 1, (np.abs(v) - 1) * self.radii[1] / self.radii[0]))

    @property
    def hull(self) -> np.ndarray:
        across, along, down = self._semi_axes
        return np.array([across, down, np.zeros(3), along])


@dataclass(frozen=True, kw_only=True)
class Lesion(Solid):
    """An ellipsoid whose radius in each direction is scaled by 1 + `irregularity` · tanh(`outline`)."""

    irregularity: float
    outline: Waves

    def _holds(self, u: np.ndarray, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        radius = np.sqrt(u**2 + v**2 + w**2)
        inside = radius <= 1 - self.irregularity
        rim = np.flatnonzero(~inside & (radius <= 1 + self.irregularity))
        bulge = np.tanh(self.outline(*(axis[rim] / radius[rim] for axis in (u, v, w))))
        inside[rim] = radius[rim] <= 1 + self.irregularity * bulge
        return np.asarray(inside)

    def _level(self, u: np.ndarray, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        radius = np.maximum(np.sqrt(u**2 + v**2 + w**2), 1e-9)
        return np.asarray(
            radius - 1 - self.irregularity * np.tanh(self.outline(u / radius, v / radius, w / radius))
        )

    @property
    def detail(self) -> float:
        lobes = np.linalg.norm(self.outline.vectors, axis=1).max()
        return float(self.radii.min() * (1 - self.irregularity / 2) / (5 + 2 * lobes))

    @property
    def hull(self) -> np.ndarray:
        return np.vstack([(1 + self.irregularity) * self._semi_axes, np.zeros(3)])
