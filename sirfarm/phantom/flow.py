"""Laminar flow along a straight, rigid vessel."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sirfarm.phantom.motion import Channel, Stream
from sirfarm.phantom.regions import Box, Cover, corners
from sirfarm.phantom.scatterers import ALL_DEPTHS, Depths, Speckle

VISCOSITY = 3.8e-6  # of blood, kinematic, in m²/s
_RADII = np.linspace(0, 1, 4097)  # over the vessel's, at which Womersley's profiles are tabulated
_VOLUME_STEPS = 40


def heading(angle: float, tilt: float) -> np.ndarray:
    """Rows: a direction `angle` from +x towards +z and `tilt` towards +y, and two directions across it."""
    cos, sin = math.cos(angle), math.sin(angle)
    along, y = np.array([cos, 0, sin]), np.array([0.0, 1, 0])
    level, rise = math.cos(tilt), math.sin(tilt)
    return np.array([level * along + rise * y, [-sin, 0, cos], level * y - rise * along])


@dataclass(frozen=True)
class Vessel(Channel):
    """An endless tube with the `axes` of `heading`.

    On its axis the speed is `speed` (1 + Re Σ harmonics[n - 1] exp(2πi n frequency t)). The steady part
    has Poiseuille's profile, and each harmonic has Womersley's.
    """

    center: np.ndarray
    axes: np.ndarray
    radius: float
    speed: float = 0.0
    frequency: float = 1.0
    harmonics: np.ndarray = field(default_factory=lambda: np.empty(0))
    class_id: int = 1
    hollow: bool = True
    keeps_gain = True

    @property
    def bounds(self) -> Box:
        reach = np.where(self.axes[0] == 0, self.radius, np.inf)
        return Box(self.center - reach, self.center + reach)

    def cover(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Cover:
        return Cover(self.holds(np.column_stack([x, y, z])), 1.0, self.class_id, multiplies=True)

    def level(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self.radii(self.local(np.column_stack([x, y, z]))) - 1

    @property
    def detail(self) -> float:
        return self.radius / 5

    def holds(self, points: np.ndarray) -> np.ndarray:
        return self.radii(self.local(points)) <= 1

    def drift(self, points: np.ndarray, since: float, until: float) -> np.ndarray:
        return np.outer(self.travel(self.radii(self.local(points)), since, until), self.axes[0])

    def local(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((points - self.center) @ self.axes.T)

    def radii(self, local: np.ndarray) -> np.ndarray:
        """Distances from the axis, over the radius."""
        return np.asarray(np.hypot(local[:, 1], local[:, 2]) / self.radius)

    def travel(self, radii: np.ndarray, since: float, until: float) -> np.ndarray:
        """How far the blood at `radii` goes along the axis."""
        distance = (1 - radii**2) * (until - since)
        if self.harmonics.any():
            swings = (np.exp(1j * self._omegas * until) - np.exp(1j * self._omegas * since)) / self._omegas
            distance += np.interp(radii, _RADII, (self._profiles * (self.harmonics * swings)).imag.sum(1))
        return np.asarray(self.speed * distance)

    def span(self, box: Box) -> Box:
        """A box in local coordinates that holds all of the vessel that is in `box`."""
        ends = self.local(corners(box))
        reach = np.array([np.inf, self.radius, self.radius])
        return Box(np.clip(ends.min(0), -reach, reach), np.clip(ends.max(0), -reach, reach))

    def volume(self, box: Box) -> float:
        """About how much of the vessel is in `box`."""
        span, steps = self.span(box), (np.arange(_VOLUME_STEPS) + 0.5) / _VOLUME_STEPS
        local = span.low + span.size * np.stack(np.meshgrid(steps, steps, steps), -1).reshape(-1, 3)
        inside = (self.radii(local) <= 1) & box.contains(self.center + local @ self.axes)
        return span.volume * float(inside.mean())

    @property
    def _omegas(self) -> np.ndarray:
        return 2 * np.pi * self.frequency * np.arange(1, len(self.harmonics) + 1)

    @cached_property
    def _profiles(self) -> np.ndarray:
        """(radius, harmonic), each 1 on the axis and 0 at the wall."""
        from scipy.special import jve

        wall = 1j**1.5 * self.radius * np.sqrt(self._omegas / VISCOSITY)
        inner = np.outer(_RADII, wall)
        profiles = 1 - jve(0, inner) / jve(0, wall) * np.exp(abs(inner.imag) - abs(wall.imag))
        return np.asarray(profiles / profiles[0])


@dataclass(frozen=True)
class Blood(Stream):
    """Speckle of some `density` in the part of a vessel that is in `box`.

    It fills a length of the vessel that reaches through the box, and what leaves one end of that enters
    at the other. So it is uniform at every time, and no time depends on an earlier one.
    """

    vessel: Vessel
    box: Box
    density: float
    gain: float
    seed: np.random.SeedSequence
    time: float = 0.0

    def at(self, time: float) -> "Blood":
        return replace(self, time=time)

    def batches(self, depths: Depths) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        vessel, span = self.vessel, self.vessel.span(self.box)
        if span.volume == 0:
            return
        filling = Speckle(span, max(1, round(self.density * span.volume)), self.seed)
        for local, amplitudes in filling.batches(ALL_DEPTHS):
            radii = vessel.radii(local)
            along = local[:, 0] + vessel.travel(radii, 0, self.time)
            local[:, 0] = span.low[0] + (along - span.low[0]) % span.size[0]
            positions = vessel.center + local @ vessel.axes
            keep = (radii <= 1) & self.box.contains(positions)
            yield positions[keep], self.gain * amplitudes[keep]

    def power(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.gain**2 * (self.vessel.holds(points) & self.box.contains(points)))

    @property
    def targets(self) -> np.ndarray:
        return np.empty((0, 3))
