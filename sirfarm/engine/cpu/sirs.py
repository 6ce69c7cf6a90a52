"""Basis SIRs: one element's, for a group of scatterers that run along the vector lanes."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sirfarm.engine import quadrature_orders, spline
from sirfarm.engine.accuracy import Band, precision
from sirfarm.engine.aperture import Aperture
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.memory import aligned_zeros
from sirfarm.engine.cpu.vectors import (
    floor,
    fma,
    item,
    like,
    load,
    load_pieces,
    maximum,
    minimum,
    polynomials,
    sqrt,
    store,
)
from sirfarm.engine.quadrature_nodes import NodeTable, Rules
from sirfarm.engine.spline import TAPS
from sirfarm.model.checks import Array

GROUP = 16
NODES_AT_ONCE = 4  # in a sum of moments

_node_counts = kernel(quadrature_orders.node_counts, helpers=quadrature_orders.HELPERS)


class Scene(NamedTuple):
    """What `element_sirs` reads, and the room that it works in."""

    points: Array  # (3, scatterer), float64, in whole groups
    gains: Array  # (scatterer,): a factor on each one's SIRs
    shared: int  # how many consecutive scatterers share a box of the rules
    elements: Array  # (slot,)
    frames: Array
    nodes: Array
    ranges: Array
    pieces: Array
    per_metre: float
    soft: bool
    distances: Array
    delays: Array
    weights: Array
    places: Array


class Quadrature:
    """Chooses nodes for one probe and band."""

    def __init__(
        self, aperture: Aperture, band: Band, nearest: float | None = None, stricter: float = 1
    ) -> None:
        self.aperture = aperture
        self.dtype: Any = precision(band.tolerance)
        self._demands = quadrature_orders.demands_of(aperture, band, nearest, stricter)
        self.table = NodeTable(aperture, self.dtype)

    def counts(self, boxes: Array, elements: Array) -> Array:
        """The nodes (box, element, part, direction) that scatterers within each box need."""
        aperture = self.aperture
        counts = np.empty((len(boxes), len(elements), aperture.parts.shape[1], 2), np.int64)
        _node_counts(boxes, elements, aperture.frames, aperture.parts, self._demands, counts)
        return counts

    def rules(self, boxes: Array, elements: Array) -> Rules:
        return self.table.rules(elements, self.counts(boxes, elements))

    def scene(self, positions: Array, gains: Array, shared: int, elements: Array, per_metre: float) -> Scene:
        """For positions (scatterer, 3) of which each `shared` in a row, whole groups, lie near each other."""
        count = -(-len(positions) // GROUP) * GROUP
        points, padded = np.empty((3, count)), np.zeros(count, self.dtype)
        points[:, : len(positions)], points[:, len(positions) :] = positions.T, positions[-1, :, None]
        padded[: len(gains)] = gains
        firsts = np.arange(0, count, shared)
        boxes = np.array([limit.reduceat(points, firsts, axis=1) for limit in (np.minimum, np.maximum)])
        nodes, ranges, most = self.rules(np.ascontiguousarray(boxes.transpose(2, 0, 1)), elements)
        return Scene(
            *(points, padded, shared, elements, self.aperture.frames, nodes, ranges),
            *(spline.pieces(self.dtype), per_metre, self.aperture.soft),
            *node_room(most, self.dtype),
        )


def node_room(nodes: int, dtype: Any) -> tuple[Array, Array, Array, Array]:
    """A scene's distances, delays, weights and places, for elements of up to so many nodes."""
    distances, delays, weights = aligned_zeros((3, GROUP * (nodes + NODES_AT_ONCE)), dtype)
    return distances, delays, weights, np.empty(len(delays), np.int32)


@lru_cache(maxsize=16)
def quadrature_of(aperture: Aperture, band: Band, stricter: float = 1) -> Quadrature:
    return Quadrature(aperture, band, stricter=stricter)


@stage
def element_sirs(
    scene: Scene,
    group: int,
    slot: int,
    origin: float,
    sirs: Array,
    rows: Array,
    first: Array,
    length: Array,
    at: int,
) -> None:
    """Add the basis SIRs of the element in `slot`, for the scatterers from `group` on, to zeros.

    That of lane i goes to `sirs` from rows[at + i], for length[at + i] samples. It begins
    first[at + i] samples after the time `origin`.
    """
    used, whole, earliest, latest = node_delays(scene, group, group // scene.shared, slot, origin)
    if used:
        spread_nodes(scene, used, whole, earliest, latest, sirs, rows, first, length, at)
    else:
        store(first, at, whole)
        store(length, at, like(sirs, 0, GROUP))


@stage
def node_delays(scene: Scene, group: int, box: int, slot: int, origin: float) -> tuple[int, Any, Any, Any]:
    """Fill the scene's delays and weights (node, lane), by the rule of one box, and count them.

    Also returns, per lane, the whole time samples after `origin` from which the delays count, and the least
    and the greatest delay.
    """
    nodes, distances, delays, weights = scene.nodes, scene.distances, scene.delays, scene.weights
    frames, frame, count = scene.frames, 12 * scene.elements[slot], scene.points.shape[1]

    # The distance from the centroid is found in float64, and each node's only as its excess over that.
    dx = load(scene.points, group, GROUP) - item(frames, frame)
    dy = load(scene.points, count + group, GROUP) - item(frames, frame + 1)
    dz = load(scene.points, 2 * count + group, GROUP) - item(frames, frame + 2)
    x = like(nodes, _along(frames, frame + 3, dx, dy, dz), GROUP)
    y = like(nodes, _along(frames, frame + 6, dx, dy, dz), GROUP)
    z = like(nodes, _along(frames, frame + 9, dx, dy, dz), GROUP)
    exact = sqrt(fma(dx, dx, fma(dy, dy, dz * dz)))
    time = fma(exact, scene.per_metre, -origin)
    whole = floor(time)
    fraction, central = like(nodes, time - whole, GROUP), like(nodes, exact, GROUP)

    # In one loop, the root and the division would make a chain too long for the core to overlap the nodes.
    used, ranges = 0, scene.ranges[box, slot]
    for part in range(len(ranges)):
        for q in range(8 * ranges[part, 0], 8 * ranges[part, 1], 8):
            rx, ry, rz = x - item(nodes, q), y - item(nodes, q + 1), z - item(nodes, q + 2)
            distance = sqrt(fma(rx, rx, fma(ry, ry, rz * rz)))
            height = maximum(_along(nodes, q + 4, rx, ry, rz), 0) if scene.soft else distance
            store(distances, used, distance)
            store(delays, used, _along(nodes, q, x + rx, y + ry, z + rz))  # central² − distance²
            store(weights, used, height * item(nodes, q + 7))
            used += GROUP
    earliest, latest = like(nodes, np.inf, GROUP), like(nodes, -np.inf, GROUP)
    scale = like(nodes, -scene.per_metre, GROUP)
    gain = load(scene.gains, group, GROUP) / scale
    for n in range(0, used, GROUP):
        distance = load(distances, n, GROUP)
        square, both = distance * distance, distance + central
        inverse = scale / (square * both)
        delay = fma(load(delays, n, GROUP), square * inverse, fraction)
        store(delays, n, delay)
        store(weights, n, load(weights, n, GROUP) * gain * (both * inverse))
        earliest, latest = minimum(earliest, delay), maximum(latest, delay)
    return used, like(nodes, whole, GROUP), earliest, latest


@stage
def spread_nodes(
    scene: Scene,
    used: int,
    whole: Any,
    earliest: Any,
    latest: Any,
    sirs: Array,
    rows: Array,
    first: Array,
    length: Array,
    at: int,
) -> None:
    """Add one spline per node and lane. The arguments are those of `node_delays` and `element_sirs`."""
    delays, weights, places = scene.delays, scene.weights, scene.places
    earliest = floor(earliest)
    store(first, at, whole + earliest)
    store(length, at, floor(latest) - earliest + TAPS)
    for n in range(0, used, GROUP):
        delay = load(delays, n, GROUP)
        sample = floor(delay)
        store(delays, n, delay - sample)
        store(places, n, like(places, sample - earliest, GROUP) + load(rows, at, GROUP))

    pieces = load_pieces(scene.pieces)
    for n in range(used):  # a new scatterer each step, so no load waits for the store before it
        place = item(places, n)
        store(
            sirs, place, fma(polynomials(pieces, item(delays, n)), item(weights, n), load(sirs, place, TAPS))
        )


@stage
def _along(array: Array, at: int, x: Any, y: Any, z: Any) -> Any:
    """The dot product with three numbers of an array."""
    return fma(x, item(array, at), fma(y, item(array, at + 1), z * item(array, at + 2)))


@stage
def clear(array: Array, first: int, count: int) -> None:
    """Zero `count` numbers, and up to a group more."""
    for n in range(first, first + count, GROUP):
        store(array, n, like(array, 0, GROUP))
