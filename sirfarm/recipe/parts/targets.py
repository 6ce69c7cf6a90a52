"""Parts that place single scatterers, and rows of them."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from sirfarm.phantom import scatterers as sources
from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.regions import Box
from sirfarm.recipe.draws import Draws, Instances
from sirfarm.recipe.key_errors import Refusal, under
from sirfarm.recipe.keys import COORDINATE, Drawn, key
from sirfarm.recipe.parts import placement
from sirfarm.recipe.parts.base import Extent, PartTable, Setting
from sirfarm.recipe.parts.materials import SourceTable, draw_each
from sirfarm.recipe.parts.placement import PlacementState, Rotation
from sirfarm.recipe.parts.total_limits import CountLimit, PartCounts
from sirfarm.recipe.values import Limits, Value

_MAX_TARGETS = 100_000
_ONE_OR_EACH = ((), (None,)), "one number, or a list of them"
_Lines = Annotated[Value | None, Drawn(COORDINATE, ((), (None,)), "one number, a list or a span")]
_WIRE_STEP = 0.25  # wavelengths: a row has no grating lobe below twice the centre frequency


class _Targets(SourceTable, PartTable):
    """Targets at given places, on a grid, or at random."""

    positions_mm: Annotated[
        Value | None, Drawn(COORDINATE, ((None, 3),), "a list of points, such as [[0, 0, 20], [5, 0, 30]]")
    ] = key("the position [x, y, z] of each", None)
    count: Annotated[Value | None, Drawn(Limits(0, _MAX_TARGETS, whole=True))] = key(
        "a number of them, anywhere in the box", None
    )
    on_plane: bool = key("put random ones on the plane y = 0", False)
    grid_x_mm: _Lines = key("the columns of a grid. Default: 0", None)
    grid_y_mm: _Lines = key("the planes of a grid in elevation. Default: 0", None)
    grid_z_mm: _Lines = key("the rows of a grid, such as { from = 10, to = 40, count = 4 }", None)
    amplitude: Annotated[Value, Drawn(Limits(-1e12, 1e12), *_ONE_OR_EACH)] = key(
        "the amplitude of every one, or a list with one per position", 1
    )
    echogenicity_db: Annotated[Value | None, Drawn(Limits(-200, 200), *_ONE_OR_EACH)] = key(
        "in place of amplitude: about how far its peak in an image stands above plain speckle", None
    )

    @model_validator(mode="after")
    def _check_choices(self) -> Self:
        if self.grid_z_mm is None and (self.grid_x_mm or self.grid_y_mm):
            raise Refusal("is missing. A grid needs the depths of its rows.", "grid_z_mm")
        if self.grid_z_mm is None:
            self.require_one_of("positions_mm", "count")
        else:
            self.require_one_of("grid_z_mm", "count" if self.count else "positions_mm")
        if self.on_plane and self.count is None and "on_plane" in self.model_fields_set:
            raise Refusal("is for random places. Remove it, or give count.", "on_plane")
        if self.echogenicity_db is not None and "amplitude" in self.model_fields_set:
            raise Refusal("has both amplitude and echogenicity_db. Keep one of them.")
        if self.grid_z_mm is not None and self._max_count() > _MAX_TARGETS:
            raise Refusal(
                f"is a grid of {self._max_count():,}; the limit is {_MAX_TARGETS:,}. Use fewer lines."
            )
        strength = self.echogenicity_db or self.amplitude
        if strength.shape not in ((), self.count is None and (self._max_count(),)):
            places = "positions_mm" if self.grid_z_mm is None else f"the grid's {self._max_count()} places"
            raise Refusal(f"must have one entry for each of {places}, or be one number.", strength.key)
        return self

    def _lines(self) -> list[Value | None]:
        return [self.grid_x_mm, self.grid_y_mm, self.grid_z_mm]

    def _max_count(self) -> int:
        if self.count is not None:
            return int(self.count.high)
        if self.positions_mm is not None:
            return self.positions_mm.shape[0]
        return math.prod(math.prod(line.shape) for line in self._lines() if line)

    def _given(self, which: str) -> np.ndarray:
        """The low, typical or high positions."""
        if self.positions_mm is not None:
            return np.asarray(getattr(self.positions_mm, which))
        return _grid([getattr(line, which) if line else 0.0 for line in self._lines()])

    def counts(self, setting: Setting) -> PartCounts:
        return {CountLimit.TARGETS: self._max_count()}

    def survey(self, setting: Setting) -> Extent:
        most = self._max_count()
        if self.count is not None:
            placement.anywhere(setting, "positions_mm", on_plane=self.on_plane)
            return Extent(setting.box, float(self.count.typical), most, most)
        low, high = self._given("low"), self._given("high")
        deepest = np.column_stack([self._given("typical")[:, :2], high[:, 2]])
        with under("grid_z_mm" if self.positions_mm is None else "positions_mm"):
            setting.require_clear(deepest, "Move them deeper, or check that they are in mm.")
        return Extent(Box.around(low, high), most, most, most)

    def _positions(self, draws: Draws, setting: Setting) -> tuple[np.ndarray, Instances]:
        if self.count is not None:
            instances = draws.instances(self.count)
            law = placement.anywhere(setting, "positions_mm", on_plane=self.on_plane)
            return draws.each(
                placement.within_speckle(law, PlacementState.of(setting)), instances, "xyz"
            ), instances
        if self.positions_mm is not None:
            positions = draws.array(self.positions_mm, "instance", "xyz")
        else:
            positions = _grid(
                [draws.array(line, f"{line.name}_line") if line else 0.0 for line in self._lines()]
            )
        return positions, Instances(len(positions), len(positions))

    def _amplitudes(
        self, draws: Draws, instances: Instances, cells: np.ndarray, setting: Setting
    ) -> np.ndarray:
        value = self.echogenicity_db or self.amplitude
        drawn = draw_each(draws, value, instances)
        if self.echogenicity_db is None:
            return drawn
        thickness = setting.given_box.size[1] if setting.given_box else 0
        return np.asarray(10 ** (drawn / 20) * sources.speckle_level(cells, thickness or np.inf))


def _grid(lines: list[np.ndarray | float]) -> np.ndarray:
    """Every crossing (point, xyz). x runs fastest, then y, then z."""
    z, y, x = np.meshgrid(*lines[::-1], indexing="ij")
    return np.column_stack([x.ravel(), y.ravel(), z.ravel()])


def _cells(positions: np.ndarray, setting: Setting) -> np.ndarray:
    depths = positions[:, 2]
    if setting.group_scale:  # the group's place is still unknown
        depths = np.full(len(depths), (setting.box.low[2] + setting.box.high[2]) / 2)
    return sources.resolution_cell(
        setting.probe, wavelength=setting.wavelength, bandwidth=setting.pulse.bandwidth, depth=depths
    )


class PointsTable(_Targets):
    """Point targets: given, on a grid, or at random."""

    kind: Literal["points"]

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        positions, instances = self._positions(draws, setting)
        amplitudes = self._amplitudes(draws, instances, _cells(positions, setting), setting)
        return [sources.Points(positions, amplitudes)]


class WiresTable(_Targets):
    """Thin straight wires, along y unless they are turned: given, on a grid, or at random."""

    kind: Literal["wires"]
    on_plane: bool = key("put the centres of random ones on the plane y = 0", True)
    length_mm: Annotated[Value | None, Drawn(Limits(0.01, 1000))] = key(
        "the length. Default: from wall to wall of the box", None
    )
    rotation_deg: Rotation = key("rotations about [x, y, z] in order; [0, 0, 90] lays a wire along x", 0)
    any_orientation: bool = key("rotate each at random, with all directions equally likely", False)

    @model_validator(mode="after")
    def _check_turns(self) -> Self:
        placement.check_turns(self.rotation_deg, self.any_orientation)
        if not self.rotation_deg.shape and placement.is_turned(self.rotation_deg):
            raise Refusal("turns a wire about its own axis. Give three angles, as [x, y, z].", "rotation_deg")
        return self

    def counts(self, setting: Setting) -> PartCounts:
        return super().counts(setting) | {CountLimit.WIRE_SCATTERERS: self.survey(setting).most}

    def survey(self, setting: Setting) -> Extent:
        centers = super().survey(setting)
        turned = self.any_orientation or placement.is_turned(self.rotation_deg)
        if self.length_mm is not None:
            longest, typical = float(self.length_mm.high), float(self.length_mm.typical)
            half = longest / 2 * np.array([turned, 1, turned])
            bounds = Box(centers.bounds.low - half, centers.bounds.high + half)
        elif setting.group_scale:
            raise Refusal("is missing. In a group, a wire needs it.", "length_mm")
        else:
            bounds = setting.box
            if (np.abs((bounds | centers.bounds).size - bounds.size) > 1e-12).any():
                raise Refusal("has a wire whose centre is outside the box. Move it, or give length_mm.")
            longest = float(np.linalg.norm(bounds.size) if turned else bounds.size[1])
            typical = longest / 2 if turned else longest
        each, most = (length / _wire_step(setting) + 1 for length in (typical, longest))
        return Extent(bounds, centers.typical * each, centers.most * most, centers.targets)

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        centers, instances = self._positions(draws, setting)
        turns = placement.draw_turns(draws, instances, self.rotation_deg, self.any_orientation)
        axes = np.reshape([(0, 1, 0) if turn is None else turn[:, 1] for turn in turns], (-1, 3))
        if self.length_mm is None:
            starts, lengths = _chords(setting.box, centers, axes)
        else:
            lengths = draws.each(self.length_mm, instances)
            starts = -lengths / 2
        counts = np.maximum(np.ceil(lengths / _wire_step(setting)), 1).astype(int)
        wire = np.repeat(np.arange(len(centers)), counts)
        steps = np.arange(len(wire)) - (np.cumsum(counts) - counts)[wire] + 0.5
        positions = centers[wire] + axes[wire] * (starts[wire] + steps * (lengths / counts)[wire])[:, None]
        cells = _cells(centers, setting)
        amplitudes = self._amplitudes(draws, instances, cells, setting) / counts
        amplitudes = amplitudes * np.maximum(lengths * np.linalg.norm(axes / cells, axis=1), 1)
        return [sources.Wires(positions, amplitudes[wire], centers=centers)]


def _wire_step(setting: Setting) -> float:
    return _WIRE_STEP * setting.wavelength / (setting.group_scale or 1)


def _chords(box: Box, centers: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far along its axis each line enters a box, and the length inside."""
    crossing = np.abs(axes) > 1e-9
    walls = (np.array([box.low, box.high])[:, None] - centers) / np.where(crossing, axes, 1)
    starts = np.where(crossing, walls.min(axis=0), -np.inf).max(axis=1)
    ends = np.where(crossing, walls.max(axis=0), np.inf).min(axis=1)
    return starts, np.maximum(ends - starts, 0)
