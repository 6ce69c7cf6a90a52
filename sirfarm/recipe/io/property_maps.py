"""Property maps: grids of sound speed or attenuation."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sirfarm.errors import InputError
from sirfarm.recipe.io.file_sets import Member
from sirfarm.recipe.io.grids import grid_files, read_grid_file
from sirfarm.recipe.io.grids.grid import Geometry


@dataclass(frozen=True)
class PropertySummary(Geometry):
    """The geometry of a map, and the range of its values."""

    low: float
    high: float


@lru_cache(maxsize=2)
def read_property(member: Member) -> np.ndarray:
    """In single precision, like the digest, so that files with one digest give the same data."""
    return read_grid_file(member).values.astype(np.float32, copy=False)


def _check(member: Member) -> tuple[str, PropertySummary]:
    grid = read_grid_file(member)
    low, high = float(grid.values.min()), float(grid.values.max())
    if not np.isfinite([low, high]).all():
        bad = ~np.isfinite(grid.values)
        first = tuple(map(int, np.unravel_index(bad.argmax(), bad.shape)))
        raise InputError(
            f"{member.path} holds NaN or infinity in {bad.sum():,} voxels, the first at index {first}. "
            "Give every voxel a value, such as the background's."
        )
    with np.errstate(over="ignore"):  # such values are refused by their range
        return grid.digest("<f4"), PropertySummary(grid.values.shape, grid.axes, grid.spacing, low, high)


PROPERTY_MAPS = grid_files("property map", _check)
