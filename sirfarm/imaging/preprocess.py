"""RF made ready to sum: decoded, compressed, demodulated, and written as quadratic B-splines.

The host works out the tables. What touches the RF is written against an array library, for any backend.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from sirfarm.engine.pulse_echo.postprocess import HOST, MAX_CHANNEL_FFT, Library
from sirfarm.imaging.das_plan import Plan
from sirfarm.model.checks import Array
from sirfarm.model.pulse import Pulse
from sirfarm.model.transmits import Transmits
from sirfarm.model.waveforms.signals import delay

GUARD = 32  # zeros after each trace, so that a kernel may load a whole window anywhere
_LEAD = 8  # coefficients before the first time sample, and after the last
_RATE = 5.5  # coefficients for each period of the −6 dB bandwidth
_CODED = 1.5  # a pulse is compressed if aligning its phases would raise its peak by this factor
_STOP = 0.55  # the high-pass lets nothing through below this share of where it lets all through


@dataclass(frozen=True)
class Clock:
    """The time samples of a record. `demodulation` is the frequency that was taken out of complex ones."""

    sampling_frequency: float
    start: float
    time_samples: int
    demodulation: float | None = None


class Tables(NamedTuple):
    """The arrays that meet the RF. The last five serve to undo the transmits."""

    columns: Array
    bins: Array
    filter: Array
    matched: Array  # (waveform, bin)
    frequencies: Array
    delays: Array  # (transmit, element), as are the next two
    waveforms: Array
    weights: Array
    mixing: Array  # (element, transmit)


class Traces:
    """Coefficient n of a trace belongs to the time `origin + n / rate`.

    The analytic echo at a time t is the spline there, times exp(2πi · `carrier` · (t − `origin`)).
    """

    def __init__(self, plan: Plan, pulse: Pulse, transmits: Transmits, clock: Clock, high_pass: bool) -> None:
        self._plan, self._clock, self._library = plan, clock, HOST
        weights = transmits.apodization[plan.chosen][:, plan.firing]
        delays = np.nan_to_num(transmits.delays[plan.chosen][:, plan.firing])
        self._waveforms = np.broadcast_to(pulse._index, transmits.delays.shape)[plan.chosen][:, plan.firing]
        coded = is_coded(pulse)
        before, after = pulse._extent(1e-3) if coded else (0.0, 0.0)
        if plan.route == "refocused":
            before, after = before + min(delays.min(), 0), after + max(delays.max(), 0)

        rate, fs = _RATE * pulse.bandwidth * pulse.center_frequency, clock.sampling_frequency
        self.origin = clock.start - after - _LEAD / rate
        padding = after - before + 2 * _LEAD / rate
        stop, full = _ramp(pulse)
        if high_pass:
            padding += 2 / (full - stop)  # it rings for this long, which must not wrap round into the record
        self._size = fft.next_fast_len(clock.time_samples + int(padding * fs) + 1, real=True)
        step = fs / self._size
        self.length = fft.next_fast_len(int(rate / step) + 1)
        middle = round((pulse.center_frequency - (clock.demodulation or 0)) / step)
        self.rate, self.carrier = self.length * step, middle * step + (clock.demodulation or 0)

        self._bins = self._band(middle)
        self._offsets = self._bins - middle
        frequencies = self._bins * step + (clock.demodulation or 0)
        spline = 0.75 + 0.25 * np.cos(2 * np.pi * self._offsets / self.length)
        shaping = delay(frequencies, clock.start - self.origin) / spline / self._size
        shaping *= 2 if clock.demodulation is None else delay(np.array(clock.demodulation), -clock.start)
        if high_pass:
            shaping *= high_pass_gain(pulse, frequencies)
        matched, self._energies = np.ones((1, len(self._bins))), np.ones(1)
        if coded:
            matched = pulse._spectra(frequencies).conj()
            self._energies = np.maximum(2 * step * (abs(matched) ** 2).sum(1), np.finfo(float).tiny)
        mixing = (weights / (weights**2).sum(0)).T.astype(np.float32)
        self._mixed = mixing.shape != (len(mixing),) * 2 or not np.array_equal(mixing, np.eye(len(mixing)))
        self._norms = (weights**2 * self._energies[self._waveforms]).sum(0)
        bins, self._in_order = self._bins % self._size, bool((np.diff(plan.columns) == 1).all())
        self.tables = Tables(
            plan.columns, bins, shaping, matched, frequencies, delays, self._waveforms, weights, mixing
        )

    def on(self, library: Library, tables: Tables) -> "Traces":
        """The same for the arrays of another library, which holds these copies of the tables."""
        moved = copy(self)
        moved._library, moved.tables = library, tables
        return moved

    def reader(self, rf: Array) -> Callable[[int, Array], None]:
        """For one frame (transmit, time, receiver), what fills a leg's zeros (receiver, 2, over `length`)."""
        plan = self._plan
        if plan.route == "waves":
            return partial(self._write_wave, rf)
        if plan.route == "refocused":
            spectra = self._library.xp.empty(
                (len(self._bins), len(plan.chosen), len(plan.columns)), np.complex64
            )
            for k in range(len(plan.chosen)):
                spectra[:, k] = self._spectra(self._record(rf, k).T).T
            return lambda leg, out: self._write((self._decoder(leg) @ spectra)[:, 0].T, out)
        pairs, compressor = self._unmixed(rf), self._compressor(self._waveforms[0, 0])

        def read(leg: int, out: Array) -> None:
            record = pairs[leg]
            if plan.folded:
                first = leg if self._library is HOST else 0  # cuFFT would plan anew for each number of rows
                record, out = record[:, first:].copy(), out[first:]
                record[:, leg + 1 - first :] += pairs[leg + 1 :, :, leg].T
            self._write_record(record, compressor, out)

        return read

    def _band(self, middle: int) -> Array:
        """The bins about the carrier that the record tells apart. Real RF may be in any Nyquist zone."""
        low, high = -self._size // 2 + 1, (self._size - 1) // 2
        if self._clock.demodulation is None:
            zone = 2 * middle // self._size
            low, high = zone * self._size // 2 + 1, ((zone + 1) * self._size - 1) // 2
        reach = (self.length - 1) // 2
        return np.arange(max(low, middle - reach), min(high, middle + reach) + 1)

    def _record(self, rf: Array, k: int) -> Array:
        """The traces (time, receiver) of the k-th chosen transmit."""
        record = rf[int(self._plan.chosen[k])]
        return record if self._in_order else record[:, self.tables.columns]

    def _spectra(self, rows: Array) -> Array:
        transforms = self._library.fft
        if self._clock.demodulation is not None:
            return transforms.fft(rows.astype(np.complex64, copy=False), self._size)[:, self.tables.bins]
        spectra = transforms.rfft(rows.astype(np.float32, copy=False), self._size)
        first, last = (self._bins[[0, -1]] % self._size).tolist()
        if 2 * first < self._size:
            return spectra[:, first : last + 1]
        return spectra[:, self._size - last : self._size - first + 1][:, ::-1].conj()

    def _compressor(self, waveform: int, strength: float = 1.0) -> Array:
        scale = float(self._energies[waveform] * strength)
        return (self.tables.filter * self.tables.matched[int(waveform)] / scale).astype(np.complex64)

    @cached_property
    def _channel_ffts(self) -> tuple[Any, Any]:
        from sirfarm.engine.cpu.channel_fft import ChannelFft  # imported here: it brings Numba

        return ChannelFft(self._size, np.float32), ChannelFft(self.length, np.float32)

    def _write_wave(self, rf: Array, leg: int, out: Array) -> None:
        compressor = self._compressor(self._waveforms[leg, 0], self._plan.strengths[leg])
        self._write_record(self._record(rf, leg), compressor, out)

    def _write_record(self, record: Array, gains: Array, out: Array) -> None:
        if self._library is not HOST or max(self._size, self.length) > MAX_CHANNEL_FFT:
            self._write(self._spectra(record.T) * gains, out)
        else:
            forward, backward = self._channel_ffts
            backward.to_planes(forward.of_columns(record, self._bins), gains, self._offsets, out)
            out[..., :3] = 0

    def _unmixed(self, rf: Array) -> Array:
        """The echoes (element, time, receiver) of each firing element."""
        count, dtype = len(self._plan.chosen), np.result_type(rf.dtype, np.float32)
        records = rf
        if not (self._in_order and rf.dtype == dtype and np.array_equal(self._plan.chosen, range(len(rf)))):
            records = self._library.xp.empty((count, *rf.shape[1:]), dtype)
            for k in range(count):
                records[k] = self._record(rf, k)
        if not self._mixed:
            return records
        return (self.tables.mixing @ records.reshape(count, -1)).reshape(-1, *rf.shape[1:])

    def _decoder(self, leg: int) -> Array:
        """The adjoint (frequency, 1, transmit) of what the transmits did to one element's echoes."""
        tables = self.tables
        advances = self._library.xp.exp(2j * np.pi * tables.frequencies[:, None] * tables.delays[:, leg])
        shares = tables.weights[:, leg] / float(self._norms[leg])
        decoder = advances * tables.matched[tables.waveforms[:, leg]].T * shares
        return (decoder * tables.filter[:, None]).astype(np.complex64)[:, None]

    def _write(self, spectra: Array, out: Array) -> None:
        shifted = self._library.xp.zeros((len(spectra), self.length), np.complex64)
        below = int(np.count_nonzero(self._offsets < 0))
        first, last = self._offsets[[0, -1]].tolist()
        shifted[:, self.length + first : self.length + first + below] = spectra[:, :below]
        shifted[:, max(first, 0) : max(last + 1, 0)] = spectra[:, below:]
        values = self._library.fft.ifft(shifted, norm="forward", overwrite_x=True)[:, 3:]
        out[:, 0, 3 : self.length], out[:, 1, 3 : self.length] = values.real, values.imag


def is_coded(pulse: Pulse) -> bool:
    """Whether echoes pass through the pulse's matched filter."""
    frequencies, spectra = pulse._table
    return bool(len(spectra) > 1 or 2 * abs(spectra).sum() * frequencies[1] > _CODED)


def high_pass_gain(pulse: Pulse, frequencies: Array) -> Array:
    stop, full = _ramp(pulse)
    return np.sin(np.pi / 2 * np.clip((frequencies - stop) / (full - stop), 0, 1)) ** 2


def _ramp(pulse: Pulse) -> tuple[float, float]:
    """Where the high-pass begins and ends: at half the centre frequency, or lower to spare a wide band."""
    full = pulse.center_frequency * float(np.clip(1 - pulse.bandwidth / 2, 0.2, 0.5))
    return _STOP * full, full
