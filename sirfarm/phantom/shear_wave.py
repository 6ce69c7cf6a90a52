"""A shear wave from a push along z, by finite differences on the scalar wave equation in the plane y = 0.

The displacement u is along z, and obeys ∂²u/∂t² = ∇·(c² ∇u) at constant density.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sirfarm.phantom.deformation import DisplacementGrid, GridMotion
from sirfarm.phantom.regions import Box
from sirfarm.phantom.scatterers import Depths

MARGIN = 4e-3  # of the grid around the box and the push

_CELLS_PER_SIGMA = 5
_INSTANTS_PER_SIGMA = 4
_DELAY = 3.5  # sigmas from time 0 to the peak of the push
_COURANT = 0.65  # the limit of stability is 1 / √2
_SIGMAS_PER_WIDTH = math.sqrt(8 * math.log(2))


class Push(NamedTuple):
    """Makes a Gaussian pulse of displacement run each way from `x`, with this full width at half maximum."""

    x: float
    amplitude: float
    width: float
    speed: float  # of the background


class Mesh(NamedTuple):
    step: float
    columns: int
    rows: int
    interval: float  # between the instants that are kept
    instants: int
    substeps: int

    @classmethod
    def of(cls, push: Push, box: Box, speeds: tuple[float, float], duration: float) -> "Mesh":
        sigma = push.width / _SIGMAS_PER_WIDTH / push.speed
        step, interval = speeds[0] * sigma / _CELLS_PER_SIGMA, sigma / _INSTANTS_PER_SIGMA
        columns, rows = np.ceil((box.size[::2] + 2 * MARGIN) / step).astype(int).tolist()
        substeps = math.ceil(interval * speeds[1] / (_COURANT * step))
        return cls(
            step, max(columns, 3), max(rows, 3), interval, math.ceil(duration / interval) + 3, substeps
        )

    @property
    def values(self) -> int:
        return self.columns * self.rows * self.instants


@dataclass(frozen=True, kw_only=True)
class ShearWave(GridMotion):
    speeds: Callable[[np.ndarray], np.ndarray]  # at points, before this motion

    def origins(self, depths: Depths, time: float) -> Depths:
        reach = 2 * float(abs(self._at(time)).max())
        return depths[0] - reach, depths[1] + reach


def propagate(
    push: Push, speeds_at: Callable[[np.ndarray], np.ndarray], box: Box, duration: float
) -> DisplacementGrid:
    """`box` holds the push. The wave leaves at the sides, and runs along the top and the bottom."""
    first = box.low - MARGIN

    def speeds_on(step: float, columns: int, rows: int) -> np.ndarray:
        x, z = np.meshgrid(first[0] + step * np.arange(columns), first[2] + step * np.arange(rows))
        return speeds_at(np.column_stack([x.ravel(), 0 * x.ravel(), z.ravel()])).reshape(x.shape)

    mesh = Mesh.of(push, box, (push.speed, push.speed), duration)
    mesh = Mesh.of(push, box, (min(speeds_on(*mesh[:3]).min(), push.speed), push.speed), duration)
    speeds = speeds_on(*mesh[:3])
    substeps = math.ceil(mesh.interval * speeds.max() / (_COURANT * mesh.step))
    tick, sigma = mesh.interval / substeps, push.width / _SIGMAS_PER_WIDTH / push.speed
    courant = (speeds * tick / mesh.step).astype(np.float32)
    # Springs in series: the harmonic mean of the stiffnesses of two neighbours.
    compliance = courant**-2
    across, down = 2 / (compliance[:, 1:] + compliance[:, :-1]), 2 / (compliance[1:] + compliance[:-1])
    leaving = (courant[:, [0, -1]] - 1) / (courant[:, [0, -1]] + 1)  # Mur's absorbing condition

    # A force 2 c g'(t) at a point sends g(t - |x| / c) both ways. Its width takes a part of the pulse's.
    spread = 0.4 * sigma * push.speed
    brief = math.sqrt(sigma**2 - (spread / push.speed) ** 2)
    offsets = (first[0] + mesh.step * np.arange(mesh.columns) - push.x) / spread
    near = np.flatnonzero(abs(offsets) < 5)
    profile = np.exp(-(offsets[near] ** 2) / 2) / (spread * math.sqrt(2 * math.pi))
    force = (2 * push.speed * push.amplitude * sigma / brief * tick**2 * profile).astype(np.float32)
    pulse = np.exp(
        -(((tick * (np.arange(mesh.instants * substeps + 1) - 0.5) - _DELAY * sigma) / brief) ** 2) / 2
    )
    kicks = np.diff(np.append(0, pulse[1:])).astype(np.float32) / np.float32(tick)

    values = np.zeros((mesh.instants, mesh.rows, mesh.columns), np.float32)
    u, change = np.zeros((2, mesh.rows, mesh.columns), np.float32)
    for number in range((mesh.instants - 1) * substeps):
        stress = across * np.diff(u, axis=1)
        change[:, :-1] += stress
        change[:, 1:] -= stress
        stress = down * np.diff(u, axis=0)
        change[:-1] += stress
        change[1:] -= stress
        change[:, near] += kicks[number] * force
        edge, inner = u[:, [0, -1]], u[:, [1, -2]]
        change[:, [0, -1]] = inner + leaving * (inner + change[:, [1, -2]] - edge) - edge
        u += change
        if (number + 1) % substeps == 0:
            values[(number + 1) // substeps] = u
    return DisplacementGrid(values[..., None, None], (2,), first, np.full(3, mesh.step), mesh.interval)
