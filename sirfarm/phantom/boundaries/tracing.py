"""Quadrature nodes on a surface: evenly spaced along its contour in each of some planes of constant y."""

import math
from typing import NamedTuple

import numpy as np

from sirfarm.errors import InputError
from sirfarm.phantom.boundaries.boundary import Field, Surface, VoxelSurface
from sirfarm.phantom.regions import Box

MAX_NODES = 5_000_000  # of all the boundaries of a sample

_MAX_GRID = 4_000_000
_FEWEST = 12  # nodes on a contour
_SMOOTHING = (1, 2, 4, 8, 16)  # in voxels
_STEP_RMS = 0.3  # voxels: the steps of a smooth outline deviate from it by at most 1 / √12


class Nodes(NamedTuple):
    """`areas` (node, xyz) point inward, and are as long as the area that each node stands for."""

    points: np.ndarray
    areas: np.ndarray
    contours: np.ndarray  # the number of each node's contour

    def only(self, chosen: np.ndarray) -> "Nodes":
        return Nodes(*(column[chosen] for column in self))

    @property
    def normals(self) -> np.ndarray:
        return np.asarray(self.areas / np.maximum(np.linalg.norm(self.areas, axis=1, keepdims=True), 1e-30))

    @property
    def slopes(self) -> np.ndarray:
        """The tangent of the normal's angle out of the plane."""
        return np.asarray(self.areas[:, 1] / np.maximum(np.hypot(*self.areas[:, ::2].T), 1e-30))


NO_NODES = Nodes(np.empty((0, 3)), np.empty((0, 3)), np.empty(0, int))


def check_count(nodes: float) -> None:
    if nodes > MAX_NODES:
        raise InputError(
            f"the boundaries need more than {MAX_NODES:,} patches, which is the limit. "
            "Give fewer parts a boundary, or shrink the box."
        )


def trace(surface: Surface, box: Box, rows: np.ndarray, thickness: float, spacing: float) -> Nodes:
    """Nodes about `spacing` apart within `box`, in the planes y = `rows`, which are `thickness` apart."""
    from contourpy import contour_generator

    low, high = np.maximum(box.low, surface.bounds.low), np.minimum(box.high, surface.bounds.high)
    rows = rows[(rows >= surface.bounds.low[1]) & (rows <= surface.bounds.high[1])]
    if not len(rows) or (low[::2] > high[::2]).any():
        return NO_NODES
    step = max(surface.step, math.sqrt((high - low)[::2].prod() * len(rows) / _MAX_GRID))
    x, z = (low[n] + step * np.arange(-1.25, (high[n] - low[n]) / step + 2) for n in (0, 2))
    across, down = (axis.ravel() for axis in np.meshgrid(x, z))
    levels = np.array([surface.level(across, np.full(len(down), y), down) for y in rows])
    levels = levels.reshape(len(rows), len(z), len(x))
    stepped, lines, count = isinstance(surface, VoxelSurface), [], 0
    for y, level in zip(rows, levels, strict=True):
        for line in contour_generator(x, z, level, line_type="Separate").lines(0.0):
            places = np.asarray(line) @ [1, 1j]
            closed = bool(places[0] == places[-1])
            if abs(np.diff(places)).sum() < 1e-3 * step:
                continue
            if isinstance(surface, VoxelSurface):
                places = _smoothed(_resampled(places, closed, surface.voxel / 2), closed, surface.voxel)
            lines.append((y, _resampled(places, closed, spacing), closed))
            check_count(count := count + len(lines[-1][1]))
    if not lines:
        return NO_NODES
    lengths = np.array([len(places) for _, places, _ in lines])
    places, y = np.concatenate([line[1] for line in lines]), np.repeat([line[0] for line in lines], lengths)
    points = np.column_stack([places.real, y, places.imag])
    if not stepped:
        points, gradients = _projected(surface.level, points, step)
    tangents = _tangents(points[:, 0] + 1j * points[:, 2], lengths, np.array([line[2] for line in lines]))
    if isinstance(surface, VoxelSurface):  # contours keep the higher level on their left
        slopes = _voxel_slopes(levels, (rows, z, x), points, max(1.5 * surface.voxel, 3 * spacing))
        inward = np.column_stack([tangents.imag, abs(tangents) * slopes, -tangents.real])
    else:
        inward = -gradients * (abs(tangents) / np.maximum(np.hypot(*gradients[:, ::2].T), 1e-30))[:, None]
    return Nodes(points, inward * thickness, np.repeat(np.arange(len(lines)), lengths))


def _resampled(places: np.ndarray, closed: bool, spacing: float) -> np.ndarray:
    """Evenly spaced places x + iz. A closed contour begins at its side, and comes back without its end."""
    if closed:
        places = np.roll(places, -places.real.argmin())
        places = np.append(places, places[0])
    arcs = np.append(0, np.cumsum(abs(np.diff(places))))
    count = max(math.ceil(arcs[-1] / spacing - 1e-6), _FEWEST)
    return np.asarray(np.interp(np.linspace(0, arcs[-1], count + (not closed), not closed), arcs, places))


def _tangents(places: np.ndarray, lengths: np.ndarray, closed: np.ndarray) -> np.ndarray:
    """The stretch of its contour that each place stands for."""
    last = np.cumsum(lengths) - 1
    first, after, before = last - lengths + 1, np.arange(len(places)) + 1, np.arange(len(places)) - 1
    after[last], before[first] = np.where(closed, first, last), np.where(closed, last, first)
    return np.asarray((places[after] - places[before]) / 2)


def _projected(level: Field, points: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The points moved onto the surface within their planes, by Newton's method, and the gradients there."""
    offsets = step / 50 * np.eye(3)
    for _ in range(2):
        gradients = (
            np.transpose([level(*(points + d).T) - level(*(points - d).T) for d in offsets]) * 25 / step
        )
        flat = gradients * [1, 0, 1]
        steepness = np.maximum(np.linalg.norm(flat, axis=1), 1e-30)
        points = points - flat * (np.clip(level(*points.T) / steepness, -step, step) / steepness)[:, None]
    return points, gradients


def _smoothed(places: np.ndarray, closed: bool, voxel: float) -> np.ndarray:
    """The contour at the widest smoothing that keeps it, locally, within the steps of its voxels."""
    from scipy.ndimage import gaussian_filter1d

    pad = 0 if closed else min(len(places) - 1, 12 * _SMOOTHING[-1])
    raw = np.pad(places, pad, "reflect", reflect_type="odd")
    result, trust = raw, np.ones(len(raw))
    for width in _SMOOTHING:
        if width > 1 and 16 * width > len(places):
            break

        def blurred(values: np.ndarray, sigma: float = 2 * width) -> np.ndarray:
            return np.asarray(gaussian_filter1d(values, sigma, mode="wrap" if closed else "nearest"))

        once = blurred(raw)
        smooth = 2 * once - blurred(once)  # which undoes the shrinking of curves
        along = np.gradient(smooth)
        deviation = ((smooth - raw) * along.conj()).imag / np.maximum(abs(along), 1e-30) / voxel
        if width > 1:
            trust = trust * blurred(np.clip(4 - 3 * np.sqrt(blurred(deviation**2)) / _STEP_RMS, 0, 1))
        result = result + trust * (smooth - result)
    return np.asarray(result[pad : len(raw) - pad])


def _voxel_slopes(
    levels: np.ndarray, axes: tuple[np.ndarray, ...], points: np.ndarray, width: float
) -> np.ndarray:
    """The inward normal's y over its length in the plane, from the levels (y, z, x) blurred by `width`."""
    from scipy.ndimage import gaussian_filter, map_coordinates

    if len(axes[0]) == 1:
        return np.zeros(len(points))
    starts, steps = np.array([(axis[0], axis[1] - axis[0]) for axis in axes]).T
    blurred = gaussian_filter(levels.astype(np.float32), width / steps, mode="nearest", truncate=3)
    indices = (points[:, [1, 2, 0]] - starts) / steps
    ahead, behind = (
        np.array(
            [map_coordinates(blurred, (indices + d).T, order=1, mode="nearest") for d in sign * np.eye(3)]
        )
        for sign in (1, -1)
    )
    y, z, x = (ahead - behind) / steps[:, None]
    return np.asarray(-y / np.maximum(np.hypot(x, z), 1e-30))
