"""A pool of batch buffers, reused once unreferenced. Page faults cost more than the read itself."""

import math
import weakref
from collections import defaultdict, deque
from functools import partial

import numpy as np

_MIN_BYTES = 2**20  # the allocator keeps smaller blocks by itself


class BufferPool:
    """Keeps up to `capacity` unused blocks of each size."""

    def __init__(self, capacity: int) -> None:
        self._free: dict[int, deque[np.ndarray]] = defaultdict(partial(deque, maxlen=capacity))

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        if (size := math.prod(shape) * dtype.itemsize) < _MIN_BYTES:
            return np.empty(shape, dtype)
        free = self._free[size]
        block = free.pop() if free else np.empty(size, np.uint8)
        # Through a memoryview, so that every slice and tensor of it keeps `view` alive, not just the block.
        view = np.frombuffer(block.data, dtype)
        weakref.finalize(view, free.append, block)
        return view.reshape(shape)

    def release(self) -> None:
        for free in self._free.values():
            free.clear()
