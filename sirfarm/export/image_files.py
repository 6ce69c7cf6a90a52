"""A label's frames as the bytes of a PNG, NIfTI or .npy file."""

import gzip
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from io import BytesIO

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from sirfarm.errors import InputError
from sirfarm.export.record import Label
from sirfarm.model.checks import Array
from sirfarm.recipe.units import MM

_SPEED_STEP = 0.1  # m/s per count of a 16-bit PNG
_METRES_PER_INCH = 0.0254
_NIFTI_SIDE = 32_767


@dataclass(frozen=True)
class Frames:
    """`values` are (frame, …), and `axes` have the first centre, side and count of the pixels, in m."""

    label: Label
    values: Array
    axes: dict[str, tuple[float, float, int]]
    levels: tuple[float, float] | None  # the dB of black and of white
    frame_rate: float | None


@dataclass(frozen=True)
class FileFormat:
    suffix: str
    encode: Callable[[Frames], bytes]
    supports: Callable[[Label], bool]


def file_format(name: str) -> FileFormat:
    if name == "nifti" and not find_spec("nibabel"):
        raise InputError("NIfTI needs the package nibabel. Install it with: pip install 'sirfarm[nifti]'")
    return {
        "png": FileFormat(".png", _png, _fits_png),
        "nifti": FileFormat(".nii.gz", _nifti, _fits_nifti),
        "npy": FileFormat(".npy", _npy, lambda label: True),
    }[name]


def _fits_png(label: Label) -> bool:
    return label.axes == ("z", "x") and (label.in_db or label.is_mask or label.kind == "sound-speed")


def _fits_nifti(label: Label) -> bool:
    return bool(label.axes) and max(label.array.shape) <= _NIFTI_SIDE


def _png(frames: Frames) -> bytes:
    (plane,), text, file = frames.values, PngInfo(), BytesIO()
    if frames.levels is not None:
        black, white = frames.levels
        plane = np.rint((plane - black) * 255 / (white - black)).astype(np.uint8)
        text.add_text("black_db", repr(black))
        text.add_text("white_db", repr(white))
    elif frames.label.kind == "sound-speed":
        plane = np.rint(plane / _SPEED_STEP).clip(0, 2**16 - 1).astype(np.uint16)
    dpi = tuple(_METRES_PER_INCH / frames.axes[axis][1] for axis in "xz")
    Image.fromarray(plane).save(file, "PNG", pnginfo=text, dpi=dpi)
    return file.getvalue()


def _nifti(frames: Frames) -> bytes:
    """Voxels (x, z, y, frame, xyz), placed as a label map is read: the probe is on the patient's front."""
    import nibabel

    values, axes = frames.values, frames.axes
    if "y" not in axes:  # tools take the thickest axis for the one across the slices
        values, axes = values[:, :, :, None], axes | {"y": (0.0, -4 * max(axes["x"][1], axes["z"][1]), 1)}
    values = np.moveaxis(values, (2, 1, 3, 0), range(4))
    affine = np.eye(4)
    for row, axis in enumerate("xzy"):
        affine[row, 3], affine[row, row] = -np.array(axes[axis][:2]) / MM
    image = nibabel.Nifti1Image(values[..., 0] if values.shape[3:] == (1,) else values, affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = 1 / (frames.frame_rate or 1)
    if frames.label.is_vector:
        image.header.set_intent("vector")
    return gzip.compress(image.to_bytes(), 3, mtime=0)


def _npy(frames: Frames) -> bytes:
    np.save(file := BytesIO(), np.ascontiguousarray(frames.values))
    return file.getvalue()
