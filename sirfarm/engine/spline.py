"""The engine's basis: the B-spline of degree 7, whose eight taps fill a vector.

A stage spreads an impulse at time x, in samples, over the taps floor(x) … floor(x) + 7. In the band of
the pulse that is a delay by x followed by a fixed filter, which the prefilter undoes once, at the end.
"""

from functools import cache
from math import comb, factorial

import numpy as np

from sirfarm.model.checks import Array

DEGREE = 7
TAPS = DEGREE + 1

# Above this fraction of the rate, aliases swamp the signal and the prefilter only amplifies rounding.
USABLE_BAND = 0.45

# A basis SIR is mostly a constant, which the pulse removes. So that its rounding does not bury the band,
# every trace is summed after the filter 1 − EMPHASIS · z⁻¹.
EMPHASIS = 0.9


def taps(fractions: Array) -> Array:
    """The taps, along a new last axis, for impulses that lie `fractions` past a sample."""
    x = np.arange(1, TAPS + 1) - np.asarray(fractions, float)[..., None]
    x = np.minimum(x, TAPS - x)  # the mirror image, whose sum cancels less
    terms = [(-1) ** k * comb(TAPS, k) * np.maximum(x - k, 0) ** DEGREE for k in range(TAPS // 2)]
    return np.sum(terms, axis=0) / factorial(DEGREE)


@cache
def pieces(dtype: type) -> Array:
    """Each tap as a polynomial in the fraction, of shape (power, tap), highest power first.

    In float32 a fit of degree 5 is within 4e-6 of the spline and saves two of the hottest operations.
    """
    fractions = (np.polynomial.chebyshev.chebpts1(32) + 1) / 2
    degree = 5 if dtype is np.float32 else DEGREE
    return np.ascontiguousarray(np.polyfit(fractions, taps(fractions), degree), dtype)


def response(s: Array, stages: int) -> Array:
    """The Laplace transform of `stages` stages and the emphasis, at complex s in 1/sample."""
    half = np.where(s == 0, 1e-30, s / 2)
    stage = (np.sinh(half) / half) ** TAPS * np.exp(-(TAPS // 2 - 1) * s)
    return stage**stages * (1 - EMPHASIS * np.exp(-s))


def error(frequencies: Array, stages: int) -> Array:
    """The worst relative error of `stages` stages, at frequencies in cycles per sample."""
    f = np.minimum(frequencies, USABLE_BAND)
    aliases = sum((f / (m + f)) ** TAPS for m in (-2, -1, 1, 2))
    return np.where(frequencies < USABLE_BAND, stages * aliases, 1)
