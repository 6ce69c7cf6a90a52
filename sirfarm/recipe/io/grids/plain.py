"""Formats with no anatomical orientation: NumPy, MATLAB, PNG and TIFF."""

import io
import math
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from sirfarm.errors import InputError
from sirfarm.recipe.io.array_files import read_array
from sirfarm.recipe.io.file_sets import Member
from sirfarm.recipe.io.grids import grid
from sirfarm.recipe.io.grids.grid import ARRAY_AXES, Grid, check_array, checked_spacing, metres_in
from sirfarm.recipe.io.pictures import open_picture

_STACK_AXES = ("y", "z", "x")  # each page lies like a picture
_PNG_DEPTH = 24  # the offset of the bit depth in the file
_PNG_GREY = 0  # the colour type, which follows it
# The TIFF and EXIF orientations: whether to transpose, then the steps along rows and columns.
_ORIENTATION_TAG = 274
_UPRIGHT = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


def read_npy(member: Member) -> Grid:
    content, npy = member.read(), np.lib.format
    file = io.BytesIO(content)
    header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = header(file)
    check_array(member, shape, dtype)
    values = np.frombuffer(content, dtype, math.prod(shape), file.tell())
    return Grid(values.reshape(shape, order="F" if fortran else "C"), ARRAY_AXES[len(shape)])


def read_matlab(member: Member) -> Grid:
    with TemporaryDirectory() as folder:
        path = Path(folder, "map.mat")
        path.write_bytes(member.read())
        try:
            values = read_array(path, grid.MAX_VOXELS, axes=3)
        except InputError as error:
            raise InputError(str(error).replace(str(path), member.path)) from None
    return Grid(values, ARRAY_AXES[values.ndim])


def read_png(member: Member) -> Grid:
    """The stored numbers: grey levels, or the indices of a palette."""
    image = open_picture(member)
    if image.format != "PNG":
        raise ValueError(f"it is a {image.format} file")
    depth, colour_type = member.read()[_PNG_DEPTH : _PNG_DEPTH + 2]
    if getattr(image, "n_frames", 1) > 1:
        raise InputError(f"{member.path} is an animation. Save a volume as a TIFF stack.")
    if depth == 16 and colour_type != _PNG_GREY:  # Pillow would drop the low 8 bits
        raise InputError(f"{member.path} has several channels of 16 bits. Save it as plain greyscale.")
    values = np.asarray(image)
    if values.ndim == 3:
        values = _grey(member, values)
    elif colour_type == _PNG_GREY and depth in (2, 4):  # Pillow stretches these to 8 bits
        values = values // (255 // (2**depth - 1))
    elif values.dtype == bool:
        values = values.view(np.uint8) != 0  # Pillow stores True as 255
    return _upright(values, None, image.getexif().get(_ORIENTATION_TAG, 1))


def read_tiff(member: Member) -> Grid:
    """One page, or a stack of them."""
    import tifffile  # imported here: few recipes need it

    with tifffile.TiffFile(io.BytesIO(member.read())) as file:
        series, page = file.series[0], file.pages.first
        if len({each.shape for each in file.series}) > 1:
            raise InputError(f"{member.path} has pages of different sizes. Save a stack of one size.")
        if series.sizes.get("channel", 1) > 1:
            raise InputError(f"{member.path} has several channels. Save one of them, or a stack of slices.")
        sizes = zip(series.axes, series.shape, strict=True)
        stack = [len(file.series), *(size for axis, size in sizes if axis not in "YXS")]
        shape = (*(size for size in stack if size > 1), page.imagelength, page.imagewidth)
        check_array(member, shape, series.dtype)
        _check_complete(file, math.prod(shape[:-2]))
        values = _tiff_pixels(member, file)
        if page.samplesperpixel > 1:
            values = _grey(member, values)
        spacing = _tiff_spacing(member, file, len(shape))
        return _upright(values.reshape(shape), spacing, int(page.tags.valueof(_ORIENTATION_TAG, 1)))


def _check_complete(file: Any, pages: int) -> None:
    """tifffile only logs that a stack is cut short, and gives the part that it finds."""
    last, layout, size = file.pages[-1], file.tiff, file.filehandle.size
    file.filehandle.seek(file.pages.next_page_offset)
    ended = not any(file.filehandle.read(layout.offsetsize))
    cut = any(
        start + count > size for start, count in zip(last.dataoffsets, last.databytecounts, strict=True)
    )
    if cut or not ended or (file.imagej_metadata or {}).get("images", pages) != pages:
        raise ValueError("it is cut short")
    if any(page is None for series in file.series for page in series.pages):
        raise ValueError("some of its pages are missing, or in other files")


def _tiff_pixels(member: Member, file: Any) -> np.ndarray:
    """All pages, with any colour channels last."""
    from PIL import ImageSequence
    from tifffile import TIFF

    page = file.pages.first
    if page.compression in (6, 7):
        raise InputError(f"{member.path} has JPEG compression, which alters values. Save it without loss.")
    if page.compression in TIFF.DECOMPRESSORS:
        values = np.stack([series.asarray() for series in file.series])
        axes = file.series[0].axes
        return np.moveaxis(values, 1 + axes.index("S"), -1) if "S" in axes else values
    # tifffile needs a large optional package for LZW. Pillow has it, but alters all but these kinds of page.
    plain = page.photometric in (1, 2, 3) and page.tags.valueof(_ORIENTATION_TAG, 1) == 1
    depths = (8,) if page.samplesperpixel > 1 or page.photometric == 3 else (1, 8, 16, 32)
    if not (plain and page.bitspersample in depths and page.dtype != np.int8):
        raise InputError(f"{member.path} has an unsupported compression. Save it with Deflate, or with none.")
    values = np.stack([np.asarray(frame) for frame in ImageSequence.Iterator(open_picture(member))])
    return values.view(np.uint8) != 0 if values.dtype == bool else values


def _tiff_spacing(member: Member, file: Any, axes: int) -> tuple[float, ...] | None:
    """From the calibration of OME or ImageJ. A plain TIFF's resolution is for printing, and is ignored."""
    from tifffile import xml2dict

    sizes: list[Any] = [None]
    if file.is_ome:
        pixels = xml2dict(file.ome_metadata)["OME"]["Image"]
        pixels = (pixels[0] if isinstance(pixels, list) else pixels)["Pixels"]
        sizes = [pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"]
        units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
    elif facts := file.imagej_metadata:
        sizes = [facts.get("spacing", 1), *(1 / each for each in file.pages.first.resolution[::-1])]
        units = [facts.get(word, facts.get("unit", "")) for word in ("zunit", "yunit", "unit")]
    if None in sizes[-axes:] or None in (metres := [metres_in(str(unit)) for unit in units[-axes:]]):
        return None
    return checked_spacing(member, np.array(sizes[-axes:], float) * np.array(metres))


def _grey(member: Member, channels: np.ndarray) -> np.ndarray:
    """The one value of pixels (..., channel) that were saved as colours. Transparency is ignored."""
    if channels.shape[-1] > 4 or (channels.shape[-1] > 2 and (channels[..., 1:3] != channels[..., :1]).any()):
        raise InputError(
            f"{member.path} is in colour, so its numbers are unclear. Save it as greyscale or with a palette."
        )
    return channels[..., 0]


def _upright(values: np.ndarray, spacing: tuple[float, ...] | None, orientation: int) -> Grid:
    transposed, down, across = _UPRIGHT.get(orientation, (False, 1, 1))
    if transposed:
        values, spacing = values.swapaxes(-1, -2), spacing and (*spacing[:-2], spacing[-1], spacing[-2])
    return Grid(values[..., ::down, ::across], _STACK_AXES[-values.ndim :], spacing)
