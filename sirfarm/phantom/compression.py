"""Linear elastic tissue under uniaxial stress along z, in plane strain, around circular inclusions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sirfarm.phantom.motion import Motion
from sirfarm.phantom.regions import Box, Cover
from sirfarm.phantom.scatterers import Depths

MAX_DISTURBANCE = 2.2  # the displacement that an inclusion adds, over its radius and the remote strain
_PRECISION = 1e-13  # metres
_MAX_STEPS = 100


@dataclass(frozen=True)
class Inclusion:
    """A bonded cylinder along y. `stiffness` is its Young's modulus over the background's."""

    center: np.ndarray
    radius: float
    stiffness: float
    gain: float = 1.0
    class_id: int = 1

    @property
    def bounds(self) -> Box:
        reach = np.array([self.radius, np.inf, self.radius])
        return Box(self.center - reach, self.center + reach)

    def cover(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Cover:
        inside = (x - self.center[0]) ** 2 + (z - self.center[2]) ** 2 <= self.radius**2
        return Cover(inside, self.gain, self.class_id)

    def level(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.asarray(np.hypot(x - self.center[0], z - self.center[2]) - self.radius)

    @property
    def detail(self) -> float:
        return self.radius / 5


@dataclass(frozen=True)
class Compression(Motion):
    """Far from inclusions, depths shrink by `rate` of themselves in a second, and the y axis stays.

    With w = x + iz, that strain displaces by a w + b w̄: a swelling and a pure shear. Each inclusion adds
    the field that it would add alone, which follows from the Kolosov-Muskhelishvili potentials.
    """

    rate: float
    poisson: float
    inclusions: Sequence[Inclusion] = ()

    def forward(self, points: np.ndarray, time: float) -> np.ndarray:
        w = points[:, 0] + 1j * points[:, 2]
        return _placed(points, w + self.rate * time * self._unit_field(w))

    def backward(self, points: np.ndarray, time: float) -> np.ndarray:
        here = points[:, 0] + 1j * points[:, 2]
        began = here
        for _ in range(_MAX_STEPS):
            guess, began = began, here - self.rate * time * self._unit_field(began)
            if abs(began - guess).max(initial=0) < _PRECISION:
                break
        return _placed(points, began)

    def origins(self, depths: Depths, time: float) -> Depths:
        strain = self.rate * time
        slack = abs(strain) * MAX_DISTURBANCE * sum(inclusion.radius for inclusion in self.inclusions)
        return (depths[0] - slack) / (1 - strain), (depths[1] + slack) / (1 - strain)

    def displaces(self, uniform_along: str) -> bool:
        return self.rate != 0

    @property
    def _remote(self) -> tuple[float, float]:
        """a and b, for a strain of 1."""
        lateral = self.poisson / (1 - self.poisson)
        return (lateral - 1) / 2, (lateral + 1) / 2

    @property
    def _kolosov(self) -> float:
        return 3 - 4 * self.poisson

    def _excess(self, inclusion: Inclusion) -> tuple[float, float]:
        """By how much a and b are greater inside an inclusion, whose strain is uniform."""
        (a, b), ratio = self._remote, inclusion.stiffness
        return (
            a * (1 - ratio) / (ratio + 1 - 2 * self.poisson),
            b * (1 - ratio) * self._kolosov / (ratio * self._kolosov + 1),
        )

    def _unit_field(self, w: np.ndarray) -> np.ndarray:
        a, b = self._remote
        field = a * w + b * w.conj()
        for inclusion in self.inclusions:
            swelling, shear = self._excess(inclusion)
            arm = w - complex(inclusion.center[0], inclusion.center[2])
            # (radius / distance)², which is held at 1 inside.
            fall = inclusion.radius**2 / np.maximum(arm.real**2 + arm.imag**2, inclusion.radius**2)
            lobes = arm * arm * arm * (fall * (1 - fall) / (self._kolosov * inclusion.radius**2))
            field += fall * (swelling * arm + shear * (arm.conj() + lobes))
        return np.asarray(field)


def _placed(points: np.ndarray, w: np.ndarray) -> np.ndarray:
    return np.column_stack([w.real, points[:, 1], w.imag])
