"""The part that compresses the parts before it, for elastography."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from sirfarm.phantom import compression
from sirfarm.phantom.packing import scatter
from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.regions import Box
from sirfarm.recipe.draws import Draws, Instances
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import COORDINATE, Drawn, key
from sirfarm.recipe.parts import materials, placement
from sirfarm.recipe.parts.base import ClassId, Extent, PartTable, Setting
from sirfarm.recipe.parts.materials import MATERIAL_KEYS, MaterialTable, draw_each
from sirfarm.recipe.parts.motion import greatest, require_frame_rate
from sirfarm.recipe.parts.total_limits import CountLimit, PartCounts
from sirfarm.recipe.values import Limits, Value

_MAX_STRAIN = 0.1
_MAX_INCLUSIONS = 50
_STRAIN = Limits(-_MAX_STRAIN, _MAX_STRAIN, hint="Give a fraction: 0.01 is 1 %.")
_EACH = ((), (None,)), "one number, or a list with one per centre"
_CROWDED = "Use fewer or smaller inclusions, or spread their centres."


class CompressionTable(MaterialTable, PartTable):
    """Elastic compression of the parts before it, around cylindrical inclusions of another stiffness."""

    is_motion = True

    kind: Literal["compression"]
    strain_per_frame: Annotated[Value, Drawn(_STRAIN)] = key(
        "the fraction by which depths shrink with each frame, far from inclusions"
    )
    poisson_ratio: Annotated[Value, Drawn(Limits(0, 0.4999))] = key(
        "Poisson's ratio of the tissue and the inclusions", 0.495
    )
    count: Annotated[Value | None, Drawn(Limits(0, _MAX_INCLUSIONS, whole=True))] = key(
        "the number of inclusions. Default: one per centre", None
    )
    center_mm: Annotated[
        Value | None, Drawn(COORDINATE, ((3,), (None, 3)), "[x, y, z], or a list of them")
    ] = key("a point on an inclusion's axis, or a list of them. Default: anywhere in the box", None)
    radius_mm: Annotated[Value, Drawn(Limits(0.01, 1000), *_EACH)] = key("the radius of an inclusion", 3)
    stiffness_ratio: Annotated[Value, Drawn(Limits(0.01, 1e6), *_EACH)] = key(
        "an inclusion's Young's modulus over the tissue's", 4
    )
    echogenicity_db: Annotated[Value, Drawn(Limits(-200, 100, also=-np.inf), *_EACH)] = key(
        "the echogenicity of an inclusion, relative to the background", 0
    )
    sound_speed_m_s: Annotated[Value | None, Drawn(materials.TISSUE_SPEED, *_EACH)] = key(
        materials.SPEED_TEXT, None
    )
    attenuation_db_cm_mhz: Annotated[Value | None, Drawn(materials.TISSUE_ATTENUATION, *_EACH)] = key(
        materials.ATTENUATION_TEXT, None
    )
    scattering_power: Annotated[Value | None, Drawn(materials.POWER, *_EACH)] = key(
        materials.POWER_TEXT, None
    )
    class_id: ClassId = key("the class of the inclusions in a mask", 1)

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if self._listed and self.count is not None:
            raise Refusal("is given beside a list of centres, which sets it. Remove it.", "count")
        if self._listed > _MAX_INCLUSIONS:
            raise Refusal(f"has {self._listed} centres. Keep it to {_MAX_INCLUSIONS}.", "center_mm")
        for key_name in ("radius_mm", "stiffness_ratio", "echogenicity_db", *MATERIAL_KEYS):
            if (value := getattr(self, key_name)) is not None and value.shape not in ((), (self._listed,)):
                raise Refusal(
                    "must have one entry for each of a list in center_mm, or be one number.", key_name
                )
        return self

    @property
    def _listed(self) -> int:
        """The number of centres, if they are a list."""
        return self.center_mm.shape[0] if self.center_mm and len(self.center_mm.shape) == 2 else 0

    @property
    def _max_count(self) -> int:
        return int(self.count.high) if self.count is not None else self._listed or 1

    def _centers(self, setting: Setting) -> Value:
        return self.center_mm or setting.anywhere("center_mm")

    def counts(self, setting: Setting) -> PartCounts:
        return {CountLimit.SHAPES: self._max_count}

    def survey(self, setting: Setting) -> None:
        require_frame_rate(setting, always=True)
        if (strain := self._max_strain(setting)) > _MAX_STRAIN * (1 + 1e-9):
            raise Refusal(
                f"adds up to {strain:g} over {setting.frames} frames, and linear elasticity is trusted up to "
                f"{_MAX_STRAIN:g}. Lower it, or use fewer frames.",
                "strain_per_frame",
            )
        if self._max_count > 1 and not self._fits(self._centers(setting)):
            raise Refusal(f"has inclusions that may overlap, which its solution does not allow. {_CROWDED}")

    def _max_strain(self, setting: Setting) -> float:
        return float(greatest(self.strain_per_frame)) * (
            setting.frames - 1 + setting.burst * (setting.frame_rate or 0)
        )

    def _fits(self, centers: Value) -> bool:
        radii = np.broadcast_to(self.radius_mm.high, self._max_count)
        if not self._listed:
            if np.pi * (radii**2).sum() > (centers.high - centers.low + 2 * radii[0])[::2].prod():
                return False
            return not np.isnan(_apart(centers, radii, np.random.default_rng(0))).any()
        gaps = np.maximum(centers.low[:, None] - centers.high, 0)[..., ::2]
        distances = np.linalg.norm(np.maximum(gaps, gaps.swapaxes(0, 1)), axis=-1)
        return bool(
            (distances >= (radii[:, None] + radii) * (1 - 1e-9))[np.triu_indices(self._max_count, 1)].all()
        )

    def check_reach(self, earlier: Box) -> None:
        if self.center_mm is not None and self._max_count:
            radius = self.radius_mm.high[..., None]
            outside = (self.center_mm.low - radius > earlier.high) | (
                self.center_mm.high + radius < earlier.low
            )
            if outside[..., ::2].any():
                raise Refusal(
                    "puts an inclusion outside the scatterers before it. Move it, or check that it is in mm.",
                    "center_mm",
                )

    def carry(self, earlier: Extent, setting: Setting) -> Extent:
        box, strain = earlier.bounds, self._max_strain(setting)
        # The lateral strain is at most the axial one.
        slack = np.maximum(abs(box.low), abs(box.high))
        slack = slack + compression.MAX_DISTURBANCE * self._max_count * self.radius_mm.high.max()
        slack = slack * strain * np.array([1, 0, 1])
        return replace(earlier, bounds=Box(box.low - slack, box.high + slack), moving=earlier.typical)

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        assert setting.frame_rate is not None
        instances = (
            Instances(self._max_count, self._max_count) if self.count is None else draws.instances(self.count)
        )
        radii, ratios, decibels = (
            draw_each(draws, value, instances)
            for value in (self.radius_mm, self.stiffness_ratio, self.echogenicity_db)
        )
        centers = self._place(draws, setting, instances, radii)
        inclusions = [
            compression.Inclusion(center, radius, ratio, 10 ** (level / 20), self.class_id)
            for center, radius, ratio, level in zip(centers, radii, ratios, decibels, strict=True)
        ]
        rate = draws.number(self.strain_per_frame) * setting.frame_rate
        fillings = self.draw_fillings(draws, instances, inclusions, "y")
        return [
            *(layer for own in self.bounded(draws, instances, inclusions) for layer in own),
            *fillings,
            compression.Compression(rate, draws.number(self.poisson_ratio), inclusions),
        ]

    def _place(self, draws: Draws, setting: Setting, instances: Instances, radii: np.ndarray) -> np.ndarray:
        if not instances.most:
            return np.empty((0, 3))
        value = self._centers(setting)
        if self._listed:
            return draws.array(value, "instance", "xyz")
        allowed = (
            placement.within_speckle(value, placement.PlacementState.of(setting))
            if self.center_mm is None
            else value
        )
        centers = draws.each(
            placement.placed(value, lambda rng, _: _apart(allowed, radii, rng)), instances, "xyz"
        )
        if np.isnan(centers).any():
            raise Refusal(f"found no room for all of its inclusions. {_CROWDED}", draws.prefix[:-1])
        return centers


def _apart(centers: Value, radii: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws of `centers` in the plane y = 0 at which discs do not overlap, or NaN where there is no room."""
    balls = radii[:, None, None] * np.eye(4, 3)
    return scatter(rng, balls, lambda rng, _, count: centers.draw(rng, count) * np.array([1, 0, 1]), ())
