"""The arrays that a recipe takes from files. Nothing is unpickled, and sizes are checked before reading."""

import hashlib
import io
import math
import subprocess
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from sirfarm.errors import InputError
from sirfarm.recipe.delimited import read_columns, read_grid
from sirfarm.recipe.text import check_file
from sirfarm.recipe.units import MM

MOST_SCATTERERS = 50_000_000
MOST_DELAYS = 2**25  # transmits times elements, over all sequences

_MOST_SAMPLES = 2**23  # of waveforms, in one file
_MOST_BYTES = 2 * 2**30
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_MATLAB_NAMES = (("phantom_positions", "phantom_amplitudes"), ("positions", "amplitudes"))

# One damaged byte can crash SciPy's reader outright, so it runs in a process of its own.
_LOADMAT = """
import io, sys, numpy, scipy.io
found = scipy.io.loadmat(sys.stdin.buffer, variable_names=sys.argv[1:])
numpy.savez(packed := io.BytesIO(), **{name: found[name] for name in sys.argv[1:]})
sys.stdout.buffer.write(packed.getbuffer())
"""


def digest(numbers: np.ndarray) -> str:
    """Identifies an array by its numbers, whatever file they were saved in."""
    canonical = np.ascontiguousarray(np.where(np.isnan(numbers), np.nan, numbers + 0.0), "<f8")
    hashed = hashlib.sha256(repr(canonical.shape).encode())
    hashed.update(canonical.data)
    return f"sha256:{hashed.hexdigest()}"


def read_matrix(folder: Path, name: str) -> np.ndarray:
    """A (transmit, element) table, in the unit of its key."""
    path = _locate(folder, name, ".npy", *_TEXT_SUFFIXES)
    return _read_npy(path, MOST_DELAYS) if path.suffix.lower() == ".npy" else read_grid(path)


def read_waveforms(folder: Path, name: str) -> np.ndarray:
    """Of shape (time,), (element, time) or (transmit, element, time). A lone column is one waveform."""
    path = _locate(folder, name, ".npy", *_TEXT_SUFFIXES)
    samples = _read_npy(path, _MOST_SAMPLES, 3) if path.suffix.lower() == ".npy" else read_grid(path)
    _check_size(path, samples.shape, _MOST_SAMPLES)
    if samples.ndim == 2 and 1 in samples.shape:
        samples = samples.ravel()
    if samples.ndim == 2 and (samples.shape[1] == 2 or (len(samples) == 2 and _is_clock(samples[0]))):
        raise InputError(
            f"{path} has {len(samples)} rows of {samples.shape[1]} values: perhaps times beside samples, "
            "or numbers cut at decimal commas. Save the samples alone, with decimal points: one column, "
            "or one row for each element."
        )
    if len(faults := np.argwhere(~np.isfinite(samples))):
        raise InputError(f"{path}: sample {faults[0, -1] + 1} is not finite. Correct it.")
    if not samples.any():
        raise InputError(f"{path} holds no sample other than 0. Save a waveform in it.")
    return samples


def _is_clock(values: np.ndarray) -> bool:
    """Whether a row counts up evenly, as times do."""
    steps = np.diff(values)
    return len(steps) >= 15 and bool(steps.min() > 0 and np.ptp(steps) < 1e-3 * steps.min())


def read_scatterers(folder: Path, name: str) -> np.ndarray:
    """Rows of x, y and z in metres, and amplitude."""
    path = _locate(folder, name, ".npy", ".mat", *_TEXT_SUFFIXES)
    suffix = path.suffix.lower()
    if suffix in _TEXT_SUFFIXES:
        rows = read_columns(path, ("x_mm", "y_mm", "z_mm", "amplitude")) * [MM, MM, MM, 1]
    else:
        rows = _read_npy(path, 4 * MOST_SCATTERERS) if suffix == ".npy" else _read_matlab(path)
    if rows.shape[1] != 4:
        raise InputError(f"{path} has the shape {rows.shape}. Save one row (x, y, z, amplitude) a scatterer.")
    if not len(rows):
        raise InputError(f"{path} holds no scatterers. Add some, or remove the part.")
    unit = "mm" if suffix in _TEXT_SUFFIXES else "metres"
    for faulty, complaint in (
        (~np.isfinite(rows), "has a value that is not finite. Remove or correct it."),
        (np.abs(rows[:, :3]) > 1, f"lies over 1 m from the probe. Check that positions are in {unit}."),
        (np.abs(rows[:, 3:]) > 1e12, "has an amplitude beyond 1e12. Scale the amplitudes down."),
    ):
        if faulty.any():
            raise InputError(f"{path}: scatterer {faulty.any(axis=1).argmax() + 1} {complaint}")
    return rows


def _locate(folder: Path, name: str, *suffixes: str) -> Path:
    path = folder / name
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{name!r} is not the path of a file that ends in {', '.join(suffixes)}.")
    check_file(path, _MOST_BYTES)
    return path


@contextmanager
def reading(path: Path | str, cure: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the libraries answer a damaged file with errors of many types
        raise InputError(f"{path} cannot be read ({str(error).rstrip('.')}). {cure}") from None


def _check_size(path: Path, shape: tuple[int, ...], most: int) -> None:
    if math.prod(shape) > most:
        raise InputError(f"{path} holds an array of shape {shape}. Keep it within {most:,} numbers.")


def _real(path: Path, array: Any) -> np.ndarray:
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiub":
        raise InputError(f"{path} holds something other than real numbers. Save a plain, real array.")
    return np.array(array, dtype=float, order="C")


def _read_npy(path: Path, most: int, axes: int = 2) -> np.ndarray:
    with reading(path, "Save a plain array of numbers with numpy.save."):
        mapped = np.lib.format.open_memmap(path, mode="r")  # refuses pickled objects
    _check_size(path, mapped.shape, most)
    if not 1 <= mapped.ndim <= axes:
        raise InputError(f"{path} has the shape {mapped.shape}. Save a table of rows and columns.")
    return np.atleast_2d(_real(path, mapped))


def _read_matlab(path: Path) -> np.ndarray:
    import h5py  # imported here: few recipes need it

    with reading(path, "Save it from MATLAB with -v7 or -v7.3."):
        arrays = _read_matlab_hdf5(path) if h5py.is_hdf5(path) else _read_matlab_5(path)
    positions, amplitudes = (_real(path, array) for array in arrays)
    count = amplitudes.size
    if positions.shape != (count, 3) or amplitudes.shape not in ((count,), (count, 1), (1, count)):
        raise InputError(
            f"{path} has positions of shape {positions.shape} and amplitudes of shape {amplitudes.shape}. "
            "Save them as Field II takes them: N by 3, and N by 1."
        )
    return np.column_stack([positions, amplitudes.ravel()])


def _matlab_names(path: Path, found: Collection[str]) -> tuple[str, str]:
    for names in _MATLAB_NAMES:
        if all(name in found for name in names):
            return names
    raise InputError(
        f"{path} holds {', '.join(list(found)[:8]) or 'no variables'}. "
        "Save the scatterers as phantom_positions and phantom_amplitudes."
    )


def _read_matlab_5(path: Path) -> list[Any]:
    from scipy.io import whosmat

    with path.open("rb") as file:
        shapes = {name: shape for name, shape, _ in whosmat(file)}
    names = _matlab_names(path, shapes)
    for name in names:
        _check_size(path, shapes[name], 3 * MOST_SCATTERERS)
    with path.open("rb") as file:
        child = subprocess.run(
            [sys.executable, "-P", "-c", _LOADMAT, *names], stdin=file, capture_output=True
        )
    if child.returncode:
        raise ValueError("it is damaged, or its variables are not plain arrays")
    with np.load(io.BytesIO(child.stdout), allow_pickle=False) as arrays:
        return [arrays[name] for name in names]


def _read_matlab_hdf5(path: Path) -> list[Any]:
    import h5py

    arrays = []
    with h5py.File(path, "r") as file:
        for name in _matlab_names(path, list(file)):
            item = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
            if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
                raise InputError(f"{path}: {name} is not a plain array in this file. Save it as one.")
            _check_size(path, item.shape, 3 * MOST_SCATTERERS)
            arrays.append(item[...].T)  # MATLAB stores columns first
    return arrays
