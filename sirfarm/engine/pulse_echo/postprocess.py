"""From summed traces to RF: attenuation, the prefilter, the pulse and the user's sampling, all at once.

These stages are dense, and are written against an array library so that any backend can run them.
"""

import operator
import threading
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, reduce
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from sirfarm.engine.accuracy import TAIL_SHARE, finishing_precision
from sirfarm.engine.attenuation import decay_rates
from sirfarm.engine.pulse_echo.attenuation_series import attenuation_series
from sirfarm.engine.pulse_echo.beams import Beam
from sirfarm.engine.pulse_echo.slow_waves import SlowWaves
from sirfarm.engine.pulse_echo.time_axis import TimeAxis
from sirfarm.model.checks import Array
from sirfarm.model.pulse import Pulse
from sirfarm.model.recording import Recording

_SERIES_SHARE = TAIL_SHARE / 4
MAX_CHANNEL_FFT = 2**17  # longer signals would not stay in any cache, sixteen at a time
_TRACES_AT_ONCE = 64


class Library(NamedTuple):
    """An array module like NumPy, and its FFT module like `scipy.fft`."""

    xp: Any
    fft: Any
    grain: int = 1  # how many times more work than fits a core's cache it likes in one call


HOST = Library(np, scipy.fft)


class Postprocessor:
    """Spectra are (frequency, trace): the bins of the time axis, and then any nodes."""

    def __init__(self, time_axis: TimeAxis, length: int, library: Library = HOST) -> None:
        """For traces of `length` samples."""
        self.time_axis, self.library = time_axis, library
        self.real = finishing_precision(time_axis.conditions)
        self.complex = np.result_type(self.real, np.complex64)
        self._decay_rates = decay_rates(time_axis.conditions.medium, time_axis.frequencies)
        self._decays = self._decay_rates / time_axis.rate
        self._length = min(length, time_axis.period)
        omega = 2 * np.pi * time_axis.frequencies / time_axis.rate
        self._nodes = omega[time_axis.bins :]
        self._windows, self._gains = self._series()
        self._forward, self._backward = map(self._transform, (time_axis.period, time_axis.output_period))
        self._from_nodes: dict[int, SlowWaves] = {}
        self._pulses: dict[Pulse, Array] = {}
        lead = time_axis.first - time_axis.conditions.start * time_axis.rate
        prefilter = time_axis.weights / time_axis.response(1j * omega + self._decays, time_axis.rate)
        self._shaping = prefilter * np.exp(-1j * omega * lead) * time_axis.conditions.sampling_frequency

    def _transform(self, size: int) -> Any:
        if self.library is not HOST or size > MAX_CHANNEL_FFT:
            return _LibraryFft(size, self.library)
        from sirfarm.engine.cpu.channel_fft import ChannelFft  # imported here: it brings Numba

        return ChannelFft(size, self.real)

    def _series(self) -> tuple[Array, Array]:
        time_axis, xp = self.time_axis, self.library.xp
        decays, envelope = self._decays[: time_axis.bins], np.zeros(time_axis.bins)
        for pulse in dict.fromkeys(time_axis.pulses) if decays.any() else ():
            frequencies, spectra = pulse._table
            heights = abs(spectra).max(0) / abs(spectra).max()
            envelope = np.maximum(
                envelope, np.interp(time_axis.frequencies[: len(decays)], frequencies, heights)
            )
        times, error = time_axis.first + np.arange(self._length), _SERIES_SHARE * time_axis.conditions.error
        windows, gains = attenuation_series(decays, envelope, times, error)
        return xp.asarray(windows, self.real), xp.asarray(gains, self.complex)

    def spectra(self, traces: Array, rows: Array) -> Array:
        """The attenuated spectra of some `rows` of traces (trace, time)."""
        xp, bins = self.library.xp, self.time_axis.bins
        total = xp.empty((len(self.time_axis.frequencies), len(rows)), self.complex)
        self._forward.of_rows(traces, rows, self._windows, self._gains, total[:bins])
        step = _TRACES_AT_ONCE * self.library.grain
        for first in range(0, len(rows) if len(self._nodes) else 0, step):
            some = traces[xp.asarray(rows[first : first + step])]
            total[bins:, first : first + step] = self._to_nodes.analyze(some).view(self.complex).T
        return total

    @cached_property
    def _to_nodes(self) -> SlowWaves:
        """From time samples to the attenuated spectrum at the nodes."""
        decays = self._decays[self.time_axis.bins :]
        rates, offsets = -1j * self._nodes - decays, -decays * self.time_axis.first
        return SlowWaves(rates, offsets, self._length, self.real, self.library.xp)

    def pulse_spectra(self, pulse: Pulse) -> Array:
        """Of shape (waveform, frequency)."""
        if pulse not in self._pulses:
            self._pulses[pulse] = pulse._spectra(self.time_axis.frequencies)
        return self._pulses[pulse]

    def sampler(self, recording: Recording) -> Callable[[Array, Array, Array], None]:
        """A function of spectra (frequency, receiver) and a filter that adds their RF to (time, receiver).

        The filter is the pulse's own, on the host. The prefilter is added to it.
        """
        xp, time_axis, count = self.library.xp, self.time_axis, recording.time_samples
        delays, bins = recording.receive_delays, time_axis.bins
        if len(self._nodes) and count not in self._from_nodes:
            rates = 1j * self._nodes * time_axis.rate / time_axis.conditions.sampling_frequency
            self._from_nodes[count] = SlowWaves(rates, 0.0, count, self.real, xp)
        if delays is not None:
            lags = xp.asarray(np.exp(-2j * np.pi * time_axis.frequencies[:, None] * delays), self.complex)

        def add(spectra: Array, pulse: Array, rf: Array) -> None:
            spectra, gains = spectra if delays is None else spectra * lags, pulse * self._shaping
            if len(self._nodes):
                low = spectra[bins:] * xp.asarray(
                    gains[bins:, None] * 2 / time_axis.output_period, self.complex
                )
                # In the working precision: the two bands cancel where the record is quiet.
                total = self._from_nodes[count].synthesize(low)
                self._backward.add_real(spectra[:bins], gains[:bins], total)
                rf += total
            else:
                self._backward.add_real(spectra, gains, rf)

        return add

    def add_beams(
        self,
        beams: Sequence[Beam],
        traces: Array,
        receivers: Array,
        recordings: Sequence[Recording],
        out: list[Array],
    ) -> None:
        """Add the RF of beams, whose `traces` are (beam, receiver, time), to that of their recordings."""
        xp, frequencies = self.library.xp, self.time_axis.frequencies
        for index, own in groupby(range(len(beams)), lambda n: beams[n].recording):
            recording = recordings[index]
            add, pulses = self.sampler(recording), self.pulse_spectra(recording.pulse)
            rows = np.searchsorted(receivers, recording.transmits.receivers)
            for transmit, numbers in groupby(own, lambda n: beams[n].transmit):
                terms = [
                    (
                        self.spectra(traces[n], rows),
                        beams[n].filter(pulses, self._decay_rates)
                        * np.exp(-2j * np.pi * frequencies * beams[n].offset),
                    )
                    for n in numbers
                ]
                if len(terms) > 1:
                    scale = max(abs(gains).max() for _, gains in terms) or 1.0
                    total: Any = sum(
                        s * xp.asarray(gains[:, None] / scale, self.complex) for s, gains in terms
                    )
                    terms = [(total, np.full(len(frequencies), scale))]
                add(*terms[0], out[index][transmit])


def host_postprocessor(time_axis: TimeAxis, length: int) -> Postprocessor:
    """One that the frames of a sample share. Each thread has its own, since it holds buffers."""
    if time_axis.period > MAX_CHANNEL_FFT:  # its tables would be too large to keep
        return Postprocessor(time_axis, length)
    return _kept_postprocessor(time_axis, length, threading.get_ident())


@lru_cache(maxsize=3)
def _kept_postprocessor(time_axis: TimeAxis, length: int, thread: int) -> Postprocessor:
    return Postprocessor(time_axis, length)


class _LibraryFft:
    """What `ChannelFft` does for the postprocessor, by any array library."""

    def __init__(self, size: int, library: Library) -> None:
        self._size, self._library = size, library

    def of_rows(self, traces: Array, rows: Array, windows: Array, gains: Array, out: Array) -> None:
        xp, fft, grain = self._library
        for first in range(0, len(rows), step := _TRACES_AT_ONCE * grain):
            some = traces[xp.asarray(rows[first : first + step])][:, : windows.shape[1]].astype(windows.dtype)
            terms = (
                fft.rfft(some * w, self._size)[:, : len(g)] * g for w, g in zip(windows, gains, strict=True)
            )
            out[:, first : first + step] = reduce(operator.iadd, terms).T

    def add_real(self, spectra: Array, gains: Array, out: Array) -> None:
        (xp, fft, _), period = self._library, self._size
        spectra = xp.ascontiguousarray(spectra.T) * xp.asarray(gains, spectra.dtype)
        if 2 * len(gains) > period:  # samples of a wider band than their rate can hold alias
            half = period // 2
            folded = xp.zeros((len(spectra), half + 1), spectra.dtype)
            for first in range(0, len(gains), period):
                upright = spectra[..., first : first + half + 1]
                folded[..., : upright.shape[-1]] += upright
                mirrored = spectra[..., first + period - half : first + period + 1]
                folded[..., half + 1 - mirrored.shape[-1] :] += mirrored[..., ::-1].conj()
            spectra = folded
        out += fft.irfft(spectra, period)[:, : len(out)].T
