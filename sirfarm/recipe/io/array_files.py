"""The arrays that a recipe takes from files. Nothing is unpickled, and sizes are checked before reading."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from sirfarm.errors import InputError
from sirfarm.recipe.io.csv_tables import read_columns, read_grid
from sirfarm.recipe.io.matlab import list_fields, list_variables, read_variables
from sirfarm.recipe.io.paths import locate
from sirfarm.recipe.io.text_encoding import check_file
from sirfarm.recipe.units import MM

MAX_SCATTERERS = 50_000_000
MAX_DELAYS = 2**25  # transmits times elements, over all sequences

_MAX_BYTES = 2 * 2**30
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_POSITIONS = ("phantom_positions", "positions", "phantom_position", "position", "pos")
_AMPLITUDES = ("phantom_amplitudes", "amplitudes", "phantom_amplitude", "amplitude", "amp", "amps")
_MATLAB_CURE = "Save it from MATLAB with -v7 or -v7.3."


def digest(numbers: np.ndarray) -> str:
    """Identifies an array by its numbers, whatever file they were saved in."""
    canonical = np.ascontiguousarray(np.where(np.isnan(numbers), np.nan, numbers + 0.0), "<f8")
    hashed = hashlib.sha256(repr(canonical.shape).encode())
    hashed.update(canonical.data)
    return f"sha256:{hashed.hexdigest()}"


def read_matrix(folder: Path, name: str, columns: Sequence[str] = (), unit: str = "") -> np.ndarray:
    """A table in the unit of its key, with its columns in the order of `columns` if a header names them."""
    path = find_file(folder, name)
    table = read_array(path, MAX_DELAYS, columns=columns, unit=unit)
    if not table.size:
        raise InputError(f"{path} holds no numbers. Save a table of rows and columns.")
    return table


def read_array(
    path: Path, most: int, *, axes: int = 2, columns: Sequence[str] = (), unit: str = ""
) -> np.ndarray:
    """The one array of a file of any format, with two axes or more."""
    if path.suffix.lower() == ".npy":
        return _read_npy(path, most, axes)
    if path.suffix.lower() == ".mat":
        return _read_matlab_array(path, most, axes)
    table = read_grid(path, most, columns, unit)
    _check_shape(path, table.shape, most, axes)
    return table


def read_scatterers(folder: Path, name: str) -> np.ndarray:
    """Rows of x, y and z in metres, and amplitude."""
    path = find_file(folder, name)
    suffix = path.suffix.lower()
    if suffix in TEXT_SUFFIXES:
        rows = read_columns(path, ("x_mm", "y_mm", "z_mm", "amplitude")) * [MM, MM, MM, 1]
    else:
        rows = _read_npy(path, 4 * MAX_SCATTERERS) if suffix == ".npy" else _read_field_ii(path)
    if rows.shape[1] != 4:
        raise InputError(f"{path} has the shape {rows.shape}. Save one row (x, y, z, amplitude) a scatterer.")
    if not len(rows):
        raise InputError(f"{path} holds no scatterers. Add some, or remove the part.")
    unit = "mm" if suffix in TEXT_SUFFIXES else "metres"
    for faulty, complaint in (
        (~np.isfinite(rows), "has a value that is not finite. Remove or correct it."),
        (np.abs(rows[:, :3]) > 1, f"lies over 1 m from the probe. Check that positions are in {unit}."),
        (np.abs(rows[:, 3:]) > 1e12, "has an amplitude beyond 1e12. Scale the amplitudes down."),
    ):
        if faulty.any():
            raise InputError(f"{path}: scatterer {faulty.any(axis=1).argmax() + 1} {complaint}")
    return rows


def find_file(folder: Path, name: str) -> Path:
    path, suffixes = locate(folder, name), (".npy", ".mat", *TEXT_SUFFIXES)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{name!r} is not the path of a file that ends in {', '.join(suffixes)}.")
    check_file(path, _MAX_BYTES)
    return path


@contextmanager
def reading(path: Path | str, cure: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the libraries answer a damaged file with errors of many types
        raise InputError(f"{path} cannot be read ({str(error).rstrip('.')}). {cure}") from None


def _check_shape(path: Path, shape: tuple[int, ...], most: int, axes: int) -> None:
    if not 1 <= len(shape) <= axes:
        raise InputError(f"{path} has the shape {shape}. Save a table of rows and columns.")
    if math.prod(shape) > most:
        raise InputError(f"{path} holds an array of shape {shape}. Keep it within {most:,} numbers.")


def _real(path: Path, array: Any) -> np.ndarray:
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiub":
        raise InputError(f"{path} holds something other than real numbers. Save a plain, real array.")
    return np.array(array, dtype=float, order="C")


def _read_npy(path: Path, most: int, axes: int = 2) -> np.ndarray:
    with reading(path, "Save a plain array of numbers with numpy.save."):
        mapped = np.lib.format.open_memmap(path, mode="r")  # refuses pickled objects
    _check_shape(path, mapped.shape, most, axes)
    return np.atleast_2d(_real(path, mapped))


def _read_matlab_array(path: Path, most: int, axes: int) -> np.ndarray:
    """Single numbers beside the array, such as a sampling frequency, are passed over."""
    with reading(path, _MATLAB_CURE):
        shapes = {name: shape for name, shape in list_variables(path).items() if shape is not None}
        shapes = {name: shape for name, shape in shapes.items() if math.prod(shape) > 1}
        if len(shapes) != 1:
            raise InputError(
                f"{path} holds {len(shapes)} plain arrays of numbers ({', '.join(list(shapes)[:8]) or 'none'}"
                "), so it is unclear which is meant. Save one array in a file of its own."
            )
        _check_shape(path, next(iter(shapes.values())), most, axes)
        return np.atleast_2d(_real(path, read_variables(path, list(shapes))[0]))


def _read_field_ii(path: Path) -> np.ndarray:
    with reading(path, _MATLAB_CURE):
        variables = list_variables(path)
        if not _field_ii_names(list(variables)):
            variables |= list_fields(path)
        names = _one_phantom(path, list(variables))
        shapes = []
        for name in names:
            if (shape := variables[name]) is None:
                raise InputError(f"{path}: {name} is not a plain array of real numbers. Save it as one.")
            _check_shape(path, shape, 3 * MAX_SCATTERERS, 2)
            shapes.append(shape)
        if not (count := math.prod(shapes[1])):
            return np.empty((0, 4))
        if shapes[0] not in ((count, 3), (3, count)) or count not in shapes[1]:
            raise InputError(
                f"{path} has positions of shape {shapes[0]} and amplitudes of shape {shapes[1]}. "
                "Save them as Field II takes them: N by 3, and N by 1."
            )
        positions, amplitudes = (_real(path, array) for array in read_variables(path, names))
    return np.column_stack([positions if positions.shape[1] == 3 else positions.T, amplitudes.ravel()])


def _field_ii_names(found: list[str]) -> list[list[str]]:
    """The names of the positions and amplitudes: at the top of the file, and in each struct."""
    pairs = []
    for prefix in dict.fromkeys(name[: name.rfind(".") + 1] for name in found):
        pair = [_spelling(found, prefix, words) for words in (_POSITIONS, _AMPLITUDES)]
        for words in zip(_POSITIONS[:2], _AMPLITUDES[:2], strict=True):  # a matching pair comes first
            if all(matching := [_spelling(found, prefix, [word]) for word in words]):
                pair = matching
                break
        if all(pair):
            pairs.append(pair)
    return pairs


def _spelling(found: list[str], prefix: str, words: Sequence[str]) -> str:
    for word in words:
        if prefix + word in found:
            return prefix + word
        alike = [name for name in found if name.startswith(prefix) and name[len(prefix) :].lower() == word]
        if len(alike) == 1:
            return alike[0]
    return ""


def _one_phantom(path: Path, found: list[str]) -> list[str]:
    pairs = _field_ii_names(found)
    if len(pairs) > 1:
        raise InputError(
            f"{path} holds {len(pairs)} phantoms ({', '.join(pair[0] for pair in pairs[:8])}). "
            "Save each in a file of its own."
        )
    if not pairs:
        raise InputError(
            f"{path} holds {', '.join(found[:8]) or 'no variables'}. Save the scatterers as "
            "phantom_positions and phantom_amplitudes, or as positions and amplitudes in one 1 by 1 struct."
        )
    return pairs[0]
