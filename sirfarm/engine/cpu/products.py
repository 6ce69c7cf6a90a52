"""A tile's sum over scatterers: per frequency, one symmetric product of its skeleton's spectra.

The scatterers are sorted by their time of flight and summed in batches. Each batch takes only as many
frequencies as its own SIRs need, so a tile can be long in depth at no cost to its products.

The frequencies are (k + ½) / period, of which none is a special case. A complex product is three real
ones, of the real parts, the imaginary parts and their sums: the three planes of each chunk.
"""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from sirfarm.engine import spline
from sirfarm.engine.accuracy import MOMENT_SHARE, Band
from sirfarm.engine.aperture import Aperture
from sirfarm.engine.cost import batch_count
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.memory import Buffer, aligned, odd_lines
from sirfarm.engine.cpu.moments import MAX_MOMENTS, MAX_RADIUS, Accuracy, Series, sir_terms
from sirfarm.engine.cpu.sirs import GROUP, Scene, node_room
from sirfarm.engine.cpu.skeletons import Skeleton
from sirfarm.engine.cpu.sorting import sort_tile
from sirfarm.engine.cpu.spectra import PHASE, chunk_spectra, phase_table, wave_table
from sirfarm.engine.cpu.vectors import (
    LANES,
    fma,
    greatest,
    item,
    like,
    load,
    maximum,
    minimum,
    prefetch,
    reverse,
    store,
)
from sirfarm.engine.spline import EMPHASIS, TAPS
from sirfarm.model.checks import Array

_CACHED = 2 * GROUP  # scatterers whose spectra stay in the cache together
_BLOCK = 3 * LANES  # the numbers of one scatterer in a block of three elements
_LEAD = 2 * (MAX_RADIUS + TAPS)  # time samples by which a batch may begin before its tile's window


class Echoes(NamedTuple):
    """Between all pairs of a skeleton: `values` (element, element, time), from `start` after its origins."""

    values: Array
    start: int


class _Tables(NamedTuple):
    """The transforms for each of several numbers of frequencies, end to end."""

    sizes: Array  # (size, 6): the frequencies, where they begin in each table, and the terms per chunk
    waves: Array
    phases: Array
    gains: Array  # (real or imaginary, plane, frequency): the complex product, emphasised and centred
    inverse: Array  # (chunk of time, frequency, cosine or sine, lane), about the middle of the period
    tail: float  # time samples after a spline's peak within which its share of an echo ends


class _Room(NamedTuple):
    series: Series
    terms: Array
    places: Array  # (group, slot, 3): where its terms begin, their row in the table, and their count
    delays: Array  # (group, slot, lane): places among the phases
    planes: Array  # (plane, block, scatterer, element, lane)
    sums: Array  # (plane of each chunk, pair of blocks, 3, 3, lane)
    pairs: Array  # the place of each pair of elements in a plane of `sums`
    spectra: Array  # (4, real or imaginary, frequency)
    totals: Array  # (pair, time): zeros, before and after


class Products:
    """The tables and buffers that one simulation reuses from tile to tile."""

    def __init__(self, aperture: Aperture, band: Band, per_metre: float, dtype: Any) -> None:
        self._aperture, self._per_metre, self._dtype = aperture, per_metre, dtype
        self._accuracy = Accuracy.of(band, per_metre, MOMENT_SHARE)
        self._buffers = [Buffer(dtype) for _ in range(6)]
        self._window = self._nodes = 0
        self._rooms: dict[tuple[int, int, int], tuple[_Room, Array]] = {}

    def echoes(
        self, skeleton: Skeleton, box: Array, positions: Array, amplitudes: Array, members: Array
    ) -> Echoes:
        """Those of the scatterers `members`. They are valid until the next call."""
        aperture, dtype, rank = self._aperture, self._dtype, len(skeleton.elements)
        window, rules = int(skeleton.window * self._per_metre) + TAPS, skeleton.rules
        if window > self._window:
            self._window = 1 << (window - 1).bit_length()
            self._series = Series.of(self._accuracy, self._window, dtype)
            self._tables = _tables(self._accuracy, self._window, dtype)
            self._rooms.clear()
        if rules.most >= self._nodes:
            self._nodes = 2 * rules.most + 1
            self._node_room = node_room(self._nodes, dtype)
        groups, depth = -(-len(members) // GROUP), float(box[1, 2] - box[0, 2]) * self._per_metre
        count, batch = groups * GROUP, -(-groups // round(batch_count(len(members), window, depth))) * GROUP
        points, gains, boxes = (
            np.empty((3, count)),
            np.empty(count, dtype),
            np.empty(count // GROUP, np.int64),
        )
        sort_tile(
            *(positions, amplitudes, members, box, skeleton.axis, aperture.mirrored, batch),
            *(aperture.frames, skeleton.elements, np.empty((3, count + 257), np.int64), points, gains, boxes),
        )
        scene = Scene(
            *(points, abs(gains), 0, skeleton.elements, aperture.frames, rules.nodes, rules.ranges),
            *(spline.pieces(dtype), self._per_metre, aperture.soft, *self._node_room),
        )
        shape = rank, batch // GROUP, -(-window // 16) * 16
        room, echoes = self._rooms.get(shape) or self._rooms.setdefault(shape, self._room(*shape))
        origins = skeleton.starts[skeleton.elements] * self._per_metre
        start, period = _sum_tile(scene, gains, boxes, origins, self._tables, room, echoes)
        return Echoes(echoes[: rank * rank * period].reshape(rank, rank, period), start)

    def _room(self, rank: int, groups: int, window: int) -> tuple[_Room, Array]:
        terms, planes, sums, spectra, totals, echoes = self._buffers
        bins, blocks, pairs = (window + _LEAD) * 5 // 4 + LANES, -(-rank // 3), _pair_places(rank)
        room = _Room(
            self._series,
            terms.take(groups * rank * GROUP * max(MAX_MOMENTS, window + TAPS)),
            np.empty((groups, rank, 3), np.int64),
            np.empty((groups, rank, GROUP), np.int32),
            planes.take(3, blocks, _CACHED * _BLOCK + 16),
            sums.take(3 * (bins // LANES), blocks * (blocks + 1) // 2 * 3 * _BLOCK),
            pairs,
            spectra.take(8 * bins),
            totals.take(len(pairs), odd_lines(2 * bins + 4 * LANES)),
        )
        return room, echoes.take(rank * rank * room.totals.shape[1])


@cache
def _pair_places(rank: int) -> Array:
    """For the pairs j ≤ i, in whole fours."""
    i, j = np.tril_indices(rank)
    places = ((i // 3 * (i // 3 + 1) // 2 + j // 3) * 9 + i % 3 * 3 + j % 3) * LANES
    return np.pad(places, (0, -len(places) % 4))


@lru_cache(maxsize=8)
def _tables(accuracy: Accuracy, window: int, dtype: Any) -> _Tables:
    """For tiles of up to `window` time samples."""
    sizes, parts, ends = [0], [], np.zeros(4, int)
    rows = []
    while sizes[-1] < window + _LEAD:
        sizes.append(bins := sizes[-1] + max(1, sizes[-1] // (5 * LANES)) * LANES)
        frequencies = (np.arange(bins) + 0.5) / (2 * bins)
        turn = 2j * np.pi * frequencies
        shaping = (1 - EMPHASIS * np.exp(-turn)) * np.exp(turn * (bins - 0.5)) / bins
        gains = np.array([[1 - 1j], [-1 - 1j], [1j]]) * shaping
        inverse = np.exp(turn[:, None] * (np.arange(bins).reshape(-1, 1, LANES) + 0.5))
        own = (
            wave_table(accuracy, frequencies, bins),
            phase_table(frequencies, 1.0, 2 * bins),
            np.stack([gains.real, gains.imag]),
            np.stack([inverse.real, inverse.imag], 2),
        )
        rows.append([bins, *ends, own[0].shape[1]])
        parts.append([table.astype(dtype).ravel() for table in own])
        ends = ends + [table.size for table in own]
    waves, phases, gains, inverse = (aligned(np.concatenate(t), dtype) for t in zip(*parts, strict=True))
    return _Tables(np.array(rows), waves, phases, gains, inverse, 2.5 if dtype is np.float32 else 3.5)


@kernel
def _sum_tile(
    scene: Scene, gains: Array, boxes: Array, origins: Array, tables: _Tables, room: _Room, echoes: Array
) -> tuple[int, int]:
    """Fill `echoes`, and return their start and their length."""
    groups, first, last = len(room.places), 1 << 30, -(1 << 30)
    for group in range(0, len(boxes), groups):
        filled = min(groups, len(boxes) - group)
        early, late = _find_terms(scene, gains, boxes, group, filled, origins, room)
        if early > late:
            continue
        start, size = int(np.floor(early - tables.tail)), 0
        needed = int(np.ceil(late + tables.tail)) + 1 - start
        while tables.sizes[size, 0] < needed:
            size += 1
        _sum_batch(filled, start, tables, size, room)
        _add_to_time(tables, size, room, 2 * start + _LEAD, 2 * needed)
        first, last = min(first, 2 * start), max(last, 2 * (start + needed))
    if first > last:
        return 0, 0
    period = -(-(last - first) // (2 * LANES)) * 2 * LANES
    _unfold(room.totals, first + _LEAD, len(origins), period, echoes)
    return first, period


@stage
def _find_terms(
    scene: Scene, gains: Array, boxes: Array, first: int, groups: int, origins: Array, room: _Room
) -> tuple[float, float]:
    """Fill the room's terms, places and delays. Returns the earliest and the latest peak of a spline."""
    early, late, at = like(gains, np.inf, GROUP), like(gains, -np.inf, GROUP), 0
    for group in range(groups):
        box, point = boxes[first + group], (first + group) * GROUP
        signs = minimum(maximum(load(gains, point, GROUP) * -1e30, 0) * 1e30, PHASE // 2)
        for slot in range(len(origins)):
            row, count, middle, least, most = sir_terms(
                scene, point, box, slot, origins[slot], room.series, room.terms, at
            )
            room.places[group, slot, 0], room.places[group, slot, 1] = at, row
            room.places[group, slot, 2] = count
            if count:
                store(room.delays, (group * len(origins) + slot) * GROUP, fma(middle, PHASE, signs))
                early, late, at = minimum(early, least), maximum(late, most), at + count * GROUP
    return -greatest(-early), greatest(late)


@stage
def _sum_batch(groups: int, start: int, tables: _Tables, size: int, room: _Room) -> None:
    """Fill the room's sums, for a period that begins at twice `start`."""
    bins, rows, planes, rank = tables.sizes[size, 0], tables.sizes[size, 5], room.planes, room.places.shape[1]
    for chunk in range(bins // LANES):
        wave = tables.sizes[size, 1] + chunk * rows * LANES
        phase = tables.sizes[size, 2] + (chunk * 2 * bins - start) * PHASE
        for first in range(0, groups, _CACHED // GROUP):
            filled = min(_CACHED // GROUP, groups - first)
            for group in range(filled):
                for slot in range(rank):
                    n = (first + group) * rank + slot
                    to = slot // 3 * planes.shape[2] + group * GROUP * _BLOCK + slot % 3 * LANES
                    if item(room.places, 3 * n + 2) == 0:
                        store(room.delays, n * GROUP, like(planes, start * PHASE, GROUP))
                    chunk_spectra(
                        (room.terms, item(room.places, 3 * n), item(room.places, 3 * n + 2)),
                        (tables.waves, wave + item(room.places, 3 * n + 1) * LANES),
                        (tables.phases, phase),
                        (room.delays, n * GROUP),
                        planes,
                        to,
                        _BLOCK,
                        planes.shape[1] * planes.shape[2],
                    )
            _multiply(planes, filled * GROUP, first > 0, room.sums, 3 * chunk * room.sums.shape[1])


@stage
def _multiply(planes: Array, count: int, adding: bool, sums: Array, to: int) -> None:
    """The lower blocks of each plane's product with itself. Frequencies run along the lanes."""
    blocks, size = planes.shape[1], planes.shape[2]
    for plane in range(3):
        for i in range(blocks):
            for j in range(i + 1):
                rows, columns = (plane * blocks + i) * size, (plane * blocks + j) * size
                a = b = c = d = e = f = g = h = k = like(sums, 0, LANES)
                if adding:
                    (a, b, c), (d, e, f) = _three(sums, to), _three(sums, to + _BLOCK)
                    g, h, k = _three(sums, to + 2 * _BLOCK)
                for s in range(0, _BLOCK * count, _BLOCK):
                    (u, v, w), (x, y, z) = _three(planes, rows + s), _three(planes, columns + s)
                    a, b, c = fma(u, x, a), fma(u, y, b), fma(u, z, c)
                    d, e, f = fma(v, x, d), fma(v, y, e), fma(v, z, f)
                    g, h, k = fma(w, x, g), fma(w, y, h), fma(w, z, k)
                _store_three(sums, to, a, b, c)
                _store_three(sums, to + _BLOCK, d, e, f)
                _store_three(sums, to + 2 * _BLOCK, g, h, k)
                to += 3 * _BLOCK


@stage
def _three(array: Array, at: int) -> tuple[Any, Any, Any]:
    return load(array, at, LANES), load(array, at + LANES, LANES), load(array, at + 2 * LANES, LANES)


@stage
def _store_three(array: Array, at: int, a: Any, b: Any, c: Any) -> None:
    store(array, at, a)
    store(array, at + LANES, b)
    store(array, at + 2 * LANES, c)


@stage
def _add_to_time(tables: _Tables, size: int, room: _Room, start: int, needed: int) -> None:
    """Add the first `needed` samples of the batch's echoes to the totals. Each sum serves two samples."""
    bins, gain, inverse = tables.sizes[size, 0], tables.sizes[size, 3], tables.sizes[size, 4]
    sums, spectra, totals, plane = room.sums, room.spectra, room.totals, room.sums.shape[1]
    for first in range(0, len(room.pairs), 4):
        for k in range(0, bins, LANES):
            for pair in range(4):
                for line in range(0, 2 * LANES, 16):
                    prefetch(totals, (first + pair) * totals.shape[1] + start + 2 * k + line)
                at = 3 * k // LANES * plane + item(room.pairs, first + pair)
                for part in range(2):
                    value = like(sums, 0, LANES)
                    for p in range(3):
                        factor = load(tables.gains, gain + (3 * part + p) * bins + k, LANES)
                        value = fma(load(sums, at + p * plane, LANES), factor, value)
                    store(spectra, 8 * k + (2 * pair + part) * LANES, value)
        for n in range(0, bins, LANES):
            even_a = odd_a = even_b = odd_b = even_c = odd_c = even_d = odd_d = like(sums, 0, LANES)
            for chunk in range(0, bins, LANES):
                for k in range(LANES):
                    at, own = inverse + 2 * (n * bins + (chunk + k) * LANES), 8 * chunk + k
                    cosine, sine = load(tables.inverse, at, LANES), load(tables.inverse, at + LANES, LANES)
                    even_a, odd_a = _add_term(cosine, sine, spectra, own, even_a, odd_a)
                    even_b, odd_b = _add_term(cosine, sine, spectra, own + 2 * LANES, even_b, odd_b)
                    even_c, odd_c = _add_term(cosine, sine, spectra, own + 4 * LANES, even_c, odd_c)
                    even_d, odd_d = _add_term(cosine, sine, spectra, own + 6 * LANES, even_d, odd_d)
            middle, stride, late = first * totals.shape[1] + start + bins, totals.shape[1], bins + n < needed
            _add_mirrored(even_a, odd_a, totals, middle, n, late)
            _add_mirrored(even_b, odd_b, totals, middle + stride, n, late)
            _add_mirrored(even_c, odd_c, totals, middle + 2 * stride, n, late)
            _add_mirrored(even_d, odd_d, totals, middle + 3 * stride, n, late)


@stage
def _add_term(cosine: Any, sine: Any, spectra: Array, at: int, even: Any, odd: Any) -> tuple[Any, Any]:
    return fma(cosine, item(spectra, at), even), fma(sine, item(spectra, at + LANES), odd)


@stage
def _add_mirrored(even: Any, odd: Any, totals: Array, middle: int, n: int, late: bool) -> None:
    """Add the samples n before the middle, and with `late` those n after it."""
    store(totals, middle - n - LANES, load(totals, middle - n - LANES, LANES) + reverse(even + odd))
    if late:
        store(totals, middle + n, load(totals, middle + n, LANES) + (even - odd))


@stage
def _unfold(totals: Array, first: int, rank: int, period: int, echoes: Array) -> None:
    """Move the totals of the pairs j ≤ i to both halves of `echoes`."""
    zero, row = like(totals, 0, LANES), first
    for i in range(rank):
        for j in range(i + 1):
            for n in range(0, period, LANES):
                value = load(totals, row + n, LANES)
                store(totals, row + n, zero)
                store(echoes, (i * rank + j) * period + n, value)
                store(echoes, (j * rank + i) * period + n, value)
            store(totals, row + period, zero)
            row += totals.shape[1]
    for spare in range(row, totals.size, totals.shape[1]):
        for n in range(0, period + LANES, LANES):
            store(totals, spare + n, zero)
