"""The bases that a field can be expressed in, and their recursive prefilter."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from math import comb, factorial

import numpy as np
from scipy.signal import lfilter

from sirfarm.engine import spline
from sirfarm.model.checks import Array


@dataclass(frozen=True)
class Basis:
    """An even function, of `support` polynomial pieces that are each one time sample long."""

    shape: Callable[[Array], Array]  # of the distance from the middle, inside the support
    support: int

    def __call__(self, x: Array) -> Array:
        return np.where(abs(x) < self.support / 2, self.shape(abs(x)), 0.0)

    @property
    def lead(self) -> float:
        """An impulse at time x has its first tap at floor(x − lead)."""
        return self.support / 2 - 1

    def pieces(self, dtype: type) -> Array:
        """The taps as polynomials in the fraction of x − lead, laid out as `spline.pieces`."""
        pieces = np.zeros_like(spline.pieces(dtype))
        fractions = (np.polynomial.chebyshev.chebpts1(32) + 1) / 2
        taps = self(np.arange(spline.TAPS) - self.lead - fractions[:, None])
        rows = min(self.support, len(pieces))
        pieces[-rows:] = np.polyfit(fractions, taps, rows - 1)
        return pieces

    @cached_property
    def poles(self) -> Array:
        """Those of the prefilter inside the unit circle. An interpolating basis has none."""
        values = self(self._integers)
        roots = np.roots(values[abs(values) > 1e-12]).real
        return roots[abs(roots) < 1]

    @property
    def reach(self) -> int:
        """The time samples in which the prefilter's response falls to rounding."""
        return int(np.ceil(np.log(1e-16) / np.log(abs(self.poles).max()))) if len(self.poles) else 0

    def coefficients(self, samples: Array) -> Array:
        """Those that interpolate the samples, and zeros around them. They begin `reach` samples earlier."""
        values = np.pad(samples, self.reach)
        for pole in self.poles:
            causal = lfilter([1 - pole], [1, -pole], values)
            values = lfilter([1 - pole], [1, -pole], causal[::-1])[::-1]
        return values

    def response(self, s: Array) -> Array:
        """What the prefilter undoes: the Laplace transform of the basis's samples, at s in 1/sample."""
        return np.exp(-np.multiply.outer(s, self._integers)) @ self(self._integers)

    def error(self, frequencies: Array) -> Array:
        """The root-mean-square error of delaying a unit wave, at frequencies in cycles per sample."""
        x = (np.arange(8 * self.support) + 0.5) / 8 - self.support / 2
        s = 2j * np.pi * frequencies
        terms = (np.exp(-s[:, None] * x) * self(x)).reshape(len(s), self.support, 8)
        return np.sqrt((abs(terms.sum(1) / self.response(s)[:, None] - 1) ** 2).mean(1))

    @property
    def _integers(self) -> Array:
        return np.arange(-(self.support // 2), self.support // 2 + 1.0)


def _bspline(degree: int, x: Array) -> Array:
    inward = (degree + 1) / 2 - x
    terms = [(-1) ** k * comb(degree + 1, k) * np.maximum(inward - k, 0) ** degree for k in range(degree + 1)]
    return np.sum(terms, axis=0) / factorial(degree)


def _keys(x: Array) -> Array:
    """Cubic convolution with a = −1/2."""
    return np.where(x < 1, (1.5 * x - 2.5) * x**2 + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)


def _omoms3(x: Array) -> Array:
    """The cubic B-spline, plus 1/42 of its second derivative."""
    return _bspline(3, x) + np.where(x < 1, 3 * x - 2, 2 - x) / 42


BASES = {
    "nearest": Basis(np.ones_like, 1),
    "linear": Basis(partial(_bspline, 1), 2),
    "keys": Basis(_keys, 4),
    **{f"bspline{degree}": Basis(partial(_bspline, degree), degree + 1) for degree in range(2, spline.TAPS)},
    "omoms3": Basis(_omoms3, 4),
}
FINEST = BASES[f"bspline{spline.DEGREE}"]
