"""The kinds of `[probe]`."""

from abc import abstractmethod
from typing import Annotated, Literal, Self

from pydantic import model_validator

from sirfarm.model.probe import Probe
from sirfarm.recipe.keys import Fixed, Table, key
from sirfarm.recipe.refusals import Refusal
from sirfarm.recipe.units import MM
from sirfarm.recipe.values import Limits

_LONGEST_ARRAY_MM = 1000
_Size = Annotated[float, Fixed(Limits(0.01, 100))]


class ProbeTable(Table):
    kind: str
    baffle: Literal["soft", "rigid"] = key("the boundary around the elements", "soft")

    @abstractmethod
    def build(self) -> Probe: ...


class Linear(ProbeTable):
    """A linear or phased array along x."""

    kind: Literal["linear"]
    elements: Annotated[int, Fixed(Limits(1, 16_384, whole=True))] = key("the number of elements")
    pitch_mm: _Size = key("the distance between the centres of neighbouring elements")
    width_mm: Annotated[float, Fixed(Limits(0.001, 100))] = key("an element's size along x")
    height_mm: Annotated[float, Fixed(Limits(0.001, 100))] = key("an element's size along y")
    elevation_focus_mm: Annotated[float | None, Fixed(Limits(0.5, 1000))] = key(
        "the elements' radius of curvature along y; without it they are flat", None
    )

    @model_validator(mode="after")
    def _check_geometry(self) -> Self:
        if self.width_mm > self.pitch_mm:
            raise Refusal(
                f"is {self.width_mm:g}, wider than probe.pitch_mm ({self.pitch_mm:g}), so elements would "
                "overlap. Make it at most the pitch.",
                "width_mm",
            )
        if self.width_mm < self.pitch_mm / 500 or self.height_mm < self.width_mm / 20:
            word = "width_mm" if self.width_mm < self.pitch_mm / 500 else "height_mm"
            raise Refusal(
                f"is {getattr(self, word):g}, tiny beside the probe's other sizes. Check that it is in mm.",
                word,
            )
        if self.elements * self.pitch_mm > _LONGEST_ARRAY_MM:
            raise Refusal(
                f"is {self.pitch_mm:g}, which makes {self.elements} elements longer than "
                f"{_LONGEST_ARRAY_MM} mm. Check that it is in mm, or use fewer elements.",
                "pitch_mm",
            )
        if self.elevation_focus_mm is not None and self.elevation_focus_mm <= self.height_mm / 2:
            raise Refusal(
                f"is {self.elevation_focus_mm:g}, but no arc of that radius spans probe.height_mm "
                f"({self.height_mm:g}). Make it more than half the height.",
                "elevation_focus_mm",
            )
        return self

    def build(self) -> Probe:
        return Probe.linear(
            self.elements,
            pitch=self.pitch_mm * MM,
            width=self.width_mm * MM,
            height=self.height_mm * MM,
            elevation_focus=None if self.elevation_focus_mm is None else self.elevation_focus_mm * MM,
            baffle=self.baffle,
        )
