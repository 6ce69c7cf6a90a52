"""Formats whose header gives voxel sizes and an anatomical orientation: NIfTI, NRRD and MetaImage."""

import gzip
import importlib
import io
import math
import re
import zlib
from dataclasses import replace
from itertools import permutations
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from sirfarm.errors import InputError
from sirfarm.recipe.io.array_files import reading
from sirfarm.recipe.io.file_sets import Member
from sirfarm.recipe.io.grids.grid import PATIENT_AXES, Grid, check_array, checked_spacing, metres_in
from sirfarm.recipe.units import MM

_MAX_SHEAR = 0.01  # the cosine between two axes
_MAX_HEADER_BYTES = 2**20
_LPS = (-1, -1, 1)  # ITK's axes (left, posterior, superior), as signs on right, front and head
_SPACES = {"ras": (1, 1, 1), "las": (-1, 1, 1)}
_STORED_AXES = {2: ("x", "z"), 3: ("x", "z", "-y")}  # the same view as ITK gives a file with no orientation
_NRRD_AXIS_KINDS = ("domain", "space", "???", "none")
_DATA_FILE = re.compile(rb"^[ \t]*(?:ElementDataFile[ \t]*=|data ?file:)[ \t]*(.*?)[ \t]*\r?$\n?", re.M)


def data_file(path: Path) -> Path | None:
    """The file with the voxels of a NRRD or MetaImage header, if that is another file."""
    if not path.name.lower().endswith((".nrrd", ".nhdr", ".mha", ".mhd")):
        return None
    with reading(str(path), "Check its permissions."), path.open("rb") as file:
        found = _DATA_FILE.search(file.read(_MAX_HEADER_BYTES))
        name = found[1].decode() if found else "LOCAL"
    if re.match(r"LIST\b|.*%\d*d", name):
        raise InputError(f"{path} keeps its voxels in several files. Save it as one .mha or .nrrd file.")
    return None if name.upper() == "LOCAL" else path.parent / name


def read_nifti(member: Member) -> Grid:
    nibabel, content = _library(member, "nibabel", "nifti"), member.read()
    file: Any = gzip.open(io.BytesIO(content)) if content[:2] == b"\x1f\x8b" else io.BytesIO(content)  # noqa: SIM115
    is_second = file.read(8)[4:7] == b"n+2"
    file.seek(0)
    image = (nibabel.Nifti2Image if is_second else nibabel.Nifti1Image).from_stream(file)
    header, shape = image.header, _three_axes(image.shape)
    check_array(member, shape, image.get_data_dtype())
    # Where a header gives no orientation, the standard has the axes run right, forward and up.
    oriented = header["sform_code"] or header["qform_code"]
    affine = np.array(image.affine if oriented else np.diag([*header["pixdim"][1:4], 1]), float)
    sizes = _voxel_sizes(member, affine[:3, :3]) * (metres_in(header.get_xyzt_units()[0]) or MM)
    values = np.asarray(image.dataobj).reshape(shape)
    file.read(1)  # gzip checks its sum on reaching the end
    return _reoriented(member, values, sizes, nibabel.io_orientation(affine))


def read_nrrd(member: Member) -> Grid:
    import nrrd  # imported here: few recipes need it

    content, detached = member.read_parts()
    file = io.BytesIO(content)
    header = nrrd.read_header(file)
    for word in "data file", "datafile":
        header.pop(word, None)
    shape = tuple(header["sizes"])
    directions = header.get("space directions", [None] * len(shape))
    kinds = header.get("kinds", ["domain"] * len(shape))
    spatial = [kind.lower() in _NRRD_AXIS_KINDS for kind in kinds]
    if "space directions" in header:
        spatial = [row is not None and not np.isnan(row).all() for row in directions]
    if any(size > 1 and not is_spatial for size, is_spatial in zip(shape, spatial, strict=True)):
        raise InputError(f"{member.path} has several channels or layers. Save one number per voxel.")
    kept = np.flatnonzero(spatial)
    check_array(member, [shape[axis] for axis in kept])
    values = nrrd.read_data(header, file if detached is None else io.BytesIO(detached))
    values = values.reshape([shape[axis] for axis in kept])
    check_array(member, values.shape, values.dtype)
    if "space directions" in header:
        space = header.get("space", "").lower()
        signs = _SPACES.get("".join(word[0] for word in space.split("-"))[:3] if "-" in space else space[:3])
        steps = np.array([directions[axis] for axis in kept]).T[:3]
        steps = steps * _nrrd_units(member, header.get("space units", [""]))[:3, None]
        return _from_steps(member, values, steps, signs or _LPS)
    units = _nrrd_units(member, header.get("units", [""]))
    sizes = (header.get("spacings", np.full(len(shape), np.nan)) * units)[kept]
    if np.isnan(sizes).any():
        return _squeezed(member, values, None, _STORED_AXES)
    if (sizes < 0).any():
        return _from_steps(member, values, np.diag(sizes), _LPS)
    return _squeezed(member, values, sizes, _STORED_AXES)


def _nrrd_units(member: Member, units: list[str]) -> np.ndarray:
    metres = [metres_in(unit) if unit else MM for unit in units]
    if None in metres:
        raise InputError(f"{member.path} has the unknown units {units}. Give mm in its header.")
    return np.array(metres)


def read_metaimage(member: Member) -> Grid:
    itk = _library(member, "SimpleITK", "metaimage")
    content, detached = member.read_parts()
    if not (last := _DATA_FILE.search(content, 0, _MAX_HEADER_BYTES)):
        raise ValueError("its header has no ElementDataFile")
    header, data = content[: last.start()], content[last.end() :] if detached is None else detached
    fields = dict(re.findall(r"(\w+)[ \t]*[=:][ \t]*(.*?)\s*$", header.decode("latin-1"), re.M))
    shape = _three_axes(tuple(map(int, fields.get("DimSize", "").split())))
    check_array(member, shape)
    if int(fields.get("ElementNumberOfChannels", 1)) > 1:
        raise InputError(f"{member.path} has several channels. Save one number per voxel.")
    if fields.get("CompressedData", "").upper().startswith(("T", "1")):
        _check_compressed(data[max(int(fields.get("HeaderSize", 0)), 0) :], 8 * math.prod(shape))
    with TemporaryDirectory() as folder:  # ITK reads only from a path
        Path(folder, "map.mhd").write_bytes(header + b"ElementDataFile = map.raw\n")
        Path(folder, "map.raw").write_bytes(data)
        try:
            image = itk.ReadImage(str(Path(folder, "map.mhd")), imageIO="MetaImageIO")
        except RuntimeError:
            raise ValueError("its header is damaged, or its data are cut short") from None
    values, count = itk.GetArrayFromImage(image).T, min(image.GetDimension(), 3)
    values, sizes = values.reshape(values.shape[:count]), np.array(image.GetSpacing()[:count]) * MM
    if fields.keys() & {"TransformMatrix", "Orientation", "Rotation"}:
        directions = np.reshape(image.GetDirection(), (image.GetDimension(), -1))[:count, :count]
        grid = _from_steps(member, values, directions * sizes, _LPS)
    else:
        grid = _squeezed(member, values, sizes, _STORED_AXES)
    return grid if fields.keys() & {"ElementSpacing", "ElementSize"} else replace(grid, spacing=None)


def _check_compressed(data: bytes, most: int) -> None:
    """ITK returns arbitrary values for a damaged stream, with no error."""
    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)
    stream.decompress(data, most + 1)
    if not stream.eof:
        raise ValueError("its compressed data are cut short, or do not match its header")


def _library(member: Member, name: str, extra: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"{member.path} needs {name}, which is not installed. Run pip install 'sirfarm[{extra}]'."
        ) from None


def _three_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*shape, 1, 1)[:3] if math.prod(shape[3:]) == 1 else shape


def _voxel_sizes(member: Member, steps: np.ndarray) -> np.ndarray:
    """The lengths of the columns of `steps`, which must be perpendicular."""
    sizes = np.linalg.norm(steps, axis=0)
    checked_spacing(member, sizes)
    directions = steps / sizes
    if np.abs(directions.T @ directions - np.eye(len(sizes))).max() > _MAX_SHEAR:
        raise InputError(f"{member.path} has sheared voxels. Resample it onto a rectangular grid.")
    return sizes


def _from_steps(member: Member, values: np.ndarray, steps: np.ndarray, signs: tuple[int, ...]) -> Grid:
    """Column k of `steps` is one step along axis k in metres. `signs` turn its rows to right, front, head."""
    sizes = _voxel_sizes(member, steps)
    directions = np.pad(steps / sizes, ((0, 3 - len(steps)), (0, 0))) * np.array(signs)[:, None]
    if values.ndim == 2:
        directions = np.column_stack([directions, np.cross(*directions.T)])
        values, sizes = values[..., None], np.append(sizes, sizes[0])
    nearest = max(permutations(range(3)), key=lambda order: abs(directions[order, (0, 1, 2)]).sum())
    orientation = np.column_stack([nearest, np.sign(directions[nearest, (0, 1, 2)])])
    return _reoriented(member, values, sizes, orientation)


def _reoriented(member: Member, values: np.ndarray, sizes: np.ndarray, orientation: np.ndarray) -> Grid:
    """Order the axes as right, front and head. Row k of `orientation` has axis k's place and its sign."""
    order = np.argsort(orientation[:, 0])
    values = np.flip(values, tuple(np.flatnonzero(orientation[:, 1] < 0).tolist())).transpose(order)
    return _squeezed(member, values, sizes[order], PATIENT_AXES)


def _squeezed(member: Member, values: np.ndarray, sizes: np.ndarray | None, axes: dict[int, Any]) -> Grid:
    """A volume of one slice becomes a 2-D map."""
    kept = [axis for axis, size in enumerate(values.shape) if size > 1]
    kept = kept if len(kept) == 2 else list(range(values.ndim))
    spacing = None if sizes is None else checked_spacing(member, sizes[kept])
    return Grid(values.reshape([values.shape[axis] for axis in kept]), axes[len(kept)], spacing)
