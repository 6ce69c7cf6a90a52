"""CuPy as the backend uses it: kernels, streams, transfers and memory."""

import hashlib
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sirfarm.engine.gpu.availability import GpuError, GpuMemoryError
from sirfarm.engine.pulse_echo.postprocess import Library
from sirfarm.wording import format_bytes

Result = TypeVar("Result")
Tables = TypeVar("Tables")

# As in common.cuh.
BUNDLE, THREADS, SEGMENT = 32, 64, 512

SOURCES = Path(__file__).parent
ALIGNMENT = 256  # bytes, as of an allocation, so that cuBLAS picks its kernels by shape alone

_MAX_ROOM = 2**31  # larger batches save no more launches worth counting
_SHARE_OF_FREE = 0.25  # the rest is for traces, spectra and RF, and for the worker's other threads
_GRAIN = 16
_DEFAULT_COMPUTE_TYPE = 1
# How libraries that allocate outside CuPy's pool say that memory has run out.
_NO_MEMORY = (
    *("cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY"),
    *("CUFFT_ALLOC_FAILED", "CUBLAS_STATUS_ALLOC_FAILED"),
)
_UNSPECIFIC = ("CUFFT_INTERNAL_ERROR", "CUBLAS_STATUS_NOT_INITIALIZED")  # memory is one of several causes

_thread = threading.local()


class Device:
    """The current CUDA device, for one precision."""

    def __init__(self, dtype: Any) -> None:
        import cupy
        import cupyx.scipy.fft

        self.xp, self.real = cupy, np.dtype(dtype)
        self.complex = np.result_type(dtype, np.complex64)
        self.library = Library(cupy, cupyx.scipy.fft, _GRAIN)
        # TF32 keeps only 10 bits. CuPy reads CUPY_TF32 once, so nothing public can turn it off again.
        cupy._core.set_compute_type(np.float32, _DEFAULT_COMPUTE_TYPE)

    def launch(
        self, source: Path, name: str, grid: tuple[int, ...], block: tuple[int, ...], *arguments: Any
    ) -> None:
        """A Python int goes as an `int`, and a float as a `double`."""
        scalars: dict[type, Any] = {bool: np.int32, int: np.int32, float: np.float64}
        typed = tuple(scalars[type(a)](a) if type(a) in scalars else a for a in arguments)
        _module(self.xp, source, self.real).get_function(name)(grid, block, typed)

    def upload(self, tables: Tables) -> Tables:
        """Nested tuples and lists with their arrays on the device, which get there in one transfer."""
        arrays = list(_arrays_in(tables))
        places = np.cumsum([0, *(-(-array.nbytes // ALIGNMENT) * ALIGNMENT for array in arrays)]).tolist()
        packed = np.empty(places[-1], np.uint8)
        for array, place in zip(arrays, places, strict=False):
            packed[place : place + array.nbytes].view(array.dtype).reshape(array.shape)[...] = array
        there = self.xp.asarray(packed)
        views = (
            there[place : place + array.nbytes].view(array.dtype).reshape(array.shape)
            for array, place in zip(arrays, places, strict=False)
        )
        return _replaced(tables, views)

    def run(self, work: Callable[[int], Result]) -> Result:
        """Call `work` on this thread's stream, with the bytes that a batch may take; with fewer if it must.

        With 0 it is to use its smallest batches. Its result must not depend on the number.
        """
        xp = self.xp
        pool = xp.get_default_memory_pool()
        (free, total), limit = xp.cuda.runtime.memGetInfo(), pool.get_limit()
        available = min(free + pool.free_bytes(), limit - pool.used_bytes() if limit else total)
        room = int(min(_SHARE_OF_FREE * max(available, 0), _MAX_ROOM))
        with _thread_stream(xp):
            for attempt in (room, room // 4, room // 16, 0):
                try:
                    result = work(attempt)
                except (xp.cuda.memory.OutOfMemoryError, RuntimeError) as error:
                    if isinstance(error, RuntimeError) and not str(error).startswith(
                        _NO_MEMORY + _UNSPECIFIC
                    ):
                        raise
                    cause = error.with_traceback(None)  # whose frames hold the arrays
                    cause.__context__ = None
                    self.free_cached()
                else:
                    if free < _SHARE_OF_FREE * total:  # other processes need what the pool would keep
                        pool.free_all_blocks()
                    return result
        said = f"{type(cause).__name__}: {cause}".rstrip(".: ")
        state = f"{format_bytes(free)} of {format_bytes(total)} free"
        if str(cause).startswith(_UNSPECIFIC):
            raise GpuError(f"A CUDA library failed ({said}), with {state}. Run sirfarm check-gpu.") from cause
        state += f" and a limit of {format_bytes(limit)} for this process" if limit else ""
        raise GpuMemoryError(
            f"The GPU, with {state}, ran out of memory even with the smallest batches ({said})."
        ) from cause

    def free_cached(self) -> None:
        """Return this thread's FFT plans and the pool's unused blocks to the device."""
        self.xp.fft.config.get_plan_cache().clear()
        self.xp.get_default_memory_pool().free_all_blocks()


@contextmanager
def memory_limit(size: int) -> Iterator[None]:
    """Bound the bytes of this process's arrays and FFT work areas on the current device."""
    import cupy

    pool = cupy.get_default_memory_pool()
    before = pool.get_limit()
    pool.set_limit(size=max(size, 1))  # 0 would mean no limit
    try:
        yield
    finally:
        pool.set_limit(size=before)


def blocks(count: int, size: int) -> int:
    """How many blocks of `size` hold `count`."""
    return -(-count // size)


def compile_options(dtype: Any) -> tuple[str, ...]:
    """CuPy's cache does not notice an edit to a header, but it notices an option."""
    digest = hashlib.sha256((SOURCES / "common.cuh").read_bytes()).hexdigest()[:10]
    real = "float" if dtype == np.float32 else "double"
    return "--std=c++17", f"-I{SOURCES}", f"-DREAL={real}", f"-DHEADER_{digest}"


def _thread_stream(xp: Any) -> Any:
    """One stream per thread and device, since CuPy keeps FFT plans and freed memory per stream."""
    streams, key = vars(_thread).setdefault("streams", {}), (xp, xp.cuda.runtime.getDevice())
    if key not in streams:
        streams[key] = xp.cuda.Stream(non_blocking=True)
    return streams[key]


@cache
def _module(xp: Any, source: Path, dtype: Any) -> Any:
    return xp.RawModule(code=source.read_text(encoding="utf-8"), options=compile_options(dtype))


def _arrays_in(item: Any) -> Iterator[np.ndarray]:
    if isinstance(item, np.ndarray):
        yield item
    elif isinstance(item, tuple | list):
        for entry in item:
            yield from _arrays_in(entry)


def _replaced(item: Any, arrays: Iterator[Any]) -> Any:
    if isinstance(item, np.ndarray):
        return next(arrays)
    if isinstance(item, tuple | list):
        return getattr(item, "_make", type(item))([_replaced(entry, arrays) for entry in item])
    return item
