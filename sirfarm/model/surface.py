"""The radiating surface of one element, as an exact NURBS."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.errors import InputError
from sirfarm.model.checks import Array, frozen, positive, real_array
from sirfarm.model.patch import Patch, bezier_patches
from sirfarm.model.quadrature import Nodes, joined, patch_nodes

Apodization = Callable[[Array], ArrayLike]

MAX_CONTROL_POINTS = 10_000
MAX_DEGREE = 15


class Surface:
    """A NURBS surface, in metres. It radiates toward ∂/∂u × ∂/∂v.

    `control_points` has shape (u, v, 3) and `weights` (u, v). A knot vector holds as many knots as
    control points plus the degree plus one; with none, the surface is one Bézier patch that way.
    `apodization` maps points of shape (point, 3), in the surface's own coordinates, to real weights.
    """

    def __init__(
        self,
        control_points: ArrayLike,
        weights: ArrayLike | None = None,
        knots_u: ArrayLike | None = None,
        knots_v: ArrayLike | None = None,
        *,
        apodization: Apodization | None = None,
    ) -> None:
        self.control_points = frozen(real_array("control_points", control_points))
        shape = self.control_points.shape
        if len(shape) != 3 or shape[2] != 3 or min(shape[:2]) < 2:
            raise InputError(f"control_points has shape {shape}, but must be (u, v, 3), at least 2 by 2.")
        if shape[0] * shape[1] > MAX_CONTROL_POINTS:
            raise InputError(f"The surface has more than {MAX_CONTROL_POINTS:,} control points.")
        self.weights = frozen(np.ones(shape[:2]) if weights is None else real_array("weights", weights))
        if self.weights.shape != shape[:2] or self.weights.min() <= 0:
            raise InputError(f"weights must have shape {shape[:2]}, as control_points has, and be above 0.")
        self.knots_u = _knots("knots_u", knots_u, shape[0])
        self.knots_v = _knots("knots_v", knots_v, shape[1])
        if apodization is not None and not callable(apodization):
            raise InputError("apodization must be a function of points with shape (point, 3).")
        self.apodization = apodization
        _refuse_degenerate(self._patches)

    @classmethod
    def rectangle(cls, width: float, height: float) -> "Surface":
        """A flat rectangle about the origin, `width` along x and `height` along y."""
        x, y = positive("width", width) / 2, positive("height", height) / 2
        return cls([[[-x, -y, 0], [-x, y, 0]], [[x, -y, 0], [x, y, 0]]])

    @classmethod
    def cylindrical_shell(cls, width: float, height: float, radius: float) -> "Surface":
        """A rectangle bent in elevation to focus at z = `radius`. Its chord along y is `height`."""
        x = positive("width", width) / 2
        y, z, weights = _focusing_arc("height", height, radius)
        points = np.broadcast_arrays(np.array([[-x], [x]]), y, z)
        return cls(np.stack(points, -1), [weights, weights])

    @cached_property
    def area(self) -> float:
        """In m², whatever the apodization."""
        return float(self._nodes.areas.sum())

    def __repr__(self) -> str:
        rows, columns, _ = self.control_points.shape
        return f"<Surface of {self.area * 1e6:.4g} mm², {rows} × {columns} control points>"

    @cached_property
    def _patches(self) -> tuple[Patch, ...]:
        weights = self.weights[..., None]
        net = np.concatenate([self.control_points * weights, weights], -1)
        return bezier_patches(net, self.knots_u, self.knots_v)

    @cached_property
    def _nodes(self) -> Nodes:
        """Nodes that integrate the geometry itself to rounding."""
        return joined([patch_nodes(patch, (20, 20)) for patch in self._patches])

    @cached_property
    def _centroid(self) -> Array:
        return self._nodes.areas @ self._nodes.points / self.area

    def _weights_at(self, points: Array) -> Array:
        """The apodization at points of shape (point, 3)."""
        if self.apodization is None:
            return np.ones(len(points))
        values = real_array("The surface's apodization", self.apodization(points))
        if values.shape not in ((), (len(points),)):
            raise InputError(f"apodization gave shape {values.shape} for {len(points)} points.")
        return np.broadcast_to(values, len(points))


def _arc(half_angle: float) -> tuple[Array, Array, Array]:
    """Sines, cosines and weights of the three control points of a unit arc about angle 0."""
    sine, cosine = np.sin(half_angle), np.cos(half_angle)
    return np.array([-sine, 0, sine]), np.array([cosine, 1 / cosine, cosine]), np.array([1, cosine, 1])


def _focusing_arc(name: str, chord: float, radius: float) -> tuple[Array, Array, Array]:
    """Across, depth and weights of an arc through the origin, with its centre at z = radius."""
    if positive(name, chord) >= 2 * positive("radius", radius):
        raise InputError(f"The {name} ({chord:g} m) must be less than twice the focus ({radius:g} m).")
    sines, cosines, weights = _arc(np.arcsin(chord / 2 / radius))
    return radius * sines, radius * (1 - cosines), weights


def _knots(name: str, values: ArrayLike | None, points: int) -> Array:
    knots = np.repeat([0.0, 1.0], points) if values is None else real_array(name, values)
    degree = knots.size - points - 1
    if knots.ndim != 1 or not 1 <= degree <= min(points - 1, MAX_DEGREE):
        raise InputError(
            f"{name} must hold {points + 2} to {points + 1 + min(points - 1, MAX_DEGREE)} knots for "
            f"{points} control points (the points, plus the degree, plus one), but holds {knots.size}."
        )
    if (np.diff(knots) < 0).any() or knots[degree] == knots[points]:
        raise InputError(f"{name} must never decrease, and must span an interval.")
    return frozen(knots)


def _refuse_degenerate(patches: tuple[Patch, ...]) -> None:
    """A patch may shrink to a point along an edge, as a disc does at its centre, but not inside."""
    grid = np.linspace(-0.98, 0.98, 24)
    for patch in patches:
        points, cross = patch.evaluate(grid, grid)
        size = np.ptp(points, axis=(0, 1)).max()
        if np.linalg.norm(cross, axis=-1).max() <= 1e-9 * size**2 or size <= 1e-9 * abs(points).max():
            raise InputError("The surface is degenerate: a patch of it has no area.")
        if min((cross[1:] * cross[:-1]).sum(-1).min(), (cross[:, 1:] * cross[:, :-1]).sum(-1).min()) <= 0:
            raise InputError("The surface is degenerate: it folds over on itself, so its normal flips.")
