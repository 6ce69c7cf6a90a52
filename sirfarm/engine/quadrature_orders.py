"""How many Gauss-Legendre nodes a patch needs, seen from a box of scatterers.

A rule of n nodes integrates Chebyshev polynomials below degree 2n exactly. Along a line of the patch the
integrand is an amplitude times exp(−ikR), and its coefficient of degree m is at most exp(−mη) times its
largest value on the Bernstein ellipse η. That value follows from the Chebyshev coefficients of R², which
are affine in the scatterer's position and so are easily bounded over a box. The best ellipse gives the
count. Two things that it does not see set floors: the singularity at R = 0, and the kink where a soft
baffle's cosine is cut off.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from sirfarm.engine.accuracy import QUADRATURE_SHARE, Band
from sirfarm.engine.aperture import Aperture
from sirfarm.errors import InputError
from sirfarm.model.checks import Array

MAX_NODES = 4096  # along one direction of a patch

_SADDLE = 0.7  # how much of the bound reaches the error, over both ways
_ELLIPSES = np.geomspace(6, 0.06, 20)
_LINES = np.array([-1.0, 0.0, 1.0])
_ORDERS = 4  # of R², that are followed scatterer by scatterer; the higher ones are bounded once
_POINTS = chebpts1(192)
_TO_CHEBYSHEV = (
    chebvander(_POINTS, len(_POINTS) - 1).T * np.r_[1, [2] * (len(_POINTS) - 1)][:, None] / len(_POINTS)
)


class Demands(NamedTuple):
    """All that `node_counts` knows of the patches, each in its element's frame, and of the band."""

    boxes: Array  # (patch, 2, 3)
    squares: Array  # (patch, direction, line, order, 4): Chebyshev coefficients of R², affine in position
    facings: Array  # (patch, 3, 3, 4): height over the tangent plane, affine in position
    speeds: Array  # (patch, direction): the greatest length for a unit of the parameter
    growths: Array  # (patch, direction, ellipse, 3): bounds on Im R, on its higher orders, on log amplitude
    ellipses: Array  # (ellipse, 1 + order): 1/η and sinh(order · η)
    lines: Array  # (level, 2): a wavenumber and the logarithm of the band's level there
    error: float
    pole: float  # the logarithm of how far the singularity's share must fall
    nearest: float
    soft: bool


def demands_of(aperture: Aperture, band: Band, nearest: float | None = None, stricter: float = 1) -> Demands:
    """For scatterers no nearer to the face than `nearest`, by default half a wavelength."""
    error = QUADRATURE_SHARE * band.tolerance / stricter
    described = [_describe(aperture, index, error, band) for index in range(len(aperture.patches))]
    squares, facings, speeds, growths = (
        np.array(arrays, order="C") for arrays in zip(*described, strict=True)
    )
    ellipses = np.c_[1 / _ELLIPSES, np.sinh(_ELLIPSES[:, None] * np.arange(1, _ORDERS + 1))]
    lines = np.c_[band.wavenumbers, np.log(band.levels)]
    nearest = band.wavelength / 2 if nearest is None else nearest
    boxes, pole = aperture.patch_boxes, math.log(20 / error)
    return Demands(
        boxes, squares, facings, speeds, growths, ellipses, lines, error, pole, nearest, aperture.soft
    )


def _describe(aperture: Aperture, index: int, error: float, band: Band) -> tuple[Array, Array, Array, Array]:
    surface, patch = aperture.patches[index]
    squares, speeds, growths = [], [], []
    for direction in (0, 1):
        grids = patch.evaluate(*((_POINTS, _LINES) if direction == 0 else (_LINES, _POINTS)))
        points, cross = (np.moveaxis(grid, direction, 0) for grid in grids)  # (point, line, 3)
        weights = surface._weights_at(points.reshape(-1, 3)).reshape(-1, len(_LINES), 1)
        amplitude = weights * np.concatenate([cross, np.linalg.norm(cross, axis=-1, keepdims=True)], -1)
        points = points - surface._centroid
        place = np.tensordot(_TO_CHEBYSHEV, points, 1)
        square = np.concatenate([-2 * place, (_TO_CHEBYSHEV @ (points**2).sum(-1))[..., None]], -1)
        squares.append(square[1 : _ORDERS + 1].swapaxes(0, 1))
        speeds.append((np.linalg.norm(np.diff(points, axis=0), axis=-1) / np.diff(_POINTS)[:, None]).max())

        sizes = np.linalg.norm(place, axis=-1).max(1)
        sizes[sizes * band.wavenumbers[-1] < error / 30] = 0
        swells = abs(np.tensordot(_TO_CHEBYSHEV, amplitude, 1)).max((1, 2))
        swells = np.where(swells > swells.max() * error / 30, swells / max(swells.max(), 1e-300), 0)
        if swells[-8:].max() > error:
            raise InputError(
                "A surface or its apodization is too rough to integrate to this tolerance. "
                "Put knots where it has a step or a kink, or loosen the tolerance."
            )
        exponents = np.minimum(_ELLIPSES[:, None] * np.arange(len(sizes)), 200)
        reach = np.sinh(exponents) * sizes
        swell = np.log(np.maximum(np.exp(exponents) @ swells, 1))
        growths.append(np.c_[reach.sum(1), reach[:, _ORDERS + 1 :].sum(1), swell])

    points, cross = patch.evaluate(0.999 * _LINES, 0.999 * _LINES)
    normals = cross / np.linalg.norm(cross, axis=-1, keepdims=True)
    facings = np.concatenate([normals, -(normals * (points - surface._centroid)).sum(-1, keepdims=True)], -1)
    return np.array(squares), facings, np.array(speeds), np.array(growths)


# What follows is written in scalars: Numba compiles it for the engine, and the planner calls it as it is.

View = tuple[float, float, float, float, float, float]  # a box in an element's frame: middle, half-sizes


def node_counts(
    boxes: Array, elements: Array, frames: Array, parts: Array, demands: Demands, out: Array
) -> None:
    """Fill `out` (box, element, part, direction) for boxes (box, 2, 3); 0 where a patch sees nothing."""
    for b in range(len(boxes)):
        for slot in range(len(elements)):
            view = _view(boxes[b], frames[elements[slot]])
            for part in range(parts.shape[1]):
                p = parts[elements[slot], part]
                out[b, slot, part, 0] = out[b, slot, part, 1] = 0
                if p < 0:
                    continue
                distance = max(_distance(demands.boxes[p], view), demands.nearest)
                lowest, highest = _heights(demands.facings[p], view) if demands.soft else (1.0, 1.0)
                if highest < -0.1 * max(demands.speeds[p, 0], demands.speeds[p, 1]) - 0.05 * distance:
                    continue
                for d in range(2):
                    degree = _phase_degree(demands, p, d, view, distance)
                    ratio = distance / demands.speeds[p, d]
                    degree = max(degree, demands.pole / math.log(ratio + math.sqrt(1 + ratio * ratio)))
                    if lowest < 0:
                        tilt = min(_tilt(demands.facings[p], d, view) / distance, 1.0)
                        degree = max(degree, 2 * math.sqrt(tilt / demands.error))
                    count, step = int(min(degree / 2, MAX_NODES)) + 1, 1
                    while count > 16 * step:  # fewer distinct rules to make and keep
                        step *= 2
                    out[b, slot, part, d] = (count + step - 1) // step * step


def _view(box: Array, frame: Array) -> View:
    x = y = z = wide_x = wide_y = wide_z = 0.0
    for i in range(3):
        middle, half = (box[0, i] + box[1, i]) / 2 - frame[0, i], (box[1, i] - box[0, i]) / 2
        x, wide_x = x + frame[1, i] * middle, wide_x + abs(frame[1, i]) * half
        y, wide_y = y + frame[2, i] * middle, wide_y + abs(frame[2, i]) * half
        z, wide_z = z + frame[3, i] * middle, wide_z + abs(frame[3, i]) * half
    return x, y, z, wide_x, wide_y, wide_z


def _distance(box: Array, view: View) -> float:
    x = max(box[0, 0] - view[0] - view[3], view[0] - view[3] - box[1, 0], 0.0)
    y = max(box[0, 1] - view[1] - view[4], view[1] - view[4] - box[1, 1], 0.0)
    z = max(box[0, 2] - view[2] - view[5], view[2] - view[5] - box[1, 2], 0.0)
    return math.sqrt(x * x + y * y + z * z)


def _span(x: float, y: float, z: float, constant: float, view: View) -> tuple[float, float]:
    """The middle and the half-range of an affine function over the box."""
    return x * view[0] + y * view[1] + z * view[2] + constant, abs(x) * view[3] + abs(y) * view[4] + abs(
        z
    ) * view[5]


def _heights(facings: Array, view: View) -> tuple[float, float]:
    """The least and the greatest height of the box over the patch's tangent planes."""
    lowest, highest = math.inf, -math.inf
    for i in range(3):
        for j in range(3):
            middle, half = _span(facings[i, j, 0], facings[i, j, 1], facings[i, j, 2], facings[i, j, 3], view)
            lowest, highest = min(lowest, middle - half), max(highest, middle + half)
    return lowest, highest


def _tilt(facings: Array, direction: int, view: View) -> float:
    """The most that this height changes along a line of the patch."""
    most = 0.0
    for i in range(3):
        for j in range(1, 3):
            f, g = (facings[j, i], facings[0, i]) if direction == 0 else (facings[i, j], facings[i, 0])
            middle, half = _span(f[0] - g[0], f[1] - g[1], f[2] - g[2], f[3] - g[3], view)
            most = max(most, abs(middle) + half)
    return most


def _swing(squares: Array, order: int, view: View) -> float:
    """The greatest Chebyshev coefficient of R² of this order, on any line."""
    most = 0.0
    for i in range(3):
        f = squares[i, order - 1]
        middle, half = _span(f[0], f[1], f[2], f[3], view)
        most = max(most, abs(middle) + half)
    return most


def _phase_degree(demands: Demands, p: int, d: int, view: View, distance: float) -> float:
    """The degree from which the integrand's Chebyshev coefficients are too small to matter."""
    squares, growths, speed = demands.squares[p, d], demands.growths[p, d], demands.speeds[p, d]
    ellipses, lines, scale = demands.ellipses, demands.lines, 0.5 / distance
    s1, s2 = min(_swing(squares, 1, view) * scale, speed), _swing(squares, 2, view) * scale
    s3 = (_swing(squares, 3, view) + s1 * s2) * scale  # the square root's second order joins in
    s4 = (_swing(squares, 4, view) + s2 * s2 / 2) * scale
    s2 += s1 * s1 * scale / 2
    # The error is wanted relative to the integral, which shrinks as the phase swings.
    margin = math.log(_SADDLE / demands.error * (1 + lines[0, 0] * min(s1 + s2, speed)))
    degree = math.inf
    for i in range(len(ellipses)):
        odd, even = s1 * ellipses[i, 1] + s3 * ellipses[i, 3], s2 * ellipses[i, 2] + s4 * ellipses[i, 4]
        reach = min(math.sqrt(odd * odd + even * even + 1.15 * odd * even) + growths[i, 1], growths[i, 0])
        growth = 0.0
        for j in range(len(lines)):
            growth = max(growth, lines[j, 0] * reach + lines[j, 1])
        candidate = (growth + growths[i, 2] + margin) * ellipses[i, 0]
        if candidate > degree:
            break
        degree = candidate
    return degree


HELPERS = (_view, _distance, _span, _heights, _tilt, _swing, _phase_degree)
