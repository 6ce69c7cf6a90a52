"""The array that every format is read into, and the checks that the formats share."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from sirfarm.errors import InputError
from sirfarm.recipe.io.file_sets import Member

MAX_VOXELS = 2**28

# Where the axes of an array point in the phantom by default, by their number.
ARRAY_AXES = {2: ("z", "x"), 3: ("z", "x", "y")}
PATIENT_AXES = {2: ("-x", "-z"), 3: ("-x", "-z", "-y")}  # toward the patient's right, front and head

_METRES = {
    1.0: ("m", "meter", "metre"),
    1e-2: ("cm", "centimeter", "centimetre"),
    1e-3: ("mm", "millimeter", "millimetre"),
    1e-6: ("um", "µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"),
    1e-9: ("nm", "nanometer", "nanometre"),
    0.0254: ("in", "inch"),
}
_BLOCK = 2**22


@dataclass(frozen=True)
class Geometry:
    """The shape, axes and spacing of a `Grid`."""

    shape: tuple[int, ...]
    axes: tuple[str, ...]
    spacing: tuple[float, ...] | None


@dataclass(frozen=True)
class Grid:
    """An array with 2 or 3 axes.

    `axes` says where each points in the phantom by default. `spacing` is the voxel's size along each in
    metres, or None if the file gives none.
    """

    values: np.ndarray
    axes: tuple[str, ...]
    spacing: tuple[float, ...] | None = None

    def digest(self, dtype: DTypeLike) -> str:
        """A digest of the values as `dtype` and of the geometry, whatever the file's format."""
        shape = self.values.shape
        usual = (ARRAY_AXES if self.spacing is None else PATIENT_AXES)[len(shape)]
        geometry = (shape, self.spacing) if self.axes == usual else (shape, self.spacing, self.axes)
        hashed, rows = hashlib.sha256(repr(geometry).encode()), max(1, _BLOCK // self.values[0].size)
        for first in range(0, shape[0], rows):
            hashed.update(np.ascontiguousarray(self.values[first : first + rows], dtype).data)
        return hashed.hexdigest()


def check_array(member: Member, shape: Sequence[int], dtype: DTypeLike = float) -> None:
    """Refuse an array by its header, before it is decoded."""
    shape = tuple(map(int, shape))
    if np.dtype(dtype).kind not in "biuf":
        raise InputError(f"{member.path} holds something other than numbers. Save one real number per voxel.")
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise InputError(f"{member.path} has the shape {shape}. Save one number per voxel, on 2 or 3 axes.")
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(f"{member.path} has the shape {shape}. Crop it to within {MAX_VOXELS:,} voxels.")


def metres_in(unit: str) -> float | None:
    """The length of a unit, or None if it is not a known length."""
    word = unit.strip().lower().removesuffix("s")
    return next((metres for metres, words in _METRES.items() if word in words), None)


def checked_spacing(member: Member, sizes: np.ndarray) -> tuple[float, ...]:
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        raise InputError(f"{member.path} has voxels of size {sizes.tolist()}. Correct its header.")
    return tuple(float(f"{size:.6g}") for size in sizes)  # some headers have single precision
