"""A label's values as an export gives them: cut to a field of view, resized, and within a dynamic range."""

import re
from dataclasses import dataclass

import numpy as np
from PIL import Image

from sirfarm.errors import InputError
from sirfarm.export.record import Label
from sirfarm.imaging.beamformer import FLOOR_DB, decibels
from sirfarm.model.checks import Array

_MAX_SIDE = 16_384
_MAX_DB = 400


@dataclass(frozen=True)
class Display:
    """`size` is (width, height) in pixels. Levels are in dB."""

    dynamic_range: float | None = None
    max_db: float | None = None
    size: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        if self.dynamic_range is not None and not 0 < self.dynamic_range <= _MAX_DB:
            raise InputError(f"--dynamic-range is {self.dynamic_range:g}. Give dB above 0, such as 60.")
        if self.max_db is not None and not abs(self.max_db) <= _MAX_DB:
            raise InputError(f"--max-db is {self.max_db:g}. Give dB from -{_MAX_DB} to {_MAX_DB}.")

    def axes(self, stored: dict[str, Array], sides: dict[str, float]) -> dict[str, tuple[float, float, int]]:
        """For each axis of a grid, the first pixel's centre, the pixels' side, and their number."""
        counts = dict(zip("xz", self.size or (), strict=False))
        axes = {}
        for name, centers in stored.items():
            count = counts.get(name, len(centers))
            side = sides[name] * len(centers) / count
            axes[name] = (float(centers[0] + (side - sides[name]) / 2), side, count)
        return axes

    def apply(self, label: Label, values: Array, seen: Array | None) -> tuple[Array, float | None]:
        """All the frames of a sample, and the level at the top of their range if they have one."""
        if not label.axes:
            return values, None
        if np.iscomplexobj(values) and (self.size or self.dynamic_range):
            values = decibels(values)
        if seen is not None and (label.kind == "image" or label.is_mask):
            values = np.where(seen, values, FLOOR_DB if values.dtype.kind == "f" else 0).astype(values.dtype)
        if self.size:
            values = _resized(label, values, *self.size)
        if not (label.in_db and self.dynamic_range):
            return values, None
        if label.kind == "echogenicity":  # plain speckle is 0 dB, whatever the gain of the images
            top = self.dynamic_range / 2
        else:
            top = (
                max(float(values.max()), FLOOR_DB + self.dynamic_range)
                if self.max_db is None
                else self.max_db
            )
        return values.clip(top - self.dynamic_range, top), top


def parse_size(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    found = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:[xX×]\s*([0-9]{1,9})\s*)?", text)
    size = (int(found[1]), int(found[2] or found[1])) if found else (0, 0)
    if not all(1 <= side <= _MAX_SIDE for side in size):
        raise InputError(
            f"--size cannot be {text!r}. Give WIDTHxHEIGHT in pixels, such as 256x192, or one number for "
            f"both, up to {_MAX_SIDE:,}."
        )
    return size


def _resized(label: Label, values: Array, width: int, height: int) -> Array:
    """Masks take the nearest pixel. All else is interpolated with anti-aliasing, levels as their power."""
    if values.shape[1:3] == (height, width):
        return values
    if label.is_mask:
        rows, columns = (
            (2 * np.arange(new) + 1) * old // (2 * new)
            for new, old in zip((height, width), values.shape[1:3], strict=True)
        )
        return values[:, rows][:, :, columns]
    planes = np.moveaxis(10 ** (values / 10) if label.in_db else values, (1, 2), (-2, -1))
    resized = np.empty((*planes.shape[:-2], height, width), np.float32)
    for place in np.ndindex(planes.shape[:-2]):
        plane = Image.fromarray(planes[place]).resize((width, height), Image.Resampling.BILINEAR)
        resized[place] = np.asarray(plane)
    resized = np.moveaxis(resized, (-2, -1), (1, 2))
    with np.errstate(divide="ignore"):
        return 10 * np.log10(resized) if label.in_db else resized
