"""Each element's field in the slice, by the split-step Fourier method with phase shift plus interpolation.

A line source at each element is marched twice, through the tissue and through the background, and their
ratio is the factor Φ. Whatever the grid, the source or the border do to both fields cancels in it. The
background is lossless here: the tissue enters as its complex refractive index relative to the background.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy import fft

from sirfarm.engine.marching.operations import CHUNK, TAPS, Operations, Stencils, Step
from sirfarm.engine.marching.resolution import Resolution
from sirfarm.engine.marching.tissue_slice import TissueSlice, on_planes
from sirfarm.model.checks import Array

_UNIFORM = 3e-4  # a row whose refractive index varies less than this needs one reference
_PER_REFERENCE = 0.08  # each further such range of the index needs one more than three
_CURVATURE = 6e-4  # what two references may leave of the index's square
_FINEST = 1.45  # how much finer the stored grid may be
_LONGEST = 1.15  # central wavelengths. Finer steps cost little at low frequencies
_MAX_SUBSTEPS = 3
_WIDEST = 0.92  # the sine of the widest angle at which references differ, and at which damping begins
_DAMPING = 0.12  # of grazing waves, which would otherwise cross the border in a step or two
_GRAZING = 0.5  # below this cosine the source is a dipole, which avoids the pole at 90°
_ABSORPTION = 1.2  # of the wavenumber at the pulse's centre, in the middle of the border
_SCATTERED = 0.55  # how far tissue widens the sines of the angles that a convex array fills


class Factors(NamedTuple):
    """Φ (element, row, column, frequency) on a grid whose first node is at `origin`, as (v, u)."""

    values: Array
    origin: tuple[float, float]
    spacing: tuple[float, float]

    def stencils(self, places: Array) -> Stencils:
        """Of cubic interpolation, for `places` (point, vu). Those above or below the layer get its edge."""
        sizes = np.array(self.values.shape[1:3])
        nodes = ((places - self.origin) / self.spacing).clip(0, sizes - 1)
        first = (nodes.astype(np.int64) - 1).clip(0, sizes - TAPS)
        a = (nodes - first).astype(np.float32)
        b, c, d = a - 1, a - 2, a - 3
        weights = np.stack([b * c * d / -6, a * c * d / 2, a * b * d / -2, a * b * c / 6], -1)
        return Stencils(first[:, 0] * sizes[1] + first[:, 1], weights)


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
        self._step = resolution.step * min(self._shortest, _LONGEST * wavelength) * weight**-0.3
        self._resolution, self._weight = resolution, weight
        center = np.float32(2 * np.pi / wavelength)
        self._absorption = _ABSORPTION * np.minimum(np.sqrt(self._k * center), center)
        self._fields = self._factors = operations.library.xp.zeros((2, len(sources), 0, CHUNK), np.complex64)

    def _grid(self, layer: Layer) -> tuple[int, int, int]:
        """The stored steps through a layer, the substeps of each, and the columns.

        Sharp boundaries scatter to wide angles, so a layer that has them gets a finer grid.
        """
        resolution, (top, bottom) = self._resolution, layer.v
        scale, roughness = (
            float(self._tissue.frame.scale(bottom)),
            layer.contrast * self._weight / resolution.sharp,
        )
        column = resolution.column * self._shortest / min(max(roughness, self._weight) ** 0.17, _FINEST)
        needed = self._tissue.width / column * layer.slowest * min(scale, 1 + _SCATTERED * scale)
        finer = float(np.clip(roughness**0.2, 1, _FINEST))
        steps = max(int(np.ceil((bottom - top) * scale / self._step * finer - 0.2)), TAPS - 1)
        substeps = int(np.clip(np.ceil(np.sqrt(roughness) / finer - 0.05), 1, _MAX_SUBSTEPS))
        return steps, substeps, fft.next_fast_len(max(int(needed) + 1, 16), real=True)

    def cross(self, layer: Layer, *, keep: bool) -> Factors | None:
        """March through the layer. The factors, if asked for, are valid until the next call."""
        steps, substeps, columns = self._grid(layer)
        if columns != self._fields.shape[2]:
            self._resample(columns)
        slowness, loss = on_planes(layer.spectra, layer.length, steps * substeps, columns)[..., None]
        index = 1 + slowness * self._per_slowness + loss * self._per_loss  # (plane, u, frequency)
        real_index = 1 + slowness * np.float32(self._tissue.medium.sound_speed)
        planes, operations = np.linspace(*layer.v, len(index)), self._operations
        factors = self._room((len(self._u), steps + 1, columns, CHUNK)) if keep else None
        self._add_sources(planes[0], index[0])
        if factors is not None:
            operations.divide(self._fields, factors, 0)
        for row, step in enumerate(self._steps(index, real_index, planes, substeps), 1):
            operations.march(self._fields, step, factors, row)
            self._add_sources(planes[row * substeps], index[row * substeps])
        spacing = planes[substeps] - planes[0], self._tissue.width / columns
        return None if factors is None else Factors(factors, (planes[0], self._tissue.u[0]), spacing)

    def _room(self, shape: tuple[int, ...]) -> Array:
        size = int(np.prod(shape))
        if size > self._factors.size:
            self._factors = self._operations.empty(size * 3 // 2)
        return self._factors[:size].reshape(shape)

    def _resample(self, columns: int) -> None:
        library_fft, (_, elements, old, _) = self._operations.library.fft, self._fields.shape
        fields = self._operations.empty(2 * elements * columns * CHUNK).reshape(2, elements, columns, CHUNK)
        fields[...] = 0
        if old:
            spectra, half = (
                library_fft.fft(self._fields, axis=2, norm="forward"),
                (min(old, columns) - 1) // 2,
            )
            fields[:, :, : half + 1], fields[:, :, -half:] = spectra[:, :, : half + 1], spectra[:, :, -half:]
            fields[...] = library_fft.ifft(fields, axis=2, norm="forward")
        self._fields = fields

    def _wavenumbers(self, columns: int) -> Array:
        return (2 * np.pi * fft.fftfreq(columns, self._tissue.width / columns)).astype(np.float32)

    def _add_sources(self, v: float, index: Array) -> None:
        """Start the elements that the march has reached, given the refractive `index` on this plane."""
        reached = np.flatnonzero(self._waiting & (self._v <= v + 1e-7))
        if not len(reached):
            return
        self._waiting[reached] = False
        tissue, columns = self._tissue, len(index)
        along, offsets = self._wavenumbers(columns)[:, None], self._u[reached] - tissue.u[0]
        k = self._k * np.float32(tissue.frame.scale(v))
        local = index[(offsets / tissue.width * columns).round().astype(int), None].real
        taper = np.cos(np.pi / 2 * np.clip(10 * abs(along) / abs(along).max() - 9, 0, 1)) ** 2
        shifts = _phasors(-along * offsets[:, None, None].astype(np.float32)) * taper
        ahead = np.maximum(v - self._v[reached], 0)[:, None, None].astype(np.float32)
        sines, xp = along / k, self._operations.library.xp
        for which, n in enumerate((np.ones((1, 1, 1), np.float32), local)):
            # A monopole is 1 / kz. Half of it becomes the transmission factor out of the source's tissue.
            strength = (_softened(n**2 - sines**2) * _softened(1 - sines**2) / n) ** -0.5
            spectra = shifts * (strength / n) * _propagator(n, sines, k * ahead)
            self._fields[which, xp.asarray(reached)] = xp.asarray(fft.ifft(spectra, axis=1))

    def _steps(self, index: Array, real_index: Array, planes: Array, substeps: int) -> Iterator[Step]:
        """The tables of each stored step through a layer."""
        tissue, columns, thickness = self._tissue, index.shape[1], planes[1] - planes[0]
        scales = tissue.frame.scale(planes).astype(np.float32)[:, None, None]
        screens = _exp(-0.5j * np.float32(thickness) * self._k * scales * (index - 1))
        amplitudes = np.sqrt(real_index)  # a wave's pressure goes as 1 / √n
        edge = np.minimum(np.arange(columns), np.arange(columns, 0, -1)) * tissue.width / columns
        nepers = (
            substeps * thickness * self._absorption * np.maximum(1 - edge / tissue.border, 0)[:, None] ** 3
        )
        absorber = np.exp(-nepers).astype(np.complex64)
        along = self._wavenumbers(columns)[self._operations.wavenumber_order(columns), None]
        for first in range(0, len(planes) - 1, substeps):
            propagators, symbols, after = [], [], []
            for row in range(first, first + substeps):
                if not row or tissue.frame.radius:
                    k = self._k * np.sqrt(scales[row] * scales[row + 1])
                    sines, phase = along / k, k * np.float32(thickness)
                    plain = _propagator(np.float32(1), sines, phase)
                own, shares = _references((index[row] + index[row + 1]) / 2, sines, phase)
                last, screen = row + 1 == first + substeps, screens[row + 1]
                propagators.append(plain)
                symbols.append(own * np.float32(1 / columns))
                after.append(shares * (screen / amplitudes[row + 1] if last else screen * screen))
            yield Step(
                absorber,
                reduce(np.multiply, propagators) * np.float32(1 / columns),
                screens[first] * amplitudes[first] * absorber,
                np.array([len(own) for own in symbols]),
                np.concatenate(symbols),
                np.concatenate(after),
            )


def _references(index: Array, sines: Array, phase: Array) -> tuple[Array, Array]:
    """The propagators of a few uniform media, and the shares (reference, u, frequency) that interpolate them.

    The screens carry the phase of waves along v, so the propagators leave out what their index adds to it.
    """
    low, high = index.real.min(0), index.real.max(0)
    center, loss = (low + high) / 2, index.imag.mean(0)
    offsets = index - center
    symbol = _propagator(center, sines, phase) * _phasors(phase * (center - 1))
    if float(abs(offsets[:, -1] - 1j * loss[-1]).max()) < _UNIFORM:
        slant = 1 / np.sqrt(1 - np.minimum((sines / center) ** 2, _WIDEST**2)) - 1
        return (symbol * np.exp(phase * loss * slant))[None], np.ones((1, *index.shape), np.complex64)
    radius = abs(offsets).max(0) + np.float32(1e-9)
    places = offsets / radius
    nodes = _nodes(places[:, -1], float(radius[-1]))
    others = center + nodes[:, None, None] * radius
    squares = np.minimum(sines**2, (_WIDEST * (center - radius)) ** 2)
    changes = np.sqrt(others**2 - squares) - others - (np.sqrt(center**2 - squares) - center)
    shares = np.ones((len(nodes), *index.shape), np.complex64)
    for i, j in permutations(range(len(nodes)), 2):
        shares[i] *= (places - nodes[j]) * (1 / (nodes[i] - nodes[j]))
    return symbol * _phasors(-phase * changes), shares


def _nodes(places: Array, radius: float) -> Array:
    """Where the references lie, among indices whose offsets from their centre are `radius` · `places`.

    Two are enough for a narrow range or for two tissues. They are the Gauss nodes of the row's distribution.
    """
    mean = float(places.real.mean())
    offsets = places.real - mean
    variance = float(offsets @ offsets) / len(offsets) + 1e-12
    skew = float(offsets**2 @ offsets) / len(offsets) / variance / 2
    nodes = mean + skew + np.sqrt(skew**2 + variance) * np.array([-1, 1])
    residuals = abs((places - nodes[0]) * (places - nodes[1]))
    rank = len(residuals) * 19 // 20
    if radius**2 * np.partition(residuals, rank)[rank] < _CURVATURE and np.ptp(nodes) > 0.3:
        return nodes.astype(np.float32)
    count = 3 + max(int(2 * radius / _PER_REFERENCE) - 1, 0)
    return np.cos(np.linspace(0, np.pi, count), dtype=np.float32)


def _propagator(index: Array | np.float32, sines: Array, phase: Array) -> Array:
    """exp(−i·kz·Δv) in a uniform medium, where the background's k·Δv is `phase`."""
    squares = index**2 - sines**2
    root = np.sqrt(abs(squares))
    grazing = np.clip((abs(sines) / index - _WIDEST) / (1 - _WIDEST), 0, 1)
    decay = np.where(squares < 0, root, 0) + _DAMPING * grazing**2
    return _phasors(-phase * np.where(squares < 0, 0, root)) * np.exp(-phase * decay)


def _softened(squares: Array) -> Array:
    """The square root's magnitude, kept away from 0."""
    return (squares**2 + np.float32(_GRAZING**4)) ** 0.25


def _phasors(angles: Array) -> Array:
    values = np.empty(angles.shape, np.complex64)
    values.real, values.imag = np.cos(angles), np.sin(angles)
    return values


def _exp(exponents: Array) -> Array:
    """Several times faster than NumPy's complex exponential."""
    return _phasors(np.ascontiguousarray(exponents.imag)) * np.exp(np.ascontiguousarray(exponents.real))
