"""The delay-and-sum on a CPU.

The lanes of a vector are a tile of neighbouring pixels. Where their delays differ little, they read one
short window of a trace, which is loaded whole and permuted in registers. The carrier's phase is a product
of one factor for each leg, so the innermost loop takes no root and no sine. A block of tiles takes a few
receivers at a time, so that the pieces of their traces stay in the first-level cache.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sirfarm.engine.cpu.jit import kernel, stage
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
)
from sirfarm.imaging.das_frames import Room, sum_frames
from sirfarm.imaging.das_plan import BLOCK, FRAMES
from sirfarm.imaging.das_tables import (
    ENTRY,
    FINE,
    TILES,
    Tables,
    accumulate,
    fetch,
    spline_weights,
    tabulate_receivers,
    tabulate_transmits,
)
from sirfarm.model.checks import Array

_INDEX = ir.IntType(32)
_INDICES = ir.VectorType(_INDEX, LANES)
# The places in a window at which three taps can begin. Without a permutation, there are no windows.
_REACH = 2 * LANES - 2 if LANES == 16 else LANES if "+avx2" in _FEATURES else 0
_SHORT_REACH = 4 if _REACH == 8 else 0
_intrinsic: Any = intrinsic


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


def _permuted_in_halves(builder: Any, address: Any, indices: Any) -> list[Any]:
    """From a window of four, which with AVX2 takes a quarter of the time of one of eight."""
    windows = (_loaded(builder, address, _INDEX(n), 4) for n in range(3))
    both = (_shuffle(builder, window, window, [0, 1, 2, 3] * 2) for window in windows)
    return [_x86(builder, "avx.vpermilvar.ps.256", each, indices) for each in both]


def _taps_by(fetch: Any) -> Any:
    @_intrinsic
    def taps(_: Any, array: Any, first: Any, stride: Any, places: Any) -> Any:
        """array[first + places + n] for n of 0, 1 and 2, and then the same a stride further on."""
        result = types.UniTuple(places, 6)

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            real = _address(context, builder, array, values[0], values[1], ir.FloatType())
            parts, indices = (real, builder.gep(real, [values[2]])), builder.fptosi(values[3], _INDICES)
            return context.make_tuple(builder, result, [t for p in parts for t in fetch(builder, p, indices)])

        return result(array, types.intp, types.intp, places), emit

    return taps


_taps_anywhere = _taps_by(_transposed)
_taps_in_window = _taps_by(_permuted if _REACH else _transposed)
_taps_in_short_window = _taps_by(_permuted_in_halves if _SHORT_REACH else _transposed)


@stage
def _add_echo(taps: Any, place: Any, entries: Array, at: int, sums: Any) -> Any:
    """Twice the quadratic B-spline of the real and the imaginary taps at a place, times a phasor."""
    early, middle, late = spline_weights(place)
    x = fma(taps[0], early, fma(taps[2], late, taps[1] * middle))
    y = fma(taps[3], early, fma(taps[5], late, taps[4] * middle))
    cosine, sine = load(entries, at + LANES, LANES), load(entries, at + 2 * LANES, LANES)
    return fma(x, cosine, sums[0]), fma(y, sine, sums[1]), fma(x, sine, sums[2]), fma(y, cosine, sums[3])


@stage
def _receive(traces: Array, lowest: int, k: int, tile: int, tables: Tables) -> Any:
    """The sum at a tile over the tabulated receivers, from `lowest` on, of one transmit's traces."""
    stride, hearing, entries, own = traces.shape[2], tables.hearing, tables.heard, k * TILES + tile
    begin, span = item(tables.sending, 2 * own), item(tables.sending, 2 * own + 1)
    early, zero, last = load(tables.sent, own * ENTRY, LANES), like(traces, 0.0, LANES), stride - 2 * LANES
    sums, n, at = (zero, zero, zero, zero), 2 * tile * hearing.shape[1], tile * TILES * ENTRY
    inside = (
        begin + item(tables.tiles, 4 * tile + 1) >= 0 and begin + item(tables.tiles, 4 * tile + 2) <= last
    )
    span += item(tables.tiles, 4 * tile + 3)
    if inside and span <= _SHORT_REACH * FINE:
        while item(hearing, n) >= 2 * stride * lowest:
            row, place = begin + item(hearing, n) + item(hearing, n + 1), early + load(entries, at, LANES)
            sums = _add_echo(_taps_in_short_window(traces, row, stride, place), place, entries, at, sums)
            n, at = n + 2, at + ENTRY
    elif inside and span <= _REACH * FINE:
        while item(hearing, n) >= 2 * stride * lowest:
            row, place = begin + item(hearing, n) + item(hearing, n + 1), early + load(entries, at, LANES)
            sums = _add_echo(_taps_in_window(traces, row, stride, place), place, entries, at, sums)
            n, at = n + 2, at + ENTRY
    else:
        while item(hearing, n) >= 2 * stride * lowest:
            row, place = item(hearing, n), early + load(entries, at, LANES)
            whole = minimum(maximum(floor(place) + (begin + item(hearing, n + 1)), 0.0), last)
            sums = _add_echo(_taps_anywhere(traces, row, stride, whole), place, entries, at, sums)
            n, at = n + 2, at + ENTRY
    return sums[0] - sums[1], sums[2] + sums[3]


@kernel
def _sum(
    traces: Array,
    transmit_legs: Array,
    lowest: Array,
    receive_legs: Array,
    pixels: Array,
    scales: Array,
    tables: Tables,
    images: Array,
    sums: Array,
    receive_sums: Array,
) -> None:
    count, legs, (frames, room, receivers, _, stride) = pixels.shape[1], len(transmit_legs), traces.shape
    for block in range(0, count, BLOCK):
        tabulate_transmits(transmit_legs, pixels, block, scales, tables, sums)
        for top in range(receivers - 1, lowest[0] - 1 if legs else -1, -TILES):
            if not tabulate_receivers(receive_legs, top, stride, pixels, block, scales, tables, receive_sums):
                continue
            for frame in range(frames):
                for k in range(legs):
                    if lowest[k] > top:
                        break
                    own, after = traces[frame, k], k + 1 if k + 1 < legs else 0
                    row = ((frame + (after == 0)) * room + after) * receivers + top
                    for tile in range(TILES):
                        fetch(traces, (row - tile) * 2 * stride, after, tile, tables)
                        at, first = k * TILES + tile, 2 * frame * count + block + tile * LANES
                        if item(tables.sending, 2 * at + 1) and item(tables.tiles, 4 * tile):
                            x, y = _receive(own, lowest[k], k, tile, tables)
                            cosine = load(tables.sent, at * ENTRY + LANES, LANES)
                            sine = load(tables.sent, at * ENTRY + 2 * LANES, LANES)
                            accumulate(images, first, x * cosine - y * sine)
                            accumulate(images, first + count, fma(x, sine, y * cosine))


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
    tables = Tables.empty(len(transmit_legs))
    rest = receive_legs, pixels.reshape(3, -1), scales, tables, images, sums, sums[: 2 * first]
    if len(traces) == FRAMES and not lowest.any():
        sum_frames(traces, transmit_legs, *rest, Room.empty(traces.shape[-1]))
    else:
        _sum(traces, transmit_legs, lowest, *rest)
