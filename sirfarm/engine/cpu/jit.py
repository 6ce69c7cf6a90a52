"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable, Iterable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.extending import register_jitable

# Numba's cache notices an edit to a kernel's own file only. With this in its name, it notices any.
_SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:10]

# Kernels are serial and release the GIL, since Dask spreads the work. They allocate nothing, so they
# can go without Numba's reference counts, which cost an atomic operation for each array in each call.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_INLINED: dict[str, Any] = _OPTIONS | {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "forceinline": True,
}


def kernel(function: Any, helpers: Iterable[Any] = ()) -> Callable[..., Any]:
    """Compile a function that Python calls, and keep the result on disk where a folder is writable.

    `helpers` are the plain Python functions that it calls.
    """
    for helper in helpers:
        register_jitable(**_INLINED)(helper)
    renamed = FunctionType(function.__code__, function.__globals__, function.__name__)
    renamed.__qualname__, renamed.__doc__ = f"{function.__name__}_{_DIGEST}", function.__doc__
    try:
        return numba.njit(cache=True, **_OPTIONS)(renamed)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(renamed)


def stage(function: Any) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return numba.njit(**_INLINED)(function)
