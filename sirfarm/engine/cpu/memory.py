"""Arrays laid out for the cache."""

import math
from typing import Any

import numpy as np

from sirfarm.model.checks import Array


def aligned_zeros(shape: int | tuple[int, ...], dtype: Any) -> Array:
    """Zeros that begin on a cache line."""
    size = int(math.prod(shape) if isinstance(shape, tuple) else shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    skip = -memory.ctypes.data % 64
    return memory[skip : skip + size].view(dtype).reshape(shape)


def aligned(values: Array, dtype: Any) -> Array:
    copy = aligned_zeros(values.shape, dtype)
    copy[...] = values
    return copy


def odd_lines(floats: float) -> int:
    """At least so many floats, in an odd number of cache lines: rows of that length share no cache set."""
    return (-(-math.ceil(floats) // 16) | 1) * 16


class Buffer:
    """Memory that serves again and again, since fresh pages cost more than much of the work done in them."""

    def __init__(self, dtype: Any) -> None:
        self._memory = aligned_zeros(0, dtype)

    def take(self, *shape: int) -> Array:
        """An aligned array that holds zeros, or whatever the last one was left with."""
        size = math.prod(shape)
        if size > len(self._memory):
            self._memory = aligned_zeros(2 * size, self._memory.dtype)
        return self._memory[:size].reshape(shape)
