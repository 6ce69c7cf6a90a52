"""Parts that fill a volume with scatterers."""

import math
from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from sirfarm.phantom import scatterers as sources
from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.regions import Box
from sirfarm.phantom.sector import Sector, natural_fan
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import COORDINATE, Drawn, Fixed, key
from sirfarm.recipe.parts.base import Extent, PartTable, Setting
from sirfarm.recipe.parts.materials import SourceTable
from sirfarm.recipe.parts.placement import PlacementState
from sirfarm.recipe.units import MM
from sirfarm.recipe.values import Limits, Value


class SpeckleTable(SourceTable, PartTable):
    """Diffuse scatterers throughout the box, or a sector of it."""

    fills_box = True

    kind: Literal["speckle"]
    density_per_mm3: Annotated[Value | None, Drawn(Limits(1e-6, 1e6))] = key("scatterers per mm³", None)
    per_cell: Annotated[Value | None, Drawn(Limits(1e-4, 1e4))] = key("scatterers per resolution cell", None)
    echogenicity_db: Annotated[Value, Drawn(Limits(-200, 100))] = key(
        "the echogenicity relative to plain speckle", 0
    )
    sector: bool = key("fill only the part of the box that lies in a fan about the z axis", False)
    angle_deg: Annotated[Value | None, Drawn(Limits(1, 180))] = key(
        "the sector's whole opening. Default: that of a convex probe, or else 90", None
    )
    range_mm: Annotated[Value | None, Drawn(Limits(0, 1000), ((2,),), "two ends, such as [5, 120]")] = key(
        "the depths of the sector's two arcs on the z axis. Default: from 0 to the end of the box", None
    )
    apex_mm: Annotated[float | None, Fixed(Limits(COORDINATE.low, 0))] = key(
        "the z of the sector's apex. Default: a convex probe's centre of curvature, or else 0", None
    )

    @model_validator(mode="after")
    def _check_sector(self) -> Self:
        for key_name in ("angle_deg", "range_mm", "apex_mm"):
            if getattr(self, key_name) is not None and not self.sector:
                raise Refusal("describes a sector. Add sector = true, or remove it.", key_name)
        if self.range_mm is not None and self.range_mm.high[0] >= self.range_mm.low[1]:
            raise Refusal("must run from a lesser depth to a greater. Put the lower end first.", "range_mm")
        return self

    def _sector(self, setting: Setting, draws: Draws | None = None) -> Sector | None:
        """A sample's sector, or without `draws` the one that holds those of all samples."""
        if not self.sector:
            return None
        apex, opening = natural_fan(setting.probe)
        apex = apex if self.apex_mm is None else self.apex_mm * MM
        near, far = 0.0, setting.box.high[2]
        if self.angle_deg is not None:
            opening = draws.number(self.angle_deg) if draws else float(self.angle_deg.high)
        if (ends := self.range_mm) is not None:
            near, far = draws.array(ends, "end") if draws else (ends.low[0], ends.high[1])
        return Sector(apex, opening, near - apex, far - apex)

    def _amount(self, setting: Setting, box: Box) -> tuple[Value, float]:
        """The key that sets the number of scatterers in a box, and the factor that gives that number."""
        if self.density_per_mm3 is not None:
            return self.density_per_mm3, box.volume
        assert self.per_cell is not None
        whole = _around(self._sector(replace(setting, given_box=setting.widest)), setting.widest)
        cell = sources.resolution_cell(
            setting.probe,
            wavelength=setting.wavelength,
            bandwidth=setting.pulse.bandwidth,
            depth=(max(whole.low[2], 0) + whole.high[2]) / 2,
        )
        return self.per_cell, float(np.maximum(box.size / cell, 1).prod())

    def survey(self, setting: Setting) -> Extent:
        self.require_one_of("density_per_mm3", "per_cell")
        if setting.box.volume == 0:
            axis = "xyz"[setting.box.size.argmin()]
            raise Refusal(f"is speckle in a box with no volume. Give phantom.{axis}_mm two different ends.")
        sector = self._sector(setting)
        box = _around(sector, setting.box)
        share, max_share = (1.0, 1.0) if sector is None else sector.share(box)
        if share * box.volume == 0:
            raise Refusal("is a sector that misses the box. Widen the box, or check range_mm and angle_deg.")
        amount, factor = self._amount(setting, box)
        drawn = float(amount.high * factor)
        if drawn * share < 1:
            raise Refusal(
                "puts no scatterer in the box. Raise it, or check that the box is in mm.", amount.key
            )
        PlacementState.of(setting).surveyed.append(self)
        # How many fall in a sector is binomial, and passes this bound less than once in 10²⁰ samples.
        most = min(drawn, drawn * max_share + 5 * math.sqrt(drawn))
        return Extent(box, float(amount.typical * factor * share), most)

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        sector = self._sector(setting, draws)
        box = _around(sector, setting.box)
        amount, factor = self._amount(setting, box)
        count = max(1, round(draws.number(amount) * factor))
        gain = 10 ** (draws.number(self.echogenicity_db) / 20)
        PlacementState.of(setting).sectors.append(sector)
        return [sources.Speckle(box, count, draws.stream("scatterers"), gain, sector)]


def _around(sector: Sector | None, box: Box) -> Box:
    return box if sector is None else sector.clip(box)
