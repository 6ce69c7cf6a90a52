"""Any sequence from the full matrix: one matrix product per frequency, whatever the scatterers.

Like `postprocess`, this is written against an array library.
"""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from sirfarm.engine.pulse_echo.postprocess import Postprocessor
from sirfarm.model.checks import Array
from sirfarm.model.recording import Recording

_BINS_AT_ONCE = 4
SPECTRA_AT_ONCE = 2**24  # values


class FullMatrix:
    def __init__(self, postprocessor: Postprocessor, traces: Array, index: Array) -> None:
        """Row `index[i, j]` of `traces` is what element j hears of element i."""
        self._postprocessor, self._index, self._xp = postprocessor, index, postprocessor.library.xp
        self._traces, self._bins = traces, postprocessor.library.grain * _BINS_AT_ONCE

    def write_rf(self, recordings: Sequence[Recording], out: list[Array]) -> None:
        """Add the RF of each recording to `out`. The traces are released on the way, so call it once."""
        postprocessor = self._postprocessor
        single = [r.transmits._active.sum(1).max() <= 1 for r in recordings]
        for recording, rf in compress(zip(recordings, out, strict=True), single):
            self._pick(recording, rf)
        if all(single):
            return
        spectra = postprocessor.spectra(self._traces, np.arange(len(self._traces)))
        del self._traces
        for recording, rf, done in zip(recordings, out, single, strict=True):
            step = max(1, SPECTRA_AT_ONCE // (postprocessor.time_axis.bins * rf.shape[2]))
            for first in range(0, 0 if done else len(rf), step):
                self._combine(spectra, recording, slice(first, first + step), rf)

    def _pick(self, recording: Recording, rf: Array) -> None:
        """Transmits of one element each."""
        postprocessor, transmits = self._postprocessor, recording.transmits
        pulses, add = postprocessor.pulse_spectra(recording.pulse), postprocessor.sampler(recording)
        waveforms = np.broadcast_to(recording.pulse._index, transmits.delays.shape)
        turns = -2j * np.pi * postprocessor.time_axis.frequencies
        for k, i in np.argwhere(transmits._active):
            delay = transmits.delays[k, i]
            drive = transmits.apodization[k, i] * (np.exp(turns * delay) if delay else 1)
            spectra = postprocessor.spectra(self._traces, self._index[i, transmits.receivers])
            add(spectra, pulses[waveforms[k, i]] * drive, rf[k])

    def _combine(self, matrix: Array, recording: Recording, chosen: slice, rf: Array) -> None:
        xp, postprocessor, transmits = self._xp, self._postprocessor, recording.transmits
        used, pulses = (
            np.flatnonzero(transmits._active[chosen].any(0)),
            postprocessor.pulse_spectra(recording.pulse),
        )
        shared = pulses[0] if len(pulses) == 1 else np.maximum(abs(pulses).max(0), 1e-300)
        own = xp.asarray((pulses / shared).T, postprocessor.complex) if len(pulses) > 1 else None
        waveforms = xp.asarray(
            np.broadcast_to(recording.pulse._index, transmits.delays.shape)[chosen][:, used]
        )
        index = xp.asarray(self._index[np.ix_(used, transmits.receivers)])
        delays, weights = (
            np.nan_to_num(transmits.delays[chosen][:, used]),
            transmits.apodization[chosen][:, used],
        )

        spectra = xp.empty((len(delays), len(matrix), index.shape[1]), postprocessor.complex)
        for bins, drives in self._drives(delays, weights):
            if own is not None:
                drives *= own[bins][:, waveforms]
            spectra[:, bins] = (drives @ self._gathered(matrix[bins], index)).swapaxes(0, 1)
        add = postprocessor.sampler(recording)
        for transmit, spectrum in zip(rf[chosen], spectra, strict=True):
            add(spectrum, shared, transmit)

    def _gathered(self, spectra: Array, index: Array) -> Array:
        if self._xp is not np:
            return self._xp.take(spectra, index, axis=1)
        from sirfarm.engine.cpu.sorting import gathered  # imported here: it brings Numba

        return gathered(spectra, index)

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
