"""Exponentials that change little from one time sample to the next, in a form that is cheap to apply."""

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from sirfarm.model.checks import Array

_RADIANS = 16  # the most that an exponent changes in a block
_POINTS = {4: 22, 8: 32}  # that interpolate such a block to the precision of so many bytes


class SlowWaves:
    """The matrix exp(rates · n + offsets) of shape (time sample n, wave), for complex `rates`.

    Each block of time samples is interpolated from a few Chebyshev points.
    """

    def __init__(self, rates: Array, offsets: Array | float, count: int, real: Any, xp: Any) -> None:
        block, points = int(np.clip(_RADIANS / abs(rates).max(), 1, count)), _POINTS[np.dtype(real).itemsize]
        places: Array = np.arange(block)
        weights: Array = np.eye(min(block, points))
        if block > points:
            nodes = chebyshev.chebpts1(points)
            at_nodes, at_samples = (
                chebyshev.chebvander(x, points - 1) for x in (nodes, np.linspace(-1, 1, block))
            )
            places, weights = (nodes + 1) * (block - 1) / 2, np.linalg.solve(at_nodes.T, at_samples.T).T
        starts = np.arange(0, count, block)
        waves = np.exp(starts[:, None, None] * rates + offsets) * np.exp(places[:, None] * rates)
        self._xp, self._count, self._blocks = xp, count, len(starts)
        self._weights = xp.asarray(weights, real)  # (time sample, point)
        self._waves = xp.asarray(
            waves.reshape(-1, len(rates)).view(float), real
        )  # (point, re and im of a wave)

    def analyze(self, traces: Array) -> Array:
        """Real traces (trace, time) times the matrix, with the real and imaginary parts side by side."""
        padded = self._xp.zeros((len(traces), self._blocks * len(self._weights)), self._weights.dtype)
        padded[:, : self._count] = traces[:, : self._count]
        return (padded.reshape(-1, len(self._weights)) @ self._weights).reshape(len(traces), -1) @ self._waves

    def synthesize(self, amplitudes: Array) -> Array:
        """The real part of the matrix times complex amplitudes (wave, trace)."""
        count = amplitudes.shape[1]
        parts = self._xp.concatenate((amplitudes.real, -amplitudes.imag), axis=1).reshape(-1, count)
        coarse = (self._waves @ parts).reshape(self._blocks, -1, count)
        return (self._weights @ coarse).reshape(-1, count)[: self._count]
