"""The compiled passes over every value of RF.

A seed must keep its noise, so this is NumPy's float32 ziggurat on PCG64, value for value. It is several
times faster, because the generator is inlined and the sign takes no branch.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.random import _constants as ziggurat

from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.vectors import fma, item, like, load, total
from sirfarm.model.checks import Array

_HIGH, _LOW = np.uint64(0x2360ED051FC65DA4), np.uint64(0x4385DF649FCCF645)  # PCG64's multiplier
_RUN = 4096
_WORDS = 1024  # of 32 bits, drawn at a time
# By the low nine bits of a word, which are a strip and a sign.
_WIDTHS = np.concatenate([ziggurat.wi_float, -ziggurat.wi_float])
_INNER = np.tile(ziggurat.ki_float, 2)
_HEIGHTS = ziggurat.fi_float
_TAIL, _INVERSE_TAIL = np.float32(ziggurat.ziggurat_nor_r_f), np.float32(ziggurat.ziggurat_nor_inv_r_f)
_intrinsic: Any = intrinsic


def add_noise(values: Array, level: float, stream: np.random.SeedSequence) -> None:
    """Add `level` times `Generator(PCG64(stream)).standard_normal(len(values), float32)`."""
    seeded = np.random.PCG64(stream).state["state"]
    state = np.array([*divmod(seeded["state"], 1 << 64), *divmod(seeded["inc"], 1 << 64)], np.uint64)
    _add_noise(values, np.float32(level), state, np.empty(_WORDS, np.uint32))


def rms(values: Array) -> float:
    return math.sqrt(_energy(values, np.empty(0)) / len(values))


@kernel
def _energy(values: Array, precision: Array) -> Any:
    whole, squares = len(values) // 16 * 16, like(precision, 0, 16)
    for n in range(0, whole, 16):
        some = like(precision, load(values, n, 16), 16)
        squares = fma(some, some, squares)
    energy = total(squares)
    for n in range(whole, len(values)):
        energy += np.float64(values[n]) ** 2
    return energy


@kernel
def round_to_counts(values: Array, scale: float, counts: Array) -> None:
    """`counts` may begin where `values` do. In runs, only the first then overlaps and is not vectorised."""
    for first in range(0, len(values), _RUN):
        source, target = values[first : first + _RUN], counts[first : first + _RUN]
        for n in range(len(source)):
            target[n] = np.int32(np.rint(source[n] / scale))


@_intrinsic
def _high_product(_: Any, first: Any, second: Any) -> Any:
    """The upper half of the product of two numbers of 64 bits."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(value, wide) for value in values))
        return builder.trunc(builder.lshr(product, wide(64)), values[0].type)

    return types.uint64(types.uint64, types.uint64), emit


@stage
def _draw(state: Array, words: Array) -> None:
    """`state` holds the high and the low half of PCG64's state, and then those of its increment."""
    high, low, high_step, low_step = state[0], state[1], state[2], state[3]
    for n in range(_WORDS // 2):
        high = high * _LOW + high_step + (low * _HIGH + _high_product(low, _LOW))
        low = low * _LOW + low_step
        high += np.uint64(low < low_step)
        mixed, turn = high ^ low, high >> np.uint64(58)
        mixed = mixed >> turn | mixed << (-turn & np.uint64(63))
        words[2 * n], words[2 * n + 1] = mixed, mixed >> np.uint64(32)
    state[0], state[1] = high, low


@stage
def _uniform(state: Array, words: Array, at: int) -> tuple[Any, int]:
    """A number below 1, and the place of the next word."""
    if at == _WORDS:
        _draw(state, words)
        at = 0
    return np.float32(item(words, at) >> 8) * np.float32(2.0**-24), at + 1


@stage
def _tail(state: Array, words: Array, at: int) -> tuple[Any, int]:
    while True:
        first, at = _uniform(state, words, at)
        second, at = _uniform(state, words, at)
        x, y = -_INVERSE_TAIL * np.log1p(-first), -np.log1p(-second)
        if y + y > x * x:
            return _TAIL + x, at


@kernel
def _add_noise(values: Array, level: Any, state: Array, words: Array) -> None:
    n, at = 0, _WORDS
    while n < len(values):
        if at == _WORDS:
            _draw(state, words)
            at = 0
        last = min(_WORDS, at + len(values) - n)
        while at < last:
            word, at = item(words, at), at + 1
            size, strip = word >> 9, word & 511
            x = np.float32(size) * item(_WIDTHS, strip)
            if size >= item(_INNER, strip):
                last, strip = 0, strip & 255  # more words are used now, so `last` must be found anew
                if strip:
                    height, at = _uniform(state, words, at)
                    low, high = item(_HEIGHTS, strip), item(_HEIGHTS, strip - 1)
                    if (high - low) * height + low >= math.exp(-0.5 * x * x):
                        break
                else:
                    x, at = _tail(state, words, at)
                    x = -x if size & 256 else x
            values[np.uint64(n)] += level * x
            n += 1
