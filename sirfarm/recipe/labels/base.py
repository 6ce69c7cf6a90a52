"""The base class of labels, their inputs, and the pixel grid."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from sirfarm.model.pulse import Pulse
from sirfarm.recipe.array_shapes import ArrayLayout, SequenceLayout
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import COORDINATE, Drawn, Table, key
from sirfarm.recipe.parts import Extent, Setting
from sirfarm.recipe.scene import Scene
from sirfarm.recipe.units import MM
from sirfarm.recipe.values import Limits, Value

MAX_VALUES = 100_000_000  # in one label of one sample
LONGEST_SIDE = 100_000  # pixels


@dataclass(frozen=True)
class LabelContext:
    """What all samples share. The setting has the box that holds the box of every sample."""

    setting: Setting
    extent: Extent
    sequences: dict[str, SequenceLayout]
    pulses: dict[str, Pulse]  # a typical one per sequence
    attenuation_units: str
    part_kinds: frozenset[str] = frozenset()


class LabelTable(Table):
    kind: str

    @abstractmethod
    def layout(self, context: LabelContext) -> ArrayLayout:
        """Check the label, and give the layout that it has in every sample. Its first axis is the frame."""

    @abstractmethod
    def render(self, scene: Scene, rf: Mapping[str, np.ndarray], layout: ArrayLayout) -> np.ndarray:
        """`rf` has each sequence as recorded, in floats: (frame, transmit, time, receiver)."""

    def beamforms(self, sequences: Mapping[str, object]) -> tuple[str, bool] | None:
        """The sequence whose echoes `render` needs, if any, and whether in their stored form."""
        return None

    def seconds(self, context: LabelContext, layout: ArrayLayout) -> float:
        """About how long `render` takes on one core."""
        return 1e-7 * math.prod(layout.shape)


_Ends = Annotated[Value | None, Drawn(COORDINATE, ((2,),), "two ends, such as [5, 50]")]


class Gridded(LabelTable):
    """A label with pixels. Labels with the same keys here have the same pixels."""

    pixel_mm: Annotated[Value, Drawn(Limits(0.001, 100), ((), (3,)), "one size, or three as [x, y, z]")] = (
        key("the side of a pixel, or its sides [x, y, z]")
    )
    x_mm: _Ends = key("the lateral ends. Default: the phantom's box", None)
    y_mm: _Ends = key("the ends in elevation, which make it a volume. Default: the plane y = 0", None)
    z_mm: _Ends = key("the ends in depth. Default: the phantom's box", None)

    def grid(
        self, setting: Setting, dtype: str, units: str | None, fill: float, *, vectors: bool = False
    ) -> ArrayLayout:
        """The layout (frame, z, x), then y for a volume, then xyz for `vectors`."""
        for key_name in ("pixel_mm", "x_mm", "y_mm", "z_mm"):
            if (value := getattr(self, key_name)) is not None and value.random:
                raise Refusal("cannot be drawn, because all samples of a dataset share it.", key_name)
        box = setting.given_box
        if self.y_mm is None and box is not None and not box.low[1] <= 0 <= box.high[1]:
            raise Refusal("lies on the plane y = 0, outside the box. Let phantom.y_mm include 0.")
        axes = {name: self._axis(name, setting) for name in ("zx" if self.y_mm is None else "zxy")}
        shape = (setting.frames, *(count for _, _, count in axes.values()), *[3] * vectors)
        if math.prod(shape) > MAX_VALUES:
            raise Refusal(
                f"is {self.pixel_mm.given}, which gives {math.prod(shape):,} pixels over all frames, and "
                f"the limit is {MAX_VALUES:,}. Use larger pixels.",
                "pixel_mm",
            )
        if (side := max(count for _, _, count in axes.values())) > LONGEST_SIDE:
            raise Refusal(
                f"is {self.pixel_mm.given}, which gives {side:,} pixels along one side, and the limit is "
                f"{LONGEST_SIDE:,}. Use larger pixels.",
                "pixel_mm",
            )
        coordinates = {
            name: middle + (np.arange(count) - (count - 1) / 2) * pixel
            for name, (middle, pixel, count) in axes.items()
        }
        return ArrayLayout(("frame", *axes, *["xyz"] * vectors), shape, dtype, units, coordinates, fill)

    def _axis(self, name: str, setting: Setting) -> tuple[float, float, int]:
        """Its middle, the size of a pixel, and their number."""
        axis, ends = "xyz".index(name), getattr(self, f"{name}_mm")
        low, high = (setting.box.low[axis], setting.box.high[axis]) if ends is None else ends.typical
        if low > high:
            raise Refusal(
                f"runs from {low / MM:g} down to {high / MM:g}. Put the lower end first.", f"{name}_mm"
            )
        pixel = np.broadcast_to(self.pixel_mm.typical, 3)[axis]
        return (low + high) / 2, pixel, max(1, int((high - low) / pixel + 1e-6))


def pixel_centers(layout: ArrayLayout) -> np.ndarray:
    """The points (z, x, xyz) of a gridded label, or (z, x, y, xyz) for a volume."""
    axes = dict(
        zip(layout.coordinates, np.meshgrid(*layout.coordinates.values(), indexing="ij"), strict=True)
    )
    return np.stack(np.broadcast_arrays(axes["x"], axes.get("y", 0.0), axes["z"]), axis=-1)
