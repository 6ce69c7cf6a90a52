"""Attenuation as a short sum of (window in time) × (gain in frequency), so that a few FFTs apply it."""

import numpy as np

from sirfarm.model.checks import Array

_FLOOR = 0.01  # of the pulse's peak: elements may favour low frequencies, where the pulse is weak
_GRID = 64
_BLOCK = 4096  # time samples or frequencies at once


def attenuation_series(decays: Array, envelope: Array, times: Array, error: float) -> tuple[Array, Array]:
    """Real windows (term, time) and gains (term, frequency) whose products sum to exp(−decay · time).

    At each time, the `error` is relative to what is left of a pulse with the spectral `envelope`. The
    windows fall as that remainder does, so the terms do not cancel however great the loss is.
    """
    if not decays.any():
        return np.ones((1, len(times))), np.ones((1, len(decays)), complex)
    decays = decays if decays.imag.any() else decays.real
    bins, instants = _graded(envelope), times[_graded(np.ones(len(times)))]
    shares, envelope = np.sqrt(np.diff(bins, prepend=-1)), envelope / envelope.max()
    weights = shares * np.maximum(envelope[bins], np.where(bins < envelope.argmax(), _FLOOR, 1e-12))
    heights = np.log(shares * np.maximum(envelope[bins], 1e-12))
    levels = np.logaddexp.reduce(2 * (heights - instants[:, None] * decays[bins].real), axis=1)[:, None] / 2

    def remainders(frequencies: Array | slice) -> Array:
        return np.exp(-instants[:, None] * decays[frequencies] - levels)

    left, sizes, right = np.linalg.svd((remainders(bins) * weights).view(float), full_matrices=False)
    residuals = np.sqrt(np.cumsum((left * sizes)[:, ::-1] ** 2, axis=1)[:, ::-1]).max(0)
    terms = max(int(((residuals > error) & (sizes > 1e-13 * sizes[0])).sum()), 1)
    projection = right[:terms].view(decays.dtype).conj() * weights
    windows = [(projection @ np.exp(-decays[bins, None] * times[part])).real for part in _blocks(len(times))]
    gains = [left[:, :terms].T @ remainders(part) for part in _blocks(len(decays))]
    return np.concatenate(windows, axis=1), np.concatenate(gains, axis=1) / sizes[:terms, None] + 0j


def _graded(density: Array) -> Array:
    """Indices that are spread evenly, closer toward the first, and closer where `density` is high."""
    count, total = len(density), np.cumsum(density)
    even, graded = np.linspace(0, count - 1, _GRID), np.geomspace(1, count, _GRID // 2) - 1
    dense = np.searchsorted(total, np.linspace(0.01, 0.99, _GRID // 4) * total[-1])
    return np.unique(np.r_[even, graded, dense].round().astype(int))


def _blocks(count: int) -> list[slice]:
    return [slice(first, first + _BLOCK) for first in range(0, count, _BLOCK)]
