"""What the kernels of both routes read, made on the host in the types and the order of their parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sirfarm.engine import spline
from sirfarm.engine.cpu.firings import Firings
from sirfarm.engine.cpu.sirs import Quadrature
from sirfarm.engine.gpu.device import BUNDLE
from sirfarm.engine.pulse_echo.beams import Beam
from sirfarm.model.checks import Array


class Geometry(NamedTuple):
    points: Array  # (bundle, xyz, scatterer)
    frames: Array
    nodes: Array
    pieces: Array
    per_metre: float
    soft: bool


class Rows(NamedTuple):
    """A row is one element and one bundle of scatterers."""

    bundles: Array
    elements: Array
    ranges: Array  # (row, part, 2): its nodes
    parts: int

    def within(self, chosen: slice) -> "Rows":
        return Rows(self.bundles[chosen], self.elements[chosen], self.ranges[chosen], self.parts)


def bundled(positions: Array, amplitudes: Array, count: int) -> tuple[Array, Array]:
    """`count` bundles of points (bundle, xyz, scatterer), and amplitudes. Silent copies fill them up."""
    spare = count * BUNDLE - len(positions)
    points = np.pad(positions, ((0, spare), (0, 0)), mode="edge")
    return points.reshape(count, BUNDLE, 3).swapaxes(1, 2), np.pad(amplitudes, (0, spare))


def node_counts(quadrature: Quadrature, points: Array, elements: Array) -> Array:
    """Of shape (bundle, element, part, 2)."""
    return quadrature.counts(np.ascontiguousarray(np.stack([points.min(2), points.max(2)], 1)), elements)


def sir_tables(
    quadrature: Quadrature, per_metre: float, points: Array, bundles: Array, elements: Array, counts: Array
) -> tuple[Geometry, Rows]:
    """`bundles`, `elements` and `counts` have an entry for each row."""
    aperture = quadrature.aperture
    nodes, ranges, _ = quadrature.table.rules(elements, counts)
    used = nodes[: max(int(ranges.max()), 1)]
    geometry = Geometry(
        points, aperture.frames, used, spline.pieces(quadrature.dtype), float(per_metre), aperture.soft
    )
    bundles, elements, ranges = (table.astype(np.int32) for table in (bundles, elements, ranges))
    return geometry, Rows(bundles, elements, ranges, ranges.shape[1])


def firing_table(beams: Sequence[Beam], rate: float, slots: Array, dtype: type) -> Firings:
    """With each element as its place among the sorted `slots`."""
    bounds, elements, delays, weights = Firings.of(beams, rate)
    places = np.searchsorted(slots, elements)
    return Firings(bounds.astype(np.int32), places.astype(np.int32), delays, weights.astype(dtype))
