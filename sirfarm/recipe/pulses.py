"""The kinds of `[pulse]`."""

from abc import abstractmethod
from typing import Annotated, Literal

from sirfarm.model.pulse import Pulse
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.keys import Drawn, Table, key
from sirfarm.recipe.values import Limits, Value


class PulseTable(Table):
    kind: str

    @abstractmethod
    def draw(self, draws: Draws) -> Pulse: ...

    @abstractmethod
    def extremes(self) -> tuple[Pulse, Pulse]:
        """Of all that can be drawn: the longest pulse, at the lowest frequency, and the opposite."""


class Gaussian(PulseTable):
    """A cosine under a Gaussian envelope."""

    kind: Literal["gaussian"]
    center_frequency_mhz: Annotated[Value, Drawn(Limits(0.02, 200))] = key("the centre frequency")
    bandwidth: Annotated[Value, Drawn(Limits(0.05, 1.5, hint="It is a fraction: write 0.7 for 70 %."))] = key(
        "the two-way bandwidth at -6 dB, as a fraction of the centre frequency"
    )

    def draw(self, draws: Draws) -> Pulse:
        return Pulse.gaussian(draws.number(self.center_frequency_mhz), draws.number(self.bandwidth))

    def extremes(self) -> tuple[Pulse, Pulse]:
        return (
            Pulse.gaussian(float(self.center_frequency_mhz.low), float(self.bandwidth.low)),
            Pulse.gaussian(float(self.center_frequency_mhz.high), float(self.bandwidth.high)),
        )
