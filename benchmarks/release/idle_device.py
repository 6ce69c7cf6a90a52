"""A stand-in for CuPy that takes no time, so that only the host's work is left to measure.

Its arrays have shapes and types but no values, its kernels do nothing, and transfers are free. It says
nothing about the speed of any real device, nor about what CuPy itself spends on a launch.
"""

import sys
from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any

import numpy as np


class Array:
    """Wraps a NumPy view whose strides are all 0."""

    __array_ufunc__ = None

    def __init__(self, shape: Any, dtype: Any = float) -> None:
        shape = (shape,) if np.ndim(shape) == 0 else tuple(shape)
        self._view = np.ndarray(shape, dtype, _MEMORY, 0, (0,) * len(shape))
        self.shape, self.dtype, self.size = self._view.shape, self._view.dtype, self._view.size

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Any:
        return (self[n] for n in range(len(self)))

    def __getitem__(self, index: Any) -> "Array":
        index = index if isinstance(index, tuple) else (index,)
        if not any(isinstance(each, Array) for each in index):
            return _like(self._view[(*index, ...) if ... not in index else index])
        place = next(n for n, each in enumerate(index) if isinstance(each, Array))
        return _take(self, index[place], len(self.shape) - len(index) + place if ... in index else place)

    def __setitem__(self, index: Any, values: Any) -> None:
        pass

    def __matmul__(self, other: "Array") -> "Array":
        batch = np.broadcast_shapes(self.shape[:-2], other.shape[:-2])
        return Array((*batch, self.shape[-2], other.shape[-1]), np.result_type(self.dtype, other.dtype))

    def __add__(self, other: Any) -> "Array":
        if not isinstance(other, Array):
            return self
        return Array(np.broadcast_shapes(self.shape, other.shape), np.result_type(self.dtype, other.dtype))

    __radd__ = __sub__ = __mul__ = __rmul__ = __truediv__ = __mod__ = __add__

    def view(self, dtype: Any) -> "Array":
        return Array(
            (*self.shape[:-1], self.shape[-1] * self.dtype.itemsize // np.dtype(dtype).itemsize), dtype
        )

    def astype(self, dtype: Any, copy: bool = True) -> "Array":
        return Array(self.shape, dtype)

    def reshape(self, *shape: Any) -> "Array":
        return _like(self._view.reshape(*shape))

    def swapaxes(self, first: int, second: int) -> "Array":
        return _like(self._view.swapaxes(first, second))

    def sum(self, axis: int) -> "Array":
        return Array(np.delete(self.shape, axis), self.dtype)

    def copy(self) -> "Array":
        return self

    conj = __neg__ = copy
    T = property(lambda self: _like(self._view.T))
    real = imag = property(lambda self: _like(self._view.real))


_MEMORY = bytes(16)


def _like(values: Any, dtype: Any = None) -> Array:
    return Array(values.shape, dtype or values.dtype)


def _take(values: Array, indices: Array, axis: int) -> Array:
    return Array((*values.shape[:axis], *indices.shape, *values.shape[axis + 1 :]), values.dtype)


def _transform(length: Any, kind: Any) -> Any:
    def transform(values: Array, n: int | None = None, **_: Any) -> Array:
        return Array((*values.shape[:-1], length(n or values.shape[-1])), kind(values.dtype))

    return transform


def install() -> None:
    """Put the stand-in where `import cupy` finds it."""

    def nothing(*_: Any, **__: Any) -> int:
        return 0

    def to_complex(dtype: Any) -> Any:
        return np.result_type(dtype, np.complex64)

    pool = SimpleNamespace(free_bytes=nothing, used_bytes=nothing, get_limit=nothing, free_all_blocks=nothing)
    fft = SimpleNamespace(
        fft=_transform(int, to_complex),
        ifft=_transform(int, to_complex),
        rfft=_transform(lambda n: n // 2 + 1, to_complex),
        irfft=_transform(int, lambda dtype: np.finfo(dtype).dtype),
    )
    stream = type("Stream", (nullcontext,), {"__init__": lambda self, **_: nullcontext.__init__(self)})
    cupy = type(sys)("cupy")
    vars(cupy).update(
        empty=Array,
        zeros=Array,
        arange=lambda count: Array(count, int),
        asarray=lambda values, dtype=None: _like(values, dtype),
        asnumpy=lambda values: np.zeros(values.shape, values.dtype),
        ascontiguousarray=_like,
        exp=_like,
        take=_take,
        matmul=nothing,
        concatenate=lambda arrays: Array((sum(map(len, arrays)), *arrays[0].shape[1:]), arrays[0].dtype),
        RawModule=lambda **_: SimpleNamespace(get_function=lambda name: nothing),
        get_default_memory_pool=lambda: pool,
        _core=SimpleNamespace(set_compute_type=nothing),
        cuda=SimpleNamespace(
            Stream=stream,
            memory=SimpleNamespace(OutOfMemoryError=MemoryError),
            runtime=SimpleNamespace(
                memGetInfo=lambda: (2**36, 2**36), getDevice=nothing, deviceSynchronize=nothing
            ),
        ),
    )
    scipy = SimpleNamespace(fft=fft)
    modules: dict[str, Any] = {"cupy": cupy, "cupyx": SimpleNamespace(scipy=scipy)}
    sys.modules.update(modules | {"cupyx.scipy": scipy, "cupyx.scipy.fft": fft})
