"""Each element's field in the slice, by the split-step Fourier method with phase shift plus interpolation.

A line source at each element is marched twice, through the tissue and through the background, and their
ratio is the factor Φ. Whatever the grid or the source do to both fields cancels in it. The background is
lossless here: the tissue enters as its complex refractive index relative to the background.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from sirfarm.engine.cpu.marched.responses import TAPS, Stencils, fill_stencils
from sirfarm.engine.cpu.marched.steps import Ratio
from sirfarm.engine.marching.fields import Chunk, Fields
from sirfarm.engine.marching.operations import Operations
from sirfarm.engine.marching.resolution import Resolution
from sirfarm.engine.marching.tissue_slice import TissueSlice, on_planes
from sirfarm.model.checks import Array

_FINER_STEPS, _FINER_COLUMNS = 1.9, 1.45  # by how much sharp boundaries may refine the grid
_LASTING = 0.5  # of a layer's roughness, that still counts in the next
_LONGEST = 1.25  # of the step at the pulse's centre. Finer steps cost little at low frequencies
_MAX_SUBSTEPS = 3
_SHIFTS = 12  # the columns are a multiple of this, so that such a share of the width is whole columns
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


def fitted_to_pitch(tissue: TissueSlice, sources: Array) -> TissueSlice:
    """A little wider, if sources can then share their fields in the background."""
    u, v = tissue.frame.coordinates(*sources.T)
    if len(u) < 2 or u[1] <= u[0]:
        return tissue
    more = -tissue.width % (_SHIFTS * (u[-1] - u[0]) / (len(u) - 1)) / 2
    wider = replace(tissue, u=(tissue.u[0] - more, tissue.u[1] + more))
    return wider if _background_sources(wider.width, u, v) < len(u) else tissue


def _background_sources(width: float, u: Array, v: Array) -> int:
    """How many must be marched there, over twice the width, if the others lie whole shifts from them."""
    count = int(np.argmin(abs(u - u[0] - width / _SHIFTS)))
    if not 0 < 3 * count <= len(u):
        return len(u)
    shifts, own = np.divmod(np.arange(len(u)), count)
    offsets = np.hypot(u - u[own] - shifts * width / _SHIFTS, v - v[own])
    return count if offsets.max() < 1e-7 * width else len(u)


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
        medium, wavelength, (u, v) = tissue.medium, tissue.wavelength, tissue.frame.coordinates(*sources.T)
        chunk = Chunk(
            (2 * np.pi * frequencies / medium.sound_speed).astype(np.float32),
            (2 * np.pi * frequencies / background).astype(np.complex64),
            (medium.wavenumber(frequencies, np.inf, 1.0) / background).astype(np.complex64),
        )
        count = _background_sources(tissue.width, u, v)
        self._tissue, self._operations, self._wider = tissue, operations, 1 + (count < len(u))
        plain = replace(tissue, u=(tissue.u[1] - self._wider * tissue.width, tissue.u[1]))
        self._actual = Fields(tissue, u, v, chunk, resolution.curvature, operations)
        self._plain = Fields(plain, u[:count], v[:count], chunk, resolution.curvature, operations)
        self._shortest = min(medium.sound_speed / frequencies.max(), 3 * wavelength)
        longer = min(np.sqrt(self._shortest / wavelength), _LONGEST) * weight**-0.35
        self._step = resolution.step * wavelength * longer
        self._resolution, self._weight, self._roughness = resolution, weight, 0.0
        self._factors = operations.zeros(0)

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
        return steps, substeps, _SHIFTS * fft.next_fast_len(int(needed / _SHIFTS) + 1, real=True)

    def cross(self, layer: Layer, span: Array | None) -> Factors:
        """March through the layer. The factors cover any `span` of u, and are valid until the next call."""
        (steps, substeps, columns), tissue = self._grid(layer), self._tissue
        v, width = np.linspace(*layer.v, steps * substeps + 1), tissue.width / columns
        self._actual.enter(v, on_planes(layer.spectra, layer.length, len(v) - 1, columns), substeps)
        merged = 1 if tissue.frame.radius else substeps  # equal steps through the background make one
        nothing = np.zeros((2, len(v[::merged]), self._wider * columns), np.float32)
        self._plain.enter(v[::merged], nothing, substeps // merged)
        low, high = (0, 0) if span is None else ((span - tissue.u[0]) / width).astype(int).tolist()
        first = min(max(low - 1, 0), columns - TAPS)
        factors = self._room(0 if span is None else steps + 1, max(min(high + 3, columns) - first, TAPS))
        ratio = Ratio(self._plain.values, columns // _SHIFTS, factors, 0, first)
        if span is not None:
            self._operations.divide(self._actual.values, ratio)
        for row in range(1, steps + 1):
            self._plain.advance()
            self._actual.advance(None if span is None else ratio._replace(row=row))
        origin = np.array([v[0], tissue.u[0] + first * width])
        return Factors(factors, origin, np.array([v[substeps] - v[0], width]))

    def _room(self, rows: int, columns: int) -> Array:
        shape = len(self._actual.values), rows, columns
        if (size := int(np.prod(shape))) > len(self._factors):
            self._factors = self._operations.zeros(2 * size)
        return self._factors[:size].reshape(*shape, self._factors.shape[1])
