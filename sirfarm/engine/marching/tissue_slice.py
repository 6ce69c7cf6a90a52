"""The tissue's slice y = 0, sampled in the coordinates of marching."""

import numpy as np
from scipy import fft

from sirfarm.engine.marching.frame import Frame
from sirfarm.model.checks import Array
from sirfarm.model.medium import Medium

_GOLDEN, _SILVER = (np.sqrt(5) - 1) / 2, np.sqrt(2) - 1
_RAY_POINTS = 64


class TissueSlice:
    """Between the ends `u` and `v`. Properties are held as their excess over the background's."""

    def __init__(
        self, medium: Medium, frame: Frame, u: tuple[float, float], v: tuple[float, float], spacing: float
    ) -> None:
        """`spacing`, in metres, is that of a coarse map of the slowness, from which delays are estimated."""
        self.medium, self.frame, self.u, self.v = medium, frame, u, v
        self._coarse = self.sample(v, spacing)[0]

    @property
    def width(self) -> float:
        return self.u[1] - self.u[0]

    def sample(self, v: tuple[float, float], spacing: float) -> Array:
        """The slowness and the attenuation, of shape (2, row, column), in cells that fill this span of v.

        Each column's points are offset by another fraction of a cell, and so are each row's. The steps
        that a boundary would make on a regular grid become fine noise, which the marching grid filters out.
        """
        assert self.medium.tissue is not None
        step = spacing / float(self.frame.scale(v[1]))
        rows = np.arange(max(int(np.ceil((v[1] - v[0]) / step)), 4))[:, None]
        columns = np.arange(fft.next_fast_len(int(self.width / step) + 1, real=True))
        u = self.u[0] + (columns + (rows * _SILVER + 0.5) % 1 - 0.5) * self.width / len(columns)
        depths = v[0] + (rows + (columns * _GOLDEN + 0.5) % 1) * (v[1] - v[0]) / len(rows)
        speed, attenuation = self.medium.tissue.properties(*self.frame.places(u, depths))
        excess = np.empty((2, *u.shape), np.float32)
        excess[0], excess[1] = 1 / speed - 1 / self.medium.sound_speed, attenuation - self.medium.attenuation
        return excess

    def ray_excess(self, sources: Array, u: Array, v: Array | float) -> Array:
        """The seconds (source, point) that tissue adds to straight rays from sources (source, xz)."""
        along = (np.arange(_RAY_POINTS) + 0.5) / _RAY_POINTS
        rays = (
            np.stack(np.broadcast_arrays(*self.frame.places(u, np.asarray(v))))[:, None]
            - sources.T[..., None]
        )
        on_rays = self.frame.coordinates(*(sources.T[..., None, None] + rays[..., None] * along))
        column, row = (
            ((place - low) * (count / (high - low))).astype(np.intp).clip(0, count - 1)
            for place, (low, high), count in zip(
                on_rays, (self.u, self.v), self._coarse.shape[::-1], strict=True
            )
        )
        return self._coarse[row, column].mean(-1) * np.hypot(*rays)


def on_planes(spectra: Array, length: int, steps: int, columns: int) -> Array:
    """Samples of a layer, on the `steps` + 1 planes of a marching grid: (2, plane, column).

    `spectra` are the real FFTs of the samples' rows, of that `length`. Along u they are low-passed. Along v
    they are projected onto the piecewise linear functions, which keeps a layer's delay exact.
    """
    edges = np.linspace(0, steps, spectra.shape[1] + 1) - np.arange(steps + 1)[:, None]
    hats = np.diff((np.clip(edges + 1, 0, 1) ** 2 - np.clip(1 - edges, 0, 1) ** 2) / 2)
    mass = (np.eye(steps + 1, k=1) + 4 * np.eye(steps + 1) + np.eye(steps + 1, k=-1)) / 6
    mass[0, 0] = mass[-1, -1] = 1 / 3
    kept = min(columns // 2, spectra.shape[2] - 1)
    taper = np.cos(np.pi / 2 * np.clip(np.arange(kept) / (kept / 4) - 3, 0, 1)) ** 2 * columns / length
    projected = np.linalg.solve(mass, hats).astype(np.complex64) @ spectra[..., :kept]
    return fft.irfft(projected * taper.astype(np.float32), columns)
