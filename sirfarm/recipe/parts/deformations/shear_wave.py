"""The shear wave of elastography."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np

from sirfarm.phantom.phantom import Layer, Phantom
from sirfarm.phantom.regions import Box
from sirfarm.phantom.shear_wave import Mesh, Push, ShearWave, propagate
from sirfarm.phantom.tissue import SHEAR_SPEED, Material
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import COORDINATE, Drawn, key
from sirfarm.recipe.parts import materials
from sirfarm.recipe.parts.base import Extent, PartTable, Setting
from sirfarm.recipe.parts.motion import greatest, require_frame_rate
from sirfarm.recipe.values import Limits, Value

_MAX_VALUES = 200_000_000  # that are kept of the wave: 800 MB
_MAX_UPDATES = 10_000_000_000
_SECONDS_PER_UPDATE = 5e-9
_TYPICAL_CONTRAST = 2  # of the fastest shear speed to the background's
_FOCUSING = 4  # bounds the displacement, over that of the push


class ShearWaveTable(PartTable):
    """A shear wave that runs both ways from a push along z, and moves the parts before it.

    Earlier parts with a `shear_speed_m_s` refract and reflect it.
    """

    is_motion = True

    kind: Literal["shear-wave"]
    speed_m_s: Annotated[Value, Drawn(materials.SHEAR_SPEED)] = key(
        "the shear speed where no earlier part sets one", 2
    )
    push_x_mm: Annotated[Value | None, Drawn(COORDINATE)] = key(
        "the x of the push. Default: the left side of the box", None
    )
    amplitude_um: Annotated[Value, Drawn(Limits(-100, 100))] = key(
        "the peak displacement of the wave, away from the probe", 10
    )
    width_mm: Annotated[Value, Drawn(Limits(0.5, 100))] = key(
        "the full width at half maximum of the wave in the background", 3
    )

    def survey(self, setting: Setting) -> None:
        require_frame_rate(setting)
        setting.box  # noqa: B018, since it refuses a phantom without one

    def check_after(self, earlier: list[PartTable], setting: Setting) -> None:
        values = [self.speed_m_s, *_shear_speeds(earlier)]
        speeds = min(float(v.low.min()) for v in values), max(float(v.high.max()) for v in values)
        places = [] if self.push_x_mm is None else [float(self.push_x_mm.low), float(self.push_x_mm.high)]
        for speed in float(self.speed_m_s.low), float(self.speed_m_s.high):
            slowest = min([speed, *(float(v.low.min()) for v in values[1:])])
            push = Push(0, 0, float(self.width_mm.low), speed)
            mesh = Mesh.of(push, _holding(setting.box, places), (slowest, speeds[1]), setting.duration)
            if mesh.values > _MAX_VALUES or mesh.values * mesh.substeps > _MAX_UPDATES:
                raise Refusal(
                    f"needs a grid of {mesh.columns:,} by {mesh.rows:,} at {mesh.instants:,} instants, with "
                    f"{mesh.substeps} steps to each. The limits are {_MAX_VALUES:,} values and "
                    f"{_MAX_UPDATES:,} updates. Use fewer frames, a smaller box or a greater width_mm."
                )

    def carry(self, earlier: Extent, setting: Setting) -> Extent:
        box, slack = earlier.bounds, _FOCUSING * greatest(self.amplitude_um) * np.array([0, 0, 1])
        speed = float(self.speed_m_s.typical)
        push = Push(0, 0, float(self.width_mm.typical), speed)
        mesh = Mesh.of(push, setting.box, (speed, _TYPICAL_CONTRAST * speed), setting.duration)
        return replace(
            earlier,
            bounds=Box(box.low - slack, box.high + slack),
            moving=earlier.typical,
            seconds=earlier.seconds + _SECONDS_PER_UPDATE * mesh.values * mesh.substeps,
            memory=earlier.memory + 4 * mesh.values,
            iterative=True,
        )

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        x = float(setting.box.low[0]) if self.push_x_mm is None else draws.number(self.push_x_mm)
        push = Push(
            x, draws.number(self.amplitude_um), draws.number(self.width_mm), draws.number(self.speed_m_s)
        )
        tissue = Phantom(list(setting.layers))

        def speeds(points: np.ndarray) -> np.ndarray:
            return np.asarray(tissue.materials(points, 0.0, Material(shear_speed=push.speed))[SHEAR_SPEED])

        return [
            ShearWave(
                partial(propagate, push, speeds, _holding(setting.box, [x]), setting.duration), speeds=speeds
            )
        ]


def _holding(box: Box, places: list[float]) -> Box:
    return Box.around(box.low, box.high, *(np.array([x, *box.low[1:]]) for x in places))


def _shear_speeds(tables: list[Any]) -> Iterator[Value]:
    """Of parts, of the parts of groups, and of the tissues of label maps."""
    for table in tables:
        if (speed := getattr(table, "shear_speed_m_s", None)) is not None:
            yield speed
        yield from _shear_speeds([*getattr(table, "parts", []), *getattr(table, "all_tissues", [])])
