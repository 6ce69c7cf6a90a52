"""Arrays in MATLAB files of version 5 (saved with -v6 or -v7) and 7.3. Their shapes are known unread."""

import io
import math
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

_CLASSES = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_LARGEST_CHUNK = 2**25  # numbers; a chunk is unpacked whole, however little of it the array uses

# One damaged byte can crash SciPy's reader outright, so it runs in a process of its own.
_LOADMAT = """
import io, sys, numpy, scipy.io
found = scipy.io.loadmat(sys.stdin.buffer, variable_names=sys.argv[1:])
numpy.savez(packed := io.BytesIO(), *(found[name] for name in sys.argv[1:]))
sys.stdout.buffer.write(packed.getbuffer())
"""


def list_variables(path: Path) -> dict[str, tuple[int, ...] | None]:
    """The shape of each variable, or None for one that is no plain array of numbers."""
    import h5py  # imported here: few recipes need it

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return {name: _shape(file, name) for name in file if not name.startswith("#")}
    from scipy.io import whosmat

    with path.open("rb") as file:
        return {name: shape if kind in _CLASSES else None for name, shape, kind in whosmat(file)}


def read_variables(path: Path, names: Sequence[str]) -> list[np.ndarray]:
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return [np.asarray(file[name][...]).T for name in names]  # MATLAB stores columns first
    with path.open("rb") as file:
        command = [sys.executable, "-P", "-c", _LOADMAT, *names]
        child = subprocess.run(command, stdin=file, capture_output=True)
    if child.returncode:
        raise ValueError("it is damaged, or its variables are not plain arrays")
    with np.load(io.BytesIO(child.stdout), allow_pickle=False) as arrays:
        return list(arrays.values())


def _shape(file: Any, name: str) -> tuple[int, ...] | None:
    import h5py

    item = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
    if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
        return None
    kind = item.attrs.get("MATLAB_class", "double")  # text is stored as whole numbers
    if (kind.decode() if isinstance(kind, bytes) else kind) not in _CLASSES or item.dtype.kind not in "fiub":
        return None
    if math.prod(item.chunks or ()) > max(item.size, _LARGEST_CHUNK):
        return None
    return (0, 0) if item.attrs.get("MATLAB_empty") else item.shape[::-1]  # an empty array stores its shape
