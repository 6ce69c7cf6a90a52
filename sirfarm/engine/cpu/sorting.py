"""The order of scatterers: by tile, then in batches by time of flight, and within each batch by slice."""

import numpy as np

from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.sirs import GROUP
from sirfarm.engine.pulse_echo.tiling import SLICES, Tiling
from sirfarm.model.checks import Array

_LEVELS = 256
_DEPTH_CELLS = 8  # per layer, in the table from which the search for a layer starts


def tile_numbers(tiling: Tiling, positions: Array) -> Array:
    """The tile that holds each position."""
    depths, numbers = np.array(tiling.depths), np.empty(len(positions), np.int32)
    cells = np.linspace(depths[0], depths[-1], _DEPTH_CELLS * len(depths), endpoint=False)
    guesses = np.searchsorted(depths[1:-1], cells)
    geometry = np.array(tiling.bounds, float), depths, guesses, np.array(tiling.grids), tiling.firsts
    _number_tiles(positions, *geometry, tiling.mirrored, numbers)
    return numbers


def sorted_by(keys: Array, levels: int) -> tuple[Array, Array]:
    """The stable order of `keys` below `levels`, and where each level begins in it and the last ends."""
    order, tally = np.empty(len(keys), np.int32), np.empty(levels + 1, np.int64)
    _counting_sort(keys, tally, order)
    return order, np.r_[0, tally[:-1]]


@kernel
def _number_tiles(
    positions: Array,
    bounds: Array,
    depths: Array,
    guesses: Array,
    grids: Array,
    firsts: Array,
    mirrored: bool,
    out: Array,
) -> None:
    for n in range(len(positions)):
        p = positions[n]
        layer = guesses[_level(p[2] - depths[0], depths[-1] - depths[0], len(guesses))]
        while layer + 1 < len(grids) and p[2] >= depths[layer + 1]:
            layer += 1
        column = _level(p[0] - bounds[0, 0], bounds[1, 0] - bounds[0, 0], grids[layer, 0])
        row = _level(_folded(p, 1, mirrored) - bounds[0, 1], bounds[1, 1] - bounds[0, 1], grids[layer, 1])
        out[n] = firsts[layer] + row * grids[layer, 0] + column


@kernel
def _counting_sort(keys: Array, tally: Array, order: Array) -> None:
    _starts(keys, 0, len(keys), len(tally) - 1, tally)
    for n in range(len(keys)):
        order[tally[keys[n]]] = n
        tally[keys[n]] += 1


@kernel
def number_slices(positions: Array, boxes: Array, axes: Array, mirrored: bool, numbers: Array) -> None:
    """Turn the `numbers` of tiles into those of slices. Each tile is cut along its own axis."""
    for n in range(len(numbers)):
        box, axis = boxes[numbers[n]], axes[numbers[n]]
        along = _folded(positions[n], axis, mirrored) - box[0, axis]
        numbers[n] = numbers[n] * SLICES + _level(along, box[1, axis] - box[0, axis], SLICES)


@kernel
def sort_tile(
    positions: Array,
    amplitudes: Array,
    members: Array,
    box: Array,
    axis: int,
    mirrored: bool,
    batch: int,
    frames: Array,
    elements: Array,
    room: Array,
    points: Array,
    gains: Array,
    runs: Array,
) -> None:
    """Fill `points` (xyz, scatterer), `gains` and the run of slices that each group spans.

    A gain is the signed root of the amplitude. Silent copies fill up the last group.
    `room` is (3, scatterers + 257).
    """
    count, keys, order, tally = len(members), room[0], room[1], room[2]
    x, y, z = _direction(box, frames, elements)
    extent = (
        abs(x) * (box[1, 0] - box[0, 0]) + abs(y) * (box[1, 1] - box[0, 1]) + abs(z) * (box[1, 2] - box[0, 2])
    )
    middle = (x * (box[0, 0] + box[1, 0]) + y * (box[0, 1] + box[1, 1]) + z * (box[0, 2] + box[1, 2])) / 2
    for n in range(count):
        p = positions[members[n]]
        ahead = x * p[0] + y * _folded(p, 1, mirrored) + z * p[2]
        keys[n] = _level(ahead - middle + extent / 2, extent, _LEVELS)
    _starts(keys, 0, count, _LEVELS, tally)
    for n in range(count):
        order[tally[keys[n]]] = members[n]
        tally[keys[n]] += 1

    for first in range(0, count, batch):
        last = min(first + batch, count)
        for n in range(first, last):
            along = _folded(positions[order[n]], axis, mirrored) - box[0, axis]
            keys[n] = _level(along, box[1, axis] - box[0, axis], SLICES)
        _starts(keys, first, last, SLICES, tally)
        for n in range(first, last):
            to, amplitude = tally[keys[n]], amplitudes[order[n]]
            tally[keys[n]] += 1
            for i in range(3):
                points[i, to] = _folded(positions[order[n]], i, mirrored)
            gains[to] = np.copysign(np.sqrt(abs(amplitude)), amplitude)
        low = 0
        for group in range(first, last, GROUP):
            while tally[low] <= group:
                low += 1
            high = low
            while tally[high] < min(group + GROUP, last):
                high += 1
            runs[group // GROUP] = high * (high + 1) // 2 + low
    for n in range(count, len(gains)):
        points[0, n], points[1, n], points[2, n], gains[n] = (
            points[0, n - 1],
            points[1, n - 1],
            points[2, n - 1],
            0,
        )


def run_counts(counts: Array) -> Array:
    """The nodes that each run of slices needs, numbered as `sort_tile` does."""
    runs = [np.maximum.accumulate(counts[high::-1])[::-1] for high in range(SLICES)]
    return np.concatenate(runs)


@stage
def _direction(box: Array, frames: Array, elements: Array) -> tuple[float, float, float]:
    """The sum of the unit vectors from the elements to the box."""
    x = y = z = 0.0
    for e in elements:
        dx = (box[0, 0] + box[1, 0]) / 2 - frames[e, 0, 0]
        dy = (box[0, 1] + box[1, 1]) / 2 - frames[e, 0, 1]
        dz = (box[0, 2] + box[1, 2]) / 2 - frames[e, 0, 2]
        scale = 1 / max(np.sqrt(dx * dx + dy * dy + dz * dz), 1e-30)
        x, y, z = x + dx * scale, y + dy * scale, z + dz * scale
    return x, y, z


@stage
def _folded(position: Array, axis: int, mirrored: bool) -> float:
    return abs(position[1]) if mirrored and axis == 1 else position[axis]


@stage
def _level(value: float, extent: float, levels: int) -> int:
    return int(min(max(value * (levels / max(extent, 1e-30)), 0), levels - 1))


@stage
def _starts(keys: Array, first: int, last: int, levels: int, tally: Array) -> None:
    """Where each key begins, in a counting sort of keys[first:last]."""
    for level in range(levels + 1):
        tally[level] = 0
    for n in range(first, last):
        tally[keys[n] + 1] += 1
    tally[0] = first
    for level in range(levels):
        tally[level + 1] += tally[level]


def gathered(values: Array, index: Array) -> Array:
    """`values[:, index]`, several times as fast as NumPy gives it."""
    out = np.empty((len(values), *index.shape), values.dtype)
    _gather(values, index.ravel(), out.reshape(len(values), -1))
    return out


@kernel
def _gather(values: Array, index: Array, out: Array) -> None:
    for row in range(len(values)):
        for n in range(len(index)):
            out[row, n] = values[row, np.uint64(index[n])]
