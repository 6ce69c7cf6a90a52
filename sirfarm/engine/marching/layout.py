"""The layers and tiles of a marched simulation, and the window of time that holds a tile's echoes."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sirfarm.engine.aperture import Aperture
from sirfarm.engine.marching.band import EchoBand
from sirfarm.engine.marching.resolution import Resolution
from sirfarm.engine.marching.tissue_slice import TissueSlice
from sirfarm.model.checks import Array
from sirfarm.model.face import bounding_box

CHUNK = 8  # frequencies that are marched together, on one grid
BATCH = 64  # scatterers whose responses stay in the cache together

_DIAGONAL = 1.5  # the spread of distances across a tile, over its side
_EARLY = 0.3  # the share of the coda's allowance that goes before the straight ray
_CODA_PER_SPREAD = 1.6  # more of it, per spread of the rays' excess between neighbours
_DENSE = 3000  # scatterers in a tile, from which a smaller tile's lower rank pays


class Tile(NamedTuple):
    members: Array  # indices of scatterers
    cell: Array  # (low or high, vuy)
    nearest: Array  # (element,): the least distance, in metres
    farthest: Array
    delays: Array  # (element,): what the tissue adds to the start of the window, in seconds


def layer_edges(tissue: TissueSlice, thickness: float) -> list[tuple[float, float]]:
    """Spans of v that are equally thick, and at most so many metres."""
    radius, ends = tissue.frame.radius, np.array(tissue.v)
    depths = radius * tissue.frame.scale(ends) if radius else ends
    edges = np.linspace(depths[0], depths[1], int(np.ceil(np.ptp(depths) / thickness)) + 1)
    return list(pairwise((radius * np.log(edges / radius) if radius else edges).tolist()))


def _batched(places: Array) -> Array:
    """An order in which a batch shares nodes of the grid, and neighbours have SIRs of similar length."""
    order = np.argsort(places[:, 1], kind="stable")
    return order[np.lexsort((abs(places[order, 2]), np.arange(len(order)) // BATCH))]


class Layout:
    """For scatterers in `cell`. A tile's echoes fit one `period` of `frequencies` (chunk, frequency)."""

    def __init__(
        self,
        aperture: Aperture,
        tissue: TissueSlice,
        sources: Array,
        cell: Array,
        resolution: Resolution,
        band: EchoBand,
    ) -> None:
        side, speed = resolution.tile * tissue.wavelength, tissue.medium.sound_speed
        self._aperture, self._tissue, self._sources, self._side = aperture, tissue, sources, side
        self.layers = layer_edges(tissue, side)
        depths = np.linspace(max(cell[0, 0], tissue.v[0]), tissue.v[1], 4)
        steps = np.concatenate([np.diff(self._rays(cell, v)[1]) for v in depths], 1)
        spread = float(np.quantile(abs(steps), 0.9))
        self._coda = resolution.coda * tissue.wavelength / speed + band.ringing + _CODA_PER_SPREAD * spread
        top = np.array([cell[0], [cell[0, 0], *cell[1, 1:]]])
        nearest, farthest = self._distances(top)
        one_way = float(_DIAGONAL * side + (farthest - nearest).max()) / speed + spread + self._coda
        count = int(np.ceil(2 * one_way * band.end / CHUNK)) * CHUNK
        self.period = count / band.end
        self.frequencies = (np.arange(count).reshape(-1, CHUNK) + 0.5) / self.period

    def tiles(self, places: Array) -> list[list[Tile]]:
        """Those of each layer, for scatterers at `places` (scatterer, vuy)."""
        layers = np.searchsorted([v[0] for v in self.layers[1:]], places[:, 0]).astype(np.int16)
        ends = np.cumsum(np.bincount(layers, minlength=len(self.layers)))
        members = np.split(np.argsort(layers, kind="stable"), ends[:-1])
        return [
            list(self._tiles(v, places, own)) if len(own) else []
            for v, own in zip(self.layers, members, strict=True)
        ]

    def _tiles(self, v: tuple[float, float], places: Array, members: Array) -> Iterator[Tile]:
        cell, scale = bounding_box(places[members]), float(self._tissue.frame.scale(v[1]))
        u, rays = self._rays(cell, sum(v) / 2)
        count = int(np.ptp(cell[:, 1]) * scale / (2 * self._side)) + 1
        columns = ((places[members, 1] - cell[0, 1]) * (count / (np.ptp(cell[:, 1]) + 1e-12))).astype(int)
        pending = [members[columns == column] for column in np.unique(columns)]
        while pending:
            own = places[members := pending.pop()]
            cell = bounding_box(own)
            least, greatest = self._distances(cell)
            nearest, farthest = least.min(1), greatest.max(1)
            near = rays[:, max(np.searchsorted(u, cell[0, 1]) - 1, 0) : np.searchsorted(u, cell[1, 1]) + 1]
            lasting = (farthest - nearest) / self._tissue.medium.sound_speed + np.ptp(near, axis=1) / 2
            spare = self.period / 2 - self._coda - lasting
            width, height = np.ptp(cell[:, 1]) * scale, np.ptp(cell[:, 2])
            aside = abs(cell[:, 2]).max() * height / max(float(nearest.min()), abs(cell[:, 2]).max(), 1e-9)
            crowded = len(members) > _DENSE and width > self._side
            if (spare.min() < 0 or crowded) and max(width, aside) > self._side / 4:
                axis = 1 if crowded or width > aside else 2
                lower = own[:, axis] <= cell[:, axis].mean()
                pending += [members[lower], members[~lower]]
            else:
                early = _EARLY * (self._coda + np.maximum(spare, 0))
                yield Tile(
                    members[_batched(own)], cell, nearest, farthest, (near.min(1) + near.mean(1)) / 2 - early
                )

    def positions(self, places: Array) -> Array:
        """x, y and z of points (point, vuy)."""
        x, z = self._tissue.frame.places(places[:, 1], places[:, 0])
        return np.c_[x, places[:, 2], z]

    def _rays(self, cell: Array, v: float) -> tuple[Array, Array]:
        """Values of u across the cell, half a tile apart, and the excess (element, u) of the rays to them."""
        step = self._side / 2 / float(self._tissue.frame.scale(v))
        u = cell[0, 1] + step * np.arange(int(np.ptp(cell[:, 1]) / step) + 2)
        return u, self._tissue.ray_excess(self._sources, u, v)

    def _distances(self, cell: Array) -> tuple[Array, Array]:
        """The least and the greatest distance (element, point) to points on the faces of a cell."""
        shares = np.stack(np.meshgrid([0, 1], np.linspace(0, 1, 5), [0, 0.5, 1]), -1).reshape(-1, 3)
        points = self.positions(cell[0] + shares * (cell[1] - cell[0])).T[..., None].astype(np.float32)
        low, high = self._aperture.boxes.T.swapaxes(0, 1)[:, :, :, None].astype(np.float32, order="C")
        ahead, behind = low - points[:, None], points[:, None] - high  # (axis, box, point, element)
        nearest, farthest = np.maximum(np.maximum(ahead, behind), 0), np.minimum(ahead, behind)
        return np.sqrt((nearest**2).sum(0).min(0), dtype=float).T, np.sqrt(
            (farthest**2).sum(0).max(0), dtype=float
        ).T
