"""Chunk shapes for one sample of RF or of a label."""

import math

_MAX_BYTES = 2**20
_SMALL_BYTES = 2**14  # below this, a chunk costs more to find and check than to read


def bulk_chunk(shape: tuple[int, ...], itemsize: int, split_axes: int) -> tuple[int, ...]:
    """One frame, cut to about a megabyte along its first `split_axes` axes; or several small frames."""
    chunk = [max(size, 1) for size in shape]
    for axis in range(min(split_axes, len(chunk))):
        row = math.prod(chunk[axis + 1 :]) * itemsize
        limit = _MAX_BYTES if axis else _SMALL_BYTES
        chunk[axis] = _side(chunk[axis], max(1, limit // row), row)
        if row <= limit:
            break
    return tuple(chunk)


def _side(size: int, limit: int, row_bytes: int) -> int:
    """A divisor of `size`, which needs no padding, unless all divisors up to `limit` are far too small."""
    even = next(n for n in range(min(limit, size), 0, -1) if size % n == 0)
    if even * row_bytes >= _SMALL_BYTES or 2 * even >= min(limit, size):
        return even
    return math.ceil(size / math.ceil(size / limit))
