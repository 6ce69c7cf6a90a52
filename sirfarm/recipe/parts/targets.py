"""Parts that place single scatterers."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from sirfarm.phantom import sources
from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.regions import Box
from sirfarm.recipe.draws import Draws, Instances
from sirfarm.recipe.keys import COORDINATE, Drawn, key
from sirfarm.recipe.parts.base import Extent, PartTable, Setting
from sirfarm.recipe.refusals import Refusal, under
from sirfarm.recipe.values import Limits, Value


class Points(PartTable):
    """Point targets, at given or random places."""

    kind: Literal["points"]
    positions_mm: Annotated[
        Value | None, Drawn(COORDINATE, ((None, 3),), "a list of points, such as [[0, 0, 20], [5, 0, 30]]")
    ] = key("the position [x, y, z] of each point", None)
    count: Annotated[Value | None, Drawn(Limits(0, 100_000, whole=True))] = key(
        "a number of points, anywhere in the box", None
    )
    amplitude: Annotated[
        Value, Drawn(Limits(-1e12, 1e12), ((), (None,)), "one number, or a list of them")
    ] = key("the amplitude of every point, or a list with one for each position", 1)

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        self.require_one_of("positions_mm", "count")
        if self.amplitude.shape not in ((), self.positions_mm and self.positions_mm.shape[:1]):
            raise Refusal("must have one entry for each of positions_mm, or be one number.", "amplitude")
        return self

    def survey(self, setting: Setting) -> Extent:
        if self.count is not None:
            return Extent(
                setting.box, float(self.count.typical), float(self.count.high), int(self.count.high)
            )
        assert self.positions_mm is not None
        low, high = self.positions_mm.low, self.positions_mm.high
        deepest = np.column_stack([self.positions_mm.typical[:, :2], high[:, 2]])
        with under("positions_mm"):
            setting.require_clear(deepest, "Move them deeper, or check that they are in mm.")
        return Extent(Box.around(low, high), len(low), len(low), len(low))

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        if self.count is not None:
            instances = draws.instances(self.count)
            positions = draws.each(setting.anywhere("positions_mm"), instances, "xyz")
        else:
            assert self.positions_mm is not None
            positions = draws.array(self.positions_mm, "instance", "xyz")
            instances = Instances(len(positions), len(positions))
        if self.amplitude.shape:
            return [sources.Points(positions, draws.array(self.amplitude, "instance"))]
        return [sources.Points(positions, draws.each(self.amplitude, instances))]
