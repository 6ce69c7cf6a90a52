"""A tile's sum over scatterers: for each frequency, one symmetric product of its skeleton's spectra.

The frequencies are (k + ½) / period, of which none is a special case. A complex product is three real
ones, of the real parts, the imaginary parts and their sums: the three planes of each chunk.
"""

from typing import Any, NamedTuple

import numpy as np

from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.memory import Buffer, aligned
from sirfarm.engine.cpu.sirs import GROUP, Quadrature, Scene
from sirfarm.engine.cpu.spectra import Transform, element_spectra
from sirfarm.engine.cpu.vectors import LANES, REGISTERS, fma, item, like, load, repeat, reverse, store
from sirfarm.engine.spline import EMPHASIS
from sirfarm.model.checks import Array

_BATCH = 2 * GROUP  # scatterers whose spectra stay in the cache together
_CARRY = 4096  # scatterers summed in one go, so that rounding does not grow with their number
_WIDE = REGISTERS // 8 * LANES  # of a block of 4 × 4 elements, the columns that fit in registers


class _Inverse(NamedTuple):
    """The way back to time, about the middle of the period, so that each sum serves two samples."""

    gains: Array  # (real or imaginary, plane, frequency): the complex product, emphasised and centred
    waves: Array  # (chunk of time, frequency, cosine or sine, lane)
    spectra: Array  # room for four pairs: (pair, real or imaginary, frequency)


class Products:
    """Buffer and tables that one simulation reuses from tile to tile."""

    def __init__(self, quadrature: Quadrature, per_metre: float) -> None:
        self._quadrature, self._per_metre = quadrature, per_metre
        self._transforms: dict[int, tuple[Transform, _Inverse]] = {}
        self._planes, self._sums, self._echoes = (Buffer(quadrature.dtype) for _ in range(3))

    def echoes(
        self, positions: Array, amplitudes: Array, elements: Array, origins: Array, window: int
    ) -> Array:
        """Those between all pairs of `elements`, of shape (element, element, time). Valid until the next.

        Each element's SIRs must lie within `window` samples after its time in `origins`.
        """
        chunks, blocks = -(-window // LANES), -(-len(elements) // 4)
        if chunks not in self._transforms:
            self._transforms[chunks] = _transforms(chunks * LANES, self._quadrature.dtype)
        transform, inverse = self._transforms[chunks]
        planes = self._planes.take(3 * chunks, blocks, _BATCH * 4 * LANES + 16)
        sums = self._sums.take(3 * chunks, blocks * (blocks + 1) // 2, 4 * 4 * LANES)
        if len(elements) % 4:
            planes[:, -1] = 0
        earlier: Any = None
        for first in range(0, len(positions), _CARRY):
            if first:
                earlier = sums.astype(float) if earlier is None else earlier + sums
            part = amplitudes[first : first + _CARRY]
            scene = self._quadrature.scene(
                positions[first : first + _CARRY], np.sqrt(abs(part)), _BATCH, elements, self._per_metre
            )
            negative = np.zeros(len(scene.gains), np.uint8)
            negative[: len(part)] = part < 0
            _sum_products(scene, len(part), negative, origins, transform, planes, sums)
        if earlier is not None:
            sums += earlier
        echoes = self._echoes.take(len(elements), len(elements), 2 * chunks * LANES)
        _to_time(sums, inverse, echoes)
        return echoes


def _transforms(bins: int, dtype: Any) -> tuple[Transform, _Inverse]:
    turn = 2j * np.pi * (np.arange(bins) + 0.5) / (2 * bins)
    gains = (
        np.array([[1 - 1j], [-1 - 1j], [1j]])
        * (1 - EMPHASIS * np.exp(-turn))
        * np.exp(turn * (bins - 0.5))
        / bins
    )
    waves = np.exp(turn[:, None] * (np.arange(bins).reshape(-1, 1, LANES) + 0.5))
    tables = np.stack([gains.real, gains.imag]), np.stack([waves.real, waves.imag], 2), np.zeros((4, 2, bins))
    inverse = _Inverse(*(aligned(table, dtype) for table in tables))
    return Transform.of(turn.imag / (2 * np.pi), np.ones(bins), bins, dtype), inverse


@kernel
def _sum_products(
    scene: Scene,
    count: int,
    negative: Array,
    origins: Array,
    transform: Transform,
    planes: Array,
    sums: Array,
) -> None:
    for first in range(0, count, _BATCH):
        filled = min(_BATCH, count - first)
        for slot in range(len(origins)):
            for s in range(0, filled, GROUP):
                at = slot // 4 * planes.shape[2] + (4 * s + slot % 4) * LANES
                element_spectra(
                    scene, first + s, slot, origins[slot], negative, transform, planes, at, 4 * LANES
                )
        _multiply(planes, filled, first > 0, sums)


@stage
def _multiply(planes: Array, count: int, adding: bool, sums: Array) -> None:
    """The lower blocks of each plane's product with itself. Frequencies run along the lanes."""
    blocks, size, to = planes.shape[1], planes.shape[2], 0
    for plane in range(len(planes)):
        for i in range(blocks):
            for j in range(i + 1):
                rows, columns = (plane * blocks + i) * size, (plane * blocks + j) * size
                for k in range(0, 4 * LANES, _WIDE):
                    a = b = c = d = like(sums, 0, _WIDE)
                    for s in range(0, 4 * LANES * count, 4 * LANES):
                        other = load(planes, columns + s + k, _WIDE)
                        a = fma(other, repeat(load(planes, rows + s, LANES), _WIDE), a)
                        b = fma(other, repeat(load(planes, rows + s + LANES, LANES), _WIDE), b)
                        c = fma(other, repeat(load(planes, rows + s + 2 * LANES, LANES), _WIDE), c)
                        d = fma(other, repeat(load(planes, rows + s + 3 * LANES, LANES), _WIDE), d)
                    if adding:
                        a, b = a + load(sums, to + k, _WIDE), b + load(sums, to + k + 4 * LANES, _WIDE)
                        c, d = (
                            c + load(sums, to + k + 8 * LANES, _WIDE),
                            d + load(sums, to + k + 12 * LANES, _WIDE),
                        )
                    store(sums, to + k, a)
                    store(sums, to + k + 4 * LANES, b)
                    store(sums, to + k + 8 * LANES, c)
                    store(sums, to + k + 12 * LANES, d)
                to += 16 * LANES


@kernel
def _to_time(sums: Array, inverse: _Inverse, echoes: Array) -> None:
    """Each row of a block, four pairs, at a time."""
    gains, waves, spectra = inverse
    bins, plane = spectra.shape[2], sums[0].size
    for i in range(len(echoes)):
        for j in range(0, i + 1, 4):
            row = ((i // 4 * (i // 4 + 1) // 2 + j // 4) * 4 + i % 4) * 4 * LANES
            for k in range(0, bins, LANES):
                for pair in range(4):
                    at = 3 * k // LANES * plane + row + pair * LANES
                    for part in range(2):
                        value = like(sums, 0, LANES)
                        for p in range(3):
                            value = fma(
                                load(sums, at + p * plane, LANES),
                                load(gains, (3 * part + p) * bins + k, LANES),
                                value,
                            )
                        store(spectra, (2 * pair + part) * bins + k, value)
            for n in range(0, bins, LANES):
                even_a = odd_a = even_b = odd_b = even_c = odd_c = even_d = odd_d = like(sums, 0, LANES)
                for k in range(bins):
                    at = 2 * (n * bins + k * LANES)
                    cosine, sine = load(waves, at, LANES), load(waves, at + LANES, LANES)
                    even_a, odd_a = (
                        fma(cosine, item(spectra, k), even_a),
                        fma(sine, item(spectra, bins + k), odd_a),
                    )
                    even_b, odd_b = (
                        fma(cosine, item(spectra, 2 * bins + k), even_b),
                        fma(sine, item(spectra, 3 * bins + k), odd_b),
                    )
                    even_c, odd_c = (
                        fma(cosine, item(spectra, 4 * bins + k), even_c),
                        fma(sine, item(spectra, 5 * bins + k), odd_c),
                    )
                    even_d, odd_d = (
                        fma(cosine, item(spectra, 6 * bins + k), even_d),
                        fma(sine, item(spectra, 7 * bins + k), odd_d),
                    )
                _store_pair(even_a, odd_a, echoes, i, j, n)
                _store_pair(even_b, odd_b, echoes, i, j + 1, n)
                _store_pair(even_c, odd_c, echoes, i, j + 2, n)
                _store_pair(even_d, odd_d, echoes, i, j + 3, n)


@stage
def _store_pair(even: Any, odd: Any, echoes: Array, i: int, j: int, n: int) -> None:
    """The samples n after the middle and before it, of (i, j) and of (j, i)."""
    rank, _, period = echoes.shape
    if j <= i:
        late, early = even - odd, reverse(even + odd)
        for middle in ((i * rank + j) * period + period // 2, (j * rank + i) * period + period // 2):
            store(echoes, middle + n, late)
            store(echoes, middle - n - LANES, early)
