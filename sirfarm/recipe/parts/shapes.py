"""Parts that give a shape its own echogenicity."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from sirfarm.phantom import packing, regions
from sirfarm.phantom import shapes as solids
from sirfarm.phantom.layers_texture import Waves
from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.regions import Box, Solid, reach
from sirfarm.phantom.tissue import Filling
from sirfarm.phantom.voxels import ENDLESS
from sirfarm.recipe.draws import Draws, Instances
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import COORDINATE, Drawn, key
from sirfarm.recipe.parts import placement
from sirfarm.recipe.parts.base import ECHOGENICITY, ClassId, Extent, PartTable, Setting
from sirfarm.recipe.parts.materials import MaterialTable, draw_each
from sirfarm.recipe.parts.placement import PlacementState, Rotation
from sirfarm.recipe.parts.total_limits import CountLimit, PartCounts
from sirfarm.recipe.values import Limits, Value

_SIZE = Limits(0.01, 1000)
_BEYOND = 0.1  # metres that a cylinder with a boundary runs past the box, so that its ends give no echo
_ORIGIN = np.zeros(3)
_MAX_TRIALS = 16
_SHAPES_IN_ALL_TRIALS = 200
_EARLIER_SHAPES_IN_ALL_TRIALS = 4000  # each trial draws them anew


class PlacedTable(PartTable):
    """Parts whose instances each have a centre and an orientation."""

    count: Annotated[Value, Drawn(Limits(0, 10_000, whole=True))] = key("the number of shapes", 1)
    center_mm: Annotated[Value | None, Drawn(COORDINATE, ((3,),), "[x, y, z]")] = key(
        "the centre. Default: anywhere in the box", None
    )
    rotation_deg: Rotation = key(
        "a rotation about y, from +z toward +x; or rotations about [x, y, z] in order", 0
    )
    any_orientation: bool = key("rotate each at random, with all orientations equally likely", False)
    on_plane: bool = key("put random centres on the plane y = 0", False)
    inside: bool = key("keep each wholly inside the box; with on_plane, in x and z only", False)
    overlap: bool = key("if false, each keeps clear of the others and of the shapes before it", True)

    @model_validator(mode="after")
    def _check_choices(self) -> Self:
        placement.check_turns(self.rotation_deg, self.any_orientation)
        if self.on_plane and self.center_mm is not None:
            raise Refusal("has both center_mm and on_plane. Remove on_plane, and give center_mm a y of 0.")
        return self

    @abstractmethod
    def _forms(self, draws: Draws, instances: Instances, setting: Setting) -> list[Solid]:
        """Each instance at the origin, unturned."""

    def _enclosed(self, hull: np.ndarray) -> np.ndarray:
        """What `inside` keeps in the box."""
        return hull

    def _centers(self, setting: Setting) -> Value:
        return self.center_mm or placement.anywhere(setting, "center_mm", on_plane=self.on_plane)

    def counts(self, setting: Setting) -> PartCounts:
        most = float(self.count.high)
        return {
            CountLimit.SHAPES: most,
            CountLimit.APART: 0 if self.overlap else most,
            CountLimit.CONSTRAINED: self.inside or not self.overlap,
        }

    def check_groupable(self) -> None:
        if self.inside:
            raise Refusal(
                "cannot be used in a group, which has no box. Set it on the outermost group.", "inside"
            )

    def survey(self, setting: Setting) -> Extent | None:
        self._centers(setting)
        if self.inside or not self.overlap:
            self._check_fit(setting)
        PlacementState.of(setting).surveyed.append(self)
        return None

    def _check_fit(self, setting: Setting) -> None:
        """Place the greatest count in some trial samples, which are the same whatever the seed."""
        most = int(self.count.high)
        earlier = sum(
            int(p.counts(setting).get(CountLimit.SHAPES, 0)) for p in PlacementState.of(setting).surveyed
        )
        trials = min(_SHAPES_IN_ALL_TRIALS // max(most, 1), _EARLIER_SHAPES_IN_ALL_TRIALS // max(earlier, 1))
        for trial in range(np.clip(trials, 1, _MAX_TRIALS)):
            draws, stage = PlacementState.of(setting).trial_placement(setting, trial)
            if (fitted := len(_placed(self._place(draws, Instances(most, most), stage)))) < most:
                raise self._no_room(fitted, most)

    def _no_room(self, fitted: int, most: int) -> Refusal:
        rules = ["inside the box"] * self.inside + ["without overlap"] * (not self.overlap)
        cure = "Lower the count or the size, or enlarge the box."
        if self.center_mm is not None:
            cure = "Lower the count or the size, or give center_mm more room."
        elif self.inside and not self.on_plane:
            cure += " For a box that is thin in y, add on_plane = true."
        return Refusal(f"cannot fit {' and '.join(rules)}: {fitted} of {most} found room in a trial. {cure}")

    def _place(self, draws: Draws, instances: Instances, setting: Setting) -> list[Solid]:
        """Every instance. One that found no room has NaN for its centre."""
        turns = placement.draw_turns(draws, instances, self.rotation_deg, self.any_orientation)
        forms = [
            replace(f, turn=t) for f, t in zip(self._forms(draws, instances, setting), turns, strict=True)
        ]
        law, state = self._centers(setting), PlacementState.of(setting)
        if self.inside or not self.overlap:
            hulls = np.reshape([form.hull for form in forms], (-1, 4, 3))
            propose, obstacles = partial(self._propose, setting), None if self.overlap else state.solids
            law = placement.placed(law, lambda rng, _: packing.scatter(rng, hulls, propose, obstacles))
        elif self.center_mm is None:
            law = placement.within_speckle(law, state)
        centers = draws.each(law, instances, "xyz")
        return [replace(form, center=center) for form, center in zip(forms, centers, strict=True)]

    def _propose(
        self, setting: Setting, rng: np.random.Generator, hull: np.ndarray, count: int
    ) -> np.ndarray:
        hull = self._enclosed(hull) * self.inside
        if self.center_mm is not None and not self.inside:
            return self.center_mm.draw(rng, count)
        allowed = placement.centers_inside(setting.box, hull, on_plane=self.on_plane)
        if self.center_mm is not None:
            centers = self.center_mm.draw(rng, count)
            return np.asarray(centers[allowed.contains(centers)])
        centers = allowed.low + allowed.size * rng.random((count if (allowed.size >= 0).all() else 0, 3))
        centers[:, 1] *= not self.on_plane
        state = PlacementState.of(setting)
        if state.fanned:
            centers = centers[state.in_speckle(centers, float(reach(hull, packing.IN_PLANE).max()))]
        return np.asarray(centers)


class _Shape(MaterialTable, PlacedTable):
    """Shapes that scale the scatterers of the parts before them."""

    radius_mm: Annotated[Value, Drawn(_SIZE, ((), (3,)), "one radius, or three as [x, y, z]")] = key(
        "one radius, or the semi-axes [x, y, z] before the rotation"
    )
    echogenicity_db: Annotated[Value | None, Drawn(ECHOGENICITY)] = key(
        "the echogenicity inside, relative to the background; -inf is anechoic. Default: unchanged", None
    )
    class_id: ClassId = key("the class inside, for masks", 1)

    @model_validator(mode="after")
    def _check_effect(self) -> Self:
        self.require_effect(self.echogenicity_db)
        return self

    @property
    def needs_scatterers(self) -> bool:
        return self.echogenicity_db is not None or self.scattering_power is not None

    def _max_radii(self) -> np.ndarray:
        return np.broadcast_to(self.radius_mm.high, 3)

    def check_reach(self, earlier: Box) -> None:
        if self.center_mm is None:
            return
        radii = self._max_radii()
        if self.any_orientation or placement.is_turned(self.rotation_deg):
            radii = np.full(3, np.linalg.norm(radii))
        if (self.center_mm.low - radii > earlier.high).any() or (
            self.center_mm.high + radii < earlier.low
        ).any():
            raise Refusal(
                f"puts the {self.kind} outside the scatterers before it. Move it, or check that it is in mm.",
                "center_mm",
            )

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        instances = draws.instances(self.count)
        gains = 10 ** (draw_each(draws, self.echogenicity_db, instances) / 20)
        shapes = [
            replace(shape, gain=float(gain), class_id=self.class_id)
            for shape, gain in zip(self._place(draws, instances, setting), gains, strict=True)
        ]
        fillings = self._fillings(draws, instances, shapes)
        PlacementState.of(setting).solids.extend(_placed(shapes))
        bounded = zip(shapes, self.bounded(draws, instances, shapes), strict=True)
        placed = [layer for shape, own in bounded if _placed([shape]) for layer in own]
        return [*placed, *(filling for filling in fillings if not np.isnan(filling.bounds.low[0]))]

    def _fillings(self, draws: Draws, instances: Instances, shapes: list[Solid]) -> list[Filling]:
        return self.draw_fillings(draws, instances, shapes)


def _placed(shapes: list[Solid]) -> list[Solid]:
    return [shape for shape in shapes if not np.isnan(shape.center[0])]


class EllipsoidTable(_Shape):
    """Spheres and ellipsoids that scale the scatterers of the parts before them."""

    kind: Literal["ellipsoid"]

    def _forms(self, draws: Draws, instances: Instances, setting: Setting) -> list[Solid]:
        radii = draws.each(self.radius_mm, instances, "xyz")
        return [regions.Ellipsoid(_ORIGIN, np.broadcast_to(own, 3), 1.0) for own in radii]


class CylinderTable(_Shape):
    """Cylinders along y, which show as discs, unless they are turned."""

    kind: Literal["cylinder"]
    radius_mm: Annotated[Value, Drawn(_SIZE, ((), (2,)), "one radius, or two as [x, z]")] = key(
        "the radius, or the semi-axes [x, z] of the cross-section"
    )
    length_mm: Annotated[Value | None, Drawn(_SIZE)] = key("the length. Default: through the box", None)

    def survey(self, setting: Setting) -> Extent | None:
        if self.length_mm is None and setting.given_box is None:
            raise Refusal("is missing. Add it, or give the phantom a box to run through.", "length_mm")
        return super().survey(setting)

    def _max_radii(self) -> np.ndarray:
        return np.insert(
            np.broadcast_to(self.radius_mm.high, 2), 1, self.length_mm.high / 2 if self.length_mm else np.inf
        )

    def _fillings(self, draws: Draws, instances: Instances, shapes: list[Solid]) -> list[Filling]:
        if self.length_mm is not None or not self.material_values:
            return super()._fillings(draws, instances, shapes)
        endless = [replace(shape, radii=np.where([0, 1, 0], ENDLESS, shape.radii)) for shape in shapes]
        along = "y" * all(shape.turn is None for shape in shapes)
        return self.draw_fillings(draws, instances, endless, along)

    def _enclosed(self, hull: np.ndarray) -> np.ndarray:
        return hull if self.length_mm else hull * [[1], [1], [1], [0]]

    def _forms(self, draws: Draws, instances: Instances, setting: Setting) -> list[Solid]:
        radii = draws.each(self.radius_mm, instances, "side")
        if self.length_mm is not None:
            halves = draws.each(self.length_mm, instances) / 2
        else:
            centers = self._centers(setting)
            span = setting.box | Box(centers.low, centers.high)
            halves = np.full(
                instances.count,
                (np.linalg.norm(span.size) + _BEYOND * self.has_boundary) / (setting.group_scale or 1),
            )
        return [
            solids.Cylinder(_ORIGIN, np.insert(np.broadcast_to(own, 2), 1, half), 1.0)
            for own, half in zip(radii, halves, strict=True)
        ]


class LesionTable(_Shape):
    """Ellipsoids with a random, lobed outline."""

    kind: Literal["lesion"]
    irregularity: Annotated[Value, Drawn(Limits(0, 0.9))] = key(
        "the maximum deviation of the outline, as a fraction of the radius", 0.3
    )
    lobes: Annotated[Value, Drawn(Limits(1, 50))] = key("about how many bulges a cut through it has", 5)

    def _max_radii(self) -> np.ndarray:
        return np.asarray(super()._max_radii() * (1 + self.irregularity.high))

    def _forms(self, draws: Draws, instances: Instances, setting: Setting) -> list[Solid]:
        rng = np.random.default_rng(draws.stream("outline"))
        radii = draws.each(self.radius_mm, instances, "xyz")
        amounts, lobes = draws.each(self.irregularity, instances), draws.each(self.lobes, instances)
        return [
            solids.Lesion(
                _ORIGIN, np.broadcast_to(own, 3), 1.0, irregularity=amount, outline=Waves.lobed(rng, number)
            )
            for own, amount, number in zip(radii, amounts, lobes, strict=True)
        ]
