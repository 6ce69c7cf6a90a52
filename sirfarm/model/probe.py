"""A probe: element surfaces and their places."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.errors import InputError
from sirfarm.model.checks import Array, count, frozen, point_array, positive, real_array
from sirfarm.model.face import Face
from sirfarm.model.surface import Surface

MAX_ELEMENTS = 16_384
_UNIT_DISTANCE = 10e-3  # from a tiny element, a unit scatterer this far away echoes with amplitude 1


class Probe:
    """An array of elements, in metres: x is lateral, y is elevation, z is depth.

    `surfaces` is one surface for all elements, or one for each. With `centers` (element, 3), each
    surface is turned by its matrix in `rotations` (element, 3, 3), and its origin is moved to its
    centre. Without, the surfaces lie where they are, and an element's centre is its centroid.
    """

    def __init__(
        self,
        surfaces: Surface | Sequence[Surface],
        centers: ArrayLike | None = None,
        rotations: ArrayLike | None = None,
        *,
        baffle: str = "soft",
    ) -> None:
        if baffle not in ("soft", "rigid"):
            raise InputError(f'baffle is {baffle!r}, but must be "soft" or "rigid".')
        origins = None if centers is None else point_array("centers", centers)
        if isinstance(surfaces, Surface):
            surfaces = [surfaces] * (1 if origins is None else len(origins))
        if not isinstance(surfaces, Sequence) or not all(isinstance(each, Surface) for each in surfaces):
            raise InputError("surfaces must be a Surface, or a list with one Surface for each element.")
        elements = count("The number of elements", len(surfaces), MAX_ELEMENTS)
        if origins is not None and len(origins) != elements:
            raise InputError(f"There are {elements} surfaces but {len(origins)} centers.")
        self.baffle = baffle
        self.surfaces = tuple(surfaces)
        self._rotations = _checked_rotations(rotations, elements)
        self._origins = frozen(np.zeros((elements, 3)) if origins is None else origins)
        centroids = self._turned(np.array([surface._centroid for surface in surfaces]))
        self.centers = frozen(centroids if origins is None else origins)

    @classmethod
    def linear(
        cls,
        elements: int,
        *,
        pitch: float,
        width: float,
        height: float,
        elevation_focus: float | None = None,
        baffle: str = "soft",
    ) -> "Probe":
        """A linear or phased array along x, flat or focused in elevation."""
        x = _row(elements, pitch, width)
        if elevation_focus is None:
            surface = Surface.rectangle(width, height)
        else:
            surface = Surface.cylindrical_shell(width, height, positive("elevation_focus", elevation_focus))
        return cls(surface, x[:, None] * [1, 0, 0], baffle=baffle)

    def __len__(self) -> int:
        return len(self.surfaces)

    def __repr__(self) -> str:
        return f"<Probe of {len(self)} elements, {self.baffle} baffle>"

    @cached_property
    def areas(self) -> Array:
        """Each element's area, in m²."""
        return frozen([surface.area for surface in self.surfaces])

    @cached_property
    def normals(self) -> Array:
        """The mean direction in which each element radiates, of shape (element, 3)."""
        sums = np.array([surface._nodes.areas @ surface._nodes.normals for surface in self.surfaces])
        return frozen(self._turned(sums / np.linalg.norm(sums, axis=1, keepdims=True)))

    @cached_property
    def sizes(self) -> Array:
        """Each element's extent along its own x and y, of shape (element, 2)."""
        grid = np.linspace(-1, 1, 9)
        extents = {
            surface: np.ptp([patch.evaluate(grid, grid)[0] for patch in surface._patches], axis=(0, 1, 2))
            for surface in set(self.surfaces)
        }
        return frozen([extents[surface][:2] for surface in self.surfaces])

    @property
    def scale(self) -> float:
        """The factor G on the RF: (2π · 10 mm / mean element area)², in 1/m²."""
        return float((2 * np.pi * _UNIT_DISTANCE / self.areas.mean()) ** 2)

    def clear_of(self, positions: ArrayLike, margin: float) -> Array:
        """Whether each position (point, 3) lies in front of the face and at least `margin` from it."""
        return self._face.clear_of(point_array("positions", positions), positive("margin", margin))

    @cached_property
    def _face(self) -> Face:
        return Face(self.surfaces, self._origins, self._rotations)

    def _turned(self, vectors: Array) -> Array:
        return np.einsum("eij,ej->ei", self._rotations, vectors)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_face"}


def _row(elements: int, pitch: float, width: float) -> Array:
    """Evenly spaced places about 0."""
    elements = count("elements", elements, MAX_ELEMENTS)
    if positive("width", width) > positive("pitch", pitch) * (1 + 1e-9) and elements > 1:
        raise InputError(f"width is {width:g}, wider than pitch ({pitch:g}), so elements would overlap.")
    return (np.arange(elements) - (elements - 1) / 2) * pitch


def _checked_rotations(rotations: ArrayLike | None, elements: int) -> Array:
    if rotations is None:
        return frozen(np.broadcast_to(np.eye(3), (elements, 3, 3)))
    matrices = real_array("rotations", rotations)
    if matrices.shape != (elements, 3, 3):
        raise InputError(f"rotations has shape {matrices.shape}, but must be ({elements}, 3, 3).")
    if abs(matrices @ matrices.swapaxes(1, 2) - np.eye(3)).max() > 1e-6 or np.linalg.det(matrices).min() < 0:
        raise InputError("rotations must be rotation matrices: orthonormal, with a determinant of +1.")
    left, _, right = np.linalg.svd(matrices)
    return frozen(left @ right)
