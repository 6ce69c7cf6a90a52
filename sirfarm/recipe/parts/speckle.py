"""Parts that fill a volume with scatterers."""

from typing import Annotated, Literal

import numpy as np

from sirfarm.phantom import sources
from sirfarm.phantom.phantom import Layer
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.keys import Drawn, key
from sirfarm.recipe.parts.base import Extent, PartTable, Setting
from sirfarm.recipe.refusals import Refusal
from sirfarm.recipe.values import Limits, Value


class Speckle(PartTable):
    """Diffuse scatterers throughout the box."""

    kind: Literal["speckle"]
    density_per_mm3: Annotated[Value | None, Drawn(Limits(1e-6, 1e6))] = key("scatterers in each mm³", None)
    per_cell: Annotated[Value | None, Drawn(Limits(1e-4, 1e4))] = key("scatterers in a resolution cell", None)

    def _amount(self, setting: Setting) -> tuple[Value, float]:
        """The key that sets the number of scatterers, and the factor that turns it into that number."""
        box = setting.box
        if self.density_per_mm3 is not None:
            return self.density_per_mm3, box.volume
        assert self.per_cell is not None
        cell = sources.resolution_cell(
            setting.probe,
            wavelength=setting.wavelength,
            bandwidth=setting.pulse.bandwidth,
            depth=(max(box.low[2], 0) + box.high[2]) / 2,
        )
        return self.per_cell, float(np.maximum(box.size / cell, 1).prod())

    def survey(self, setting: Setting) -> Extent:
        self.require_one_of("density_per_mm3", "per_cell")
        if setting.box.volume == 0:
            axis = "xyz"[setting.box.size.argmin()]
            raise Refusal(f"is speckle in a box with no volume. Give phantom.{axis}_mm two different ends.")
        amount, factor = self._amount(setting)
        if amount.high * factor < 1:
            raise Refusal(
                "puts no scatterer in the box. Raise it, or check that the box is in mm.", amount.key
            )
        return Extent(setting.box, float(amount.typical * factor), float(amount.high * factor))

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        amount, factor = self._amount(setting)
        count = max(1, round(draws.number(amount) * factor))
        return [sources.Speckle(setting.box, count, draws.stream("scatterers"))]
