"""Each element's field in the slice, by the split-step Fourier method with phase shift plus interpolation.

A line source at each element is marched twice, through the tissue and through the background, and their
ratio is the factor Φ. Whatever the grid, the source or the border do to both fields cancels in it. The
background is lossless here: the tissue enters as its complex refractive index relative to the background.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from sirfarm.engine.cpu.complex_vectors import HALF, WIDTH, split_parts
from sirfarm.engine.cpu.marched.propagators import MAX_REFERENCES, Planes, Step, fill_step
from sirfarm.engine.cpu.marched.responses import TAPS, Stencils, fill_stencils
from sirfarm.engine.cpu.memory import Buffer
from sirfarm.engine.marching.operations import Operations
from sirfarm.engine.marching.resolution import Resolution
from sirfarm.engine.marching.tissue_slice import TissueSlice, on_planes
from sirfarm.model.checks import Array

_FINER_STEPS, _FINER_COLUMNS = 1.9, 1.45  # by how much sharp boundaries may refine the grid
_LASTING = 0.5  # of a layer's roughness, that still counts in the next
_LONGEST = 1.25  # of the step at the pulse's centre. Finer steps cost little at low frequencies
_MAX_SUBSTEPS = 3
_GRAZING = 0.5  # below this cosine the source is a dipole, which avoids the pole at 90°
_ABSORPTION = 1.2  # of the wavenumber at the pulse's centre, in the middle of the border
_SCATTERED = 0.55  # how far tissue widens the sines of the angles that a convex array fills


class Factors(NamedTuple):
    """Φ (element, row, column, chunk) on a grid whose first node is at `origin`, as (v, u)."""

    values: Array
    origin: Array
    spacing: Array

    def stencils(self, places: Array) -> Stencils:
        """For `places` (point, vuy)."""
        out = Stencils(np.empty(len(places), np.int64), np.empty((len(places), 2, TAPS), np.float32))
        fill_stencils(places, self.origin, self.spacing, np.array(self.values.shape[1:3]), out)
        return out


class Layer:
    """The tissue between two values of v, sampled once for all frequencies."""

    def __init__(self, tissue: TissueSlice, v: tuple[float, float], spacing: float) -> None:
        samples, self.contrast = tissue.sample(v, spacing)
        self.v, self.length, self.spectra = v, samples.shape[2], fft.rfft(samples)
        self.slowest = max(float(1 + samples[0].max() * tissue.medium.sound_speed), 1.0)


class Marcher:
    """The fields of all elements at one chunk of frequencies, at the top of the next layer.

    `background` is the wavenumber that the tissue's is relative to, and `weight` the share of the
    spectrum's peak in this chunk.
    """

    def __init__(
        self,
        tissue: TissueSlice,
        sources: Array,
        frequencies: Array,
        background: Array,
        weight: float,
        resolution: Resolution,
        operations: Operations,
    ) -> None:
        medium, self._tissue, self._operations = tissue.medium, tissue, operations
        self._u, self._v = tissue.frame.coordinates(*sources.T)
        self._waiting = np.ones(len(sources), bool)
        self._k = (2 * np.pi * frequencies / medium.sound_speed).astype(np.float32)
        wavelength = tissue.wavelength
        self._per_slowness = (2 * np.pi * frequencies / background).astype(np.complex64)
        self._per_loss = (medium.wavenumber(frequencies, np.inf, 1.0) / background).astype(np.complex64)
        self._shortest = min(medium.sound_speed / frequencies.max(), 3 * wavelength)
        longer = min(np.sqrt(self._shortest / wavelength), _LONGEST) * weight**-0.35
        self._step = resolution.step * wavelength * longer
        self._resolution, self._weight, self._roughness = resolution, weight, 0.0
        center = np.float32(2 * np.pi / wavelength)
        self._absorption = _ABSORPTION * np.minimum(np.sqrt(self._k * center), center)
        self._fields, self._factors = operations.zeros(len(sources), 2, 0), operations.zeros(0)
        self._tables = Buffer(np.float32)

    def _grid(self, layer: Layer) -> tuple[int, int, int]:
        """The stored steps through a layer, the substeps of each, and the columns.

        Sharp boundaries scatter to wide angles, so a layer that has them gets a finer grid, as do the next.
        """
        resolution, (top, bottom) = self._resolution, layer.v
        scale, own = float(self._tissue.frame.scale(bottom)), layer.contrast * self._weight / resolution.sharp
        self._roughness = max(own, _LASTING * self._roughness)
        column = resolution.column * self._shortest
        column /= min(max(self._roughness, self._weight) ** 0.17, _FINER_COLUMNS)
        needed = self._tissue.width / column * layer.slowest * min(scale, 1 + _SCATTERED * scale)
        finer = float(np.clip(self._roughness**0.38, 1, _FINER_STEPS))
        steps = max(int(np.ceil((bottom - top) * scale / self._step * finer - 0.2)), TAPS - 1)
        substeps = int(np.clip(np.ceil(1.1 * np.sqrt(own) / finer - 0.05), 1, _MAX_SUBSTEPS))
        return steps, substeps, 4 * fft.next_fast_len(max(int(needed / 4) + 1, 4), real=True)

    def cross(self, layer: Layer, span: Array | None) -> Factors:
        """March through the layer. The factors cover any `span` of u, and are valid until the next call."""
        (steps, substeps, columns), operations = self._grid(layer), self._operations
        if not self._fields.shape[2]:
            self._fields = operations.zeros(len(self._u), 2, columns)
        elif columns != self._fields.shape[2]:
            self._fields = operations.resampled(self._fields, columns)
        v, width = np.linspace(*layer.v, steps * substeps + 1), self._tissue.width / columns
        planes, step = self._planes(layer, v, columns), self._empty_step(substeps, columns)
        low, high = (0, 0) if span is None else ((span - self._tissue.u[0]) / width).astype(int).tolist()
        first = min(max(low - 1, 0), columns - TAPS)
        factors = self._room(0 if span is None else steps + 1, max(min(high + 3, columns) - first, TAPS))
        self._add_sources(planes, 0, v[0])
        if span is not None:
            operations.divide(self._fields, factors, 0, first)
        for row in range(1, steps + 1):
            fill_step(planes, (row - 1) * substeps, step)
            operations.march(self._fields, step, factors, row, first)
            self._add_sources(planes, row * substeps, v[row * substeps])
        origin = np.array([v[0], self._tissue.u[0] + first * width])
        return Factors(factors, origin, np.array([v[substeps] - v[0], width]))

    def _planes(self, layer: Layer, v: Array, columns: int) -> Planes:
        tissue, thickness = self._tissue, float(v[1] - v[0])
        slowness, loss = on_planes(layer.spectra, layer.length, len(v) - 1, columns)
        edge = np.minimum(np.arange(columns), np.arange(columns, 0, -1)) * tissue.width / columns
        nepers = thickness * self._absorption * np.maximum(1 - edge / tissue.border, 0)[:, None] ** 3
        return Planes(
            *(slowness, loss, split_parts(self._per_slowness), split_parts(self._per_loss)),
            float(tissue.medium.sound_speed),
            (tissue.frame.scale(v)[:, None] * self._k).astype(np.float32),
            thickness,
            self._wavenumbers(columns)[self._operations.wavenumber_order(columns)],
            nepers.astype(np.float32),
            self._resolution.curvature,
        )

    def _empty_step(self, substeps: int, columns: int) -> Step:
        count = 1 + substeps * MAX_REFERENCES
        before, symbols, after = np.split(self._tables.take(1 + 2 * count, columns, WIDTH), [1, 1 + count])
        nodes = np.zeros((MAX_REFERENCES, HALF), np.float32)
        return Step(before[0], np.zeros(1 + substeps, np.int64), symbols, after, nodes)

    def _room(self, rows: int, columns: int) -> Array:
        size = len(self._u) * rows * columns
        if size > len(self._factors):
            self._factors = self._operations.zeros(2 * size)
        return self._factors[:size].reshape(len(self._u), rows, columns, self._factors.shape[1])

    def _wavenumbers(self, columns: int) -> Array:
        return (2 * np.pi * fft.fftfreq(columns, self._tissue.width / columns)).astype(np.float32)

    def _add_sources(self, planes: Planes, plane: int, v: float) -> None:
        """Start the elements that the march has reached on this plane."""
        reached = np.flatnonzero(self._waiting & (self._v <= v + 1e-7))
        if not len(reached):
            return
        self._waiting[reached] = False
        tissue, operations, columns = self._tissue, self._operations, len(planes.along)
        along, offsets = self._wavenumbers(columns)[:, None], self._u[reached] - tissue.u[0]
        nearest, k = (offsets / tissue.width * columns).round().astype(int), planes.k[plane]
        slowness, loss = (own[plane, nearest, None, None] for own in (planes.slowness, planes.loss))
        local = 1 + slowness * self._per_slowness.real + loss * self._per_loss.real
        taper = np.cos(np.pi / 2 * np.clip(10 * abs(along) / abs(along).max() - 9, 0, 1)) ** 2
        shifts = (np.exp(-1j * along * offsets[:, None, None]) * taper).astype(np.complex64)
        ahead = np.maximum(v - self._v[reached], 0)[:, None, None].astype(np.float32)
        squares = (along / k) ** 2
        for which, n in enumerate((np.ones((1, 1, 1), np.float32), local)):
            # A monopole is 1 / kz. Half of it becomes the transmission factor out of the source's tissue.
            spectra = shifts / np.sqrt(_softened(n**2 - squares) * _softened(1 - squares) * n)
            if ahead.any():
                spectra *= np.exp(-k * ahead * np.sqrt((squares - n**2).astype(np.complex64)))
            fields = operations.upload(split_parts(fft.ifft(spectra, axis=1)))
            self._fields[operations.library.xp.asarray(reached), which] = fields


def _softened(squares: Array) -> Array:
    """The square root's magnitude, kept away from 0."""
    return np.sqrt(np.sqrt(squares**2 + np.float32(_GRAZING**4)))
