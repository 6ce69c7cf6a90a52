"""The keys for acoustic properties that several kinds of part share."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import model_validator

from sirfarm.phantom.boundaries.boundary import Body, Surface
from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.regions import Region
from sirfarm.phantom.tissue import MAX_SOUND_SPEED, MIN_SOUND_SPEED, FilledRegion, Filling, Material
from sirfarm.recipe.draws import Draws, Instances
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import Drawn, Table, key
from sirfarm.recipe.parts.boundary import BoundaryTable
from sirfarm.recipe.values import Limits, Value

TISSUE_SPEED = Limits(
    MIN_SOUND_SPEED, MAX_SOUND_SPEED, hint="Check that the value is in m/s. Bone and gas are unsupported."
)
TISSUE_ATTENUATION = Limits(0, 50)
POWER = Limits(0, 4, hint="It acts on the amplitude, so 2 is Rayleigh scattering.")
MATERIAL_KEYS = (
    "sound_speed_m_s",
    "attenuation_db_cm_mhz",
    "scattering_power",
    "density_kg_m3",
    "shear_speed_m_s",
)
TISSUE_DENSITY = Limits(100, 25_000, hint="Check that the value is in kg/m³: water has 1000.")
SHEAR_SPEED = Limits(0.3, 30)

SPEED_TEXT = "the sound speed inside. Default: unchanged"
ATTENUATION_TEXT = "the attenuation coefficient inside. Default: unchanged"
POWER_TEXT = "the exponent of frequency in the amplitude of the scatterers inside. Default: unchanged"
DENSITY_TEXT = (
    "the density inside, which only sets reflections. Default: unchanged, from 1000 in the background"
)
SHEAR_TEXT = "the speed of shear waves inside, for a later shear-wave part. Default: unchanged"

_MIN_ATTENUATION = 1e-3  # dB/cm/MHz. Water has twice this, and tissue in dB/(m·Hz) has less


def check_attenuation_unit(highest: float, key_name: str = "", source: str = "") -> None:
    """Refuse an attenuation whose maximum, as written, shows that it is in SI units."""
    if 0 < highest < _MIN_ATTENUATION:
        raise Refusal(
            f"{source}reaches only {highest:g}, less than water has. Give it in dB/cm/MHz, or give 0.",
            key_name,
        )


class SourceTable(Table):
    """The key of every part that adds scatterers."""

    scattering_power: Annotated[Value, Drawn(POWER)] = key(
        "amplitudes are multiplied by (frequency / centre frequency) to this power; 2 is Rayleigh scattering",
        0,
    )


class PropagationTable(Table):
    """The keys for how sound travels inside a part."""

    material_keys: ClassVar[tuple[str, ...]] = MATERIAL_KEYS[:2]

    sound_speed_m_s: Annotated[Value | None, Drawn(TISSUE_SPEED)] = key(SPEED_TEXT, None)
    attenuation_db_cm_mhz: Annotated[Value | None, Drawn(TISSUE_ATTENUATION)] = key(ATTENUATION_TEXT, None)

    @model_validator(mode="after")
    def _check_unit(self) -> Self:
        if (value := self.attenuation_db_cm_mhz) is not None:
            check_attenuation_unit(float(value.high.max()) / value.unit.scale, value.key)
        return self

    @property
    def material_values(self) -> list[Value]:
        return [value for name in self.material_keys if (value := getattr(self, name)) is not None]

    def speed_range(self, earlier: tuple[float, float]) -> tuple[float, float]:
        if (speed := self.sound_speed_m_s) is None:
            return earlier
        return min(earlier[0], float(speed.low.min())), max(earlier[1], float(speed.high.max()))

    @property
    def tissue_keys(self) -> list[str]:
        return [name for name in MATERIAL_KEYS[:2] if getattr(self, name) is not None]

    def draw_fillings(
        self, draws: Draws, instances: Instances, regions: Sequence[Region], uniform_along: str = ""
    ) -> list[Filling]:
        """One for each instance of the part, or none if it sets no property."""
        if not self.material_values:
            return []
        given = {value.key: value for value in self.material_values}
        columns = [draw_each(draws, given.get(name), instances) for name in MATERIAL_KEYS]
        return [
            FilledRegion(region, Material(*own), uniform_along=uniform_along)
            for region, own in zip(regions, np.transpose(columns).tolist(), strict=True)
        ]


class BodyTable(PropagationTable):
    """The keys of a part with a surface."""

    material_keys: ClassVar[tuple[str, ...]] = (*MATERIAL_KEYS[:2], *MATERIAL_KEYS[3:])

    density_kg_m3: Annotated[Value | None, Drawn(TISSUE_DENSITY)] = key(DENSITY_TEXT, None)
    shear_speed_m_s: Annotated[Value | None, Drawn(SHEAR_SPEED)] = key(SHEAR_TEXT, None)
    boundary: BoundaryTable | None = key(
        "a mirror echo from the surface; {} takes its strength from the impedances", None
    )

    def bounded(self, draws: Draws, instances: Instances, bodies: Sequence[Body]) -> list[list[Layer]]:
        """For each instance, its region and then any boundary."""
        if self.boundary is None:
            return [[body] for body in bodies]
        make = self.boundary.draw(draws, instances)
        return [[body, make(n, partial(Surface.of, body), body, "surface")] for n, body in enumerate(bodies)]


class MaterialTable(BodyTable):
    """The keys of a part that changes the scatterers before it."""

    material_keys = MATERIAL_KEYS

    scattering_power: Annotated[Value | None, Drawn(POWER)] = key(POWER_TEXT, None)

    def require_effect(self, echogenicity: Value | None) -> None:
        if echogenicity is None and not self.material_values and self.boundary is None:
            raise Refusal(
                f"is missing. Add it, or one of {', '.join(MATERIAL_KEYS)}, boundary.", "echogenicity_db"
            )


def draw_each(draws: Draws, value: Value | None, instances: Instances) -> np.ndarray:
    """One number per instance, from a list or a distribution. NaN for a key that is not given."""
    if value is None:
        return np.full(instances.count, math.nan)
    return draws.array(value, "instance") if value.shape else draws.each(value, instances)
