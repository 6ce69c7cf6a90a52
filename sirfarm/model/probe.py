"""A probe: element surfaces and their places."""

import copy
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.errors import InputError
from sirfarm.model import layouts
from sirfarm.model.checks import Array, count, frozen, point_array, positive, real_array
from sirfarm.model.face import Face
from sirfarm.model.layouts import MAX_ELEMENTS
from sirfarm.model.overlaps import find_overlap
from sirfarm.model.presets import find_preset
from sirfarm.model.surface import Apodization, Surface

UNIT_DISTANCE = 10e-3  # from a tiny element, a unit scatterer this far away echoes with amplitude 1


class Probe:
    """An array of elements, in metres: x is lateral, y is elevation, z is depth.

    `surfaces` is one surface for all elements, or one for each. With `centers` (element, 3), each
    surface is turned by its matrix in `rotations` (element, 3, 3), and its origin is moved to its
    centre. Without, the surfaces lie where they are, and an element's centre is its centroid.
    An array in which most elements overlap a neighbour is refused, since its units are probably wrong.
    """

    def __init__(
        self,
        surfaces: Surface | Sequence[Surface],
        centers: ArrayLike | None = None,
        rotations: ArrayLike | None = None,
        *,
        baffle: str = "soft",
    ) -> None:
        self._place(surfaces, centers, rotations, baffle)
        if overlap := find_overlap(self.surfaces, self._origins, self._rotations):
            cause = (
                "The sizes look like mm: give sizes and centers in metres."
                if overlap.suggests_factor_of_1000 and overlap.size > 0.02
                else "Check that sizes and centers are both in metres, and the order of width and height."
            )
            raise InputError(
                f"The elements overlap: {overlap.first} and {overlap.second} are {overlap.distance:.3g} m "
                f"apart, but {overlap.size:.3g} m wide. {cause}"
            )

    @classmethod
    def _allowing_overlap(
        cls,
        surfaces: Sequence[Surface],
        centers: ArrayLike,
        rotations: ArrayLike | None,
        baffle: str = "soft",
    ) -> "Probe":
        probe = cls.__new__(cls)
        probe._place(surfaces, centers, rotations, baffle)
        return probe

    def _place(
        self,
        surfaces: Surface | Sequence[Surface],
        centers: ArrayLike | None,
        rotations: ArrayLike | None,
        baffle: str,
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
        x = layouts.row(elements, pitch, width)
        if elevation_focus is None:
            surface = Surface.rectangle(width, height)
        else:
            surface = Surface.cylindrical_shell(width, height, positive("elevation_focus", elevation_focus))
        return cls(surface, x[:, None] * [1, 0, 0], baffle=baffle)

    @classmethod
    def convex(
        cls,
        elements: int,
        *,
        pitch: float,
        width: float,
        height: float,
        radius: float,
        elevation_focus: float | None = None,
        baffle: str = "soft",
    ) -> "Probe":
        """An array curved about (0, 0, −`radius`). `pitch` and `width` are arcs at y = 0."""
        centers, rotations = layouts.arc(elements, pitch, width, radius)
        focus = None if elevation_focus is None else positive("elevation_focus", elevation_focus)
        return cls(Surface.toroidal_shell(width, height, radius, focus), centers, rotations, baffle=baffle)

    @classmethod
    def matrix(
        cls,
        elements: Sequence[int],
        *,
        pitch: float | Sequence[float],
        width: float,
        height: float | None = None,
        gaps_x: Sequence[int] = (),
        gaps_y: Sequence[int] = (),
        mask: ArrayLike | None = None,
        baffle: str = "soft",
    ) -> "Probe":
        """A flat grid of (nx, ny) elements, square unless `height` is given. x runs fastest.

        `pitch` is one number, or one for x and one for y. Each entry n of `gaps_x` or `gaps_y` leaves
        one pitch empty after the first n columns or rows. `mask` (ny, nx) keeps the elements where it is 1.
        """
        height = width if height is None else height
        centers = layouts.grid(elements, pitch, (width, height), (gaps_x, gaps_y), mask)
        return cls(Surface.rectangle(width, height), centers, baffle=baffle)

    @classmethod
    def row_column(
        cls,
        elements: Sequence[int],
        *,
        pitch: float,
        width: float,
        height: float | None = None,
        baffle: str = "soft",
    ) -> "Probe":
        """Two crossed arrays of strips: first nx side by side along x, then ny side by side along y.

        `height` is the strips' length. Without it, each spans the other array.
        """
        x, y = (layouts.row(number, pitch, width) for number in layouts.pair("elements", elements))
        column = Surface.rectangle(width, np.ptp(y) + width if height is None else height)
        row = Surface.rectangle(np.ptp(x) + width if height is None else height, width)
        centers = np.concatenate([x[:, None] * [1, 0, 0], y[:, None] * [0, 1, 0]])
        return cls._allowing_overlap([column] * len(x) + [row] * len(y), centers, None, baffle)

    @classmethod
    def annular(
        cls,
        elements: int | ArrayLike,
        *,
        diameter: float | None = None,
        kerf: float = 0.0,
        focus: float | None = None,
        baffle: str = "soft",
    ) -> "Probe":
        """Rings about the z axis, from the inside out: flat, or on a sphere of radius `focus`.

        `elements` is a number of rings of equal area, `kerf` apart, that fill `diameter`; or each
        ring's inner and outer diameter. A ring's centre is its point toward +x on the circle that halves
        its area, so that the distance from there to a point on the axis gives the ring's delay.
        """
        focus = None if focus is None else positive("focus", focus)
        rings = layouts.rings(elements, diameter, kerf, focus)
        probe = cls([Surface.ring(inner, outer, focus) for inner, outer in rings], baffle=baffle)
        probe.centers = frozen(layouts.ring_centers(rings, focus))
        return probe

    @classmethod
    def preset(cls, name: str, **changes: Any) -> "Probe":
        """A commercial probe, such as "L11-5v". `changes` replace arguments of its kind's class method."""
        preset = find_preset(name)
        return getattr(cls, preset.kind.replace("-", "_"))(**preset.arguments() | changes)

    @classmethod
    def from_cad(
        cls,
        path: str | os.PathLike[str],
        *,
        facing: str | None = None,
        order: str = "file",
        baffle: str = "soft",
    ) -> "Probe":
        """One element for each surface of a JSON, Rhino (.3dm) or IGES file, where the file puts it.

        A surface that faces −z is refused, unless `facing` is "+z", which flips it, or "file", which keeps
        it so. `order` is "file", or "position": by y and then by x, so that x runs fastest.
        """
        from sirfarm.model.cad import arrange, read_surfaces  # imported here: few users need it

        return cls(*arrange(read_surfaces(path), facing, order), baffle=baffle)

    def apodized(self, function: Apodization | None) -> "Probe":
        """The same probe with this apodization over each element, in the element's own coordinates."""
        return self._with_apodization(dict.fromkeys(self.surfaces, function))

    def _with_apodization(self, functions: Mapping[Surface, Apodization | None]) -> "Probe":
        apodized = {surface: surface.apodized(function) for surface, function in functions.items()}
        probe = copy.copy(self)
        probe.surfaces = tuple(apodized[surface] for surface in self.surfaces)
        return probe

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
        return frozen(self._turned(np.array([surface._normal for surface in self.surfaces])))

    @cached_property
    def sizes(self) -> Array:
        """Each element's extent along its own x and y, of shape (element, 2)."""
        extents = {surface: np.ptp(surface._outline(), axis=0) for surface in set(self.surfaces)}
        return frozen([extents[surface][:2] for surface in self.surfaces])

    @property
    def scale(self) -> float:
        """The factor G on the RF: (2π · 10 mm / mean element area)², in 1/m²."""
        return float((2 * np.pi * UNIT_DISTANCE / self.areas.mean()) ** 2)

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
