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

MOST_NODES = 4096  # along one direction of a patch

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
    nearest: float
    soft: bool


def demands_of(aperture: Aperture, band: Band, nearest: float | None = None) -> Demands:
    """For scatterers no nearer to the face than `nearest`, by default half a wavelength."""
    error = QUADRATURE_SHARE * band.tolerance
    described = [_describe(aperture, index, error, band) for index in range(len(aperture.patches))]
    squares, facings, speeds, growths = (
        np.array(arrays, order="C") for arrays in zip(*described, strict=True)
    )
    ellipses = np.c_[1 / _ELLIPSES, np.sinh(_ELLIPSES[:, None] * np.arange(1, _ORDERS + 1))]
    lines = np.c_[band.wavenumbers, np.log(band.levels)]
    nearest = band.wavelength / 2 if nearest is None else nearest
    boxes = aperture.patch_boxes
    return Demands(boxes, squares, facings, speeds, growths, ellipses, lines, error, nearest, aperture.soft)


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
                f"A surface or its apodization is too rough to integrate to a tolerance of {band.tolerance:g}. "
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


def node_counts(
    boxes: Array, elements: Array, frames: Array, parts: Array, demands: Demands, out: Array
) -> None:
    """Fill `out` (box, element, part, direction) for boxes (box, 2, 3); 0 where a patch sees nothing.

    Written in scalars: Numba compiles it for the engine, and the planner calls it as it is.
    """
    squares, facings, growths, ellipses = demands.squares, demands.facings, demands.growths, demands.ellipses
    lines, median = demands.lines, demands.lines[0, 0]
    pole, saddle = math.log(20 / demands.error), 0.7 / demands.error
    for b in range(len(boxes)):
        for slot in range(len(elements)):
            e = elements[slot]
            x = y = z = wide_x = wide_y = wide_z = 0.0
            for i in range(3):
                middle = (boxes[b, 0, i] + boxes[b, 1, i]) / 2 - frames[e, 0, i]
                half = (boxes[b, 1, i] - boxes[b, 0, i]) / 2
                x, wide_x = x + frames[e, 1, i] * middle, wide_x + abs(frames[e, 1, i]) * half
                y, wide_y = y + frames[e, 2, i] * middle, wide_y + abs(frames[e, 2, i]) * half
                z, wide_z = z + frames[e, 3, i] * middle, wide_z + abs(frames[e, 3, i]) * half

            def span(fx: float, fy: float, fz: float, constant: float) -> tuple[float, float]:
                """The middle and the half-range of an affine function over the box."""
                return fx * x + fy * y + fz * z + constant, abs(fx) * wide_x + abs(fy) * wide_y + abs(
                    fz
                ) * wide_z  # noqa: B023

            for part in range(parts.shape[1]):
                p = parts[e, part]
                out[b, slot, part, 0] = out[b, slot, part, 1] = 0
                if p < 0:
                    continue
                own = demands.boxes
                gap_x = max(own[p, 0, 0] - x - wide_x, x - wide_x - own[p, 1, 0], 0.0)
                gap_y = max(own[p, 0, 1] - y - wide_y, y - wide_y - own[p, 1, 1], 0.0)
                gap_z = max(own[p, 0, 2] - z - wide_z, z - wide_z - own[p, 1, 2], 0.0)
                distance = max(math.sqrt(gap_x**2 + gap_y**2 + gap_z**2), demands.nearest)
                per_square = 0.5 / distance

                lowest, highest = math.inf, -math.inf
                for i in range(3 if demands.soft else 0):
                    for j in range(3):
                        mid, half = span(
                            facings[p, i, j, 0], facings[p, i, j, 1], facings[p, i, j, 2], facings[p, i, j, 3]
                        )
                        lowest, highest = min(lowest, mid - half), max(highest, mid + half)
                if (
                    demands.soft
                    and highest < -0.1 * max(demands.speeds[p, 0], demands.speeds[p, 1]) - 0.05 * distance
                ):
                    continue

                for d in range(2):

                    def swing(order: int) -> float:
                        """The greatest Chebyshev coefficient of R of this order, to first order in R²."""
                        most = 0.0
                        for i in range(3):
                            f = squares[p, d, i, order - 1]  # noqa: B023
                            mid, half = span(f[0], f[1], f[2], f[3])
                            most = max(most, abs(mid) + half)
                        return most * per_square  # noqa: B023

                    speed = demands.speeds[p, d]
                    s1, s2 = min(swing(1), speed), swing(2)
                    s3, s4 = swing(3) + s1 * s2 * per_square, swing(4) + s2 * s2 * per_square / 2
                    s2 += s1 * s1 * per_square / 2
                    # The error is wanted relative to the integral, which shrinks as the phase swings.
                    margin = math.log(saddle * (1 + median * min(s1 + s2, speed)))
                    degree = math.inf
                    for i in range(len(ellipses)):
                        odd = s1 * ellipses[i, 1] + s3 * ellipses[i, 3]
                        even = s2 * ellipses[i, 2] + s4 * ellipses[i, 4]
                        reach = math.sqrt(odd * odd + even * even + 1.15 * odd * even) + growths[p, d, i, 1]
                        reach = min(reach, growths[p, d, i, 0])
                        growth = 0.0
                        for j in range(len(lines)):
                            growth = max(growth, lines[j, 0] * reach + lines[j, 1])
                        candidate = (growth + growths[p, d, i, 2] + margin) * ellipses[i, 0]
                        if candidate > degree:
                            break
                        degree = candidate
                    if distance < 100 * speed or pole > 2 * degree:
                        degree = max(degree, pole / math.asinh(distance / speed))

                    if lowest < 0:
                        tilt = 0.0
                        for i in range(3):
                            one = facings[p, 0, i] if d == 0 else facings[p, i, 0]
                            for j in range(1, 3):
                                f = facings[p, j, i] if d == 0 else facings[p, i, j]
                                mid, half = span(f[0] - one[0], f[1] - one[1], f[2] - one[2], f[3] - one[3])
                                tilt = max(tilt, abs(mid) + half)
                        degree = max(degree, 2 * math.sqrt(min(tilt / distance, 1.0) / demands.error))

                    count, step = int(min(degree / 2, MOST_NODES)) + 1, 1
                    while count > 16 * step:  # fewer distinct rules to make and keep
                        step *= 2
                    out[b, slot, part, d] = (count + step - 1) // step * step
