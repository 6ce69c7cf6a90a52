"""A basis SIR as a short series, whose terms a table turns into its spectrum.

Each tap of the spline is a smooth function of a node's delay. So a short SIR follows from a few Chebyshev
moments of its delays, which are summed along the vector lanes with no scattered stores. A long SIR would
need too many moments, and its terms are its own taps. Either way the series is taken about the SIR's
middle: even terms give the real part of the spectrum, and odd terms the imaginary part.
"""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from sirfarm.engine import spline
from sirfarm.engine.accuracy import Band
from sirfarm.engine.cpu.jit import stage
from sirfarm.engine.cpu.memory import aligned_zeros, odd_lines
from sirfarm.engine.cpu.sirs import GROUP, NODES_AT_ONCE, Scene, clear, node_delays, spread_nodes
from sirfarm.engine.cpu.vectors import LANES, floor, fma, greatest, item, like, load, maximum, store
from sirfarm.engine.spline import TAPS
from sirfarm.model.checks import Array

MAX_RADIUS = 16  # time samples from a SIR's middle to its farthest node, up to which moments serve
MAX_MOMENTS = 96
_RADII = np.arange(1, 2 * MAX_RADIUS + 1) / 2
_FOLDED = MAX_RADIUS + TAPS // 2 + 1  # taps on each side of the middle


class Accuracy(NamedTuple):
    """The relative error allowed in a spectrum that has these `weights` at these `frequencies`."""

    frequencies: tuple[float, ...]  # in cycles per time sample
    weights: tuple[float, ...]
    error: float

    @classmethod
    def of(cls, band: Band, per_metre: float, share: float) -> "Accuracy":
        """Frequencies are rounded up, so that drawn sound speeds and rates share a few tables."""
        wavenumbers, weights = band.sketch(16)
        top = 2 ** (np.ceil(16 * np.log2(wavenumbers[-1] / (2 * np.pi * per_metre))) / 16)
        frequencies = (top * wavenumbers / wavenumbers[-1]).round(9)
        return cls(tuple(frequencies.tolist()), tuple(weights.round(12).tolist()), share * band.tolerance)


class Series(NamedTuple):
    """Where each radius begins in the table of terms, and room for the taps of one group's SIRs."""

    offsets: Array  # (radius + 1,); the last is where the taps of long SIRs begin
    sirs: Array
    rows: Array
    first: Array
    length: Array

    @classmethod
    def of(cls, accuracy: Accuracy, window: int, dtype: Any) -> "Series":
        """For SIRs of up to `window` time samples."""
        stride = odd_lines(window + GROUP + TAPS)
        rows = (stride * np.arange(GROUP)).astype(np.int32)
        offsets = np.cumsum([0, *_moment_counts(accuracy)])
        return cls(offsets, aligned_zeros(GROUP * stride, dtype), rows, rows.copy(), rows.copy())


def term_spectra(accuracy: Accuracy, frequencies: Array, window: int) -> Array:
    """What each term adds to the real or imaginary part of a spectrum, of shape (term, frequency)."""
    angles = 2 * np.pi * (np.arange(max(window // 2 + TAPS, _FOLDED))[:, None] + 0.5) * frequencies
    waves = np.stack([np.cos(angles), -np.sin(angles)], 1)
    taps = np.concatenate([own[:n] for own, n in zip(_moment_taps(), _moment_counts(accuracy), strict=True)])
    moments = np.empty((len(taps), len(frequencies)))
    for odd in (0, 1):
        moments[odd::2] = taps[odd::2] @ waves[:_FOLDED, odd]
    return np.concatenate([moments, waves.reshape(-1, len(frequencies))])


@lru_cache(maxsize=64)
def _moment_counts(accuracy: Accuracy) -> list[int]:
    """Even counts per radius. The error is relative to the SIR's spectrum, which shrinks with the radius."""
    omegas, powers = 2 * np.pi * np.array(accuracy.frequencies), np.array(accuracy.weights) ** 2
    powers, sines = powers / powers.sum(), np.sin(np.linspace(0, 2 * np.pi, 256, endpoint=False))
    counts = []
    for radius in _RADII:
        # By the Jacobi-Anger expansion, which is many times as quick as SciPy's Bessel functions.
        bessels = np.fft.fft(np.exp(1j * radius * np.outer(sines, omegas)), axis=0, norm="forward").real
        left_out = np.cumsum((2 * bessels[:MAX_MOMENTS] ** 2 @ powers)[::-1])[::-1]
        needed = int((left_out * (1 + powers @ omegas * radius) ** 2 > accuracy.error**2).sum())
        counts.append(needed + needed % 2)
    return counts


@cache
def _moment_taps() -> Array:
    """Each moment's share in the sum or difference of mirrored taps, of shape (radius, moment, tap)."""
    angles = np.pi * (np.arange(256) + 0.5) / 256
    delays = _RADII[:, None] * np.cos(angles) + 0.5
    taps = np.zeros((*delays.shape, 2 * _FOLDED))
    places = np.floor(delays).astype(int)[..., None] + np.arange(TAPS) + _FOLDED - TAPS // 2
    np.put_along_axis(taps, places, spline.taps(delays % 1), -1)
    orders = np.arange(MAX_MOMENTS)[:, None]
    return np.cos(orders * angles) * np.where(orders, 4, 2) / len(angles) @ taps[..., _FOLDED:]


@stage
def sir_terms(
    scene: Scene, group: int, box: int, slot: int, origin: float, series: Series, terms: Array, at: int
) -> tuple[int, int, Any, Any, Any]:
    """Store the terms (term, lane) of one element's SIRs at a group of scatterers, from `at` on.

    Returns their first row in the table and their count. Then, per lane and in time samples after `origin`:
    the first tap past the SIR's middle, and the earliest and the latest peak of a spline in it.
    """
    used, whole, earliest, latest = node_delays(scene, group, box, slot, origin)
    if used == 0:
        return 0, 0, whole, whole, whole
    middle = floor((earliest + latest) * 0.5) + 0.5
    radius = int(2 * greatest(maximum(latest - middle, middle - earliest)))
    peak = whole + (TAPS // 2 - 1)
    if radius < 2 * MAX_RADIUS:
        row, reach = item(series.offsets, radius), (radius + 1) / 2
        count = item(series.offsets, radius + 1) - row
        _sum_moments(scene, used, middle, 1 / reach, count, terms, at)
        return row, count, peak + middle + 0.5, peak + middle - reach, peak + middle + reach

    _, sirs, rows, first, length = series
    spread_nodes(scene, used, whole, earliest, latest, sirs, rows, first, length, 0)
    half = (int(greatest(floor(latest) - floor(earliest))) + TAPS + 1) // 2
    for lane in range(GROUP):
        centre = item(rows, lane) + half
        for j in range(half):
            late, early, to = item(sirs, centre + j), item(sirs, centre - 1 - j), at + 2 * j * GROUP + lane
            terms[np.uint64(to)], terms[np.uint64(to + GROUP)] = late + early, late - early
        clear(sirs, item(rows, lane), 2 * half)
    row = item(series.offsets, 2 * MAX_RADIUS)
    return row, 2 * half, whole + floor(earliest) + half, peak + earliest, peak + latest


@stage
def _sum_moments(
    scene: Scene, used: int, middle: Any, scale: float, count: int, terms: Array, at: int
) -> None:
    """Chebyshev's recurrence on the weights, for the even orders. Times 2x, those give the odd ones."""
    delays, weights, zero = scene.delays, scene.weights, like(terms, 0, GROUP)
    end, twice = at + count * GROUP, like(terms, 2 * scale, LANES)
    for n in range(used, used + (NODES_AT_ONCE - 1) * GROUP, GROUP):
        store(delays, n, middle)
        store(weights, n, zero)
    for to in range(at, end, GROUP):
        store(terms, to, zero)
    for lane in range(0, GROUP, LANES):
        centre = load(delays, used + lane, LANES)
        for n in range(lane, used, NODES_AT_ONCE * GROUP):
            a, b = _first_orders(scene, n, centre, twice), _first_orders(scene, n + GROUP, centre, twice)
            c = _first_orders(scene, n + 2 * GROUP, centre, twice)
            d = _first_orders(scene, n + 3 * GROUP, centre, twice)
            to = at + lane
            while to < end:  # two orders a turn, so that no value has to change its register
                a, b, c, d = _add_orders(a, b, c, d, terms, to)
                if to + 2 * GROUP >= end:
                    break
                a, b, c, d = _add_orders(a, b, c, d, terms, to + 2 * GROUP)
                to += 4 * GROUP
    moment = load(terms, at + GROUP, GROUP) * 0.5
    for to in range(at + GROUP, end, 2 * GROUP):
        moment = load(terms, to, GROUP) - moment
        store(terms, to, moment)


@stage
def _first_orders(scene: Scene, node: int, middle: Any, twice: Any) -> tuple[Any, Any, Any, Any]:
    """A node's weight times T₀(x) and T₋₂(x), then 2x and 2T₂(x)."""
    x, weight = (load(scene.delays, node, LANES) - middle) * twice, load(scene.weights, node, LANES)
    step = fma(x, x, -2)
    return weight, weight * step * 0.5, x, step


@stage
def _add_orders(a: Any, b: Any, c: Any, d: Any, terms: Array, to: int) -> tuple[Any, Any, Any, Any]:
    store(terms, to, load(terms, to, LANES) + ((a[0] + b[0]) + (c[0] + d[0])))
    odd = fma(a[0], a[2], fma(b[0], b[2], load(terms, to + GROUP, LANES)))
    store(terms, to + GROUP, fma(c[0], c[2], fma(d[0], d[2], odd)))
    return _next_order(a), _next_order(b), _next_order(c), _next_order(d)


@stage
def _next_order(node: tuple[Any, Any, Any, Any]) -> tuple[Any, Any, Any, Any]:
    now, before, x, step = node
    return fma(step, now, -before), now, x, step
