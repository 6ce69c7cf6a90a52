"""A tile's responses in low rank: an interpolative decomposition with complex weights per frequency.

Within a tile every element's field solves the same wave equation, so at one frequency a few elements, the
skeleton, span the rest however aberrated they are. One order of elements serves all frequencies. The lowest
choose its beginning, which spreads it over the array, and each higher chunk extends it as far as it needs.
"""

from typing import Any, NamedTuple

import numpy as np

from sirfarm.engine.cpu.complex_vectors import HALF, WIDTH, add_product, conjugate, power, scaled
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.marched.matrices import block_sums, store_block, two_rows
from sirfarm.engine.cpu.memory import Buffer, aligned_zeros
from sirfarm.engine.cpu.vectors import joined, like, load, maximum, sqrt, store, total
from sirfarm.model.checks import Array

_RIDGE = 1e-8  # of all the energy. The products are in float32, whose rounding must not be amplified too much
_FAINTEST = 0.1  # an element with less than this share of the mean energy is held to the error of that share


class _Room(NamedTuple):
    residuals: Array  # (element, frequency): the share of its energy that the directions leave out
    scales: Array  # and what turns energy into that share
    directions: Array  # (direction, proxy and then skeleton element, vector)
    shares: Array  # (element, direction, vector)
    coefficients: Array  # (skeleton element, direction, vector)


class SkeletonFinder:
    """`order` lists the elements, and each chunk's skeleton is a beginning of it."""

    def __init__(self, elements: int, chunks: int) -> None:
        self._buffers, self._weights = ([Buffer(np.float32) for _ in range(n)] for n in (3, chunks))
        self._residuals, self._scales = aligned_zeros((2, elements, HALF), np.float32)
        self.restart()

    def restart(self) -> None:
        self.order, self._known = np.arange(len(self._residuals)), 0

    def weights(self, chunk: int, responses: Array, proxies: int, error: float) -> Array | None:
        """What gives each element's response from the skeleton's, within a relative `error`.

        `responses` is (element, proxy, vector), and the result (element, skeleton element, vector). It is
        None if there are too few `proxies` for the rank.
        """
        elements, limit = len(responses), min(len(responses) - 1, proxies * 3 // 5) // 2 * 2
        shapes = (limit, proxies + limit | 1), (elements, limit | 1), (limit, limit | 1)
        room = _Room(
            self._residuals,
            self._scales,
            *(b.take(*s, WIDTH) for b, s in zip(self._buffers, shapes, strict=True)),
        )
        rank = _orthogonalize(responses, proxies, error, self.order, self._known, room)
        if not rank and limit < elements - 2:
            return None
        out = self._weights[chunk].take(elements, rank or elements, WIDTH)
        if rank:
            _combine(self.order, room, out)
        self._known = max(self._known, rank or elements)
        return out


@kernel
def _orthogonalize(
    responses: Array, proxies: int, error: float, order: Array, known: int, room: _Room
) -> int:
    """Gram-Schmidt with two pivots at a time, of which the first `known` are given. Returns the rank, or 0.

    Each direction is followed by its coefficients in the skeleton's responses, which the ridge penalizes.
    """
    residuals, scales, directions, shares, _ = room
    last, zero = len(responses) - 1, like(residuals, 0, HALF)
    energy = zero + 1e-25
    for element in range(last + 1):
        own = _energy(responses[element], proxies)
        store(residuals, element * HALF, own)
        energy = energy + own
    for at in range(0, residuals.size, HALF):
        scale = 1 / maximum(load(residuals, at, HALF), energy * (_FAINTEST / len(residuals)))
        store(scales, at, scale)
        store(residuals, at, load(residuals, at, HALF) * scale)
    for rank in range(0, len(directions), 2):
        if rank >= known:
            _choose_pivots(residuals, order, rank)
        for n in rank, rank + 1:
            for m in range(proxies + len(directions)):
                value = load(responses[order[n]], m * WIDTH, WIDTH) if m < proxies else joined(zero, zero)
                store(directions[n], m * WIDTH, value)
            store(directions[n], (proxies + n) * WIDTH, sqrt(energy * _RIDGE))
        _orthonormalize(directions, rank, proxies)
        remaining, new = zero, two_rows(directions, rank, rank + 1)
        for n in range(rank + 2, last + 1, 2):
            i, j = order[n], order[min(n + 1, last)]
            block = block_sums(responses, two_rows(responses, i, j), directions, new, proxies, True)
            store_block(shares, two_rows(shares, i, j), rank, block, False)
            for m in range(1 + (i != j)):
                at, taken = order[n + m] * HALF, power(block[2 * m]) + power(block[2 * m + 1])
                left = load(residuals, at, HALF) - taken * load(scales, at, HALF)
                store(residuals, at, left)
                remaining = remaining + left
        # Points that took no part in the fit have a larger error than the proxies.
        if total(remaining) / residuals.size * (proxies / (proxies - rank - 2)) ** 2 <= error**2:
            for n in range(rank + 2):
                for m in range(n // 2 * 2, rank + 2):
                    value = load(directions[m], (proxies + n) * WIDTH, WIDTH)
                    store(room.coefficients[n], m * WIDTH, scaled(value, 1 / sqrt(energy * _RIDGE)))
            return rank + 2
    return 0


@stage
def _choose_pivots(residuals: Array, order: Array, rank: int) -> None:
    """The two elements with the most left out. Neighbours are alike, so the second shuns the first's."""
    for place in rank, rank + 1:
        best, most = place, -np.inf
        for n in range(place, len(order)):
            left = total(load(residuals, order[n] * HALF, HALF))
            if place > rank:
                left *= min(8 * abs(order[n] - order[rank]) / len(order), 1) ** 2
            if left > most:
                best, most = n, left
        order[place], order[best] = order[best], order[place]


@stage
def _orthonormalize(directions: Array, rank: int, proxies: int) -> None:
    """The two directions from `rank` on, against the earlier ones and each other."""
    rows = two_rows(directions, rank, rank + 1)
    first, second, count = directions[rank], directions[rank + 1], proxies + rank + 2
    for earlier in range(0, rank, 2):
        others, length = two_rows(directions, earlier, earlier + 1), proxies + earlier + 2
        a, b, c, d = block_sums(directions, rows, directions, others, length, True)
        for n in range(0, length * WIDTH, WIDTH):
            x, y = -load(directions, others[0] + n, WIDTH), -load(directions, others[1] + n, WIDTH)
            store(first, n, add_product(y, b, add_product(x, a, load(first, n, WIDTH))))
            store(second, n, add_product(y, d, add_product(x, c, load(second, n, WIDTH))))
    _normalize(first, count)
    share = like(first, 0, WIDTH)
    for n in range(0, count * WIDTH, WIDTH):
        share = add_product(-load(second, n, WIDTH), conjugate(load(first, n, WIDTH)), share)
    for n in range(0, count * WIDTH, WIDTH):
        store(second, n, add_product(load(first, n, WIDTH), share, load(second, n, WIDTH)))
    _normalize(second, count)


@stage
def _normalize(values: Array, count: int) -> None:
    scale = 1 / sqrt(_energy(values, count))
    for n in range(0, count * WIDTH, WIDTH):
        store(values, n, scaled(load(values, n, WIDTH), scale))


@stage
def _energy(values: Array, count: int) -> Any:
    energy = like(values, 0, HALF)
    for n in range(0, count * WIDTH, WIDTH):
        energy = energy + power(load(values, n, WIDTH))
    return energy


@kernel
def _combine(order: Array, room: _Room, out: Array) -> None:
    """The weights are the shares of the directions, times the directions' coefficients."""
    rank, last, shares, coefficients = out.shape[1], len(order) - 1, room.shares, room.coefficients
    for n in range(rank, last + 1, 2):
        i, j = order[n], order[min(n + 1, last)]
        for k in range(0, rank, 2):
            (a, b), (c, d), skip = two_rows(shares, i, j), two_rows(coefficients, k, k + 1), k * WIDTH
            block = block_sums(
                shares, (a + skip, b + skip), coefficients, (c + skip, d + skip), rank - k, False
            )
            store_block(out, two_rows(out, i, j), k, block, False)
