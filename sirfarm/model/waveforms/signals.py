"""Continuous signals, known by their spectra. A pulse is a convolution of these."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.fft import fft, next_fast_len
from scipy.sparse import csr_array
from scipy.special import erfcx, i0

from sirfarm.model.checks import Array
from sirfarm.model.windows import pieces

_REACH = 6.5  # exp(−6.5²) is below the rounding of float64
_TAPS = 8  # on each side, to interpolate a twice oversampled spectrum to 1e-14
_KAISER = 1.5 * np.pi
_STEADY = 1e-10  # radians; a sweep that bends the phase less than this is a tone


class Signal(ABC):
    """One waveform, or several on one clock."""

    @abstractmethod
    def spectrum(self, frequencies: Array) -> Array:
        """The Fourier transform ∫ x(t) exp(−2πi·f·t) dt, at frequencies of 0 or more.

        The shape is (waveform, frequency), or (frequency,) for one waveform.
        """

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The times between which the signal lives."""

    @property
    @abstractmethod
    def limit(self) -> float:
        """A frequency above which the spectrum is nothing."""


@dataclass(frozen=True)
class Gaussian(Signal):
    """exp(−(t / width)²) · cos(2π · frequency · t), with `bandwidth` the fraction at −6 dB."""

    frequency: float
    bandwidth: float

    @property
    def width(self) -> float:
        return float(2 * np.sqrt(0.3 * np.log(10)) / (np.pi * self.frequency * self.bandwidth))

    def spectrum(self, frequencies: Array) -> Array:
        lobes = [np.exp(-((np.pi * self.width * (frequencies - f)) ** 2)) for f in self._lobes]
        return np.sqrt(np.pi) * self.width / 2 * (lobes[0] + lobes[1])

    @property
    def _lobes(self) -> tuple[float, float]:
        return self.frequency, -self.frequency

    @property
    def support(self) -> tuple[float, float]:
        return -_REACH * self.width, _REACH * self.width

    @property
    def limit(self) -> float:
        return self.frequency + _REACH / (np.pi * self.width)


@dataclass(frozen=True, eq=False)
class Samples(Signal):
    """The band-limited interpolants of `rows` (waveform, time), whose first samples lie at t = 0."""

    rows: Array
    rate: float

    def spectrum(self, frequencies: Array) -> Array:
        """A non-uniform FFT: an oversampled one, interpolated with a Kaiser-Bessel kernel."""
        length = self.rows.shape[1]
        size, offsets = next_fast_len(2 * length + 4 * _TAPS), np.arange(length) - length // 2
        padded = np.zeros((size, len(self.rows)))
        padded[offsets] = (self.rows / i0(_TAPS * np.sqrt(_KAISER**2 - (2 * np.pi * offsets / size) ** 2))).T
        turns = frequencies / self.rate
        columns = np.floor(turns * size).astype(int)[:, None] + np.arange(1 - _TAPS, _TAPS + 1)
        roots = np.sqrt(np.maximum(_TAPS**2 - (turns[:, None] * size - columns) ** 2, 1e-30))
        kernel = csr_array(
            (
                (np.sinh(_KAISER * roots) / (np.pi * roots)).ravel(),
                columns.ravel() % size,
                np.arange(len(turns) + 1) * 2 * _TAPS,
            ),
            shape=(len(turns), size),
        )
        spectra = (kernel @ np.ascontiguousarray(fft(padded, axis=0)).view(float)).view(complex).T
        return spectra * (np.heaviside(0.5 - turns, 0.5) * delay(turns, length // 2) / self.rate)

    @property
    def support(self) -> tuple[float, float]:
        return -_TAPS / self.rate, (self.rows.shape[1] + _TAPS) / self.rate

    @property
    def limit(self) -> float:
        return self.rate / 2


@dataclass(frozen=True, eq=False)
class Bursts(Signal):
    """Windowed sines from t = 0. Each row of `sweeps` is a first frequency, a last one and a duration."""

    sweeps: Array
    window: str

    def spectrum(self, frequencies: Array) -> Array:
        spectra = np.zeros((len(self.sweeps), len(frequencies)), complex)
        for spectrum, (first, last, duration) in zip(spectra, self.sweeps, strict=True):
            for weight, turns, low, high, origin in pieces(self.window):
                sides = (-turns, turns) if turns else (0.0,)
                for sign, side in product((1, -1), sides):
                    slope = 2 * np.pi * ((sign * first - frequencies) * duration + side)
                    factor = sign * weight * duration / (2j * len(sides)) * delay(side, origin)
                    spectrum += factor * _fresnel(sign * np.pi * (last - first) * duration, slope, low, high)
        return spectra

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, float(self.sweeps[:, 2].max())

    @property
    def limit(self) -> float:
        return np.inf


def log_normal_samples() -> Samples:
    """The pulse of Perdios et al., d/dt [lognormal(t) · sin(2π · 4.75 MHz · t)], complete to rounding."""
    mu, sigma, omega, rate = -14.802665843192596, 0.25551258495020857, 2 * np.pi * 4.75e6, 160e6
    t = np.arange(1, 512) / rate
    z = (np.log(t) - mu) / sigma
    slope = omega * np.cos(omega * t) - (1 + z / sigma) / t * np.sin(omega * t)
    values = np.exp(-(z**2) / 2) / t * slope
    return Samples(values[None] / abs(values).max(), rate)


def delay(frequencies: Array | float, time: Array | float) -> Array:
    """The spectrum of an impulse at `time`."""
    return np.exp(-2j * np.pi * np.multiply(frequencies, time))


def _fresnel(bend: float, slopes: Array, low: float, high: float) -> Array:
    """∫ exp(i · (bend · u² + slope · u)) du from `low` to `high`, in a form that does not cancel."""
    if abs(bend) < _STEADY:
        return (
            (high - low) * np.sinc(slopes * (high - low) / (2 * np.pi)) * np.exp(0.5j * slopes * (low + high))
        )
    root, stationary = np.sqrt(-1j * bend), -slopes / (2 * bend)
    total = np.where((low < stationary) & (stationary <= high), 2 * np.exp(0.5j * slopes * stationary), 0)
    for sign, end in ((1, low), (-1, high)):
        phase = np.exp(1j * (bend * end + slopes) * end)
        total += np.where(end >= stationary, sign, -sign) * phase * erfcx(root * abs(end - stationary))
    return np.sqrt(np.pi) / (2 * root) * total
