"""Microbubbles that flow through a tree of small vessels."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sirfarm.phantom.motion import Channel, Stream
from sirfarm.phantom.regions import Box, Cover
from sirfarm.phantom.scatterers import Depths, Points

_PAIRS_AT_ONCE = 2**16  # of points and vessels. With more, the vessels are tested one by one
_SHARES = (0.3, 0.7)  # of a vessel's flow that its first branch takes


@dataclass(frozen=True)
class Tree(Channel):
    """Straight vessels that fork in a plane of constant y, in which a place is x + iz.

    Vessel n forks into 2n + 1 and 2n + 2. Each begins with the cross-section that its parent ends with,
    and ends with its own. A streamline keeps its offset in these sections, so it has no gap at a fork.
    """

    starts: np.ndarray
    runs: np.ndarray  # from the start to the end
    sections: np.ndarray  # at the end: from the axis to the wall
    shares: np.ndarray  # of the trunk's flow
    y: float
    transit: float  # the time along the axis of any vessel
    class_id: int = 1
    hollow: bool = False
    keeps_gain = True

    @classmethod
    def grow(
        cls,
        rng: np.random.Generator,
        *,
        center: np.ndarray,
        trunk: complex,
        radius: float,
        speed: float,
        forks: int,
        spread: float,
        class_id: int = 1,
    ) -> "Tree":
        """`forks` times over, each vessel splits its flow at random between two that are `spread` apart.

        By Murray's law, radius and speed go with the cube root of the flow. Here length does too.
        """
        starts, runs, shares = [np.zeros(1, complex)], [np.array([trunk])], [np.ones(1)]
        for _ in range(forks):
            first = rng.uniform(*_SHARES, len(runs[-1]))
            split = np.column_stack([first, 1 - first]).ravel()
            turns = spread * np.column_stack([first - 1, first]).ravel()  # the larger branch turns less
            starts.append(np.repeat(starts[-1] + runs[-1], 2))
            runs.append(np.repeat(runs[-1], 2) * np.cbrt(split) * np.exp(1j * turns))
            shares.append(np.repeat(shares[-1], 2) * split)
        start, run = np.concatenate(starts), np.concatenate(runs)
        nodes = np.append(start + run, 0)
        middle = complex(nodes.real.min() + nodes.real.max(), nodes.imag.min() + nodes.imag.max()) / 2
        start += complex(center[0], center[2]) - middle
        sections = 1j * run * radius / abs(trunk)
        return cls(start, run, sections, np.concatenate(shares), center[1], abs(trunk) / speed, class_id)

    @property
    def generations(self) -> int:
        return len(self.runs).bit_length()

    @property
    def bounds(self) -> Box:
        return Box(self._boxes[0].min(0), self._boxes[1].max(0))

    def cover(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Cover:
        return Cover(self._locate(x, y, z)[0] >= 0, 1.0, self.class_id, multiplies=True)

    def drift(self, points: np.ndarray, since: float, until: float) -> np.ndarray:
        """Straight on at the local velocity, since a place does not decide which branch is taken."""
        vessels, offsets = self._locate(*points.T)
        run = self.place(vessels, 1.0, offsets) - self.place(vessels, 0.0, offsets)
        return np.asarray(run * ((1 - abs(offsets) ** 2) * (until - since) / self.transit)[:, None])

    def place(self, vessels: np.ndarray, along: np.ndarray | float, offsets: np.ndarray) -> np.ndarray:
        """Points (point, 3), `along` from 0 to 1. Offsets are in the unit disc, and imaginary along y."""
        first, last = self._inlets[vessels], self.sections[vessels]
        w = self.starts[vessels] + along * self.runs[vessels]
        w += offsets.real * (first + along * (last - first))
        y = self.y + offsets.imag * (abs(first) + along * (abs(last) - abs(first)))
        return np.column_stack([w.real, y, w.imag])

    def route(self, fractions: np.ndarray, generations: np.ndarray) -> np.ndarray:
        """The vessel in some generation of each route. Uniform `fractions` follow the flow."""
        leaves = len(self.runs) // 2
        leaf = leaves + np.searchsorted(np.cumsum(self.shares[leaves:-1]), fractions)
        return np.asarray(((leaf + 1) >> (self.generations - 1 - generations)) - 1)

    @cached_property
    def _inlets(self) -> np.ndarray:
        return np.asarray(self.sections[np.maximum(np.arange(len(self.runs)) - 1, 0) // 2])

    @cached_property
    def _boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high corner of each vessel."""
        ends = np.array([self.starts, self.starts + self.runs])
        points = np.stack([ends.real, np.full(ends.shape, self.y), ends.imag], -1)
        reach = abs(self._inlets)[:, None]
        return points.min(0) - reach, points.max(0) + reach

    def _locate(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's vessel, or -1, and its offset. Where vessels overlap, the nearer axis wins."""
        vessels, offsets = np.full(len(x), -1), np.ones(len(x), complex)
        level = np.flatnonzero(abs(y - self.y) <= abs(self.sections[0]))
        order = level[np.argsort(z[level], kind="stable")]
        lateral, depths = x[order], z[order]
        low, high = self._boxes
        firsts, lasts = np.searchsorted(depths, low[:, 2]), np.searchsorted(depths, high[:, 2])
        few = len(order) * len(low) <= _PAIRS_AT_ONCE
        for group in [np.arange(len(low))] if few else np.flatnonzero(lasts > firsts)[:, None]:
            slab = np.arange(firsts[group].min(), lasts[group].max())
            inside = (slab >= firsts[group, None]) & (slab < lasts[group, None])
            rows, columns = np.nonzero(
                inside & (lateral[slab] >= low[group, :1]) & (lateral[slab] <= high[group, :1])
            )
            near = order[slab[columns]]
            found = self._offsets(group[rows], x[near] + 1j * z[near], y[near])
            better = np.flatnonzero(abs(found) < abs(offsets[near]))
            better = better[np.argsort(abs(found[better]), kind="stable")]
            better = better[np.unique(near[better], return_index=True)[1]]
            vessels[near[better]], offsets[near[better]] = group[rows[better]], found[better]
        return vessels, offsets

    def _offsets(self, vessel: np.ndarray, w: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The inverse of `place`, or NaN beyond the vessel's ends."""
        first, last, run = self._inlets[vessel], self.sections[vessel], self.runs[vessel]
        arm, change = w - self.starts[vessel], last - first
        # The section through a point is parallel to the line from the axis to it: a quadratic in `along`.
        a, b, c = _cross(run, change), _cross(run, first) - _cross(arm, change), -_cross(arm, first)
        with np.errstate(invalid="ignore", divide="ignore"):
            along = -2 * c / (b + np.sqrt(b**2 - 4 * a * c))
            across = ((arm - along * run) / (first + along * change)).real
            up = (y - self.y) / (abs(first) + along * (abs(last) - abs(first)))
            return np.where((along >= 0) & (along <= 1), across + 1j * up, np.nan)


@dataclass(frozen=True)
class Bubbles(Stream):
    """Rows of bubbles in a tree, heard while they are in `box`.

    A row's bubble goes from the inlet to a tip. After `pause` the next one enters, as far from the axis
    but on another side and route. The rows begin spread evenly over that cycle, so the flow is steady.
    """

    tree: Tree
    box: Box
    amplitudes: np.ndarray
    pause: float
    seed: np.random.SeedSequence

    @cached_property
    def _draws(self) -> np.ndarray:
        return np.random.Generator(np.random.PCG64(self.seed)).random((len(self.amplitudes), 6)).T

    def at(self, time: float) -> Points:
        tree, (area, phase, side, side_step, route, route_step) = self.tree, self._draws
        transit = tree.transit / (1 - area)
        cycle = tree.generations * transit + self.pause
        lap, age = np.divmod(phase * cycle + time, cycle)
        generation, along = np.divmod(age / transit, 1)
        vessels = tree.route(
            (route + lap * route_step) % 1, np.minimum(generation, tree.generations - 1).astype(int)
        )
        positions = tree.place(vessels, along, np.sqrt(area) * np.exp(2j * np.pi * (side + lap * side_step)))
        positions[(generation >= tree.generations) | ~self.box.contains(positions)] = np.nan
        return _Present(positions, self.amplitudes, tree=tree, box=self.box)


@dataclass(frozen=True, kw_only=True)
class _Present(Points):
    """Targets of which those at NaN are absent."""

    tree: Tree
    box: Box

    def fills(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.box.contains(points) & self.tree.cover(*points.T).inside)

    def batches(self, depths: Depths) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        present = ~np.isnan(self.positions[:, 0])
        yield self.positions[present], self.amplitudes[present]


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray((np.conj(first) * second).imag)
