"""The two legs of an echo's path: from a transmit to a pixel, and from the pixel to a receiver.

One formula serves all. A pixel lies at (x, y, a) in the leg's own frame. With `half` and `ring`,

    x² ← max(|x| − half[0], 0)² + ring²        y² ← max(|y| − half[1], 0)²
    path = offset + a · √(1 + (x² + y²) / (a² + depth²))
    weight = share · (floor + window(x / √(waist[0]² + (slope[0] · a)²)) · window(the same for y))

A `depth` near 0 gives a sphere, a vast one a plane, and one between a beam that is flat at its focus.
A leg with a `depth` of `POINT` or less weighs nothing behind its origin.
"""

from functools import cache

import numpy as np

from sirfarm.model.checks import Array
from sirfarm.model.probe import Probe
from sirfarm.model.steering import crossed_strips, footprints, ring_nodes
from sirfarm.model.windows import pieces, window_at

POINT, VAST = 1e-9, 1e6  # metres
TERMS = 7

LEG = np.dtype(
    [
        ("origin", "f4", 3),
        ("frame", "f4", (3, 3)),  # rows: the directions of x, y and a
        ("half", "f4", 2),
        ("ring", "f4"),
        ("offset", "f4"),
        ("depth", "f4"),
        ("waist", "f4", 2),
        ("slope", "f4", 2),
        ("floor", "f4"),
        ("share", "f4"),
        ("flat", "f4"),  # the share of the window's half-width before its taper
        ("taper", "f4", TERMS),  # a polynomial in the square of the way through it, highest power first
    ]
)


def blank_legs(count: int, window: str) -> Array:
    """Points at the origin that weigh all before them alike."""
    legs = np.zeros(count, LEG)
    legs["depth"], legs["waist"], legs["share"] = POINT, VAST, 1
    legs["flat"], legs["taper"] = _taper(window)
    return legs


def element_legs(probe: Probe, f_number: float, window: str) -> Array:
    """To each element: its centre, the nearest point of a row or column, or the whole of a ring."""
    legs = blank_legs(len(probe), window)
    legs["origin"], legs["frame"] = probe.centers, frames(probe.normals)
    spans = np.ptp(probe.centers, axis=0)
    windowed = np.tile([np.hypot(spans[0], spans[2]) > POINT, spans[1] > POINT], (len(probe), 1))
    if (along_y := crossed_strips(probe)) is not None:
        windowed = np.c_[along_y, ~along_y]
        legs["half"] = footprints(probe) / 2 * ~windowed
    elif rings := ring_nodes(probe, np.arange(len(probe))):
        for leg, (points, shares) in zip(legs, rings, strict=True):
            leg["origin"] = middle = shares @ points
            leg["ring"] = np.sqrt(shares @ ((points - middle)[:, :2] ** 2).sum(1))
        legs["frame"], windowed[:] = np.eye(3), (True, False)
    if f_number:
        legs["waist"], legs["slope"] = np.where(windowed, POINT, VAST), windowed / (2 * f_number)
    return legs


def follow(legs: Array, points: Array) -> tuple[Array, Array]:
    """The paths and weights (point, leg) of a few points (point, xyz)."""
    local = np.einsum("lij,plj->pli", legs["frame"], points[:, None] - legs["origin"])
    ahead, squares = local[..., 2], np.maximum(abs(local[..., :2]) - legs["half"], 0) ** 2
    squares[..., 0] += legs["ring"] ** 2
    paths = legs["offset"] + ahead * np.sqrt(1 + squares.sum(-1) / (ahead**2 + legs["depth"] ** 2))
    places, flat = (
        np.sqrt(squares) / np.hypot(legs["waist"], legs["slope"] * local[..., 2:]),
        legs["flat"][:, None],
    )
    ways = np.clip((places - flat) / (1 - flat), 0, 1)
    windows = np.polynomial.polynomial.polyval(ways**2, legs["taper"].T[::-1, :, None], tensor=False)
    weights = legs["floor"] + (np.maximum(windows, 0) * (places < 1)).prod(-1)
    return paths, legs["share"] * weights * ((ahead > 0) | (legs["depth"] > 10 * POINT))


def natural_f_number(probe: Probe, wavelength: float) -> float:
    """That of the angle at which an element spans half a wavelength of path, kept from 0.3 to 2."""
    sine = min(wavelength / (2 * float(np.median(probe.sizes.min(1)))), 1.0)
    return float(np.clip(np.sqrt(1 - sine**2) / (2 * sine), 0.3, 2))


def frames(axes: Array) -> Array:
    """For each axis (…, 3), the rows x, y and axis of a frame whose y is as near the probe's as can be."""
    axes = axes / np.maximum(np.linalg.norm(axes, axis=-1, keepdims=True), 1e-30)
    across = np.cross([0.0, 1.0, 0.0], axes)
    lengths = np.linalg.norm(across, axis=-1, keepdims=True)
    across = np.where(lengths > 1e-6, across / np.maximum(lengths, 1e-6), [1.0, 0.0, 0.0])
    return np.stack([across, np.cross(axes, across), axes], axis=-2)


@cache
def _taper(window: str) -> tuple[float, Array]:
    flat = 1 - 2 * pieces(window)[0].first if pieces(window)[0].first else 0.0
    way = np.linspace(0, 1, 64, endpoint=False)
    return flat, np.polyfit(way**2, window_at(window, 0.5 + (flat + way * (1 - flat)) / 2), TERMS - 1)
