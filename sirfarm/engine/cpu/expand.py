"""From the echoes between a tile's skeleton elements to the traces of all pairs, and what beams share.

An element of the skeleton needs no interpolation, so it costs only its fractional delay.
"""

from typing import Any, NamedTuple

import numpy as np

from sirfarm.engine import spline
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.memory import Buffer, aligned_zeros, odd_lines
from sirfarm.engine.cpu.moments import MAX_RADIUS
from sirfarm.engine.cpu.products import Echoes
from sirfarm.engine.cpu.skeletons import Skeleton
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

ROWS = 6  # of a matrix product, that stay in registers
WIDE = 2 * LANES  # and their columns
PAD = 16  # zeros on both sides of a row that is to be delayed


class Receivers(NamedTuple):
    """A tile's receivers: those in its skeleton, and the others in blocks of `ROWS`."""

    slots: Array  # in the skeleton
    members: Array  # their numbers among the receivers
    others: Array
    expand: Array  # (block, skeleton element, row)
    starts: Array  # (receiver,): in time samples, from the first of the traces
    pieces: Array
    rows: Array  # (row, time): room for one block
    targets: Array  # room for where each receiver's echo goes,
    taps: Array  # and for the stage that delays it


class Sums:
    """Traces with a margin at each end: a tile's window is wider than the echoes in it."""

    def __init__(
        self,
        shape: tuple[int, ...],
        receivers: Array,
        length: int,
        reach: float,
        time_axis: TimeAxis,
        dtype: Any,
    ) -> None:
        self._margin = int(2 * reach * time_axis.per_metre) + 2 * MAX_RADIUS + 4 * WIDE
        self._length, self._listening = length, receivers
        self._time_axis, self._dtype, self._rows = time_axis, dtype, Buffer(dtype)
        self._room = (
            np.zeros(len(receivers) + 2 * ROWS, np.int64),
            aligned_zeros(len(receivers) * TAPS, dtype),
        )
        self._sums = aligned_zeros((*shape, odd_lines(length + 2 * self._margin)), dtype)

    @property
    def traces(self) -> Array:
        return self._sums[..., self._margin : self._margin + self._length]

    def _receivers(self, skeleton: Skeleton, start: int, length: int) -> Receivers:
        """For echoes that begin `start` time samples after the skeleton's origins, and last `length`."""
        listening, rank = self._listening, len(skeleton.elements)
        order = np.empty((3, max(len(listening), len(skeleton.starts))), np.int64)
        expand = np.empty((len(listening) // ROWS + 1, rank, ROWS), self._dtype)
        inside = _arrange(skeleton.elements, skeleton.expand, listening, order, expand)
        starts = skeleton.starts[listening] * self._time_axis.per_metre
        return Receivers(
            *(order[1, :inside], order[2, :inside], order[2, inside : len(listening)], expand),
            starts + (self._margin - self._time_axis.first + start),
            spline.pieces(self._dtype),
            self._rows.take(ROWS, odd_lines(length + WIDE + 3 * PAD)),
            *self._room,
        )


class PairSums(Sums):
    """The full matrix. Row `index[i, j]` of `traces` is what element j hears of element i."""

    def __init__(self, count: int, reach: float, time_axis: TimeAxis, dtype: Any) -> None:
        i, j = np.indices((count, count))
        self.index = np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)
        super().__init__(
            (count * (count + 1) // 2,), np.arange(count), time_axis.length, reach, time_axis, dtype
        )
        self._places, self._halves = self.index * self._sums.shape[1], Buffer(dtype)

    def add(self, skeleton: Skeleton, echoes: Echoes) -> None:
        rank, _, period = echoes.values.shape
        _add_pairs(
            echoes.values,
            skeleton.starts * self._time_axis.per_metre,
            self._places,
            self._receivers(skeleton, echoes.start, period),
            self._halves.take(ROWS, rank * period + PAD),
            self._sums,
        )


@kernel
def _arrange(skeleton: Array, expand: Array, listening: Array, order: Array, packed: Array) -> int:
    """Sort the receivers into `order`: its row 2 gets the skeleton's first, and its row 1 their slots."""
    order[0] = -1
    for slot in range(len(skeleton)):
        order[0, skeleton[slot]] = slot
    inside = others = 0
    for number in range(len(listening)):
        if order[0, listening[number]] >= 0:
            order[1, inside], order[2, inside] = order[0, listening[number]], number
            inside += 1
    packed[(len(listening) - inside) // ROWS] = 0
    for number in range(len(listening)):
        if order[0, listening[number]] < 0:
            order[2, inside + others] = number
            for k in range(len(skeleton)):
                packed[others // ROWS, k, others % ROWS] = expand[listening[number], k]
            others += 1
    return inside


@kernel
def _add_pairs(
    echoes: Array, starts: Array, places: Array, receivers: Receivers, halves: Array, out: Array
) -> None:
    rank, _, period = echoes.shape
    slots, members, others = receivers.slots, receivers.members, receivers.others
    for n in range(rank):
        i = members[n]
        listen(
            echoes, slots[n] * rank * period, period, period, starts[i], receivers, n + 1, 0, places[i], out
        )
    for block in range(0, len(others), ROWS):
        for m in range(0, rank * period, period):  # what the skeleton hears of a block of elements
            for n in range(0, period, WIDE):
                coefficients = (receivers.expand, block * rank, 1, ROWS)
                combine(coefficients, rank, echoes, m * rank + n, period, halves, m + n, halves.shape[1])
        for n in range(block, min(block + ROWS, len(others))):
            i, at = others[n], (n - block) * halves.shape[1]
            listen(halves, at, period, period, starts[i], receivers, rank, n + 1, places[i], out)


@stage
def listen(
    fields: Array,
    at: int,
    stride: int,
    length: int,
    begin: float,
    receivers: Receivers,
    members: int,
    others: int,
    places: Array,
    out: Array,
) -> None:
    """Add what the first `members` and `others` of the receivers hear, to `out` from their `places` on.

    The skeleton's `fields` begin at the time `begin`. Their `length` is a multiple of `WIDE`.
    """
    rows, rank, width = receivers.rows, receivers.expand.shape[1], receivers.rows.shape[1]
    targets, taps, pieces = receivers.targets, receivers.taps, load_pieces(receivers.pieces)
    for n in range(others + members):
        j = item(receivers.others, n) if n < others else item(receivers.members, n - others)
        time = begin + item(receivers.starts, j)
        targets[n] = item(places, j) + int(np.floor(time))
        store(taps, n * TAPS, polynomials(pieces, time - np.floor(time)))
    for row in range(0, ROWS * width, width):
        store(rows, row, like(rows, 0, PAD))
        store(rows, row + PAD + length, like(rows, 0, PAD))

    for first in range(0, others, ROWS):
        for n in range(0, length + WIDE, WIDE):  # the traces come from memory while the product runs
            for row in range(ROWS):
                for line in range(0, WIDE, 16):
                    prefetch(out, item(targets, first + row) + n + line)
            if n < length:
                matrix = (receivers.expand, first * rank, 1, ROWS)
                combine(matrix, rank, fields, at + n, stride, rows, PAD + n, width)
        for n in range(first, min(first + ROWS, others)):
            _add_delayed(
                rows, (n - first) * width, length, taps, n, out, targets, ROWS if n + ROWS < others else 3
            )
    for first in range(0, members, ROWS):
        for slot in range(first, min(first + ROWS, members)):
            source, to = at + item(receivers.slots, slot) * stride, (slot - first) * width + PAD
            for n in range(0, length, WIDE):
                store(rows, to + n, load(fields, source + n, WIDE))
        for slot in range(first, min(first + ROWS, members)):
            _add_delayed(rows, (slot - first) * width, length, taps, others + slot, out, targets, 4)


@stage
def _add_delayed(
    rows: Array, row: int, length: int, taps: Array, number: int, out: Array, targets: Array, ahead: int
) -> None:
    """One spline stage for receiver `number`, which also prefetches the trace of one that is `ahead`."""
    to, later, k = item(targets, number), item(targets, number + ahead), number * TAPS
    a, b, c, d = item(taps, k), item(taps, k + 1), item(taps, k + 2), item(taps, k + 3)
    e, f, g, h = item(taps, k + 4), item(taps, k + 5), item(taps, k + 6), item(taps, k + 7)
    for n in range(0, length + TAPS - 1, LANES):
        at = row + PAD + n
        prefetch(out, later + n)
        early = fma(load(rows, at - 2, LANES), c, load(rows, at, LANES) * a)
        late = fma(load(rows, at - 3, LANES), d, load(rows, at - 1, LANES) * b)
        early = fma(load(rows, at - 6, LANES), g, fma(load(rows, at - 4, LANES), e, early))
        late = fma(load(rows, at - 7, LANES), h, fma(load(rows, at - 5, LANES), f, late))
        store(out, to + n, early + late + load(out, to + n, LANES))


def product_stage(width: int) -> Any:
    """A stage that stores `ROWS` rows of a matrix product, `width` columns wide."""

    @stage
    def product(
        matrix: tuple[Array, int, int, int],
        count: int,
        source: Array,
        at: int,
        stride: int,
        out: Array,
        to: int,
        pitch: int,
    ) -> None:
        """`matrix` is an array, where it begins, and its steps per row and per one of its `count` columns."""
        values, first, down, across = matrix
        a = b = c = d = e = f = like(source, 0, width)
        for k in range(count):
            x, n = load(source, at + k * stride, width), first + k * across
            a, b = fma(x, item(values, n), a), fma(x, item(values, n + down), b)
            c, d = fma(x, item(values, n + 2 * down), c), fma(x, item(values, n + 3 * down), d)
            e, f = fma(x, item(values, n + 4 * down), e), fma(x, item(values, n + 5 * down), f)
        store(out, to, a)
        store(out, to + pitch, b)
        store(out, to + 2 * pitch, c)
        store(out, to + 3 * pitch, d)
        store(out, to + 4 * pitch, e)
        store(out, to + 5 * pitch, f)

    product.__qualname__ = product.py_func.__qualname__ = f"product_{width}"  # type: ignore[attr-defined]
    return product


combine = product_stage(WIDE)
