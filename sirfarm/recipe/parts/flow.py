"""Parts that flow through vessels: blood, and microbubbles."""

import cmath
import math
from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from sirfarm.phantom import flow
from sirfarm.phantom import scatterers as sources
from sirfarm.phantom.bubbles import Bubbles, Tree
from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.regions import Box
from sirfarm.recipe.draws import Draws, Instances
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import Drawn, key
from sirfarm.recipe.parts import placement
from sirfarm.recipe.parts.base import ClassId, Echogenicity, Extent, PartTable, Setting
from sirfarm.recipe.parts.materials import BodyTable, PropagationTable, SourceTable
from sirfarm.recipe.parts.motion import SPEED, Center, require_frame_rate
from sirfarm.recipe.parts.total_limits import CountLimit, PartCounts
from sirfarm.recipe.units import MM
from sirfarm.recipe.values import Limits, Value

_Angle = Annotated[Value, Drawn(Limits(-360, 360))]
_HARMONICS = ((), (None,)), "one number, or a list with one per harmonic"
_MAX_HARMONICS = 32
_MAX_BUBBLES = 1_000_000
_SLENDERNESS = 5  # the minimum length of a vessel in radii, below which its sections would cross at a fork
_PAUSE = 1.001  # frames between two bubbles of a row, so that a frame of NaN always parts them


def vessel_centers(given: Value | None, setting: Setting) -> Value:
    """By default on the plane of the images, which a thin vessel would otherwise miss."""
    if given is not None:
        return given
    anywhere = placement.anywhere(setting, "center_mm", on_plane=True)
    return placement.within_speckle(anywhere, placement.PlacementState.of(setting))


def _cell(setting: Setting, depth: float | np.ndarray) -> np.ndarray:
    return sources.resolution_cell(
        setting.probe, wavelength=setting.wavelength, bandwidth=setting.pulse.bandwidth, depth=depth
    )


def _max_volume(box: Box, radius: float, tilted: bool) -> float:
    """A bound on the volume of the span of any vessel."""
    diagonal = float(np.linalg.norm(box.size))
    width = min(2 * radius, diagonal)
    return float(diagonal * width * (width if tilted else min(width, box.size[1])))


def _miss(what: str) -> Refusal:
    return Refusal(f"puts the {what} outside the box. Move it, or check that it is in mm.", "center_mm")


class BloodTable(SourceTable, BodyTable, PartTable):
    """The keys of flowing blood."""

    pulsatility: Annotated[Value, Drawn(Limits(0, 100), *_HARMONICS)] = key(
        "the amplitude of the velocity on the axis, over its mean; a list gives each harmonic's", 0
    )
    phase_deg: Annotated[Value, Drawn(Limits(-360, 360), *_HARMONICS)] = key(
        "the cardiac phase at the first frame, where 0 is the peak; a list gives each harmonic's", 0
    )
    heart_rate_hz: Annotated[Value, Drawn(Limits(0.05, 50))] = key("the heart rate", 1)
    density_per_mm3: Annotated[Value | None, Drawn(Limits(1e-6, 1e6))] = key(
        "the blood's scatterers per mm³", None
    )
    per_cell: Annotated[Value | None, Drawn(Limits(1e-4, 1e4))] = key(
        "the blood's scatterers per resolution cell", None
    )

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if math.prod(self.pulsatility.shape) > _MAX_HARMONICS:
            raise Refusal(f"has too many harmonics. Keep the first {_MAX_HARMONICS}.", "pulsatility")
        if self.phase_deg.shape not in ((), self.pulsatility.shape):
            raise Refusal("must have one entry for each of pulsatility, or be one number.", "phase_deg")
        return self

    def _density(self, setting: Setting) -> tuple[Value, float]:
        """The key that sets the density, and the factor that turns it into that."""
        if self.density_per_mm3 is not None:
            return self.density_per_mm3, 1.0
        assert self.per_cell is not None
        box = setting.widest
        cell = _cell(setting, (max(box.low[2], 0) + box.high[2]) / 2)
        return self.per_cell, float(1 / np.minimum(cell, box.size).prod())

    def require_volume(self, setting: Setting) -> None:
        box = setting.box
        if box.volume == 0:
            axis = "xyz"[box.size.argmin()]
            raise Refusal(f"is blood in a box with no volume. Give phantom.{axis}_mm two different ends.")

    def _pulses(self, draws: Draws, instances: Instances) -> tuple[np.ndarray, np.ndarray]:
        """The heart rate of each vessel, and its complex harmonics."""
        swings, phases = (draws.each(v, instances, "harmonic") for v in (self.pulsatility, self.phase_deg))
        if not self.phase_deg.shape:
            phases = np.outer(phases, 1 + np.arange(math.prod(self.pulsatility.shape)))
        harmonics = swings.reshape(phases.shape) * np.exp(1j * phases)
        return draws.each(self.heart_rate_hz, instances), harmonics


class FlowTable(BloodTable):
    """Straight vessels of flowing blood, steady or pulsatile, in place of the tissue before them."""

    kind: Literal["flow"]
    count: Annotated[Value, Drawn(Limits(0, 100, whole=True))] = key("the number of vessels", 1)
    radius_mm: Annotated[Value, Drawn(Limits(0.005, 100))] = key("the radius of a vessel")
    center_mm: Center = key("a point on its axis. Default: anywhere in the box at y = 0", None)
    angle_deg: _Angle = key("its direction, from +x towards +z: 90 is straight away from the probe", 0)
    tilt_deg: Annotated[Value, Drawn(Limits(-90, 90))] = key("its angle out of that plane, towards +y", 0)
    peak_velocity_m_s: Annotated[Value, Drawn(SPEED)] = key("the velocity on the axis, averaged over a beat")
    echogenicity_db: Echogenicity = key("the echogenicity of the blood, relative to plain speckle", -20)
    class_id: ClassId = key("the class of the vessels in a mask", 1)

    @model_validator(mode="after")
    def _check_density(self) -> Self:
        self.require_one_of("density_per_mm3", "per_cell")
        return self

    def counts(self, setting: Setting) -> PartCounts:
        return {CountLimit.SHAPES: float(self.count.high)}

    def survey(self, setting: Setting) -> Extent:
        require_frame_rate(setting)
        box = setting.box
        self.require_volume(setting)
        axes = flow.heading(float(self.angle_deg.typical), float(self.tilt_deg.typical))
        center, scale = vessel_centers(self.center_mm, setting), setting.group_scale or 1
        middle = (box.low + box.high) / 2 if setting.group_scale else center.typical
        widest = flow.Vessel(middle, axes, scale * float(self.radius_mm.high))
        if setting.group_scale or any(v.random for v in (center, self.angle_deg, self.tilt_deg)):
            tilted = setting.group_scale or self.tilt_deg.low or self.tilt_deg.high
            span = _max_volume(box, widest.radius, bool(tilted))
        elif (span := widest.span(box).volume) == 0:
            raise _miss("vessel")
        density, factor = self._density(setting)
        volume = replace(widest, radius=scale * float(self.radius_mm.typical)).volume(box)
        typical = float(self.count.typical * density.typical * factor * volume)
        return Extent(
            box, typical, float(self.count.high * (density.high * factor * span + 1)), moving=typical
        )

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        instances = draws.instances(self.count)
        density, factor = self._density(setting)
        densities = draws.each(density, instances) * factor
        gains = 10 ** (draws.each(self.echogenicity_db, instances) / 20)
        layers: list[Layer] = []
        vessels = self._vessels(draws, setting, instances)
        for index, (vessel, own) in enumerate(
            zip(vessels, self.bounded(draws, instances, vessels), strict=True)
        ):
            seed = draws.stream(f"scatterers.{index}")
            layers += [*own, flow.Blood(vessel, setting.box, densities[index], gains[index], seed)]
        return [*layers, *self.draw_fillings(draws, instances, vessels)]

    def _vessels(self, draws: Draws, setting: Setting, instances: Instances) -> list[flow.Vessel]:
        centers = draws.each(vessel_centers(self.center_mm, setting), instances, "xyz")
        angles, tilts, radii, speeds = (
            draws.each(value, instances)
            for value in (self.angle_deg, self.tilt_deg, self.radius_mm, self.peak_velocity_m_s)
        )
        rates, harmonics = self._pulses(draws, instances)
        return [
            flow.Vessel(center, flow.heading(angle, tilt), radius, speed, rate, waves, self.class_id)
            for center, angle, tilt, radius, speed, rate, waves in zip(
                centers, angles, tilts, radii, speeds, rates, harmonics, strict=True
            )
        ]


class MicrobubblesTable(SourceTable, PropagationTable, PartTable):
    """Point targets that flow through trees of branching vessels."""

    fills_box = True

    kind: Literal["microbubbles"]
    count: Annotated[Value, Drawn(Limits(0, 100, whole=True))] = key("the number of trees", 1)
    bubbles: Annotated[Value, Drawn(Limits(0, 100_000, whole=True))] = key(
        "the maximum number of bubbles in a tree at one time", 20
    )
    amplitude: Annotated[Value, Drawn(Limits(-1e12, 1e12))] = key("the amplitude of a bubble", 1)
    echogenicity_db: Annotated[Value | None, Drawn(Limits(-200, 200))] = key(
        "in place of amplitude: about how far a bubble's peak in an image stands above plain speckle", None
    )
    center_mm: Center = key("the middle of a tree. Default: anywhere in the box at y = 0", None)
    angle_deg: _Angle = key("the direction of its trunk, from +x towards +z", {"uniform": [-180, 180]})
    length_mm: Annotated[Value, Drawn(Limits(0.01, 1000))] = key("the length of the trunk", 3)
    radius_mm: Annotated[Value, Drawn(Limits(0.001, 10))] = key("the radius of the trunk", 0.1)
    peak_velocity_m_s: Annotated[Value, Drawn(Limits(1e-6, 20))] = key(
        "the velocity on the trunk's axis", 0.03
    )
    forks: Annotated[Value, Drawn(Limits(0, 10, whole=True))] = key("forks between the inlet and a tip", 3)
    branch_angle_deg: Annotated[Value, Drawn(Limits(1, 90))] = key("the angle between two branches", 60)
    class_id: ClassId = key("the class of the vessels in a mask", 1)

    def counts(self, setting: Setting) -> PartCounts:
        trees = float(self.count.high)
        return {
            CountLimit.SHAPES: trees,
            CountLimit.TARGETS: trees * float(self.bubbles.high),
            CountLimit.BRANCHES: trees * (2 ** (float(self.forks.high) + 1) - 1),
        }

    def survey(self, setting: Setting) -> Extent:
        require_frame_rate(setting, always=True)
        if self.echogenicity_db is not None and "amplitude" in self.model_fields_set:
            raise Refusal("has both amplitude and echogenicity_db. Keep one of them.")
        if self.length_mm.low < _SLENDERNESS * self.radius_mm.high * (1 - 1e-9):
            raise Refusal(
                f"reaches {self.radius_mm.high / MM:g}, and a trunk must be at least {_SLENDERNESS} radii "
                "long. Lower it, or raise length_mm.",
                "radius_mm",
            )
        if (most := int(self.count.high * self.bubbles.high)) > _MAX_BUBBLES:
            raise Refusal(f"allows {most:,} bubbles in all trees. Keep it to {_MAX_BUBBLES:,}.", "bubbles")
        box, centers = setting.box, vessel_centers(self.center_mm, setting)
        reach = self.radius_mm.high + self.length_mm.high * (self.forks.high + 1) / 2 * np.array([1, 0, 1])
        if (centers.low - reach > box.high).any() or (centers.high + reach < box.low).any():
            raise _miss("tree")
        if box.size[1] == 0:
            raise Refusal("has vessels in a box with no thickness. Give phantom.y_mm two different ends.")
        typical = float(self.count.typical * self.bubbles.typical)
        return Extent(box, typical, most, most, typical)

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        assert setting.frame_rate is not None
        instances = draws.instances(self.count)
        counts = draws.each(self.bubbles, instances).round().astype(int)
        rows = Instances(int(counts.sum()), instances.most * int(self.bubbles.high))
        strengths = draws.within("bubble").each(self.echogenicity_db or self.amplitude, rows)
        layers: list[Layer] = []
        trees = self._trees(draws, setting, instances)
        for index, tree in enumerate(trees):
            amplitudes, strengths = np.split(strengths, [counts[index]])
            if self.echogenicity_db is not None:
                cell = _cell(setting, (tree.bounds.low[2] + tree.bounds.high[2]) / 2)
                amplitudes = 10 ** (amplitudes / 20) * sources.speckle_level(cell, setting.box.size[1])
            pause, seed = _PAUSE / setting.frame_rate, draws.stream(f"routes.{index}")
            layers += [tree, Bubbles(tree, setting.box, amplitudes, pause, seed)]
        return [*layers, *self.draw_fillings(draws, instances, trees)]

    def _trees(self, draws: Draws, setting: Setting, instances: Instances) -> list[Tree]:
        centers = draws.each(vessel_centers(self.center_mm, setting), instances, "xyz")
        angles, lengths, radii, speeds, forks, spreads = (
            draws.each(value, instances)
            for value in (
                self.angle_deg,
                self.length_mm,
                self.radius_mm,
                self.peak_velocity_m_s,
                self.forks,
                self.branch_angle_deg,
            )
        )
        return [
            Tree.grow(
                np.random.Generator(np.random.PCG64(draws.stream(f"tree.{index}"))),
                center=center,
                trunk=cmath.rect(lengths[index], angles[index]),
                radius=radii[index],
                speed=speeds[index],
                forks=round(forks[index]),
                spread=spreads[index],
                class_id=self.class_id,
            )
            for index, center in enumerate(centers)
        ]
