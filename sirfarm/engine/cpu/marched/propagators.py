"""The tables of one step of marching: phase screens, and the propagators of a few uniform reference media.

The screens carry the phase of waves along v, so the propagators leave out what their index adds to it.
"""

from typing import Any, NamedTuple

import numpy as np

from sirfarm.engine.cpu.complex_vectors import HALF, WIDTH, imag, phasors, power, product, real, scaled
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.vectors import (
    fma,
    item,
    joined,
    like,
    load,
    maximum,
    minimum,
    section,
    sqrt,
    store,
    total,
)
from sirfarm.model.checks import Array

MAX_REFERENCES = 8

_UNIFORM = 3e-4  # a row whose refractive index varies less than this needs one reference
_PER_REFERENCE = 0.08  # each further such range of the index needs one more than three
_OUTLIERS = 0.05  # the share of a row that may exceed the curvature
_WIDEST = 0.92  # the sine of the widest angle at which references differ, and at which damping begins
_DAMPING = 0.12  # of grazing waves, which would otherwise cross the border in a step or two


class Planes(NamedTuple):
    """A layer on its marching grid. The refractive index is 1 + slowness · per_slowness + loss · per_loss."""

    slowness: Array  # (plane, u)
    loss: Array
    per_slowness: Array  # a complex vector
    per_loss: Array
    sound_speed: float
    k: Array  # (plane, frequency): the background's wavenumber, in the coordinates of marching
    thickness: float  # from plane to plane
    along: Array  # the wavenumber along u at each place of a spectrum
    border: Array  # (u, frequency): the nepers per metre that it absorbs
    curvature: float  # what two references may leave of the index's square


class Step(NamedTuple):
    """From one plane of the stored grid to the next, in one or more substeps."""

    before: Array  # (u, vector): the first screen, with the border's absorption
    references: Array  # (substep,): how many each has
    symbols: Array  # (reference, wavenumber, vector): their propagators, over the length of the FFT
    after: Array  # (reference, u, vector): the screens that follow, times each reference's share
    nodes: Array  # (reference, frequency): room for where a substep's references lie


@kernel
def fill_step(planes: Planes, first: int, step: Step) -> None:
    """For the step that begins on plane `first`."""
    columns, substeps, used = len(planes.along), len(step.references), 0
    zero = like(step.before, 0, HALF)
    for u in range(columns):
        gain = _exp(load(planes.border, u * HALF, HALF) * (-substeps * planes.thickness))
        store(
            step.before, u * WIDTH, _screen(planes, first, u, 0.5, gain * _amplitude(planes, first, u, zero))
        )
    for row in range(first, first + substeps):
        center, radius, loss, count = _choose_references(planes, row, step.nodes)
        _fill_symbols(planes, row, center, radius, loss, step, used, count)
        last = row + 1 == first + substeps
        for u in range(columns):
            gain = 1 / _amplitude(planes, row + 1, u, zero) if last else zero + 1
            screen = _screen(planes, row + 1, u, 0.5 if last else 1.0, gain)
            place = scaled(_mean_index(planes, row, u) - joined(center, zero), 1 / radius)
            for i in range(count):
                share = screen
                for j in range(count):
                    if j != i:
                        own, other = load(step.nodes, i * HALF, HALF), load(step.nodes, j * HALF, HALF)
                        share = product(share, scaled(place - joined(other, zero), 1 / (own - other)))
                store(step.after, ((used + i) * columns + u) * WIDTH, share)
        step.references[row - first] = count
        used += count


@stage
def _excess_index(planes: Planes, row: int, u: int) -> Any:
    at = row * len(planes.along) + u
    loss = load(planes.per_loss, 0, WIDTH) * item(planes.loss, at)
    return fma(load(planes.per_slowness, 0, WIDTH), item(planes.slowness, at), loss)


@stage
def _mean_index(planes: Planes, row: int, u: int) -> Any:
    """The excess between this plane and the next."""
    return (_excess_index(planes, row, u) + _excess_index(planes, row + 1, u)) * 0.5


@stage
def _amplitude(planes: Planes, row: int, u: int, zero: Any) -> Any:
    """A wave's pressure goes as 1 / √n."""
    return sqrt(zero + (1 + item(planes.slowness, row * len(planes.along) + u) * planes.sound_speed))


@stage
def _screen(planes: Planes, row: int, u: int, share: float, gain: Any) -> Any:
    phase = scaled(
        _excess_index(planes, row, u), load(planes.k, row * HALF, HALF) * (share * planes.thickness)
    )
    return scaled(phasors(-real(phase)), _exp(imag(phase)) * gain)


@stage
def _choose_references(planes: Planes, row: int, nodes: Array) -> tuple[Any, Any, Any, int]:
    """The centre and the radius of a row's excess indices, their mean imaginary part, and a count of `nodes`.

    Two nodes are enough for a narrow range or for two tissues: the Gauss nodes of the row's distribution.
    The chunk's highest frequency decides.
    """
    columns, zero = len(planes.along), like(nodes, 0, HALF)
    low, high, mean = zero + np.inf, zero - np.inf, joined(zero, zero)
    for u in range(columns):
        index = _mean_index(planes, row, u)
        low, high, mean = minimum(low, real(index)), maximum(high, real(index)), fma(index, 1 / columns, mean)
    center = joined((low + high) * 0.5, zero)
    radius = spread = variance = skew = zero + 1e-18
    for u in range(columns):
        index = _mean_index(planes, row, u)
        radius = maximum(radius, power(index - center))
        spread = maximum(spread, power(index - joined(real(center), imag(mean))))
        offset = real(index - mean)
        variance, skew = fma(offset, offset, variance), fma(offset * offset, offset, skew)
    radius, skew = sqrt(radius), skew / variance * 0.5
    if _highest(spread) < _UNIFORM**2:
        store(nodes, 0, zero)
        return real(center), radius, imag(mean), 1

    half, outliers = sqrt(fma(variance, 1 / columns, skew * skew)), 0
    lower, upper = real(mean) + skew - half, real(mean) + skew + half
    for u in range(columns):
        index = _mean_index(planes, row, u)
        residual = power(index - joined(lower, zero)) * power(index - joined(upper, zero))
        outliers += _highest(residual) >= planes.curvature**2
    if outliers < _OUTLIERS * columns and _highest(half / radius) > 0.15:
        store(nodes, 0, zero + _highest((lower - real(center)) / radius))
        store(nodes, HALF, zero + _highest((upper - real(center)) / radius))
        return real(center), radius, zero, 2
    count = min(3 + max(int(2 * _highest(radius) / _PER_REFERENCE) - 1, 0), MAX_REFERENCES)
    for i in range(count):
        store(nodes, i * HALF, zero + np.cos(np.pi * i / (count - 1)))
    return real(center), radius, zero, count


@stage
def _fill_symbols(
    planes: Planes, row: int, center: Any, radius: Any, loss: Any, step: Step, used: int, count: int
) -> None:
    """Those of a substep's references, from `used` on."""
    columns, index = len(planes.along), center + 1
    k = sqrt(load(planes.k, row * HALF, HALF) * load(planes.k, (row + 1) * HALF, HALF))
    phase, widest = k * planes.thickness, (index - radius) * _WIDEST
    for n in range(columns):
        sine = abs(item(planes.along, n)) / k
        kz, decay = _vertical(index, sine)
        square = minimum(sine, widest) * minimum(sine, widest)
        cosine = sqrt(index * index - square)
        gain = _exp(phase * fma(loss, index / cosine - 1, -decay)) * (1 / columns)
        for i in range(count):
            other = fma(load(step.nodes, i * HALF, HALF), radius, index)
            change = sqrt(other * other - square) - other - (cosine - index)
            value = scaled(phasors(-phase * (kz - center + change)), gain)
            store(step.symbols, ((used + i) * columns + n) * WIDTH, value)


@stage
def _vertical(index: Any, sine: Any) -> tuple[Any, Any]:
    """The wavenumber along v in a uniform medium and the rate of decay, over the background's wavenumber."""
    square = index * index - sine * sine
    grazing = minimum(maximum((sine / index - _WIDEST) * (1 / (1 - _WIDEST)), 0), 1)
    return sqrt(maximum(square, 0)), fma(grazing * grazing, _DAMPING, sqrt(maximum(-square, 0)))


@stage
def _highest(values: Any) -> float:
    return total(section(values, 7, 1))


@stage
def _exp(exponents: Any) -> Any:
    """By squaring exp(x / 32) − 1, which keeps small exponents precise."""
    x = maximum(exponents, -16) * (1 / 32)
    excess = fma(fma(fma(fma(x, 1 / 120, 1 / 24), x, 1 / 6), x, 0.5), x * x, x)
    for _ in range(5):
        excess = excess * (excess + 2)
    return excess + 1
