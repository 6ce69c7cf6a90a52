"""The two-way waveform."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.errors import InputError
from sirfarm.model.checks import Array, frozen, real_array, within
from sirfarm.model.waveforms.convolution import Convolution, batches
from sirfarm.model.waveforms.signals import Bursts, Gaussian, Samples, delay, log_normal_samples
from sirfarm.model.windows import pieces

_FREQUENCIES = (1e3, 2e9)
_LONGEST_RINGING = 2**23  # cycles at the edge of the band
_MIN_PASSED = 1e-6  # of the product of the greatest heights of two spectra


class Pulse:
    """The two-way (pulse-echo) waveform, scaled to an envelope peak of 1 at t = 0.

    A pulse is not constructed directly: use a class method. It may hold one waveform per element, or per
    transmit and element. All then share the scale and the time shift of the one with the highest envelope.

    Example:
        >>> pulse = sirfarm.Pulse.gaussian(5e6, 0.7)
        >>> pulse.center_frequency, pulse.bandwidth
        (5000000.0, 0.7)
    """

    def __init__(self, raw: Convolution, index: ArrayLike = 0) -> None:
        self._raw = raw
        self._index = frozen(index)  # which waveform each (transmit, element) sends, by broadcasting

    @classmethod
    def gaussian(cls, center_frequency: float, bandwidth: float) -> Pulse:
        """A cosine with a Gaussian envelope.

        Args:
            center_frequency: In Hz.
            bandwidth: Two-way fractional bandwidth at −6 dB, such as 0.7.

        Returns:
            The pulse.

        Example:
            >>> sirfarm.Pulse.gaussian(5e6, 0.7)
            <Pulse of 5 MHz, bandwidth 0.7>
        """
        center_frequency = within("center_frequency", center_frequency, *_FREQUENCIES, " Hz")
        bandwidth = within("bandwidth", bandwidth, 0.005, 2)
        pulse = cls(Convolution((Gaussian(center_frequency, bandwidth),)))
        pulse._peak, pulse._band = (0.0, 1.0), (center_frequency, bandwidth)
        return pulse

    @classmethod
    def log_normal(cls, center_frequency: float | None = None) -> Pulse:
        """The pulse of Perdios et al.: the derivative of a sine with a log-normal envelope.

        Args:
            center_frequency: In Hz. The pulse is stretched in time to match. Default: 5.373 MHz, as
                published.

        Returns:
            The pulse. Its bandwidth is 0.72.

        Example:
            >>> sirfarm.Pulse.log_normal(3e6)
            <Pulse of 3 MHz, bandwidth 0.72>
        """
        samples, (time, height), (low, high) = _published_log_normal()
        published = (low + high) / 2
        if center_frequency is None:
            center_frequency = published
        stretch = published / within("center_frequency", center_frequency, *_FREQUENCIES, " Hz")
        pulse = cls(Convolution((Samples(samples.rows, samples.rate / stretch),)))
        pulse._peak, pulse._band = (time * stretch, height), (center_frequency, (high - low) / published)
        return pulse

    @classmethod
    def sampled(cls, samples: ArrayLike, sampling_frequency: float) -> Pulse:
        """The band-limited (sinc) interpolant of a sampled waveform.

        Args:
            samples: Of shape (time,), (element, time) or (transmit, element, time), in any unit. Subtract any
                baseline first.
            sampling_frequency: Of `samples`, in Hz.

        Returns:
            The pulse.

        Example:
            >>> burst = np.hanning(61) * np.sin(2 * np.pi * 5e6 * np.arange(61) / 100e6)
            >>> round(sirfarm.Pulse.sampled(burst, 100e6).center_frequency / 1e6)
            5
        """
        rate = within("sampling_frequency", sampling_frequency, 1e3, 1e12, " Hz")
        values = real_array("samples", samples)
        if not 1 <= values.ndim <= 3 or not values.size or (values.ndim > 1 and values.shape[-1] == 1):
            raise InputError(
                f"samples has shape {values.shape}, but must be (time,), (element, time) or "
                "(transmit, element, time)."
            )
        used = np.flatnonzero(values.reshape(-1, values.shape[-1]).any(0))
        if not len(used):
            raise InputError("samples holds only zeros. Give a waveform.")
        rows, index = _distinct(values[..., used[0] : used[-1] + 1])
        return cls(Convolution((Samples(frozen(rows / abs(rows).max()), rate),), len(rows)), index)

    @classmethod
    def tone_burst(
        cls, frequency: ArrayLike, cycles: ArrayLike, *, response: Pulse, window: str = "rectangular"
    ) -> Pulse:
        """A sine burst, convolved with a transducer's response.

        Each number may be an array of shape (element,) or (transmit, element). All waveforms begin together.

        Args:
            frequency: In Hz.
            cycles: Number of periods. It need not be whole.
            response: The transducer's two-way impulse response, as a pulse with one waveform.
            window: Envelope of the burst: `"rectangular"`, `"hann"`, `"hamming"`, `"blackman"`, or
                `"tukey10"`, `"tukey25"`, `"tukey50"` or `"tukey75"`.

        Returns:
            The pulse.

        Example:
            >>> response = sirfarm.Pulse.gaussian(5e6, 0.7)
            >>> sirfarm.Pulse.tone_burst(5e6, 4, response=response).bandwidth < 0.3
            True
        """
        tones, counts = _numbers(frequency=(frequency, *_FREQUENCIES), cycles=(cycles, 0.1, 10_000))
        return cls._bursts([tones, tones, counts / tones], window).through(response)

    @classmethod
    def chirp(
        cls,
        start_frequency: ArrayLike,
        end_frequency: ArrayLike,
        duration: ArrayLike,
        *,
        response: Pulse,
        window: str = "rectangular",
    ) -> Pulse:
        """A linear frequency sweep, convolved with a transducer's response.

        Each number may be an array of shape (element,) or (transmit, element). All waveforms begin together.

        Args:
            start_frequency: In Hz.
            end_frequency: In Hz. It may be below the start.
            duration: In seconds.
            response: The transducer's two-way impulse response, as a pulse with one waveform.
            window: Envelope of the sweep, as for `tone_burst`.

        Returns:
            The pulse. Simulated RF is not compressed.

        Example:
            >>> response = sirfarm.Pulse.gaussian(5e6, 0.7)
            >>> pulse = sirfarm.Pulse.chirp(3e6, 7e6, 10e-6, response=response, window="tukey25")
        """
        sweeps = _numbers(
            start_frequency=(start_frequency, *_FREQUENCIES),
            end_frequency=(end_frequency, *_FREQUENCIES),
            duration=(duration, 1e-10, 0.1),
        )
        return cls._bursts(sweeps, window).through(response)

    @classmethod
    def _bursts(cls, sweeps: list[Array], window: str) -> Pulse:
        pieces(window)
        rows, index = _distinct(np.stack(sweeps, axis=-1))
        return cls(Convolution((Bursts(frozen(rows), window),), len(rows)), index)

    def through(self, *responses: Pulse) -> Pulse:
        """Convolve this pulse, as the excitation, with impulse responses.

        Args:
            *responses: One two-way response, or a transmit and a receive response. Each has one waveform.

        Returns:
            The convolution, scaled and shifted like every pulse.

        Example:
            >>> response = sirfarm.Pulse.gaussian(5e6, 0.7)
            >>> response.through(response)
            <Pulse of 5 MHz, bandwidth 0.49>
        """
        if not responses:
            return self
        factors = self._raw.factors
        for response in responses:
            if not isinstance(response, Pulse) or response._raw.count > 1:
                raise InputError(
                    "A response must be a sirfarm.Pulse of one waveform. Only the excitation may differ "
                    "from element to element."
                )
            factors += response._raw.factors
        raw = Convolution(factors, self._raw.count)
        frequencies, spectra = raw.table
        inside = frequencies[frequencies <= raw.limit]
        heights = [max(abs(factor.spectrum(inside)).max(), 1e-300) for factor in factors[1:]]
        heights += [abs(Convolution(factors[:1], raw.count).spectra(inside)).max()]
        if not abs(spectra).max() > _MIN_PASSED * np.prod(heights):
            raise InputError("The excitation and the responses share no band. Check their frequencies.")
        return Pulse(raw, self._index)

    @property
    def center_frequency(self) -> float:
        """The middle of the band between the outermost −6 dB points, in Hz."""
        return self._band[0]

    @property
    def bandwidth(self) -> float:
        """The width of the −6 dB band, as a fraction of the centre frequency."""
        return self._band[1]

    def waveform(self, times: ArrayLike) -> Array:
        """Evaluate the waveform.

        Args:
            times: In seconds from the envelope's peak, of any shape.

        Returns:
            Values in the shape of `times`, preceded by the pulse's transmit and element axes, if any.

        Example:
            >>> sirfarm.Pulse.gaussian(5e6, 0.7).waveform([0, 0.1e-6]).round(2)
            array([ 1.  , -0.65])
        """
        times = real_array("times", times)
        own, (shift, height) = times.ravel(), self._peak
        offsets = abs(own + shift - np.mean(self._raw.support))
        inside = np.flatnonzero(offsets < np.ptp(self._raw.support) + self._raw.ringing(1e-10))
        reach = offsets[inside].max(initial=0)
        if reach * self._raw.limit > _LONGEST_RINGING / 8:
            raise InputError(f"times reaches {reach:.3g} s from the pulse. Check that it is in seconds.")
        frequencies, weights = self._raw.nodes(reach)
        terms = self._raw.spectra(frequencies) * weights / height
        values = np.zeros((len(terms), own.size))
        for part in batches(len(inside), len(frequencies)):
            values[:, inside[part]] = (terms @ delay(frequencies[:, None], -shift - own[inside[part]])).real
        return values[self._index].reshape(self._index.shape + times.shape)

    def __repr__(self) -> str:
        bank = f", waveforms of shape {self._index.shape}" if self._index.ndim else ""
        return f"<Pulse of {self.center_frequency / 1e6:.4g} MHz, bandwidth {self.bandwidth:.2g}{bank}>"

    def _check_fit(self, shape: tuple[int, ...]) -> None:
        """Refuse waveforms that do not go with delays of this (transmit, element) shape."""
        own = self._index.shape
        if any(size not in (1, wanted) for size, wanted in zip(own[::-1], shape[::-1], strict=False)):
            raise InputError(
                f"The pulse holds waveforms in the shape {own}, which does not fit {shape[0]} transmits of "
                f"{shape[1]} elements. Give the shape ({shape[1]},), ({shape[0]}, 1) or {tuple(shape)}, "
                "with time as the last axis of samples."
            )

    @cached_property
    def _peak(self) -> tuple[float, float]:
        return self._raw.peak()

    @cached_property
    def _band(self) -> tuple[float, float]:
        """Rounded, because array shapes follow from it and must not depend on the processor."""
        low, high = self._raw.band()
        return float(f"{(low + high) / 2:.4g}"), float(f"{2 * (high - low) / (low + high):.3g}")

    def _spectra(self, frequencies: Array) -> Array:
        """The Fourier transform of each distinct waveform, of shape (waveform, frequency)."""
        spectra = self._raw.spectra(frequencies)
        spectra *= self._normalizer(frequencies)
        return spectra

    def _normalizer(self, frequencies: Array) -> Array:
        return delay(frequencies, -self._peak[0]) / self._peak[1]

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Evenly spaced frequencies from 0 that describe the waveforms in full, and the spectra there."""
        frequencies, spectra = self._raw.table
        return frequencies, spectra * self._normalizer(frequencies)

    @cached_property
    def _above(self) -> Array:
        frequencies, spectra = self._raw.table
        return _tail_shares(spectra[part] for part in batches(len(spectra), len(frequencies)))[1]

    @cached_property
    def _outside(self) -> tuple[float, float, Array]:
        """The start and step of a time axis, and the shares (2, time) before and after each instant."""
        frequencies, spectra = self._raw.table
        period, count = 1 / frequencies[1], 2 * len(frequencies)
        start = np.mean(self._raw.support) - period / 2
        shift = delay(frequencies, -start)
        shares = _tail_shares(np.fft.irfft(spectra[p] * shift, count) for p in batches(len(spectra), count))
        return start - self._peak[0], period / count, shares

    def _band_edges(self, levels: Array) -> Array:
        """For each level, the frequency above which no waveform keeps that share of its two-norm."""
        frequencies = self._raw.table[0]
        return frequencies[np.minimum((self._above > levels[:, None]).sum(1), len(frequencies) - 1)]

    @property
    def _support(self) -> tuple[float, float]:
        """The times outside which only the edge of its band rings."""
        first, last = self._raw.support
        return float(first - self._peak[0]), float(last - self._peak[0])

    def _extent(self, level: float) -> tuple[float, float]:
        """The times before and after which no waveform keeps `level` of its two-norm."""
        first, last = self._support
        ringing = self._raw.ringing(level)
        if (excess := ringing * self._raw.limit / _LONGEST_RINGING) > 1:
            raise InputError(
                f"The pulse cannot meet this tolerance: its samples are still strong at half their rate "
                f"({self._raw.limit / 1e6:.4g} MHz), so it rings for too long. Taper its ends and filter "
                f"out its noise, or make the tolerance {1.1 * np.sqrt(excess):.2g} times as large."
            )
        if ringing > (last - first) / 4:
            return float(first - ringing), float(last + ringing)
        start, step, shares = self._outside
        early, late = (shares > level).sum(1)
        return float(start + (shares.shape[1] - 1 - early) * step), float(start + late * step)


@cache
def _published_log_normal() -> tuple[Samples, tuple[float, float], tuple[float, float]]:
    samples = log_normal_samples()
    raw = Convolution((samples,))
    return samples, raw.peak(), raw.band()


def _numbers(**named: tuple[ArrayLike, float, float]) -> list[Array]:
    """Arrays between their limits, broadcast to one shape of up to two axes."""
    arrays = []
    for name, (values, low, high) in named.items():
        array = real_array(name, values)
        if array.ndim > 2 or not array.size:
            raise InputError(
                f"{name} has shape {array.shape}, but must be (), (element,) or (transmit, element)."
            )
        for end in (array.min(), array.max()):
            within(name, end, low, high, {"cycles": "", "duration": " s"}.get(name, " Hz"))
        arrays.append(array)
    try:
        return list(np.broadcast_arrays(*arrays))
    except ValueError:
        shapes = " and ".join(f"{name} {a.shape}" for name, a in zip(named, arrays, strict=True))
        raise InputError(f"The shapes of {shapes} do not go together. Make them alike.") from None


def _distinct(values: Array) -> tuple[Array, Array]:
    """The distinct rows along the last axis, and which of them each one is."""
    rows = values.reshape(-1, values.shape[-1]) + 0.0  # adding zero turns -0.0 into 0.0
    seen: dict[bytes, int] = {}
    index = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows])
    return rows[np.unique(index, return_index=True)[1]], index.reshape(values.shape[:-1])


def _tail_shares(groups: Iterable[Array]) -> Array:
    """The greatest share of a row's two-norm that lies at or before, and at or after, each column."""
    shares = np.zeros((2, 1))
    for rows in groups:
        power = abs(rows) ** 2
        power /= np.maximum(power.sum(1, keepdims=True), np.finfo(float).tiny)
        shares = np.maximum(shares, [power.cumsum(1).max(0), power[:, ::-1].cumsum(1).max(0)[::-1]])
    return np.sqrt(shares)
