"""What a row of elements radiates through tissue that varies: each one's field times its marched factor."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from sirfarm.engine.cpu.complex_vectors import split_parts
from sirfarm.engine.cpu.marched.operations import CpuOperations
from sirfarm.engine.cpu.marched.responses import modulate
from sirfarm.engine.marching.frame import Frame
from sirfarm.engine.marching.layout import CHUNK, layer_edges
from sirfarm.engine.marching.resolution import Resolution
from sirfarm.engine.marching.tissue_slice import slice_around
from sirfarm.engine.marching.wavefield import Wavefield
from sirfarm.engine.one_way.excitation import Excitation
from sirfarm.engine.one_way.radiation import Radiation
from sirfarm.model.checks import Array
from sirfarm.model.face import bounding_box

_CODA = 8  # periods by which scattered waves may lead or follow the straight ray
_PER_CYCLE = 4  # marched frequencies in each cycle that the coda's end makes along the spectrum
_MAX_BAND = 4  # centre frequencies. Above that, the factor is the straight ray's delay
_MIN_WEIGHT = 0.05
_POINTS_AT_ONCE = 512


class RefractedRadiation(Radiation):
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        medium, points, frame = self._medium, self._points, Frame.of(self._firing.probe)
        assert medium.reference_frequency is not None
        self._sources = self._firing.probe.centers[self._firing.elements, ::2]
        self._places = frame.of_points(points)
        wavelength, self._resolution = medium.sound_speed / medium.reference_frequency, Resolution()
        cell = bounding_box(self._places)
        self._tissue = slice_around(medium, frame, self._sources, cell, wavelength, self._resolution)
        sparse = self._places[:: max(len(points) // _POINTS_AT_ONCE, 1)]
        rays = self._tissue.ray_excess(self._sources, sparse[:, 1], sparse[:, 0])
        self._coda = _CODA / medium.reference_frequency + float(abs(rays).max()) / 4
        self._room = int((float(abs(rays).max()) + 2 * self._coda) * self._rate)

    def _tail(self, coefficients: Excitation) -> int:
        return super()._tail(coefficients) + self._room

    def spectra(self, coefficients: Excitation) -> Iterator[tuple[Array, Array, Array, int]]:
        tail = self._tail(coefficients)
        size = fft.next_fast_len(self._longest + len(coefficients.values) + 2 * tail, real=True)
        pulse, bins = (
            fft.rfft(np.pad(coefficients.values, (tail, 0)), size),
            fft.rfftfreq(size, 1 / self._rate),
        )
        chunks, weights = self._marched(bins, abs(pulse))
        band = int(np.searchsorted(bins, chunks.max()))
        # With the straight ray's delay taken out, a factor is smooth in frequency.
        spread = CubicSpline(chunks.ravel(), np.eye(chunks.size))(bins[:band]).T.astype(np.complex64)
        for which, factors in self._factors(chunks, weights):
            rays = self._tissue.ray_excess(self._sources, self._places[which, 1], self._places[which, 0])
            total = np.zeros((len(which), len(bins)), complex)
            for slot, (factor, delays) in enumerate(zip(factors, rays[..., None], strict=True)):
                own = self._spectra_of(self._firing.only(np.array([slot])), which, size)
                own = own * _phasors(-delays, bins)
                own[:, :band] *= (factor * _phasors(delays, chunks.ravel())) @ spread
                total += own
            yield which, self._starts[which] + coefficients.first - tail, total * pulse, size

    def transform(self, frequency: float) -> Array:
        out = np.zeros(len(self._points), complex)
        for which, factors in self._factors(np.full((1, CHUNK), frequency), [1.0]):
            for slot, factor in enumerate(factors[..., 0]):
                out[which] += factor * self._transform_of(
                    self._firing.only(np.array([slot])), which, frequency
                )
        return out

    def _marched(self, bins: Array, heights: Array) -> tuple[Array, list[float]]:
        """The chunks of frequencies to march, and their weights in the spectrum."""
        above = np.sqrt(np.cumsum(heights[::-1] ** 2)[::-1])
        end = bins[np.count_nonzero(above > self._resolution.band_error * above[0]) - 1]
        center = self._medium.sound_speed / self._tissue.wavelength
        end = float(np.clip(end, center, _MAX_BAND * center))
        count = int(end * self._coda * _PER_CYCLE / CHUNK + 1) * CHUNK
        chunks = (np.arange(count).reshape(-1, CHUNK) + 0.5) * end / (count - 0.5)
        peaks = np.maximum.accumulate(heights[::-1])[::-1] / max(heights.max(), 1e-300)
        return chunks, np.maximum(np.interp(chunks[:, 0], bins, peaks), _MIN_WEIGHT).tolist()

    def _factors(self, chunks: Array, weights: list[float]) -> Iterator[tuple[Array, Array]]:
        """For some points at a time: their indices, and the factors (element, point, frequency)."""
        tissue, operations, slots = self._tissue, CpuOperations(), np.arange(len(self._sources))
        wavefield = Wavefield(
            tissue, self._sources, chunks, weights, self._resolution, operations, through_last_stage=False
        )
        edges = layer_edges(tissue, self._resolution.tile * tissue.wavelength)
        layers = np.searchsorted([v[0] for v in edges[1:]], self._places[:, 0])
        for layer, v in enumerate(edges):
            members = np.flatnonzero(layers == layer)
            grids = wavefield.cross(v, bounding_box(self._places[members])[:, 1] if len(members) else None)
            for first in range(0, len(members), _POINTS_AT_ONCE):
                which = members[first : first + _POINTS_AT_ONCE]
                factors = split_parts(np.ones((len(grids), len(slots), len(which), CHUNK), np.complex64))
                for own, grid in zip(factors, grids, strict=True):
                    modulate(own, grid.values, slots, grid.stencils(self._places[which]))
                yield which, np.concatenate(factors[..., :CHUNK] + 1j * factors[..., CHUNK:], 2)


def _phasors(delays: Array, frequencies: Array) -> Array:
    angles = (2 * np.pi * delays * frequencies).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)
