"""Label maps: grids whose values are whole numbers that name tissues."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from sirfarm.errors import InputError
from sirfarm.recipe.io.file_sets import Member
from sirfarm.recipe.io.grids import grid_files, read_grid_file
from sirfarm.recipe.io.grids.grid import Geometry

HIGHEST_LABEL = 2**16 - 1


@dataclass(frozen=True)
class MapSummary(Geometry):
    """The geometry of a map's `Grid`, and the labels that occur in it."""

    labels: frozenset[int]


@lru_cache(maxsize=1)
def read_labels(member: Member) -> np.ndarray:
    return _whole(member, read_grid_file(member).values)


def _check(member: Member) -> tuple[str, MapSummary]:
    grid = read_grid_file(member)
    grid = replace(grid, values=_whole(member, grid.values))
    found = np.zeros(HIGHEST_LABEL + 1, bool)
    for block in np.array_split(grid.values, min(len(grid.values), 64)):  # bounds the memory of the indices
        found[block] = True
    labels = frozenset(np.flatnonzero(found).tolist())
    return grid.digest("<u2"), MapSummary(grid.values.shape, grid.axes, grid.spacing, labels)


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


LABEL_MAPS = grid_files("label map", _check)
