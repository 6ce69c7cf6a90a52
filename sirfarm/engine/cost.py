"""What each stage costs, in cycles of one core with AVX-512, from counts of its operations.

The constants were fitted to the stages' times on a Zen 4 core. Only their ratios decide a route, and no
timing ever does, so that a recipe always gives the same bits.
"""

import math
from typing import NamedTuple

import numpy as np

from sirfarm.engine.pulse_echo.tile_estimates import Place
from sirfarm.engine.spline import TAPS

CYCLES_PER_SECOND = 3.6e9

_LANES = 16
_BATCHING = 30
_CACHED_RANK = 55  # the echoes of a larger skeleton outgrow the cache


class Firing(NamedTuple):
    """What the cost depends on, of a probe and its beams."""

    elements: int
    receivers: int
    beams: int
    rows: int  # elements that fire, summed over the beams
    lateness: float  # metres of path between a beam's first firing and its last, on average


def batch_size(scatterers: float) -> int:
    """How many of a tile's scatterers share one return to time. Small batches need fewer frequencies."""
    batches = max(round(math.sqrt(scatterers / _BATCHING)), math.ceil(scatterers / 256), 1)
    return 16 * math.ceil(scatterers / batches / 16)


def sir_cycles(place: Place) -> float:
    """One element's basis SIR at one scatterer."""
    return 5.0 * place.nodes + 25


def direct_cycles(firing: Firing, place: Place, per_metre: float) -> float:
    """One scatterer on the direct route, but for its SIRs."""
    taps = place.sir * per_metre + TAPS + 1
    field = _span(firing, place) * per_metre + taps + 40
    return firing.rows * (25 + taps) + firing.beams * firing.receivers * (20 + field * (taps + 5) / _LANES)


def product_cycles(place: Place, rank: float, bins: float, per_metre: float) -> float:
    """One scatterer in a tile."""
    spectrum = bins / _LANES * (place.sir * per_metre + TAPS + 14)
    return 250 + rank * (sir_cycles(place) + spectrum) + (rank + 1.5) * (rank + 5.5) / 2 * 3.4 * bins / _LANES


def tile_cycles(rank: float, bins: float) -> float:
    """What a tile costs before it is expanded, with no scatterer in it."""
    return 7e5 + rank**2 * bins * (4 + bins / 4)


def skeleton_cycles(elements: int, place: Place, rank: float) -> float:
    return 2e6 + elements * (100 * (1.2 * sir_cycles(place) + 50) + 270 * rank + 1300)


def pair_cycles(elements: int, rank: float, bins: float) -> float:
    """Expanding a tile to the full matrix."""
    return elements * rank**2 * 2 * bins / 14 + _listen_cycles(elements * (elements + 4) / 2, rank, 2 * bins)


def beam_cycles(firing: Firing, place: Place, rank: float, bins: float, per_metre: float) -> float:
    """Expanding a tile to the beams."""
    span = _span(firing, place) * per_metre + TAPS
    driving = min(drive_costs(firing.elements, rank, 2 * bins, firing.beams, firing.rows, span))
    listening = _listen_cycles(firing.beams * firing.receivers, rank, 2 * bins + span)
    return 60 * firing.rows + (driving + listening) * float(np.clip(rank / _CACHED_RANK, 1, 1.5))


def drive_costs(
    elements: int, rank: float, period: float, beams: int, rows: int, span: float
) -> tuple[float, float]:
    """What the skeleton hears of the beams: by shifting each element's echoes, and by convolving drives."""
    shifting = elements * rank**2 * period / 12 + rows * rank * (period + 16) * 0.8
    convolving = beams * rank * (rank + 2) * period * (span + 64) / 15 + rows * rank * 4
    return shifting, convolving


def fft_cycles(rows: float, length: float) -> float:
    """Real transforms, with the copies and products around them."""
    return rows * length * (4 + 0.6 * float(np.log2(length)))


def synthesis_cycles(transmits: int, elements: int, receivers: int, bins: int) -> float:
    return bins * (elements * receivers * (14 + transmits / 3) + transmits * (elements + receivers) * 10)


def _listen_cycles(rows: float, rank: float, length: float) -> float:
    return rows * (40 + (length + 16) / _LANES * (1.05 * rank + 14))


def _span(firing: Firing, place: Place) -> float:
    """How long a beam's field lasts, in metres."""
    share = (firing.rows / firing.beams - 1) / max(firing.elements - 1, 1)
    return float(np.hypot(place.spread * share, firing.lateness))
