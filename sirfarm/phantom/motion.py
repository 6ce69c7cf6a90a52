"""The three ways in which a layer can move, and the motion of a rigid body."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sirfarm.phantom.regions import Box, Cover
from sirfarm.phantom.scatterers import ALL_DEPTHS, Depths, Source


class Motion(ABC):
    """Carries all the layers before it. Most leave them where they are at time 0."""

    @abstractmethod
    def forward(self, points: np.ndarray, time: float) -> np.ndarray:
        """Where the material that began at `points` is."""

    @abstractmethod
    def backward(self, points: np.ndarray, time: float) -> np.ndarray:
        """Where the material that is at `points` began."""

    @abstractmethod
    def origins(self, depths: Depths, time: float) -> Depths:
        """Depths that hold the beginnings of all that is within `depths`."""

    def displaces(self, uniform_along: str) -> bool:
        """False if it surely leaves unchanged a pattern that is uniform along these axes."""
        return True


class Channel(ABC):
    """A region in which something flows."""

    hollow: bool  # if true, it removes the scatterers before it, and no later region restores them
    keeps_gain: ClassVar[bool] = False  # true if its cover only gives a class

    @property
    @abstractmethod
    def bounds(self) -> Box: ...

    @abstractmethod
    def cover(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Cover: ...

    @abstractmethod
    def drift(self, points: np.ndarray, since: float, until: float) -> np.ndarray:
        """The displacement of what is at `points`, which lie inside, at `since`."""


class Stream(ABC):
    """Scatterers that move by themselves."""

    @abstractmethod
    def at(self, time: float) -> Source: ...


@dataclass(frozen=True)
class Rigid(Motion):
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

    def displaces(self, uniform_along: str) -> bool:
        across = [axis not in uniform_along for axis in "xyz"]
        return bool(self.spin.any() or self.velocity[across].any())

    def _turned(self, points: np.ndarray, time: float) -> np.ndarray:
        if not (time and self.spin.any()):
            return points
        from scipy.spatial.transform import Rotation

        turn = Rotation.from_rotvec(self.spin * time).as_matrix()
        # Unlike a matrix product, this gives a point the same bits whichever points come with it.
        arms = points - self.center
        return np.asarray(self.center + sum(arms[:, axis, None] * turn[:, axis] for axis in range(3)))
