"""Steps of marching, as convolutions whose outermost radix-4 passes are fused with the screens.

The four quarters of a spectrum are then independent, and each is filtered within the first-level cache.
Fields are (source, u, vector).
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sirfarm.engine.cpu.complex_vectors import HALF, WIDTH, conjugate, power, product, scaled, swapped
from sirfarm.engine.cpu.fft import Plan, backward, forward, four_point, plan_of, turned
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.marched.propagators import Step
from sirfarm.engine.cpu.vectors import fma, item, joined, like, load, maximum, prefetch, store, stream
from sirfarm.model.checks import Array

FAINT = 0.02  # of the background's greatest power in a row. Below it, the tissue's factor fades to 1


class Convolution(NamedTuple):
    quarter: Plan
    twiddles: Array
    order: Array  # the frequency at each place of a spectrum


class Ratio(NamedTuple):
    """Where fields go after division by those in the background.

    Of those there may be fewer, whose rows end where the fields' do but begin earlier. They then repeat,
    each time a `shift` of columns farther along.
    """

    background: Array
    shift: int
    out: Array  # (source, row, u, vector)
    row: int
    first: int  # the column at which `out` begins


@lru_cache(maxsize=256)
def convolution_of(columns: int) -> Convolution:
    """For a multiple of 4."""
    quarter = plan_of(columns // 4)
    return Convolution(
        quarter, plan_of(columns).twiddles, (4 * quarter.order + np.arange(4)[:, None]).ravel()
    )


@kernel
def march(fields: Array, step: Step, plan: Convolution, work: Array, ratio: Ratio) -> None:
    """Advance the fields, and `divide` them if the ratio has rows. `work` is (reference, quarter, number)."""
    count = len(ratio.background)
    for own in range(count):
        floor = _floor(ratio.background[own]) if ratio.out.shape[1] else like(work, 0, HALF)
        for source in range(own, len(fields), count):
            field, used = fields[source], 0
            for references in step.references:
                _to_quarters(field, step.before, used == 0, plan, work[0])
                for quarter in range(4):
                    _filter(
                        field, count * field.size, step.symbols[used : used + references], quarter, plan, work
                    )
                for reference in range(references):
                    _from_quarters(work[reference], step.after[used + reference], reference > 0, plan, field)
                used += references
            if ratio.out.shape[1]:
                _divide(field, source, floor, ratio)


@stage
def _to_quarters(field: Array, screen: Array, screened: bool, plan: Convolution, out: Array) -> None:
    step, pitch = len(plan.quarter.order) * WIDTH, out.shape[1]
    for j in range(len(plan.quarter.order)):
        n = j * WIDTH
        a, b = load(field, n, WIDTH), load(field, n + step, WIDTH)
        c, d = load(field, n + 2 * step, WIDTH), load(field, n + 3 * step, WIDTH)
        if screened:
            a, b = product(a, load(screen, n, WIDTH)), product(b, load(screen, n + step, WIDTH))
            c = product(c, load(screen, n + 2 * step, WIDTH))
            d = product(d, load(screen, n + 3 * step, WIDTH))
        a, b, c, d = four_point(a, b, c, d)
        store(out, n, a)
        store(out, n + pitch, turned(b, plan.twiddles, j))
        store(out, n + 2 * pitch, turned(c, plan.twiddles, 2 * j))
        store(out, n + 3 * pitch, turned(d, plan.twiddles, 3 * j))


@stage
def _filter(field: Array, ahead: int, symbols: Array, quarter: int, plan: Convolution, work: Array) -> None:
    """One quarter, for each reference. Meanwhile the field that lies so far `ahead` comes from memory."""
    spectrum, size = work[0, quarter], len(plan.quarter.order) * WIDTH
    forward(spectrum, plan.quarter)
    for reference in range(len(symbols) - 1, -1, -1):
        out, at = work[reference, quarter], (4 * reference + quarter) * size
        for n in range(0, size, WIDTH):
            prefetch(field, ahead + quarter * size + n)
            store(out, n, swapped(product(load(spectrum, n, WIDTH), load(symbols, at + n, WIDTH))))
        backward(out, plan.quarter)


@stage
def _from_quarters(quarters: Array, screen: Array, adding: bool, plan: Convolution, field: Array) -> None:
    step, pitch = len(plan.quarter.order) * WIDTH, quarters.shape[1]
    for j in range(len(plan.quarter.order)):
        n = j * WIDTH
        a, b, c, d = four_point(
            load(quarters, n, WIDTH),
            turned(load(quarters, n + pitch, WIDTH), plan.twiddles, j),
            turned(load(quarters, n + 2 * pitch, WIDTH), plan.twiddles, 2 * j),
            turned(load(quarters, n + 3 * pitch, WIDTH), plan.twiddles, 3 * j),
        )
        for at, value in (n, a), (n + step, b), (n + 2 * step, c), (n + 3 * step, d):
            screened = product(swapped(value), load(screen, at, WIDTH))
            store(field, at, screened + load(field, at, WIDTH) if adding else screened)


@kernel
def divide(fields: Array, ratio: Ratio) -> None:
    for own in range(len(ratio.background)):
        floor = _floor(ratio.background[own])
        for source in range(own, len(fields), len(ratio.background)):
            _divide(fields[source], source, floor, ratio)


@stage
def _floor(plain: Array) -> Any:
    peak = like(plain, 0, HALF)
    for n in range(0, plain.size, WIDTH):
        peak = maximum(peak, power(load(plain, n, WIDTH)))
    return fma(peak, FAINT, 1e-30)


@stage
def _divide(field: Array, source: int, floor: Any, ratio: Ratio) -> None:
    shifts, own = divmod(source, len(ratio.background))
    plain, out, zero = ratio.background[own], ratio.out[source, ratio.row], like(field, 0, HALF)
    first = (ratio.first + len(plain) - len(field) - shifts * ratio.shift) * WIDTH
    for n in range(0, out.size, WIDTH):
        value = load(plain, first + n, WIDTH)
        change = product(load(field, ratio.first * WIDTH + n, WIDTH) - value, conjugate(value))
        stream(out, n, joined(zero + 1, zero) + scaled(change, 1 / maximum(power(value), floor)))


@kernel
def resample(fields: Array, old: Plan, new: Plan, out: Array) -> None:
    """By Fourier interpolation, into zeros. The `fields` are overwritten."""
    sizes = len(old.order), len(new.order)
    half = (min(sizes) - 1) // 2
    for field in range(len(fields)):
        forward(fields[field], old)
        for k in range(-half, half + 1):
            value = load(fields[field], item(old.places, k % sizes[0]), WIDTH)
            store(out[field], item(new.places, -k % sizes[1]), value * (1 / sizes[0]))
        backward(out[field], new)
