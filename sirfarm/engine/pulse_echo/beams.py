"""Transmits as beams: real weights and delays, followed by one filter for the whole beam.

A plain transmit is one beam, whose filter is the pulse. Attenuation is applied to a trace by its time,
which counts each element's delay as if it were path; undoing that is a filter that differs from element
to element, as waveforms of their own do. Those filters span a space of few dimensions, and each
dimension is one beam.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sirfarm.engine.accuracy import TAIL_SHARE
from sirfarm.engine.attenuation import decay_rates
from sirfarm.model.checks import Array
from sirfarm.model.medium import Medium
from sirfarm.model.pulse import Pulse
from sirfarm.model.recording import Conditions, Recording

_MAX_GROWTH = 2.0  # nepers between the filters of one beam, so that its terms do not cancel


@dataclass(frozen=True, eq=False)
class Beam:
    """`elements` fire with `weights`, `delays` seconds after `offset`."""

    recording: int
    transmit: int
    elements: Array
    weights: Array
    delays: Array
    offset: float
    waveforms: Array  # which of the pulse's waveforms each element sends
    mix: Array  # each element's share in the beam's filter

    def filter(self, spectra: Array, decays: Array) -> Array:
        """The beam's filter, from the pulse's `spectra` (waveform, frequency) and the decay rates."""
        used = np.flatnonzero(self.mix)
        return self.mix[used] @ _filters(spectra[self.waveforms[used]], self.delays[used], decays)


def beams_of(recordings: Sequence[Recording], conditions: Conditions) -> list[Beam]:
    """In the order of recordings and transmits. A silent transmit has none."""
    return [beam for i, recording in enumerate(recordings) for beam in _beams(i, recording, conditions)]


def _beams(index: int, recording: Recording, conditions: Conditions) -> Iterator[Beam]:
    pulse, transmits = recording.pulse, recording.transmits
    error = TAIL_SHARE * conditions.error
    stop = conditions.start + recording.time_samples / conditions.sampling_frequency
    decays, spectra = _sketch(pulse, conditions.medium, error, max(stop - recording.span[0], 0))
    fastest = abs(decays).max()
    waveforms = np.broadcast_to(pulse._index, transmits.delays.shape)
    for transmit, active in enumerate(transmits._active):
        fired = transmits.delays[transmit, active]
        spans = np.floor((fired - fired.min(initial=np.inf)) * fastest / _MAX_GROWTH)
        for span in np.unique(spans):
            elements, offset = np.flatnonzero(active)[spans == span], fired[spans == span].min()
            delays, own = fired[spans == span] - offset, waveforms[transmit, elements]
            weights = transmits.apodization[transmit, elements]
            if np.ptp(own) == 0 and fastest * delays.max() == 0:
                terms = [(np.ones(len(elements)), np.eye(1, len(elements))[0])]
            else:
                basis = _span_of(_filters(spectra[own], delays, decays), error)
                terms = list(zip(basis, basis, strict=True))
            for share, mix in terms:
                yield Beam(index, transmit, elements, weights * share, delays, offset, own, mix)


def _sketch(pulse: Pulse, medium: Medium, error: float, flight: float) -> tuple[Array, Array]:
    """Decay rates, and enough of the spectra to tell the waveforms apart after up to `flight` seconds."""
    frequencies, spectra = pulse._table
    inside = np.flatnonzero(frequencies <= pulse._band_edges(np.array([error]))[0])[::4]
    frequencies, spectra = frequencies[inside], spectra[:, inside]
    decays = decay_rates(medium, frequencies)
    losses = np.exp(-np.linspace(0, flight, 5)[:, None] * (decays.real - decays[0].real))
    norms = np.sqrt(losses**2 @ (abs(spectra) ** 2).sum(0))
    return decays, spectra * (losses / np.maximum(norms, 1e-150)[:, None]).max(0) * norms[0]


def _filters(spectra: Array, delays: Array, decays: Array) -> Array:
    return spectra * np.exp(delays[:, None] * decays)


def _span_of(filters: Array, error: float) -> Array:
    """Orthonormal real rows (term, element) whose combinations give the filters (element, frequency)."""
    triangle = np.asarray(np.linalg.qr(np.c_[filters.real, filters.imag].T, "r"))
    left, sizes, _ = np.linalg.svd(triangle.T, full_matrices=False)  # with no long right vectors to make
    left_over = np.sqrt(np.cumsum(sizes[::-1] ** 2))[::-1]
    return left.T[left_over > error * left_over[0]]
