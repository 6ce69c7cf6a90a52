"""Power-law attenuation as a function of the time of flight, and how far it spreads a pulse in time."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import zeta

from sirfarm.model.checks import Array
from sirfarm.model.medium import Medium

_DEVIATIONS = 8  # of the Gaussian with which a power of 2 blurs a pulse


def decay_rates(medium: Medium, frequencies: ArrayLike) -> Array:
    """d in 1/s, such that a flight of t seconds multiplies a spectrum by exp(−(iω + d) · t).

    The imaginary part is the dispersion.
    """
    return np.asarray(1j * medium.sound_speed * medium.wavenumber(frequencies, sound_speed=np.inf))


def broadening(medium: Medium, flight: float, center_frequency: float) -> float:
    """The seconds by which a flight moves or widens a pulse at either end, apart from algebraic tails."""
    power, seconds = medium.attenuation_power, 0.0
    if power > 1:
        seconds += _DEVIATIONS * (power - 1) * (2 * _loss_at_unit_omega(medium) * flight) ** (1 / power)
    if medium.dispersion:
        frequencies = np.geomspace(center_frequency / 20, 4 * center_frequency, 16)
        group_delays = np.diff(decay_rates(medium, frequencies).imag) / np.diff(2 * np.pi * frequencies)
        seconds += flight * abs(group_delays).max()
    return float(seconds)


def tail_per_second(medium: Medium) -> float:
    """H, such that a flight of t seconds gives a unit impulse the tails H · t / time**(1 + power)."""
    return _loss_at_unit_omega(medium) * tail_height(medium.attenuation_power) * (1 + medium.dispersion)


def tail_height(power: float) -> float:
    """H, such that the filter |ω|**power has the tails H / time**(1 + power).

    Slower tails count for more, because more periods of an FFT add to their wrap-around.
    """
    if power % 2 == 0:
        return 0.0
    wrapped = zeta(1 + max(power, 1e-9)) / zeta(2)
    return float(math.gamma(1 + power) * math.sin(math.pi * max(power, 1e-9) / 2) / math.pi * wrapped)


def tail_duration(height: float, power: float) -> float:
    """The time beyond which the tails `height` / time**(1 + power) have a two-norm of about 1."""
    return float(min(height, 1e100) ** (2 / (1 + 2 * power)))


def _loss_at_unit_omega(medium: Medium) -> float:
    return float(decay_rates(medium, 0.5 / np.pi).real)
