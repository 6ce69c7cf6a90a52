"""The quadrature nodes of a probe's patches, each rule made when it is first asked for."""

import threading
from typing import NamedTuple

import numpy as np

from sirfarm.engine.aperture import Aperture
from sirfarm.engine.quadrature_orders import MAX_NODES
from sirfarm.errors import InputError
from sirfarm.model.checks import Array
from sirfarm.model.quadrature import patch_nodes

_MAX_KEPT = 2_000_000
_MAX_IN_A_RULE = 2_000_000


class Rules(NamedTuple):
    """Which rows of `nodes` each (box, element, part) sums over."""

    nodes: Array  # (node, 8): position about the centroid, its square, unit normal, weight
    ranges: Array  # (box, element, part, 2): the first row and the row after the last
    most: int  # the most nodes that an element has


class NodeTable:
    def __init__(self, aperture: Aperture, dtype: type) -> None:
        self._aperture, self._dtype = aperture, dtype
        self._lock = threading.Lock()
        self._forget()

    def rules(self, elements: Array, counts: Array) -> Rules:
        """The rules with `counts` (box, element, part, direction) nodes."""
        sizes = counts[..., 0] * counts[..., 1]
        if counts.max() > MAX_NODES or sizes.max() > _MAX_IN_A_RULE:
            raise InputError(
                "An element is too many wavelengths across to integrate so near its face. "
                "Check the units, move the scatterers away, or loosen the tolerance."
            )
        keys = (self._aperture.parts[elements] << 32) + (counts[..., 0] << 16) + counts[..., 1]
        distinct, which = np.unique(keys, return_inverse=True)
        with self._lock:
            if self._used > _MAX_KEPT:
                self._forget()
            ranges = np.array([self._ranges.get(key) or self._add(key) for key in distinct.tolist()])
            return Rules(self._nodes, ranges[which.reshape(keys.shape)], int(sizes.sum(-1).max()))

    def _forget(self) -> None:
        self._nodes: Array = np.empty((4096, 8), self._dtype)
        self._ranges: dict[int, tuple[int, int]] = {}
        self._used = 0

    def _add(self, key: int) -> tuple[int, int]:
        counts = (key >> 16 & 0xFFFF, key & 0xFFFF)
        first, last = self._used, self._used + counts[0] * counts[1]
        if last > len(self._nodes):  # a new array, since other threads may be reading the old one
            self._nodes = np.resize(self._nodes, (2 * last, 8))
        if last > first:
            surface, patch = self._aperture.patches[key >> 32]
            points, normals, areas = patch_nodes(patch, counts)
            weights = areas * surface._weights_at(points) * self._aperture.gain
            points = points - surface._centroid
            self._nodes[first:last] = np.c_[points, (points**2).sum(1), normals, weights]
        self._used, self._ranges[key] = last, (first, last)
        return first, last
