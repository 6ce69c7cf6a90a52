"""Parts that reach across the whole phantom: layers and texture."""

import math
from functools import partial
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from sirfarm.phantom import layers_texture
from sirfarm.phantom.layers_texture import Border, Stratum, Waves
from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.regions import Box
from sirfarm.phantom.tissue import MAX_SOUND_SPEED, MIN_SOUND_SPEED, SpeedTexture
from sirfarm.recipe.distributions import Uniform
from sirfarm.recipe.draws import Draws, Instances
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import COORDINATE, Drawn, key
from sirfarm.recipe.parts import materials
from sirfarm.recipe.parts.base import ECHOGENICITY, ClassId, PartTable, Setting
from sirfarm.recipe.parts.materials import MaterialTable, draw_each
from sirfarm.recipe.parts.total_limits import CountLimit, PartCounts
from sirfarm.recipe.units import MM
from sirfarm.recipe.values import Limits, Value

_LENGTH = Limits(0.01, 1000)
_ONE_OR_EACH = ((), (None,)), "one number, or a list with one per layer"
_BORDER_WAVES = 16
_DEVIATIONS = 4  # that bound the mean of a texture along a path


class LayersTable(MaterialTable, PartTable):
    """Flat, tilted or wavy layers of tissue, apart or in a stack."""

    kind: Literal["layer"]
    count: Annotated[Value | None, Drawn(Limits(0, 1000, whole=True))] = key(
        "the number of layers. Default: one, or as many as a list has", None
    )
    thickness_mm: Annotated[Value, Drawn(_LENGTH, *_ONE_OR_EACH)] = key("the thickness along z, or a list")
    echogenicity_db: Annotated[Value | None, Drawn(ECHOGENICITY, *_ONE_OR_EACH)] = key(
        "the echogenicity relative to the background, or a list; -inf is anechoic. Default: unchanged",
        None,
    )
    sound_speed_m_s: Annotated[Value | None, Drawn(materials.TISSUE_SPEED, *_ONE_OR_EACH)] = key(
        materials.SPEED_TEXT, None
    )
    attenuation_db_cm_mhz: Annotated[Value | None, Drawn(materials.TISSUE_ATTENUATION, *_ONE_OR_EACH)] = key(
        materials.ATTENUATION_TEXT, None
    )
    scattering_power: Annotated[Value | None, Drawn(materials.POWER, *_ONE_OR_EACH)] = key(
        materials.POWER_TEXT, None
    )
    density_kg_m3: Annotated[Value | None, Drawn(materials.TISSUE_DENSITY, *_ONE_OR_EACH)] = key(
        materials.DENSITY_TEXT, None
    )
    shear_speed_m_s: Annotated[Value | None, Drawn(materials.SHEAR_SPEED, *_ONE_OR_EACH)] = key(
        materials.SHEAR_TEXT, None
    )
    class_id: ClassId = key("the class inside, for masks", 1)
    top_mm: Annotated[Value | None, Drawn(COORDINATE)] = key(
        "the depth of the upper border at x = 0. Default: anywhere in the box, or its top for a stack",
        None,
    )
    stacked: bool = key("each layer begins where the last ends, so that none overlap", False)
    tilt_deg: Annotated[Value, Drawn(Limits(-80, 80))] = key("the slope; positive is deeper toward +x", 0)
    waviness_mm: Annotated[Value, Drawn(Limits(0, 100))] = key("the deviation of a border from flat", 0)
    correlation_mm: Annotated[Value, Drawn(_LENGTH)] = key("the correlation length of a wavy border", 5)

    def _lists(self) -> list[Value]:
        values = self.thickness_mm, self.echogenicity_db, *self.material_values
        return [value for value in values if value is not None and value.shape]

    @property
    def needs_scatterers(self) -> bool:
        return self.echogenicity_db is not None or self.scattering_power is not None

    def _max_count(self) -> int:
        lists = self._lists()
        return lists[0].shape[0] if lists else int(self.count.high) if self.count else 1

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        self.require_effect(self.echogenicity_db)
        lists = self._lists()
        if lists and self.count is not None:
            raise Refusal(f"is given, but the list in {lists[0].key} sets the count. Keep one.", "count")
        for value in lists:
            if value.shape != lists[0].shape:
                raise Refusal(f"must have one entry for each of {lists[0].key}, or be one number.", value.key)
        if self._max_count() > 1 and not self.stacked and self.top_mm is not None and not self.top_mm.random:
            raise Refusal("puts every layer at one depth. Draw it, or add stacked = true.", "top_mm")
        return self

    def _tops(self, setting: Setting) -> Value:
        if self.top_mm is None and setting.group_scale:
            raise Refusal("is missing. In a group, a layer needs it.", "top_mm")
        return self.top_mm or Value(
            "top_mm", Uniform(setting.box.low[2] / MM, setting.box.high[2] / MM), None
        )

    def counts(self, setting: Setting) -> PartCounts:
        return {CountLimit.SHAPES: self._max_count()}

    def survey(self, setting: Setting) -> None:
        self._tops(setting)

    def check_reach(self, earlier: Box) -> None:
        slope = math.tan(max(-self.tilt_deg.low, self.tilt_deg.high))
        rise = slope * max(-earlier.low[0], earlier.high[0]) + 4 * self.waviness_mm.high
        if self.top_mm is not None and self.top_mm.low - rise > earlier.high[2]:
            raise Refusal(
                "lies below the scatterers before it. Raise it, or check that it is in mm.", "top_mm"
            )

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        listed = self._lists()[0].shape[0] if self._lists() else 1
        instances = draws.instances(self.count) if self.count else Instances(listed, listed)
        thicknesses, levels = (
            draw_each(draws, v, instances) for v in (self.thickness_mm, self.echogenicity_db)
        )
        borders = (self._stack if self.stacked else self._spread)(draws, instances, thicknesses, setting)
        strata = [
            Stratum(top, bottom, float(10 ** (level / 20)), self.class_id)
            for (top, bottom), level in zip(borders, levels, strict=True)
        ]
        along = "" if self.waviness_mm.high else "y" if self.tilt_deg.low or self.tilt_deg.high else "xy"
        return [
            *self._bordered(draws, instances, strata),
            *self.draw_fillings(draws, instances, strata, along),
        ]

    def _bordered(self, draws: Draws, instances: Instances, strata: list[Stratum]) -> list[Layer]:
        """Each layer, then its boundaries. In a stack, a border belongs to the layer below it."""
        if self.boundary is None:
            return list(strata)
        make = self.boundary.draw(draws, instances)
        layers: list[Layer] = []
        for number, stratum in enumerate(strata):
            layers.append(stratum)
            if number or not self.stacked or self.top_mm is not None:  # or it is the top of the box
                layers.append(make(number, partial(stratum.top.surface, 1), stratum, "top"))
            if not self.stacked or number == len(strata) - 1:
                layers.append(make(number, partial(stratum.bottom.surface, -1), None, "bottom"))
        return layers

    def _stack(
        self, draws: Draws, instances: Instances, thicknesses: np.ndarray, setting: Setting
    ) -> list[tuple[Border, Border]]:
        rng = np.random.default_rng(draws.stream("borders"))
        top = draws.number(self.top_mm) if self.top_mm else setting.box.low[2]
        form = [draws.number(value) for value in (self.tilt_deg, self.waviness_mm, self.correlation_mm)]
        borders = [_border(rng, depth, *form) for depth in np.cumsum([top, *thicknesses])]
        if self.top_mm is None:  # no gap opens between the top of the box and a tilted or wavy stack
            borders[0] = _border(rng, top, 0, 0, 1)
        return list(pairwise(borders))

    def _spread(
        self, draws: Draws, instances: Instances, thicknesses: np.ndarray, setting: Setting
    ) -> list[tuple[Border, Border]]:
        rng = np.random.default_rng(draws.stream("borders"))
        values = self._tops(setting), self.tilt_deg, self.waviness_mm, self.correlation_mm
        return [
            (_border(rng, top, *form), _border(rng, top + thickness, *form))
            for thickness, top, *form in zip(
                thicknesses, *(draws.each(v, instances) for v in values), strict=True
            )
        ]


def _border(rng: np.random.Generator, depth: float, tilt: float, waviness: float, length: float) -> Border:
    return Border(depth, math.tan(tilt), waviness, Waves.correlated(rng, length, _BORDER_WAVES))


class TextureTable(PartTable):
    """A smooth random change in the brightness or the sound speed of the parts before it."""

    kind: Literal["texture"]
    deviation_db: Annotated[Value | None, Drawn(Limits(0, 20))] = key(
        "the standard deviation of the echogenicity", None
    )
    sound_speed_deviation_m_s: Annotated[Value | None, Drawn(Limits(0, 100))] = key(
        "the standard deviation of the sound speed, whose field is independent of the echogenicity's", None
    )
    correlation_mm: Annotated[Value, Drawn(_LENGTH, ((), (3,)), "one length, or three as [x, y, z]")] = key(
        "the distance at which the correlation falls to 1/e, or one for each of [x, y, z]"
    )

    @model_validator(mode="after")
    def _check_effect(self) -> Self:
        if self.deviation_db is None and self.sound_speed_deviation_m_s is None:
            raise Refusal("is missing. Add it, or sound_speed_deviation_m_s.", "deviation_db")
        return self

    @property
    def tissue_keys(self) -> list[str]:
        deviation = self.sound_speed_deviation_m_s
        return [deviation.key] if deviation is not None and deviation.high else []

    @property
    def needs_scatterers(self) -> bool:
        return self.deviation_db is not None

    def speed_range(self, earlier: tuple[float, float]) -> tuple[float, float]:
        if self.sound_speed_deviation_m_s is None or not self.tissue_keys:
            return earlier
        spread = _DEVIATIONS * float(self.sound_speed_deviation_m_s.high)
        return max(earlier[0] - spread, MIN_SOUND_SPEED), min(earlier[1] + spread, MAX_SOUND_SPEED)

    def survey(self, setting: Setting) -> None:
        return None

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        lengths = draws.array(self.correlation_mm, "xyz")
        layers: list[Layer] = []
        for value, stream, kind in (
            (self.deviation_db, "field", layers_texture.Texture),
            (self.sound_speed_deviation_m_s, "sound_speed_field", SpeedTexture),
        ):
            if value is not None:
                field = Waves.correlated(np.random.default_rng(draws.stream(stream)), lengths)
                layers.append(kind(field, draws.number(value)))
        return layers
