"""Sound speed and attenuation from files."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.tissue import ATTENUATION, SOUND_SPEED, FilledVoxels
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.io.file_sets import Collection
from sirfarm.recipe.io.grids.grid import Geometry
from sirfarm.recipe.io.property_maps import PROPERTY_MAPS, PropertySummary, read_property
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import Reader, key
from sirfarm.recipe.parts.anatomy import MapTable
from sirfarm.recipe.parts.base import Setting
from sirfarm.recipe.parts.materials import TISSUE_ATTENUATION, TISSUE_SPEED, check_attenuation_unit
from sirfarm.recipe.values import Value

_FILES = "a file in any format of a label map, or a folder or choice of them from which each sample draws one"


class ReadPropertyMaps(Reader):
    drawable = True

    def read(self, raw: Any, key_name: str, folder: Path) -> Collection[PropertySummary]:
        maps = PROPERTY_MAPS.collect(raw, key_name, folder)
        limits = TISSUE_SPEED if key_name == "sound_speed_m_s" else TISSUE_ATTENUATION
        for member, summary in zip(maps.members, maps.summaries, strict=True):
            if summary.low < limits.low or summary.high > limits.high:
                raise Refusal(
                    f"({member.path}) holds values from {summary.low:g} to {summary.high:g}, "
                    + limits.complaint(key_name)
                )
            if limits is TISSUE_ATTENUATION:
                check_attenuation_unit(summary.high, source=f"({member.path}) ")
        return maps


class PropertyMapTable(MapTable):
    """Sound speed and attenuation from 2-D or 3-D arrays. Outside the map they are unchanged."""

    kind: Literal["property-map"]
    sound_speed_m_s: Annotated[Collection | None, ReadPropertyMaps()] = key(
        f"the sound speed of each voxel: {_FILES}", None
    )
    attenuation_db_cm_mhz: Annotated[Collection | None, ReadPropertyMaps()] = key(
        "the attenuation coefficient of each voxel. Several files pair in order with the sound speeds",
        None,
    )

    @property
    def _maps(self) -> dict[int, Collection[PropertySummary]]:
        given = {SOUND_SPEED: self.sound_speed_m_s, ATTENUATION: self.attenuation_db_cm_mhz}
        return {row: maps for row, maps in given.items() if maps is not None}

    def _geometries(self) -> list[tuple[str, Geometry]]:
        return [
            (member.path, summary)
            for maps in self._maps.values()
            for member, summary in zip(maps.members, maps.summaries, strict=True)
        ]

    @model_validator(mode="after")
    def _check_pairs(self) -> Self:
        speeds, losses = self.sound_speed_m_s, self.attenuation_db_cm_mhz
        if speeds is None and losses is None:
            raise Refusal("has neither sound_speed_m_s nor attenuation_db_cm_mhz. Add one or both.")
        if speeds is None or losses is None:
            return self
        if len(speeds.members) != len(losses.members):
            raise Refusal(
                f"has {len(losses.members):,} files, but sound_speed_m_s has {len(speeds.members):,}. "
                "Give one of each per map.",
                losses.key,
            )
        for index, (first, second) in enumerate(zip(speeds.summaries, losses.summaries, strict=True)):
            for what in ("shape", "axes", *["spacing"] * (self.voxel_mm is None)):
                if getattr(first, what) != getattr(second, what) and not (what == "axes" and self.axes):
                    raise Refusal(
                        f"({losses.members[index].path}) has the {what} {getattr(second, what)}, but "
                        f"{speeds.members[index].path} has {getattr(first, what)}. Save both on one grid.",
                        losses.key,
                    )
        return self

    @property
    def tissue_keys(self) -> list[str]:
        return [maps.key for maps in self._maps.values()]

    @property
    def needs_scatterers(self) -> bool:
        return False

    def speed_range(self, earlier: tuple[float, float]) -> tuple[float, float]:
        summaries = self.sound_speed_m_s.summaries if self.sound_speed_m_s else ()
        speeds = [*earlier, *(end for summary in summaries for end in (summary.low, summary.high))]
        return min(speeds), max(speeds)

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        first = next(iter(self._maps.values()))
        index = round(draws.number(Value("path", first.law, None)))
        place = self._placement(draws, setting, first.summaries[index])
        return [
            FilledVoxels(
                place(partial(read_property, maps.members[index])),
                {row: partial(np.multiply, maps.unit.scale, dtype=float)},
                uniform_along=self._uniform_along(first.summaries[index]),
            )
            for row, maps in self._maps.items()
        ]
