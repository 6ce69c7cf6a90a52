"""The scatterers that echo like a phantom's boundaries.

By the Kirchhoff approximation, a patch of area dS with reflection R scatters with the length
i k R cos θ dS / 2π. That is the derivative of a point's echo along the normal, so each patch is a pair of
scatterers of opposite sign, one on either side.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sirfarm.phantom.boundaries.beam import FADED, Beam, Rows, fade
from sirfarm.phantom.boundaries.boundary import Boundary, Surface, VoxelSurface
from sirfarm.phantom.boundaries.tracing import NO_NODES, Nodes, check_count, trace
from sirfarm.phantom.phantom import Phantom, Scatterers
from sirfarm.phantom.regions import Box, paint
from sirfarm.phantom.scatterers import REFERENCE_VOLUME
from sirfarm.phantom.stages import Stage, backward_views, forward_views, is_replaced, split_stages

_NEGLIGIBLE = 3e-3  # of a patch's full echo
_SIDE = 0.02  # wavelengths from a surface to where its two sides are sampled
_SURVEY_ROWS = 9
_GRAZING = 1.25  # how much closer nodes lie on a surface that waves may graze


class Patches(NamedTuple):
    """Nodes that reflect. `specular` is the share of the mirror echo that each one keeps."""

    nodes: Nodes
    reflections: np.ndarray
    specular: np.ndarray
    noise: np.ndarray  # (node, 2): normal, and uniform

    def only(self, chosen: np.ndarray) -> "Patches":
        return Patches(self.nodes.only(chosen), *(column[chosen] for column in self[1:]))


def patch_noise(seed: np.random.SeedSequence, count: int) -> np.ndarray:
    rng = np.random.Generator(np.random.PCG64(seed))
    return np.column_stack([rng.standard_normal(count), rng.random(count)])


def dipoles(patches: Patches, roughness: float, wavelength: float, backscatter: float) -> Scatterers:
    """Roughness takes exp(-2 k² σ²) of the mirror echo, and spreads the lost power by Lambert's law."""
    number, areas = 2 * np.pi / wavelength, np.linalg.norm(patches.nodes.areas, axis=1)
    coherence = math.exp(-2 * (number * roughness) ** 2)
    # A pair this far apart loses high frequencies as the rough surface does.
    gap = float(np.clip(math.sqrt(12) * roughness, wavelength / 40, wavelength / 4))
    moments = coherence * patches.specular * areas
    dense = coherence * patches.specular > _NEGLIGIBLE
    chances = np.where(dense, 1.0, np.minimum(areas / wavelength**2, 1) * (roughness > 0))
    diffuse = (1 - coherence**2) * wavelength**2 / np.pi * areas / np.maximum(chances, 1e-30)
    moments = moments * dense + np.sqrt(diffuse) * patches.noise[:, 0]
    length = math.sqrt(backscatter * REFERENCE_VOLUME)
    amplitudes = patches.reflections * moments * number / (4 * np.pi * math.sin(number * gap) * length)
    kept = (patches.noise[:, 1] < chances) & (amplitudes != 0)
    nodes, amplitudes = patches.nodes.only(kept), amplitudes[kept]
    offsets = gap / 2 * nodes.normals
    positions = np.stack([nodes.points - offsets, nodes.points + offsets], axis=1).reshape(-1, 3)
    return Scatterers(positions, np.outer(amplitudes, [1, -1]).ravel(), 0.0)


def spread(nodes: Nodes, places: np.ndarray) -> Nodes:
    """The nodes of one plane, repeated in the planes y = `places`."""
    repeated = nodes.only(np.tile(np.arange(len(nodes.points)), len(places)))
    repeated.points[:, 1] = np.repeat(places, len(nodes.points))
    return repeated


@dataclass(frozen=True, eq=False)
class Sheet:
    """One boundary of a phantom, as a probe hears it from time 0 to `duration`."""

    phantom: Phantom
    index: int  # among the phantom's layers
    boundary: Boundary
    surface: Surface
    beam: Beam
    duration: float

    @cached_property
    def _stages(self) -> list[Stage]:
        return split_stages(self.phantom.layers[self.index + 1 :])

    @property
    def moves(self) -> bool:
        return len(self._stages) > 1

    def patches(self, time: float) -> Patches:
        rows, resting = self._resting
        nodes = self._carried(resting.nodes, time)
        weights = self.beam.side_weights(nodes.points, self.surface.lean) * fade(
            nodes.points[:, 1] / rows.width
        )
        weights *= self.beam.depth_weights(nodes.points, self.beam.box.high[2])
        if self.moves:
            weights *= self._exposed(resting.nodes, time)
        placed = resting._replace(nodes=nodes, reflections=resting.reflections * weights)
        return placed.only(weights > _NEGLIGIBLE)

    def section(self, time: float, depth: float) -> tuple[Nodes, np.ndarray]:
        """The contours in the plane y = 0, wide enough for echoes from `depth`, and their reflections."""
        reach = self._origins(self.beam.reach(max(depth, self.beam.box.high[2]), 2 * self.surface.lean))
        resting = trace(self.surface, reach, np.zeros(1), 1.0, self.beam.spacing)
        nodes = self._carried(resting, time)
        weights = self.beam.depth_weights(nodes.points, self.beam.box.high[2]) * self._exposed(resting, time)
        return nodes, self._reflections(resting) * weights

    @cached_property
    def _reach(self) -> Box:
        return self._origins(self.beam.reach(self.beam.box.high[2], self.surface.lean))

    def _origins(self, reach: Box) -> Box:
        """Where all that ever enters a box begins."""
        if not self.moves:
            return reach
        steps = np.linspace(0, 1, 7)
        grid = reach.low + reach.size * np.stack(np.meshgrid(steps, 0, steps), axis=-1).reshape(-1, 3)
        return Box.around(*(backward_views(grid, self._stages, t)[0] for t in self.duration * steps))

    @cached_property
    def _survey(self) -> tuple[float, float, float | None] | None:
        """The least and greatest height above the face, and the curvature along y or None if straight."""
        surface, beam = self.surface, self.beam
        half = FADED * beam.rows(beam.box.high[2], beam.box.high[2], bend=0.0).width
        low, high = max(surface.bounds.low[1], -half), min(surface.bounds.high[1], half)
        if low > high:
            return None
        gap = (high - low) / _SURVEY_ROWS
        nodes = trace(
            surface, self._reach, low + gap * (np.arange(_SURVEY_ROWS) + 0.5), 1.0, 3 * beam.spacing
        )
        if not len(nodes.points):
            return None
        ends = [self._carried(nodes, time).points for time in (0.0, self.duration / 2, self.duration)]
        seen = np.concatenate(ends)
        heights = beam.columns(seen[beam.side_weights(seen, surface.lean) > 0.5])[1]
        if not len(heights):
            heights = beam.columns(seen)[1]
        x, y, z = nodes.points.T
        level = surface.level(x, y, z)
        if all(np.allclose(surface.level(x, 0 * y + end, z), level, 0, 1e-9) for end in (-half, 0, half)):
            return heights.min(), heights.max(), None
        if isinstance(surface, VoxelSurface):
            return heights.min(), heights.max(), 1 / (8 * beam.wavelength)
        d = surface.step / 4
        second = surface.level(x, y + d, z) + surface.level(x, y - d, z) - 2 * level
        first = np.hypot(surface.level(x + d, y, z) - level, surface.level(x, y, z + d) - level)
        bends = (abs(second) / np.maximum(first * d, 1e-30))[
            abs(nodes.slopes) <= max(0.4, abs(nodes.slopes).min())
        ]
        return heights.min(), heights.max(), float(np.percentile(bends, 90))

    @property
    def bend(self) -> float:
        return (self._survey and self._survey[2]) or 0.0

    @cached_property
    def _resting(self) -> tuple[Rows, Patches]:
        rows, nodes = Rows(1.0, 1.0, math.inf, False), NO_NODES
        if self._survey is not None:
            wavy = self.surface.planar and bool(self.bend)
            rows = self.beam.rows(*self._survey, self.boundary.roughness, wavy=wavy)
            places, spacing = rows.places, self.beam.spacing / (1 if self.surface.planar else _GRAZING)
            if self.moves:  # what begins beside the beam may move into it
                low, high = np.clip([self._reach.low[1], self._reach.high[1]], -0.05, 0.05) / rows.step
                half = len(places) // 2
                places = rows.step * (np.arange(round(low) - half, round(high) + half) + 0.5)
            if self._survey[2] is None:
                nodes = trace(self.surface, self._reach, np.zeros(1), rows.step, spacing)
                check_count(len(nodes.points) * len(places))
                nodes = spread(nodes, places)
            else:
                nodes = trace(self.surface, self._reach, places, rows.step, spacing)
            nodes = nodes.only(abs(nodes.slopes) < 10)
        reflections = self._reflections(nodes) * (1 if self.moves else self._exposed(nodes, 0.0))
        noise = patch_noise(self.boundary.seed, len(reflections))
        patches = Patches(nodes, reflections, fade(nodes.slopes / rows.slope), noise)
        return rows, _folded(patches) if rows.mirrored and not self.moves else patches

    def _carried(self, nodes: Nodes, time: float) -> Nodes:
        """The nodes after the motions, which also turn and stretch their areas."""
        if not self.moves or not len(nodes.points):
            return nodes
        normals, step = nodes.normals, _SIDE * self.beam.wavelength
        first = normals[:, ::-1] * [1, 0, -1]
        first /= np.maximum(np.linalg.norm(first, axis=1, keepdims=True), 1e-30)
        starts = np.vstack([nodes.points + step * d for d in (0, first, np.cross(normals, first))])
        points, ahead, aside = np.split(forward_views(starts, self._stages, time)[-1], 3)
        areas = (
            np.cross(ahead - points, aside - points) * np.linalg.norm(nodes.areas, axis=1)[:, None] / step**2
        )
        return Nodes(points, areas, nodes.contours)

    def _sides(self, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
        voxel = self.surface.voxel if isinstance(self.surface, VoxelSurface) else 0
        offsets = (voxel or _SIDE * self.beam.wavelength) * nodes.normals
        return nodes.points + offsets, nodes.points - offsets

    def _reflections(self, nodes: Nodes) -> np.ndarray:
        surface, (inner, outer), shares = self.surface, self._sides(nodes), np.ones(len(nodes.points))
        if not len(shares):
            return shares
        if isinstance(surface, VoxelSurface):
            inner, outer, shares = surface.sides(inner, outer)
            shares = shares * fade(surface.beyond(*nodes.points.T) / self.beam.fresnel(nodes.points[:, 2]))
        if not math.isnan(self.boundary.reflection):
            return self.boundary.reflection * shares
        within, around = (
            self.phantom.impedances(forward_views(p, self._stages, 0.0)[-1]) for p in (inner, outer)
        )
        return np.asarray(shares * (within - around) / (within + around))

    def _exposed(self, nodes: Nodes, time: float) -> np.ndarray:
        """False inside a later part, and where its boundary takes the place of this one."""
        replaced, enclosed = [], np.zeros(len(nodes.points), bool)
        if not any(stage.regions for stage in self._stages):
            return ~enclosed
        for side in self._sides(nodes):
            views = forward_views(side, self._stages, time)
            replaced.append(is_replaced(views, self._stages))
            for view, stage in zip(views, self._stages, strict=True):
                regions = [each.region for each in stage.boundaries if each.region is not None]
                enclosed |= paint(view, regions).region >= 0
        return np.asarray(~(enclosed | (replaced[0] & replaced[1])))


def _folded(patches: Patches) -> Patches:
    """The half at y > 0 with twice the areas, if the other half is its mirror image."""
    y = patches.nodes.points[:, 1]
    front, back = (
        patches.only(np.flatnonzero(s * y > 0)[np.argsort(s * y[s * y > 0], kind="stable")]) for s in (1, -1)
    )
    if (
        len(front.reflections) == len(back.reflections)
        and np.allclose(front.nodes.points, back.nodes.points * [1, -1, 1], 0, 1e-8)
        and np.allclose(front.reflections, back.reflections, 1e-3, 1e-9)
    ):
        return front._replace(nodes=front.nodes._replace(areas=2 * front.nodes.areas))
    return patches
