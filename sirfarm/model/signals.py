"""Continuous signals, known by their spectra. A pulse is a convolution of these."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from sirfarm.model.checks import Array

_REACH = 6.5  # exp(−6.5²) is below the rounding of float64


class Signal(ABC):
    @abstractmethod
    def spectrum(self, frequencies: Array) -> Array:
        """The Fourier transform ∫ x(t) exp(−2πi·f·t) dt, at frequencies of 0 or more."""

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
