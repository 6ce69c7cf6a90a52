"""FFTs of eight complex signals at once, which lie along the lanes of a vector.

They serve convolutions, so they work in place and leave the spectrum in digit-reversed order. SciPy's
FFTs, with the products between them as passes of their own, take several times as long.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sirfarm.engine.cpu.jit import stage
from sirfarm.engine.cpu.vectors import fma, item, load, pairs, repeat, store, times_i
from sirfarm.model.checks import Array

WIDTH = 16  # floats in a vector of eight complex numbers

_SIN_120 = float(np.sin(2 * np.pi / 3))
_COS_72, _SIN_72, _COS_144, _SIN_144 = (float(f(k * 2 * np.pi / 5)) for k in (1, 2) for f in (np.cos, np.sin))


class FftPlan(NamedTuple):
    radices: Array
    twiddles: Array  # (index, 4): the cosine, nothing, and the sine with both signs
    order: Array  # the index of the frequency at each place of a spectrum


@lru_cache(maxsize=256)
def fft_plan(length: int) -> FftPlan:
    """For a length whose prime factors are 2, 3 and 5."""
    radices: list[int] = []
    for radix in (5, 3, 4, 2):
        while length // int(np.prod(radices)) % radix == 0:
            radices.append(radix)
    order = np.arange(length).reshape(radices[::-1]).T.ravel()
    roots = np.exp(-2j * np.pi * np.arange(length) / length)
    twiddles = np.stack([roots.real, roots.real, -roots.imag, roots.imag], 1).astype(np.float32)
    return FftPlan(np.array(radices), twiddles, order)


@stage
def product(a: Any, b: Any) -> Any:
    """Of two vectors of complex numbers."""
    return fma(a, pairs(b, 0, 0), times_i(a) * pairs(b, 1, 1))


@stage
def to_spectrum(values: Array, plan: FftPlan) -> None:
    """The DFT, by decimation in frequency."""
    span = len(plan.order)
    for radix in plan.radices:
        _butterflies(values, plan, radix, span, False, span > radix)
        span //= radix


@stage
def from_spectrum(values: Array, plan: FftPlan) -> None:
    """The DFT of a spectrum, by decimation in time. Place −n holds the length times the signal at n."""
    span = 1
    for radix in plan.radices[::-1]:
        span *= radix
        _butterflies(values, plan, radix, span, span > radix, False)


@stage
def _butterflies(values: Array, plan: FftPlan, radix: int, span: int, before: bool, after: bool) -> None:
    """One pass over blocks of `span`, with the twiddles `before` or `after` the small DFTs."""
    table, count, turn = plan.twiddles, span // radix, 4 * (len(plan.order) // span)
    step = count * WIDTH
    for block in range(0, len(plan.order) * WIDTH, span * WIDTH):
        for j in range(count):
            at, k = block + j * WIDTH, j * turn
            a, b = load(values, at, WIDTH), _turned(load(values, at + step, WIDTH), table, k, before)
            if radix == 2:
                a, b = a + b, a - b
            else:
                c = _turned(load(values, at + 2 * step, WIDTH), table, 2 * k, before)
                if radix == 3:
                    middle, side = fma(b + c, -0.5, a), times_i(c - b) * _SIN_120
                    a, b, c = a + b + c, middle + side, middle - side
                else:
                    d = _turned(load(values, at + 3 * step, WIDTH), table, 3 * k, before)
                    if radix == 4:
                        side = times_i(d - b)
                        a, b, c, d = (a + c) + (b + d), a - c + side, (a + c) - (b + d), a - c - side
                    else:
                        e = _turned(load(values, at + 4 * step, WIDTH), table, 4 * k, before)
                        a, b, c, d, e = _five(a, b, c, d, e)
                        store(values, at + 4 * step, _turned(e, table, 4 * k, after))
                    store(values, at + 3 * step, _turned(d, table, 3 * k, after))
                store(values, at + 2 * step, _turned(c, table, 2 * k, after))
            store(values, at + step, _turned(b, table, k, after))
            store(values, at, a)


@stage
def _five(a: Any, b: Any, c: Any, d: Any, e: Any) -> tuple[Any, Any, Any, Any, Any]:
    outer, inner, wide, narrow = b + e, c + d, times_i(e - b), times_i(d - c)
    first, second = fma(outer, _COS_72, fma(inner, _COS_144, a)), fma(outer, _COS_144, fma(inner, _COS_72, a))
    one, two = fma(wide, _SIN_72, narrow * _SIN_144), fma(wide, _SIN_144, narrow * -_SIN_72)
    return a + outer + inner, first + one, second + two, second - two, first - one


@stage
def _turned(value: Any, twiddles: Array, at: int, turning: bool) -> Any:
    if not turning:
        return value
    return fma(value, item(twiddles, at), pairs(value, 1, 0) * repeat(load(twiddles, at + 2, 2), WIDTH))
