"""Maps of whole-numbered labels, from NumPy and NIfTI files."""

import gzip
import hashlib
import io
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from sirfarm.errors import InputError
from sirfarm.recipe.files import reading
from sirfarm.recipe.folders import FileType, Member
from sirfarm.recipe.units import MM

MOST_VOXELS = 2**28
HIGHEST_LABEL = 2**16 - 1

_SUFFIXES = (".npy", ".nii", ".nii.gz")
_METRES = {"meter": 1.0, "mm": MM, "micron": 1e-6, "unknown": MM}
_MOST_SHEAR = 0.01  # the cosine between two axes
_BLOCK = 2**22


@dataclass(frozen=True)
class MapSummary:
    """Of a map with 2 or 3 axes. Only NIfTI has a `spacing`, and its axes run right, forward and up."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...] | None
    labels: frozenset[int]


@lru_cache(maxsize=1)
def read_labels(member: Member) -> np.ndarray:
    return _read(member)[0]


def _check(member: Member) -> tuple[str, MapSummary]:
    """The digest is that of the labels and their spacing, however they were saved."""
    labels, spacing = _read(member)
    hashed, found = hashlib.sha256(repr((labels.shape, spacing)).encode()), np.zeros(HIGHEST_LABEL + 1, bool)
    rows = max(1, _BLOCK // labels[0].size)
    for first in range(0, len(labels), rows):
        block = np.ascontiguousarray(labels[first : first + rows], "<u2")
        hashed.update(block.data)
        found[block] = True
    return hashed.hexdigest(), MapSummary(labels.shape, spacing, frozenset(np.flatnonzero(found).tolist()))


def _read(member: Member) -> tuple[np.ndarray, tuple[float, ...] | None]:
    name = member.path.lower()
    if not name.endswith(_SUFFIXES):
        raise InputError(f"{member.path} does not end in {', '.join(_SUFFIXES)}. Save the map as one.")
    if name.endswith(".npy"):
        with reading(member.path, "Save a plain array of whole numbers with numpy.save."):
            return _whole(member, _read_npy(member)), None
    with reading(member.path, "Save it again as NIfTI, in one file."):
        values, spacing = _read_nifti(member)
        return _whole(member, values), spacing


def _check_array(member: Member, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"{member.path} holds something other than numbers. Save whole-numbered labels.")
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise InputError(f"{member.path} has the shape {shape}. Save one label a voxel, on 2 or 3 axes.")
    if math.prod(shape) > MOST_VOXELS:
        raise InputError(f"{member.path} has the shape {shape}. Crop it to within {MOST_VOXELS:,} voxels.")


def _read_npy(member: Member) -> np.ndarray:
    content, npy = member.read(), np.lib.format
    file = io.BytesIO(content)
    header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = header(file)
    _check_array(member, shape, dtype)
    values = np.frombuffer(content, dtype, math.prod(shape), file.tell())
    return values.reshape(shape, order="F" if fortran else "C")


def _read_nifti(member: Member) -> tuple[np.ndarray, tuple[float, ...]]:
    try:
        import nibabel
    except ImportError:
        raise InputError(
            f"{member.path} needs nibabel, which is not installed. Run pip install 'sirfarm[nifti]'."
        ) from None
    content = member.read()
    file: Any = gzip.open(io.BytesIO(content)) if content[:2] == b"\x1f\x8b" else io.BytesIO(content)  # noqa: SIM115
    is_second = file.read(8)[4:7] == b"n+2"
    file.seek(0)
    image = (nibabel.Nifti2Image if is_second else nibabel.Nifti1Image).from_stream(file)
    shape = (*image.shape, 1, 1)[:3] if math.prod(image.shape[3:]) == 1 else image.shape
    _check_array(member, shape, image.get_data_dtype())
    affine = _affine(member, image)
    orientation = nibabel.io_orientation(affine)
    values = nibabel.apply_orientation(np.asarray(image.dataobj).reshape(shape), orientation)
    file.read(1)  # gzip checks its sum on reaching the end
    sizes = np.linalg.norm(affine[:3, :3], axis=0)[np.argsort(orientation[:, 0])]
    sizes = sizes * _METRES[image.header.get_xyzt_units()[0]]
    kept = [axis for axis in range(3) if values.shape[axis] > 1]
    kept = kept if len(kept) == 2 else [0, 1, 2]
    spacing = tuple(float(f"{sizes[axis]:.6g}") for axis in kept)  # the header has single precision
    return values.reshape([values.shape[axis] for axis in kept]), spacing


def _affine(member: Member, image: Any) -> np.ndarray:
    """Where a header gives no orientation, the standard has the axes run right, forward and up."""
    header = image.header
    oriented = header["sform_code"] or header["qform_code"]
    affine = np.array(image.affine if oriented else np.diag([*header["pixdim"][1:4], 1]), float)
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        raise InputError(f"{member.path} has voxels of size {sizes.tolist()}. Correct its header.")
    directions = affine[:3, :3] / sizes
    if np.abs(directions.T @ directions - np.eye(3)).max() > _MOST_SHEAR:
        raise InputError(f"{member.path} has sheared voxels. Resample it onto a rectangular grid.")
    return affine


def _whole(member: Member, values: np.ndarray) -> np.ndarray:
    low, high = values.min(), values.max()
    fault = low if not low >= 0 else high if float(high) > HIGHEST_LABEL else None
    if fault is None:
        labels = values.astype(np.uint8 if high < 256 else np.uint16, copy=False)
        if values.dtype.kind != "f" or not (fractions := labels != values).any():
            return labels
        fault = values[np.unravel_index(fractions.argmax(), values.shape)]
    raise InputError(
        f"{member.path} holds {fault:g}, but labels are whole numbers from 0 to {HIGHEST_LABEL:,}. "
        "Relabel it, and resample label maps by nearest neighbour only."
    )


LABEL_MAPS = FileType("label map", _SUFFIXES, 2 * 2**30 + 2**16, _check, threads=1)
