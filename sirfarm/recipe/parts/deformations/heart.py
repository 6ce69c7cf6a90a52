"""The beating left ventricle."""

from dataclasses import replace
from typing import Annotated, Literal

import numpy as np

from sirfarm.phantom import heart
from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.poses import Pose
from sirfarm.phantom.regions import Box
from sirfarm.phantom.shapes import rotation
from sirfarm.recipe.draws import Draws, Instances
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import Drawn, key
from sirfarm.recipe.parts.base import ClassId, Echogenicity, Extent, PartTable, Setting
from sirfarm.recipe.parts.materials import MaterialTable
from sirfarm.recipe.parts.motion import Center, greatest, require_frame_rate
from sirfarm.recipe.parts.placement import Rotation
from sirfarm.recipe.values import Limits, Value

_FRACTION = "Give a fraction: 0.6 is 60 %."


class HeartTable(MaterialTable, PartTable):
    """A beating left ventricle, whose wall thickens and twists at constant volume.

    The parts before it lie as they do at end-diastole, and move with it where they are near.
    """

    is_motion = True

    kind: Literal["heart"]
    center_mm: Center = key("the middle of the cavity at end-diastole. Default: that of the box", None)
    rotation_deg: Rotation = key("as for a shape. With 0 the apex points at the probe", 0)
    length_mm: Annotated[Value, Drawn(Limits(2, 200))] = key(
        "the cavity's length from apex to base, at end-diastole", {"uniform": [72, 88]}
    )
    radius_mm: Annotated[Value, Drawn(Limits(0.5, 60))] = key("its radius there", {"uniform": [20, 26]})
    wall_mm: Annotated[Value, Drawn(Limits(0.2, 30))] = key(
        "the wall's thickness there", {"uniform": [8, 11]}
    )
    irregularity: Annotated[Value, Drawn(Limits(0, 0.3))] = key(
        "the size of random bends and flattening, as a fraction of the radius", 0.12
    )
    ejection_fraction: Annotated[Value, Drawn(Limits(0, 0.8, hint=_FRACTION))] = key(
        "the share of the cavity's volume that a beat ejects", {"uniform": [0.5, 0.65]}
    )
    shortening: Annotated[Value, Drawn(Limits(0, 0.3, hint=_FRACTION))] = key(
        "the share of its length that the cavity loses by end-systole", {"uniform": [0.14, 0.2]}
    )
    twist_deg: Annotated[Value, Drawn(Limits(-30, 30))] = key(
        "the turn of the apex against the base by end-systole", {"uniform": [8, 14]}
    )
    heart_rate_hz: Annotated[Value, Drawn(Limits(0.05, 50))] = key("the heart rate", 1)
    phase_deg: Annotated[Value, Drawn(Limits(-360, 360))] = key(
        "the cardiac phase at the first frame: 0 is end-diastole, and 130 is end-systole", 0
    )
    echogenicity_db: Echogenicity = key("the echogenicity of the wall, relative to the background", 0)
    blood_echogenicity_db: Echogenicity = key("the echogenicity of the cavity", -25)
    class_id: ClassId = key("the class of the wall in a mask", 1)
    cavity_class_id: ClassId = key("the class of the cavity in a mask", 2)

    def _middle(self, setting: Setting) -> np.ndarray:
        return np.asarray((setting.box.low + setting.box.high) / 2)

    def survey(self, setting: Setting) -> None:
        if setting.frames > 1:
            require_frame_rate(setting)
        if self.center_mm is None:
            self._middle(setting)

    def check_reach(self, earlier: Box) -> None:
        reach = max(self.length_mm.high, self.radius_mm.high) + self.wall_mm.high
        if (center := self.center_mm) and (
            (center.low - reach > earlier.high) | (center.high + reach < earlier.low)
        ).any():
            raise Refusal(
                "puts the heart outside the scatterers before it. Move it, or check that it is in mm.",
                "center_mm",
            )

    def carry(self, earlier: Extent, setting: Setting) -> Extent:
        """Tissue moves toward the long axis and the apex, so it leaves its box mainly by the twist."""
        radius, box = self.radius_mm.high + self.wall_mm.high, earlier.bounds
        slack = radius * greatest(self.twist_deg) + 0.1 * radius * self.ejection_fraction.high
        if self.rotation_deg.shape:
            slack += (
                self.length_mm.high
                * self.shortening.high
                * np.sin(min(greatest(self.rotation_deg)[0], np.pi / 2))
            )
        slack = slack * np.array([0.2, 1, 0.2])
        return replace(
            earlier, bounds=Box(box.low - slack, box.high + slack), moving=earlier.typical, iterative=True
        )

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        center = self._middle(setting) if self.center_mm is None else draws.array(self.center_mm, "xyz")
        length, radius, wall, irregularity = map(
            draws.number, (self.length_mm, self.radius_mm, self.wall_mm, self.irregularity)
        )
        rng = np.random.default_rng(draws.stream("shape"))
        flattening, long = 1 + irregularity * rng.uniform(-0.5, 0.5), length / (1 + heart.BASE)
        amplitudes = irregularity * radius * rng.uniform(0.3, 1, 3) * [1, 0.5, 1]
        bends = np.column_stack(
            [amplitudes, rng.uniform(1.5, 3.5, 3) / [long, long, 2 * radius], rng.uniform(0, 2 * np.pi, 3)]
        )
        pose = Pose(center, rotation(draws.array(self.rotation_deg, "xyz")))
        ventricle = heart.Ventricle(
            pose, np.array([radius * flattening, radius / flattening, long]), wall, bends
        )
        muscle, blood = (
            10 ** (draws.number(v) / 20) for v in (self.echogenicity_db, self.blood_echogenicity_db)
        )
        myocardium, one = heart.Chamber(ventricle, True, muscle, self.class_id), Instances(1, 1)
        *form, phase = map(
            draws.number,
            (self.ejection_fraction, self.shortening, self.twist_deg, self.heart_rate_hz, self.phase_deg),
        )
        return [
            heart.Chamber(ventricle, False, blood, self.cavity_class_id),
            *self.bounded(draws, one, [myocardium])[0],
            *self.draw_fillings(draws, one, [myocardium]),
            heart.Beat(ventricle, form[0], form[1], form[2], form[3], phase / (2 * np.pi)),
        ]
