"""The tissue's slice y = 0, sampled in the coordinates of marching."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from sirfarm.engine.marching.frame import Frame
from sirfarm.engine.marching.resolution import Resolution
from sirfarm.model.checks import Array
from sirfarm.model.medium import Medium

_POINTS, _STRIDE = 13, 5  # a Fibonacci lattice in a cell
_BEND = 2e-3  # the second difference of the refractive index that marks a boundary
_BOUNDARY = 0.4  # wavelengths within which a change counts as sharp
_RAY_POINTS = 64


@dataclass(frozen=True)
class TissueSlice:
    """Between the ends `u` and `v`. Properties are held as their excess over the background's."""

    medium: Medium
    frame: Frame
    u: tuple[float, float]
    v: tuple[float, float]
    wavelength: float  # at the pulse's centre
    border: float  # that absorbs, within each end of u

    def widened(self, factor: float) -> "TissueSlice":
        more = (factor - 1) * self.border
        return replace(self, u=(self.u[0] - more, self.u[1] + more), border=factor * self.border)

    @cached_property
    def _coarse(self) -> Array:
        """The slowness on a grid of wavelengths, from which delays are estimated."""
        step = self.wavelength / float(self.frame.scale(self.v[1]))
        rows, columns = (np.arange(low, high, step) for low, high in (self.v, self.u))
        return self._excess(*np.meshgrid(columns, rows + (self.v[1] - rows[-1]) / 2))[0]

    @property
    def width(self) -> float:
        return self.u[1] - self.u[0]

    def sample(self, v: tuple[float, float], spacing: float) -> tuple[Array, float]:
        """The mean slowness and attenuation, of shape (2, row, column), of cells that fill this span of v.

        A cell at a boundary is averaged over many points. Otherwise the boundary's steps would scatter.
        The greatest contrast of a boundary, in the refractive index, is returned too.
        """
        step = spacing / float(self.frame.scale(v[1]))
        rows = max(int(np.ceil((v[1] - v[0]) / step)), 4)
        columns = fft.next_fast_len(int(self.width / step) + 1, real=True)
        height, width = (v[1] - v[0]) / rows, self.width / columns
        u, depths = self.u[0] + width * np.arange(columns), v[0] + height * (np.arange(-1, rows + 1) + 0.5)
        excess = self._excess(*np.meshgrid(u, np.maximum(depths, self.v[0] + height / 64)))
        speed = self.medium.sound_speed
        loss = (
            abs(self.medium.wavenumber(speed / self.wavelength, np.inf, 1.0)) * self.wavelength / (2 * np.pi)
        )
        index = excess[0] * speed + 1j * excess[1] * np.float32(loss)
        bends = abs(np.diff(index, 2, axis=0))
        bends[:, 1:-1] += abs(np.diff(index[1:-1], 2, axis=1))
        excess, (row, column) = excess[:, 1:-1], np.nonzero(bends > _BEND)
        across, down = (np.arange(_POINTS) * [[1], [_STRIDE]] % _POINTS + 0.5) / _POINTS - 0.5
        inside = u[column, None] + width * across, depths[row + 1, None] + height * down
        if len(row):
            excess[:, row, column] = self._excess(*inside).mean(-1)
        lag = max(min(round(_BOUNDARY * self.wavelength / spacing), rows // 2), 1)
        return excess, max(float(abs(np.diff(a, 2, axis=0)).max()) for a in (index[::lag], index.T[::lag]))

    def _excess(self, u: Array, v: Array) -> Array:
        assert self.medium.tissue is not None
        speed, attenuation = self.medium.tissue.properties(*self.frame.places(u, v))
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


def slice_around(
    medium: Medium, frame: Frame, sources: Array, cell: Array, wavelength: float, resolution: Resolution
) -> TissueSlice:
    """The part of the slice that matters to sources (source, xz) and to points in a `cell` (end, vuy)."""
    u, v = frame.coordinates(*sources.T)
    top = float(v.min())
    bottom = max(float(cell[1, 0]), float(v.max())) + wavelength / 8
    beside = resolution.margin * np.sqrt(wavelength * (bottom - top)) + resolution.border * wavelength
    ends = min(u.min(), cell[0, 1]) - beside, max(u.max(), cell[1, 1]) + beside
    return TissueSlice(medium, frame, ends, (top, bottom), wavelength, resolution.border * wavelength)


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
