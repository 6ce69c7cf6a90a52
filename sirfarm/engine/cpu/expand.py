"""From the echoes between a tile's skeleton elements to the traces of all pairs, and what beams share.

Each trace is a short sum of those of its receiver's hubs, and then one fractional delay.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from sirfarm.engine import spline
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.memory import Buffer, aligned_zeros, odd_lines
from sirfarm.engine.cpu.moments import MAX_RADIUS
from sirfarm.engine.cpu.products import Echoes, pair_numbers
from sirfarm.engine.cpu.skeletons import ROWS, Interpolation, Skeleton
from sirfarm.engine.cpu.vectors import (
    LANES,
    fma,
    item,
    like,
    load,
    load_pieces,
    polynomials,
    prefetch,
    store,
)
from sirfarm.engine.pulse_echo.time_axis import TimeAxis
from sirfarm.engine.spline import TAPS
from sirfarm.model.checks import Array

WIDE = 2 * LANES  # columns of a matrix product that stay in registers
PAD = 16  # room for zeros on both sides of a row that is to be delayed
_AHEAD = 4  # receivers, by which traces are prefetched
_intrinsic: Any = intrinsic


class Receivers(NamedTuple):
    """A tile's elements, and the room in which they listen."""

    interpolation: Interpolation
    rank: int
    starts: Array  # (element,): in time samples
    origin: int  # the place in the traces of the tile's first echo, but for those starts
    pieces: Array
    rows: Array  # (row, time): room for one block,
    offsets: Array  # for where its sources lie,
    targets: Array  # for where each receiver's echo goes,
    taps: Array  # and for the stage that delays it


class Sums:
    """Traces with a margin at each end: a tile's window is wider than the echoes in it."""

    def __init__(
        self,
        shape: tuple[int, ...],
        elements: int,
        length: int,
        reach: float,
        time_axis: TimeAxis,
        dtype: Any,
    ) -> None:
        self._margin = int(2 * reach * time_axis.per_metre) + 2 * MAX_RADIUS + 4 * WIDE
        self._length, self._time_axis, self._dtype, self._rows = length, time_axis, dtype, Buffer(dtype)
        self._room = (*np.zeros((2, elements + _AHEAD), np.int64), aligned_zeros(elements * TAPS, dtype))
        self._sums = aligned_zeros((*shape, odd_lines(length + 2 * self._margin)), dtype)

    @property
    def traces(self) -> Array:
        return self._sums[..., self._margin : self._margin + self._length]

    def _receivers(self, skeleton: Skeleton, start: int, length: int) -> Receivers:
        """For echoes that begin `start` time samples after the skeleton's origins, and last `length`."""
        return Receivers(
            *(skeleton.interpolation, len(skeleton.elements), skeleton.starts * self._time_axis.per_metre),
            *(self._margin - self._time_axis.first + start, spline.pieces(self._dtype)),
            *(self._rows.take(ROWS, odd_lines(length + 2 * PAD)), *self._room),
        )


class PairSums(Sums):
    """The full matrix. Row `index[i, j]` of `traces` is what element j hears of element i."""

    def __init__(self, count: int, reach: float, time_axis: TimeAxis, dtype: Any) -> None:
        self.index = pair_numbers(count).astype(np.int64)
        super().__init__((count * (count + 1) // 2,), count, time_axis.length, reach, time_axis, dtype)
        self._places, self._fields = self.index * self._sums.shape[1], Buffer(dtype)

    def add(self, skeleton: Skeleton, echoes: Echoes) -> None:
        hubs, period = skeleton.interpolation.hubs, echoes.values.shape[1]
        fields = self._fields.take(hubs + ROWS, hubs | 1, odd_lines(period + 2 * PAD))
        receivers = self._receivers(skeleton, echoes.start, period)
        _add_pairs(echoes.values, self._places, receivers, fields, self._sums)


@kernel
def _add_pairs(echoes: Array, places: Array, receivers: Receivers, fields: Array, out: Array) -> None:
    """`fields` is room for the echoes between the hubs j ≤ i, and then from a block to all the hubs."""
    rank, period, (order, hubs, bounds, sources, _) = receivers.rank, echoes.shape[1], receivers.interpolation
    pitch, stride = fields[0].size, fields.shape[2]
    for i in range(rank):
        for j in range(i + 1):
            for n in range(0, period, WIDE):
                value = load(echoes, (i * (i + 1) // 2 + j) * period + n, WIDE)
                store(fields, i * pitch + j * stride + PAD + n, value)
    first, last = 0, rank
    for block in range(-1, len(bounds) - 1):  # the skeleton comes before the blocks
        if block >= 0:
            first, last = last, min(last + ROWS, hubs if last < hubs else len(order))
            for j in range(min(last, hubs)):
                for term in range(bounds[block], bounds[block + 1]):
                    k = item(sources, term)
                    receivers.offsets[term - bounds[block]] = max(j, k) * pitch + min(j, k) * stride + PAD
                to = min(first, hubs) * pitch + j * stride + PAD
                _interpolate(receivers, block, fields, period, fields, to, pitch)
        for n in range(first, last):
            i, row = order[n], min(first, hubs) + n - first
            listen(fields[row], period, receivers.starts[i], receivers, n + 1, places[i], out)


@stage
def find_hubs(fields: Array, length: int, receivers: Receivers) -> None:
    """Fill the `fields` of the other hubs, and up to a block more, from those of the skeleton."""
    for block, first in enumerate(range(receivers.rank, receivers.interpolation.hubs, ROWS)):
        _interpolate_rows(receivers, block, fields, length, fields[first:])


@stage
def listen(
    fields: Array, length: int, begin: float, receivers: Receivers, count: int, places: Array, out: Array
) -> None:
    """Add what the first `count` receivers hear to `out`, from their `places` on, unless those are negative.

    The `fields` (hub, time) hold `length` samples after `PAD`, a multiple of `WIDE`, from the time `begin`.
    """
    order, hubs = receivers.interpolation.order, receivers.interpolation.hubs
    targets, rows, pieces = receivers.targets, receivers.rows, load_pieces(receivers.pieces)
    for n in range(count):
        j = item(order, n)
        time = begin + item(receivers.starts, j)
        whole = np.floor(time)
        targets[n] = item(places, j) + receivers.origin + int(whole) if item(places, j) >= 0 else -1
        prefetch(out, targets[n])
        store(receivers.taps, n * TAPS, polynomials(pieces, time - whole))
    for n in range(min(count, hubs)):
        _add_delayed(fields, n * fields.shape[1], length, receivers, n, out)
    block = -(-(hubs - receivers.rank) // ROWS)
    for first in range(hubs, count, ROWS):
        _interpolate_rows(receivers, block, fields, length, rows)
        for n in range(first, min(first + ROWS, count)):
            _add_delayed(rows, (n - first) * rows.shape[1], length, receivers, n, out)
        block += 1


@stage
def _interpolate_rows(receivers: Receivers, block: int, fields: Array, length: int, out: Array) -> None:
    """A block's fields, from those (hub, time) of its sources."""
    _, _, bounds, sources, _ = receivers.interpolation
    first = item(bounds, block)
    for k in range(item(bounds, block + 1) - first):
        receivers.offsets[k] = item(sources, first + k) * fields.shape[1] + PAD
    _interpolate(receivers, block, fields, length, out, PAD, out.shape[1])


@stage
def _interpolate(
    receivers: Receivers, block: int, source: Array, length: int, out: Array, to: int, pitch: int
) -> None:
    """Store a block's rows, from those of `source` that begin at the receivers' offsets."""
    _, _, bounds, _, weights = receivers.interpolation
    first = item(bounds, block)
    for n in range(0, length, WIDE):
        a = b = c = d = e = f = like(source, 0, WIDE)
        for k in range(item(bounds, block + 1) - first):
            x, at = load(source, item(receivers.offsets, k) + n, WIDE), (first + k) * ROWS
            a, b = fma(x, item(weights, at), a), fma(x, item(weights, at + 1), b)
            c, d = fma(x, item(weights, at + 2), c), fma(x, item(weights, at + 3), d)
            e, f = fma(x, item(weights, at + 4), e), fma(x, item(weights, at + 5), f)
        for row, value in enumerate((a, b, c, d, e, f)):
            store(out, to + n + row * pitch, value)


@stage
def _add_delayed(rows: Array, row: int, length: int, receivers: Receivers, number: int, out: Array) -> None:
    """One spline stage. The odd taps are summed a sample early, which halves the unaligned loads."""
    taps, k = receivers.taps, number * TAPS
    to, later = item(receivers.targets, number), item(receivers.targets, number + _AHEAD)
    if to < 0:
        return
    a, b, c, d = item(taps, k), item(taps, k + 1), item(taps, k + 2), item(taps, k + 3)
    e, f, g, h = item(taps, k + 4), item(taps, k + 5), item(taps, k + 6), item(taps, k + 7)
    before = like(rows, 0, LANES)
    store(rows, row + PAD - LANES, before)
    store(rows, row + PAD + length, before)
    for n in range(0, length + TAPS - 1, LANES):
        at = row + PAD + n
        prefetch(out, later + n)
        w, x = load(rows, at, LANES), load(rows, at - 2, LANES)
        y, z = load(rows, at - 4, LANES), load(rows, at - 6, LANES)
        even = fma(z, g, fma(y, e, fma(x, c, fma(w, a, load(out, to + n, LANES)))))
        odd = fma(z, h, fma(y, f, fma(x, d, w * b)))
        store(out, to + n, even + _shifted(before, odd))
        before = odd


@_intrinsic
def _shifted(_: Any, before: Any, now: Any) -> Any:
    """The last lane of `before`, and then all but the last of `now`."""
    order = ir.Constant(ir.VectorType(ir.IntType(32), now.lanes), [*range(now.lanes - 1, 2 * now.lanes - 1)])
    return now(before, now), lambda _, builder, __, values: builder.shuffle_vector(*values, order)
