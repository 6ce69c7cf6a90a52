"""From the echoes between a tile's skeleton elements to the traces of beams.

Each beam is moved onto the skeleton, as one drive per skeleton element, and convolved with the echoes by
FFTs. A drive is cut into three pieces, which shortens the FFTs of the echoes. Sixteen elements lie along the
lanes, as the real and imaginary parts of eight complex signals.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from sirfarm.engine.cpu.complex_vectors import WIDTH, times_i
from sirfarm.engine.cpu.expand import PAD, WIDE, Receivers, Sums, add_multiples, find_hubs, listen
from sirfarm.engine.cpu.fft import Plan, backward, forward, plan_of
from sirfarm.engine.cpu.firings import Firings
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.memory import Buffer, odd_lines
from sirfarm.engine.cpu.products import Echoes
from sirfarm.engine.cpu.sirs import clear
from sirfarm.engine.cpu.skeletons import ROWS, Skeleton
from sirfarm.engine.cpu.vectors import (
    copy_transposed,
    fma,
    item,
    like,
    load,
    load_pieces,
    polynomials,
    prefetch,
    store,
)
from sirfarm.engine.pulse_echo.beams import Beam
from sirfarm.engine.pulse_echo.time_axis import TimeAxis
from sirfarm.engine.spline import TAPS
from sirfarm.model.checks import Array

_PIECES = ROWS // 2


class _Room(NamedTuple):
    """A block is `WIDTH` elements of the skeleton."""

    plan: Plan
    spectra: Array  # (block, element, frequency, lane): of the echoes
    pieces: Array  # (block, piece, frequency, lane): of the drives
    products: Array  # and of what the skeleton hears
    signals: Array  # (block, time, lane): a beam's drives, and then what the skeleton hears
    fields: Array  # (element, time): the latter, transposed
    scratch: Array  # (block, row, lane)


class BeamSums(Sums):
    """`traces` is (beam, receiver, time)."""

    def __init__(
        self,
        beams: Sequence[Beam],
        elements: int,
        receivers: Array,
        reach: float,
        time_axis: TimeAxis,
        dtype: Any,
    ) -> None:
        self._firings = Firings.of(beams, time_axis.rate)
        length = time_axis.length + int(self._firings.delays.max())
        super().__init__((len(beams), len(receivers)), elements, length, reach, time_axis, dtype)
        self._places = np.full(elements, -1)
        self._places[receivers] = np.arange(len(receivers)) * self._sums.shape[2]
        self._padded, *self._buffers = (Buffer(dtype) for _ in range(7))
        self._at_tile = self._firings._replace(delays=np.empty(len(self._firings.delays)))
        self._extents = np.empty((len(beams), 2), np.int64)
        self._rooms: dict[tuple[int, int, int], tuple[_Room, int]] = {}

    def add(self, skeleton: Skeleton, echoes: Echoes) -> None:
        rank, _, period = echoes.values.shape
        firings, starts = self._at_tile, skeleton.starts * self._time_axis.per_metre
        span = _time_beams(self._firings, starts, firings.delays, self._extents)
        shape = rank, period, 4 * next_fast_len(-(-(-(-span // _PIECES) + period) // 4), real=True)
        room, length = self._rooms.get(shape) or self._rooms.setdefault(shape, self._room_of(*shape))
        expand = self._padded.take(len(starts), len(room.scratch) * WIDTH)
        expand[:, :rank], expand[:, rank:] = skeleton.expand, 0
        receivers = self._receivers(skeleton, echoes.start, length)
        _add_beams(echoes.values, expand, firings, self._extents, receivers, room, self._places, self._sums)

    def _room_of(self, rank: int, period: int, size: int) -> tuple[_Room, int]:
        """For FFTs of this size. Also returns the length of the fields."""
        blocks, length = -(-rank // WIDTH), _PIECES * (size - period) + period + WIDE
        spectra, pieces, products, signals, fields, scratch = self._buffers
        room = _Room(
            plan_of(size, self._dtype),
            spectra.take(blocks, rank, (size + 1) * WIDTH),
            pieces.take(blocks, _PIECES, (size + 1) * WIDTH),
            products.take(blocks, _PIECES, (size + 1) * WIDTH),
            signals.take(blocks, (length | 1) * WIDTH),
            fields.take(len(self._places) + WIDTH, odd_lines(length + 2 * PAD)),
            scratch.take(blocks, ROWS, WIDTH),
        )
        return room, length


@kernel
def _time_beams(firings: Firings, starts: Array, delays: Array, extents: Array) -> int:
    """Fill each beam's first time sample and span at the tile, and its `delays` after that sample.

    Returns the longest span.
    """
    longest = 0
    for beam in range(len(extents)):
        early, late = np.inf, -np.inf
        for i in range(firings.bounds[beam], firings.bounds[beam + 1]):
            delays[i] = firings.delays[i] + starts[firings.elements[i]]
            early, late = min(early, np.floor(delays[i])), max(late, delays[i])
        for i in range(firings.bounds[beam], firings.bounds[beam + 1]):
            delays[i] -= early
        extents[beam, 0], extents[beam, 1] = early, int(late - early) + TAPS
        longest = max(longest, extents[beam, 1])
    return longest


@kernel
def _add_beams(
    echoes: Array,
    expand: Array,
    firings: Firings,
    extents: Array,
    receivers: Receivers,
    room: _Room,
    places: Array,
    out: Array,
) -> None:
    period, fields, size = echoes.shape[2], room.fields, len(room.plan.places)
    _transform_echoes(echoes, room)
    for beam in range(len(out)):
        span = extents[beam, 1]
        length = -(-(span + period - 1) // WIDE) * WIDE
        _drive(expand, firings, beam, receivers.pieces, size - period, room)
        _multiply(room)
        _overlap(size - period, length, room)
        find_hubs(fields, length, receivers)
        listen(fields, length, extents[beam, 0], receivers, len(places), places, out[beam])


@stage
def _transform_echoes(echoes: Array, room: _Room) -> None:
    rank, _, period = echoes.shape
    for block in range(len(room.spectra)):
        for k in range(rank):
            values = room.spectra[block, k]
            for half in range(0, WIDTH, 8):
                m = block * WIDTH + half
                for n in range(0, period, 8):
                    if m < rank:
                        at = (k * rank + m) * period + n
                        copy_transposed(echoes, at, period, rank - m, values, n * WIDTH + half, WIDTH)
                    else:
                        for time in range(n, n + 8):
                            store(values, time * WIDTH + half, like(values, 0, 8))
            clear(values, period * WIDTH, len(values) - period * WIDTH)
            forward(values, room.plan)


@stage
def _drive(expand: Array, firings: Firings, beam: int, spline: Array, hop: int, room: _Room) -> None:
    """The spectra of the pieces of a beam's drives, each `hop` time samples long."""
    signals, taps, scale = room.signals, room.scratch, 0.5 / len(room.plan.places)
    for block in range(len(signals)):
        clear(signals[block], 0, _PIECES * hop * WIDTH)
    for i in range(firings.bounds[beam], firings.bounds[beam + 1]):
        whole = int(firings.delays[i])
        store(
            taps,
            0,
            polynomials(load_pieces(spline), firings.delays[i] - whole) * (firings.weights[i] * scale),
        )
        for block in range(len(signals)):
            shares = load(expand, firings.elements[i] * expand.shape[1] + block * WIDTH, WIDTH)
            for j in range(TAPS):
                to = block * signals.shape[1] + (whole + j) * WIDTH
                store(signals, to, fma(shares, item(taps, j), load(signals, to, WIDTH)))
    for block in range(len(signals)):
        for piece in range(_PIECES):
            values, first = room.pieces[block, piece], block * signals.shape[1] + piece * hop * WIDTH
            for n in range(0, hop * WIDTH, WIDTH):
                store(values, n, load(signals, first + n, WIDTH))
            clear(values, hop * WIDTH, len(values) - hop * WIDTH)
            forward(values, room.plan)


@stage
def _multiply(room: _Room) -> None:
    """Per frequency, the drives times the matrix of echoes."""
    spectra, pieces, products, scratch = room.spectra, room.pieces, room.products, room.scratch
    (blocks, rank, stride), zero = spectra.shape, like(spectra, 0, WIDTH)
    for place in range(len(room.plan.places)):
        frequency = item(room.plan.order, place)
        here, mirror = (
            place * WIDTH,
            item(room.plan.places, len(room.plan.places) - frequency if frequency else 0),
        )
        for row in range(blocks * _PIECES):  # the real and imaginary parts of each element's own spectrum
            positive, negative = (
                load(pieces, row * stride + here, WIDTH),
                load(pieces, row * stride + mirror, WIDTH),
            )
            store(scratch, 2 * row * WIDTH, positive + negative)
            store(scratch, (2 * row + 1) * WIDTH, times_i(negative - positive))
        for block in range(blocks):
            sums, at = (zero, zero, zero, zero, zero, zero), block * rank * stride + here
            for first in range(0, rank, WIDTH):
                for k in range(first * ROWS, first * ROWS + min(WIDTH, rank - first)):
                    prefetch(spectra, at + WIDTH)
                    sums, at = add_multiples(sums, load(spectra, at, WIDTH), scratch, k, WIDTH), at + stride
            for piece in range(_PIECES):
                value = sums[2 * piece] + times_i(sums[2 * piece + 1])
                store(products, (block * _PIECES + piece) * stride + here, value)


@stage
def _overlap(hop: int, length: int, room: _Room) -> None:
    """Return the products to time, and add the pieces up to `length` time samples of the fields."""
    size, fields, rank = len(room.plan.places), room.fields, room.spectra.shape[1]
    for block in range(len(room.signals)):
        signals = room.signals[block]
        clear(signals, 0, len(signals))
        for piece in range(_PIECES):
            values = room.products[block, piece]
            backward(values, room.plan)
            store(values, size * WIDTH, load(values, 0, WIDTH))
            for n in range(size):
                to = (piece * hop + n) * WIDTH
                store(signals, to, load(signals, to, WIDTH) + load(values, (size - n) * WIDTH, WIDTH))
        for half in range(0, min(WIDTH, rank - block * WIDTH), 8):
            for n in range(0, length, 8):
                to = (block * WIDTH + half) * fields.shape[1] + PAD + n
                copy_transposed(signals, n * WIDTH + half, WIDTH, 8, fields, to, fields.shape[1])
