"""Parts that move the parts before them, and what all moving parts share."""

from dataclasses import replace
from typing import Annotated, Literal

import numpy as np

from sirfarm.phantom import motion
from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.regions import Box
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import COORDINATE, Drawn, key
from sirfarm.recipe.parts.base import Extent, PartTable, Setting
from sirfarm.recipe.units import MM
from sirfarm.recipe.values import Limits, Value

SPEED = Limits(-20, 20)
Center = Annotated[Value | None, Drawn(COORDINATE, ((3,),), "[x, y, z]")]

_MAX_TRAVEL = 1.0  # metres


def require_frame_rate(setting: Setting, *, always: bool = False) -> None:
    """A single frame whose transmits have a rate needs none, unless the part `always` does."""
    if setting.frame_rate is None and (always or setting.frames > 1 or not setting.burst):
        raise Refusal(
            "moves, but the frames have no rate. Add frame_rate_hz under [acquisition], and set frames there."
        )


def greatest(value: Value) -> np.ndarray:
    return np.asarray(np.maximum(abs(value.low), abs(value.high)))


class RigidTable(PartTable):
    """A steady translation and rotation of the parts before it."""

    is_motion = True

    kind: Literal["rigid"]
    velocity_m_s: Annotated[Value, Drawn(SPEED, ((3,),), "[x, y, z]")] = key(
        "the velocity [x, y, z] of the centre; +z is away from the probe", [0, 0, 0]
    )
    rotation_deg_s: Annotated[
        Value, Drawn(Limits(-1e6, 1e6), ((), (3,)), "one rate, or three as [x, y, z]")
    ] = key("the angular velocity about y, or a rotation vector [x, y, z], by the right-hand rule", 0)
    center_mm: Center = key("the centre of rotation in the first frame. Default: that of the box", None)

    def survey(self, setting: Setting) -> None:
        require_frame_rate(setting)
        if greatest(self.rotation_deg_s).any() and self.center_mm is None and setting.given_box is None:
            raise Refusal("is missing, and the phantom has no box to turn about. Add it.", "center_mm")

    def carry(self, earlier: Extent, setting: Setting) -> Extent:
        box, duration = earlier.bounds, setting.duration
        if (travel := greatest(self.velocity_m_s).max() * duration) > _MAX_TRAVEL:
            raise Refusal(
                f"can move the phantom by {travel / MM:,.0f} mm, and the limit is {_MAX_TRAVEL / MM:,.0f}. "
                "Check that it is in m/s, or raise acquisition.frame_rate_hz.",
                "velocity_m_s",
            )
        low, high = self._turned(box, setting)
        low = low + np.minimum(self.velocity_m_s.low * duration, 0)
        high = high + np.maximum(self.velocity_m_s.high * duration, 0)
        return replace(earlier, bounds=Box(low, high), moving=earlier.typical)

    def _turned(self, box: Box, setting: Setting) -> tuple[np.ndarray, np.ndarray]:
        """Corners that hold a box however it turns."""
        angles = _about(greatest(self.rotation_deg_s)) * setting.duration
        if not angles.any():
            return box.low, box.high
        centers = setting.box if self.center_mm is None else Box(self.center_mm.low, self.center_mm.high)
        arm = np.linalg.norm(np.maximum(box.high - centers.low, centers.high - box.low))
        sweep = arm * np.hypot(np.roll(angles, 1), np.roll(angles, 2))
        return np.maximum(box.low - sweep, centers.low - arm), np.minimum(
            box.high + sweep, centers.high + arm
        )

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        spin = _about(draws.array(self.rotation_deg_s, "xyz"))
        if self.center_mm is not None:
            center = draws.array(self.center_mm, "xyz")
        else:
            center = (setting.box.low + setting.box.high) / 2 if spin.any() else np.zeros(3)
        return [motion.Rigid(draws.array(self.velocity_m_s, "xyz"), spin, center)]


def _about(rate: np.ndarray) -> np.ndarray:
    return rate if rate.shape else rate * np.array([0, 1, 0])
