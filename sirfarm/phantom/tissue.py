"""Properties that vary in space: sound speed, attenuation, the scattering law, density and shear speed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sirfarm.model.medium import SOUND_SPEEDS
from sirfarm.phantom.layers_texture import EVERYWHERE, Waves
from sirfarm.phantom.regions import Box, Region
from sirfarm.phantom.voxels import VoxelGrid

MIN_SOUND_SPEED, MAX_SOUND_SPEED = SOUND_SPEEDS
BACKGROUND_DENSITY = 1000.0  # kg/m³
# The rows of an array of properties.
SOUND_SPEED, ATTENUATION, SCATTERING_POWER, DENSITY, SHEAR_SPEED = range(5)

_BLOCK = 1 << 15  # points that stay in the cache, and share a bounding box


def attenuation_scale(power: float) -> float:
    """The factor from dB/(m·Hz) at 1 MHz, which a `Material` holds, to dB/(m·Hz**power)."""
    return float(1e6 ** (1 - power))


class Material(NamedTuple):
    """NaN leaves a property as it was. The attenuation is in dB/(m·Hz), at 1 MHz."""

    sound_speed: float = math.nan
    attenuation: float = math.nan
    scattering_power: float = math.nan
    density: float = math.nan
    shear_speed: float = math.nan


@dataclass(frozen=True, kw_only=True)
class Filling(ABC):
    """A layer of a phantom that sets acoustic properties. The phantom's box does not bound it."""

    uniform_along: str = ""  # the axes along which a shift leaves it unchanged, such as "xy"

    @property
    @abstractmethod
    def bounds(self) -> Box: ...

    @abstractmethod
    def sets(self, row: int) -> bool:
        """True if it can change this property."""

    @abstractmethod
    def fill(self, x: np.ndarray, y: np.ndarray, z: np.ndarray, values: np.ndarray, rows: np.ndarray) -> None:
        """Update `values` (property, point), in which the points have the indices `rows`."""

    def differs_from(self, background: Material) -> bool:
        """True if it can make the sound speed or the attenuation differ from the background's."""
        return self.sets(SOUND_SPEED) or self.sets(ATTENUATION)


@dataclass(frozen=True)
class FilledRegion(Filling):
    """One material throughout a region."""

    region: Region
    material: Material

    @property
    def bounds(self) -> Box:
        return self.region.bounds

    def sets(self, row: int) -> bool:
        return not math.isnan(self.material[row])

    def fill(self, x: np.ndarray, y: np.ndarray, z: np.ndarray, values: np.ndarray, rows: np.ndarray) -> None:
        inside = rows[self.region.cover(x, y, z).inside]
        for row in filter(self.sets, range(len(values))):
            values[row][inside] = self.material[row]

    def differs_from(self, background: Material) -> bool:
        return any(
            self.sets(row) and not math.isclose(self.material[row], background[row], rel_tol=1e-12)
            for row in (SOUND_SPEED, ATTENUATION)
        )


@dataclass(frozen=True)
class FilledVoxels(Filling):
    """A grid. For each property that it sets, `lookups` converts its codes to values, or to NaN."""

    grid: VoxelGrid
    lookups: dict[int, Callable[[np.ndarray], np.ndarray]]

    @property
    def bounds(self) -> Box:
        return self.grid.bounds

    def sets(self, row: int) -> bool:
        return row in self.lookups

    def fill(self, x: np.ndarray, y: np.ndarray, z: np.ndarray, values: np.ndarray, rows: np.ndarray) -> None:
        inside, codes = self.grid.codes_at(x, y, z)
        for row in filter(self.sets, range(len(values))):
            found = self.lookups[row](codes)
            given = ~np.isnan(found)
            values[row][rows[inside][given]] = found[given]


@dataclass(frozen=True)
class SpeedTexture(Filling):
    """Adds a smooth random field to the sound speed, with a mean of 0 and a `deviation` in m/s."""

    field: Waves
    deviation: float

    @property
    def bounds(self) -> Box:
        return EVERYWHERE

    def sets(self, row: int) -> bool:
        return row == SOUND_SPEED and self.deviation > 0

    def fill(self, x: np.ndarray, y: np.ndarray, z: np.ndarray, values: np.ndarray, rows: np.ndarray) -> None:
        speeds = values[SOUND_SPEED][rows] + self.deviation * self.field(x, y, z)
        values[SOUND_SPEED][rows] = np.clip(speeds, MIN_SOUND_SPEED, MAX_SOUND_SPEED)


def fill(points: np.ndarray, fillings: Sequence[Filling], values: np.ndarray) -> None:
    """Apply fillings, in order, to the properties (property, point) at points (point, xyz).

    Neighbours in a grid or a sorted list lie close together, so most blocks of points skip most fillings.
    """
    if not fillings:
        return
    low, high = np.array([(each.bounds.low, each.bounds.high) for each in fillings]).swapaxes(0, 1)
    for first in range(0, len(points), _BLOCK):
        block = np.ascontiguousarray(points[first : first + _BLOCK].T)
        x, y, z = block
        for index in np.flatnonzero(((low <= block.max(1)) & (high >= block.min(1))).all(1)).tolist():
            (left, _, top), (right, _, bottom) = low[index], high[index]
            near = np.flatnonzero((z >= top) & (z <= bottom) & (x >= left) & (x <= right))
            u, v, w = (x, y, z) if len(near) == len(x) else (x[near], y[near], z[near])
            fillings[index].fill(u, v, w, values, first + near)
