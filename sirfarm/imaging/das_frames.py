"""The delay-and-sum of many frames on a CPU.

Frames share their delays, so here they are the lanes of a vector, and no tap needs a permutation. The
pieces of the traces that a block of pixels reads are first transposed to (time, real or imaginary, frame).
"""

from typing import Any, NamedTuple

import numpy as np

from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.memory import aligned_zeros
from sirfarm.engine.cpu.vectors import (
    LANES,
    copy_transposed,
    floor,
    fma,
    item,
    like,
    load,
    maximum,
    minimum,
    store,
)
from sirfarm.imaging.das_plan import BLOCK, FRAMES
from sirfarm.imaging.das_tables import (
    ENTRY,
    TILES,
    Tables,
    accumulate,
    fetch,
    spline_weights,
    tabulate_receivers,
    tabulate_transmits,
)
from sirfarm.model.checks import Array

_AHEAD = 3  # receivers, by which prefetching leads
_TAP = 2 * FRAMES  # the numbers of one time in a piece


class Room(NamedTuple):
    pieces: Array
    shifts: Array  # (receiver,): where in `pieces` its time 0 would lie
    places: Array  # (receiver that hears the tile, pixel): where in `pieces` the first tap lies
    weights: Array  # (receiver that hears the tile, tap, pixel)
    sums: Array  # (pixel of the block, real or imaginary, frame)
    rows: Array  # eight rows of their transpose

    @classmethod
    def empty(cls, stride: int) -> "Room":
        return cls(
            pieces=aligned_zeros(TILES * (stride + 8) * _TAP, np.float32),
            shifts=np.empty(TILES, np.int64),
            places=aligned_zeros(TILES * LANES, np.int32),
            weights=aligned_zeros(TILES * ENTRY, np.float32),
            sums=aligned_zeros(BLOCK * _TAP, np.float32),
            rows=aligned_zeros(8 * BLOCK, np.float32),
        )


@stage
def _cut(traces: Array, k: int, top: int, tables: Tables, room: Room) -> None:
    """Transpose the pieces of transmit k, for the tabulated receivers from `top` downward."""
    _, legs, receivers, _, stride = traces.shape
    apart, last, to = legs * receivers * 2 * stride, stride - 2 * LANES, 0
    for n in range(min(TILES, top + 1)):
        first = min(max(tables.sent_ends[k, 0] + tables.heard_ends[n, 0], 0), last)
        end = min(max(tables.sent_ends[k, 1] + tables.heard_ends[n, 1] + 2, 0), last) + 3
        for frame in range(FRAMES if n + _AHEAD < TILES else 0):
            fetch(
                traces, frame * apart + (k * receivers + top - n - _AHEAD) * 2 * stride, k, n + _AHEAD, tables
            )
        room.shifts[n] = to - first * _TAP
        for row in range(0, _TAP, 8):
            at = row % FRAMES * apart + ((k * receivers + top - n) * 2 + row // FRAMES) * stride
            for time in range(first, end, 8):
                copy_transposed(
                    traces, at + time, apart, 8, room.pieces, to + (time - first) * _TAP + row, _TAP
                )
        to += max(end - first, 0) * _TAP


@stage
def _locate(own: int, tile: int, top: int, stride: int, tables: Tables, room: Room) -> None:
    """Fill the places and weights of a tile, for the transmit whose entry is `own`."""
    early, begin = load(tables.sent, own * ENTRY, LANES), item(tables.sending, 2 * own)
    for n in range(tables.tiles[tile, 0]):
        place = early + load(tables.heard, (tile * TILES + n) * ENTRY, LANES)
        whole = minimum(maximum(floor(place) + (begin + tables.hearing[tile, n, 1]), 0.0), stride - 2 * LANES)
        shift = item(room.shifts, top - tables.hearing[tile, n, 0] // (2 * stride))
        store(room.places, n * LANES, like(room.places, whole, LANES) * _TAP + shift)
        for tap, weight in enumerate(spline_weights(place)):
            store(room.weights, n * ENTRY + tap * LANES, weight)


@stage
def _spline(room: Room, place: int, at: int) -> Any:
    value = load(room.pieces, place, FRAMES) * item(room.weights, at)
    value = fma(load(room.pieces, place + _TAP, FRAMES), item(room.weights, at + LANES), value)
    return fma(load(room.pieces, place + 2 * _TAP, FRAMES), item(room.weights, at + 2 * LANES), value)


@stage
def _times(x: Any, y: Any, entries: Array, at: int, sums: Any) -> Any:
    """`sums` plus x + iy times the phasor of the entry whose place is `at`."""
    cosine, sine = item(entries, at + LANES), item(entries, at + 2 * LANES)
    return fma(-y, sine, fma(x, cosine, sums[0])), fma(y, cosine, fma(x, sine, sums[1]))


@stage
def _receive(own: int, tile: int, tables: Tables, room: Room) -> None:
    for pixel in range(LANES):
        sums = like(room.sums, 0.0, FRAMES), like(room.sums, 0.0, FRAMES)
        for n in range(tables.tiles[tile, 0]):
            place, at = item(room.places, n * LANES + pixel), n * ENTRY + pixel
            x, y = _spline(room, place, at), _spline(room, place + FRAMES, at)
            sums = _times(x, y, tables.heard, tile * TILES * ENTRY + at, sums)
        to = (tile * LANES + pixel) * _TAP
        before = load(room.sums, to, FRAMES), load(room.sums, to + FRAMES, FRAMES)
        real, imaginary = _times(sums[0], sums[1], tables.sent, own * ENTRY + pixel, before)
        store(room.sums, to, real)
        store(room.sums, to + FRAMES, imaginary)


@stage
def _move_sums(room: Room, images: Array, block: int) -> None:
    for first in range(0, _TAP, 8):
        for pixel in range(0, BLOCK, 8):
            copy_transposed(room.sums, pixel * _TAP + first, _TAP, 8, room.rows, pixel, BLOCK)
        for row in range(8):
            to = (2 * (first % FRAMES + row) + first // FRAMES) * images.shape[2] + block
            for pixel in range(0, BLOCK, LANES):
                accumulate(images, to + pixel, load(room.rows, row * BLOCK + pixel, LANES))
    for n in range(len(room.sums)):
        room.sums[n] = 0


@kernel
def sum_frames(
    traces: Array,
    transmit_legs: Array,
    receive_legs: Array,
    pixels: Array,
    scales: Array,
    tables: Tables,
    images: Array,
    sums: Array,
    receive_sums: Array,
    room: Room,
) -> None:
    """For exactly `FRAMES` frames, and all their receivers."""
    count, stride = pixels.shape[1], traces.shape[-1]
    for block in range(0, count, BLOCK):
        tabulate_transmits(transmit_legs, pixels, block, scales, tables, sums)
        for top in range(len(receive_legs) - 1, -1, -TILES):
            heard = tabulate_receivers(receive_legs, top, stride, pixels, block, scales, tables, receive_sums)
            for k in range(len(transmit_legs) if heard else 0):
                _cut(traces, k, top, tables, room)
                for tile in range(TILES):
                    own = k * TILES + tile
                    if item(tables.sending, 2 * own + 1) and item(tables.tiles, 4 * tile):
                        _locate(own, tile, top, stride, tables, room)
                        _receive(own, tile, tables, room)
        _move_sums(room, images, block)
