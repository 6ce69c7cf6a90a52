"""The delays, weights and phases of each leg at a block of pixels, for the delay-and-sum on a CPU."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sirfarm.engine.cpu.jit import stage
from sirfarm.engine.cpu.memory import aligned_zeros
from sirfarm.engine.cpu.vectors import (
    LANES,
    _as,
    floor,
    fma,
    greatest,
    item,
    like,
    load,
    maximum,
    minimum,
    prefetch,
    sqrt,
    store,
)
from sirfarm.imaging.das_plan import BLOCK
from sirfarm.model.checks import Array

TILES = BLOCK // LANES  # in a block; also the receivers that are taken at a time
ENTRY = 3 * LANES  # a leg's places at a tile, and the two parts of its phasor
_WIDE = 4 * LANES  # pixels that are followed at a time, to hide the latency of roots and quotients
FINE = 16  # spans count in such fractions of a coefficient
_FAR = 1 << 40
_intrinsic: Any = intrinsic


class Tables(NamedTuple):
    """Of one block. A leg's places at a tile count from a whole base, and lie within a span after it."""

    sent: Array  # (transmit, tile, entry)
    sending: Array  # (transmit, tile, 2): base and span. A span of 0 marks a tile that is not reached
    sent_ends: Array  # (transmit, 2): the least base and the greatest place in the block
    heard: Array  # (tile, receiver that hears it, entry)
    hearing: Array  # (tile, receiver that hears it, 2): where its traces begin, and base. −1 ends the list
    heard_ends: Array  # (receiver, 2)
    tiles: Array  # (tile, 4): its number of receivers, their least and greatest base, and their widest span
    followed: Array  # (2, pixel): the paths and weights of the leg at hand

    @classmethod
    def empty(cls, transmits: int) -> "Tables":
        return cls(
            sent=aligned_zeros((transmits, TILES, ENTRY), np.float32),
            sending=np.empty((transmits, TILES, 2), np.int64),
            sent_ends=np.empty((transmits, 2), np.int64),
            heard=aligned_zeros((TILES, TILES, ENTRY), np.float32),
            hearing=np.empty((TILES, TILES + 1, 2), np.int64),
            heard_ends=np.empty((TILES, 2), np.int64),
            tiles=np.empty((TILES, 4), np.int64),
            followed=aligned_zeros((2, BLOCK), np.float32),
        )


@stage
def accumulate(array: Array, index: int, vector: Any) -> None:
    store(array, index, load(array, index, LANES) + vector)


@stage
def spline_weights(place: Any) -> tuple[Any, Any, Any]:
    """Twice those of the quadratic B-spline, for the three taps from floor(place) on."""
    part = place - floor(place)
    rest = 1.0 - part
    early, late = rest * rest, part * part
    return early, 2.0 - early - late, late


@stage
def fetch(traces: Array, row: int, k: int, n: int, tables: Tables) -> None:
    """Prefetch what the block reads of transmit k and tabulated receiver n, whose traces begin at `row`."""
    stride = traces.shape[-1]
    first = max(item(tables.sent_ends, 2 * k) + item(tables.heard_ends, 2 * n), 0)
    last = min(item(tables.sent_ends, 2 * k + 1) + item(tables.heard_ends, 2 * n + 1) + 24, stride)
    while first < last:
        prefetch(traces, row + first)
        prefetch(traces, row + stride + first)
        first += 16


@_intrinsic
def _exceeds(_: Any, vector: Any, level: Any) -> Any:
    """True if any lane is above the level."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        bits = ir.IntType(vector.lanes)
        above = builder.fcmp_ordered(">", values[0], _as(context, builder, values[1], level, vector))
        return builder.icmp_unsigned("!=", builder.bitcast(above, bits), bits(0))

    return types.boolean(vector, level), emit


@stage
def _step(x: Any) -> Any:
    return minimum(maximum(x * 1e12, 0.0), 1.0)


@stage
def _along(leg: Any, row: int, x: Any, y: Any, z: Any) -> Any:
    return fma(x, leg.frame[row, 0], fma(y, leg.frame[row, 1], z * leg.frame[row, 2]))


@stage
def _squared_offset(leg: Any, row: int, x: Any, y: Any, z: Any) -> Any:
    offset = _along(leg, row, x, y, z)
    offset = maximum(maximum(offset, -offset) - leg.half[row], 0.0)
    return offset * offset


@stage
def _window(leg: Any, row: int, squared: Any, ahead: Any) -> Any:
    width = ahead * leg.slope[row]
    limit = fma(width, width, leg.waist[row] * leg.waist[row])
    if not _exceeds(fma(limit, -leg.flat * leg.flat, squared), 0.0):
        return like(leg.waist, 1.0, _WIDE)
    if not _exceeds(limit - squared, 0.0):
        return like(leg.waist, 0.0, _WIDE)
    place = sqrt(squared / limit)
    way = minimum(maximum(place - leg.flat, 0.0) * (1 / (1 - leg.flat)), 1.0)
    way = way * way
    value = fma(way, leg.taper[0], leg.taper[1])
    for term in range(2, len(leg.taper)):
        value = fma(value, way, leg.taper[term])
    return maximum(value, 0.0) * _step(1.0 - place)


@stage
def _follow(leg: Any, pixels: Array, block: int, out: Array) -> bool:
    """Store the paths and weights of a block, by the formula of `travel_paths`. False if none weighs."""
    count, reached = pixels.shape[1], False
    for n in range(0, BLOCK, _WIDE):
        x = load(pixels, block + n, _WIDE) - leg.origin[0]
        y = load(pixels, count + block + n, _WIDE) - leg.origin[1]
        z = load(pixels, 2 * count + block + n, _WIDE) - leg.origin[2]
        ahead = _along(leg, 2, x, y, z)
        across, up = _squared_offset(leg, 0, x, y, z) + leg.ring * leg.ring, _squared_offset(leg, 1, x, y, z)
        weight = _window(leg, 0, across, ahead)
        if leg.waist[1] < 1e3:
            weight = weight * _window(leg, 1, up, ahead)
        weight = (weight + leg.floor) * leg.share
        if leg.depth < 1e-8:
            weight = weight * _step(ahead)
        store(out, BLOCK + n, weight)
        if _exceeds(weight, 0.0):
            stretch = sqrt(1.0 + (across + up) / fma(ahead, ahead, leg.depth * leg.depth))
            store(out, n, fma(ahead, stretch, leg.offset))
            reached = True
    return reached


@stage
def _followed(tables: Tables, tile: int) -> Any:
    return load(tables.followed, tile * LANES, LANES), load(tables.followed, BLOCK + tile * LANES, LANES)


@stage
def _phasor(turns: Any, length: Any) -> Any:
    """length · exp(2πi · turns), from Taylor's series of half the angle."""
    x = (turns - floor(turns + 0.5)) * np.pi
    q = x * x
    sine = x * fma(q, fma(q, fma(q, fma(q, 1 / 362880, -1 / 5040), 1 / 120), -1 / 6), 1.0)
    cosine = fma(q, fma(q, fma(q, fma(q, fma(q, -1 / 3628800, 1 / 40320), -1 / 720), 1 / 24), -0.5), 1.0)
    return (cosine * cosine - sine * sine) * length, (sine + sine) * cosine * length


@stage
def _tabulate(places: Any, turns: Any, weight: Any, entries: Array, at: int) -> tuple[int, int]:
    """Store an entry, and return the base and the span of its places."""
    base = np.floor(-greatest(-places))
    real, imaginary = _phasor(turns, weight)
    store(entries, at, places - base)
    store(entries, at + LANES, real)
    store(entries, at + 2 * LANES, imaginary)
    return int(base), int((greatest(places) - base) * FINE) + 1


@stage
def tabulate_transmits(
    legs: Array, pixels: Array, block: int, scales: Array, tables: Tables, sums: Array
) -> None:
    for k in range(len(legs)):
        early, late = _FAR, -_FAR
        _follow(legs[k], pixels, block, tables.followed)
        for tile in range(TILES):
            first, base, span = block + tile * LANES, 0, 0
            path, weight = _followed(tables, tile)
            if _exceeds(weight, 0.0):
                accumulate(sums, 2 * pixels.shape[1] + first, weight)
                places, turns = fma(path, scales[0], scales[2]), fma(path, scales[1], scales[3])
                base, span = _tabulate(places, turns, weight * 0.5, tables.sent, (k * TILES + tile) * ENTRY)
                early, late = min(early, base), max(late, base + span // FINE)
            tables.sending[k, tile, 0], tables.sending[k, tile, 1] = base, span
        tables.sent_ends[k, 0], tables.sent_ends[k, 1] = early, late


@stage
def tabulate_receivers(
    legs: Array, top: int, stride: int, pixels: Array, block: int, scales: Array, tables: Tables, sums: Array
) -> bool:
    """From receiver `top` downward. Returns whether any hears the block, and adds to any rows of `sums`."""
    tiles, hearing, heard = tables.tiles, tables.hearing, False
    for tile in range(TILES):
        tiles[tile, 0], tiles[tile, 1], tiles[tile, 2], tiles[tile, 3] = 0, _FAR, -_FAR, 0
    for n in range(TILES):
        early, late = _FAR, -_FAR
        reached = n <= top and _follow(legs[np.uint64(top - n)], pixels, block, tables.followed)
        for tile in range(TILES if reached else 0):
            first = block + tile * LANES
            path, weight = _followed(tables, tile)
            if _exceeds(weight, 0.0):
                if len(sums):
                    accumulate(sums, first, weight)
                    accumulate(sums, pixels.shape[1] + first, weight * path)
                count = np.uint64(tiles[tile, 0])
                at = (tile * TILES + tiles[tile, 0]) * ENTRY
                base, span = _tabulate(path * scales[0], path * scales[1], weight, tables.heard, at)
                hearing[tile, count, 0], hearing[tile, count, 1] = 2 * stride * (top - n), base
                tiles[tile, 0], tiles[tile, 3] = tiles[tile, 0] + 1, max(tiles[tile, 3], span)
                tiles[tile, 1], tiles[tile, 2] = min(tiles[tile, 1], base), max(tiles[tile, 2], base)
                early, late, heard = min(early, base), max(late, base + span // FINE), True
        tables.heard_ends[n, 0], tables.heard_ends[n, 1] = early, late
    for tile in range(TILES):
        hearing[tile, tiles[tile, 0], 0] = -1
    return heard
