"""The `[phantom]` table: a box, and the parts in it."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Annotated, Self

import numpy as np
from pydantic import model_validator

from sirfarm.model.medium import Medium
from sirfarm.phantom.phantom import Phantom
from sirfarm.phantom.regions import Box
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.io.array_files import MAX_SCATTERERS
from sirfarm.recipe.key_errors import Refusal, under
from sirfarm.recipe.keys import COORDINATE, Drawn, Table, key
from sirfarm.recipe.parts import Extent, Setting
from sirfarm.recipe.parts.group import MAX_PARTS, Parts, counts_of, draw_parts
from sirfarm.recipe.parts.total_limits import CountLimit, add_up
from sirfarm.recipe.units import MM
from sirfarm.recipe.values import Value

_Ends = Annotated[Value | None, Drawn(COORDINATE, ((2,),), "the two ends of the box, such as [5, 50]")]


class PhantomTable(Table):
    x_mm: _Ends = key("the lateral ends of the box", None)
    y_mm: _Ends = key("the ends of the box in elevation", None)
    z_mm: _Ends = key("the ends of the box in depth", None)
    parts: Parts = key("one [[phantom.parts]] table for each part")

    @model_validator(mode="after")
    def _check_box(self) -> Self:
        if not 1 <= len(self.parts) <= MAX_PARTS:
            raise Refusal(f"has {len(self.parts)} parts. Give from 1 to {MAX_PARTS}.", "parts")
        for key_name in ("x_mm", "y_mm", "z_mm") if self._sides() else ():
            ends = getattr(self, key_name)
            if ends is None:
                raise Refusal("is missing. A box needs x_mm, y_mm and z_mm.", key_name)
            if ends.high[0] > ends.low[1]:
                raise Refusal(
                    f"runs from {ends.high[0] / MM:g} down to {ends.low[1] / MM:g}. Put the lower end first.",
                    key_name,
                )
        return self

    def _sides(self) -> list[Value]:
        return [ends for ends in (self.x_mm, self.y_mm, self.z_mm) if ends is not None]

    def outer_box(self) -> Box | None:
        """The box that holds the box of every sample."""
        sides = self._sides()
        return Box(*np.transpose([(ends.low[0], ends.high[1]) for ends in sides])) if sides else None

    def draw_box(self, draws: Draws) -> Box | None:
        sides = self._sides()
        return Box(*np.transpose([draws.array(ends, "end") for ends in sides])) if sides else None

    def survey(self, setting: Setting) -> Extent:
        """Check every part, and add up their scatterers."""
        if self.z_mm is not None and self.z_mm.low[1] <= setting.wavelength:
            raise Refusal(
                f"ends at {self.z_mm.low[1] / MM:g}, behind the probe's face or within a wavelength "
                f"({setting.wavelength / MM:.3g} mm) of it. Depth is positive, and in mm.",
                "z_mm",
            )
        self._check_counts(setting)
        total: Extent | None = None
        has_tissue = tissue_moves = False
        for index, part in enumerate(self.parts):
            with under("parts", index):
                extent = part.survey(setting)
                part.check_after(self.parts[:index], setting)
                has_tissue |= bool(part.tissue_keys)
                tissue_moves |= has_tissue and part.is_motion
                if part.has_boundary:  # its echoes come from the box, even if that holds no scatterers
                    total = Extent(setting.box, 0, 0) + (total or Extent(setting.box, 0, 0))
                if total is not None:
                    far = part.tissue_keys or part.has_boundary
                    part.check_reach(_insonified(total.bounds, setting) if far else total.bounds)
                    total = part.carry(total, setting)
                    if part.is_motion and any(each.has_boundary for each in self.parts[: index + 1]):
                        total = replace(total, moving=max(total.moving, 1))
                if extent is not None:
                    total = extent if total is None else total + extent
                if total is None:
                    if part.needs_scatterers or index == len(self.parts) - 1:
                        raise Refusal("has no scatterers before it to act on. Put a speckle part first.")
                    continue
                if total.most > MAX_SCATTERERS:
                    raise Refusal(
                        f"can bring the total to {total.most:,.0f} scatterers; the limit is "
                        f"{MAX_SCATTERERS:,}. Lower the density, or shrink the box."
                    )
        assert total is not None
        return replace(total, moving=max(total.typical, 1)) if tissue_moves else total

    def speed_range(self, background: Value) -> tuple[float, float]:
        """The minimum and maximum sound speed along any path in any sample."""
        speeds = float(background.low), float(background.high)
        for part in self.parts:
            speeds = part.speed_range(speeds)
        return speeds

    @property
    def tissue_keys(self) -> list[str]:
        """The keys that make the sound speed or the attenuation vary, each with the path of its part."""
        return [f"parts[{n}].{name}" for n, part in enumerate(self.parts) for name in part.tissue_keys]

    def _check_counts(self, setting: Setting) -> None:
        totals: Counter[CountLimit] = Counter()
        for index, part in enumerate(self.parts):
            with under("parts", index):
                add_up(totals, counts_of(part, setting))

    def draw(self, draws: Draws, setting: Setting, background: Medium) -> Phantom:
        clear = partial(setting.probe.clear_of, margin=setting.margin)
        return Phantom(draw_parts(self.parts, draws, setting), clear, setting.given_box, background)


def _insonified(scatterers: Box, setting: Setting) -> Box:
    """Where tissue can change the echoes: between the probe and the scatterers, and well beside them."""
    box = scatterers | Box.around(setting.probe.centers)
    side = np.array([box.size[2], 0, 0])
    return Box(box.low - side, box.high + side)
