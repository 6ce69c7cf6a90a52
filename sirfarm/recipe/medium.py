"""The `[medium]` table: the background, which parts of the phantom may replace."""

from dataclasses import replace
from typing import Annotated

from sirfarm.model.medium import Medium
from sirfarm.phantom.tissue import attenuation_scale
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.keys import SOUND_SPEED, Drawn, Table, key
from sirfarm.recipe.values import Limits, Value


class MediumTable(Table):
    sound_speed_m_s: Annotated[Value, Drawn(SOUND_SPEED)] = key("the sound speed of the background", 1540)
    attenuation_db_cm_mhz: Annotated[Value, Drawn(Limits(0, 20))] = key(
        "the attenuation coefficient of the background: its one-way loss in dB/cm at 1 MHz", 0
    )
    attenuation_power: Annotated[Value, Drawn(Limits(0, 2))] = key(
        "the exponent of frequency in the attenuation, for the background and all parts", 1
    )
    dispersion: bool = key(
        "add the dispersion that makes the attenuation causal (Kramers-Kronig). Sound speeds are then phase "
        "speeds at the pulse's centre frequency",
        False,
    )
    backscatter_per_m_sr: Annotated[Value, Drawn(Limits(1e-6, 1e4))] = key(
        "the backscatter coefficient of plain speckle. It only sets how bright boundaries are against it", 0.1
    )

    @property
    def attenuation_units(self) -> str:
        """As the store spells them."""
        power = self.attenuation_power
        if power.random:
            return "dB/(m Hz^attenuation_power)"
        return "dB/(m Hz)" if power.typical == 1 else f"dB/(m Hz^{power.typical:g})"

    def draw(self, draws: Draws) -> Medium:
        """The background, still without the pulse's centre frequency."""
        sound_speed = draws.number(self.sound_speed_m_s, always_record=True)
        attenuation, power = draws.number(self.attenuation_db_cm_mhz), draws.number(self.attenuation_power)
        return Medium(sound_speed, attenuation * attenuation_scale(power), power)

    def convert_records(self, draws: Draws, power: float) -> None:
        """Convert every recorded attenuation to dB/(m·Hz**power), the unit of the labels."""
        written, units = self.attenuation_db_cm_mhz.unit.stored, self.attenuation_units
        for name, layout in draws.layouts.items():
            if layout.units == written != units:
                draws.parameters[name] = draws.parameters[name] * attenuation_scale(power)
                draws.layouts[name] = replace(layout, units=units)
