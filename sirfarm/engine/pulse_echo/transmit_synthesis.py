"""Any sequence from the full matrix: one matrix product for each frequency, whatever the scatterers.

Like `finish`, this is written against an array library.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from sirfarm.engine.pulse_echo.postprocess import Postprocessor
from sirfarm.model.checks import Array
from sirfarm.model.recording import Recording

_TRACES_AT_ONCE = 64
_BINS_AT_ONCE = 8
SPECTRA_AT_ONCE = 2**24  # values


class FullMatrix:
    def __init__(self, postprocessor: Postprocessor, traces: Array, index: Array) -> None:
        """Row `index[i, j]` of `traces` is what element j hears of element i."""
        self._postprocessor, self._index, self._xp = postprocessor, index, postprocessor.library.xp
        self._spectra = self._xp.empty(
            (len(traces), len(postprocessor.time_axis.frequencies)), postprocessor.complex
        )
        self._traces, self._bins = (postprocessor.library.grain * n for n in (_TRACES_AT_ONCE, _BINS_AT_ONCE))
        for first in range(0, len(traces), self._traces):
            rows = slice(first, first + self._traces)
            self._spectra[rows] = postprocessor.spectra(traces[rows])

    def write_rf(self, recordings: Sequence[Recording], out: list[Array]) -> None:
        for recording, rf in zip(recordings, out, strict=True):
            if recording.transmits._active.sum(1).max() <= 1:
                self._pick(recording, rf)
                continue
            step = max(1, SPECTRA_AT_ONCE // (self._postprocessor.time_axis.bins * rf.shape[2]))
            for first in range(0, len(rf), step):
                self._combine(recording, slice(first, first + step), rf)

    def _pick(self, recording: Recording, rf: Array) -> None:
        """Transmits of one element each."""
        postprocessor, transmits, frequencies = (
            self._postprocessor,
            recording.transmits,
            self._postprocessor.time_axis.frequencies,
        )
        pulses = postprocessor.shaped(recording.pulse._spectra(frequencies))
        waveforms = np.broadcast_to(recording.pulse._index, transmits.delays.shape)
        sample = postprocessor.sampler(recording)
        for k, i in np.argwhere(transmits._active):
            drive = transmits.apodization[k, i] * np.exp(-2j * np.pi * frequencies * transmits.delays[k, i])
            spectra = self._spectra[self._xp.asarray(self._index[i, transmits.receivers])]
            spectra *= pulses[int(waveforms[k, i])] * self._xp.asarray(drive, postprocessor.complex)
            rf[k] = sample(spectra)

    def _combine(self, recording: Recording, chosen: slice, rf: Array) -> None:
        xp, postprocessor, transmits = self._xp, self._postprocessor, recording.transmits
        frequencies, used = (
            postprocessor.time_axis.frequencies,
            np.flatnonzero(transmits._active[chosen].any(0)),
        )
        pulses = postprocessor.shaped(recording.pulse._spectra(frequencies)).T
        waveforms = np.broadcast_to(recording.pulse._index, transmits.delays.shape)[chosen][:, used]
        index = xp.asarray(self._index[np.ix_(used, transmits.receivers)])

        spectra = xp.empty((len(waveforms), len(frequencies), index.shape[1]), postprocessor.complex)
        delays, weights = (
            np.nan_to_num(transmits.delays[chosen][:, used]),
            transmits.apodization[chosen][:, used],
        )
        for bins, drives in self._drives(delays, weights):
            drives *= pulses[bins][:, xp.asarray(waveforms)] if pulses.shape[1] > 1 else pulses[bins, :, None]
            spectra[:, bins] = (drives @ xp.take(self._by_frequency[bins], index, axis=1)).swapaxes(0, 1)
        sample = postprocessor.sampler(recording)
        for transmit, spectrum in zip(rf[chosen], spectra, strict=True):
            transmit[...] = sample(spectrum.T)

    def _drives(self, delays: Array, weights: Array) -> Iterator[tuple[slice, Array]]:
        """The elements' drives (frequency, transmit, element), for one block of frequencies at a time."""
        xp, time_axis, dtype = self._xp, self._postprocessor.time_axis, self._postprocessor.complex
        # Delays advance from block to block in float64, and within a block by a table.
        turn = -2j * np.pi * time_axis.rate / time_axis.period * delays
        steps = xp.asarray(np.exp(turn * np.arange(self._bins)[:, None, None]), dtype)
        drive, leap = xp.asarray(weights, complex), xp.asarray(np.exp(turn * self._bins))
        for first in range(0, time_axis.bins, self._bins):
            stop = min(first + self._bins, time_axis.bins)
            yield slice(first, stop), steps[: stop - first] * drive.astype(dtype)
            drive = drive * leap
        for first in range(time_axis.bins, len(time_axis.frequencies), self._bins):
            nodes = slice(first, first + self._bins)
            phases = np.exp(-2j * np.pi * time_axis.frequencies[nodes, None, None] * delays)
            yield nodes, xp.asarray(weights * phases, dtype)

    @cached_property
    def _by_frequency(self) -> Array:
        turned = self._xp.empty(self._spectra.shape[::-1], self._spectra.dtype)
        for first in range(0, len(self._spectra), self._traces):
            turned[:, first : first + self._traces] = self._spectra[first : first + self._traces].T
        return turned
