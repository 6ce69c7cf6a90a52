"""Labels that map the phantom itself: its brightness, its tissue, its parts and its motion."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np

from sirfarm.phantom.phantom import Phantom
from sirfarm.recipe.array_shapes import ArrayLayout
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import key
from sirfarm.recipe.labels.base import Gridded, LabelContext, pixel_centers
from sirfarm.recipe.scene import Scene

_SECONDS_PER_PIXEL = 1e-7
_SECONDS_PER_MOVING_PIXEL = 3e-7
_SECONDS_PER_INVERTED_PIXEL = 3e-6


class Map(Gridded):
    """A property of the phantom at the centre of each pixel."""

    dtype: ClassVar[str] = "float32"
    units: ClassVar[str | None] = None
    vectors: ClassVar[bool] = False

    @abstractmethod
    def at(self, phantom: Phantom, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The values at points (point, xyz). `times` has the instant of each frame up to the one wanted."""

    def layout(self, context: LabelContext) -> ArrayLayout:
        fill = np.nan if np.dtype(self.dtype).kind == "f" else 0
        return self.grid(context.setting, self.dtype, self.units, fill, vectors=self.vectors)

    def render(self, scene: Scene, rf: Mapping[str, np.ndarray], layout: ArrayLayout) -> np.ndarray:
        points, times = pixel_centers(layout).reshape(-1, 3), scene.setting.times
        frames = np.empty((len(times) if scene.phantom.moves else 1, *layout.shape[1:]), layout.dtype)
        for number, frame in enumerate(frames):
            frame[...] = self.at(scene.phantom, points, times[: number + 1]).reshape(frame.shape)
        return np.broadcast_to(frames, layout.shape)

    def seconds(self, context: LabelContext, layout: ArrayLayout) -> float:
        pixels = math.prod(map(len, layout.coordinates.values()))
        if context.extent.moving:
            each = _SECONDS_PER_INVERTED_PIXEL if context.extent.iterative else _SECONDS_PER_MOVING_PIXEL
            return each * pixels * context.setting.frames
        return _SECONDS_PER_PIXEL * pixels


class EchogenicityTable(Map):
    """The phantom's brightness in dB."""

    kind: Literal["echogenicity"]
    units = "dB"

    def at(self, phantom: Phantom, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        return phantom.echogenicity(points, times[-1])


class SoundSpeedTable(Map):
    """The sound speed in m/s, also beyond the box."""

    kind: Literal["sound-speed"]
    units = "m/s"

    def at(self, phantom: Phantom, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        return phantom.properties(points, times[-1])[0]


class AttenuationTable(Map):
    """The attenuation coefficient in dB/(m·Hz^attenuation_power), also beyond the box."""

    kind: Literal["attenuation"]

    def layout(self, context: LabelContext) -> ArrayLayout:
        return replace(super().layout(context), units=context.attenuation_units)

    def at(self, phantom: Phantom, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        return phantom.properties(points, times[-1])[1]


class ShearSpeedTable(Map):
    """The speed of the shear wave in m/s."""

    kind: Literal["shear-speed"]
    units = "m/s"

    def layout(self, context: LabelContext) -> ArrayLayout:
        if "shear-wave" not in context.part_kinds:
            raise Refusal('is a shear speed, but the phantom has no wave. Add a part of kind = "shear-wave".')
        return super().layout(context)

    def at(self, phantom: Phantom, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        return phantom.shear_speeds(points, times[-1])


class ClassesTable(Map):
    """A mask with the `class_id` of the part at each pixel, and 0 for the background."""

    kind: Literal["classes"]
    dtype = "uint8"

    def at(self, phantom: Phantom, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        return phantom.classes(points, times[-1])[0]


class InstancesTable(Map):
    """A mask with a number per shape, the same in every frame, and 0 for the background."""

    kind: Literal["instances"]
    dtype = "uint16"

    def at(self, phantom: Phantom, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        return phantom.classes(points, times[-1])[1]


class _SinceEarlier(Map):
    """The motion since an earlier frame of the material that lay at each pixel then."""

    since: Literal["previous", "first"] = key("the earlier frame: the previous one, or the first", "previous")

    def layout(self, context: LabelContext) -> ArrayLayout:
        if context.setting.frames == 1:
            raise Refusal(f"is a {self.kind}, which needs two frames or more. Raise acquisition.frames.")
        return super().layout(context)


class StrainTable(_SinceEarlier):
    """The strain since an earlier frame of the material that lay at each pixel then."""

    kind: Literal["strain"]
    component: Literal["zz", "xx", "yy", "xz", "xy", "yz"] = key(
        "the component of the symmetric part of the displacement's gradient; zz is the axial strain", "zz"
    )

    def at(self, phantom: Phantom, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        if len(times) == 1:
            return np.zeros(len(points))
        first, second = map("xyz".index, self.component)
        return phantom.strain(points, times[0 if self.since == "first" else -2], times[-1], (first, second))

    def seconds(self, context: LabelContext, layout: ArrayLayout) -> float:
        return 2 * len(set(self.component)) * super().seconds(context, layout)


class DisplacementTable(_SinceEarlier):
    """How far the material that lay at each pixel in an earlier frame has moved by this one, in metres."""

    kind: Literal["displacement"]
    units = "m"
    vectors = True

    def at(self, phantom: Phantom, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        if len(times) == 1:
            return np.zeros_like(points)
        return phantom.displacement(points, times[0 if self.since == "first" else -2], times[-1])


class VelocityTable(Map):
    """The velocity of the material at each pixel, at the instant of each frame, in m/s."""

    kind: Literal["velocity"]
    units = "m/s"
    vectors = True

    def at(self, phantom: Phantom, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        return phantom.velocity(points, times[-1])
