"""A probe: element surfaces and their places."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.errors import InputError
from sirfarm.model import layouts
from sirfarm.model.checks import Array, frozen, point_array, positive
from sirfarm.model.face import Face
from sirfarm.model.overlaps import refuse_overlap
from sirfarm.model.presets import find_preset
from sirfarm.model.surface import Apodization, Surface

UNIT_DISTANCE = 10e-3  # from a tiny element, a unit scatterer this far away echoes with amplitude 1


class Probe:
    """A transducer array: element surfaces and their positions.

    x is lateral, y is elevation and z is depth. The class methods build the usual arrays, and `len(probe)` is
    the number of elements. An array in which most elements overlap a neighbour is rejected, because its units
    are probably wrong.

    Args:
        surfaces: One `Surface` for all elements, or one per element.
        centers: Position of each surface's origin, in metres, of shape (element, 3). By default the surfaces
            stay where they are, and an element's centre is its centroid.
        rotations: Rotation matrices of shape (element, 3, 3), applied before the translation.
        normals: In place of `rotations`: where each surface's own z points, of shape (element, 3) and any
            length. To face a point, pass `point - centers`.
        baffle: `"soft"` weights each ray by its cosine to the normal. `"rigid"` does not.

    Attributes:
        surfaces: A tuple with each element's `Surface`.
        centers: The points from which delays are computed, in metres, of shape (element, 3).
        baffle: `"soft"` or `"rigid"`.

    Example:
        >>> disc = sirfarm.Surface.disc(2e-3)
        >>> sirfarm.Probe(disc, [[-2e-3, 0, 0], [2e-3, 0, 0]])
        <Probe of 2 elements, soft baffle>
    """

    def __init__(
        self,
        surfaces: Surface | Sequence[Surface],
        centers: ArrayLike | None = None,
        rotations: ArrayLike | None = None,
        *,
        normals: ArrayLike | None = None,
        baffle: str = "soft",
    ) -> None:
        if normals is not None:
            if rotations is not None:
                raise InputError("Give rotations or normals, not both.")
            rotations = layouts.rotations_toward(normals)
        self._place(surfaces, centers, rotations, baffle)
        refuse_overlap(self.surfaces, self._origins, self._rotations)

    @classmethod
    def _allowing_overlap(
        cls,
        surfaces: Sequence[Surface],
        centers: ArrayLike,
        rotations: ArrayLike | None,
        baffle: str = "soft",
    ) -> Probe:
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
        surfaces = layouts.element_surfaces(surfaces, origins)
        self.baffle = baffle
        self.surfaces = tuple(surfaces)
        self._rotations = layouts.checked_rotations(rotations, len(surfaces))
        self._origins = frozen(np.zeros((len(surfaces), 3)) if origins is None else origins)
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
    ) -> Probe:
        """A linear or phased array along x, centred on the origin.

        Args:
            elements: Number of elements.
            pitch: Distance between element centres, in metres.
            width: Element size along x, in metres. At most `pitch`.
            height: Element size along y, in metres.
            elevation_focus: Depth of the elevation focus, in metres. Default: no elevation focus.
            baffle: `"soft"` or `"rigid"`, as for `Probe`.

        Returns:
            The probe, numbered from −x to +x.

        Example:
            >>> probe = sirfarm.Probe.linear(64, pitch=0.3e-3, width=0.27e-3, height=5e-3)
            >>> probe.centers.shape
            (64, 3)
        """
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
    ) -> Probe:
        """A convex (curvilinear) array, with its apex at the origin.

        Args:
            elements: Number of elements.
            pitch: Arc length between element centres at y = 0, in metres.
            width: Arc length of an element at y = 0, in metres.
            height: Element size along y, in metres.
            radius: Radius of curvature, in metres. The centre of curvature is (0, 0, −radius).
            elevation_focus: Depth of the elevation focus, in metres. Default: no elevation focus.
            baffle: `"soft"` or `"rigid"`, as for `Probe`.

        Returns:
            The probe, numbered from −x to +x.

        Example:
            >>> sirfarm.Probe.convex(128, pitch=0.5e-3, width=0.46e-3, height=13e-3, radius=50e-3)
            <Probe of 128 elements, soft baffle>
        """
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
    ) -> Probe:
        """A flat two-dimensional array, centred on the origin.

        Args:
            elements: Number of elements along x and y, as (nx, ny), without gaps.
            pitch: Distance between element centres, in metres: one number, or one for x and one for y.
            width: Element size along x, in metres.
            height: Element size along y, in metres. Default: `width`.
            gaps_x: Each entry n leaves one pitch empty after the first n columns.
            gaps_y: The same for rows.
            mask: For a sparse array: 1 keeps an element and 0 drops it. Shape (ny, nx).
            baffle: `"soft"` or `"rigid"`, as for `Probe`.

        Returns:
            The probe, numbered with x running fastest.

        Example:
            >>> len(sirfarm.Probe.matrix((8, 4), pitch=0.3e-3, width=0.275e-3, gaps_y=[2]))
            32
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
    ) -> Probe:
        """A row-column addressed array: two crossed sets of strips in the plane z = 0.

        Args:
            elements: Number of strips side by side along x and along y, as (nx, ny).
            pitch: Distance between strip centres, in metres.
            width: Width of a strip, in metres.
            height: Length of a strip, in metres. By default each set spans the other.
            baffle: `"soft"` or `"rigid"`, as for `Probe`.

        Returns:
            The probe. The nx strips come first, then the ny.

        Example:
            >>> len(sirfarm.Probe.row_column((16, 16), pitch=0.2e-3, width=0.175e-3))
            32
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
    ) -> Probe:
        """An annular array: concentric rings about the z axis.

        A ring's centre is the point toward +x on the circle that halves its area. The distance from there to
        a point on the axis gives the ring's delay.

        Args:
            elements: Number of rings of equal area, or each ring's inner and outer diameter in metres, of
                shape (ring, 2).
            diameter: Outer diameter in metres, if `elements` is a number.
            kerf: Gap between rings in metres, if `elements` is a number.
            focus: Radius of the sphere on which the rings lie, in metres. Default: flat.
            baffle: `"soft"` or `"rigid"`, as for `Probe`.

        Returns:
            The probe, numbered from the inside out.

        Example:
            >>> probe = sirfarm.Probe.annular(5, diameter=10e-3, focus=30e-3)
            >>> np.allclose(probe.areas / probe.areas[0], 1)
            True
        """
        focus = None if focus is None else positive("focus", focus)
        rings = layouts.rings(elements, diameter, kerf, focus)
        probe = cls([Surface.ring(inner, outer, focus) for inner, outer in rings], baffle=baffle)
        probe.centers = frozen(layouts.ring_centers(rings, focus))
        return probe

    @classmethod
    def preset(cls, name: str, **changes: Any) -> Probe:
        """The geometry of a commercial probe.

        Args:
            name: Its name in any letter case, such as `"L11-5v"`, `"C5-2v"` or `"P4-2v"`.
            **changes: Replacements for the arguments of `linear`, `convex`, `matrix` or `row_column`, in SI
                units.

        Returns:
            The probe, without a pulse.

        Example:
            >>> sirfarm.Probe.preset("L11-5v", elements=64)
            <Probe of 64 elements, soft baffle>
        """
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
    ) -> Probe:
        """A probe with one element per surface of a CAD file, placed as in the file.

        Args:
            path: A STEP, IGES, Rhino (.3dm) or JSON file. All but JSON need the extra `cad`.
            facing: What to do with a surface that faces −z: `"+z"` flips it, and `"file"` keeps it. By
                default it is rejected.
            order: `"file"` numbers the elements as stored. `"position"` sorts them by y, then by x.
            baffle: `"soft"` or `"rigid"`, as for `Probe`.

        Returns:
            The probe, converted from the file's units to metres.

        Example:
            >>> import json, pathlib
            >>> corners = [[[-1, -2, 0], [-1, 2, 0]], [[1, -2, 0], [1, 2, 0]]]
            >>> text = json.dumps({"units": "mm", "surfaces": [{"control_points": corners}]})
            >>> _ = pathlib.Path("element.json").write_text(text)
            >>> sirfarm.Probe.from_cad("element.json").sizes
            array([[0.002, 0.004]])
        """
        from sirfarm.model.cad import arrange, read_surfaces  # imported here: few users need it

        return cls(*arrange(read_surfaces(path), facing, order), baffle=baffle)

    def apodized(self, function: Apodization | None) -> Probe:
        """Apply an apodization over the surface of every element.

        Args:
            function: Maps points of shape (point, 3), in the element's own coordinates in metres, to real
                weights of shape (point,). It should be smooth. None removes the apodization.

        Returns:
            A copy of the probe.

        Example:
            >>> probe = sirfarm.Probe.linear(64, pitch=0.3e-3, width=0.27e-3, height=5e-3)
            >>> tapered = probe.apodized(lambda points: np.cos(np.pi * points[:, 1] / 5e-3))
        """
        return self._with_apodization(dict.fromkeys(self.surfaces, function))

    def _with_apodization(self, functions: Mapping[Surface, Apodization | None]) -> Probe:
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
        """Element areas in m², of shape (element,)."""
        return frozen([surface.area for surface in self.surfaces])

    @cached_property
    def normals(self) -> Array:
        """The mean direction in which each element radiates, of shape (element, 3)."""
        return frozen(self._turned(np.array([surface._normal for surface in self.surfaces])))

    @cached_property
    def sizes(self) -> Array:
        """Each element's extent along its own x and y, in metres, of shape (element, 2)."""
        extents = {surface: np.ptp(surface._outline(), axis=0) for surface in set(self.surfaces)}
        return frozen([extents[surface][:2] for surface in self.surfaces])

    @property
    def scale(self) -> float:
        """The factor G on the RF: (2π · 10 mm / mean element area)², in 1/m²."""
        return float((2 * np.pi * UNIT_DISTANCE / self.areas.mean()) ** 2)

    def clear_of(self, positions: ArrayLike, margin: float) -> Array:
        """Test which points lie in front of the probe's face, and not too near it.

        Args:
            positions: Points in metres, of shape (point, 3).
            margin: Minimum distance from the face, in metres.

        Returns:
            Booleans of shape (point,).

        Example:
            >>> probe = sirfarm.Probe.linear(64, pitch=0.3e-3, width=0.27e-3, height=5e-3)
            >>> probe.clear_of([[0, 0, 10e-3], [0, 0, -1e-3]], 0.3e-3)
            array([ True, False])
        """
        return self._face.clear_of(point_array("positions", positions), positive("margin", margin))

    @cached_property
    def _face(self) -> Face:
        return Face(self.surfaces, self._origins, self._rotations)

    def _turned(self, vectors: Array) -> Array:
        return np.einsum("eij,ej->ei", self._rotations, vectors)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_face"}
