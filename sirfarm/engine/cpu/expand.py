"""From the echoes between a tile's skeleton elements to the traces of all pairs, or of beams."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sirfarm.engine import spline
from sirfarm.engine.cost import drive_costs
from sirfarm.engine.cpu.firings import Firings
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.memory import Buffer, aligned_zeros, odd_lines
from sirfarm.engine.cpu.sirs import clear
from sirfarm.engine.cpu.skeletons import Skeleton
from sirfarm.engine.cpu.vectors import (
    LANES,
    REGISTERS,
    filtered,
    fma,
    item,
    like,
    load,
    load_pieces,
    polynomials,
    prefetch,
    section,
    store,
)
from sirfarm.engine.pulse_echo.beams import Beam
from sirfarm.engine.pulse_echo.time_axis import TimeAxis
from sirfarm.engine.spline import TAPS
from sirfarm.model.checks import Array

_WIDE = REGISTERS // 16 * LANES  # time samples that stay in registers, for each of four receivers
_LAST = _WIDE - TAPS
_BLOCK = 2 * _WIDE


class _Receivers(NamedTuple):
    """In whole blocks of four."""

    expand: Array  # (receiver, skeleton element)
    starts: Array  # in samples, from the first of the traces
    pieces: Array
    taps: Array  # room for four stages


class _Sums:
    """Traces with a margin at each end: a tile's window is wider than the echoes in it."""

    def __init__(
        self, shape: tuple[int, ...], length: int, reach: float, time_axis: TimeAxis, dtype: Any
    ) -> None:
        self._margin, self._length = int(2 * reach * time_axis.per_metre) + 4 * _BLOCK, length
        self._time_axis, self._dtype, self._halves = time_axis, dtype, Buffer(dtype)
        self._sums = aligned_zeros((*shape, odd_lines(length + 2 * self._margin)), dtype)

    @property
    def traces(self) -> Array:
        return self._sums[..., self._margin : self._margin + self._length]

    def _receivers(self, skeleton: Skeleton, elements: Array) -> _Receivers:
        starts = skeleton.starts[elements] * self._time_axis.per_metre + (
            self._margin - self._time_axis.first
        )
        return _Receivers(
            skeleton.expand[elements], starts, spline.pieces(self._dtype), np.empty(4 * TAPS, self._dtype)
        )


class PairSums(_Sums):
    """The full matrix. Row `index[i, j]` of `traces` is what element j hears of element i."""

    def __init__(self, count: int, reach: float, time_axis: TimeAxis, dtype: Any) -> None:
        self._elements = _in_blocks(np.arange(count))
        self._rows = np.r_[0, np.cumsum(np.arange(count) // 4 * 4 + 4)]
        i, j = np.indices((count, count))
        self.index = self._rows[np.maximum(i, j)] + np.minimum(i, j)
        super().__init__((self._rows[-1],), time_axis.length, reach, time_axis, dtype)

    def add(self, skeleton: Skeleton, echoes: Array) -> None:
        """Add a tile's `echoes` (skeleton element, skeleton element, time)."""
        receivers, starts = (
            self._receivers(skeleton, self._elements),
            skeleton.starts * self._time_axis.per_metre,
        )
        _add_pairs(
            echoes,
            starts,
            self._rows,
            receivers,
            self._halves.take(4, *echoes.shape[1:]),
            self._sums,
        )


class BeamSums(_Sums):
    """`traces` is (beam, receiver, time)."""

    def __init__(
        self, beams: Sequence[Beam], receivers: Array, reach: float, time_axis: TimeAxis, dtype: Any
    ) -> None:
        self._firings, self._elements = Firings.of(beams, time_axis.rate), _in_blocks(receivers)
        length = time_axis.length + int(self._firings.delays.max())
        super().__init__((len(beams), len(self._elements)), length, reach, time_axis, dtype)
        self._fields, self._drives = Buffer(dtype), Buffer(dtype)
        self._firing = np.unique(self._firings.elements)
        self._rows = np.full((len(self._firing), len(beams)), -1)
        owners = np.repeat(np.arange(len(beams)), np.diff(self._firings.bounds))
        self._rows[np.searchsorted(self._firing, self._firings.elements), owners] = np.arange(len(owners))
        self._owners, self._firing = owners, _in_blocks(self._firing)

    def add(self, skeleton: Skeleton, echoes: Array) -> None:
        """Add a tile's `echoes` (skeleton element, skeleton element, time)."""
        rank, _, period = echoes.shape
        firings, receivers = self._firings, self._receivers(skeleton, self._elements)
        delays = firings.delays + skeleton.starts[firings.elements] * self._time_axis.per_metre
        begins = np.floor(np.minimum.reduceat(delays, firings.bounds[:-1]))
        delays -= begins[self._owners]
        spans = np.maximum.reduceat(delays, firings.bounds[:-1]).astype(np.int64) + TAPS
        firings, longest = firings._replace(delays=delays), int(spans.max())
        stride = odd_lines(longest + period + 2 * _BLOCK)
        costs = drive_costs(len(self._rows), rank, period, len(spans), len(delays), spans.sum() / len(spans))
        if costs[0] < costs[1]:
            fields, halves = self._fields.take(len(spans), rank, stride), self._halves.take(4, rank, period)
            expand = skeleton.expand[self._firing]
            _add_shifted(
                echoes, expand, self._rows, firings, begins, spans, receivers, halves, fields, self._sums
            )
        else:
            drives = self._drives.take(rank, odd_lines(longest + 2 * period + 2 * _BLOCK))
            fields = self._halves.take(rank + 3, stride)
            _add_convolved(
                echoes, skeleton.expand, firings, begins, spans, receivers, drives, fields, self._sums
            )


def _in_blocks(elements: Array) -> Array:
    return np.pad(elements, (0, -len(elements) % 4), mode="edge")


@kernel
def _add_pairs(
    echoes: Array, starts: Array, rows: Array, receivers: _Receivers, halves: Array, out: Array
) -> None:
    for first in range(0, len(starts), 4):
        _halve(receivers.expand, first, echoes, halves)
        for i in range(first, min(first + 4, len(starts))):
            _listen(halves[i - first], echoes.shape[2], starts[i], receivers, out[rows[i] : rows[i + 1]])


@kernel
def _add_shifted(
    echoes: Array,
    expand: Array,
    rows: Array,
    firings: Firings,
    begins: Array,
    spans: Array,
    receivers: _Receivers,
    halves: Array,
    fields: Array,
    out: Array,
) -> None:
    """Sum each beam from what the skeleton hears of its elements. `fields` holds zeros, before and after.

    `rows` (firing element, beam) gives the row of `firings`, or −1.
    """
    rank, _, period = echoes.shape
    pieces, taps, stride = load_pieces(receivers.pieces), receivers.taps, fields.shape[2]
    for element in range(len(rows)):
        if element % 4 == 0:
            _halve(expand, element, echoes, halves)
        for beam in range(len(out)):
            i = rows[element, beam]
            if i < 0:
                continue
            whole = int(firings.delays[i])
            store(taps, 0, polynomials(pieces, firings.delays[i] - whole) * firings.weights[i])
            for k in range(rank):
                row, to = (element % 4 * rank + k) * period, (beam * rank + k) * stride + whole
                before = like(fields, 0, _WIDE)
                for n in range(0, period, _WIDE):
                    before = _add_filtered(before, load(halves, row + n, _WIDE), taps, 0, fields, to + n)
                _add_tail(before, taps, 0, fields, to + period)
    for beam in range(len(out)):
        _listen(fields[beam], spans[beam] + period, begins[beam], receivers, out[beam])
        clear(fields, beam * rank * stride, rank * stride)


@stage
def _halve(expand: Array, first: int, echoes: Array, halves: Array) -> None:
    """What the skeleton hears of four elements: (element, skeleton element, time)."""
    size = halves[0].size
    for n in range(0, size, _WIDE):
        a, b, c, d = _combine(expand, first, echoes, n, size)
        store(halves, n, a)
        store(halves, size + n, b)
        store(halves, 2 * size + n, c)
        store(halves, 3 * size + n, d)


@kernel
def _add_convolved(
    echoes: Array,
    expand: Array,
    firings: Firings,
    begins: Array,
    spans: Array,
    receivers: _Receivers,
    drives: Array,
    fields: Array,
    out: Array,
) -> None:
    """Move each beam onto the skeleton, as a drive for each of its elements, and convolve the echoes."""
    rank, _, period = echoes.shape
    pieces, width, stride = load_pieces(receivers.pieces), drives.shape[1], fields.shape[1]
    for beam in range(len(out)):
        clear(drives, 0, drives.size)
        for i in range(firings.bounds[beam], firings.bounds[beam + 1]):
            whole = int(firings.delays[i])
            taps = polynomials(pieces, firings.delays[i] - whole) * firings.weights[i]
            for k in range(rank):
                to = k * width + period + whole
                store(
                    drives,
                    to,
                    fma(taps, item(expand, firings.elements[i] * rank + k), load(drives, to, TAPS)),
                )
        for m in range(0, rank, 4):
            second, third, fourth = (
                (min(m + 1, rank - 1) - m) * period,
                (min(m + 2, rank - 1) - m) * period,
                (min(m + 3, rank - 1) - m) * period,
            )
            for n in range(0, spans[beam] + period, _BLOCK):
                a = b = c = d = like(fields, 0, _BLOCK)
                for k in range(rank):
                    for j in range(max(0, n - spans[beam] + 1), min(period, n + _BLOCK)):
                        window, at = (
                            load(drives, k * width + period + n - j, _BLOCK),
                            (k * rank + m) * period + j,
                        )
                        a, b = fma(window, item(echoes, at), a), fma(window, item(echoes, at + second), b)
                        c, d = (
                            fma(window, item(echoes, at + third), c),
                            fma(window, item(echoes, at + fourth), d),
                        )
                store(fields, m * stride + n, a)
                store(fields, (m + 1) * stride + n, b)
                store(fields, (m + 2) * stride + n, c)
                store(fields, (m + 3) * stride + n, d)
        _listen(fields, spans[beam] + period, begins[beam], receivers, out[beam])


@stage
def _listen(fields: Array, length: int, begin: float, receivers: _Receivers, out: Array) -> None:
    """Add to each row of `out` what that receiver hears, given the skeleton's `fields` from time `begin`."""
    expand, starts, _, taps = receivers
    pieces, samples = load_pieces(receivers.pieces), out.shape[1]
    for j in range(0, len(out), 4):
        to_a = j * samples + _delay(pieces, begin + item(starts, j), taps, 0)
        to_b = (j + 1) * samples + _delay(pieces, begin + item(starts, j + 1), taps, TAPS)
        to_c = (j + 2) * samples + _delay(pieces, begin + item(starts, j + 2), taps, 2 * TAPS)
        to_d = (j + 3) * samples + _delay(pieces, begin + item(starts, j + 3), taps, 3 * TAPS)
        old_a = old_b = old_c = old_d = like(out, 0, _WIDE)
        ahead, end = 4 * samples + to_d - to_a - 3 * samples, 0
        for n in range(0, length, _WIDE):
            for line in range(n + ahead, n + ahead + _WIDE, 16):  # about where the next four will lie
                prefetch(out, to_a + line)
                prefetch(out, to_b + line)
                prefetch(out, to_c + line)
                prefetch(out, to_d + line)
            a, b, c, d = _combine(expand, j, fields, n, fields.shape[1])
            old_a = _add_filtered(old_a, a, taps, 0, out, to_a + n)
            old_b = _add_filtered(old_b, b, taps, TAPS, out, to_b + n)
            old_c = _add_filtered(old_c, c, taps, 2 * TAPS, out, to_c + n)
            old_d = _add_filtered(old_d, d, taps, 3 * TAPS, out, to_d + n)
            end = n + _WIDE
        _add_tail(old_a, taps, 0, out, to_a + end)
        _add_tail(old_b, taps, TAPS, out, to_b + end)
        _add_tail(old_c, taps, 2 * TAPS, out, to_c + end)
        _add_tail(old_d, taps, 3 * TAPS, out, to_d + end)


@stage
def _combine(expand: Array, row: int, source: Array, at: int, stride: int) -> tuple[Any, Any, Any, Any]:
    """Four rows of `expand` times a vector of each row of `source`."""
    rank = expand.shape[1]
    a = b = c = d = like(source, 0, _WIDE)
    for k in range(rank):
        x, n = load(source, at + k * stride, _WIDE), row * rank + k
        a, b = fma(x, item(expand, n), a), fma(x, item(expand, n + rank), b)
        c, d = fma(x, item(expand, n + 2 * rank), c), fma(x, item(expand, n + 3 * rank), d)
    return a, b, c, d


@stage
def _delay(pieces: Any, time: float, taps: Array, at: int) -> int:
    """Store the taps for the fraction of a time, and return its whole samples."""
    whole = np.floor(time)
    store(taps, at, polynomials(pieces, time - whole))
    return int(whole)


@stage
def _add_filtered(before: Any, now: Any, taps: Array, at: int, out: Array, to: int) -> Any:
    store(out, to, load(out, to, _WIDE) + filtered(before, now, taps, at, like(out, 0, _WIDE)))
    return now


@stage
def _add_tail(before: Any, taps: Array, at: int, out: Array, to: int) -> None:
    nothing = like(out, 0, TAPS)
    store(out, to, load(out, to, TAPS) + filtered(section(before, _LAST, TAPS), nothing, taps, at, nothing))
