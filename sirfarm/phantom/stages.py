"""The layers of a phantom, grouped by the motions between them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeGuard

import numpy as np

from sirfarm.phantom.boundaries.boundary import Boundary
from sirfarm.phantom.motion import Channel, Motion, Stream
from sirfarm.phantom.regions import Box, Cover, Region, paint
from sirfarm.phantom.scatterers import Depths, ScatteringLaw, Source
from sirfarm.phantom.tissue import (
    SCATTERING_POWER,
    Filling,
    fill,
)

Layer = Source | Region | Motion | Stream | Filling | ScatteringLaw | Boundary

_ROUNDING = 1e-9  # metres


@dataclass(frozen=True)
class _Everywhere:
    """A region that gives all space one gain."""

    gain: float
    bounds = Box(np.full(3, -np.inf), np.full(3, np.inf))

    def cover(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Cover:
        return Cover(np.ones(len(x), bool), self.gain)


@dataclass
class Stage:
    """Regions that keep their places among one another, and the motion that follows them."""

    regions: list[Region] = field(default_factory=list)
    fillings: list[Filling] = field(default_factory=list)
    motion: Motion | None = None
    boundaries: list[Boundary] = field(default_factory=list)

    @cached_property
    def channels(self) -> list[Channel]:
        return [region for region in self.regions if isinstance(region, Channel)]

    @cached_property
    def gains(self) -> list[Region]:
        """The regions that may change a gain."""
        return [region for region in self.regions if not (isinstance(region, Channel) and region.keeps_gain)]


def is_region(layer: Layer) -> TypeGuard[Region]:
    return hasattr(layer, "cover")  # far faster than isinstance on a protocol


def split_stages(layers: Sequence[Layer]) -> list[Stage]:
    """The last has no motion: it stands still before the probe."""
    stages = [Stage()]
    for layer in layers:
        if is_region(layer):
            stages[-1].regions.append(layer)
        elif isinstance(layer, Filling):
            stages[-1].fillings.append(layer)
        elif isinstance(layer, Boundary):
            stages[-1].boundaries.append(layer)
        elif isinstance(layer, Motion):
            stages[-1].motion = layer
            stages.append(Stage())
    return stages


def motions(stages: list[Stage]) -> list[Motion]:
    return [stage.motion for stage in stages if stage.motion is not None]


def forward_views(origins: np.ndarray, stages: list[Stage], time: float) -> list[np.ndarray]:
    """Points of the first stage, as each stage sees them."""
    views = [origins]
    for motion in motions(stages):
        views.append(motion.forward(views[-1], time))
    return views


def backward_views(points: np.ndarray, stages: list[Stage], time: float) -> list[np.ndarray]:
    """Points of the last stage, as each stage sees them."""
    views = [np.asarray(points, float)]
    for motion in reversed(motions(stages)):
        views.insert(0, motion.backward(views[0], time))
    return views


def origin_depths(depths: Depths, stages: list[Stage], time: float) -> Depths:
    for motion in reversed(motions(stages)):
        depths = motion.origins((depths[0] - _ROUNDING, depths[1] + _ROUNDING), time)
    return depths


def gain_at(views: list[np.ndarray], stages: list[Stage]) -> np.ndarray:
    gain = paint(views[0], stages[0].gains).gain
    for view, stage in zip(views[1:], stages[1:], strict=True):
        if stage.gains:
            # Painted over silence, only the points where a region covers the earlier gain are heard.
            covering = paint(view, [_Everywhere(0.0), *stage.gains]).gain
            gain = covering + gain * (paint(view, stage.gains).gain - covering)
    for view, stage in zip(views, stages, strict=True):
        if hollows := [channel for channel in stage.channels if channel.hollow]:
            gain[within(view, hollows)] = 0
    return gain


def is_replaced(views: list[np.ndarray], stages: list[Stage]) -> np.ndarray:
    """True where a region sets the echogenicity anew, or a vessel removes the tissue."""
    replaced = np.zeros(len(views[0]), bool)
    for view, stage in zip(views, stages, strict=True):
        replaced |= ~np.isnan(paint(view, [_Everywhere(np.nan), *stage.gains]).gain)
        replaced |= within(view, [channel for channel in stage.channels if channel.hollow])
    return replaced


def scattering_powers_at(views: list[np.ndarray], stages: list[Stage], power: float) -> np.ndarray | None:
    """The power of each scatterer of a source, or None if no filling changes it."""
    fillings = [[each for each in stage.fillings if each.sets(SCATTERING_POWER)] for stage in stages]
    if not any(fillings):
        return None
    values = np.full((3, len(views[0])), power)
    for view, own in zip(views, fillings, strict=True):
        fill(view, own, values)
    return np.asarray(values[SCATTERING_POWER])


def within(points: np.ndarray, channels: Sequence[Channel]) -> np.ndarray:
    return paint(points, channels).region >= 0
