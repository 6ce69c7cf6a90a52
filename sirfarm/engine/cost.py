"""What each stage costs, in cycles of one core with AVX2, from counts of its operations.

The constants were fitted to the stages' times on a Zen 3 core. Only their ratios decide a route, and no
timing ever does, so that a recipe always gives the same bits.
"""

import math
from typing import NamedTuple

import numpy as np

from sirfarm.engine.pulse_echo.tile_estimates import Place
from sirfarm.engine.spline import TAPS

CYCLES_PER_SECOND = 3.2e9

_MAX_BATCH = 256  # scatterers
_MAX_MOMENTS = 40  # a longer SIR is spread tap by tap, which costs as much as so many moments


class Firing(NamedTuple):
    """What the cost depends on, of a probe and its beams."""

    elements: int
    receivers: int
    beams: int
    rows: int  # elements that fire, summed over the beams
    lateness: float  # metres of path between a beam's first firing and its last, on average


def batch_count(scatterers: float, window: float, depth: float) -> float:
    """Into how many batches by time of flight a tile is cut. Each needs fewer frequencies than the whole.

    The tile's `window`, and the part of it that its `depth` takes, are in time samples.
    """
    rest = max(window - depth, window / 4)
    return max(
        math.sqrt(3.3 * scatterers * (window - rest) / (rest * (rest + 50))), scatterers / _MAX_BATCH, 1
    )


def sir_cycles(place: Place) -> float:
    """One element's basis SIR at one scatterer, on the direct route."""
    return 7.0 * place.nodes + 70


def direct_cycles(firing: Firing, place: Place, per_metre: float) -> float:
    """One scatterer on the direct route, but for its SIRs."""
    taps = place.sir * per_metre + TAPS + 1
    field = _span(firing, place) * per_metre + taps + 24
    return firing.rows * (40 + 2 * taps) + firing.beams * firing.receivers * (20 + field * (taps + 5) / 13)


def product_cycles(
    place: Place, scatterers: float, rank: float, window: float, depth: float, per_metre: float
) -> float:
    """The echoes between a tile's skeleton elements. Its `window` and `depth` are in time samples."""
    batches, rest = batch_count(scatterers, window, depth), max(window - depth, window / 4)
    bins, terms = rest + (window - rest) / batches + 4, place.sir * per_metre + 6
    sir = 20 + place.nodes * (2.5 + 0.34 * min(terms, _MAX_MOMENTS)) + bins * (0.65 + 0.08 * terms)
    summing = (scatterers + 8) * rank * (sir + 0.11 * (rank + 4) * bins)
    return 1.2e5 + 140 * scatterers + summing + rank**2 * (0.05 * batches * bins * (bins + 100) + 3 * window)


def skeleton_cycles(elements: int, place: Place, rank: float) -> float:
    return 3.2e6 + elements * (14000 + 750 * place.nodes + 500 * rank)


def pair_cycles(elements: int, rank: float, window: float) -> float:
    """Expanding a tile to the full matrix."""
    return 3e5 + (2 * window + 16) * elements * (1.1 * elements + 0.017 * rank * (elements + rank))


def beam_cycles(firing: Firing, place: Place, rank: float, window: float, per_metre: float) -> float:
    """Expanding a tile to the beams."""
    period, span = 2 * window + 16, _span(firing, place) * per_metre + TAPS
    convolving = (period + span / 3) * (1.8 * rank + firing.beams * (0.5 * rank + 7))
    listening = firing.beams * (period + span) * (0.033 * rank * firing.elements + 1.4 * firing.receivers)
    return 1e5 + (rank + 8) * (convolving + 5 * firing.rows) + listening


def fft_cycles(rows: float, length: float) -> float:
    """Real transforms, with the copies and products around them."""
    return rows * length * (1.5 + 0.22 * float(np.log2(length)))


def synthesis_cycles(transmits: int, elements: int, receivers: int, bins: int) -> float:
    return bins * (elements * receivers * (14 + transmits / 3) + transmits * (elements + receivers) * 10)


def _span(firing: Firing, place: Place) -> float:
    """How long a beam's field lasts, in metres."""
    share = (firing.rows / firing.beams - 1) / max(firing.elements - 1, 1)
    return float(np.hypot(place.spread * share, firing.lateness))
