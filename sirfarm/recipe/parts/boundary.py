"""The `boundary` of a shape, a layer, a vessel or a tissue."""

import math
from collections.abc import Callable
from typing import Annotated

from sirfarm.phantom.boundaries.boundary import Boundary, Surface
from sirfarm.phantom.regions import Region
from sirfarm.recipe.draws import Draws, Instances
from sirfarm.recipe.keys import Drawn, Table, key
from sirfarm.recipe.values import Limits, Value

# Given an instance's number, its surface and its region, the boundary. The last argument tells apart the
# surfaces of one instance.
BoundaryMaker = Callable[[int, Callable[[], Surface | None], Region | None, str], Boundary]


class BoundaryTable(Table):
    """A mirror echo from the surface of a part."""

    counts_when_empty = True

    reflection: Annotated[Value | None, Drawn(Limits(-1, 1, hint="Give a ratio of amplitudes, not dB."))] = (
        key(
            "the amplitude reflection coefficient for a wave that enters the part; one that leaves meets its "
            "negative. Default: from the impedances on both sides",
            None,
        )
    )
    roughness_um: Annotated[Value, Drawn(Limits(0, 2000))] = key(
        "the rms height of the surface, which turns part of the mirror echo into diffuse scattering", 0
    )

    def draw(self, draws: Draws, instances: Instances | None) -> BoundaryMaker:
        """Values for each instance, or with None for a single one."""
        own = draws.within("boundary")

        def numbers(value: Value) -> list[float]:
            return [own.number(value)] if instances is None else own.each(value, instances).tolist()

        roughnesses = numbers(self.roughness_um)
        reflections = numbers(self.reflection) if self.reflection else [math.nan] * len(roughnesses)
        return lambda number, surface, region, side: Boundary(
            surface, own.stream(f"{side}.{number}"), reflections[number], roughnesses[number], region
        )
