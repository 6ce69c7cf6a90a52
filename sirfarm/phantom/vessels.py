"""Curved and branching vessels, and laminar flow along them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sirfarm.phantom.flow import Vessel
from sirfarm.phantom.motion import Channel, Stream
from sirfarm.phantom.poses import Pose, posed
from sirfarm.phantom.regions import Box, Cover
from sirfarm.phantom.scatterers import ALL_DEPTHS, Depths, Speckle

_SHARES = (0.3, 0.7)  # of a vessel's flow that its first branch takes
_POINTS_PER_RADIUS = 6
_MAX_POINTS = 2000


@dataclass(frozen=True, eq=False)
class Branch:
    """A tube with round ends about evenly spaced points (point, xyz). `share` is its part of the flow."""

    axis: np.ndarray
    radius: float
    share: float = 1.0

    @classmethod
    def through(cls, points: np.ndarray, radius: float) -> "Branch":
        """Along a cubic spline."""
        from scipy.interpolate import CubicSpline

        knots = np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
        distinct = np.append(True, np.diff(knots) > 0)
        spline, fine = (
            CubicSpline(knots[distinct], points[distinct]),
            np.linspace(0, knots[-1], 4 * _MAX_POINTS),
        )
        arcs = np.append(0, np.cumsum(np.linalg.norm(np.diff(spline(fine), axis=0), axis=1)))
        return cls(spline(np.interp(_arcs(arcs[-1], radius), arcs, fine)), radius)

    @cached_property
    def step(self) -> float:
        return float(np.linalg.norm(np.diff(self.axis, axis=0), axis=1).mean())

    @property
    def length(self) -> float:
        return self.step * (len(self.axis) - 1)

    @cached_property
    def frames(self) -> np.ndarray:
        """(point, 3, xyz): the tangent, and two directions across it."""
        along = np.gradient(self.axis, axis=0, edge_order=2)
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        across = np.cross(np.linalg.eigh(along.T @ along)[1][:, 0], along)
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        return np.stack([along, across, np.cross(along, across)], axis=1)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.axis)

    def local(self, points: np.ndarray, reach: float) -> np.ndarray:
        """The length along the axis, and two offsets across it. Those are `reach` for farther points."""
        local = np.full((len(points), 3), reach) * [0, 1, 1]
        rows = np.flatnonzero(Box(self.axis.min(0) - reach, self.axis.max(0) + reach).contains(points))
        distances, nearest = self._tree.query(points[rows], distance_upper_bound=reach + self.step)
        rows, nearest = rows[np.isfinite(distances)], nearest[np.isfinite(distances)]
        arcs = nearest * self.step
        for _ in range(2):
            centers, frames = self._at(arcs)
            local[rows] = np.einsum("pax,px->pa", frames, points[rows] - centers)
            local[rows, 0] = arcs = arcs + local[rows, 0]
        return local

    def distances(self, local: np.ndarray) -> np.ndarray:
        past = local[:, 0] - np.clip(local[:, 0], 0, self.length)
        return np.asarray(np.sqrt(past**2 + local[:, 1] ** 2 + local[:, 2] ** 2))

    def place(self, local: np.ndarray) -> np.ndarray:
        centers, frames = self._at(local[:, 0])
        return np.asarray(centers + np.einsum("pax,pa->px", frames[:, 1:], local[:, 1:]))

    def _at(self, arcs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The axis and its frames, continued straight past the ends."""
        lower = np.clip(arcs / self.step, 0, len(self.axis) - 2).astype(np.intp)
        part = (arcs / self.step - lower)[:, None]
        frames = self.frames[lower] + part.clip(0, 1)[..., None] * (
            self.frames[lower + 1] - self.frames[lower]
        )
        return self.axis[lower] + part * (self.axis[lower + 1] - self.axis[lower]), frames


def _arcs(length: float, radius: float) -> np.ndarray:
    return np.linspace(0, length, int(np.clip(_POINTS_PER_RADIUS * length / radius, 64, _MAX_POINTS)))


class Growth(NamedTuple):
    """How random vessels curve and fork, in a plane of constant y. Angles run from +x towards +z."""

    bend: float  # the turn of the trunk from end to end
    tortuosity: float  # the rms angle of its meanders
    forks: int
    spread: float

    def trunk(
        self, rng: np.random.Generator, center: np.ndarray, angle: float, length: float, radius: float
    ) -> Branch:
        arcs = _arcs(length, radius)
        axis = _walk(angle + self.bend * (arcs / length - 0.5) + self._meanders(rng, arcs, radius), arcs)
        return Branch(axis + center - (axis[len(axis) // 2] + axis[(len(axis) - 1) // 2]) / 2, radius)

    def tree(self, rng: np.random.Generator, trunk: Branch) -> list[Branch]:
        """By Murray's law, a radius goes with the cube root of the flow. Here its length does too."""
        branches = [trunk]
        for parent in (branches[n] for n in range(2**self.forks - 1)):
            first, (x, _, z) = rng.uniform(*_SHARES), parent.frames[-1, 0]
            for split, turn in (first, first - 1), (1 - first, first):  # the larger branch turns less
                radius = parent.radius * math.cbrt(split)
                arcs = _arcs(parent.length * math.cbrt(split), radius)
                onset = 1 - np.exp(-arcs / (2 * radius))
                headings = math.atan2(z, x) + onset * (self.spread * turn + self._meanders(rng, arcs, radius))
                branches.append(Branch(parent.axis[-1] + _walk(headings, arcs), radius, parent.share * split))
        return branches

    def _meanders(self, rng: np.random.Generator, arcs: np.ndarray, radius: float) -> np.ndarray:
        periods, phases = radius * rng.uniform(12, 40, 3), rng.uniform(0, 2 * np.pi, 3)
        return np.asarray(
            self.tortuosity * math.sqrt(2 / 3) * np.sin(2 * np.pi * arcs[:, None] / periods + phases).sum(1)
        )


def _walk(headings: np.ndarray, arcs: np.ndarray) -> np.ndarray:
    places = np.append(0, np.cumsum(np.diff(arcs) * np.exp(0.5j * (headings[1:] + headings[:-1]))))
    return np.column_stack([places.real, 0 * arcs, places.imag])


@dataclass(frozen=True)
class Tubes:
    """The region within `wall` of the lumen of some branches."""

    branches: Sequence[Branch]
    wall: float
    gain: float
    class_id: int

    @cached_property
    def bounds(self) -> Box:
        box, reach = Box.around(*(each.axis for each in self.branches)), self.branches[0].radius + self.wall
        return Box(box.low - reach, box.high + reach)

    @property
    def detail(self) -> float:
        return min(branch.radius + self.wall for branch in self.branches) / 5

    def level(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self.nearest(np.column_stack([x, y, z]))[0]

    def cover(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Cover:
        return Cover.replacing(self.level(x, y, z) <= 0, self.gain, self.class_id)

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The signed distance from the surface, the branch that gives it, and the coordinates there."""
        levels, owners, found = (
            np.full(len(points), np.inf),
            np.zeros(len(points), int),
            np.zeros((len(points), 3)),
        )
        for number, branch in enumerate(self.branches):
            local = branch.local(points, 1.5 * (branch.radius + self.wall))
            level = branch.distances(local) - branch.radius - self.wall
            nearer = level < levels
            levels[nearer], owners[nearer], found[nearer] = level[nearer], number, local[nearer]
        return levels, owners, found


@dataclass(frozen=True)
class Lumen(Tubes, Channel):
    """Tubes with flow. Each branch has the profile of a straight vessel, with the trunk's as `flow`."""

    flow: Vessel
    hollow: bool = True

    @cached_property
    def profiles(self) -> list[Vessel]:
        speed = self.flow.speed
        return [replace(self.flow, radius=b.radius, speed=speed * math.cbrt(b.share)) for b in self.branches]

    def drift(self, points: np.ndarray, since: float, until: float) -> np.ndarray:
        _, owners, local = self.nearest(points)
        drifts = np.zeros_like(points)
        for number in np.unique(owners).tolist():
            branch, profile, own = self.branches[number], self.profiles[number], local[owners == number]
            travel = profile.travel(profile.radii(own), since, until)
            drifts[owners == number] = branch.place(own + np.outer(travel, [1, 0, 0])) - branch.place(own)
        return drifts


@dataclass(frozen=True)
class TubeBlood(Stream):
    """Speckle of some `density` in a lumen, within `box`. What leaves a branch enters it again."""

    lumen: Lumen
    box: Box
    density: float
    gain: float
    seed: np.random.SeedSequence
    time: float = 0.0

    def at(self, time: float) -> "TubeBlood":
        return replace(self, time=time)

    def batches(self, depths: Depths) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for number, (branch, profile) in enumerate(
            zip(self.lumen.branches, self.lumen.profiles, strict=True)
        ):
            span = Box(np.full(3, -branch.radius), np.array([branch.length, 0, 0]) + branch.radius)
            seed = np.random.SeedSequence(self.seed.entropy, spawn_key=(*self.seed.spawn_key, number))
            for local, amplitudes in Speckle(span, max(1, round(self.density * span.volume)), seed).batches(
                ALL_DEPTHS
            ):
                along = local[:, 0] + profile.travel(profile.radii(local), 0, self.time)
                local[:, 0] = span.low[0] + (along - span.low[0]) % span.size[0]
                positions = branch.place(local)
                keep = (branch.distances(local) <= branch.radius) & self.box.contains(positions)
                if len(self.lumen.branches) > 1:
                    keep[keep] = self.lumen.nearest(positions[keep])[1] == number
                yield positions[keep], self.gain * amplitudes[keep]

    def power(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.gain**2 * ((self.lumen.nearest(points)[0] <= 0) & self.box.contains(points)))

    @property
    def targets(self) -> np.ndarray:
        return np.empty((0, 3))


@posed.register
def _tubes(layer: Tubes, pose: Pose) -> Tubes:
    branches = [Branch(pose.outward(b.axis), pose.scale * b.radius, b.share) for b in layer.branches]
    return replace(layer, branches=branches, wall=pose.scale * layer.wall)


@posed.register
def _blood(layer: TubeBlood, pose: Pose) -> TubeBlood:
    return replace(layer, lumen=posed(layer.lumen, pose))
