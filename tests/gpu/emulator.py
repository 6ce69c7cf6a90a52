"""CUDA source, compiled by g++ against `shim.h` and launched with the checks that a device would make."""

import ctypes
import re
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path

import numpy as np

MAX_BLOCKS, MAX_THREADS = (2**31 - 1, 65535, 65535), 1024
_one_at_a_time = threading.Lock()  # the shim keeps its fibres in globals


class LaunchError(RuntimeError):
    pass


@cache
def compiled(code, options):
    names = re.findall(r'extern "C" __global__ void (?:__launch_bounds__\(.*?\))?\s*(\w+)\(', code)
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "kernels.cpp"), Path(folder, "kernels.so")
        source.write_text(code + "".join(f"EXPORT({name})\n" for name in names))
        flags = ["-O2", "-shared", "-fPIC", "-U_FORTIFY_SOURCE", "-fcf-protection=none", "-fno-gnu-unique"]
        shim = Path(__file__).with_name("shim.h")
        subprocess.run(["g++", *flags, *options, "-include", shim, source, "-o", library], check=True)
        return ctypes.CDLL(str(library))


def launch(library, name, grid, block, arguments, *, backward):
    """`arguments` are NumPy scalars, and arrays that stand for device memory."""
    if not (
        isinstance(grid, tuple) and isinstance(block, tuple) and all(type(n) is int for n in grid + block)
    ):
        raise TypeError(f"{name}: the grid {grid} and the block {block} must be tuples of int")
    grid, block = (*grid, 1, 1)[:3], (*block, 1, 1)[:3]
    if min(grid + block) < 1 or np.greater(grid, MAX_BLOCKS).any() or np.prod(block) > MAX_THREADS:
        raise LaunchError(f"{name}: invalid configuration {grid}, {block}")
    signature = getattr(library, f"signature_{name}")
    signature.restype = ctypes.c_char_p
    wanted = signature().decode().split()
    given = ["*" * isinstance(a, np.ndarray) + a.dtype.str[1:] for a in arguments]
    if given != wanted:
        raise TypeError(f"{name} takes {wanted}, but was given {given}")
    if not all(a.flags.c_contiguous for a in arguments):
        raise ValueError(f"{name} was given an array that is not contiguous")
    values = [
        np.array(a.ctypes.data, np.uintp) if isinstance(a, np.ndarray) else np.array(a) for a in arguments
    ]
    pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
    with _one_at_a_time:
        if not getattr(library, f"launch_{name}")(
            (ctypes.c_uint * 6)(*grid, *block), pointers, int(backward)
        ):
            raise LaunchError(f"{name}: the threads of a block did not meet at one barrier")
