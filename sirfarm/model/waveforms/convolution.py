"""A convolution of signals, and what is measured on it: its envelope's peak, its band and its tails."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import ifft, next_fast_len

from sirfarm.errors import InputError
from sirfarm.model.checks import Array
from sirfarm.model.waveforms.signals import Signal, delay

_MAX_VALUES = 2**24  # in the table of spectra
_BATCH = 2**20
_TIE = 1e-9  # of an envelope's peak: whatever comes this close is as high
_TWIN = 1e-6  # and whatever comes this close is the other end of a symmetric plateau,
_PLATEAU = 0.9  # if the envelope stays this high between the two
_CANDIDATES = 32
_HALF = 10 ** (-6 / 20)


@dataclass(frozen=True, eq=False)
class Convolution:
    """Of `factors`, the first of which holds `count` waveforms and each other one."""

    factors: tuple[Signal, ...]
    count: int = 1

    @property
    def limit(self) -> float:
        return min(factor.limit for factor in self.factors)

    @property
    def support(self) -> tuple[float, float]:
        first, last = np.sum([factor.support for factor in self.factors], axis=0)
        return first, last

    def spectra(self, frequencies: Array) -> Array:
        """Of shape (waveform, frequency)."""
        spectra = np.zeros((self.count, len(frequencies)), complex)
        inside = np.flatnonzero(frequencies <= self.limit)
        for part in batches(len(inside), max(self.count // 4, 16)):
            values = self.factors[0].spectrum(frequencies[inside[part]])
            for factor in self.factors[1:]:
                values = values * factor.spectrum(frequencies[inside[part]])
            spectra[:, inside[part]] = values
        return spectra

    @cached_property
    def table(self) -> tuple[Array, Array]:
        """Evenly spaced frequencies from 0 that describe the waveforms in full, and the spectra there."""
        length = np.ptp(self.support)
        cycles = self.limit * length
        if 4 * cycles * max(self.count, 32) > _MAX_VALUES:
            raise InputError(
                f"The pulse has {self.count:,} distinct waveforms that last {length:.3g} s and reach "
                f"{self.limit:.3g} Hz, which is too much to hold. Use fewer or shorter ones, or a lower rate."
            )
        period = (8 if 32 * cycles * self.count < _MAX_VALUES else 4) * length
        frequencies = np.arange(int(self.limit * period) + 2) / period
        return frequencies, self.spectra(frequencies)

    def band(self) -> tuple[float, float]:
        """The outermost frequencies at which the waveforms' mean power is 6 dB below its greatest."""
        frequencies, spectra = self.table
        coarse = np.linalg.norm(spectra, axis=0)

        def around(index: int) -> tuple[Array, Array]:
            fine = np.linspace(max(index - 1, 0), index + 1, 129) * frequencies[1]
            return fine, np.linalg.norm(self.spectra(fine), axis=0)

        level = _HALF * around(int(coarse.argmax()))[1].max()
        ends = []
        for side in (0, -1):
            fine, heights = around(np.flatnonzero(coarse >= level)[side])
            inner = np.flatnonzero(heights >= level)[side]
            pair = [np.clip(inner + (1 if side else -1), 0, len(fine) - 1), inner]
            ends.append(float(np.interp(level, heights[pair], fine[pair])))
        return ends[0], ends[1]

    def nodes(self, reach: float) -> tuple[Array, Array]:
        """Frequencies and weights that integrate the spectra for times within `reach` of the middle.

        An evenly spaced sum would repeat in time, and fold back the tails that an edge of the band gives.
        """
        panels = int(self.limit * (reach + np.ptp(self.support) / 2) / 6) + 1
        places, weights = np.polynomial.legendre.leggauss(24)
        width = self.limit / panels
        return (np.arange(panels)[:, None] + (places + 1) / 2).ravel() * width, np.tile(
            weights * width, panels
        )

    def peak(self) -> tuple[float, float]:
        """The time and height of the highest envelope.

        Of a flat top it is the middle, also where its two ends overshoot alike. Of equal peaks that stand
        apart it is the first.
        """
        step, rows, times = self._rough_peaks()
        frequencies, weights = self.nodes(np.ptp(self.support))
        terms = (self.spectra(frequencies)[rows]) * weights
        turn = 2j * np.pi * frequencies
        for _ in range(6):  # Newton's method on the squared envelope
            turned = terms * np.exp(times[:, None] * turn)
            value, slope, bend = turned.sum(1), turned @ turn, turned @ turn**2
            falling = np.maximum(
                -(abs(slope) ** 2 + (value.conj() * bend).real), 1e-9 * abs(value / step) ** 2
            )
            times = times + np.clip((value.conj() * slope).real / falling, -step, step)
        heights = abs((terms * np.exp(times[:, None] * turn)).sum(1))
        level = heights.max() * (1 - _TIE)
        best = np.where(heights >= heights.max() * (1 - _TIE / 2), times, np.inf).argmin()
        twins = times[(rows == rows[best]) & (heights >= heights.max() * (1 - _TWIN))]
        if np.ptp(twins) > 2 * step:
            between = np.linspace(twins.min(), twins.max(), 65)
            if abs(np.exp(between[:, None] * turn) @ terms[best]).min() >= _PLATEAU * heights.max():
                return float(between.mean()), float(heights.max())

        def excess(steps: float) -> float:
            return float(abs(terms[best] @ np.exp((times[best] + steps * step) * turn)) - level)

        from scipy.optimize import brentq  # slow to import, and most pulses never come here

        ends = []
        for stride in (-1.0, 1.0):
            inner = 0.0
            while excess(inner + stride) > 0:
                inner += stride * (1 + abs(inner) / 8)
                while excess(inner) <= 0:
                    inner -= stride
            ends.append(brentq(excess, inner, inner + stride, xtol=1e-11))
        return float(times[best] + step * np.mean(ends)), float(heights.max())

    def _rough_peaks(self) -> tuple[float, Array, Array]:
        """A time step that resolves the envelopes, and the waveforms and times of their highest crests."""
        frequencies, spectra = self.table
        strongest = abs(spectra).max(0)
        bins = np.flatnonzero(strongest > 1e-7 * strongest.max())[-1] + 1
        size, start = next_fast_len(8 * bins), np.mean(self.support) - 0.5 / frequencies[1]
        step = 1 / (size * frequencies[1])
        shift = delay(frequencies[:bins], -start) * np.where(frequencies[:bins] > 0, 1, 0.5)
        near = abs(np.arange(size) - size / 2) * step < np.ptp(self.support)
        found = []
        for part in batches(self.count, size):
            envelopes = abs(ifft(spectra[part, :bins] * shift, size))
            left, middle, right = envelopes[:, :-2], envelopes[:, 1:-1], envelopes[:, 2:]
            crests = np.nonzero(
                (middle > left) & (middle >= right) & (middle > middle.max() / 2) & near[1:-1]
            )
            left, middle, right = left[crests], middle[crests], right[crests]
            offsets = (right - left) / (2 * ((middle - left) + (middle - right)))
            heights = middle + (right - left) * offsets / 4
            found.append([heights, crests[0] + part.start, start + (crests[1] + 1 + offsets) * step])
        heights, rows, times = np.concatenate(found, axis=1)
        order = np.lexsort((times, -np.round(heights / heights.max(), 7)))[:_CANDIDATES]
        order = order[heights[order] > 0.98 * heights.max()]
        return step, rows[order].astype(int), times[order]

    @cached_property
    def _edge(self) -> tuple[float, float]:
        """The greatest height and slope with which a spectrum meets `limit`, over its two-norm."""
        frequencies, spectra = self.table
        norms = np.maximum(np.sqrt(2 * frequencies[1]) * np.linalg.norm(spectra, axis=1), 1e-300)
        step = frequencies[1] / 64
        last = self.limit * (1 - 1e-14) - np.array([0, step])
        edge = self.spectra(last) * delay(last, -sum(self.support) / 2) / norms[:, None]
        return float(abs(edge[:, 0]).max()), float(abs(np.diff(edge)).max() / step)

    def ringing(self, level: float) -> float:
        """For how long, outside the support, the edge of the band rings with `level` of the two-norm.

        A step in the spectrum rings as 1/time, and a kink as 1/time².
        """
        height, slope = self._edge
        of_step = (height / level) ** 2 / (2 * np.pi**2)
        of_kink = ((slope / level) ** 2 / (24 * np.pi**4)) ** (1 / 3)
        return float(1.5 * of_step + 3.2 * of_kink)


def batches(count: int, width: int) -> Iterator[slice]:
    """Runs of `count` rows of that width, each small enough to work on at once."""
    step = max(1, _BATCH // width)
    return (slice(first, first + step) for first in range(0, count, step))
