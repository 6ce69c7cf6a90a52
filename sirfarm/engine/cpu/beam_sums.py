"""From the echoes between a tile's skeleton elements to the traces of beams.

Each beam is moved onto the skeleton, as one drive per skeleton element, and convolved with the echoes by
FFTs. A drive is cut into three pieces, which shortens the FFTs of the echoes. In the FFTs, sixteen signals
lie along the lanes, as the real and imaginary parts of eight complex ones. In the products, frequencies do.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from sirfarm.engine.cpu.complex_vectors import WIDTH, times_i
from sirfarm.engine.cpu.expand import PAD, WIDE, Receivers, Sums, find_hubs, listen
from sirfarm.engine.cpu.fft import Plan, backward, forward, plan_of
from sirfarm.engine.cpu.firings import Firings
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.memory import Buffer, odd_lines
from sirfarm.engine.cpu.products import Echoes, pair_numbers
from sirfarm.engine.cpu.sirs import clear
from sirfarm.engine.cpu.skeletons import Skeleton
from sirfarm.engine.cpu.vectors import (
    LANES,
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

_PIECES = 3
_COMPLEX = 2 * LANES  # numbers in a chunk of a spectrum: its real parts, and then its imaginary parts


class _Room(NamedTuple):
    """A block is `WIDTH` elements of the skeleton."""

    plan: Plan
    pairs: Array  # (element, element): rows of `spectra`
    spectra: Array  # (chunk, pair, real or imaginary and frequency): of the echoes
    pieces: Array  # (chunk, piece and element, the same): of the drives
    products: Array  # and of what the skeleton hears
    signals: Array  # (block, time, lane): a beam's drives, and then what the skeleton hears
    fields: Array  # (element, time): the latter, transposed
    values: Array  # (time, lane): room for one FFT
    parts: Array  # (frequency, real or imaginary, lane): and for its signals' own spectra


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
        self._padded, *self._buffers = (Buffer(dtype) for _ in range(8))
        self._at_tile = self._firings._replace(delays=np.empty(len(self._firings.delays)))
        self._extents = np.empty((len(beams), 2), np.int64)
        self._rooms: dict[tuple[int, int, int], tuple[_Room, int]] = {}

    def add(self, skeleton: Skeleton, echoes: Echoes) -> None:
        rank, period = len(skeleton.elements), echoes.values.shape[1]
        firings, starts = self._at_tile, skeleton.starts * self._time_axis.per_metre
        span = _time_beams(self._firings, starts, firings.delays, self._extents)
        shape = rank, period, 4 * next_fast_len(-(-(-(-span // _PIECES) + period) // 4), real=True)
        room, length = self._rooms.get(shape) or self._rooms.setdefault(shape, self._room_of(*shape))
        expand = self._padded.take(len(starts), len(room.signals) * WIDTH)
        expand[:, :rank], expand[:, rank:] = skeleton.expand, 0
        receivers = self._receivers(skeleton, echoes.start, length)
        _add_beams(echoes.values, expand, firings, self._extents, receivers, room, self._places, self._sums)

    def _room_of(self, rank: int, period: int, size: int) -> tuple[_Room, int]:
        """For FFTs of this size. Also returns the length of the fields."""
        blocks, length = -(-rank // WIDTH), _PIECES * (size - period) + period + WIDE
        chunks, pairs = size // 2 // LANES + 1, -(-rank * (rank + 1) // (2 * WIDTH)) * WIDTH
        spectra, pieces, products, signals, fields, values, parts = self._buffers
        room = _Room(
            plan_of(size, self._dtype),
            pair_numbers(rank),
            spectra.take(chunks, pairs + 1, _COMPLEX),
            pieces.take(chunks, _PIECES * blocks * WIDTH + 1, _COMPLEX),
            products.take(chunks, _PIECES * blocks * WIDTH + 1, _COMPLEX),
            signals.take(blocks, (length | 1) * WIDTH),
            fields.take(len(self._places) + WIDTH, odd_lines(length + 2 * PAD)),
            values.take((size + 1) * WIDTH),
            parts.take(chunks * LANES, 2, WIDTH),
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
    period, fields, size = echoes.shape[1], room.fields, len(room.plan.places)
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
    pairs, period = echoes.shape
    for first in range(0, pairs, WIDTH):
        for half in range(0, WIDTH, 8):
            row = min(first + half, pairs - 1)
            for n in range(0, period, 8):
                copy_transposed(
                    echoes, row * period + n, period, pairs - row, room.values, n * WIDTH + half, WIDTH
                )
        _to_spectra(room, period, room.spectra, first)


@stage
def _to_spectra(room: _Room, length: int, out: Array, first: int) -> None:
    """Twice the spectra of the room's first `length` values, as the rows of `out` from `first` on."""
    values, parts, places = room.values, room.parts, room.plan.places
    clear(values, length * WIDTH, len(values) - length * WIDTH)
    forward(values, room.plan)
    for k in range(len(parts)):
        positive = load(values, item(places, k), WIDTH)
        negative = load(values, item(places, len(places) - k if k else 0), WIDTH)
        store(parts, 2 * k * WIDTH, positive + negative)
        store(parts, (2 * k + 1) * WIDTH, times_i(negative - positive))
    for k in range(0, len(parts), 8):
        for lane in range(0, 2 * WIDTH, 8):
            to = _place(out, k, first, lane)
            copy_transposed(parts, 2 * k * WIDTH + lane, 2 * WIDTH, 8, out, to, _COMPLEX)


@stage
def _from_spectra(room: _Room, spectra: Array, first: int) -> None:
    """The signals of the rows from `first` on, times their length, as the room's values in reverse."""
    values, parts, places = room.values, room.parts, room.plan.places
    for k in range(0, len(parts), 8):
        for lane in range(0, 2 * WIDTH, 8):
            at = _place(spectra, k, first, lane)
            copy_transposed(spectra, at, _COMPLEX, 8, parts, 2 * k * WIDTH + lane, 2 * WIDTH)
    for k in range(len(places) // 2 + 1):
        even, odd = load(parts, 2 * k * WIDTH, WIDTH), times_i(load(parts, (2 * k + 1) * WIDTH, WIDTH))
        store(values, item(places, k), even + odd)
        store(values, item(places, len(places) - k if k else 0), even - odd)
    backward(values, room.plan)
    store(values, len(places) * WIDTH, load(values, 0, WIDTH))


@stage
def _place(spectra: Array, frequency: int, first: int, lane: int) -> int:
    """Of a number of the room's parts, whose lanes are the rows from `first` on."""
    row = frequency // LANES * spectra.shape[1] + first + lane % WIDTH
    return row * _COMPLEX + lane // WIDTH * LANES + frequency % LANES


@stage
def _drive(expand: Array, firings: Firings, beam: int, spline: Array, hop: int, room: _Room) -> None:
    """The spectra of the pieces of a beam's drives, each `hop` time samples long."""
    signals, taps, scale = room.signals, room.parts, 0.25 / len(room.plan.places)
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
            first = block * signals.shape[1] + piece * hop * WIDTH
            for n in range(0, hop * WIDTH, WIDTH):
                store(room.values, n, load(signals, first + n, WIDTH))
            _to_spectra(room, hop, room.pieces, (piece * len(signals) + block) * WIDTH)


@stage
def _multiply(room: _Room) -> None:
    """Per frequency, the matrix of echoes times the drives."""
    spectra, pieces, products, rank = room.spectra, room.pieces, room.products, len(room.pairs)
    step, zero = len(room.signals) * WIDTH * _COMPLEX, like(spectra, 0, LANES)
    for chunk in range(len(spectra)):
        matrix, first = chunk * spectra[0].size, chunk * pieces[0].size
        for row in range(rank, step // _COMPLEX):  # spare lanes share their FFTs with elements
            for to in range(first + row * _COMPLEX, first + _PIECES * step, step):
                store(products, to, like(products, 0, _COMPLEX))
        for i in range(rank):
            a = b = c = zero, zero, zero, zero
            for j in range(rank):
                prefetch(spectra, matrix + spectra[0].size + (i * rank + j) * LANES)
                at = matrix + item(room.pairs, i * rank + j) * _COMPLEX
                re, im, at = load(spectra, at, LANES), load(spectra, at + LANES, LANES), first + j * _COMPLEX
                a, b = _add_product(a, re, im, pieces, at), _add_product(b, re, im, pieces, at + step)
                c = _add_product(c, re, im, pieces, at + 2 * step)
            for piece, sums in enumerate((a, b, c)):
                store(products, first + piece * step + i * _COMPLEX, sums[0] - sums[1])
                store(products, first + piece * step + i * _COMPLEX + LANES, sums[2] + sums[3])


@stage
def _add_product(sums: Any, re: Any, im: Any, spectra: Array, at: int) -> tuple[Any, Any, Any, Any]:
    """The four terms of a complex product are summed apart, so that none waits for another."""
    x, y = load(spectra, at, LANES), load(spectra, at + LANES, LANES)
    return fma(re, x, sums[0]), fma(im, y, sums[1]), fma(re, y, sums[2]), fma(im, x, sums[3])


@stage
def _overlap(hop: int, length: int, room: _Room) -> None:
    """Return the products to time, and add the pieces up to `length` time samples of the fields."""
    size, fields, rank = len(room.plan.places), room.fields, len(room.pairs)
    for block in range(len(room.signals)):
        signals = room.signals[block]
        clear(signals, 0, len(signals))
        for piece in range(_PIECES):
            _from_spectra(room, room.products, (piece * len(room.signals) + block) * WIDTH)
            for n in range(size):
                to = (piece * hop + n) * WIDTH
                store(signals, to, load(signals, to, WIDTH) + load(room.values, (size - n) * WIDTH, WIDTH))
        for half in range(0, min(WIDTH, rank - block * WIDTH), 8):
            for n in range(0, length, 8):
                to = (block * WIDTH + half) * fields.shape[1] + PAD + n
                copy_transposed(signals, n * WIDTH + half, WIDTH, 8, fields, to, fields.shape[1])
