"""The delay-and-sum on a CPU. All its compiled code is in this file, so Numba's cache notices any edit.

The lanes of a vector are a tile of neighbouring pixels. Where their delays differ little, they read one
short window of a trace, which is loaded whole and permuted in registers. The carrier's phase is a product
of one factor for each leg, so the innermost loop takes no root and no sine. A block of tiles takes a few
receivers at a time, so that the pieces of their traces stay in the first-level cache.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.memory import aligned_zeros
from sirfarm.engine.cpu.vectors import (
    _FEATURES,
    LANES,
    _address,
    _as,
    _shuffle,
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

_INDEX = ir.IntType(32)
_INDICES = ir.VectorType(_INDEX, LANES)
# The places in a window at which three taps can begin. Without a permutation, there are no windows.
_REACH = 2 * LANES - 2 if LANES == 16 else LANES if "+avx2" in _FEATURES else 0
_TILES = BLOCK // LANES  # in a block; also the receivers that are taken at a time
_ENTRY = 3 * LANES  # a leg's places at a tile, and the two parts of its phasor
_FINE = 16  # spans count in such fractions of a coefficient
_FAR = 1 << 40
_intrinsic: Any = intrinsic


class _Tables(NamedTuple):
    """Of one block. A leg's places at a tile count from a whole base, and lie within a span after it."""

    sent: Array  # (transmit, tile, entry)
    sending: Array  # (transmit, tile, 2): base and span. A span of 0 marks a tile that is not reached
    sent_ends: Array  # (transmit, 2): the least base and the greatest place in the block
    heard: Array  # (tile, receiver that hears it, entry)
    hearing: Array  # (tile, receiver that hears it, 2): where its traces begin, and base. −1 ends the list
    heard_ends: Array  # (receiver, 2)
    tiles: Array  # (tile, 4): its number of receivers, their least and greatest base, and their widest span


def _x86(builder: Any, name: str, *values: Any) -> Any:
    signature = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.{name}"), values)


def _loaded(builder: Any, address: Any, index: Any, lanes: int) -> Any:
    kind = ir.VectorType(ir.FloatType(), lanes)
    return builder.load(builder.bitcast(builder.gep(address, [index]), kind.as_pointer()), align=4)


def _transposed(builder: Any, address: Any, indices: Any) -> list[Any]:
    """Load four numbers per lane, and transpose them within each four lanes."""
    rows = []
    for row in range(4):
        places = (builder.extract_element(indices, _INDEX(lane)) for lane in range(row, LANES, 4))
        parts = [_loaded(builder, address, builder.zext(place, ir.IntType(64)), 4) for place in places]
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [_shuffle(builder, p, q, range(2 * p.type.count)) for p, q in pairs]
        rows += parts

    def mixed(first: Any, second: Any, *picks: int) -> Any:
        order = [four + pick % 4 + pick // 4 * LANES for four in range(0, LANES, 4) for pick in picks]
        return _shuffle(builder, first, second, order)

    low, high = ([mixed(*rows[i : i + 2], n, n + 4, n + 1, n + 5) for i in (0, 2)] for n in (0, 2))
    return [mixed(*pair, n, n + 1, n + 4, n + 5) for pair, n in ((low, 0), (low, 2), (high, 0))]


def _permuted(builder: Any, address: Any, indices: Any) -> list[Any]:
    if LANES == 8:
        return [
            _x86(builder, "avx2.permps", _loaded(builder, address, _INDEX(n), 8), indices) for n in range(3)
        ]
    low, high = (_loaded(builder, address, _INDEX(n), LANES) for n in (0, LANES))
    shifted = (builder.add(indices, _INDICES([n] * LANES)) for n in range(3))
    return [_x86(builder, "avx512.vpermi2var.ps.512", low, each, high) for each in shifted]


def _taps_by(fetch: Any) -> Any:
    @_intrinsic
    def taps(_: Any, array: Any, first: Any, places: Any) -> Any:
        """array[first + places + n] for n of 0, 1 and 2."""
        result = types.UniTuple(places, 3)

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            address = _address(context, builder, array, values[0], values[1], ir.FloatType())
            return context.make_tuple(
                builder, result, fetch(builder, address, builder.fptosi(values[2], _INDICES))
            )

        return result(array, types.intp, places), emit

    return taps


_taps_anywhere = _taps_by(_transposed)
_taps_in_window = _taps_by(_permuted if _REACH else _transposed)


@_intrinsic
def _exceeds(_: Any, vector: Any, level: Any) -> Any:
    """True if any lane is above the level."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        above = builder.fcmp_ordered(">", values[0], _as(context, builder, values[1], level, vector))
        return builder.icmp_unsigned("!=", builder.bitcast(above, ir.IntType(LANES)), ir.IntType(LANES)(0))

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
        return like(leg.waist, 1.0, LANES)
    if not _exceeds(limit - squared, 0.0):
        return like(leg.waist, 0.0, LANES)
    place = sqrt(squared / limit)
    way = minimum(maximum(place - leg.flat, 0.0) * (1 / (1 - leg.flat)), 1.0)
    way = way * way
    value = fma(way, leg.taper[0], leg.taper[1])
    for term in range(2, len(leg.taper)):
        value = fma(value, way, leg.taper[term])
    return maximum(value, 0.0) * _step(1.0 - place)


@stage
def _follow(leg: Any, pixels: Array, first: int) -> Any:
    """The path and the weight of a tile of pixels, by the formula of `legs`."""
    count = pixels.shape[1]
    x = load(pixels, first, LANES) - leg.origin[0]
    y = load(pixels, count + first, LANES) - leg.origin[1]
    z = load(pixels, 2 * count + first, LANES) - leg.origin[2]
    ahead = _along(leg, 2, x, y, z)
    across, up = _squared_offset(leg, 0, x, y, z) + leg.ring * leg.ring, _squared_offset(leg, 1, x, y, z)
    path = fma(ahead, sqrt(1.0 + (across + up) / fma(ahead, ahead, leg.depth * leg.depth)), leg.offset)
    weight = _window(leg, 0, across, ahead)
    if leg.waist[1] < 1e3:
        weight = weight * _window(leg, 1, up, ahead)
    weight = (weight + leg.floor) * leg.share
    if leg.depth < 1e-8:
        weight = weight * _step(ahead)
    return path, weight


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
    return int(base), int((greatest(places) - base) * _FINE) + 1


@stage
def _tabulate_transmits(
    legs: Array, pixels: Array, block: int, scales: Array, tables: _Tables, sums: Array
) -> None:
    for k in range(len(legs)):
        early, late = _FAR, -_FAR
        for tile in range(_TILES):
            first, base, span = block + tile * LANES, 0, 0
            path, weight = _follow(legs[k], pixels, first)
            if _exceeds(weight, 0.0):
                _add(sums, 2 * pixels.shape[1] + first, weight)
                places, turns = fma(path, scales[0], scales[2]), fma(path, scales[1], scales[3])
                base, span = _tabulate(places, turns, weight * 0.5, tables.sent, (k * _TILES + tile) * _ENTRY)
                early, late = min(early, base), max(late, base + span // _FINE)
            tables.sending[k, tile, 0], tables.sending[k, tile, 1] = base, span
        tables.sent_ends[k, 0], tables.sent_ends[k, 1] = early, late


@stage
def _tabulate_receivers(
    legs: Array, top: int, stride: int, pixels: Array, block: int, scales: Array, tables: _Tables, sums: Array
) -> bool:
    """From receiver `top` downward. Returns whether any hears the block, and adds to any rows of `sums`."""
    tiles, hearing, heard = tables.tiles, tables.hearing, False
    for tile in range(_TILES):
        tiles[tile, 0], tiles[tile, 1], tiles[tile, 2], tiles[tile, 3] = 0, _FAR, -_FAR, 0
    for n in range(_TILES):
        early, late = _FAR, -_FAR
        for tile in range(_TILES if n <= top else 0):
            first = block + tile * LANES
            path, weight = _follow(legs[np.uint64(top - n)], pixels, first)
            if _exceeds(weight, 0.0):
                if len(sums):
                    _add(sums, first, weight)
                    _add(sums, pixels.shape[1] + first, weight * path)
                count = np.uint64(tiles[tile, 0])
                at = (tile * _TILES + tiles[tile, 0]) * _ENTRY
                base, span = _tabulate(path * scales[0], path * scales[1], weight, tables.heard, at)
                hearing[tile, count, 0], hearing[tile, count, 1] = 2 * stride * (top - n), base
                tiles[tile, 0], tiles[tile, 3] = tiles[tile, 0] + 1, max(tiles[tile, 3], span)
                tiles[tile, 1], tiles[tile, 2] = min(tiles[tile, 1], base), max(tiles[tile, 2], base)
                early, late, heard = min(early, base), max(late, base + span // _FINE), True
        tables.heard_ends[n, 0], tables.heard_ends[n, 1] = early, late
    for tile in range(_TILES):
        hearing[tile, tiles[tile, 0], 0] = -1
    return heard


@stage
def _add_echo(real: Any, imaginary: Any, part: Any, entries: Array, at: int, sums: Any) -> Any:
    """Twice the quadratic B-spline of the taps, `part` of the way along the middle one, times a phasor."""
    rest = 1.0 - part
    early, late = rest * rest, part * part
    middle = 2.0 - early - late
    x = fma(real[0], early, fma(real[2], late, real[1] * middle))
    y = fma(imaginary[0], early, fma(imaginary[2], late, imaginary[1] * middle))
    cosine, sine = load(entries, at + LANES, LANES), load(entries, at + 2 * LANES, LANES)
    return fma(x, cosine, sums[0]), fma(y, sine, sums[1]), fma(x, sine, sums[2]), fma(y, cosine, sums[3])


@stage
def _receive(traces: Array, lowest: int, k: int, tile: int, tables: _Tables) -> Any:
    """The sum at a tile over the tabulated receivers, from `lowest` on, of one transmit's traces."""
    stride, hearing, entries, own = traces.shape[2], tables.hearing, tables.heard, k * _TILES + tile
    begin, span = item(tables.sending, 2 * own), item(tables.sending, 2 * own + 1)
    early, zero, last = load(tables.sent, own * _ENTRY, LANES), like(traces, 0.0, LANES), stride - 2 * LANES
    sums, n, at = (zero, zero, zero, zero), 2 * tile * hearing.shape[1], tile * _TILES * _ENTRY
    inside = (
        begin + item(tables.tiles, 4 * tile + 1) >= 0 and begin + item(tables.tiles, 4 * tile + 2) <= last
    )
    if inside and span + item(tables.tiles, 4 * tile + 3) <= _REACH * _FINE:
        while item(hearing, n) >= 2 * stride * lowest:
            row, place = begin + item(hearing, n) + item(hearing, n + 1), early + load(entries, at, LANES)
            real, imaginary = (
                _taps_in_window(traces, row, place),
                _taps_in_window(traces, row + stride, place),
            )
            sums = _add_echo(real, imaginary, place - floor(place), entries, at, sums)
            n, at = n + 2, at + _ENTRY
    else:
        while item(hearing, n) >= 2 * stride * lowest:
            row, place = item(hearing, n), early + load(entries, at, LANES)
            whole = minimum(maximum(floor(place) + (begin + item(hearing, n + 1)), 0.0), last)
            real, imaginary = _taps_anywhere(traces, row, whole), _taps_anywhere(traces, row + stride, whole)
            sums = _add_echo(real, imaginary, place - floor(place), entries, at, sums)
            n, at = n + 2, at + _ENTRY
    return sums[0] - sums[1], sums[2] + sums[3]


@stage
def _add(array: Array, index: int, vector: Any) -> None:
    store(array, index, load(array, index, LANES) + vector)


@stage
def _fetch(traces: Array, row: int, k: int, n: int, tables: _Tables) -> None:
    """Prefetch what the block reads of transmit k and tabulated receiver n, whose traces begin at `row`."""
    stride = traces.shape[-1]
    first = max(item(tables.sent_ends, 2 * k) + item(tables.heard_ends, 2 * n), 0)
    last = min(item(tables.sent_ends, 2 * k + 1) + item(tables.heard_ends, 2 * n + 1) + 24, stride)
    while first < last:
        prefetch(traces, row + first)
        prefetch(traces, row + stride + first)
        first += 16


@kernel
def _sum(
    traces: Array,
    transmit_legs: Array,
    lowest: Array,
    receive_legs: Array,
    pixels: Array,
    scales: Array,
    tables: _Tables,
    images: Array,
    sums: Array,
    receive_sums: Array,
) -> None:
    count, legs, (frames, room, receivers, _, stride) = pixels.shape[1], len(transmit_legs), traces.shape
    for block in range(0, count, BLOCK):
        _tabulate_transmits(transmit_legs, pixels, block, scales, tables, sums)
        for top in range(receivers - 1, lowest[0] - 1 if legs else -1, -_TILES):
            if not _tabulate_receivers(
                receive_legs, top, stride, pixels, block, scales, tables, receive_sums
            ):
                continue
            for frame in range(frames):
                for k in range(legs):
                    if lowest[k] > top:
                        break
                    own, after = traces[frame, k], k + 1 if k + 1 < legs else 0
                    row = ((frame + (after == 0)) * room + after) * receivers + top
                    for tile in range(_TILES):
                        _fetch(traces, (row - tile) * 2 * stride, after, tile, tables)
                        at, first = k * _TILES + tile, 2 * frame * count + block + tile * LANES
                        if item(tables.sending, 2 * at + 1) and item(tables.tiles, 4 * tile):
                            x, y = _receive(own, lowest[k], k, tile, tables)
                            cosine = load(tables.sent, at * _ENTRY + LANES, LANES)
                            sine = load(tables.sent, at * _ENTRY + 2 * LANES, LANES)
                            _add(images, first, x * cosine - y * sine)
                            _add(images, first + count, fma(x, sine, y * cosine))


def add_legs(
    traces: Array,
    transmit_legs: Array,
    lowest: Array,
    receive_legs: Array,
    pixels: Array,
    scales: Array,
    images: Array,
    sums: Array,
    *,
    first: bool = True,
) -> None:
    """Add traces (frame, leg, receiver, 2, time) to images (frame, 2, pixel), from each `lowest` receiver.

    `pixels` is (xyz, block, pixel). `scales` holds the coefficients and the turns of the carrier in a metre
    of path, then those at a path of 0. The transmits' weights are added to row 2 of `sums` (3, pixel). With
    the `first` legs, the receivers' weights and weighted paths are added to the other rows.
    """
    legs = len(transmit_legs)
    tables = _Tables(
        sent=aligned_zeros((legs, _TILES, _ENTRY), np.float32),
        sending=np.empty((legs, _TILES, 2), np.int64),
        sent_ends=np.empty((legs, 2), np.int64),
        heard=aligned_zeros((_TILES, _TILES, _ENTRY), np.float32),
        hearing=np.empty((_TILES, _TILES + 1, 2), np.int64),
        heard_ends=np.empty((_TILES, 2), np.int64),
        tiles=np.empty((_TILES, 4), np.int64),
    )
    geometry = transmit_legs, lowest, receive_legs, pixels.reshape(3, -1), scales
    _sum(traces, *geometry, tables, images, sums, sums[: 2 * first])
