"""FFTs of eight complex signals at once, which lie along the lanes of a vector.

They serve convolutions, so they work in place and leave the spectrum in digit-reversed order. SciPy's
FFTs, with the products between them as passes of their own, take several times as long.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sirfarm.engine.cpu.complex_vectors import WIDTH, times, times_i
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.vectors import fma, item, load, store
from sirfarm.model.checks import Array

_CACHED = 320  # samples that stay in the first-level cache
_SIN_120 = float(np.sin(2 * np.pi / 3))
_COS_72, _SIN_72, _COS_144, _SIN_144 = (float(f(k * 2 * np.pi / 5)) for k in (1, 2) for f in (np.cos, np.sin))


class Plan(NamedTuple):
    passes: Array  # (pass, 4): the radix, the span, the span over the radix, and the size over the span
    block: int  # the span from which one block takes all its passes before the next
    twiddles: Array  # (index, cosine or sine)
    order: Array  # the frequency at each place of a spectrum
    places: Array  # where each frequency lies in a spectrum, in numbers
    primes: Array  # the factors 7 and 11 of the size, which the passes leave to their caller


@lru_cache(maxsize=256)
def plan_of(size: int, dtype: Any = np.float32) -> Plan:
    factors: list[int] = []
    for factor in (7, 11, 5, 3, 4, 2):
        while size // math.prod(factors) % factor == 0:
            factors.append(factor)
    spans = [math.prod(factors[n:]) for n in range(len(factors))]
    passes = [(f, span, span // f, size // span) for f, span in zip(factors, spans, strict=True) if f < 7]
    order = np.arange(size).reshape(factors[::-1]).T.ravel()
    roots = np.exp(-2j * np.pi * np.arange(size) / size)
    return Plan(
        np.array(passes, np.int64).reshape(-1, 4),
        next((span for _, span, _, _ in passes if span <= _CACHED), 1),
        roots.view(float).astype(dtype).reshape(-1, 2),
        order,
        np.argsort(order) * WIDTH,
        np.array([factor for factor in factors if factor >= 7], np.int64),
    )


@kernel
def forward(values: Array, plan: Plan) -> None:
    """The DFT of `values` (time, lane), by decimation in frequency."""
    for first in range(0, len(plan.order), plan.block):
        for n in range(len(plan.passes)):
            span = plan.passes[n, 1]
            if span <= plan.block or first % span == 0:
                _pass(values, first, first + max(span, plan.block), plan, n, False)


@kernel
def backward(values: Array, plan: Plan) -> None:
    """The same DFT from the order of a spectrum to that of time. It leaves a signal's sample n at −n."""
    for stop in range(plan.block, len(plan.order) + 1, plan.block):
        for n in range(len(plan.passes) - 1, -1, -1):
            span = plan.passes[n, 1]
            if span <= plan.block or stop % span == 0:
                _pass(values, stop - max(span, plan.block), stop, plan, n, True)


@stage
def _pass(values: Array, first: int, stop: int, plan: Plan, n: int, before: bool) -> None:
    """Each radix is a constant in its own copy of the loops."""
    radix, count, turn = plan.passes[n, 0], plan.passes[n, 2], plan.passes[n, 3]
    if radix == 4:
        _butterflies(values, first, stop, plan.twiddles, 4, count, turn, before)
    elif radix == 3:
        _butterflies(values, first, stop, plan.twiddles, 3, count, turn, before)
    elif radix == 5:
        _butterflies(values, first, stop, plan.twiddles, 5, count, turn, before)
    else:
        _butterflies(values, first, stop, plan.twiddles, 2, count, turn, before)


@stage
def _butterflies(
    values: Array, first: int, stop: int, table: Array, radix: int, count: int, turn: int, before: bool
) -> None:
    """The twiddles come `before` the small DFTs, or after them. The first of each span needs none."""
    step, begin, end = count * WIDTH, first * WIDTH, stop * WIDTH
    while begin < end:
        _butterfly(values, begin, step, table, radix, 0, False, False)
        for j in range(1, count):
            _butterfly(values, begin + j * WIDTH, step, table, radix, j * turn, before, not before)
        begin += radix * step


@stage
def _butterfly(
    values: Array, at: int, step: int, table: Array, radix: int, k: int, before: bool, after: bool
) -> None:
    a, b = load(values, at, WIDTH), _turned_if(before, load(values, at + step, WIDTH), table, k)
    if radix == 2:
        a, b = a + b, a - b
    else:
        c = _turned_if(before, load(values, at + 2 * step, WIDTH), table, 2 * k)
        if radix == 3:
            middle, side = fma(b + c, -0.5, a), times_i(c - b)
            a, b, c = a + (b + c), fma(side, _SIN_120, middle), fma(side, -_SIN_120, middle)
        else:
            d = _turned_if(before, load(values, at + 3 * step, WIDTH), table, 3 * k)
            if radix == 4:
                a, b, c, d = four_point(a, b, c, d)
            else:
                e = _turned_if(before, load(values, at + 4 * step, WIDTH), table, 4 * k)
                a, b, c, d, e = _five_point(a, b, c, d, e)
                store(values, at + 4 * step, _turned_if(after, e, table, 4 * k))
            store(values, at + 3 * step, _turned_if(after, d, table, 3 * k))
        store(values, at + 2 * step, _turned_if(after, c, table, 2 * k))
    store(values, at + step, _turned_if(after, b, table, k))
    store(values, at, a)


@stage
def four_point(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    side = times_i(d - b)
    return (a + c) + (b + d), a - c + side, (a + c) - (b + d), a - c - side


@stage
def _five_point(a: Any, b: Any, c: Any, d: Any, e: Any) -> tuple[Any, Any, Any, Any, Any]:
    outer, inner, wide, narrow = b + e, c + d, times_i(e - b), times_i(d - c)
    first, second = fma(outer, _COS_72, fma(inner, _COS_144, a)), fma(outer, _COS_144, fma(inner, _COS_72, a))
    one, two = fma(wide, _SIN_72, narrow * _SIN_144), fma(wide, _SIN_144, narrow * -_SIN_72)
    return a + outer + inner, first + one, second + two, second - two, first - one


@stage
def turned(value: Any, twiddles: Array, index: int) -> Any:
    return times(value, item(twiddles, 2 * index), item(twiddles, 2 * index + 1))


@stage
def _turned_if(turning: bool, value: Any, twiddles: Array, index: int) -> Any:
    return turned(value, twiddles, index) if turning else value
