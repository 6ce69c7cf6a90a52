"""Pictures, read as they look: upright, in shades of grey, with their transparency."""

import io
import math
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from sirfarm.errors import InputError
from sirfarm.recipe.io.array_files import reading
from sirfarm.recipe.io.file_sets import FileType, Member

if TYPE_CHECKING:
    from PIL.Image import Image

WHITE = 2**16 - 1
MAX_PIXELS = 80_000_000
LONGEST_SIDE = 2048  # a larger picture is averaged down to this

_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")
_SUFFIXES = (".png", ".jpg", ".jpeg", ".jfif", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm")
_CURE = "Save it again as PNG, JPEG or TIFF, or remove it."
_ORIENTATION, _BITS, _PHOTOMETRIC = 274, 258, 262  # tags of EXIF and TIFF


@lru_cache(maxsize=4)
def read_picture(member: Member) -> np.ndarray:
    """(row, column) of uint32: the shade in the low 16 bits and the opacity in the high, up to `WHITE`."""
    from PIL import Image

    with reading(member.path, _CURE):
        image, _, tags = _upright(member, LONGEST_SIDE)
        shade, opacity = _planes(member, image, tags)
    if (factor := math.ceil(max(shade.shape) / LONGEST_SIDE)) > 1:
        size = [math.ceil(length / factor) for length in shade.shape[::-1]]

        def shrunk(plane: np.ndarray) -> np.ndarray:
            return np.asarray(Image.fromarray(plane).resize((size[0], size[1]), Image.Resampling.BOX))

        weights = opacity.astype(np.float32)  # what cannot be seen has no share in the average
        opacity = shrunk(weights)
        shade, opacity = np.rint(shrunk(weights * shade) / np.maximum(opacity, 1e-6)), np.rint(opacity)
    return np.minimum(shade, WHITE).astype(np.uint32) | opacity.astype(np.uint32) << 16


def _check(member: Member) -> tuple[str, float]:
    """The file's digest, and the picture's width over its height."""
    with reading(member.path, _CURE):
        image, aspect, tags = _upright(member, 1)
        # Once it is decoded, only deep grey can still have a fault in its pixels.
        _planes(member, image if _is_deep(image) else image.crop((0, 0, 1, 1)), tags)
    return member.sha256, aspect


def open_picture(member: Member) -> "Image":
    from PIL import Image  # imported here: few recipes need it

    too_large = InputError(f"{member.path} has over {MAX_PIXELS:,} pixels. Scale it down.")
    try:
        image = Image.open(io.BytesIO(member.read()), formats=_FORMATS)
    except Image.DecompressionBombError:
        raise too_large from None
    except Image.UnidentifiedImageError:
        raise InputError(f"{member.path} is damaged, or not a picture of a known format. {_CURE}") from None
    if math.prod(image.size) > MAX_PIXELS:
        raise too_large
    return image


def _upright(member: Member, side: int) -> tuple["Image", float, dict]:
    """The picture, its aspect and its TIFF tags. A JPEG is decoded at a half to an eighth of its size
    where that leaves it `side` pixels long.
    """
    from PIL import ImageOps

    image = open_picture(member)
    (width, height), tags = image.size, dict(getattr(image, "tag_v2", {}))
    # Pillow gives a TIFF's size upright, and that of the others as stored.
    turned = image.format != "TIFF" and image.getexif().get(_ORIENTATION) in (5, 6, 7, 8)
    image.draft(None, (max(1, side * width // max(width, height)), 1))
    ImageOps.exif_transpose(image, in_place=True)
    return image, height / width if turned else width / height, tags


def _is_deep(image: "Image") -> bool:
    return image.mode[0] in "IF"


def _planes(member: Member, image: "Image", tags: dict) -> tuple[np.ndarray, np.ndarray]:
    """Shade and opacity."""
    from PIL import ImageCms

    if _is_deep(image):
        shade = _deep_shade(member, np.asarray(image), tags)
        hidden = np.asarray(image) == image.info.get("transparency", -1)
        return shade, np.where(hidden, np.uint16(0), np.uint16(WHITE))
    if image.mode == "CMYK" and (profile := image.info.get("icc_profile")):
        inks = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        if inks.profile.xcolor_space == "CMYK":
            image = ImageCms.buildTransform(inks, ImageCms.createProfile("sRGB"), "CMYK", "RGB").apply(image)
    if not image.has_transparency_data or image.mode == "LAB":
        plain = image.convert("RGB") if image.mode == "LAB" else image
        shade = np.asarray(plain.convert("L")) * np.uint16(257)
        return shade, np.broadcast_to(np.uint16(WHITE), shade.shape)
    planes = np.asarray(image.convert("RGBA").convert("LA")) * np.uint16(257)
    return planes[..., 0], planes[..., 1]


def _deep_shade(member: Member, values: np.ndarray, tags: dict) -> np.ndarray:
    """Of grey with more than 8 bits, which Pillow's own conversion would clip."""
    is_float = values.dtype.kind == "f"
    white = 1 if is_float else 2**12 - 1 if tags.get(_BITS) == (12,) else WHITE
    if not 0 <= values.min() <= values.max() <= white:
        raise InputError(
            f"{member.path} has values from {values.min():g} to {values.max():g}, so black and white are "
            f"unclear. Scale them to lie from 0 to {white}."
        )
    shade = (values if white == WHITE else np.rint(values * np.float32(WHITE / white))).astype(np.uint16)
    return np.uint16(WHITE) - shade if tags.get(_PHOTOMETRIC) == 0 else shade


# Photographs in the last three formats are refused by name, where passing over them would go unnoticed.
PICTURES = FileType("picture", (*_SUFFIXES, ".heic", ".heif", ".avif"), 512 * 2**20, _check)
