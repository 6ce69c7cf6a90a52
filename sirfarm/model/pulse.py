"""The two-way waveform."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.model.checks import Array, frozen, real_array, within
from sirfarm.model.signals import Gaussian, Signal


class Pulse:
    """The two-way waveform w, with an envelope peak of 1 at t = 0. Make one with a class method."""

    def __init__(self, signals: tuple[Signal, ...], center_frequency: float, bandwidth: float) -> None:
        self._signals = signals
        self._index = frozen(0)  # which signal each (transmit, element) sends, by broadcasting
        self.center_frequency = center_frequency
        self.bandwidth = bandwidth

    @classmethod
    def gaussian(cls, center_frequency: float, bandwidth: float) -> "Pulse":
        """A cosine under a Gaussian. `bandwidth` is the two-way fraction at −6 dB, such as 0.7."""
        center_frequency = within("center_frequency", center_frequency, 1e3, 2e9, " Hz")
        bandwidth = within("bandwidth", bandwidth, 0.005, 2)
        return cls((Gaussian(center_frequency, bandwidth),), center_frequency, bandwidth)

    def waveform(self, times: ArrayLike) -> Array:
        """w at the given times, in seconds."""
        times = real_array("times", times)
        frequencies, spectra = self._table
        terms = spectra.T * np.where(frequencies > 0, 2, 1)[:, None] * frequencies[1]
        values = np.zeros((times.size, len(spectra)))
        inside = np.flatnonzero(abs(times.ravel() - np.mean(self._support)) < 0.5 / frequencies[1])
        for part in np.array_split(inside, 1 + len(inside) * len(frequencies) // 2_000_000):
            values[part] = (np.exp(2j * np.pi * times.ravel()[part, None] * frequencies) @ terms).real
        return values.T[self._index].reshape(self._index.shape + times.shape)

    def __repr__(self) -> str:
        return f"<Pulse of {self.center_frequency / 1e6:.4g} MHz, bandwidth {self.bandwidth:.2g}>"

    def _spectra(self, frequencies: Array) -> Array:
        """The Fourier transform of each distinct waveform, of shape (waveform, frequency)."""
        return np.array([signal.spectrum(frequencies) for signal in self._signals], complex)

    @cached_property
    def _support(self) -> tuple[float, float]:
        supports = np.array([signal.support for signal in self._signals])
        return supports[:, 0].min(), supports[:, 1].max()

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Evenly spaced frequencies from 0 that describe the waveforms in full, and the spectra there."""
        period = 8 * np.ptp(self._support)
        frequencies = np.arange(int(max(s.limit for s in self._signals) * period) + 2) / period
        return frequencies, self._spectra(frequencies)

    def _band_edges(self, levels: Array) -> Array:
        """For each level, the frequency above which no waveform keeps that share of its two-norm."""
        frequencies, spectra = self._table
        tail = _tail_shares(spectra)
        return frequencies[np.minimum((tail > levels[:, None]).sum(1), len(frequencies) - 1)]

    def _extent(self, level: float) -> tuple[float, float]:
        """The times before and after which no waveform keeps `level` of its two-norm."""
        frequencies, spectra = self._table
        period, count = 1 / frequencies[1], 2 * len(frequencies)
        start = np.mean(self._support) - period / 2
        values = np.fft.irfft(spectra * np.exp(2j * np.pi * frequencies * start), count)
        first, last = (
            count - 1 - (_tail_shares(values[:, ::-1]) > level).sum(),
            (_tail_shares(values) > level).sum(),
        )
        return float(start + first * period / count), float(start + last * period / count)


def _tail_shares(rows: Array) -> Array:
    """The greatest share of a row's two-norm that lies at or after each column."""
    tails = np.cumsum(abs(rows[:, ::-1]) ** 2, axis=1)[:, ::-1]
    return np.sqrt((tails / np.maximum(tails[:, :1], np.finfo(float).tiny)).max(0))
