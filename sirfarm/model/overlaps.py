"""Detection of arrays whose elements lie on top of each other, as they do after a mistake of units."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from sirfarm.errors import InputError
from sirfarm.model.checks import Array
from sirfarm.model.surface import Surface

_MAX_SHARED = 0.25  # of an element's area
_TESTED_ELEMENTS = 16
_NEIGHBOURS = 3
_CROSSED = 3  # the ratio of aspect ratios from which two strips cross, as in a row-column array
_SAME_PLACE = 1e-9  # of an element's size
_QUANTILES = np.arange(1, 145) * (np.sqrt(5) - 1) / 2 % 1  # spread evenly, with no period


class Overlap(NamedTuple):
    """Two elements, the distance between their centroids, and the size of the first in that direction."""

    first: int
    second: int
    distance: float
    size: float

    @property
    def suggests_factor_of_1000(self) -> bool:
        return self.distance < self.size / 50


def refuse_overlap(surfaces: Sequence[Surface], origins: Array, rotations: Array) -> None:
    if overlap := find_overlap(surfaces, origins, rotations):
        cause = (
            "The sizes look like mm: give sizes and centers in metres."
            if overlap.suggests_factor_of_1000 and overlap.size > 0.02
            else "Check that sizes and centers are both in metres, and the order of width and height."
        )
        raise InputError(
            f"The elements overlap: {overlap.first} and {overlap.second} are {overlap.distance:.3g} m "
            f"apart, but {overlap.size:.3g} m wide. {cause}"
        )


def find_overlap(surfaces: Sequence[Surface], origins: Array, rotations: Array) -> Overlap | None:
    """An example pair, if half of the elements or more share over a quarter of their area with a neighbour.

    Deliberate overlaps do not count: crossed strips, and elements with a common axis.
    """
    if len(surfaces) < 2:
        return None
    centroids = origins + np.einsum("eij,ej->ei", rotations, [surface._centroid for surface in surfaces])
    mesh = cache(_mesh)

    def overlap_of(first: int) -> Overlap | None:
        surface, nodes = surfaces[first], surfaces[first]._nodes
        arms = nodes.points - surface._centroid
        own_axes = np.linalg.eigh((arms.T * nodes.areas) @ arms)[1][:, ::-1]  # the normal is last
        axes = rotations[first] @ own_axes
        points = arms[np.searchsorted(np.cumsum(nodes.areas), _QUANTILES * surface.area)] @ own_axes[:, :2]
        outline = mesh(surface).reshape(-1, 3) @ own_axes[:, :2]
        sides, offsets = np.ptp(outline, axis=0), (centroids - centroids[first]) @ axes
        aside = np.hypot(offsets[:, 0], offsets[:, 1])
        level = abs(offsets[:, 2]) < sides.min() / 4
        near = np.flatnonzero(level & (aside > _SAME_PLACE * sides.max()) & (aside < sides.max()))
        for second in near[np.argsort(aside[near], kind="stable")[:_NEIGHBOURS]]:
            other = (mesh(surfaces[second]) @ rotations[second].T + origins[second] - centroids[first]) @ axes
            aspects = sides * np.ptp(other[..., :2], axis=(0, 1, 2))[::-1]
            if aspects.max() < _CROSSED * aspects.min() and _covers(other[..., :2], points):
                size = np.ptp(outline @ offsets[second, :2]) / aside[second]
                return Overlap(first, int(second), float(np.linalg.norm(offsets[second])), float(size))
        return None

    tested = np.unique(np.linspace(0, len(surfaces) - 1, _TESTED_ELEMENTS).round().astype(int))
    found = [overlap for first in tested.tolist() if (overlap := overlap_of(first))]
    return found[0] if 2 * len(found) >= len(tested) else None


def _mesh(surface: Surface) -> Array:
    """Points (patch, u, v, 3) over the surface, its edges included."""
    grid = np.linspace(-1, 1, 17 if len(surface._patches) <= 16 else 3)
    return np.array([patch.evaluate(grid, grid)[0] for patch in surface._patches])


def _covers(mesh: Array, points: Array) -> bool:
    """True if a flat mesh (patch, u, v, 2) holds over `_MAX_SHARED` of the points (point, 2)."""
    boxed = ((points >= mesh.min(axis=(0, 1, 2))) & (points <= mesh.max(axis=(0, 1, 2)))).all(axis=1)
    if boxed.mean() <= _MAX_SHARED:
        return False
    grid, places = mesh @ [1, 1j], points[boxed] @ [1, 1j]
    corners = np.reshape([grid[:, :-1, :-1], grid[:, 1:, :-1], grid[:, 1:, 1:], grid[:, :-1, 1:]], (4, -1))
    edges = np.roll(corners, -1, axis=0) - corners
    turns = (edges.conj() * (places[:, None, None] - corners)).imag
    inside = ((turns >= 0).all(axis=1) | (turns <= 0).all(axis=1)) & turns.any(axis=1)
    return bool(inside.any(axis=1).sum() > _MAX_SHARED * len(points))
