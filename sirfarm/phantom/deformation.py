"""Motions that are known only forward: a function, or displacements on a grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sirfarm.phantom.motion import Motion
from sirfarm.phantom.scatterers import ALL_DEPTHS, Depths

_PRECISION = 1e-9  # metres
_LOST = 1e-6
_DIFFERENCE = 1e-6
_NEWTON_STEPS = 12
_STAGES = 12


class Deformation(Motion):
    """A motion that is inverted by iteration. Where it folds, `backward` gives one of the origins."""

    def origins(self, depths: Depths, time: float) -> Depths:
        return ALL_DEPTHS

    def backward(self, points: np.ndarray, time: float) -> np.ndarray:
        began, errors = self._solve(points, self._guess(points, time), time)
        if len(lost := np.flatnonzero(errors > _LOST)) and time:  # a large motion: follow it from time 0
            followed = points[lost]
            for stage in range(1, _STAGES + 1):
                followed, remaining = self._solve(points[lost], followed, time * stage / _STAGES)
            better = remaining < errors[lost]
            began[lost[better]] = followed[better]
        return began

    def _guess(self, points: np.ndarray, time: float) -> np.ndarray:
        return points

    def _solve(self, points: np.ndarray, guess: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Two fixed-point steps, which suffice for small strains, and then damped Newton steps."""
        began, damping = guess.copy(), np.ones(len(points))
        misses = self.forward(began, time) - points
        errors = np.linalg.norm(misses, axis=1)
        for number in range(2 + _NEWTON_STEPS):
            if not len(rows := np.flatnonzero(errors > _PRECISION)):
                break
            start, miss = began[rows], misses[rows]
            step = miss if number < 2 else self._newton(start, miss + points[rows], miss, time)
            tried = start - damping[rows, None] * step
            miss = self.forward(tried, time) - points[rows]
            error = np.linalg.norm(miss, axis=1)
            better = error < errors[rows]
            began[rows[better]], misses[rows[better]], errors[rows[better]] = (
                tried[better],
                miss[better],
                error[better],
            )
            if number >= 2:
                damping[rows] = np.where(better, 1, damping[rows] / 3)
        return began, errors

    def _newton(self, start: np.ndarray, end: np.ndarray, miss: np.ndarray, time: float) -> np.ndarray:
        a, b, c = ((self.forward(start + _DIFFERENCE * axis, time) - end) / _DIFFERENCE for axis in np.eye(3))
        adjugate = np.stack([np.cross(b, c), np.cross(c, a), np.cross(a, b)], axis=1)
        volumes = np.einsum("px,px->p", a, adjugate[:, 0])
        return np.asarray(
            np.einsum("pax,px->pa", adjugate, miss) / np.where(abs(volumes) > 1e-6, volumes, 1)[:, None]
        )


@dataclass(frozen=True)
class FunctionMotion(Deformation):
    move: Callable[[np.ndarray, float], np.ndarray]

    def forward(self, points: np.ndarray, time: float) -> np.ndarray:
        return self.move(points, time) if len(points) else points


class DisplacementGrid(NamedTuple):
    """`values` (instant, z, x, y, component) hold displacements along the `components` of xyz."""

    values: np.ndarray
    components: tuple[int, ...]
    first: np.ndarray  # the centre of the first voxel
    spacing: np.ndarray
    interval: float


@dataclass(frozen=True)
class GridMotion(Deformation):
    """Linear in space and cubic in time. Beyond the grid, the displacement is that of its edge."""

    read: Callable[[], DisplacementGrid]
    gain: float = 1.0

    @cached_property
    def grid(self) -> DisplacementGrid:
        return self.read()

    def forward(self, points: np.ndarray, time: float) -> np.ndarray:
        grid, field = self.grid, self._at(time)
        taps = [(np.zeros(len(points), np.intp), np.ones(len(points)))]
        for axis, length in zip((2, 0, 1), field.shape, strict=False):
            if length > 1:
                index = np.clip((points[:, axis] - grid.first[axis]) / grid.spacing[axis], -0.5, length - 0.5)
                lower = np.clip(index.astype(np.intp), 0, length - 2)
                own = (lower, 1 + lower - index), (lower + 1, index - lower)
                taps = [(flat * length + n, weight * share) for flat, weight in taps for n, share in own]
        moved, rows = points.copy(), field.reshape(-1, field.shape[-1])
        moved[:, grid.components] += self.gain * sum(rows[flat] * weight[:, None] for flat, weight in taps)
        return moved

    def _at(self, time: float) -> np.ndarray:
        """By a Catmull-Rom spline, which continues straight past the first and the last instant."""
        values, place = self.grid.values, time / self.grid.interval
        if len(values) == 1:
            return np.asarray(values[0], float)
        n = int(np.clip(place, 0, len(values) - 2))
        first, second, t = values[n].astype(float), values[n + 1].astype(float), place - n
        if not 0 <= t <= 1:
            return np.asarray(first + t * (second - first))
        leaving = (second - values[n - 1]) / 2 if n else second - first
        arriving = (values[n + 2] - first) / 2 if n + 2 < len(values) else second - first
        return np.asarray(
            first + t * t * (3 - 2 * t) * (second - first) + t * (1 - t) * ((1 - t) * leaving - t * arriving)
        )
