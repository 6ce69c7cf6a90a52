"""From summed traces to RF: attenuation, the prefilter, the pulse and the user's sampling, all at once.

These stages are dense, and are written against an array library so that any backend can run them.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from scipy.special import iv

from sirfarm.engine.accuracy import TAIL_SHARE, finishing_precision
from sirfarm.engine.attenuation import decay_rates
from sirfarm.engine.pulse_echo.beams import Beam
from sirfarm.engine.pulse_echo.time_axis import TimeAxis
from sirfarm.model.checks import Array
from sirfarm.model.recording import Recording

_MAX_DECAY = 2.5  # nepers, in one series; its terms cancel by up to twice that


class Library(NamedTuple):
    """An array module like NumPy, and its FFT module like `scipy.fft`."""

    xp: Any
    fft: Any
    grain: int = 1  # how many times more work than fits a core's cache it likes in one call


HOST = Library(np, scipy.fft)


class Postprocessor:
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
        self._series = [
            (span, library.xp.asarray(window, self.real), library.xp.asarray(gain, self.complex))
            for span, window, gain in self._attenuation_series(self._decays[: time_axis.bins])
        ]
        lead = time_axis.first - time_axis.conditions.start * time_axis.rate
        prefilter = time_axis.weights / time_axis.response(1j * omega + self._decays, time_axis.rate)
        self._shaping = prefilter * np.exp(-1j * omega * lead) * time_axis.conditions.sampling_frequency

    def spectra(self, traces: Array) -> Array:
        """The attenuated spectra (trace, frequency) of traces (trace, time)."""
        (xp, fft, _), time_axis = self.library, self.time_axis
        traces = traces[:, : self._length].astype(self.real, copy=False)
        if not self._series and not len(self._nodes):
            return fft.rfft(traces, time_axis.period)[:, : time_axis.bins]
        total = xp.zeros((len(traces), len(time_axis.frequencies)), self.complex)
        if not self._series:
            total[:, : time_axis.bins] = fft.rfft(traces, time_axis.period)[:, : time_axis.bins]
        for span, window, gain in self._series:
            weighted = xp.zeros((len(traces), time_axis.period), self.real)
            weighted[:, span] = traces[:, span] * window
            total[:, : time_axis.bins] += fft.rfft(weighted)[:, : time_axis.bins] * gain
        if len(self._nodes):
            total[:, time_axis.bins :] = (traces @ self._to_nodes).view(self.complex)
        return total

    @cached_property
    def _to_nodes(self) -> Array:
        """From time samples to the real and imaginary parts of the attenuated spectrum at the nodes."""
        times, decays = np.arange(self._length)[:, None], self._decays[self.time_axis.bins :]
        waves = np.exp(-1j * self._nodes * times - decays * (times + self.time_axis.first))
        return self.library.xp.asarray(waves.view(float), self.real)

    def shaped(self, filters: Array) -> Array:
        """What turns `spectra` into the spectra of RF, given the pulse's own filters (..., bin)."""
        return self.library.xp.asarray((filters * self._shaping).astype(self.complex))

    def sampler(self, recording: Recording) -> Callable[[Array], Array]:
        """What turns a transmit's shaped spectra (receiver, bin) into its RF (time, receiver)."""
        xp, time_axis, count = self.library.xp, self.time_axis, recording.time_samples
        delays = recording.receive_delays
        if len(self._nodes):
            steps = np.arange(count) * time_axis.rate / time_axis.conditions.sampling_frequency
            waves = np.exp(-1j * steps[:, None] * self._nodes).view(float)
            from_nodes = xp.asarray(waves * 2 / time_axis.output_period, self.real)
        if delays is not None:
            lags = xp.asarray(np.exp(-2j * np.pi * delays[:, None] * time_axis.frequencies), self.complex)

        def sample(spectra: Array) -> Array:
            spectra = spectra if delays is None else spectra * lags
            rf = self._sampled(spectra[:, : time_axis.bins], count).T
            if len(self._nodes):
                rf += from_nodes @ xp.ascontiguousarray(spectra[:, time_axis.bins :]).view(self.real).T
            return rf

        return sample

    def _sampled(self, spectra: Array, count: int) -> Array:
        """The first `count` time samples of RF, from shaped spectra (..., bin)."""
        (xp, fft, _), period = self.library, self.time_axis.output_period
        if 2 * self.time_axis.bins > period:  # samples of a wider band than their rate can hold alias
            half = period // 2
            folded = xp.zeros((*spectra.shape[:-1], half + 1), self.complex)
            for first in range(0, self.time_axis.bins, period):
                upright = spectra[..., first : first + half + 1]
                folded[..., : upright.shape[-1]] += upright
                mirrored = spectra[..., first + period - half : first + period + 1]
                folded[..., half + 1 - mirrored.shape[-1] :] += mirrored[..., ::-1].conj()
            spectra = folded
        return fft.irfft(spectra, period)[..., :count]

    def add_beams(
        self,
        beams: Sequence[Beam],
        traces: Array,
        receivers: Array,
        recordings: Sequence[Recording],
        out: list[Array],
    ) -> None:
        """Add the RF of beams, whose `traces` are (beam, receiver, time), to that of their recordings."""
        used = {beam.recording for beam in beams}
        samplers = {i: self.sampler(recordings[i]) for i in used}
        columns = {i: np.searchsorted(receivers, recordings[i].transmits.receivers) for i in used}
        heard = {i: self.library.xp.asarray(own) for i, own in columns.items()}
        pulses = {i: recordings[i].pulse._spectra(self.time_axis.frequencies) for i in used}
        shaped = zip(beams, self._beam_spectra(beams, traces, pulses), strict=True)
        for (index, transmit), own in groupby(shaped, lambda pair: (pair[0].recording, pair[0].transmit)):
            total: Any = sum(spectra for _, spectra in own)
            out[index][transmit] += samplers[index](total[heard[index]])

    def _beam_spectra(
        self, beams: Sequence[Beam], traces: Array, pulses: dict[int, Array]
    ) -> Iterator[Array]:
        """The shaped spectra (receiver, bin) of each beam."""
        frequencies, step = self.time_axis.frequencies, self.library.grain
        for first in range(0, len(beams), step):
            filters = [
                beam.filter(pulses[beam.recording], self._decay_rates)
                * np.exp(-2j * np.pi * frequencies * beam.offset)
                for beam in beams[first : first + step]
            ]
            spectra = self.spectra(traces[first : first + step].reshape(-1, traces.shape[-1]))
            yield from (
                spectra.reshape(len(filters), -1, len(frequencies)) * self.shaped(np.array(filters))[:, None]
            )

    def _attenuation_series(self, decays: Array) -> list[tuple[slice, Array, Array]]:
        """exp(−decay·t) as a sum of (window in t) × (gain in ω): a Chebyshev series on each span of time."""
        if not decays.any():
            return []
        middle, terms = (decays.real.min() + decays.real.max()) / 2, []
        spans = int(max(abs(decays - middle).max(), middle / 8) * self._length / 2 / _MAX_DECAY) + 1
        for samples in np.array_split(np.arange(self._length), min(spans, self._length)):
            half, offsets = max(np.ptp(samples) / 2, 0.5), samples - samples.mean()
            decay = (decays - middle) * half
            window = np.exp(-middle * offsets)
            gain = np.exp(-decays * (samples.mean() + self.time_axis.first))
            order, most = 0, abs(decay).max()
            while iv(order, most) * np.exp(most) > TAIL_SHARE * self.time_axis.conditions.error:
                chebyshev = np.cos(order * np.arccos(offsets / half))
                weight = (2 if order else 1) * iv(order, -decay)
                terms.append((slice(samples[0], samples[-1] + 1), window * chebyshev, gain * weight))
                order += 1
        return terms
