"""The coordinates in which waves are marched: u along the array, and v away from it."""

from dataclasses import dataclass

import numpy as np

from sirfarm.errors import InputError
from sirfarm.model.checks import Array
from sirfarm.model.probe import Probe

_IN_PLANE = 1e-6  # metres
_MAX_WIDTH = 2e-3  # of a lone element that still counts as a line source
_MAX_TILT = np.radians(45)  # of an element from the direction of marching
_MIN_ARC = np.radians(4)


@dataclass(frozen=True)
class Frame:
    """Cartesian for a flat array, and log-polar for a convex one of this `radius`.

    Both maps are conformal. So the wave equation keeps its Cartesian form in (u, v), with the wavenumber
    multiplied by `scale(v)`. `angle` is that of the v axis from z, and (x, z) is the origin or the centre.
    """

    x: float
    z: float
    angle: float
    radius: float | None = None

    @classmethod
    def of(cls, probe: Probe) -> "Frame":
        """Raises InputError if the probe is not one row."""
        centers, normals = probe.centers[:, ::2], probe.normals[:, ::2]
        if kind := _other_than_row(probe):
            raise InputError(
                f"Tissue that varies needs a probe with one row of elements (linear, phased, convex, or "
                f"custom in a plane), but this is {kind}. Use a uniform medium, or another probe."
            )
        angles = np.arctan2(*normals.T)
        mean = float(np.arctan2(*normals.sum(0)))
        x, z = centers.mean(0)
        frame = cls(x, z, mean)
        if np.ptp(angles) > _MIN_ARC:  # the circle whose radii fit the normals best
            spread = normals - normals.mean(0)
            radius = float((spread * centers).sum() / (spread**2).sum())
            if radius > 0:
                x, z = (centers - radius * normals).mean(0)
                frame = cls(x, z, mean, radius)
        outward = mean + (frame.coordinates(*centers.T)[0] / frame.radius if frame.radius else 0)
        if (tilt := np.arccos(np.cos(angles - outward).min())) > _MAX_TILT:
            raise InputError(
                f"Tissue that varies needs a row of elements that is about flat or convex, but in this probe "
                f"one faces {np.degrees(tilt):.0f}° away from the row, and the limit is 45°."
            )
        return frame

    def coordinates(self, x: Array, z: Array) -> tuple[Array, Array]:
        """u and v of points."""
        cosine, sine, x, z = np.cos(self.angle), np.sin(self.angle), x - self.x, z - self.z
        across, along = cosine * x - sine * z, sine * x + cosine * z
        if self.radius is None:
            return across, along
        distance = np.maximum(np.hypot(across, along), 1e-3 * self.radius)
        return self.radius * np.arctan2(across, along), self.radius * np.log(distance / self.radius)

    def of_points(self, positions: Array) -> Array:
        """From (point, xyz) to (point, vuy)."""
        u, v = self.coordinates(positions[:, 0], positions[:, 2])
        return np.c_[v, u, positions[:, 1]]

    def places(self, u: Array, v: Array) -> tuple[Array, Array]:
        """x and z of points."""
        if self.radius is None:
            cosine, sine = np.cos(self.angle), np.sin(self.angle)
            return self.x + cosine * u + sine * v, self.z - sine * u + cosine * v
        distance, angle = self.radius * self.scale(v), self.angle + u / self.radius
        return self.x + distance * np.sin(angle), self.z + distance * np.cos(angle)

    def depth(self, v: float) -> float:
        """Metres from the line or arc v = 0."""
        return self.radius * float(np.expm1(v / self.radius)) if self.radius else v

    def scale(self, v: Array | float) -> Array:
        """Metres per unit of u or v."""
        return np.exp(np.divide(v, self.radius or np.inf))


def check_row(probe: Probe) -> None:
    """Raise InputError unless waves can be marched from this probe."""
    Frame.of(probe)


def _other_than_row(probe: Probe) -> str | None:
    extents, sizes = np.ptp(probe.centers, axis=0), probe.sizes
    if len(probe) == 1:
        return "a single-element probe" if sizes[0, 0] > _MAX_WIDTH else None
    if extents[:2].max() <= _IN_PLANE:
        return "an annular probe"
    if extents[1] > _IN_PLANE:
        crossed = sizes.max() > extents[:2].min() / 2 and len(probe) > 8
        return "a row-column probe" if crossed else "a matrix probe, with elements at several y"
    return "a probe whose elements face out of the plane" if abs(probe.normals[:, 1]).max() > 0.1 else None
