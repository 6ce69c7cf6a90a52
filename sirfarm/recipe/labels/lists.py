"""Labels that list points, in rows padded with NaN."""

import math
from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np

from sirfarm.phantom.phantom import Scatterers
from sirfarm.recipe.array_shapes import ArrayLayout
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import key
from sirfarm.recipe.labels.base import MAX_VALUES, LabelContext, LabelTable
from sirfarm.recipe.scene import Scene

_SECONDS_PER_ROW = 2e-7
_ROUNDING = 500  # each of up to 1,000 parts may round its count up by a half


class TargetsTable(LabelTable):
    """The position (x, y, z) of each point target or microbubble in metres; NaN while it is absent."""

    kind: Literal["targets"]

    def layout(self, context: LabelContext) -> ArrayLayout:
        if not context.extent.targets:
            raise Refusal('lists targets, but no part has any. Add a part such as kind = "points".')
        return _list_layout(context, context.extent.targets, ("target", "xyz"), "m")

    def render(self, scene: Scene, rf: Mapping[str, np.ndarray], layout: ArrayLayout) -> np.ndarray:
        return _padded(scene, layout, lambda frame: scene.phantom.targets(scene.setting.times[frame]))

    def seconds(self, context: LabelContext, layout: ArrayLayout) -> float:
        return _list_seconds(context, layout)


class ScatterersTable(LabelTable):
    """Every scatterer that echoes in each frame, as rows of x, y, z in metres and amplitude."""

    kind: Literal["scatterers"]
    scattering_power: bool = key("add the scattering power as a fifth column", False)

    def layout(self, context: LabelContext) -> ArrayLayout:
        most = context.extent.most
        return _list_layout(
            context,
            int(most + min(most / 2, _ROUNDING)),
            ("scatterer", "xyza" + "p" * self.scattering_power),
            None,
        )

    def render(self, scene: Scene, rf: Mapping[str, np.ndarray], layout: ArrayLayout) -> np.ndarray:
        still = self._rows(scene.still())
        return _padded(scene, layout, lambda frame: np.vstack([still, self._rows(scene.moving(frame))]))

    def _rows(self, scatterers: Scatterers) -> np.ndarray:
        positions, amplitudes, powers = scatterers
        extra = [np.broadcast_to(powers, len(positions))] * self.scattering_power
        return np.column_stack([positions, amplitudes, *extra])

    def seconds(self, context: LabelContext, layout: ArrayLayout) -> float:
        return _list_seconds(context, layout)


def _list_layout(
    context: LabelContext, most: int, dimensions: tuple[str, str], units: str | None
) -> ArrayLayout:
    shape = (context.setting.frames, max(most, 1), len(dimensions[1]))
    if math.prod(shape) > MAX_VALUES:
        raise Refusal(
            f"can have {most:,} rows in each of {shape[0]:,} frames, and the limit is "
            f"{MAX_VALUES // shape[2]:,} in all. Use fewer frames or {dimensions[0]}s, or remove the label."
        )
    return ArrayLayout(("frame", *dimensions), shape, "float64", units, {}, np.nan)


def _list_seconds(context: LabelContext, layout: ArrayLayout) -> float:
    return _SECONDS_PER_ROW * layout.shape[1] * (context.setting.frames if context.extent.moving else 1)


def _padded(scene: Scene, layout: ArrayLayout, rows_of: Callable[[int], np.ndarray]) -> np.ndarray:
    frames = np.full((layout.shape[0] if scene.phantom.moves else 1, *layout.shape[1:]), np.nan)
    for number, frame in enumerate(frames):
        rows = rows_of(number)
        if len(rows) > len(frame):
            raise ValueError(
                f"frame {number} has {len(rows):,} rows to list, and the label has room for {len(frame):,}. "
                "In a box whose depth is drawn, give density_per_mm3 in place of per_cell."
            )
        frame[: len(rows)] = rows
    return np.broadcast_to(frames, layout.shape)
