"""A phantom: layers of scatterers, the regions that brighten or darken them, and what moves them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeGuard, cast

import numpy as np

from sirfarm.errors import InputError
from sirfarm.model.probe import Probe
from sirfarm.phantom.motion import Channel, Motion, Stream
from sirfarm.phantom.regions import Box, Cover, Region, paint
from sirfarm.phantom.scatterers import ALL_DEPTHS, Depths, Points, Source

Layer = Source | Region | Motion | Stream

_BLOCK_PIXELS = 1 << 20
_MAX_INSTANCES = np.iinfo(np.uint16).max
_INSTANT = 1e-7  # seconds either side of the time of a velocity
_ROUNDING = 1e-9  # metres


class _Silence:
    """A region that darkens all space."""

    bounds = Box(np.full(3, -np.inf), np.full(3, np.inf))

    def cover(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Cover:
        return Cover(np.ones(len(x), bool), 0.0)


@dataclass
class _Stage:
    """Regions that keep their places among one another, and the motion that follows them."""

    regions: list[Region] = field(default_factory=list)
    motion: Motion | None = None

    @cached_property
    def channels(self) -> list[Channel]:
        return [region for region in self.regions if isinstance(region, Channel)]


@dataclass(frozen=True)
class Phantom:
    """Layers, applied in order. A region acts on the scatterers before it, and covers earlier regions.
    A motion carries all that is before it.

    Points (point, 3) are in the probe's coordinates at the time given. `clear` tells which positions are
    far enough from the face for a target to be listed. `box` is the sample's own.
    """

    layers: Sequence[Layer]
    clear: Callable[[np.ndarray], np.ndarray] | None = None
    box: Box | None = None

    @property
    def moves(self) -> bool:
        return any(isinstance(layer, Motion | Stream) for layer in self.layers)

    @property
    def has_speckle(self) -> bool:
        return any(source.power(np.zeros((1, 3))) is not None for source, _, _ in self._sources(0.0))

    def scatterers(
        self,
        probe: Probe,
        margin: float,
        depths: Depths = ALL_DEPTHS,
        time: float = 0.0,
        *,
        moving: bool | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Positions and amplitudes within `depths`, less the silent and those `margin` near the face.

        `moving` picks only those that move, or only those that do not.
        """
        all_positions, all_amplitudes = [np.empty((0, 3))], [np.empty(0)]
        for source, stages, moves in self._sources(time):
            if moving not in (None, moves):
                continue
            for origins, amplitudes in source.batches(_origins(depths, stages, time)):
                views = _forward(origins, stages, time)
                positions, amplitudes = views[-1], amplitudes * _gain(views, stages)
                keep = (amplitudes != 0) & probe.clear_of(positions, margin)
                keep &= (positions[:, 2] >= depths[0]) & (positions[:, 2] < depths[1])
                if not keep.all():
                    positions, amplitudes = positions[keep], amplitudes[keep]
                all_positions.append(positions)
                all_amplitudes.append(amplitudes)
        return np.concatenate(all_positions), np.concatenate(all_amplitudes)

    def targets(self, time: float = 0.0) -> np.ndarray:
        """Positions (target, 3). Each keeps its row, which is NaN while it is absent or left out."""
        groups = [np.empty((0, 3))]
        for source, stages, _ in self._sources(time):
            origins = source.targets
            group = np.full((len(origins), 3), np.nan)
            if len(rows := np.flatnonzero(~np.isnan(origins[:, 0]))):
                views = _forward(origins[rows], stages, time)
                heard = _gain(views, stages) != 0
                if self.clear is not None:
                    heard &= self.clear(views[-1])
                group[rows[heard]] = views[-1][heard]
            groups.append(group)
        return np.concatenate(groups)

    def echogenicity(self, points: np.ndarray, time: float = 0.0) -> np.ndarray:
        """Mean scattered power in dB over plain speckle."""
        result = np.empty(len(points), np.float32)
        for block in _blocks(points):
            with np.errstate(divide="ignore"):
                result[block] = 10 * np.log10(self._power(points[block], time))
        return result

    def classes(self, points: np.ndarray, time: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The class of each point, and the number of its region from 1. Both are 0 in the background,
        and beyond the scatterers.
        """
        stages = _stages(self.layers)
        if (count := sum(len(stage.regions) for stage in stages)) > _MAX_INSTANCES:
            raise InputError(
                f"the phantom has {count:,} shapes, and a mask can tell {_MAX_INSTANCES:,} apart. Use fewer."
            )
        class_id, instance = np.zeros(len(points), np.uint8), np.zeros(len(points), np.uint16)
        for block in _blocks(points):
            first = 1
            for view, stage in zip(_backward(points[block], stages, time), stages, strict=True):
                painted = paint(view, stage.regions)
                marked = painted.region >= 0
                class_id[block][marked] = painted.class_id[marked]
                instance[block][marked] = first + painted.region[marked]
                first += len(stage.regions)
            rows = block.start + np.flatnonzero(class_id[block])
            class_id[rows[~self._filled(points[rows], time)]] = 0
        instance[class_id == 0] = 0
        return class_id, instance

    def displacement(self, points: np.ndarray, since: float, until: float) -> np.ndarray:
        """How far (point, 3) the material that is at `points` at `since` has gone by `until`."""
        return self._travel(points, since, since, until)

    def velocity(self, points: np.ndarray, time: float = 0.0) -> np.ndarray:
        return self._travel(points, time, time - _INSTANT, time + _INSTANT) / (2 * _INSTANT)

    def _travel(self, points: np.ndarray, now: float, since: float, until: float) -> np.ndarray:
        """The displacement between two times of the material that is at `points` at a third."""
        stages, result = _stages(self.layers), np.empty((len(points), 3))
        for block in _blocks(points):
            views = _backward(points[block], stages, now)
            ends = {time: views[0].copy() for time in (since, until)}
            for view, stage in zip(views, stages, strict=True):
                for channel in stage.channels:
                    inside = _within(view, [channel])
                    inside[inside.copy()] = self._filled(points[block][inside], now)
                    for time, end in ends.items():
                        end[inside] = view[inside] + channel.drift(view[inside], now, time)
                if stage.motion is not None:
                    ends = {time: stage.motion.forward(end, time) for time, end in ends.items()}
            result[block] = ends[until] - ends[since]
        return result

    def _power(self, points: np.ndarray, time: float) -> np.ndarray:
        everything = _stages(self.layers)
        views, sources = _backward(points, everything, time), list(self._sources(time))
        powers = [
            power * _gain(views[-len(stages) :], stages) ** 2
            for source, stages, _ in sources
            if (power := source.power(views[-len(stages)])) is not None
        ]
        if powers:
            return np.asarray(np.sum(powers, axis=0))
        # With no speckle, the user's own scatterers are the background.
        stages = sources[0][1] if sources else [_Stage()]
        return np.asarray(_gain(views[-len(stages) :], stages) ** 2 * self._filled(points, time))

    def _filled(self, points: np.ndarray, time: float) -> np.ndarray:
        """True where a source puts scatterers, even if a region then makes them anechoic.

        In a phantom with no diffuse source, all of the box counts, or all space if there is no box.
        """
        views = _backward(points, _stages(self.layers), time)
        filled, diffuse = np.zeros(len(points), bool), False
        boxed = np.full(len(points), self.box is None)
        for source, stages, _ in self._sources(time):
            view = views[-len(stages)]
            if (power := source.power(view)) is not None:
                filled, diffuse = filled | (power > 0), True
            elif isinstance(source, Points):
                filled |= source.fills(view)
            if self.box is not None:
                boxed |= self.box.contains(view)
        return filled if diffuse else filled | boxed

    def _sources(self, time: float) -> Iterator[tuple[Source, list[_Stage], bool]]:
        """Each source of scatterers, with the stages that come after it and whether it moves."""
        for index, layer in enumerate(self.layers):
            if isinstance(layer, Stream):
                yield layer.at(time), _stages(self.layers[index + 1 :]), True
            elif not (isinstance(layer, Motion) or _is_region(layer)):
                stages = _stages(self.layers[index + 1 :])
                yield cast(Source, layer), stages, len(stages) > 1


def _is_region(layer: Layer) -> TypeGuard[Region]:
    return hasattr(layer, "cover")  # far faster than isinstance on a protocol


def _stages(layers: Sequence[Layer]) -> list[_Stage]:
    """The last has no motion: it stands still before the probe."""
    stages = [_Stage()]
    for layer in layers:
        if _is_region(layer):
            stages[-1].regions.append(layer)
        elif isinstance(layer, Motion):
            stages[-1].motion = layer
            stages.append(_Stage())
    return stages


def _motions(stages: list[_Stage]) -> list[Motion]:
    return [stage.motion for stage in stages if stage.motion is not None]


def _forward(origins: np.ndarray, stages: list[_Stage], time: float) -> list[np.ndarray]:
    """Points of the first stage, as each stage sees them."""
    views = [origins]
    for motion in _motions(stages):
        views.append(motion.forward(views[-1], time))
    return views


def _backward(points: np.ndarray, stages: list[_Stage], time: float) -> list[np.ndarray]:
    """Points of the last stage, as each stage sees them."""
    views = [np.asarray(points, float)]
    for motion in reversed(_motions(stages)):
        views.insert(0, motion.backward(views[0], time))
    return views


def _origins(depths: Depths, stages: list[_Stage], time: float) -> Depths:
    for motion in reversed(_motions(stages)):
        depths = motion.origins((depths[0] - _ROUNDING, depths[1] + _ROUNDING), time)
    return depths


def _gain(views: list[np.ndarray], stages: list[_Stage]) -> np.ndarray:
    gain = paint(views[0], stages[0].regions).gain
    for view, stage in zip(views[1:], stages[1:], strict=True):
        if stage.regions:
            # Painted over silence, only the points where a region covers the earlier gain are heard.
            covering = paint(view, [_Silence(), *stage.regions]).gain
            gain = covering + gain * (paint(view, stage.regions).gain - covering)
    for view, stage in zip(views, stages, strict=True):
        if hollows := [channel for channel in stage.channels if channel.hollow]:
            gain[_within(view, hollows)] = 0
    return gain


def _within(points: np.ndarray, channels: Sequence[Channel]) -> np.ndarray:
    return paint(points, channels).region >= 0


def _blocks(points: np.ndarray) -> Iterator[slice]:
    return (slice(first, first + _BLOCK_PIXELS) for first in range(0, len(points), _BLOCK_PIXELS))
