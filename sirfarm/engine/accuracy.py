"""From one tolerance to the engine's precision, rate and the demands on quadrature.

The shares below are of the tolerance. Each bounds a worst case of its own, and those do not coincide,
so they add up to more than 1; the tolerance sweep in the tests holds the total.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import erfc

from sirfarm.engine import spline
from sirfarm.model.checks import Array
from sirfarm.model.pulse import Pulse
from sirfarm.model.recording import Conditions

SPLINE_SHARE = 0.55  # all stages together
QUADRATURE_SHARE = 0.2  # each direction of a patch
MOMENT_SHARE = 0.15  # what is cut from the series of a SIR
SKELETON_SHARE = 0.25  # each element's response in a tile
TAIL_SHARE = 0.05  # what is cut from the pulse, in time or in frequency, or from a series

_FLOAT32_DOWN_TO = 6e-5
_FLOAT32_FLOOR = 2e-7  # the rounding of the last stage in one window, over all the echoes
_BAND_STEP = 1.06
_TAPER_WIDTH = 0.04  # of the span from the median of the spectrum to its edge
_TAPER_END = 0.49  # of the internal rate


def precision(tolerance: float) -> type:
    return np.float32 if tolerance >= _FLOAT32_DOWN_TO else np.float64


def finishing_precision(conditions: Conditions) -> type:
    """That of the stage from traces to RF, whose rounding spreads over the whole record."""
    enough = _FLOAT32_FLOOR * conditions.dynamic_range <= 4 * TAIL_SHARE * conditions.error
    return precision(conditions.error) if enough else np.float64


class Taper(NamedTuple):
    """The smooth end of the band: a step at `center` Hz, blurred by a Gaussian of deviation `width` Hz."""

    center: float
    width: float
    deviations: float  # after so many, in frequency or in time, it is below the weakest echo's error

    @property
    def end(self) -> float:
        return self.center + self.deviations * self.width

    @property
    def ringing(self) -> float:
        """For how many seconds before and after an echo."""
        return self.deviations / (2 * np.pi * self.width)

    def gains(self, frequencies: Array) -> Array:
        return erfc((frequencies - self.center) / (np.sqrt(2) * self.width)) / 2


def band_taper(pulses: Iterable[Pulse], conditions: Conditions, rate: float = np.inf) -> Taper:
    """For traces at the internal `rate`."""
    return _band_taper(frozenset(pulses), conditions.error, conditions.dynamic_range, rate)


@lru_cache(maxsize=32)
def _band_taper(pulses: frozenset[Pulse], error: float, dynamic_range: float, rate: float) -> Taper:
    levels = np.array([np.sqrt(0.5), 2 * TAIL_SHARE * error, 4 * TAIL_SHARE * error])
    median, edge, inner = np.max([pulse._band_edges(levels) for pulse in pulses], axis=0)
    deviations = np.sqrt(2 * np.log(2 * dynamic_range))
    width = _TAPER_WIDTH * max(edge - median, 0.1 * edge)
    # A spectrum that ends abruptly is still strong just below its edge, which the taper must spare.
    center = min(edge + 2 * max(width - (edge - inner), 0), spline.USABLE_BAND * rate)
    return Taper(
        float(center), float(min(width, (_TAPER_END * rate - center) / deviations)), float(deviations)
    )


def pulse_extent(pulse: Pulse, conditions: Conditions, share: float = TAIL_SHARE) -> tuple[float, float]:
    """The times around its peak outside which a pulse leaves at most this share of the error."""
    before, after = pulse._extent(share * conditions.error)
    first, last = pulse._support if conditions.dynamic_range > 1 else (before, after)
    return min(before, first), max(after, last)


def min_rate(pulses: Iterable[Pulse], tolerance: float, stages: int) -> float:
    """The lowest internal sampling rate at which `stages` spline stages keep their share."""
    return max(_min_rate(pulse, tolerance, stages) for pulse in pulses)


@lru_cache(maxsize=32)
def _min_rate(pulse: Pulse, tolerance: float, stages: int) -> float:
    frequencies, spectra = pulse._table
    power = abs(spectra) ** 2
    allowed = (SPLINE_SHARE * tolerance) ** 2 * power.sum(1)
    low, high = frequencies[1], 20 * frequencies[-1]
    while high > 1.005 * low:
        middle = np.sqrt(low * high)
        enough = (power @ spline.error(frequencies / middle, stages) ** 2 <= allowed).all()
        low, high = (low, middle) if enough else (middle, high)
    return float(high)


@dataclass(frozen=True)
class Band:
    """How far the pulses reach in wavenumber: above `wavenumbers[i]` lies `levels[i]` of their two-norm.

    It is rounded up in coarse steps, so that samples which draw their own sound speed or pulse share
    a few bands, and with them all the set-up that depends on the band alone.
    """

    tolerance: float
    wavenumbers: tuple[float, ...]

    @classmethod
    def of(cls, pulses: Iterable[Pulse], sound_speed: float, tolerance: float) -> "Band":
        edges = np.max([pulse._band_edges(_levels(tolerance)) for pulse in set(pulses)], axis=0)
        shape = _rounded_up(edges / edges[0], np.sqrt(_BAND_STEP))
        median = _rounded_up(2 * np.pi * edges[0] / sound_speed, _BAND_STEP)
        return cls(tolerance, tuple((median * shape).tolist()))

    @property
    def levels(self) -> Array:
        return _levels(self.tolerance)

    @property
    def wavelength(self) -> float:
        """At the median of the spectrum."""
        return 2 * np.pi / self.wavenumbers[0]

    def per_metre(self, share: float) -> float:
        """About how many samples a metre of path needs for one spline stage to keep this share."""
        ratios = np.minimum(share * self.tolerance / 3 / self.levels, 0.2) ** (1 / spline.TAPS)
        return float((np.array(self.wavenumbers) / (2 * np.pi) * (1 + 1 / ratios)).max())

    def sketch(self, count: int) -> tuple[Array, Array]:
        """Wavenumbers across the band, and the share of the two-norm that each stands for.

        The lower half of the energy is spread evenly, since attenuation moves it down.
        """
        edges = np.linspace(0.1 * self.wavenumbers[0], self.wavenumbers[-1], count + 1)
        upper = np.exp(2 * np.interp(edges, self.wavenumbers, np.log(self.levels)))
        tail = np.where(edges < self.wavenumbers[0], 1 - edges / self.wavenumbers[0] / 2, upper)
        return edges[:-1] + 0.6 * np.diff(edges), np.sqrt(np.maximum(-np.diff(tail), 0))


def _levels(tolerance: float) -> Array:
    levels = np.r_[np.sqrt(0.5), 0.3, 0.1, 0.03, 10.0 ** -np.arange(2, 8)]
    return levels[levels >= tolerance / 11]


def _rounded_up(values: Array, step: float) -> Array:
    return step ** np.ceil(np.log(values) / np.log(step) - 1e-9)
