"""The kinds of `[labels.NAME]`."""

from abc import abstractmethod
from typing import Annotated, Literal

import numpy as np

from sirfarm.phantom.phantom import Phantom
from sirfarm.recipe.keys import Fixed, Table, key
from sirfarm.recipe.layout import ArrayLayout
from sirfarm.recipe.parts import Setting
from sirfarm.recipe.refusals import Refusal
from sirfarm.recipe.units import MM
from sirfarm.recipe.values import Limits

_MOST_VALUES = 100_000_000


class LabelTable(Table):
    kind: str

    @abstractmethod
    def layout(self, setting: Setting, frames: int) -> ArrayLayout:
        """Check the label in the outer box, and give the layout that it has in every sample."""

    @abstractmethod
    def render(self, phantom: Phantom, layout: ArrayLayout) -> np.ndarray: ...


class Echogenicity(LabelTable):
    """The phantom's brightness in dB, on the plane y = 0."""

    kind: Literal["echogenicity"]
    pixel_mm: Annotated[float, Fixed(Limits(0.001, 100))] = key("the side of a pixel")

    def layout(self, setting: Setting, frames: int) -> ArrayLayout:
        box, pixel = setting.box, self.pixel_mm * MM
        if not box.low[1] <= 0 <= box.high[1]:
            raise Refusal("lies on the plane y = 0, outside the box. Let phantom.y_mm include 0.")
        nx, _, nz = (max(1, int(size / pixel + 1e-6)) for size in box.size)
        if frames * nz * nx > _MOST_VALUES:
            raise Refusal(
                f"is {self.pixel_mm:g}, which gives {frames * nz * nx:,} pixels over all frames, and "
                f"the limit is {_MOST_VALUES:,}. Use larger pixels.",
                "pixel_mm",
            )
        middle = (box.low + box.high) / 2
        coordinates = {
            "z": middle[2] + (np.arange(nz) - (nz - 1) / 2) * pixel,
            "x": middle[0] + (np.arange(nx) - (nx - 1) / 2) * pixel,
        }
        return ArrayLayout(("frame", "z", "x"), (frames, nz, nx), "float32", "dB", coordinates, np.nan)

    def render(self, phantom: Phantom, layout: ArrayLayout) -> np.ndarray:
        image = phantom.echogenicity(layout.coordinates["x"], layout.coordinates["z"])
        return np.repeat(image[None], layout.shape[0], axis=0)
