"""Windows on the interval from 0 to 1, for bursts in time and for apertures in space."""

from typing import NamedTuple

import numpy as np

from sirfarm.errors import InputError
from sirfarm.model.checks import Array


class Piece(NamedTuple):
    """weight · cos(2π · turns · (u − origin)), for u from `first` to `last`."""

    weight: float
    turns: float = 0.0
    first: float = 0.0
    last: float = 1.0
    origin: float = 0.0


def _tukey(tapered: float) -> tuple[Piece, ...]:
    edge = tapered / 2
    rise, fall = (0.0, edge, 0.0), (1 - edge, 1.0, 1.0)
    slopes = (Piece(w, turns, *side) for side in (rise, fall) for w, turns in ((0.5, 0), (-0.5, 1 / tapered)))
    return (Piece(1.0, 0.0, edge, 1 - edge), *slopes)


WINDOWS = {
    "rectangular": (Piece(1.0),),
    "hann": (Piece(0.5), Piece(-0.5, 1)),
    "hamming": (Piece(0.54), Piece(-0.46, 1)),
    "blackman": (Piece(0.42), Piece(-0.5, 1), Piece(0.08, 2)),
    **{f"tukey{percent}": _tukey(percent / 100) for percent in (10, 25, 50, 75)},
}


def pieces(window: str) -> tuple[Piece, ...]:
    """The terms that add up to a window."""
    if not isinstance(window, str) or window not in WINDOWS:
        raise InputError(f"window is {window!r}, but must be one of: {', '.join(WINDOWS)}.")
    return WINDOWS[window]


def window_at(window: str, places: Array) -> Array:
    """The window at places from 0 up to, but not at, 1. It is 0 elsewhere."""
    total = np.zeros(places.shape)
    for piece in pieces(window):
        inside = (places >= piece.first) & (places < piece.last)
        total[inside] += piece.weight * np.cos(2 * np.pi * piece.turns * (places[inside] - piece.origin))
    return total
