"""RF made ready to sum: decoded, compressed, demodulated, and written as quadratic B-splines."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from sirfarm.imaging.plan import Plan
from sirfarm.model.checks import Array
from sirfarm.model.pulse import Pulse
from sirfarm.model.signals import delay
from sirfarm.model.transmits import Transmits

GUARD = 32  # zeros after each trace, so that a kernel may load a whole window anywhere
_LEAD = 8  # coefficients before the first time sample, and after the last
_RATE = 5.5  # coefficients for each period of the −6 dB bandwidth
_CODED = 1.5  # a pulse is compressed if aligning its phases would raise its peak by this factor


@dataclass(frozen=True)
class Clock:
    """The time samples of a record. `demodulation` is the frequency that was taken out of complex ones."""

    sampling_frequency: float
    start: float
    time_samples: int
    demodulation: float | None = None


class Traces:
    """Coefficient n of a trace belongs to the time `origin + n / rate`.

    The analytic echo at a time t is the spline there, times exp(2πi · `carrier` · (t − `origin`)).
    """

    def __init__(self, plan: Plan, pulse: Pulse, transmits: Transmits, clock: Clock) -> None:
        self._plan, self._clock = plan, clock
        self._weights = transmits.apodization[plan.chosen][:, plan.firing]
        self._delays = np.nan_to_num(transmits.delays[plan.chosen][:, plan.firing])
        self._waveforms = np.broadcast_to(pulse._index, transmits.delays.shape)[plan.chosen][:, plan.firing]
        frequencies, spectra = pulse._table
        coded = len(spectra) > 1 or 2 * abs(spectra).sum() * frequencies[1] > _CODED
        before, after = pulse._extent(1e-3) if coded else (0.0, 0.0)
        if plan.route == "refocused":
            before, after = before + min(self._delays.min(), 0), after + max(self._delays.max(), 0)

        rate, fs = _RATE * pulse.bandwidth * pulse.center_frequency, clock.sampling_frequency
        self.origin = clock.start - after - _LEAD / rate
        padding = after - before + 2 * _LEAD / rate
        self._size = fft.next_fast_len(clock.time_samples + int(padding * fs) + 1, real=True)
        step = fs / self._size
        self.length = fft.next_fast_len(int(rate / step) + 1)
        middle = round((pulse.center_frequency - (clock.demodulation or 0)) / step)
        self.rate, self.carrier = self.length * step, middle * step + (clock.demodulation or 0)

        self._bins = self._band(middle)
        self._frequencies = self._bins * step + (clock.demodulation or 0)
        self._offsets = self._bins - middle
        spline = 0.75 + 0.25 * np.cos(2 * np.pi * self._offsets / self.length)
        self._filter = delay(self._frequencies, clock.start - self.origin) / spline / self._size
        self._filter *= 2 if clock.demodulation is None else delay(np.array(clock.demodulation), -clock.start)
        self._matched, self._energies = np.ones((1, len(self._bins))), np.ones(1)
        if coded:
            self._matched = pulse._spectra(self._frequencies).conj()
            self._energies = np.maximum(2 * step * (abs(self._matched) ** 2).sum(1), np.finfo(float).tiny)

    def reader(self, rf: Array) -> Callable[[int, Array], None]:
        """For one frame (transmit, time, receiver), what fills a leg's (receiver, 2, length + GUARD)."""
        plan = self._plan
        if plan.route == "waves":
            return lambda leg, out: self._write(self._wave(rf, leg), out)
        if plan.route == "refocused":
            spectra = np.stack([self._spectra(rf[k].T[plan.columns]).T for k in plan.chosen], axis=1)
            return lambda leg, out: self._write((self._decoder(leg) @ spectra)[:, 0].T, out)
        pairs = self._unmixed(rf)

        def read(leg: int, out: Array) -> None:
            rows = pairs[leg]
            if plan.folded:
                rows, out = rows[leg:].copy(), out[leg:]
                rows[1:] += pairs[leg + 1 :, leg]
            self._write(self._spectra(rows) * self._compressor(self._waveforms[0, 0]), out)

        return read

    def _band(self, middle: int) -> Array:
        """The bins about the carrier that the record tells apart. Real RF may be in any Nyquist zone."""
        low, high = -self._size // 2 + 1, (self._size - 1) // 2
        if self._clock.demodulation is None:
            zone = 2 * middle // self._size
            low, high = zone * self._size // 2 + 1, ((zone + 1) * self._size - 1) // 2
        reach = (self.length - 1) // 2
        return np.arange(max(low, middle - reach), min(high, middle + reach) + 1)

    def _spectra(self, rows: Array) -> Array:
        if self._clock.demodulation is not None:
            return fft.fft(rows.astype(np.complex64, copy=False), self._size)[:, self._bins]
        spectra = fft.rfft(rows.astype(np.float32, copy=False), self._size)
        first, last = self._bins[[0, -1]] % self._size
        if 2 * first < self._size:
            return spectra[:, first : last + 1]
        return spectra[:, self._size - last : self._size - first + 1][:, ::-1].conj()

    def _compressor(self, waveform: int, strength: float = 1.0) -> Array:
        scale = self._energies[waveform] * strength
        return (self._filter * self._matched[waveform] / scale).astype(np.complex64)

    def _wave(self, rf: Array, leg: int) -> Array:
        rows = rf[self._plan.chosen[leg]].T[self._plan.columns]
        return self._spectra(rows) * self._compressor(self._waveforms[leg, 0], self._plan.strengths[leg])

    def _unmixed(self, rf: Array) -> Array:
        """The echoes (element, receiver, time) of each firing element."""
        plan, mixing = self._plan, (self._weights / (self._weights**2).sum(0)).T.astype(np.float32)
        records = np.empty((len(plan.chosen), len(plan.columns), rf.shape[1]), np.result_type(rf, mixing))
        for record, k in zip(records, plan.chosen, strict=True):
            record[:] = rf[k].T[plan.columns]
        if np.array_equal(mixing, np.eye(len(mixing))):
            return records
        return np.tensordot(mixing, records, 1)

    def _decoder(self, leg: int) -> Array:
        """The adjoint (frequency, 1, transmit) of what the transmits did to one element's echoes."""
        weights, waveforms = self._weights[:, leg], self._waveforms[:, leg]
        advances = delay(self._frequencies[:, None], -self._delays[:, leg])
        decoder = advances * self._matched[waveforms].T * weights / (weights**2 @ self._energies[waveforms])
        return (decoder * self._filter[:, None]).astype(np.complex64)[:, None]

    def _write(self, spectra: Array, out: Array) -> None:
        shifted = np.zeros((len(spectra), self.length), np.complex64)
        below = np.count_nonzero(self._offsets < 0)
        first, last = self._offsets[[0, -1]]
        shifted[:, self.length + first : self.length + first + below] = spectra[:, :below]
        shifted[:, max(first, 0) : max(last + 1, 0)] = spectra[:, below:]
        values = fft.ifft(shifted, norm="forward", overwrite_x=True)[:, 3:]
        out[:, 0, 3 : self.length], out[:, 1, 3 : self.length] = values.real, values.imag
