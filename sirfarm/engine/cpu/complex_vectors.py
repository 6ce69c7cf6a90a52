"""Vectors of eight complex numbers: the real parts, and then the imaginary parts.

With AVX2 each half is a register of its own, so that complex arithmetic needs no shuffles.
"""

from typing import Any

import numpy as np

from sirfarm.engine.cpu.jit import stage
from sirfarm.engine.cpu.vectors import floor, fma, joined, repeat, section
from sirfarm.model.checks import Array

HALF = 8
WIDTH = 2 * HALF


def split_parts(values: Array) -> Array:
    """Complex numbers (…, 8) as such vectors (…, 16)."""
    return np.concatenate([values.real, values.imag], -1, dtype=np.float32)


@stage
def real(a: Any) -> Any:
    return section(a, 0, HALF)


@stage
def imag(a: Any) -> Any:
    return section(a, HALF, HALF)


@stage
def power(a: Any) -> Any:
    """The eight squared magnitudes."""
    return fma(real(a), real(a), imag(a) * imag(a))


@stage
def conjugate(a: Any) -> Any:
    return joined(real(a), -imag(a))


@stage
def times_i(a: Any) -> Any:
    return joined(-imag(a), real(a))


@stage
def swapped(a: Any) -> Any:
    """With the parts exchanged. Done before and after a DFT, this inverts it."""
    return joined(imag(a), real(a))


@stage
def times(a: Any, re: Any, im: Any) -> Any:
    """The product with one complex number."""
    return fma(a, re, times_i(a) * im)


@stage
def scaled(a: Any, factors: Any) -> Any:
    """The product with eight real numbers."""
    return a * repeat(factors, WIDTH)


@stage
def product(a: Any, b: Any) -> Any:
    return times(a, repeat(real(b), WIDTH), repeat(imag(b), WIDTH))


@stage
def add_product(a: Any, b: Any, total: Any) -> Any:
    return fma(times_i(a), repeat(imag(b), WIDTH), fma(a, repeat(real(b), WIDTH), total))


@stage
def phasors(angles: Any) -> Any:
    """exp(i · angles), from Taylor's series of half the angle."""
    x = fma(floor(fma(angles, 0.5 / np.pi, 0.5)), -np.pi, angles * 0.5)
    q = x * x
    sine = fma(q, fma(q, fma(q, fma(q, -1 / 39916800, 1 / 362880), -1 / 5040), 1 / 120), -1 / 6)
    sine = fma(sine, q * x, x)
    cosine = fma(q, fma(q, fma(q, fma(q, fma(q, -1 / 3628800, 1 / 40320), -1 / 720), 1 / 24), -0.5), 1.0)
    return joined(cosine * cosine - sine * sine, (sine + sine) * cosine)
