"""Quick estimates, without the kernels, of what decides a tile's cost."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sirfarm.engine import quadrature_orders
from sirfarm.engine.accuracy import SKELETON_SHARE, Band
from sirfarm.engine.aperture import Aperture
from sirfarm.model.checks import Array
from sirfarm.model.face import box_distances
from sirfarm.model.recording import Point

_ELEMENTS = 112
_PROXIES = 96


class Place(NamedTuple):
    """Means over the elements, for scatterers at one place. Lengths are metres of path."""

    nodes: float
    sir: float  # the length of one element's SIR
    spread: float  # between the nearest element and the farthest


class Sketch:
    def __init__(self, aperture: Aperture, band: Band) -> None:
        self._aperture, self._band = aperture, band
        self.elements, self.wavelength = len(aperture), band.wavelength
        self._demands = quadrature_orders.demands_of(aperture, band)
        random = np.random.default_rng(0)
        self._some = np.sort(random.permutation(len(aperture))[:_ELEMENTS])
        self._few = np.unique(
            ((np.arange(4) + 0.5) / 4 * len(aperture) + random.integers(0, 8, 4)).astype(int) % len(aperture)
        )
        self._places = (1 - np.cos(np.pi * random.uniform(size=(_PROXIES, 3)))) / 2
        # Each proxy is heard at one wavenumber, and at one spot of the elements.
        wavenumbers, weights = band.sketch(8)
        self._wavenumbers, self._weights = np.resize(wavenumbers, _PROXIES), np.resize(weights, _PROXIES)
        spots = aperture.boxes[self._some].mean(2)
        self._spots = spots[:, random.integers(0, spots.shape[1], _PROXIES)]
        self.place, self.tile = lru_cache(1024)(self._place), lru_cache(4096)(self._tile)

    def _place(self, low: Point, high: Point) -> Place:
        """For scatterers along the line from `low` to `high`."""
        aperture = self._aperture
        edges = np.linspace(low, high, 5)
        boxes = np.stack([edges[:-1], edges[1:]], 1)
        counts = np.empty((len(boxes), len(self._few), aperture.parts.shape[1], 2), np.int64)
        quadrature_orders.node_counts(
            boxes, self._few, aperture.frames, aperture.parts, self._demands, counts
        )
        points = np.repeat(boxes.mean(1)[:, None], 2, 1)[:, None, None]
        nearest, farthest = box_distances(aperture.boxes[self._some], points)
        nearest, farthest = nearest.min(-1), farthest.max(-1)
        return Place(
            counts.prod(-1).sum(-1).mean(), (farthest - nearest).mean(), np.ptp(nearest, axis=1).mean()
        )

    def _tile(self, low: Point, high: Point) -> tuple[float, float]:
        """The size of its skeleton, and the window in metres."""
        box: Array = np.array([low, high])
        middles = self._aperture.mean_distances(box)[self._some, None]
        rays = box[0] + self._places * (box[1] - box[0]) - self._spots
        phases = (np.sqrt(np.einsum("epi,epi->ep", rays, rays)) - middles) * self._wavenumbers
        rows = np.c_[np.cos(phases) * self._weights, np.sin(phases) * self._weights]
        powers = np.linalg.eigvalsh(rows @ rows.T)
        error = max(SKELETON_SHARE * self._band.tolerance, 3e-7)
        rank = (np.cumsum(powers) > error**2 * powers.sum()).sum()
        count = len(self._aperture)
        rank = min(count, (1.15 * rank + 1) * (count / len(rows)) ** ((rank / len(rows)) ** 2))
        nearest, farthest = box_distances(self._aperture.boxes[self._some], box)
        return float(rank), float((farthest - middles).max() - (nearest - middles).min())


@lru_cache(maxsize=64)
def sketch_of(aperture: Aperture, band: Band) -> Sketch:
    return Sketch(aperture, band)
