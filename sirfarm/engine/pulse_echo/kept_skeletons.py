"""The skeletons of a tiling, found once and then kept by layer: in memory, and for a dataset on disk too.

A skeleton is a function of the probe, the tiling and the tile, so no bit depends on who found it or when.
"""

import hashlib
import threading
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from random import Random

import numpy as np
import scipy

from sirfarm.engine.aperture import Aperture
from sirfarm.engine.cpu.jit import code_digest
from sirfarm.engine.cpu.skeletons import Interpolation, Skeleton, Skeletons
from sirfarm.engine.disk_cache import DiskCache
from sirfarm.engine.pulse_echo.tiling import SKELETON_BYTES, Tiling
from sirfarm.model.checks import Array

Layer = dict[int, Skeleton]  # by tile

_RAGGED = "elements", "expand", "counts", "bounds", "sources", "weights"  # their lengths vary by tile

_kept: dict[tuple[str, int], tuple[Layer, int]] = {}  # with their bytes
_lock = threading.Lock()


def skeletons_of(aperture: Aperture, tiling: Tiling, tiles: Array) -> Iterator[Skeleton]:
    """Those of some `tiles`, which are in order."""
    source = _Source(aperture, tiling)
    layers, firsts = np.unique(np.searchsorted(tiling.firsts, tiles, "right") - 1, return_index=True)
    wanted = [(int(n), own.tolist()) for n, own in zip(layers, np.split(tiles, firsts[1:]), strict=True)]
    # Workers that start together take the layers in different orders, and so share the work.
    for layer, own in Random().sample(wanted, len(wanted)):
        if source.is_new(layer):
            source.layer(layer, own)
    for layer, own in wanted:
        yield from map(source.layer(layer, own).__getitem__, own)


class _Source:
    def __init__(self, aperture: Aperture, tiling: Tiling) -> None:
        self._aperture, self._tiling, self._name = aperture, tiling, _name(aperture, tiling)
        self._finder = Skeletons(aperture, tiling.band)
        self._disk = DiskCache.of_user() if tiling.shared else None

    def is_new(self, layer: int) -> bool:
        if self._disk is None or (self._name, layer) in _kept:
            return False
        return not self._disk.holds(f"{self._name}-{layer}")

    def layer(self, layer: int, tiles: list[int]) -> Layer:
        """With at least these tiles."""
        key, disk = (self._name, layer), self._disk
        found, _ = _kept.get(key, ({}, 0))
        if found.keys() >= set(tiles):
            return found
        stored = disk and disk.read(f"{self._name}-{layer}")
        found = (self._unpacked(stored) if stored else {}) | found
        if not found.keys() >= set(tiles):
            for tile in tiles:
                self._add(tile, layer, found)
            if disk:
                disk.write(f"{self._name}-{layer}", _packed(found))
        _keep(key, found)
        return found

    def _add(self, tile: int, layer: int, found: Layer) -> None:
        if tile in found:
            return
        box, image = self._tiling.boxes[tile], self._tiling.mirror_image(tile, layer)
        if image < tile and self._aperture.mirror_images is not None:
            self._add(image, layer, found)
            found[tile] = self._finder.reflected(found[image], self._aperture.mirror_images, box)
        else:
            found[tile] = self._finder.find(box)

    def _unpacked(self, arrays: dict[str, Array]) -> Layer:
        layer, count = {}, len(self._aperture)
        parts = [np.split(arrays[name], arrays[f"{name}_ends"]) for name in _RAGGED]
        for n, tile in enumerate(arrays["tiles"].tolist()):
            elements, expand, counts, bounds, sources, weights = (own[n] for own in parts)
            counts = np.ascontiguousarray(counts.swapaxes(0, 1), np.int64)
            interpolation = Interpolation(
                arrays["orders"][n], int(arrays["hubs"][n]), bounds, sources, weights
            )
            layer[tile] = Skeleton(
                *(elements, expand.reshape(count, -1), interpolation, arrays["starts"][n]),
                *(float(arrays["windows"][n]), int(arrays["axes"][n])),
                *(counts, self._finder.rules(elements, counts)),
            )
        return layer


def _packed(layer: Layer) -> dict[str, Array]:
    elements, expands, interpolations, starts, windows, axes, counts, _ = zip(*layer.values(), strict=True)
    orders, hubs, *blocks = zip(*interpolations, strict=True)
    names = "tiles", "orders", "hubs", "starts", "windows", "axes"
    arrays = dict(zip(names, map(np.array, (list(layer), orders, hubs, starts, windows, axes)), strict=True))
    flat, nodes = [own.ravel() for own in expands], [own.swapaxes(0, 1).astype(np.int16) for own in counts]
    for name, parts in zip(_RAGGED, (elements, flat, nodes, *blocks), strict=True):
        arrays[name], arrays[f"{name}_ends"] = np.concatenate(parts), np.cumsum(list(map(len, parts)))
    return arrays


def _keep(key: tuple[str, int], layer: Layer) -> None:
    parts = (part for own in layer.values() for part in (*own, *own.interpolation, own.rules.ranges))
    size = sum(part.nbytes for part in parts if isinstance(part, np.ndarray))
    with _lock:
        _kept[key] = layer, size
        excess = sum(size for _, size in _kept.values()) - SKELETON_BYTES
        while excess > 0:
            # Layers recur in a cycle, in which dropping the oldest would drop each before its next use.
            excess -= _kept.pop(next(islice(_kept, Random().randrange(len(_kept)), None)))[1]


@lru_cache(maxsize=64)
def _name(aperture: Aperture, tiling: Tiling) -> str:
    """A hash of all that decides a bit of a skeleton."""
    facts = aperture.digest, tiling, code_digest(), np.__version__, scipy.__version__
    with np.printoptions(floatmode="unique", legacy=False):
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:32]
