"""Tiles in groups: padded to one shape, so that each stage of a group is one launch or one batched product.

Groups follow from the tiles alone and never from the device's memory, since cuBLAS may round another way
when it is given another shape.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sirfarm.engine.cpu.sirs import Quadrature, quadrature_of
from sirfarm.engine.cpu.skeletons import Skeleton, Skeletons
from sirfarm.engine.gpu.device import BUNDLE, blocks
from sirfarm.engine.gpu.tables import Geometry, Rows, bundled, node_counts, sir_tables
from sirfarm.engine.pulse_echo.problem import Problem
from sirfarm.engine.pulse_echo.tiling import Tiling
from sirfarm.engine.pulse_echo.time_axis import TimeAxis
from sirfarm.engine.spline import TAPS
from sirfarm.model.checks import Array

GROUP_VALUES = 2**25  # in the arrays of a group's largest stage
_MAX_SCATTERERS = 4096  # in one product, so that rounding does not grow with their number


class Shape(NamedTuple):
    """Of a tile, or of the tiles of a group."""

    window: int  # time samples of a SIR
    rank: int
    bundles: int


class Tile(NamedTuple):
    shape: Shape
    skeleton: Skeleton
    members: Array


class Group(NamedTuple):
    tiles: slice  # among all, in their order
    shape: Shape
    rows: slice  # (tile, slot, bundle)
    origins: Array  # (row,)
    amplitudes: Array  # (tile, scatterer)
    expand: Array  # (tile, element, slot)


def sorted_tiles(problem: Problem, time_axis: TimeAxis, tiling: Tiling, positions: Array) -> list[Tile]:
    """With like shapes side by side."""
    skeletons, tiles = Skeletons(problem.aperture, tiling.band), []
    for number, members in tiling.members(positions).items():
        skeleton = skeletons.of(tiling.boxes[number])
        window, rank = int(skeleton.window * time_axis.per_metre) + TAPS, len(skeleton.elements)
        for piece in np.array_split(members, blocks(len(members), _MAX_SCATTERERS)):
            shape = Shape(8 * blocks(window, 8), 4 * blocks(rank, 4), blocks(len(piece), BUNDLE))
            tiles.append(Tile(shape, skeleton, piece))
    return sorted(tiles, key=lambda tile: tile.shape)


def group_tables(
    problem: Problem,
    time_axis: TimeAxis,
    tiles: list[Tile],
    positions: Array,
    amplitudes: Array,
    expanded: Callable[[Shape], int],
) -> tuple[Geometry, Rows, list[Group]]:
    """`expanded` gives the values that expanding one tile takes."""
    quadrature = quadrature_of(problem.aperture, problem.band)
    groups, columns, rows, bundles = [], [], 0, 0
    for chosen, shape in _cut(tiles, expanded):
        padded = [_padded(quadrature, tile, shape, positions, amplitudes) for tile in tiles[chosen]]
        points, strengths, elements, starts, expand, counts = map(np.stack, zip(*padded, strict=True))
        numbers = bundles + np.arange(len(points) * shape.bundles).reshape(-1, 1, shape.bundles)
        owners, elements, starts = (
            a.ravel() for a in np.broadcast_arrays(numbers, elements[..., None], starts[..., None])
        )
        columns.append(
            (points.reshape(-1, 3, BUNDLE), owners, elements, counts.reshape(-1, *counts.shape[3:]))
        )
        own = slice(rows, rows + len(owners))
        groups.append(
            Group(chosen, shape, own, starts * time_axis.per_metre, strengths.astype(problem.dtype), expand)
        )
        rows, bundles = own.stop, bundles + len(points) * shape.bundles
    return *sir_tables(
        quadrature, time_axis.per_metre, *map(np.concatenate, zip(*columns, strict=True))
    ), groups


def _cut(tiles: list[Tile], expanded: Callable[[Shape], int]) -> Iterator[tuple[slice, Shape]]:
    first, shape = 0, tiles[0].shape
    for index, tile in enumerate(tiles):
        wider = Shape(*map(max, shape, tile.shape))
        values = max(7 * wider.window * wider.rank * wider.bundles * BUNDLE, expanded(wider))
        if index > first and (index + 1 - first) * values > GROUP_VALUES:
            yield slice(first, index), shape
            first, wider = index, tile.shape
        shape = wider
    yield slice(first, len(tiles)), shape


def _padded(
    quadrature: Quadrature, tile: Tile, shape: Shape, positions: Array, amplitudes: Array
) -> tuple[Array, ...]:
    """Points, amplitudes, elements, their starts, the expansion and the counts of nodes (slot, bundle, …).

    Spare slots and bundles get no nodes, so their SIRs are zero.
    """
    skeleton, spare = tile.skeleton, (0, shape.rank - len(tile.skeleton.elements))
    points, strengths = bundled(positions[tile.members], amplitudes[tile.members], shape.bundles)
    filled = node_counts(quadrature, points[: tile.shape.bundles], skeleton.elements).swapaxes(0, 1)
    counts = np.zeros((shape.rank, shape.bundles, *filled.shape[2:]), np.int64)
    counts[: len(filled), : tile.shape.bundles] = filled
    elements = np.pad(skeleton.elements, spare)
    return (
        points,
        strengths,
        elements,
        skeleton.starts[elements],
        np.pad(skeleton.expand, ((0, 0), spare)),
        counts,
    )
