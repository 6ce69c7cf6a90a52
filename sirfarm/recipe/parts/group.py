"""Parts that are placed together."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from sirfarm.phantom.packing import IN_PLANE
from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.poses import Pose, posed
from sirfarm.phantom.regions import Box, Solid, corners, reach
from sirfarm.phantom.scatterers import Points, ScatteringLaw
from sirfarm.phantom.shapes import Cylinder
from sirfarm.recipe.draws import Draws, Instances
from sirfarm.recipe.key_errors import Refusal, under
from sirfarm.recipe.keys import Drawn, OneOf, key
from sirfarm.recipe.parts.base import Extent, PartTable, Setting
from sirfarm.recipe.parts.materials import SourceTable
from sirfarm.recipe.parts.placement import PlacementState, is_turned
from sirfarm.recipe.parts.shapes import PlacedTable
from sirfarm.recipe.parts.total_limits import CountLimit, PartCounts
from sirfarm.recipe.values import Limits, Value
from sirfarm.recipe.variables import VariablesTable

MAX_PARTS = 1000

Parts = list[Annotated[PartTable, OneOf(PartTable)]]


def counts_of(part: PartTable, setting: Setting) -> PartCounts:
    counts = part.counts(setting)
    if part.has_boundary and CountLimit.BOUNDARIES not in counts:
        counts[CountLimit.BOUNDARIES] = counts.get(CountLimit.SHAPES, 1)
    return counts


def draw_parts(parts: list[PartTable], draws: Draws, setting: Setting) -> list[Layer]:
    """The layers of the parts, in order. The setting holds those so far, for later parts to see."""
    layers = setting.layers
    seen: Counter[str] = Counter()
    for index, part in enumerate(parts):
        # Streams count within a kind, so a new part of another kind leaves this one as it was.
        own = draws.within(f"parts.{index}", stream=f"{part.kind}.{seen[part.kind]}")
        drawn = part.draw(own, setting)
        if isinstance(part, SourceTable) and (power := own.number(part.scattering_power)):
            drawn = [ScatteringLaw(power), *drawn, ScatteringLaw(0.0)]
        layers += drawn
        seen[part.kind] += 1
    return layers


@dataclass(frozen=True, kw_only=True)
class _Instance(Cylinder):
    """The layers of one instance of a group, and a hull around its shapes and points."""

    layers: list[Layer]
    scale: float


class GroupTable(VariablesTable, PlacedTable):
    """Parts in their own coordinates, which are scaled, turned and placed together."""

    kind: Literal["group"]
    parts: Parts = key("the parts, in the group's coordinates. Their default centre is its origin")
    count: Annotated[Value, Drawn(Limits(0, 1000, whole=True))] = key(
        "the number of instances. Each draws the group's variables and parts anew", 1
    )
    scale: Annotated[Value, Drawn(Limits(0.01, 100))] = key("a factor on all lengths in the group", 1)

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        if not 1 <= len(self.parts) <= MAX_PARTS:
            raise Refusal(f"has {len(self.parts)} parts. Give from 1 to {MAX_PARTS}.", "parts")
        for index, part in enumerate(self.parts):
            with under("parts", index):
                part.check_groupable()
        return self

    @property
    def tissue_keys(self) -> list[str]:
        return [name for part in self.parts for name in part.tissue_keys]

    @property
    def has_boundary(self) -> bool:
        return any(part.has_boundary for part in self.parts)

    @property
    def needs_scatterers(self) -> bool:
        return any(part.needs_scatterers for part in self.parts)

    def speed_range(self, earlier: tuple[float, float]) -> tuple[float, float]:
        for part in self.parts:
            earlier = part.speed_range(earlier)
        return earlier

    def counts(self, setting: Setting) -> PartCounts:
        inner, most = _inside(setting, float(self.scale.high)), float(self.count.high)
        totals = super().counts(setting) | {CountLimit.SHAPES: 0, CountLimit.GROUPED: most * len(self.parts)}
        for index, part in enumerate(self.parts):
            with under("parts", index):
                for counted, number in counts_of(part, inner).items():
                    totals[counted] = totals.get(counted, 0) + most * number
        return totals

    def survey(self, setting: Setting) -> Extent | None:
        inner, total = _inside(setting, float(self.scale.high)), None
        for index, part in enumerate(self.parts):
            with under("parts", index):
                extent = part.survey(inner)
            if extent is not None:
                if extent.bounds is not setting.given_box:  # which bounds flow, wherever its vessel is
                    extent = replace(extent, bounds=self._swept(extent.bounds, setting))
                total = extent if total is None else total + extent
        super().survey(setting)
        if total is None:
            return None
        typical, most = float(self.count.typical), int(self.count.high)
        return Extent(
            total.bounds,
            typical * total.typical,
            most * total.most,
            most * total.targets,
            typical * total.moving,
        )

    def _swept(self, box: Box, setting: Setting) -> Box:
        """Where a box in the group's coordinates can lie."""
        points, centers = corners(box), self._centers(setting)
        if self.any_orientation or is_turned(self.rotation_deg):
            about_y = not self.any_orientation and not self.rotation_deg.shape
            turned = np.array([True, not about_y, True])
            radius = np.linalg.norm(points[:, turned], axis=1).max()
            points = np.array([np.where(turned, -radius, box.low), np.where(turned, radius, box.high)])
        scaled = Box.around(points * self.scale.low, points * self.scale.high)
        return Box(centers.low + scaled.low, centers.high + scaled.high)

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        layers: list[Layer] = []
        for instance in self._place(draws, draws.instances(self.count), setting):
            assert isinstance(instance, _Instance)
            if not np.isnan(instance.center[0]):
                turn = np.eye(3) if instance.turn is None else instance.turn
                layers += [
                    posed(layer, Pose(instance.center, turn, instance.scale)) for layer in instance.layers
                ]
        PlacementState.of(setting).solids.extend(layer for layer in layers if isinstance(layer, Solid))
        return layers

    def _forms(self, draws: Draws, instances: Instances, setting: Setting) -> list[Solid]:
        def draw_instance(own: Draws, scale: float) -> Solid:
            self.record_variables(own)
            layers = draw_parts(self.parts, own, _inside(setting, scale))
            return _Instance(np.zeros(3), scale * _radii(layers), 1.0, layers=layers, scale=scale)

        scales = draws.each(self.scale, instances).tolist() or [1.0]
        return draws.repeated(instances, lambda own, number: draw_instance(own, scales[number]))


def _inside(setting: Setting, scale: float) -> Setting:
    return replace(setting, group_scale=scale * (setting.group_scale or 1))


def _radii(layers: list[Layer]) -> np.ndarray:
    """Those of a small cylinder along y, about the origin, that holds the shapes and points of the layers."""
    directions = np.vstack([np.eye(3), IN_PLANE])
    reaches = np.full(len(directions), 1e-9)
    for layer in layers:
        if isinstance(layer, Solid):
            reaches = np.maximum(reaches, abs(directions @ layer.center) + reach(layer.hull, directions))
        elif isinstance(layer, Points) and len(layer.positions):
            reaches = np.maximum(reaches, abs(layer.positions @ directions.T).max(0))
    widening = (reaches[3:] / np.linalg.norm(IN_PLANE * reaches[:3], axis=1)).max()
    return np.asarray(reaches[:3] * [widening, 1, widening])
