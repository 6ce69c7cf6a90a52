"""The frequencies that are marched, and the low-pass that stands in for the pulse until the last stage."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sirfarm.model.checks import Array
from sirfarm.model.medium import Medium
from sirfarm.model.pulse import Pulse

_ORDER = 8  # of the low-pass exp(−(f / corner) ** order)
_END = 1.23  # corners; the low-pass is 0.005 there
_RINGING = 1.6  # periods of the corner frequency, on each side of an echo
_FLOOR = 1e-3
_MIN_WEIGHT = 0.02
_POINTS = 512


@dataclass(frozen=True)
class EchoBand:
    """`envelope` is the greatest spectrum of any waveform at `frequencies`, with a peak of 1."""

    frequencies: Array
    envelope: Array
    corner: float
    edge: float  # above this the pulses are negligible

    @classmethod
    def of(cls, pulses: Sequence[Pulse], error: float) -> "EchoBand":
        edge = float(max(pulse._band_edges(np.array([error]))[0] for pulse in pulses))
        frequencies, envelope = np.linspace(0, edge, _POINTS), np.zeros(_POINTS)
        for pulse in set(pulses):
            own, spectra = pulse._table
            heights = abs(spectra) / np.maximum(abs(spectra).max(1, keepdims=True), 1e-300)
            envelope = np.maximum(envelope, np.interp(frequencies, own, heights.max(0)))
        corner = float((frequencies / (-np.log(envelope / 2 + 1e-300)) ** (1 / _ORDER)).max())
        return cls(frequencies, envelope, corner, edge)

    @property
    def end(self) -> float:
        return max(_END * self.corner, self.edge)

    @property
    def ringing(self) -> float:
        """For how many seconds before and after an echo the low-pass rings."""
        return _RINGING / self.corner

    def low_pass(self, frequencies: Array) -> Array:
        """It is analytic, so the frequencies may be complex."""
        return np.exp(-((frequencies / self.corner) ** _ORDER))

    def response(self, frequencies: Array) -> Array:
        """The low-pass, kept away from 0 so that it can be divided out."""
        gains = self.low_pass(frequencies)
        return gains + _FLOOR**2 / (gains + 1e-12)

    def weights(self, chunks: Array, medium: Medium, depths: Sequence[float]) -> Array:
        """For frequencies (chunk, frequency), each chunk's share of the peak of echoes from these depths."""
        losses = 2 * np.array(depths)[:, None] * medium.wavenumber(self.frequencies).imag
        logs = np.log(self.envelope + 1e-300) + losses
        spectrum = np.exp(logs - logs.max(1, keepdims=True)).max(0)
        # Elements hear low frequencies from all around, and those cost little, so they get the full weight.
        spectrum = np.maximum.accumulate(spectrum[::-1])[::-1]
        return np.maximum(np.interp(chunks, self.frequencies, spectrum).max(1), _MIN_WEIGHT)
