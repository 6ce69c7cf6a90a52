"""Multiple reflections between boundaries and the probe's face, by the method of images.

Along each line square to the face, a path that bounces up at the heights a and c, and down at b, echoes like
a mirror at a - b + c. Side by side these mirrors form a sheet, which is simulated like a boundary.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sirfarm.phantom.boundaries.beam import Beam, fade
from sirfarm.phantom.boundaries.sheets import Patches, Sheet, dipoles, patch_noise, spread
from sirfarm.phantom.boundaries.tracing import Nodes
from sirfarm.phantom.phantom import Phantom, Scatterers

MAX_FACETS = 24
MAX_IMAGES = 48

_MAX_BOUNCES = 32
_SLANT = 0.6  # the slope at which a boundary stops sending echoes back along the line
_ELEVATION_SLANT = 0.2
_MAX_GAIN = 10.0  # on an image that lies in a shadow


class _Facet(NamedTuple):
    """A stretch of a boundary that faces the probe, on each column. The reflection is 0 off the stretch."""

    heights: np.ndarray
    reflections: np.ndarray  # for a wave on its way down
    slope: float  # the mean
    bend: float
    roughness: float


@dataclass(frozen=True)
class _Path:
    """All orders of the same bounces. Those off the face are not listed."""

    ups: tuple[int, ...]
    downs: tuple[int, ...]
    last: int
    strengths: np.ndarray
    heights: np.ndarray


class Bouncing(NamedTuple):
    """Images beyond `depth`, or weaker than `floor` times the strongest boundary, are left out."""

    face_reflection: float
    depth: float
    floor: float
    seed: np.random.SeedSequence


class Multiples:
    def __init__(self, sheets: Sequence[Sheet], beam: Beam, bouncing: Bouncing, backscatter: float) -> None:
        self.sheets, self.beam, self.backscatter = sheets, beam, backscatter
        self.face_reflection, self.depth, self.floor, self.seed = bouncing

    def scatterers(self, time: float, tissue: Phantom | None) -> Iterator[Scatterers]:
        """With `tissue`, each image makes up for the delay and the loss that its own place adds."""
        beam, lean = self.beam, max((abs(sheet.surface.lean) for sheet in self.sheets), default=0)
        reach = beam.reach(self.depth, 2 * lean)
        ends = beam.span(reach)
        # Columns of a convex probe fan out, so they begin closer together.
        widening = np.ptp(beam.points(np.array([0, 1e-6]), np.full(2, self.depth / 2))[:, 0]) / 1e-6
        along = np.arange(ends[0], ends[1], beam.spacing / widening)
        facets = [facet for sheet in self.sheets for facet in self._facets(sheet, time, along)]
        facets = sorted(facets, key=lambda facet: -abs(facet.reflections).sum())[:MAX_FACETS]
        images = self._images(facets)
        medium = _Columns(tissue, beam, along, self.depth, time) if tissue is not None and images else None
        for path in images:
            yield self._sheet(path, facets, along, medium)

    def _facets(self, sheet: Sheet, time: float, along: np.ndarray) -> Iterator[_Facet]:
        nodes, reflections = sheet.section(time, self.depth)
        places, heights = self.beam.columns(nodes.points)
        normals = nodes.normals
        down = (self.beam.points(places, heights + 1) - self.beam.points(places, heights)) * normals
        cosines = down.sum(1) / np.maximum(np.hypot(*normals[:, ::2].T), 1e-9)
        weights = fade(np.sqrt(np.maximum(1 - cosines**2, 0)) / np.maximum(abs(cosines), 1e-9) / _SLANT)
        signs = np.sign(cosines) * (weights > 1e-2)
        reflections = reflections * weights * signs * fade(nodes.slopes / _ELEVATION_SLANT)
        breaks = 1 + np.flatnonzero((np.diff(signs) != 0) | (np.diff(nodes.contours) != 0))
        for run in np.split(np.arange(len(signs)), breaks):
            if len(run) > 3 and reflections[run].any():
                run = run[np.argsort(places[run])]
                own = np.interp(along, places[run], reflections[run], 0, 0)
                slope = float(np.polyfit(places[run], heights[run], 1)[0])
                yield _Facet(
                    np.interp(along, places[run], heights[run]),
                    own,
                    slope,
                    sheet.bend,
                    sheet.boundary.roughness,
                )

    def _images(self, facets: list[_Facet]) -> list[_Path]:
        """The strongest paths of more than one bounce."""
        peaks = [float(abs(facet.reflections).max()) for facet in facets]
        floor = self.floor * max(peaks, default=0)
        paths = [_Path((n,), (), n, facet.reflections, facet.heights) for n, facet in enumerate(facets)]
        images: list[_Path] = []
        for _ in range(_MAX_BOUNCES):
            longer = (new for path in paths for new in self._continued(path, facets, peaks, floor))
            if not (paths := _strongest(longer, floor, by_last=True)):
                break
            images += paths
        return _strongest(iter(images), floor, by_last=False)

    def _continued(
        self, path: _Path, facets: list[_Facet], peaks: list[float], floor: float
    ) -> Iterator[_Path]:
        """The path, then down off the face or a shallower facet, then up off one below that."""
        peak, start = abs(path.strengths).max(), facets[path.last].heights
        turns: list[tuple[tuple[int, ...], np.ndarray, np.ndarray]] = [
            ((), path.strengths * self.face_reflection, 0 * start)
        ]
        for n, facet in enumerate(facets):
            if peak * peaks[n] * max(peaks) > floor / 4:
                turns.append(
                    ((n,), -path.strengths * facet.reflections * (facet.heights < start), facet.heights)
                )
        for down, strengths, ceiling in turns:
            peak = abs(strengths).max()
            for n, facet in enumerate(facets):
                if peak * peaks[n] > floor / 4:
                    heights = path.heights - ceiling + facet.heights
                    heard = (facet.heights > ceiling) & (heights < self.depth + 4 * self.beam.wavelength)
                    ups, downs = tuple(sorted((*path.ups, n))), tuple(sorted((*path.downs, *down)))
                    yield _Path(ups, downs, n, strengths * facet.reflections * heard, heights)

    def _sheet(
        self, path: _Path, facets: list[_Facet], along: np.ndarray, medium: "_Columns | None"
    ) -> Scatterers:
        beam, heights, strengths = self.beam, path.heights, path.strengths
        bounces = [(1, facets[n]) for n in path.ups] + [(-1, facets[n]) for n in path.downs]
        if medium is not None:
            heights, gains = medium.equivalent([(sign, facet.heights) for sign, facet in bounces])
            strengths = strengths * gains
        # Angles add, not slopes: a wedge of angle α has its images at multiples of α.
        slope = sum(sign * facet.slope for sign, facet in bounces)
        heights = heights * (1 + (min(slope**2, 1) - np.mean([facet.slope**2 for _, facet in bounces])) / 3)
        strengths = strengths / np.sqrt(1 + heights.clip(0) * sum(facet.bend for _, facet in bounces))
        points = beam.points(along, heights)
        tangents = np.gradient(points, axis=0)
        weights = beam.side_weights(points, slope) * beam.depth_weights(points, self.depth)
        weights *= fade(np.gradient(heights) / np.gradient(along) / 1.5)
        kept = abs(strengths * weights) > 3e-3 * abs(strengths).max()
        if not kept.any():
            return Scatterers(np.empty((0, 3)), np.empty(0), 0.0)
        roughness, wavy = (
            math.hypot(*(facet.roughness for _, facet in bounces)),
            any(facet.bend for _, facet in bounces),
        )
        rows = beam.rows(heights[kept].min(), heights[kept].max(), None, roughness, wavy=wavy)
        places = rows.places[rows.places > 0] if rows.mirrored else rows.places
        areas = tangents[:, ::-1] * [-1, 0, 1] * rows.step * (1 + rows.mirrored)
        nodes = spread(Nodes(points, areas, np.zeros(len(points), int)), places)
        name = [len(path.ups), *path.ups, *path.downs]
        seed = np.random.SeedSequence(self.seed.entropy, spawn_key=(*self.seed.spawn_key, *name))
        reflections = np.outer(fade(places / rows.width), strengths * weights * kept).ravel()
        patches = Patches(nodes, reflections, np.ones(len(reflections)), patch_noise(seed, len(reflections)))
        return dipoles(patches.only(reflections != 0), roughness, beam.wavelength, self.backscatter)


def _strongest(paths: Iterator[_Path], floor: float, *, by_last: bool) -> list[_Path]:
    merged: dict[tuple, _Path] = {}
    for path in paths:
        key = path.ups, path.downs, path.last if by_last else None
        merged[key] = (
            replace(path, strengths=path.strengths + merged[key].strengths) if key in merged else path
        )
    ranked = sorted(merged.values(), key=lambda path: -abs(path.strengths).max())
    return [path for path in ranked[: MAX_IMAGES * (1 + by_last)] if abs(path.strengths).max() > floor]


class _Columns:
    """The time of flight and the loss from the face to each height, along straight lines."""

    def __init__(self, tissue: Phantom, beam: Beam, along: np.ndarray, depth: float, time: float) -> None:
        from scipy.ndimage import gaussian_filter1d

        self._along, self._step = along, beam.wavelength / 2
        self._few = np.linspace(along[0], along[-1], len(along) // 4 + 2)
        self._heights = self._step * np.arange(math.ceil(1.3 * depth / self._step) + 1)
        points = beam.points(self._few[:, None], self._heights[1:] - self._step / 2)
        speeds, losses = tissue.properties(points.reshape(-1, 3), time)
        medium = tissue.background
        losses = losses * (medium.sound_speed / beam.wavelength) ** medium.attenuation_power
        rates = gaussian_filter1d(np.reshape([1 / speeds, losses], (2, *points.shape[:2])), 1.5, axis=1)
        self._times, self._losses = np.pad(np.cumsum(rates, axis=2) * self._step, [(0, 0), (0, 0), (1, 0)])

    def equivalent(self, bounces: list[tuple[int, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        """The heights that the bounces' time of flight reaches, and the gain that gives them their loss."""
        few = [(sign, np.interp(self._few, self._along, heights)) for sign, heights in bounces]
        times, losses = (sum(s * self._at(table, h) for s, h in few) for table in (self._times, self._losses))
        reached = np.array(
            [np.interp(t, own, self._heights) for t, own in zip(np.asarray(times), self._times, strict=True)]
        )
        shifts = np.interp(self._along, self._few, reached - sum(sign * heights for sign, heights in few))
        gains = np.minimum(10 ** (np.minimum(self._at(self._losses, reached) - losses, 100) / 10), _MAX_GAIN)
        return shifts + sum(sign * heights for sign, heights in bounces), np.interp(
            self._along, self._few, gains
        )

    def _at(self, table: np.ndarray, heights: np.ndarray) -> np.ndarray:
        index = np.clip(heights / self._step, 0, table.shape[1] - 1.001)
        rows, lower = np.arange(len(table)), index.astype(int)
        return np.asarray(
            table[rows, lower] + (index - lower) * (table[rows, lower + 1] - table[rows, lower])
        )
