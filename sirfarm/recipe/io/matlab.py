"""Arrays in MATLAB files of version 5 (saved with -v6 or -v7) and 7.3. Their shapes are known unread."""

import io
import json
import math
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

_CLASSES = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_LARGEST_CHUNK = 2**25  # numbers; a chunk is unpacked whole, however little of it the array uses

# One damaged byte can crash SciPy's reader outright, so it runs in a process of its own.
_LOADMAT = """
import io, json, sys, numpy, scipy.io
def fields(name, item):
    if isinstance(item, numpy.ndarray) and item.dtype.names and item.size == 1:
        for field in item.dtype.names:
            yield from fields(f"{name}.{field}", item.flat[0][field])
    else:
        yield name, item
def shape(item):
    return item.shape if isinstance(item, numpy.ndarray) and item.dtype.kind in "fiub" else None
task, *names = sys.argv[1:]
roots = list(dict.fromkeys(name.split(".")[0] for name in names))
loaded = scipy.io.loadmat(sys.stdin.buffer, variable_names=list(roots))
found = dict(pair for root in roots for pair in fields(root, loaded[root]))
if task == "list":
    print(json.dumps({name: shape(item) for name, item in found.items()}))
else:
    numpy.savez(packed := io.BytesIO(), *(found[name] for name in names))
    sys.stdout.buffer.write(packed.getbuffer())
"""
_DEEPEST_STRUCT = 4


def list_variables(path: Path) -> dict[str, tuple[int, ...] | None]:
    """The shape of each variable, or None for one that is no plain array of numbers."""
    import h5py  # imported here: few recipes need it

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return {name: _shape(file, name) for name in file if not name.startswith("#")}
    from scipy.io import whosmat

    with path.open("rb") as file:
        return {name: shape if kind in _CLASSES else None for name, shape, kind in whosmat(file)}


def list_fields(path: Path) -> dict[str, tuple[int, ...] | None]:
    """The same for the fields of single structs, under names such as phantom.positions."""
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return {name: shape for name, shape in _fields(file, "") if "." in name}
    from scipy.io import whosmat

    with path.open("rb") as file:
        structs = [name for name, shape, kind in whosmat(file) if kind == "struct" and math.prod(shape) == 1]
    shapes = json.loads(_load(path, "list", structs)) if structs else {}
    return {name: shape and tuple(shape) for name, shape in shapes.items()}


def read_variables(path: Path, names: Sequence[str]) -> list[np.ndarray]:
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            items = (file[name.replace(".", "/")] for name in names)
            return [np.asarray(item[...]).T for item in items]  # MATLAB stores columns first
    with np.load(io.BytesIO(_load(path, "read", names)), allow_pickle=False) as arrays:
        return list(arrays.values())


def _load(path: Path, task: str, names: Sequence[str]) -> bytes:
    with path.open("rb") as file:
        command = [sys.executable, "-P", "-c", _LOADMAT, task, *names]
        child = subprocess.run(command, stdin=file, capture_output=True)
    if child.returncode:
        raise ValueError("it is damaged, or its variables are not plain arrays")
    return child.stdout


def _fields(group: Any, prefix: str) -> Iterator[tuple[str, tuple[int, ...] | None]]:
    import h5py

    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        if isinstance(group[name], h5py.Group) and prefix.count(".") < _DEEPEST_STRUCT:
            yield from _fields(group[name], f"{prefix}{name}.")
        else:
            yield prefix + name, _shape(group, name)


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
