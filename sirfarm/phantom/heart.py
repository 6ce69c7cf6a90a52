"""A left ventricle: a truncated ellipsoidal shell that contracts and twists at constant volume.

Its own z is the long axis, from the apex to the base. Every step of the motion preserves volume in the wall:
each shell about the cavity loses the ejected volume, a stretch sets the long axis, and each slice turns.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sirfarm.phantom.deformation import Deformation
from sirfarm.phantom.poses import Pose
from sirfarm.phantom.regions import Box, Cover

BASE = 0.45  # where the valves lie on the long semi-axis of the cavity
APEX_WALL = 0.7  # of the wall's thickness

_BASAL_TWIST = 1 / 3  # the share of the twist by which the base turns, against the apex
# The contraction at the ends of systole, early filling, diastasis and atrial filling.
_PHASES, _CONTRACTIONS = (0, 0.36, 0.62, 0.84, 1), (0, 1, 0.22, 0.2, 0)
_FADES = 0.2, 1.0  # long semi-axes beyond the wall at which tissue stands still: at the apex, and the base


def contraction(phase: float) -> float:
    """0 at end-diastole and 1 at end-systole. `phase` is in beats."""
    piece, part = divmod(float(np.interp(phase % 1, _PHASES, range(len(_PHASES)))), 1)
    first, second = np.take(_CONTRACTIONS, [int(piece), int(piece) + 1], mode="clip")
    return float(first + (second - first) * (1 - math.cos(math.pi * part)) / 2)


@dataclass(frozen=True)
class Ventricle:
    """The shape at end-diastole. Each row of `bends` is the amplitude, wavenumber and phase of a shear."""

    pose: Pose  # of the point midway between the apex and the base of the cavity
    cavity: np.ndarray  # semi-axes
    wall: float
    bends: np.ndarray  # (3, 3): of x along z, of y along z, and of z along x

    @cached_property
    def outer(self) -> np.ndarray:
        return np.asarray(self.cavity + self.wall * np.array([1, 1, APEX_WALL]))

    @property
    def bounds(self) -> Box:
        half = self.outer + abs(self.bends[:, 0]) + [0, 0, self._shift]
        return self.pose.around(Box(-half, half))

    @property
    def _shift(self) -> float:
        return float((1 - BASE) / 2 * self.cavity[2])

    def _bend(self, row: int, along: np.ndarray) -> np.ndarray:
        amplitude, number, phase = self.bends[row]
        return np.asarray(amplitude * np.sin(number * along + phase))

    def straightened(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Coordinates (xyz, point) in which the surfaces are ellipsoids about the origin."""
        x, y, z = self.pose.inward(x, y, z)
        z = z - self._shift - self._bend(2, x)
        return np.array([x - self._bend(0, z), y - self._bend(1, z), z])

    def placed(self, straight: np.ndarray) -> np.ndarray:
        x, y, z = straight
        x, y = x + self._bend(0, z), y + self._bend(1, z)
        return self.pose.outward(np.column_stack([x, y, z + self._shift + self._bend(2, x)]))


def _radii(straight: np.ndarray, axes: np.ndarray) -> np.ndarray:
    x, y, z = straight / axes[:, None]
    return np.asarray(np.sqrt(x * x + y * y + z * z))


@dataclass(frozen=True)
class Chamber:
    """The region of a ventricle's wall, or of its cavity."""

    ventricle: Ventricle
    is_wall: bool
    gain: float
    class_id: int

    @cached_property
    def bounds(self) -> Box:
        return self.ventricle.bounds

    @property
    def detail(self) -> float:
        return self.ventricle.wall / 8

    def level(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        own = self.ventricle
        straight = own.straightened(x, y, z)
        inner, base = _radii(straight, own.cavity) - 1, (straight[2] - BASE * own.cavity[2]) / own.cavity[0]
        return np.asarray(
            np.maximum(base, np.maximum(-inner, _radii(straight, own.outer) - 1) if self.is_wall else inner)
        )

    def cover(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Cover:
        return Cover.replacing(self.level(x, y, z) <= 0, self.gain, self.class_id)


@dataclass(frozen=True)
class Beat(Deformation):
    """Takes the tissue from end-diastole to where it is at a time. The outside of the apex stays."""

    ventricle: Ventricle
    ejection: float
    shortening: float  # of the cavity's long axis
    twist: float  # of the apex against the base
    rate: float
    phase: float  # in beats, at time 0

    def forward(self, points: np.ndarray, time: float) -> np.ndarray:
        own, share = self.ventricle, contraction(self.phase + self.rate * time)
        straight = own.straightened(*points.T)
        # The motion fades outside the wall, so that distant tissue and the chest stand still.
        radii = np.maximum(_radii(straight, own.outer), 1)
        beyond = _radii(straight, np.ones(3)) * (1 - 1 / radii) / own.cavity[2]
        fades = np.mean(_FADES) + (_FADES[1] - _FADES[0]) / 2 * straight[2] / radii / own.outer[2]
        near = np.flatnonzero(beyond < fades)
        start, weights = straight[:, near], np.cos(np.pi / 2 * beyond[near] / fades[near]) ** 2
        moved = points.copy()
        moved[near] = own.placed(start + weights * (self._contracted(start, share) - start))
        return moved

    def _contracted(self, straight: np.ndarray, share: float) -> np.ndarray:
        own, ejected = self.ventricle, self.ejection * share
        stretch = (1 - self.shortening * share) / math.cbrt(1 - ejected)
        x, y, z = straight * np.cbrt(1 - ejected / np.maximum(_radii(straight, own.cavity), 1) ** 3)
        height = (z / math.cbrt(1 - ejected) / own.cavity[2] + 1) / (1 + BASE)  # 0 at the apex, 1 at the base
        angles = share * self.twist * (1 - _BASAL_TWIST - height)
        cos, sin = np.cos(angles) / math.sqrt(stretch), np.sin(angles) / math.sqrt(stretch)
        apex = own.outer[2] * (stretch * math.cbrt(1 - ejected * (own.cavity[2] / own.outer[2]) ** 3) - 1)
        return np.array([cos * x - sin * y, sin * x + cos * y, stretch * z + apex])
