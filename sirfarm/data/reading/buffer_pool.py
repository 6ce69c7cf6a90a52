"""Memory for batches, used again once nothing refers to it. Fresh pages cost more than reading into them."""

import math
import weakref
from collections import defaultdict, deque
from functools import partial

import numpy as np

_MIN_BYTES = 2**20  # the allocator keeps smaller blocks by itself


class BufferPool:
    """Keeps up to `most` unused blocks of each size."""

    def __init__(self, most: int) -> None:
        self._free: dict[int, deque[np.ndarray]] = defaultdict(partial(deque, maxlen=most))

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        if (size := math.prod(shape) * dtype.itemsize) < _MIN_BYTES:
            return np.empty(shape, dtype)
        free = self._free[size]
        block = free.pop() if free else np.empty(size, np.uint8)
        # Through a memoryview, so that every view and tensor of it keeps the loan alive, not just the block.
        loan = np.frombuffer(block.data, dtype)
        weakref.finalize(loan, free.append, block)
        return loan.reshape(shape)

    def release(self) -> None:
        for free in self._free.values():
            free.clear()
