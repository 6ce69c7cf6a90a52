"""A tile's sum over scatterers: for each frequency, one symmetric product of its skeleton's spectra."""

from functools import cache
from typing import Any

import numpy as np

from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.sirs import GROUP, Quadrature, Scene, aligned_zeros
from sirfarm.engine.cpu.spectra import Transform, element_spectra
from sirfarm.engine.cpu.vectors import LANES, REGISTERS, fma, load, repeat, store
from sirfarm.engine.spline import EMPHASIS
from sirfarm.model.checks import Array

_BATCH = 2 * GROUP  # scatterers whose spectra stay in the cache together
_CARRY = 4096  # scatterers summed in the working precision before their sum is added in float64
_WIDE = REGISTERS // 8 * LANES  # of a block of 4 × 4 elements, the columns that fit in registers


class Products:
    """Room and tables that one simulation reuses from tile to tile."""

    def __init__(self, quadrature: Quadrature, per_metre: float) -> None:
        self._quadrature, self._per_metre = quadrature, per_metre
        self._transforms: dict[int, tuple[Transform, Array]] = {}
        self._room = aligned_zeros(0, quadrature.dtype)

    def traces(self, positions: Array, amplitudes: Array, elements: Array, origins: Array, window: int) -> Array:
        """The echoes between all pairs of `elements`, of shape (element, element, time).

        Each element's SIRs must lie within `window` samples after its time in `origins`.
        """
        bins, blocks = -(-window // LANES) * LANES, -(-len(elements) // 4)
        if bins not in self._transforms:
            self._transforms[bins] = _transforms(bins, self._quadrature.dtype)
        transform, inverse = self._transforms[bins]
        planes, sums = self._zeros(3 * bins // LANES, blocks)
        total: Any = 0
        for first in range(0, len(positions), _CARRY):
            part = slice(first, first + _CARRY)
            if first:
                total = total + sums.astype(float)
                sums.fill(0)
            negative = np.zeros(len(amplitudes[part]) + GROUP, np.uint8)
            negative[:-GROUP] = amplitudes[part] < 0
            scene = self._quadrature.scene(positions[part], np.sqrt(abs(amplitudes[part])), _BATCH, elements, self._per_metre)
            _add_products(scene, negative[:-GROUP].size, negative, origins, transform, planes, sums)
        sums += total
        lower, square = _triangle(len(elements))
        packed = sums.reshape(len(sums), -1, LANES).swapaxes(0, 1)[lower].reshape(len(lower), -1)
        return (packed @ inverse)[square]

    def _zeros(self, count: int, blocks: int) -> tuple[Array, Array]:
        shapes = (count, blocks, _BATCH * 4 * LANES + 16), (count, blocks * (blocks + 1) // 2, 4 * 4 * LANES)
        planes, sums = (int(np.prod(shape)) for shape in shapes)
        if planes + sums > len(self._room):
            self._room = aligned_zeros(planes + sums, self._room.dtype)
        self._room[planes : planes + sums] = 0
        room = self._room[:planes].reshape(shapes[0])
        room[:, -1] = 0  # the last block may not be filled
        return room, self._room[planes : planes + sums].reshape(shapes[1])


def _transforms(bins: int, dtype: Any) -> tuple[Transform, Array]:
    """There and back again, on the frequencies (k + ½) / period, of which none is a special case.

    The way back is a matrix (plane × lane, time). It forms the complex product from the three real ones,
    and applies the emphasis.
    """
    frequencies = (np.arange(bins) + 0.5) / (2 * bins)
    emphasis = 1 - EMPHASIS * np.exp(-2j * np.pi * frequencies)
    back = np.exp(2j * np.pi * frequencies[:, None] * np.arange(2 * bins)) * emphasis[:, None] / bins
    planes = np.stack([(back * share).real.reshape(-1, LANES, 2 * bins) for share in (1 - 1j, -1 - 1j, 1j)], 1)
    return Transform.of(frequencies, np.ones(bins), bins, dtype), planes.reshape(3 * bins, -1).astype(dtype)


@cache
def _triangle(rank: int) -> tuple[Array, Array]:
    """Where the kernel leaves each pair i ≥ j, and which of those each (i, j) is."""
    i, j = np.tril_indices(rank)
    square = np.empty((rank, rank), np.intp)
    square[i, j] = square[j, i] = np.arange(len(i))
    return (i // 4 * (i // 4 + 1) // 2 + j // 4) * 16 + i % 4 * 4 + j % 4, square


@kernel
def _add_products(
    scene: Scene, count: int, negative: Array, origins: Array, transform: Transform, planes: Array, sums: Array
) -> None:
    for first in range(0, count, _BATCH):
        filled = min(_BATCH, count - first)
        for slot in range(len(origins)):
            for s in range(0, filled, GROUP):
                at = slot // 4 * planes.shape[2] + (4 * s + slot % 4) * LANES
                element_spectra(scene, first + s, slot, origins[slot], negative, transform, planes, at, 4 * LANES)
        _multiply(planes, filled, sums)


@stage
def _multiply(planes: Array, count: int, sums: Array) -> None:
    """Add the lower blocks of each plane's product with itself. Frequencies run along the lanes."""
    blocks, size, to = planes.shape[1], planes.shape[2], 0
    for plane in range(len(planes)):
        for i in range(blocks):
            for j in range(i + 1):
                rows, columns = (plane * blocks + i) * size, (plane * blocks + j) * size
                for k in range(0, 4 * LANES, _WIDE):
                    a, b = load(sums, to + k, _WIDE), load(sums, to + k + 4 * LANES, _WIDE)
                    c, d = load(sums, to + k + 8 * LANES, _WIDE), load(sums, to + k + 12 * LANES, _WIDE)
                    for s in range(0, 4 * LANES * count, 4 * LANES):
                        other = load(planes, columns + s + k, _WIDE)
                        a = fma(other, repeat(load(planes, rows + s, LANES), _WIDE), a)
                        b = fma(other, repeat(load(planes, rows + s + LANES, LANES), _WIDE), b)
                        c = fma(other, repeat(load(planes, rows + s + 2 * LANES, LANES), _WIDE), c)
                        d = fma(other, repeat(load(planes, rows + s + 3 * LANES, LANES), _WIDE), d)
                    store(sums, to + k, a)
                    store(sums, to + k + 4 * LANES, b)
                    store(sums, to + k + 8 * LANES, c)
                    store(sums, to + k + 12 * LANES, d)
                to += 16 * LANES
