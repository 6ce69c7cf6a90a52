"""A tile's sum over scatterers: per frequency, one symmetric product of its skeleton's spectra.

The scatterers are sorted by their time of flight and summed in batches. Each batch takes only as many
frequencies as its own SIRs need, so a tile can be long in depth at no cost to its products.

A complex product is three real ones, of the real parts, the imaginary parts and their sums: the three planes
of each chunk.
"""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from sirfarm.engine import spline
from sirfarm.engine.accuracy import MOMENT_SHARE, Band
from sirfarm.engine.aperture import Aperture
from sirfarm.engine.cost import batch_count
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.memory import Buffer, odd_lines
from sirfarm.engine.cpu.moments import MAX_MOMENTS, MAX_RADIUS, Accuracy, Series, sir_terms
from sirfarm.engine.cpu.sirs import GROUP, Scene, node_room
from sirfarm.engine.cpu.skeletons import Skeleton
from sirfarm.engine.cpu.sorting import sort_tile
from sirfarm.engine.cpu.spectra import PHASE, Grids, Waves, chunk_spectra
from sirfarm.engine.cpu.vectors import (
    LANES,
    fma,
    greatest,
    interleave,
    item,
    like,
    load,
    maximum,
    minimum,
    prefetch,
    repeat,
    reverse,
    store,
)
from sirfarm.engine.spline import TAPS
from sirfarm.model.checks import Array

_CACHED = 2 * GROUP  # scatterers whose spectra stay in the cache together
_BLOCK = 3 * LANES  # the numbers of one scatterer in a block of three elements
_LEAD = 2 * (MAX_RADIUS + TAPS)  # time samples by which a batch may begin before its tile's window


class Echoes(NamedTuple):
    """Between the slots j ≤ i of a skeleton: `values` (pair, time), from `start` after its origins."""

    values: Array
    start: int


class _Room(NamedTuple):
    series: Series
    waves: Waves
    terms: Array
    places: Array  # (group, slot, 3): where its terms begin, their row in the table, and their count
    delays: Array  # (group, slot, lane): places among the phases
    limits: Array  # (slot, 2, lane): the earliest and the latest peak of a spline
    starts: Array  # (slot,): of a batch's SIRs
    planes: Array  # (plane, block, scatterer, element, lane)
    sums: Array  # (plane of each chunk, pair of blocks, 3, 3, lane)
    pairs: Array  # (pair, 3): its place in a plane of `sums`, and its slots
    spectra: Array  # (chunk, 4, real or imaginary, frequency, for even or odd samples)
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
            self._grids = Grids.of(self._window + _LEAD, dtype)
            self._waves = Waves.of(self._accuracy, self._window + _LEAD, dtype)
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
        start, period = _sum_tile(scene, gains, boxes, origins, self._grids, room, echoes)
        pairs = rank * (rank + 1) // 2
        return Echoes(echoes[: pairs * period].reshape(pairs, period), start)

    def _room(self, rank: int, groups: int, window: int) -> tuple[_Room, Array]:
        terms, planes, sums, spectra, totals, echoes = self._buffers
        bins, blocks, pairs = (window + _LEAD) * 5 // 4 + LANES, -(-rank // 3), _pair_places(rank)
        room = _Room(
            self._series,
            self._waves,
            terms.take(groups * rank * GROUP * max(MAX_MOMENTS, window + TAPS)),
            np.empty((groups, rank, 3), np.int64),
            np.empty((groups, rank, GROUP), np.int32),
            np.empty((rank, 2, GROUP), self._dtype),
            np.empty(rank, np.int64),
            planes.take(3, blocks, _CACHED * _BLOCK + 16),
            sums.take(3 * (bins // LANES), blocks * (blocks + 1) // 2 * 3 * _BLOCK),
            pairs,
            spectra.take(bins // (2 * LANES) + 1, 4, 2, 2 * LANES),
            totals.take(len(pairs), odd_lines(2 * bins + 4 * LANES)),
        )
        return room, echoes.take(room.totals.size)


@lru_cache(maxsize=256)
def pair_numbers(count: int) -> Array:
    """Where each pair (i, j) lies in the lower triangle, row by row."""
    i, j = np.indices((count, count), np.int32)
    return np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)


@cache
def _pair_places(rank: int) -> Array:
    """For the pairs j ≤ i, in whole fours."""
    i, j = np.tril_indices(rank)
    places = ((i // 3 * (i // 3 + 1) // 2 + j // 3) * 9 + i % 3 * 3 + j % 3) * LANES
    return np.pad(np.c_[places, i, j], ((0, -len(places) % 4), (0, 0)))


@kernel
def _sum_tile(
    scene: Scene, gains: Array, boxes: Array, origins: Array, grids: Grids, room: _Room, echoes: Array
) -> tuple[int, int]:
    """Fill `echoes`, and return their start and their length."""
    batch, first, last = len(room.places) * GROUP, 1 << 30, -(1 << 30)
    for point in range(0, len(gains), batch):
        count = min(batch, len(gains) - point)
        _find_terms(scene, gains, boxes, point // GROUP, count // GROUP, origins, room)
        start, end, needed = _place_windows(room, grids.tail)
        if not needed:
            continue
        while count > 1 and gains[point + count - 1] == 0:  # the copies that fill the last group
            count -= 1
        size = 0
        while grids.sizes[size, 0] < needed:
            size += 1
        _sum_batch(count, grids, size, room)
        _add_to_time(grids, size, room, 2 * needed)
        first, last = min(first, 2 * start), max(last, 2 * end)
    if first > last:
        return 0, 0
    period = -(-(last - first - 1) // (2 * LANES)) * 2 * LANES
    _move(room.totals, first + 1 + _LEAD, period, echoes)
    return first + 1, period


@stage
def _find_terms(
    scene: Scene, gains: Array, boxes: Array, first: int, groups: int, origins: Array, room: _Room
) -> None:
    """Fill the room's terms, places, delays and limits."""
    limits, at = room.limits, 0
    for own in range(0, limits.size, 2 * GROUP):
        store(limits, own, like(limits, np.inf, GROUP))
        store(limits, own + GROUP, like(limits, -np.inf, GROUP))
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
                own, at = 2 * slot * GROUP, at + count * GROUP
                store(room.delays, (group * len(origins) + slot) * GROUP, fma(middle, PHASE, signs))
                store(limits, own, minimum(load(limits, own, GROUP), least))
                store(limits, own + GROUP, maximum(load(limits, own + GROUP, GROUP), most))


@stage
def _place_windows(room: _Room, tail: float) -> tuple[int, int, int]:
    """Fill the room's starts. Returns the first, the last end, and the length that holds any slot's SIRs.

    The first sample of an echo is left out, so each window begins half a sample early.
    """
    first, last, needed = 1 << 30, -(1 << 30), 0
    for slot in range(len(room.starts)):
        early = -greatest(-load(room.limits, 2 * slot * GROUP, GROUP))
        late, start = greatest(load(room.limits, (2 * slot + 1) * GROUP, GROUP)), 1 << 30
        if early <= late:
            start, end = int(np.floor(early - tail - 0.5)), int(np.ceil(late + tail)) + 1
            first, last, needed = min(first, start), max(last, end), max(needed, end - start)
        room.starts[slot] = start
    for slot in range(len(room.starts)):
        room.starts[slot] = min(room.starts[slot], last - needed)
    return first, last, needed


@stage
def _sum_batch(count: int, grids: Grids, size: int, room: _Room) -> None:
    """Fill the room's sums over `count` scatterers. A pair's period begins at the sum of its starts."""
    bins, planes, waves, rank = grids.sizes[size, 0], room.planes, room.waves, len(room.starts)
    for chunk in range(bins // LANES):
        wave = waves.sizes[size, 0] + chunk * waves.sizes[size, 1] * LANES
        phase = grids.sizes[size, 1] + chunk * 2 * bins * PHASE
        for first in range(0, count, _CACHED):
            filled = min(_CACHED, count - first)
            for point in range(0, filled, GROUP):
                for slot in range(rank):
                    n, start = (first + point) // GROUP * rank + slot, item(room.starts, slot) * PHASE
                    to = slot // 3 * planes.shape[2] + point * _BLOCK + slot % 3 * LANES
                    if item(room.places, 3 * n + 2) == 0:
                        store(room.delays, n * GROUP, like(planes, start, GROUP))
                    chunk_spectra(
                        (room.terms, item(room.places, 3 * n), item(room.places, 3 * n + 2)),
                        (waves.values, wave + item(room.places, 3 * n + 1) * LANES),
                        (grids.phases, phase - start),
                        (room.delays, n * GROUP),
                        planes,
                        to,
                        _BLOCK,
                        planes.shape[1] * planes.shape[2],
                    )
            _multiply(planes, filled, first > 0, room.sums, 3 * chunk * room.sums.shape[1])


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
def _add_to_time(grids: Grids, size: int, room: _Room, needed: int) -> None:
    """Add the first `needed` samples of the batch's echoes to the totals.

    Each product serves two frequencies that are mirror images in ¼, and two samples about the middle.
    """
    bins, inverse = grids.sizes[size, 0], grids.sizes[size, 3]
    spectra, totals = room.spectra, room.totals
    for first in range(0, len(room.pairs), 4):
        a, b = _fold(grids, size, room, first), _fold(grids, size, room, first + 1)
        c, d = _fold(grids, size, room, first + 2), _fold(grids, size, room, first + 3)
        for n in range(0, bins, LANES):
            even_a = odd_a = even_b = odd_b = even_c = odd_c = even_d = odd_d = like(totals, 0, LANES)
            for k in range(0, bins, 2):
                at, own = inverse + n * bins + k * LANES, k // (2 * LANES) * 16 * LANES + k % (2 * LANES)
                cosine, sine = load(grids.inverse, at, LANES), load(grids.inverse, at + LANES, LANES)
                even_a, odd_a = _add_term(cosine, sine, spectra, own, even_a, odd_a)
                even_b, odd_b = _add_term(cosine, sine, spectra, own + 4 * LANES, even_b, odd_b)
                even_c, odd_c = _add_term(cosine, sine, spectra, own + 8 * LANES, even_c, odd_c)
                even_d, odd_d = _add_term(cosine, sine, spectra, own + 12 * LANES, even_d, odd_d)
            late = bins + n < needed
            _add_mirrored(even_a, odd_a, totals, a, n, late)
            _add_mirrored(even_b, odd_b, totals, b, n, late)
            _add_mirrored(even_c, odd_c, totals, c, n, late)
            _add_mirrored(even_d, odd_d, totals, d, n, late)


@stage
def _fold(grids: Grids, size: int, room: _Room, pair: int) -> int:
    """Fill a pair's share of the room's spectra. Returns the middle of its period among the totals."""
    bins, pairs, spectra = grids.sizes[size, 0], room.pairs, room.spectra
    start = item(room.starts, item(pairs, 3 * pair + 1)) + item(room.starts, item(pairs, 3 * pair + 2))
    start += pair * room.totals.shape[1] + _LEAD
    for n in range(0, 2 * bins + 16, 16):
        prefetch(room.totals, start + n)
    for k in range(0, bins // 2, LANES):
        re, im = _spectrum(grids, size, room.sums, item(pairs, 3 * pair), k)
        high_re, high_im = _spectrum(grids, size, room.sums, item(pairs, 3 * pair), bins - LANES - k)
        high_re, high_im, to = reverse(high_re), reverse(high_im), 16 * k + pair % 4 * 4 * LANES
        store(spectra, to, interleave(re + high_re, re - high_re))
        store(spectra, to + 2 * LANES, interleave(im - high_im, im + high_im))
    return start + bins


@stage
def _spectrum(grids: Grids, size: int, sums: Array, place: int, k: int) -> tuple[Any, Any]:
    """The real and the imaginary part of the chunk that begins at frequency k, from its three planes."""
    bins, gain, plane = grids.sizes[size, 0], grids.sizes[size, 2] + k, sums.shape[1]
    re = im = like(sums, 0, LANES)
    for p in range(3):
        value = load(sums, (3 * k // LANES + p) * plane + place, LANES)
        re = fma(value, load(grids.gains, gain + p * bins, LANES), re)
        im = fma(value, load(grids.gains, gain + (3 + p) * bins, LANES), im)
    return re, im


@stage
def _add_term(cosine: Any, sine: Any, spectra: Array, at: int, even: Any, odd: Any) -> tuple[Any, Any]:
    re, im = load(spectra, at, 2), load(spectra, at + 2 * LANES, 2)
    return fma(cosine, repeat(re, LANES), even), fma(sine, repeat(im, LANES), odd)


@stage
def _add_mirrored(even: Any, odd: Any, totals: Array, middle: int, n: int, late: bool) -> None:
    """Add the samples from n before the middle, and with `late` those from n after it."""
    before = middle + 1 - n - LANES
    store(totals, before, load(totals, before, LANES) + reverse(even + odd))
    if late:
        store(totals, middle + n, load(totals, middle + n, LANES) + (even - odd))


@stage
def _move(totals: Array, first: int, period: int, echoes: Array) -> None:
    """Move `period` time samples of the totals to `echoes`, and leave zeros."""
    zero = like(totals, 0, LANES)
    for pair in range(len(totals)):
        row = pair * totals.shape[1] + first
        for n in range(0, period, LANES):
            store(echoes, pair * period + n, load(totals, row + n, LANES))
            store(totals, row + n, zero)
        store(totals, row + period, zero)
