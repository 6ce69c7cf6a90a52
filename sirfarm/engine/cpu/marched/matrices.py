"""A tile's full matrix: its skeleton's sum over scatterers, the other elements' rows, and the way to time.

A matrix is (element, element, vector), in the skeleton's order, and holds its lower triangle. Products
work on two rows and two columns at a time, so their arrays have a row and a column to spare.
"""

from typing import Any, NamedTuple

from sirfarm.engine.cpu.complex_vectors import HALF, WIDTH, imag, product, real, times_i
from sirfarm.engine.cpu.expand import WIDE
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.marched.responses import Sirs, Stencils, fill_responses
from sirfarm.engine.cpu.vectors import LANES, fma, item, like, load, prefetch, repeat, reverse, store
from sirfarm.model.checks import Array

PAIRS = 6  # whose windows are summed in registers together


class Windows(NamedTuple):
    """What turns a tile's matrices into traces. A pair's window is even and odd about its middle."""

    pairs: Array  # (pair, 2): a row and a column
    middles: Array  # (pair,): where the later half of its window begins in the flattened traces
    shifts: Array  # (element, chunk, vector): half of the advance that brings the middle to time 0
    waves: Array  # (cosine or sine, frequency, time after the middle)


@stage
def block_sums(
    left: Array, rows: tuple[int, int], right: Array, columns: tuple[int, int], count: int, conjugated: bool
) -> tuple[Any, Any, Any, Any]:
    """The four dot products of two runs of `count` vectors with two others, which may be `conjugated`."""
    zero = like(left, 0, WIDTH)
    a = b = c = d = zero, zero
    for n in range(0, count * WIDTH, WIDTH):
        u, v = load(left, rows[0] + n, WIDTH), load(left, rows[1] + n, WIDTH)
        x, y = load(right, columns[0] + n, WIDTH), load(right, columns[1] + n, WIDTH)
        a, b = _add_term(u, x, conjugated, a), _add_term(u, y, conjugated, b)
        c, d = _add_term(v, x, conjugated, c), _add_term(v, y, conjugated, d)
    return a[0] + times_i(a[1]), b[0] + times_i(b[1]), c[0] + times_i(c[1]), d[0] + times_i(d[1])


@stage
def _add_term(a: Any, b: Any, conjugated: bool, sums: tuple[Any, Any]) -> tuple[Any, Any]:
    """With AVX-512 the second sum, which stands for i times itself, saves a shuffle."""
    re, im = repeat(real(b), WIDTH), repeat(-imag(b) if conjugated else imag(b), WIDTH)
    if LANES == WIDTH:
        return fma(a, re, sums[0]), fma(a, im, sums[1])
    return fma(times_i(a), im, fma(a, re, sums[0])), sums[1]


@stage
def store_block(out: Array, rows: tuple[int, int], column: int, block: Any, adding: bool) -> None:
    for n in range(4):
        at = rows[n // 2] + (column + n % 2) * WIDTH
        store(out, at, block[n] + load(out, at, WIDTH) if adding else block[n])


@stage
def two_rows(array: Array, first: int, second: int) -> tuple[int, int]:
    return first * array.shape[1] * WIDTH, second * array.shape[1] * WIDTH


@kernel
def add_products(
    matrix: Array, adding: bool, sirs: Sirs, factors: Array, elements: Array, stencils: Stencils, room: Array
) -> None:
    """The sum over points of the products of these elements' responses, as many at a time as `room` holds."""
    batch = room.shape[1] - 1
    for first in range(0, len(stencils.corners), batch):
        count = min(batch, len(stencils.corners) - first)
        fill_responses(sirs, first, count, factors, elements, stencils, room)
        for i in range(0, len(elements), 2):
            for j in range(0, i + 1, 2):
                block = block_sums(
                    room, two_rows(room, i, i + 1), room, two_rows(room, j, j + 1), count, False
                )
                store_block(matrix, two_rows(matrix, i, i + 1), j, block, adding or first > 0)


@kernel
def expand(matrix: Array, weights: Array, order: Array) -> None:
    """Fill the rows after the skeleton's, from `weights` (element, skeleton element, vector)."""
    rank, last = weights.shape[1], len(order) - 1
    for i in range(rank):
        for j in range(i):
            store(matrix[j], i * WIDTH, load(matrix[i], j * WIDTH, WIDTH))
    for i in range(rank, last + 1, 2):
        rows, own = two_rows(matrix, i, i + 1), two_rows(weights, order[i], order[min(i + 1, last)])
        for j in range(0, rank, 2):
            block = block_sums(weights, own, matrix, two_rows(matrix, j, j + 1), rank, False)
            store_block(matrix, rows, j, block, False)
        for j in range(rank, i + 1, 2):
            others = two_rows(weights, order[j], order[min(j + 1, last)])
            store_block(matrix, rows, j, block_sums(matrix, rows, weights, others, rank, False), False)


@kernel
def add_windows(traces: Array, matrices: Array, windows: Windows, spectra: Array, halves: Array) -> None:
    """`spectra` is room for (part, pair, frequency), and `halves` for (even or odd, pair, `WIDE`)."""
    (pairs, middles, _, waves), length = windows, windows.waves.shape[2]
    for first in range(0, len(pairs), PAIRS):
        count = min(PAIRS, len(pairs) - first)
        for pair in range(count):
            _gather(matrices, windows.shifts, pairs[first + pair, 0], pairs[first + pair, 1], spectra, pair)
        for n in range(0, length, WIDE):
            for pair in range(count):
                for line in range(n, n + WIDE, 16):
                    prefetch(traces, item(middles, first + pair) + line + 15)
                    prefetch(traces, item(middles, first + pair) - line - 16)
            for part in range(2):
                _sum_waves(spectra[part], waves[part], n, halves[part])
            for pair in range(count):
                for m in range(0, WIDE, LANES):
                    even, odd = (
                        load(halves, pair * WIDE + m, LANES),
                        load(halves, (PAIRS + pair) * WIDE + m, LANES),
                    )
                    late = item(middles, first + pair) + n + m
                    early = late - 2 * (n + m) - LANES
                    store(traces, late, load(traces, late, LANES) + (even - odd))
                    store(traces, early, load(traces, early, LANES) + reverse(even + odd))


@stage
def _sum_waves(spectra: Array, waves: Array, first: int, out: Array) -> None:
    """`spectra` (pair, frequency) times `waves` (frequency, time), for `WIDE` times from `first` on."""
    bins, a = spectra.shape[1], like(waves, 0, WIDE)
    b = c = d = e = f = a
    for k in range(bins):
        x = load(waves, k * waves.shape[1] + first, WIDE)
        a, b = fma(x, item(spectra, k), a), fma(x, item(spectra, k + bins), b)
        c, d = fma(x, item(spectra, k + 2 * bins), c), fma(x, item(spectra, k + 3 * bins), d)
        e, f = fma(x, item(spectra, k + 4 * bins), e), fma(x, item(spectra, k + 5 * bins), f)
    for pair, value in enumerate((a, b, c, d, e, f)):
        store(out, pair * WIDE, value)


@stage
def _gather(matrices: Array, shifts: Array, i: int, j: int, spectra: Array, pair: int) -> None:
    chunks = len(matrices)
    for chunk in range(chunks):
        at = ((chunk * matrices.shape[1] + i) * matrices.shape[2] + j) * WIDTH
        prefetch(matrices, at + PAIRS * WIDTH)
        shift = product(
            load(shifts, (i * chunks + chunk) * WIDTH, WIDTH),
            load(shifts, (j * chunks + chunk) * WIDTH, WIDTH),
        )
        value, to = product(load(matrices, at, WIDTH), shift), (pair * chunks + chunk) * HALF
        store(spectra, to, real(value))
        store(spectra, to + PAIRS * chunks * HALF, imag(value))
