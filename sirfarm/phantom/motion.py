"""The three ways in which a layer can move, and the motion of a rigid body."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sirfarm.phantom.regions import Region
from sirfarm.phantom.scatterers import ALL_DEPTHS, Depths, Source


class Motion(Protocol):
    """Carries all the layers before it. At time 0 it leaves them where they are."""

    def forward(self, points: np.ndarray, time: float) -> np.ndarray:
        """Where the material that began at `points` is."""

    def backward(self, points: np.ndarray, time: float) -> np.ndarray:
        """Where the material that is at `points` began."""

    def origins(self, depths: Depths, time: float) -> Depths:
        """Depths that hold the beginnings of all that is within `depths`."""


class Channel(Region, Protocol):
    """A region in which something flows."""

    @property
    def hollow(self) -> bool:
        """Whether it removes the scatterers before it, so that no later region brings them back."""

    def drift(self, points: np.ndarray, since: float, until: float) -> np.ndarray:
        """The displacement of what is at `points`, which lie inside, at `since`."""


class Stream(Protocol):
    """Scatterers that move by themselves."""

    def at(self, time: float) -> Source: ...


@dataclass(frozen=True)
class Rigid:
    """A steady turn about `center`, which itself moves steadily. `spin` is a rotation vector per second."""

    velocity: np.ndarray
    spin: np.ndarray
    center: np.ndarray

    def forward(self, points: np.ndarray, time: float) -> np.ndarray:
        return self._turned(points, time) + self.velocity * time

    def backward(self, points: np.ndarray, time: float) -> np.ndarray:
        return self._turned(points - self.velocity * time, -time)

    def origins(self, depths: Depths, time: float) -> Depths:
        if self.spin[:2].any():
            return ALL_DEPTHS
        shift = self.velocity[2] * time
        return depths[0] - shift, depths[1] - shift

    def _turned(self, points: np.ndarray, time: float) -> np.ndarray:
        if not (time and self.spin.any()):
            return points
        from scipy.spatial.transform import Rotation

        turn = Rotation.from_rotvec(self.spin * time).as_matrix()
        # Unlike a matrix product, this gives a point the same bits whichever points come with it.
        arms = points - self.center
        return np.asarray(self.center + sum(arms[:, axis, None] * turn[:, axis] for axis in range(3)))
