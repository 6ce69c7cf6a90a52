"""A tile's responses in low rank: an interpolative decomposition with complex weights per frequency.

Within a tile every element's field solves the same wave equation, so at one frequency a few elements, the
skeleton, span the rest however aberrated they are. One order of elements serves all frequencies. The lowest
choose its beginning, which spreads it over the array, and each higher chunk extends it as far as it needs.
"""

from typing import Any, NamedTuple

import numpy as np

from sirfarm.engine.cpu.fft import WIDTH, product
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.memory import Buffer, aligned_zeros
from sirfarm.engine.cpu.vectors import fma, like, load, pairs, sqrt, store, times_i, total
from sirfarm.model.checks import Array

_RIDGE = 1e-8  # of all the energy. The products are in float32, whose rounding must not be amplified too much


class Basis(NamedTuple):
    """All responses are `weights @ whitening @ skeleton's responses`, at each frequency of a chunk."""

    weights: Array  # (frequency, element, rank)
    whitening: Array  # (frequency, rank, rank)


class SkeletonFinder:
    def __init__(self) -> None:
        self._buffers = Buffer(np.float32), Buffer(np.float32)

    def find(self, responses: list[Array], errors: Array) -> tuple[Array, list[Basis]] | None:
        """The skeleton, and each chunk's basis. None if there are too few proxies for the rank.

        `responses` are each chunk's (element, proxy, frequency), and `errors` its relative error.
        """
        elements, proxies, _ = responses[0].shape
        limit, known, bases = min(elements, proxies * 3 // 5), 0, []
        order, residuals = np.zeros(limit, np.int64), aligned_zeros((elements, WIDTH), np.float32)
        directions = self._buffers[0].take(limit, proxies + limit, WIDTH)
        weights = self._buffers[1].take(limit, elements, WIDTH)
        for own, error in zip(responses, errors.tolist(), strict=True):
            rank = _orthogonalize(own.view(np.float32), error, order, known, residuals, directions, weights)
            if not rank:
                return None
            known = max(known, rank)
            whitening = directions[:rank, proxies : proxies + rank].view(np.complex64).transpose(2, 0, 1)
            bases.append(Basis(weights[:rank].view(np.complex64).T.copy(), whitening.copy()))
        return order[:known], bases


@kernel
def _orthogonalize(
    responses: Array, error: float, order: Array, known: int, residuals: Array, directions: Array, out: Array
) -> int:
    """Pivoted Gram-Schmidt, of which the first `known` pivots are given. Returns the rank, or 0.

    Each direction is followed by its coefficients in the skeleton's responses, which the ridge penalizes.
    """
    elements, proxies, _ = responses.shape
    size, energy = proxies * WIDTH, like(out, 1e-30, WIDTH)
    for element in range(elements):
        own = _power(responses[element], 0, size)
        store(residuals, element * WIDTH, own)
        energy = energy + own
    ridge, zero = energy * _RIDGE, like(out, 0, WIDTH)
    for rank in range(len(order)):
        if rank >= known:
            most = -np.inf
            for element in range(elements):
                left = total(load(residuals, element * WIDTH, WIDTH) / energy)
                if left > most:
                    order[rank], most = element, left
        row, end = directions[rank], size + (rank + 1) * WIDTH
        for n in range(0, row.size, WIDTH):
            value = load(responses[order[rank]], n, WIDTH) if n < size else zero
            store(row, n, value)
        for lane in range(0, WIDTH, 2):
            row[proxies + rank, lane] = 1
        for earlier in range(rank):
            other, stop = directions[earlier], size + (earlier + 1) * WIDTH
            share = -fma(_dot(row, other, size, stop), ridge, _dot(row, other, 0, size))
            for n in range(0, stop, WIDTH):
                store(row, n, load(row, n, WIDTH) + product(load(other, n, WIDTH), share))
        scale = like(out, 1, WIDTH) / sqrt(fma(_power(row, size, end), ridge, _power(row, 0, size)))
        for n in range(0, end, WIDTH):
            store(row, n, load(row, n, WIDTH) * scale)
        remaining = zero
        for element in range(elements):
            weight = _dot(responses[element], row, 0, size)
            store(out[rank], element * WIDTH, weight)
            squares = weight * weight
            residual = load(residuals, element * WIDTH, WIDTH) - squares - pairs(squares, 1, 0)
            store(residuals, element * WIDTH, residual)
            remaining = remaining + residual
        # Points that took no part in the fit have a larger error than the proxies.
        unseen = total(remaining / energy) / WIDTH * (proxies / (proxies - rank - 1)) ** 2
        if unseen <= error**2 or rank + 1 == elements:
            return rank + 1
        for chosen in order[: rank + 1]:
            store(residuals, chosen * WIDTH, zero)
    return 0


@stage
def _power(values: Array, start: int, stop: int) -> Any:
    """The sum of the squared magnitudes, in both lanes of each pair."""
    squares = like(values, 0, WIDTH)
    for n in range(start, stop, WIDTH):
        squares = fma(load(values, n, WIDTH), load(values, n, WIDTH), squares)
    return squares + pairs(squares, 1, 0)


@stage
def _dot(first: Array, second: Array, start: int, stop: int) -> Any:
    """The sum of `first` times the conjugate of `second`. Two chains of additions hide their latency."""
    a = b = c = d = like(first, 0, WIDTH)
    for n in range(start, stop - WIDTH, 2 * WIDTH):
        x, y = load(first, n, WIDTH), load(second, n, WIDTH)
        a, b = fma(x, pairs(y, 0, 0), a), fma(x, pairs(y, 1, 1), b)
        x, y = load(first, n + WIDTH, WIDTH), load(second, n + WIDTH, WIDTH)
        c, d = fma(x, pairs(y, 0, 0), c), fma(x, pairs(y, 1, 1), d)
    if (stop - start) // WIDTH % 2:
        x, y = load(first, stop - WIDTH, WIDTH), load(second, stop - WIDTH, WIDTH)
        a, b = fma(x, pairs(y, 0, 0), a), fma(x, pairs(y, 1, 1), b)
    return (a + c) - times_i(b + d)
