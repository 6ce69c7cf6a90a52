"""The delay-and-sum on a CPU. All its compiled code is in this file, so Numba's cache notices any edit.

The lanes of a vector are a tile of neighbouring pixels. Their delays differ so little that they read one
short window of a trace, which is loaded whole and permuted in registers. The carrier's phase is a product
of one factor for each leg, so the innermost loop takes no root and no sine.
"""

from typing import Any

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
    _shuffle,
    floor,
    fma,
    item,
    like,
    load,
    maximum,
    minimum,
    prefetch,
    sqrt,
    store,
)
from sirfarm.model.checks import Array

_INDEX = ir.IntType(32)
_INDICES = ir.VectorType(_INDEX, LANES)
_PERMUTES = "+avx2" in _FEATURES
_REACH = 2 * LANES - 2  # the places in a window at which three taps can begin
_TABLE_BYTES = 400_000  # so that the tables stay in the second-level cache
_intrinsic: Any = intrinsic


def _x86(builder: Any, name: str, *values: Any) -> Any:
    signature = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.{name}"), values)


def _one_by_one(builder: Any, address: Any, indices: Any, kind: Any) -> Any:
    result = kind(ir.Undefined)
    for lane in map(_INDEX, range(LANES)):
        number = builder.load(builder.gep(address, [builder.extract_element(indices, lane)]))
        result = builder.insert_element(result, number, lane)
    return result


def _permuted(builder: Any, address: Any, indices: Any, kind: Any) -> Any:
    window = builder.bitcast(address, kind.as_pointer())
    low, high = (builder.load(builder.gep(window, [_INDEX(half)]), align=4) for half in (0, 1))
    if LANES == 16:
        return _x86(builder, "avx512.vpermi2var.ps.512", low, indices, high)
    halves = (_x86(builder, "avx2.permps", half, indices) for half in (low, high))
    return builder.select(builder.icmp_signed("<", indices, _INDICES([LANES] * LANES)), *halves)


def _taps_by(fetch: Any) -> Any:
    @_intrinsic
    def taps(_: Any, array: Any, first: Any, places: Any) -> Any:
        """array[first + places + n] for n of 0, 1 and 2."""
        result = types.UniTuple(places, 3)

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            address = _address(context, builder, array, values[0], values[1], ir.FloatType())
            whole = builder.fptosi(values[2], _INDICES)
            indices = (builder.add(whole, _INDICES([n] * LANES)) for n in range(3))
            return context.make_tuple(
                builder, result, [fetch(builder, address, i, places.llvm) for i in indices]
            )

        return result(array, types.intp, places), emit

    return taps


_taps_anywhere = _taps_by(_one_by_one)
_taps_in_window = _taps_by(_permuted if _PERMUTES else _one_by_one)


@_intrinsic
def _greatest(_: Any, vector: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        value, half = values[0], LANES // 2
        while half:
            p, q = (_shuffle(builder, value, value, range(first, first + half)) for first in (0, half))
            value, half = builder.select(builder.fcmp_ordered(">", p, q), p, q), half // 2
        return builder.extract_element(value, _INDEX(0))

    return vector.number(vector), emit


@stage
def _step(x: Any) -> Any:
    return minimum(maximum(x * 1e12, 0.0), 1.0)


@stage
def _along(leg: Any, row: int, x: Any, y: Any, z: Any) -> Any:
    return fma(x, leg.frame[row, 0], fma(y, leg.frame[row, 1], z * leg.frame[row, 2]))


@stage
def _squared_offset(leg: Any, row: int, x: Any, y: Any, z: Any) -> Any:
    offset = _along(leg, row, x, y, z)
    offset = maximum(maximum(offset, 0.0 - offset) - leg.half[row], 0.0)
    return offset * offset


@stage
def _window(leg: Any, row: int, squared: Any, ahead: Any) -> Any:
    width = ahead * leg.slope[row]
    place = sqrt(squared / fma(width, width, leg.waist[row] * leg.waist[row]))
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
def _split(places: Any) -> Any:
    """Places as their distances from a whole number at or below them all, that number, and their span."""
    base = np.floor(-_greatest(0.0 - places))
    return places - base, int(base), int(_greatest(places) - base) + 1


@stage
def _tabulate(
    legs: Array,
    pixels: Array,
    first: int,
    scales: Array,
    tables: Array,
    heard: Array,
    sums: Array,
) -> None:
    """For one tile, list the receivers that hear it, with their delays and phasors. A −1 ends the list.

    A row of `heard` is the receiver, and the base and span of its delays.
    """
    count, weights, paths = 0, like(pixels, 0.0, LANES), like(pixels, 0.0, LANES)
    for j in range(len(legs) - 1, -1, -1):
        path, weight = _follow(legs[j], pixels, first)
        if _greatest(weight) > 0:
            weights, paths = weights + weight, fma(weight, path, paths)
            place, heard[count, 1], heard[count, 2] = _split(path * scales[0])
            real, imaginary = _phasor(path * scales[1], weight)
            store(tables, 3 * count * LANES, place)
            store(tables, (3 * count + 1) * LANES, real)
            store(tables, (3 * count + 2) * LANES, imaginary)
            heard[count, 0] = j
            count += 1
    heard[count, 0] = -1
    store(sums, first, weights)
    store(sums, pixels.shape[1] + first, paths)


@stage
def _spline(taps: Any, part: Any) -> Any:
    """Twice the quadratic B-spline, `part` of the way through the span of its middle tap."""
    rest = 1.0 - part
    early, late = rest * rest, part * part
    return fma(taps[0], early, fma(taps[2], late, taps[1] * (2.0 - early - late)))


@stage
def _receive(traces: Array, lowest: int, sent: Any, tables: Array, heard: Array) -> Any:
    """The sum over one transmit's receivers, from `lowest` on, for a tile that it reaches at `sent`."""
    stride, (early, begin, span) = traces.shape[2], sent
    last = stride - 2 * LANES
    direct = crossed = sines = cosines = like(traces, 0.0, LANES)
    n = 0
    while item(heard, 3 * n) >= lowest:
        row, base = 2 * stride * item(heard, 3 * n), begin + item(heard, 3 * n + 1)
        place = early + load(tables, 3 * n * LANES, LANES)
        if np.uint64(base) <= np.uint64(last) and item(heard, 3 * n + 2) < _REACH - span:
            prefetch(traces, traces.size + row + base + LANES)  # the next transmit reads much the same times
            prefetch(traces, traces.size + row + stride + base + LANES)
            part = place - floor(place)
            x = _spline(_taps_in_window(traces, row + base, place), part)
            y = _spline(_taps_in_window(traces, row + stride + base, place), part)
        else:
            part, whole = place - floor(place), minimum(maximum(floor(place) + base, 0.0), last)
            x = _spline(_taps_anywhere(traces, row, whole), part)
            y = _spline(_taps_anywhere(traces, row + stride, whole), part)
        cosine, sine = load(tables, (3 * n + 1) * LANES, LANES), load(tables, (3 * n + 2) * LANES, LANES)
        direct, crossed = fma(x, cosine, direct), fma(y, sine, crossed)
        sines, cosines = fma(x, sine, sines), fma(y, cosine, cosines)
        n += 1
    return direct - crossed, sines + cosines


@stage
def _add(array: Array, index: int, vector: Any) -> None:
    store(array, index, load(array, index, LANES) + vector)


@kernel
def _sum(
    traces: Array,
    transmit_legs: Array,
    lowest: Array,
    receive_legs: Array,
    pixels: Array,
    scales: Array,
    tables: Array,
    heard: Array,
    images: Array,
    sums: Array,
) -> None:
    count, tiles = pixels.shape[1], len(tables)
    for block in range(0, count, tiles * LANES):
        for tile in range(tiles):
            first = block + tile * LANES
            _tabulate(receive_legs, pixels, first, scales, tables[tile], heard[tile], sums)
        for k in range(len(transmit_legs)):
            for tile in range(tiles):
                first = block + tile * LANES
                path, weight = _follow(transmit_legs[k], pixels, first)
                if not _greatest(weight) > 0:
                    continue
                _add(sums, 2 * count + first, weight)
                sent = _split(fma(path, scales[0], scales[2]))
                cosine, sine = _phasor(fma(path, scales[1], scales[3]), weight * 0.5)
                for frame in range(len(traces)):
                    x, y = _receive(traces[frame, k], lowest[k], sent, tables[tile], heard[tile])
                    _add(images, 2 * frame * count + first, x * cosine - y * sine)
                    _add(images, (2 * frame + 1) * count + first, fma(x, sine, y * cosine))


def add_legs(
    traces: Array,
    transmit_legs: Array,
    lowest: Array,
    receive_legs: Array,
    pixels: Array,
    scales: Array,
    images: Array,
    sums: Array,
) -> None:
    """Add traces (frame, leg, receiver, 2, time) to images (frame, 2, pixel), from each `lowest` receiver.

    `pixels` is (xyz, block, pixel). `scales` holds the coefficients and the turns of the carrier in a metre
    of path, then those at a path of 0. `sums` (3, pixel) gets the receivers' weights and weighted paths,
    and has the transmits' weights added.
    """
    tiles = pixels.shape[2] // LANES
    while tiles > 1 and 12 * LANES * tiles * len(receive_legs) > _TABLE_BYTES:
        tiles //= 2
    shape = tiles, len(receive_legs) + 1
    scratch = aligned_zeros((*shape, 3, LANES), np.float32), np.empty((*shape, 3), np.int64)
    _sum(traces, transmit_legs, lowest, receive_legs, pixels.reshape(3, -1), scales, *scratch, images, sums)
