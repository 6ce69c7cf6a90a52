"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core.registry import cpu_target
from numba.extending import is_jitted, register_jitable

# What any kernel may use without importing a stage from it.
_SHARED = [Path(__file__).parents[1] / name for name in ("cpu/jit.py", "cpu/vectors.py", "spline.py")]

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
    helpers = list(helpers)
    for helper in helpers:
        register_jitable(**_INLINED)(helper)
    renamed = FunctionType(function.__code__, function.__globals__, function.__name__)
    renamed.__qualname__ = f"{function.__name__}_{_digest([function, *helpers])}"
    renamed.__doc__ = function.__doc__
    try:
        return numba.njit(cache=True, **_OPTIONS)(renamed)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(renamed)


def stage(function: Any) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return numba.njit(**_INLINED)(function)


@cache
def code_digest() -> str:
    """A hash of the source of the engine and the model, and of the compiler and the processor that run it."""
    package = Path(__file__).parents[2]
    paths = sorted(path for folder in ("engine", "model") for path in (package / folder).rglob("*.py"))
    target = numba.__version__, cpu_target.target_context.codegen().magic_tuple()
    return hashlib.sha256(b"".join([repr(target).encode(), *map(Path.read_bytes, paths)])).hexdigest()


def _digest(functions: list[Any]) -> str:
    """A hash of these functions' modules, of the modules whose stages they import, and of their constants.

    Numba's cache notices an edit to a kernel's own file only. With this in its name, it notices the others.
    """
    digest, seen = hashlib.sha256(b"".join(path.read_bytes() for path in _SHARED)), set()
    while functions:
        function = functions.pop()
        if (file := function.__code__.co_filename) not in seen:
            seen.add(file)
            values = [value for _, value in sorted(function.__globals__.items())]
            digest.update(Path(file).read_bytes())
            digest.update(repr([value for value in values if isinstance(value, int | float)]).encode())
            functions += [value.py_func for value in values if is_jitted(value)]
    return digest.hexdigest()[:10]
