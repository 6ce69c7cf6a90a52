"""The form in which a sequence is stored: RF or IQ, in floats or in 16-bit integers."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from sirfarm.model.checks import Array

FULL_SCALE = 32767
HOLE = -32768  # no value is rounded to this

_FLAT = 0.9  # the share of the IQ's band that its filter passes unchanged
_PADDING = 96  # IQ time samples, in which the filter's ringing dies away before it can wrap round


@dataclass(frozen=True)
class Encoding:
    """With a `demodulation_frequency` it is IQ, at every `decimation`-th instant of the RF."""

    demodulation_frequency: float | None = None
    decimation: int = 1
    integers: bool = False

    @property
    def iq(self) -> bool:
        return self.demodulation_frequency is not None

    def time_samples(self, recorded: int) -> int:
        return -(-recorded // self.decimation)

    def encode(
        self, rf: Array, sampling_frequency: float, start: float, *, reuse: bool = False
    ) -> tuple[Array, float | None]:
        """What is stored of RF (..., time, receiver), and the scale if that is integers.

        With `reuse`, integers may take the memory of `rf`, since fresh pages cost as much as the work.
        Floats never do: a stream hands them on, and would keep all that memory alive.
        """
        if (frequency := self.demodulation_frequency) is not None:
            rf = demodulate(
                rf, sampling_frequency, start, frequency, self.decimation, reuse=reuse and self.integers
            )
        return quantize(rf, reuse=reuse or self.iq) if self.integers else (rf, None)

    def round_trip(self, rf: Array, sampling_frequency: float, start: float) -> Array:
        """What a reader of the store gets for RF (frame, transmit, time, receiver)."""
        stored, scale = self.encode(rf[:1] if rf.strides[0] == 0 else rf, sampling_frequency, start)
        values = stored if scale is None else restore(stored, scale, iq=self.iq)
        return np.broadcast_to(values, (len(rf), *values.shape[1:]))


def demodulate(
    rf: Array,
    sampling_frequency: float,
    start: float,
    frequency: float,
    decimation: int,
    *,
    reuse: bool = False,
) -> Array:
    """IQ (..., time, receiver) such that rf(t) = Re[iq(t) · exp(2πi · frequency · t)], within its band."""
    times = start + np.arange(0, rf.shape[-2], decimation) / sampling_frequency
    period, rate = fft.next_fast_len(len(times) + _PADDING, real=True), sampling_frequency / decimation
    frequencies = fft.rfftfreq(period * decimation, 1 / sampling_frequency)
    gains = _low_pass((frequencies - frequency) / (rate / 2)) * 2 / decimation
    gains[(frequencies == 0) | np.isclose(frequencies, sampling_frequency / 2, rtol=1e-12)] /= 2
    # The band is no wider than the IQ's rate. It is moved down to bin 0, and the carrier moves it back.
    band, steps = np.flatnonzero(gains)[:period], np.arange(len(times))
    weights = (gains[band, None] / period).astype(np.float32)
    turns = gains.astype(bool).argmax() * steps / period - frequency * times
    carrier = np.exp(2j * np.pi * turns)[:, None].astype(np.complex64)
    forward, backward = _column_dft(period * decimation, rf.dtype), _column_dft(period, np.float32)
    iq = _empty((*rf.shape[:-2], len(times), rf.shape[-1]), np.complex64, rf if reuse else None)
    for transmit in np.ndindex(rf.shape[:-2]):
        spectra = forward(rf[transmit], band)
        spectra *= weights
        np.multiply(backward(spectra, -steps), carrier, out=iq[transmit])
    return iq


def _column_dft(size: int, dtype: DTypeLike) -> Callable[[Array, Array], Array]:
    """A function of signals (time, channel) and some bins that gives their spectra (bin, channel)."""
    from sirfarm.engine.cpu.channel_fft import ChannelFft  # imported here: it brings Numba
    from sirfarm.engine.pulse_echo.postprocess import MAX_CHANNEL_FFT

    if size <= MAX_CHANNEL_FFT and size == fft.next_fast_len(size, real=True):
        return ChannelFft(size, np.result_type(dtype, np.float32)).of_columns
    return lambda signals, bins: (fft.fft if np.iscomplexobj(signals) else fft.rfft)(signals, size, 0)[bins]


def _empty(shape: tuple[int, ...], dtype: DTypeLike, spent: Array | None) -> Array:
    """In the memory of `spent` if it fits. Filled in order, it then overwrites only what has been read."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if spent is None or size > spent.nbytes or not spent.flags.c_contiguous:
        return np.empty(shape, dtype)
    return np.ndarray(shape, dtype, spent)


def quantize(values: Array, *, reuse: bool = False) -> tuple[Array, float]:
    """Integers, and the scale that restores them. Complex values gain a last axis, of I and Q."""
    from sirfarm.scanner.kernels import round_to_counts  # imported here: it brings Numba

    if np.iscomplexobj(values):
        values = values[..., None].view(values.real.dtype)
    peak = float(np.maximum(values.max(), -values.min()))
    if not np.isfinite(peak):
        raise FloatingPointError("The RF is not finite, so it has no scale in int16.")
    scale, counts = peak / FULL_SCALE or 1.0, _empty(values.shape, np.int16, values if reuse else None)
    round_to_counts(values.ravel(), scale, counts.reshape(-1))
    return counts, scale


def restore(counts: Array, scale: float, *, iq: bool) -> Array:
    """The float32 RF or complex64 IQ that `quantize` was given, with NaN in any hole."""
    values = np.where(counts == HOLE, np.float32(np.nan), counts * np.float32(scale))
    return np.ascontiguousarray(values).view(np.complex64)[..., 0] if iq else values


def _low_pass(offsets: Array) -> Array:
    """A gain that falls from 1 to 0 as a raised cosine, by an offset of ±1."""
    return (1 + np.cos(np.pi * np.clip((abs(offsets) - _FLAT) / (1 - _FLAT), 0, 1))) / 2
