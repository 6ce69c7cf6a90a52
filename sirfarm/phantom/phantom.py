"""A phantom: layers of scatterers, the regions that brighten or darken them, and what moves them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from sirfarm.errors import InputError
from sirfarm.model.medium import Medium
from sirfarm.model.probe import Probe
from sirfarm.phantom.boundaries.boundary import Boundary
from sirfarm.phantom.motion import Motion, Stream
from sirfarm.phantom.regions import Box, paint
from sirfarm.phantom.scatterers import ALL_DEPTHS, Depths, Points, ScatteringLaw, Source, Speckle
from sirfarm.phantom.sector import Sector
from sirfarm.phantom.shear_wave import ShearWave
from sirfarm.phantom.stages import (
    Layer,
    Stage,
    backward_views,
    forward_views,
    gain_at,
    is_region,
    motions,
    origin_depths,
    scattering_powers_at,
    split_stages,
    within,
)
from sirfarm.phantom.tissue import (
    ATTENUATION,
    BACKGROUND_DENSITY,
    DENSITY,
    SOUND_SPEED,
    Filling,
    Material,
    attenuation_scale,
    fill,
)

__all__ = ["Layer", "Phantom", "Scatterers", "TissueSlice"]

_BLOCK_PIXELS = 1 << 20
_MAX_INSTANCES = np.iinfo(np.uint16).max
_STRAIN_STEP = 2e-5  # metres
_INSTANT = 1e-7  # seconds either side of the time of a velocity


class Scatterers(NamedTuple):
    positions: np.ndarray
    amplitudes: np.ndarray
    powers: float | np.ndarray  # of the scattering law: one for all, or one per scatterer

    @classmethod
    def joined(cls, groups: Sequence["Scatterers"]) -> "Scatterers":
        return cls(
            np.concatenate([np.empty((0, 3)), *(group.positions for group in groups)]),
            np.concatenate([np.empty(0), *(group.amplitudes for group in groups)]),
            _joined([np.broadcast_to(group.powers, len(group.amplitudes)) for group in groups]),
        )


class _Source(NamedTuple):
    source: Source
    stages: list[Stage]  # that come after it
    moves: bool
    power: float  # of its scattering law


@dataclass(frozen=True)
class Phantom:
    """Layers, applied in order. A region acts on the scatterers before it, and covers earlier regions.
    A motion carries all that is before it.

    Points (point, 3) are in the probe's coordinates at the time given. `clear` tells which positions are
    far enough from the face for a target to be listed. `box` is the sample's own. `background` is the
    medium where no filling lies.
    """

    layers: Sequence[Layer]
    clear: Callable[[np.ndarray], np.ndarray] | None = None
    box: Box | None = None
    background: Medium = field(default_factory=Medium)

    @property
    def moves(self) -> bool:
        return any(isinstance(layer, Motion | Stream) for layer in self.layers)

    @property
    def speckle_powers(self) -> list[float]:
        """The scattering power of each diffuse source."""
        anywhere = np.zeros((1, 3))
        return [each.power for each in self._sources(0.0) if each.source.power(anywhere) is not None]

    @property
    def sector(self) -> Sector | None:
        """The widest sector, if all speckle lies in sectors."""
        sectors = [layer.sector for layer in self.layers if isinstance(layer, Speckle)]
        return (
            max(filter(None, sectors), key=lambda sector: sector.opening)
            if sectors and all(sectors)
            else None
        )

    @property
    def has_tissue(self) -> bool:
        """True if some layer sets the sound speed or the attenuation."""
        return any(stage.fillings for stage in self._tissue)

    @cached_property
    def tissue_moves(self) -> bool:
        return any(
            motion.displaces(filling.uniform_along)
            for index, stage in enumerate(self._tissue)
            for motion in motions(self._tissue[index:])
            for filling in stage.fillings
        )

    @property
    def tissue_varies(self) -> bool:
        """False if the slice y = 0 surely equals the background at all times."""
        return any(
            filling.differs_from(self._background)
            and (self.tissue_moves or filling.bounds.low[1] <= 0 <= filling.bounds.high[1])
            for stage in self._tissue
            for filling in stage.fillings
        )

    def properties(self, points: np.ndarray, time: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The sound speed in m/s and the attenuation in dB/(m·Hz**power) at points."""
        values = np.repeat(np.array(self._background[:2])[:, None], len(points), axis=1)
        stages = self._tissue if self.tissue_moves else [Stage(fillings=self._fillings)]
        for block in _blocks(points):
            for view, stage in zip(backward_views(points[block], stages, time), stages, strict=True):
                fill(view, stage.fillings, values[:, block])
        return values[SOUND_SPEED], values[ATTENUATION] * self._attenuation_scale

    def impedances(self, points: np.ndarray) -> np.ndarray:
        """The characteristic impedance in kg/(m²·s) at points, at time 0."""
        values = self.materials(points, 0.0, self._background._replace(density=BACKGROUND_DENSITY))
        return np.asarray(values[SOUND_SPEED] * values[DENSITY])

    def materials(self, points: np.ndarray, time: float, background: Material) -> np.ndarray:
        """Every property (property, point)."""
        values, stages = (
            np.repeat(np.array(background)[:, None], len(points), axis=1),
            split_stages(self.layers),
        )
        for view, stage in zip(backward_views(points, stages, time), stages, strict=True):
            fill(view, stage.fillings, values)
        return values

    def scatterers(
        self,
        probe: Probe,
        margin: float,
        depths: Depths = ALL_DEPTHS,
        time: float = 0.0,
        *,
        moving: bool | None = None,
    ) -> Scatterers:
        """The scatterers within `depths`, except the silent and those within `margin` of the face.

        `moving` picks only those whose echoes change with time, or only the others. If the tissue
        moves, all echoes change.
        """
        groups = []
        for source, stages, moves, power in self._sources(time):
            if moving not in (None, moves or self.tissue_moves):
                continue
            for origins, amplitudes in source.batches(origin_depths(depths, stages, time)):
                views = forward_views(origins, stages, time)
                positions, amplitudes = views[-1], amplitudes * gain_at(views, stages)
                powers = scattering_powers_at(views, stages, power)
                keep = (amplitudes != 0) & probe.clear_of(positions, margin)
                keep &= (positions[:, 2] >= depths[0]) & (positions[:, 2] < depths[1])
                if not keep.all():
                    positions, amplitudes = positions[keep], amplitudes[keep]
                groups.append(Scatterers(positions, amplitudes, power if powers is None else powers[keep]))
        return Scatterers.joined(groups)

    def targets(self, time: float = 0.0) -> np.ndarray:
        """Positions (target, 3). Each keeps its row, which is NaN while it is absent or left out."""
        groups = [np.empty((0, 3))]
        for source, stages, *_ in self._sources(time):
            origins = source.targets
            group = np.full((len(origins), 3), np.nan)
            if len(rows := np.flatnonzero(~np.isnan(origins[:, 0]))):
                views = forward_views(origins[rows], stages, time)
                heard = gain_at(views, stages) != 0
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
        stages = split_stages(self.layers)
        if (count := sum(len(stage.regions) for stage in stages)) > _MAX_INSTANCES:
            raise InputError(
                f"the phantom has {count:,} shapes, and a mask can tell {_MAX_INSTANCES:,} apart. Use fewer."
            )
        class_id, instance = np.zeros(len(points), np.uint8), np.zeros(len(points), np.uint16)
        for block in _blocks(points):
            first = 1
            for view, stage in zip(backward_views(points[block], stages, time), stages, strict=True):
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

    def strain(self, points: np.ndarray, since: float, until: float, axes: tuple[int, int]) -> np.ndarray:
        """A component of the symmetric part of the gradient of `displacement`."""

        def gradient(component: int, along: int) -> np.ndarray:
            step = _STRAIN_STEP * np.eye(3)[along]
            ahead, behind = (
                self.displacement(points + own, since, until)[:, component] for own in (step, -step)
            )
            return np.asarray((ahead - behind) / (2 * _STRAIN_STEP))

        first, second = axes
        return gradient(*axes) if first == second else (gradient(first, second) + gradient(second, first)) / 2

    def shear_speeds(self, points: np.ndarray, time: float) -> np.ndarray:
        """The speeds that the last shear wave meets, in m/s."""
        stages = split_stages(self.layers)
        waves = [(stage.motion, n) for n, stage in enumerate(stages) if isinstance(stage.motion, ShearWave)]
        wave, number = waves[-1]
        return wave.speeds(backward_views(points, stages[number:], time)[0])

    def velocity(self, points: np.ndarray, time: float = 0.0) -> np.ndarray:
        return self._travel(points, time, time - _INSTANT, time + _INSTANT) / (2 * _INSTANT)

    def _travel(self, points: np.ndarray, now: float, since: float, until: float) -> np.ndarray:
        """The displacement between two times of the material that is at `points` at a third."""
        stages, result = split_stages(self.layers), np.empty((len(points), 3))
        for block in _blocks(points):
            views = backward_views(points[block], stages, now)
            ends = {time: views[0].copy() for time in (since, until)}
            for view, stage in zip(views, stages, strict=True):
                for channel in stage.channels:
                    inside = within(view, [channel])
                    inside[inside.copy()] = self._filled(points[block][inside], now)
                    for time, end in ends.items():
                        end[inside] = view[inside] + channel.drift(view[inside], now, time)
                if stage.motion is not None:
                    ends = {time: stage.motion.forward(end, time) for time, end in ends.items()}
            result[block] = ends[until] - ends[since]
        return result

    def _power(self, points: np.ndarray, time: float) -> np.ndarray:
        everything = split_stages(self.layers)
        views, sources = backward_views(points, everything, time), list(self._sources(time))
        powers = [
            power * gain_at(views[-len(stages) :], stages) ** 2
            for source, stages, *_ in sources
            if (power := source.power(views[-len(stages)])) is not None
        ]
        if powers:
            return np.asarray(np.sum(powers, axis=0))
        # With no speckle, the user's own scatterers are the background.
        stages = sources[0][1] if sources else [Stage()]
        return np.asarray(gain_at(views[-len(stages) :], stages) ** 2 * self._filled(points, time))

    def _filled(self, points: np.ndarray, time: float) -> np.ndarray:
        """True where a source puts scatterers, even if a region then makes them anechoic.

        In a phantom with no diffuse source, all of the box counts, or all space if there is no box.
        """
        views = backward_views(points, split_stages(self.layers), time)
        filled, diffuse = np.zeros(len(points), bool), False
        boxed = np.full(len(points), self.box is None)
        for source, stages, *_ in self._sources(time):
            view = views[-len(stages)]
            if (power := source.power(view)) is not None:
                filled, diffuse = filled | (power > 0), True
            elif isinstance(source, Points):
                filled |= source.fills(view)
            if self.box is not None:
                boxed |= self.box.contains(view)
        return filled if diffuse else filled | boxed

    def _sources(self, time: float) -> Iterator[_Source]:
        power = 0.0
        for index, layer in enumerate(self.layers):
            if isinstance(layer, ScatteringLaw):
                power = layer.power
            elif not (isinstance(layer, Motion | Filling | Boundary) or is_region(layer)):
                stages, flows = split_stages(self.layers[index + 1 :]), isinstance(layer, Stream)
                source = layer.at(time) if isinstance(layer, Stream) else cast(Source, layer)
                yield _Source(source, stages, flows or len(stages) > 1, power)

    @cached_property
    def _tissue(self) -> list[Stage]:
        """The stages, with only the fillings that set the sound speed or the attenuation."""
        return [
            Stage([], [f for f in stage.fillings if f.sets(SOUND_SPEED) or f.sets(ATTENUATION)], stage.motion)
            for stage in split_stages(self.layers)
        ]

    @property
    def _fillings(self) -> list[Filling]:
        return [filling for stage in self._tissue for filling in stage.fillings]

    @property
    def _attenuation_scale(self) -> float:
        return attenuation_scale(self.background.attenuation_power)

    @property
    def _background(self) -> Material:
        return Material(self.background.sound_speed, self.background.attenuation / self._attenuation_scale)


@dataclass(frozen=True, eq=False)
class TissueSlice:
    """The plane y = 0 of a phantom at one instant, as the engine reads it."""

    phantom: Phantom
    time: float

    def properties(self, x: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, z = np.broadcast_arrays(x, z)
        points = np.zeros((3, *x.shape))
        points[0], points[2] = x, z
        speeds, attenuations = self.phantom.properties(points.reshape(3, -1).T, self.time)
        return speeds.reshape(x.shape), attenuations.reshape(x.shape)


def _joined(powers: list[np.ndarray]) -> float | np.ndarray:
    """One number if all scatterers have the same."""
    values = {float(end) for group in powers if len(group) for end in (group.min(), group.max())}
    return np.concatenate(powers) if len(values) > 1 else next(iter(values), 0.0)


def _blocks(points: np.ndarray) -> Iterator[slice]:
    return (slice(first, first + _BLOCK_PIXELS) for first in range(0, len(points), _BLOCK_PIXELS))
