"""The fan that a convex or a phased probe sees."""

import math
from dataclasses import dataclass

import numpy as np

from sirfarm.model.probe import Probe
from sirfarm.phantom.regions import Box

_FLAT_OPENING = math.pi / 2
_GRID = 512


@dataclass(frozen=True)
class Sector:
    """A fan about the z axis, the same at every y. `near` and `far` are radii from the apex (0, `apex`)."""

    apex: float
    opening: float
    near: float
    far: float

    def contains(self, points: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Whether points (..., 3) lie at least `margin` inside."""
        x, z = np.abs(points[..., 0]), points[..., 2] - self.apex
        radius = np.sqrt(x**2 + z**2)
        from_side = z * math.sin(self.opening / 2) - x * math.cos(self.opening / 2)
        return np.asarray(
            (radius >= self.near + margin) & (radius <= self.far - margin) & (from_side >= margin)
        )

    def clip(self, box: Box) -> Box:
        """The part of a box that the sector's own bounds leave. Its size is 0 where they miss each other."""
        side = self.far * math.sin(self.opening / 2)
        low = np.maximum(box.low, [-side, -np.inf, self.apex + self.near * math.cos(self.opening / 2)])
        return Box(low, np.maximum(low, np.minimum(box.high, [side, np.inf, self.apex + self.far])))

    def share(self, box: Box) -> tuple[float, float]:
        """The fraction of a box that lies inside, and an upper bound on it."""
        steps = (np.arange(_GRID) + 0.5) / _GRID
        fractions = np.stack(np.broadcast_arrays(steps[:, None], 0.5, steps), axis=-1)
        points, diagonal = box.low + box.size * fractions, math.hypot(*box.size[::2]) / _GRID
        return float(self.contains(points).mean()), float(self.contains(points, -diagonal / 2).mean())


def natural_fan(probe: Probe) -> tuple[float, float]:
    """The depth of the apex, and the opening: those of a convex face, or else 0 and a right angle."""
    first, last = probe.centers[:, 0].argmin(), probe.centers[:, 0].argmax()
    left, right = (math.atan2(probe.normals[end, 0], probe.normals[end, 2]) for end in (first, last))
    if right - left < 1e-3:
        return 0.0, _FLAT_OPENING
    radius = np.ptp(probe.centers[:, 0]) / (math.sin(right) - math.sin(left))
    opening = right - left + probe.sizes[last, 0] / radius
    return float(probe.centers[last, 2] - radius * math.cos(right)), min(float(opening), math.pi)
