"""Rational Bézier patches: the smooth pieces of a NURBS surface."""

from dataclasses import dataclass

import numpy as np
from scipy.special import comb

from sirfarm.model.checks import Array


@dataclass(frozen=True, eq=False)
class Patch:
    """A patch over [−1, 1]². `net` holds (w·x, w·y, w·z, w) with shape (degree u + 1, degree v + 1, 4)."""

    net: Array

    def evaluate(self, u: Array, v: Array) -> tuple[Array, Array]:
        """Points and ∂/∂u × ∂/∂v on the grid of u and v, each of shape (u, v, 3).

        The cross product points along the normal, and its length is the Jacobian.
        """
        basis_u, slope_u = _bernstein(self.net.shape[0] - 1, u)
        basis_v, slope_v = _bernstein(self.net.shape[1] - 1, v)

        def blend(along_u: Array, along_v: Array) -> Array:
            return along_v @ np.tensordot(along_u, self.net, 1)

        value, by_u, by_v = blend(basis_u, basis_v), blend(slope_u, basis_v), blend(basis_u, slope_v)
        weight = value[..., 3:]
        points = value[..., :3] / weight
        tangent_u = (by_u[..., :3] - points * by_u[..., 3:]) / weight
        tangent_v = (by_v[..., :3] - points * by_v[..., 3:]) / weight
        return points, np.cross(tangent_u, tangent_v)

    def halves(self, axis: int) -> tuple["Patch", "Patch"]:
        """The same surface as two patches, cut at the middle of u (axis 0) or v (axis 1)."""
        rows = np.moveaxis(self.net, axis, 0)
        low, high = [rows[0]], [rows[-1]]
        while len(rows) > 1:
            rows = (rows[:-1] + rows[1:]) / 2
            low.append(rows[0])
            high.insert(0, rows[-1])
        return Patch(np.stack(low, axis)), Patch(np.stack(high, axis))

    @property
    def hull(self) -> Array:
        """The control points, of shape (u, v, 3). The patch lies in their convex hull."""
        return self.net[..., :3] / self.net[..., 3:]

    @property
    def lengths(self) -> Array:
        """The longest arc along u and the longest along v."""
        grid = np.linspace(-1, 1, 33)
        points, _ = self.evaluate(grid, grid)
        steps = [np.linalg.norm(np.diff(points, axis=axis), axis=-1) for axis in (0, 1)]
        return np.array([step.sum(axis).max() for axis, step in enumerate(steps)])


def bezier_patches(net: Array, knots_u: Array, knots_v: Array) -> tuple[Patch, ...]:
    """Split a NURBS surface, with homogeneous control points `net`, by knot refinement."""
    return tuple(
        Patch(piece.swapaxes(0, 1))
        for strip in _segments(net, knots_u)
        for piece in _segments(strip.swapaxes(0, 1), knots_v)
    )


def _segments(net: Array, knots: Array) -> list[Array]:
    """The Bézier control points of each knot span along axis 0.

    Control point k of the span [a, b] is what inserting a (degree − k times) and b (k times) leaves.
    """
    degree = len(knots) - len(net) - 1

    def insert(span: int, values: list[float]) -> Array:
        rows = net[span - degree : span + 1]
        for step, value in enumerate(values, 1):
            low, high = knots[span - degree + step : span + 1], knots[span + 1 : span + degree + 2 - step]
            share = ((value - low) / (high - low))[:, None, None]
            rows = (1 - share) * rows[:-1] + share * rows[1:]
        return rows[0]

    return [
        np.stack([insert(i, [knots[i]] * (degree - k) + [knots[i + 1]] * k) for k in range(degree + 1)])
        for i in range(degree, len(net))
        if knots[i + 1] > knots[i]
    ]


def _bernstein(degree: int, x: Array) -> tuple[Array, Array]:
    """The Bernstein polynomials on [−1, 1] and their derivatives, of shape (x, degree + 1)."""
    t = (np.asarray(x, float)[:, None] + 1) / 2

    def basis(n: int) -> Array:
        k = np.arange(n + 1)
        return comb(n, k) * t**k * (1 - t) ** (n - k)

    slope = np.zeros((len(t), degree + 1))
    lower = basis(degree - 1) * degree / 2
    slope[:, 1:] += lower
    slope[:, :-1] -= lower
    return basis(degree), slope
