"""The radiating surface of one element, as an exact NURBS."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.errors import InputError
from sirfarm.model.checks import Array, finite, frozen, positive, real_array
from sirfarm.model.patch import Patch, bezier_patches
from sirfarm.model.quadrature import Nodes, joined, patch_nodes

Apodization = Callable[[Array], ArrayLike]

MAX_CONTROL_POINTS = 10_000
MAX_DEGREE = 15


class Surface:
    """The radiating surface of one element, as a NURBS.

    It radiates toward ∂/∂u × ∂/∂v. The class methods build exact shapes that face +z. The arguments are kept
    as attributes of the same names, and the arrays are read-only.

    Args:
        control_points: In metres, of shape (u, v, 3), not multiplied by the weights.
        weights: Positive NURBS weights of shape (u, v). Default: all 1.
        knots_u: Knot vector along u. Its length is the number of control points plus the degree plus one.
            Default: one Bézier segment.
        knots_v: The same along v.
        apodization: Maps points of shape (point, 3), in the element's own coordinates in metres, to real
            weights of shape (point,). It should be smooth.

    Example:
        >>> corners = [[[-1, -2, 0], [-1, 2, 0]], [[1, -2, 0], [1, 2, 0]]]
        >>> sirfarm.Surface(1e-3 * np.array(corners))
        <Surface of 8 mm², 2 × 2 control points>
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
        self.apodization = _checked_apodization(apodization)
        _refuse_degenerate(self._patches)

    @classmethod
    def rectangle(cls, width: float, height: float) -> Surface:
        """A flat rectangle.

        Args:
            width: Size along x, in metres.
            height: Size along y, in metres.

        Returns:
            The surface, centred on the origin.

        Example:
            >>> sirfarm.Surface.rectangle(0.3e-3, 5e-3)
            <Surface of 1.5 mm², ...>
        """
        x, y = positive("width", width) / 2, positive("height", height) / 2
        return cls([[[-x, -y, 0], [-x, y, 0]], [[x, -y, 0], [x, y, 0]]])

    @classmethod
    def cylindrical_shell(cls, width: float, height: float, radius: float) -> Surface:
        """A rectangle that is concave in elevation, as in a focused linear array.

        Args:
            width: Size along x, in metres.
            height: Chord along y, in metres.
            radius: Radius of curvature, which is the depth of the elevation focus, in metres.

        Returns:
            The surface, with its middle at the origin.

        Example:
            >>> sirfarm.Surface.cylindrical_shell(0.3e-3, 5e-3, 20e-3)
            <Surface of 1.504 mm², ...>
        """
        x = positive("width", width) / 2
        y, z, weights = _focusing_arc("height", height, radius)
        points = np.broadcast_arrays(np.array([[-x], [x]]), y, z)
        return cls(np.stack(points, -1), [weights, weights])

    @classmethod
    def toroidal_shell(
        cls, width: float, height: float, radius: float, focus: float | None = None
    ) -> Surface:
        """An element of a convex array, curved about the line along y through (0, 0, −radius).

        Args:
            width: Arc length at y = 0, in metres.
            height: Chord along y, in metres.
            radius: The array's radius of curvature, in metres.
            focus: Depth of the elevation focus, in metres. Default: no elevation focus.

        Returns:
            The surface, with its middle at the origin.

        Example:
            >>> sirfarm.Surface.toroidal_shell(0.5e-3, 12e-3, 50e-3)
            <Surface of 6 mm², ...>
        """
        if positive("width", width) >= np.pi * positive("radius", radius):
            raise InputError(f"The width ({width:g} m) must be less than half a turn of radius {radius:g} m.")
        if focus is None:
            y, z, along = np.array([-0.5, 0.5]) * positive("height", height), np.zeros(2), np.ones(2)
        else:
            y, z, along = _focusing_arc("height", height, positive("focus", focus))
        sines, cosines, across = _arc(width / 2 / radius)
        points = np.broadcast_arrays(np.outer(sines, radius + z), y, np.outer(cosines, radius + z) - radius)
        return cls(np.stack(points, -1), np.outer(across, along))

    @classmethod
    def disc(cls, diameter: float) -> Surface:
        """A flat disc (a circular piston).

        Args:
            diameter: In metres.

        Returns:
            The surface, centred on the origin.

        Example:
            >>> sirfarm.Surface.disc(2e-3)
            <Surface of 3.142 mm², ...>
        """
        return cls.ring(0.0, positive("diameter", diameter))

    @classmethod
    def spherical_cap(cls, diameter: float, radius: float) -> Surface:
        """A focused bowl.

        Args:
            diameter: Diameter of the rim, in metres.
            radius: Radius of curvature, which is the depth of the focus, in metres.

        Returns:
            The surface, with its apex at the origin.

        Example:
            >>> sirfarm.Surface.spherical_cap(6e-3, 5e-3)
            <Surface of 31.42 mm², ...>
        """
        return cls.ring(0.0, positive("diameter", diameter), positive("radius", radius))

    @classmethod
    def ring(cls, inner_diameter: float, outer_diameter: float, radius: float | None = None) -> Surface:
        """A ring about the z axis.

        Args:
            inner_diameter: In metres. It may be 0.
            outer_diameter: In metres.
            radius: Radius of curvature of the spherical cap on which it lies, in metres. Default: flat.

        Returns:
            The surface. It has one patch per quadrant, with u running outward and v around.

        Example:
            >>> sirfarm.Surface.ring(2e-3, 4e-3)
            <Surface of 9.425 mm², ...>
        """
        if not 0 <= finite("inner_diameter", inner_diameter) < positive("outer_diameter", outer_diameter):
            raise InputError(
                f"inner_diameter is {inner_diameter:g}, but must be at least 0 and below outer_diameter "
                f"({outer_diameter:g})."
            )
        r, z, outward = np.array([inner_diameter, outer_diameter]) / 2, np.zeros(2), np.ones(2)
        if radius is not None:
            if outer_diameter > 2 * positive("radius", radius):
                raise InputError(
                    f"The diameter ({outer_diameter:g} m) must be at most twice the radius of curvature "
                    f"({radius:g} m)."
                )
            first, last = np.arcsin(r / radius)
            r, z, outward = _meridian(first, last, radius)
        x, y = np.array([[1, 1, 0, -1, -1, -1, 0, 1, 1], [0, 1, 1, 1, 0, -1, -1, -1, 0]])
        points = np.stack(np.broadcast_arrays(np.outer(r, x), np.outer(r, y), z[:, None]), -1)
        around = np.repeat(np.arange(5.0), [3, 2, 2, 2, 3])
        return cls(points, np.outer(outward, 1 / np.hypot(x, y)), knots_v=around)

    def apodized(self, function: Apodization | None) -> Surface:
        """Replace the apodization over the surface.

        Args:
            function: Maps points of shape (point, 3), in the element's own coordinates in metres, to real
                weights of shape (point,). It should be smooth. None removes the apodization.

        Returns:
            A copy of the surface.

        Example:
            >>> disc = sirfarm.Surface.disc(2e-3)
            >>> tapered = disc.apodized(lambda points: np.exp(-(points**2).sum(1) / 1e-6))
        """
        surface = copy.copy(self)
        surface.apodization = _checked_apodization(function)
        return surface

    @cached_property
    def area(self) -> float:
        """The area in m², regardless of the apodization."""
        return float(self._nodes.areas.sum())

    def __repr__(self) -> str:
        rows, columns, _ = self.control_points.shape
        return f"<Surface of {self.area * 1e6:.4g} mm², {rows} × {columns} control points>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_nodes"}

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

    @cached_property
    def _normal(self) -> Array:
        """The mean direction of radiation. A closed surface, which has none, gets its own z axis."""
        total = self._nodes.areas @ self._nodes.normals
        length = np.linalg.norm(total)
        return total / length if length > 1e-6 * self.area else np.array([0.0, 0.0, 1.0])

    def _outline(self) -> Array:
        """Points (point, 3) over the whole surface, its edges included."""
        grid = np.linspace(-1, 1, 17)
        return np.concatenate([patch.evaluate(grid, grid)[0].reshape(-1, 3) for patch in self._patches])

    def _flipped(self) -> Surface:
        """The shape, radiating from its other side."""
        return Surface(self.control_points[::-1], self.weights[::-1], -self.knots_u[::-1], self.knots_v)

    def _weights_at(self, points: Array) -> Array:
        """The apodization at points of shape (point, 3)."""
        if self.apodization is None:
            return np.ones(len(points))
        values = real_array("The surface's apodization", self.apodization(points))
        if values.shape not in ((), (len(points),)):
            raise InputError(f"apodization gave shape {values.shape} for {len(points)} points.")
        return np.broadcast_to(values, len(points))


def _checked_apodization(function: Apodization | None) -> Apodization | None:
    if function is not None and not callable(function):
        raise InputError("apodization must be a function of points with shape (point, 3).")
    return function


def _meridian(first: float, last: float, radius: float) -> tuple[Array, Array, Array]:
    """Distance from the axis, depth and weights of a spherical cap's arc between two polar angles."""
    # Products of sines keep the depth exact where 1 − cos would cancel.
    lows, highs = np.array([first, first, last]) / 2, np.array([first, last, last]) / 2
    weights = np.cos(highs - lows)
    return (
        radius * np.sin(lows + highs) / weights,
        2 * radius * np.sin(lows) * np.sin(highs) / weights,
        weights,
    )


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
