"""Tiles in groups: padded to one shape, so that each stage of a group is one launch or one batched product.

Groups follow from the tiles alone and never from the device's memory, since cuBLAS may round another way
when it is given another shape.
"""

from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from sirfarm.engine.cpu.skeletons import Skeleton
from sirfarm.engine.cpu.sorting import number_slices, sorted_by, tile_numbers
from sirfarm.engine.gpu.device import BUNDLE, blocks
from sirfarm.engine.pulse_echo.kept_skeletons import skeletons_of
from sirfarm.engine.pulse_echo.problem import Problem
from sirfarm.engine.pulse_echo.tiling import RUNS, SLICES, Tiling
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
    first: int  # of its scatterers, in their order
    size: int


class Group(NamedTuple):
    tiles: slice  # among all, in their order
    shape: Shape
    bundles: slice  # (tile, bundle), among all
    elements: Array  # (tile, slot)
    origins: Array  # (tile, slot)
    ranges: Array  # (tile, run of slices, slot, part, 2): the nodes. Spare slots and the last run have none
    expand: Array  # (tile, element, slot)


class Bundles(NamedTuple):
    """Where the device finds the scatterers of each bundle."""

    order: Array  # (scatterer,)
    firsts: Array  # (bundle,): in that order
    counts: Array
    runs: Array


def sorted_tiles(
    problem: Problem, time_axis: TimeAxis, tiling: Tiling, positions: Array
) -> tuple[list[Tile], Array, Array]:
    """The tiles, with like shapes side by side, the order of the scatterers, and each one's slice."""
    numbers, axes = tile_numbers(tiling, positions), np.zeros(len(tiling), np.int64)
    filled = np.flatnonzero(np.bincount(numbers))
    skeletons = list(skeletons_of(problem.aperture, tiling, filled))
    axes[filled] = [skeleton.axis for skeleton in skeletons]
    number_slices(positions, tiling.boxes, axes, tiling.mirrored, numbers)
    order, firsts = sorted_by(numbers, len(tiling) * SLICES)
    tiles, per_metre = [], time_axis.per_metre
    spans = np.c_[firsts[filled * SLICES], firsts[(filled + 1) * SLICES]].tolist()
    for skeleton, (begin, end) in zip(skeletons, spans, strict=True):
        window, rank = (
            8 * blocks(int(skeleton.window * per_metre) + TAPS, 8),
            4 * blocks(len(skeleton.elements), 4),
        )
        step = blocks(end - begin, blocks(end - begin, _MAX_SCATTERERS))
        for first in range(begin, end, step):
            count = min(step, end - first)
            tiles.append(Tile(Shape(window, rank, blocks(count, BUNDLE)), skeleton, first, count))
    return sorted(tiles, key=lambda tile: tile.shape), order, numbers


def grouped(
    tiles: list[Tile], per_metre: float, expanded: Callable[[Shape], int]
) -> tuple[list[Group], Array]:
    """The groups, and the nodes of their ranges. `expanded` gives the values that expanding a tile takes."""
    tables = {id(tile.skeleton.rules.nodes): tile.skeleton.rules.nodes for tile in tiles}
    offsets = dict(zip(tables, accumulate(map(len, tables.values()), initial=0), strict=False))
    groups, bundles, (_, sample, *_) = [], 0, tiles[0]
    for chosen, shape in _cut(tiles, expanded):
        count = chosen.stop - chosen.start
        elements, origins = np.zeros((count, shape.rank), np.int32), np.zeros((count, shape.rank))
        ranges = np.zeros((count, RUNS + 1, shape.rank, *sample.rules.ranges.shape[2:]), np.int32)
        expand = np.zeros((count, len(sample.expand), shape.rank), sample.expand.dtype)
        for n, (_, skeleton, *_) in enumerate(tiles[chosen]):
            own, rules = slice(len(skeleton.elements)), skeleton.rules
            elements[n, own], origins[n, own] = skeleton.elements, skeleton.starts[skeleton.elements]
            ranges[n, :RUNS, own], expand[n, :, own] = (
                rules.ranges + offsets[id(rules.nodes)],
                skeleton.expand,
            )
        span = slice(bundles, bundles := bundles + count * shape.bundles)
        groups.append(Group(chosen, shape, span, elements, origins * per_metre, ranges, expand))
    return groups, np.concatenate(list(tables.values()))


def bundles_of(tiles: list[Tile], groups: list[Group], order: Array, slices: Array) -> Bundles:
    """Spare bundles hold no scatterer, and get no nodes."""
    sizes = np.repeat([group.shape.bundles for group in groups], [len(group.expand) for group in groups])
    begins, counts = np.repeat([tile[2:] for tile in tiles], sizes, axis=0).T
    before = BUNDLE * (np.arange(len(begins)) - np.repeat(np.cumsum(sizes) - sizes, sizes))
    counts = np.clip(counts - before, 0, BUNDLE)
    firsts = begins + before * (counts > 0)
    low, high = (slices[order[ends]] % SLICES for ends in (firsts, firsts + np.maximum(counts - 1, 0)))
    runs = np.where(counts > 0, high * (high + 1) // 2 + low, RUNS)
    return Bundles(order, *(table.astype(np.int32) for table in (firsts, counts, runs)))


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
