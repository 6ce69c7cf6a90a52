"""Where the instances of a part go, and which way they face."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from sirfarm.phantom.regions import Box, Solid, reach
from sirfarm.phantom.sector import Sector
from sirfarm.phantom.shapes import rotation
from sirfarm.recipe.distributions import Distribution, Stack, Uniform
from sirfarm.recipe.draws import Draws, Instances
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import Drawn
from sirfarm.recipe.parts.base import PartTable, Setting
from sirfarm.recipe.units import MM
from sirfarm.recipe.values import Limits, Value

Rotation = Annotated[Value, Drawn(Limits(-360, 360), ((), (3,)), "one angle, or three as [x, y, z]")]
_TRIES = 1000  # batches of random points, of which those in a sector are kept


@dataclass
class PlacementState:
    """What the parts so far have put in one setting, for later parts to keep within or clear of."""

    sectors: list[Sector | None] = field(default_factory=list)  # None for speckle that fills the box
    solids: list[Solid] = field(default_factory=list)
    surveyed: list[PartTable] = field(default_factory=list)
    _trials: dict[int, tuple[Setting, int]] = field(default_factory=dict)

    @staticmethod
    def of(setting: Setting) -> "PlacementState":
        """Each sample and each survey has its own setting, and so its own state."""
        state: PlacementState = setting.notes.setdefault(PlacementState, PlacementState())
        return state

    @property
    def fanned(self) -> bool:
        return bool(self.sectors) and None not in self.sectors

    def in_speckle(self, points: np.ndarray, margin: float = 0.0) -> np.ndarray:
        if not self.fanned:
            return np.ones(len(points), bool)
        return np.asarray(np.any([s.contains(points, margin) for s in self.sectors if s], axis=0))

    def trial_placement(self, setting: Setting, trial: int) -> tuple[Draws, Setting]:
        """A trial sample that holds the surveyed parts, for the next part to draw in."""
        stage, done = self._trials.get(trial) or (replace(setting), 0)
        for index in range(done, len(self.surveyed)):
            self.surveyed[index].draw(Draws(index, trial), stage)
        self._trials[trial] = stage, len(self.surveyed)
        return Draws(len(self.surveyed), trial), stage


@dataclass(frozen=True)
class _Placed:
    """Positions in mm that `place` finds for all instances together, within the range of `law`."""

    law: Distribution
    place: Callable[[np.random.Generator, int], np.ndarray]

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        return self.law.limits()

    def typical(self) -> np.ndarray:
        return self.law.typical()

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.place(rng, count) / MM


def placed(value: Value, place: Callable[[np.random.Generator, int], np.ndarray]) -> Value:
    """A position that is drawn by `place`, in metres, so that what is recorded is where it ends up."""
    return replace(value, law=_Placed(value.law, place))


def anywhere(setting: Setting, key_name: str, *, on_plane: bool) -> Value:
    """A position that is uniform in the box, or in its cut with the plane y = 0."""
    if not on_plane or setting.group_scale:
        return setting.anywhere(key_name)
    low, high = setting.box.low / MM, setting.box.high / MM
    if not low[1] <= 0 <= high[1]:
        raise Refusal("lies on the plane y = 0, outside the box. Let phantom.y_mm include 0.")
    return Value(key_name, Stack((Uniform(low[0], high[0]), Uniform(0, 0), Uniform(low[2], high[2]))), None)


def within_speckle(value: Value, state: PlacementState) -> Value:
    """A random position, kept to the sectors if all speckle so far lies in sectors."""

    def place(rng: np.random.Generator, count: int) -> np.ndarray:
        found = np.empty((0, 3))
        for _ in range(_TRIES):
            points = value.draw(rng, max(count, 1024))
            found = np.vstack([found, points[state.in_speckle(points)]])
            if len(found) >= count:
                break
        return np.vstack([found, points])[:count]

    return placed(value, place) if state.fanned else value


def centers_inside(box: Box, hull: np.ndarray, *, on_plane: bool) -> Box:
    """Where a hull's centre keeps it in a box: in x and z alone `on_plane`. Inside out if it is too large."""
    half = reach(hull, np.eye(3)) * [1, not on_plane, 1]
    return Box(box.low + half, box.high - half)


class _Latitude(Uniform):
    """The middle one of three angles that make every orientation as likely as any other."""

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.arcsin(rng.uniform(-1, 1, count)) * (180 / math.pi)


_ANY_ROTATION = Value(
    "rotation_deg", Stack((Uniform(-180, 180), _Latitude(-90, 90), Uniform(-180, 180))), None
)


def is_turned(angles: Value) -> bool:
    return bool(angles.low.any() or angles.high.any())


def check_turns(angles: Value, any_orientation: bool) -> None:
    if any_orientation and is_turned(angles):
        raise Refusal("has both rotation_deg and any_orientation. Keep one of them.")


def draw_turns(
    draws: Draws, instances: Instances, angles: Value, any_orientation: bool
) -> list[np.ndarray | None]:
    """A rotation matrix for each instance, or None for no turn."""
    drawn = draws.each(_ANY_ROTATION if any_orientation else angles, instances, "xyz")
    return [rotation(own) if own.any() else None for own in drawn]
