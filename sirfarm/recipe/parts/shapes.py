"""Parts that give a shape its own echogenicity."""

from typing import Annotated, Literal

import numpy as np

from sirfarm.phantom import regions
from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.regions import Box
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.keys import COORDINATE, Drawn, key
from sirfarm.recipe.parts.base import Echogenicity, PartTable, Setting
from sirfarm.recipe.refusals import Refusal
from sirfarm.recipe.values import Limits, Value


class Ellipsoid(PartTable):
    """Lesions that scale the scatterers of the parts before them."""

    kind: Literal["ellipsoid"]
    count: Annotated[Value, Drawn(Limits(0, 10_000, whole=True))] = key("the number of ellipsoids", 1)
    radius_mm: Annotated[
        Value, Drawn(Limits(0.01, 1000), ((), (3,)), "one radius, or three as [x, y, z]")
    ] = key("the radius of a sphere, or the semi-axes [x, y, z]")
    echogenicity_db: Echogenicity = key("the brightness inside, against the background; -inf is anechoic")
    center_mm: Annotated[Value | None, Drawn(COORDINATE, ((3,),), "[x, y, z]")] = key(
        "the centre; without it, anywhere in the box", None
    )

    def _centers(self, setting: Setting) -> Value:
        return self.center_mm or setting.anywhere("center_mm")

    def survey(self, setting: Setting) -> None:
        self._centers(setting)

    def check_reach(self, earlier: Box) -> None:
        if self.center_mm is None:
            return
        low, high = self.center_mm.low - self.radius_mm.high, self.center_mm.high + self.radius_mm.high
        if (low > earlier.high).any() or (high < earlier.low).any():
            raise Refusal(
                "puts the ellipsoid outside the scatterers before it. Move it, or check that it is in mm.",
                "center_mm",
            )

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        instances = draws.instances(self.count)
        centers = draws.each(self._centers(setting), instances, "xyz")
        radii = draws.each(self.radius_mm, instances, "xyz")
        gains = 10 ** (draws.each(self.echogenicity_db, instances) / 20)
        return [
            regions.Ellipsoid(center, np.broadcast_to(radius, 3), float(gain))
            for center, radius, gain in zip(centers, radii, gains, strict=True)
        ]
