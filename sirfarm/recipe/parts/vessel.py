"""Curved and branching vessels with walls."""

import math
from functools import partial
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from sirfarm.phantom.boundaries.boundary import Surface
from sirfarm.phantom.flow import Vessel
from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.vessels import Branch, Growth, Lumen, TubeBlood, Tubes
from sirfarm.recipe.draws import Draws, Instances
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import COORDINATE, Drawn, key
from sirfarm.recipe.parts.base import ClassId, Echogenicity, Extent, Setting
from sirfarm.recipe.parts.boundary import BoundaryTable
from sirfarm.recipe.parts.flow import BloodTable, vessel_centers
from sirfarm.recipe.parts.motion import SPEED, Center, require_frame_rate
from sirfarm.recipe.parts.total_limits import CountLimit, PartCounts
from sirfarm.recipe.values import Limits, Value

_RANDOM_KEYS = ("center_mm", "angle_deg", "length_mm", "bend_deg")
_FLOW_KEYS = ("density_per_mm3", "per_cell", "pulsatility", "phase_deg", "heart_rate_hz", "scattering_power")
_MAX_POINTS = 1000


class VesselTable(BloodTable):
    """Curved and branching vessels with walls. The lumen darkens the scatterers before it, or holds flow."""

    kind: Literal["vessel"]
    count: Annotated[Value, Drawn(Limits(0, 100, whole=True))] = key("the number of trees", 1)
    radius_mm: Annotated[Value, Drawn(Limits(0.05, 100))] = key("the radius of the trunk's lumen")
    points_mm: Annotated[Value | None, Drawn(COORDINATE, ((None, 3),), "a list of points [x, y, z]")] = key(
        "points that the trunk passes through, in place of center_mm, angle_deg, length_mm and bend_deg", None
    )
    center_mm: Center = key("the middle of the trunk. Default: anywhere in the box at y = 0", None)
    angle_deg: Annotated[Value, Drawn(Limits(-360, 360))] = key("its direction there, from +x towards +z", 0)
    length_mm: Annotated[Value, Drawn(Limits(0.1, 1000))] = key("the length of the trunk", 60)
    bend_deg: Annotated[Value, Drawn(Limits(-270, 270))] = key("how far it turns from end to end", 0)
    tortuosity_deg: Annotated[Value, Drawn(Limits(0, 45))] = key("the rms angle of random meanders", 0)
    forks: Annotated[Value, Drawn(Limits(0, 5, whole=True))] = key("forks between the trunk and a tip", 0)
    branch_angle_deg: Annotated[Value, Drawn(Limits(1, 120))] = key("the angle between two branches", 50)
    echogenicity_db: Echogenicity = key("the echogenicity of the lumen, relative to the background", -30)
    class_id: ClassId = key("the class of the lumen in a mask", 1)
    wall_mm: Annotated[Value, Drawn(Limits(0, 20))] = key("the thickness of the wall", 0)
    wall_echogenicity_db: Echogenicity = key("the echogenicity of the wall, relative to the background", 6)
    wall_class_id: ClassId = key("the class of the wall in a mask", 2)
    wall_boundary: BoundaryTable | None = key("a mirror echo from the outside of the wall", None)
    peak_velocity_m_s: Annotated[Value | None, Drawn(SPEED)] = key(
        "the velocity on the trunk's axis, averaged over a beat. Default: no flow", None
    )

    @model_validator(mode="after")
    def _check_choices(self) -> Self:
        if self.peak_velocity_m_s is not None:
            self.require_one_of("density_per_mm3", "per_cell")
        for name in self.model_fields_set:
            if name in _FLOW_KEYS and self.peak_velocity_m_s is None:
                raise Refusal("describes flowing blood. Add peak_velocity_m_s, or remove it.", name)
            if name in _RANDOM_KEYS and self.points_mm is not None:
                raise Refusal("is given beside points_mm, which sets the trunk. Keep one of them.", name)
            if name.startswith("wall_") and not self.wall_mm.high:
                raise Refusal("describes a wall. Give wall_mm a thickness, or remove it.", name)
        points = self.points_mm
        if points and not (
            2 <= points.shape[0] <= _MAX_POINTS and np.ptp([*points.low, *points.high], axis=0).any()
        ):
            raise Refusal(f"must have from 2 to {_MAX_POINTS:,} different points.", "points_mm")
        return self

    @property
    def has_boundary(self) -> bool:
        return self.boundary is not None or self.wall_boundary is not None

    def counts(self, setting: Setting) -> PartCounts:
        trees, branches = float(self.count.high), 2 ** (float(self.forks.high) + 1) - 1
        return {CountLimit.SHAPES: trees, CountLimit.CURVED: trees * branches}

    def survey(self, setting: Setting) -> Extent | None:
        if self.points_mm is None:
            vessel_centers(self.center_mm, setting)
        if self.peak_velocity_m_s is None:
            return None
        require_frame_rate(setting)
        self.require_volume(setting)
        box, (density, factor), scale = setting.box, self._density(setting), setting.group_scale or 1
        typical, longest = self.length_mm.typical, self.length_mm.high
        if (points := self.points_mm) is not None:
            typical = np.linalg.norm(np.diff(points.typical, axis=0), axis=1).sum()
            longest = 2 * (typical + 2 * np.linalg.norm(points.high - points.low, axis=1).sum())
        # Each generation of branches has the volume of the trunk.
        radius, widest = scale * self.radius_mm.typical, scale * self.radius_mm.high
        length = min(scale * typical * (1 + self.forks.typical), 2 * np.linalg.norm(box.size))
        volume = min(length * 2 * radius * min(np.pi / 2 * radius, box.size[1]), box.volume)
        most = 4 * widest**2 * (scale * longest + 2 * widest) * (1 + self.forks.high)
        moving = float(self.count.typical * density.typical * factor * volume)
        return Extent(
            box, moving, float(self.count.high * (density.high * factor * most + 64)), moving=moving
        )

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        instances = draws.instances(self.count)
        trees, walls = self._trees(draws, setting, instances), draws.each(self.wall_mm, instances)
        gains, wall_gains = (
            10 ** (draws.each(v, instances) / 20) for v in (self.echogenicity_db, self.wall_echogenicity_db)
        )
        lumens = [Tubes(tree, 0.0, gain, self.class_id) for tree, gain in zip(trees, gains, strict=True)]
        blood: list[Layer] = []
        if self.peak_velocity_m_s is not None:
            speeds, (rates, harmonics) = (
                draws.each(self.peak_velocity_m_s, instances),
                self._pulses(draws, instances),
            )
            density, factor = self._density(setting)
            for n, number in enumerate(draws.each(density, instances) * factor):
                flow = Vessel(np.zeros(3), np.eye(3), trees[n][0].radius, speeds[n], rates[n], harmonics[n])
                lumens[n] = lumen = Lumen(trees[n], 0.0, math.nan, self.class_id, flow)
                blood.append(TubeBlood(lumen, setting.box, number, gains[n], draws.stream(f"scatterers.{n}")))
        outside = self.wall_boundary and self.wall_boundary.draw(draws.within("wall"), instances)
        layers: list[Layer] = []
        for n, own in enumerate(self.bounded(draws, instances, lumens)):
            if walls[n]:
                layers.append(wall := Tubes(trees[n], walls[n], wall_gains[n], self.wall_class_id))
                layers += [outside(n, partial(Surface.of, wall), wall, "surface")] if outside else []
            layers += [*own, *blood[n : n + 1]]
        return [*layers, *self.draw_fillings(draws, instances, lumens)]

    def _trees(self, draws: Draws, setting: Setting, instances: Instances) -> list[list[Branch]]:
        radii, angles, lengths, *forms = (
            draws.each(value, instances)
            for value in (
                self.radius_mm,
                self.angle_deg,
                self.length_mm,
                self.bend_deg,
                self.tortuosity_deg,
                self.forks,
                self.branch_angle_deg,
            )
        )
        if self.points_mm is None:
            places = draws.each(vessel_centers(self.center_mm, setting), instances, "xyz")
        else:
            places = draws.each(self.points_mm, instances, "point", "xyz")
        trees = []
        for n, (bend, tortuosity, forks, spread) in enumerate(zip(*forms, strict=True)):
            rng, growth = (
                np.random.default_rng(draws.stream(f"tree.{n}")),
                Growth(bend, tortuosity, round(forks), spread),
            )
            if self.points_mm is None:
                trunk = growth.trunk(rng, places[n], angles[n], lengths[n], radii[n])
            else:
                trunk = Branch.through(places[n], radii[n])
            trees.append(growth.tree(rng, trunk))
        return trees
