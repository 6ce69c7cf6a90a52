"""The kinds of `[[probe.surfaces]]`, from which a custom probe is made."""

from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np

from sirfarm.model.cad import arrange, read_surfaces
from sirfarm.model.checks import Array
from sirfarm.model.layouts import MAX_ELEMENTS
from sirfarm.model.surface import Surface
from sirfarm.recipe.io.array_files import digest
from sirfarm.recipe.io.csv_headers import NORMALS_CURE
from sirfarm.recipe.io.paths import locate
from sirfarm.recipe.key_errors import Refusal, shown
from sirfarm.recipe.keys import COORDINATE, DrawnOrFile, Fixed, Reader, Table, key
from sirfarm.recipe.units import MM
from sirfarm.recipe.values import Limits, Value

Size = Annotated[float, Fixed(Limits(0.001, 100))]
Diameter = Annotated[float, Fixed(Limits(0.01, 500))]
Radius = Annotated[float, Fixed(Limits(0.1, 1000))]
Focus = Annotated[float | None, Fixed(Limits(0.5, 1000))]
Elements = tuple[list[Surface], Array, Array]  # surfaces, centres and rotations

_XYZ = ("x", "y", "z")
_TRIPLES = ((3,), (None, 3)), "[x, y, z], a list of them, or the path of a .npy, .mat or .csv file"


class FixedArray(DrawnOrFile):
    """Numbers that every sample shares, written out or in a file."""

    def read(self, raw: Any, key_name: str, folder: Path) -> Value:
        if isinstance(raw, str) and all(len(shape) != 2 for shape in self.shapes):
            raise Refusal(f"is {shown(raw)}, but must be {self.form}.")
        value = super().read(raw, key_name, folder)
        if value.random:
            raise Refusal("cannot be drawn, because all samples of a dataset share it. Give plain numbers.")
        if isinstance(raw, str) and not {(None, None), (None, value.shape[1])} & set(self.shapes):
            raise Refusal(f"({raw}) has rows of {value.shape[1]} values, but must be {self.form}.")
        return value


@dataclass(frozen=True)
class CadFile:
    """The surfaces of a file, under their names, and the digest of their geometry."""

    given: str
    digest: str
    surfaces: list[tuple[str, Surface]]


class CadPath(Reader):
    def read(self, raw: Any, key_name: str, folder: Path) -> CadFile:
        if not isinstance(raw, str):
            raise Refusal(f"is {shown(raw)}, but must be the path of a .json, .3dm or .igs file, in quotes.")
        named = read_surfaces(locate(folder, raw))
        arrays = [array for _, s in named for array in (s.control_points, s.weights, s.knots_u, s.knots_v)]
        return CadFile(raw, digest(np.concatenate([np.append(a.shape, a) for a in arrays])), named)


def metres(length_mm: float | None) -> float | None:
    return None if length_mm is None else length_mm * MM


def _are_normals(rows: Array) -> bool:
    """Whether all rows are unit vectors, other than a plain turn of 1° about one axis."""
    axes = np.flatnonzero(rows.any(axis=0)).tolist()
    one_degree = len(axes) == 1 and (len(rows) == 1 or axes != [2])
    return not one_degree and bool(np.allclose(np.linalg.norm(rows, axis=1), 1, atol=0.01))


class ShapeTable(Table):
    kind: str
    centers_mm: Annotated[Value | None, FixedArray(COORDINATE, *_TRIPLES, columns=_XYZ)] = key(
        "where each copy's origin goes; without it, one copy stays at the origin", None
    )
    rotations_deg: Annotated[Value | None, FixedArray(Limits(-360, 360), *_TRIPLES, columns=_XYZ)] = key(
        "turns about the probe's x, then y, then z, made before the move: for all copies or for each", None
    )

    @abstractmethod
    def shape(self) -> Surface | Elements:
        """One element about the origin, or several in their places."""

    def place(self) -> Elements:
        from scipy.spatial.transform import Rotation  # imported here: it is slow to load

        shape = self.shape()
        surfaces, centers, rotations = (
            ([shape], np.zeros((1, 3)), np.eye(3)[None]) if isinstance(shape, Surface) else shape
        )
        shifts, angles = (
            np.zeros((1, 3)) if value is None else np.atleast_2d(value.typical)
            for value in (self.centers_mm, self.rotations_deg)
        )
        if len(angles) not in (1, len(shifts)):
            raise Refusal(
                f"has {len(angles)} rows for {len(shifts)} centres. Give one for all, or one for each.",
                "rotations_deg",
            )
        if _are_normals(np.degrees(angles)):
            raise Refusal(
                f"holds only vectors of length 1, which are probably normals. {NORMALS_CURE} "
                "If they are angles, subtract 360 from a positive one.",
                "rotations_deg",
            )
        if len(shifts) * len(surfaces) > MAX_ELEMENTS:
            raise Refusal(f"gives more than {MAX_ELEMENTS:,} elements. Use fewer.", "centers_mm")
        turns = Rotation.from_euler("xyz", np.broadcast_to(angles, shifts.shape).copy()).as_matrix()
        return (
            surfaces * len(shifts),
            (centers @ turns.swapaxes(1, 2) + shifts[:, None]).reshape(-1, 3),
            (turns[:, None] @ rotations).reshape(-1, 3, 3),
        )


class Rectangle(ShapeTable):
    kind: Literal["rectangle"]
    width_mm: Size = key("the size along x")
    height_mm: Size = key("the size along y")

    def shape(self) -> Surface:
        return Surface.rectangle(self.width_mm * MM, self.height_mm * MM)


class CylindricalShell(ShapeTable):
    kind: Literal["cylindrical-shell"]
    width_mm: Size = key("the size along x")
    height_mm: Size = key("the chord along y")
    radius_mm: Radius = key("the radius of curvature along y")

    def shape(self) -> Surface:
        return Surface.cylindrical_shell(self.width_mm * MM, self.height_mm * MM, self.radius_mm * MM)


class ToroidalShell(ShapeTable):
    kind: Literal["toroidal-shell"]
    width_mm: Size = key("the arc along x, at y = 0")
    height_mm: Size = key("the chord along y")
    radius_mm: Radius = key("the radius of the convex curve along x")
    focus_mm: Focus = key("the radius of the concave curve along y; without it, straight", None)

    def shape(self) -> Surface:
        width, height, radius = self.width_mm * MM, self.height_mm * MM, self.radius_mm * MM
        return Surface.toroidal_shell(width, height, radius, metres(self.focus_mm))


class Disc(ShapeTable):
    kind: Literal["disc"]
    diameter_mm: Diameter = key("the diameter")

    def shape(self) -> Surface:
        return Surface.disc(self.diameter_mm * MM)


class SphericalCap(ShapeTable):
    kind: Literal["spherical-cap"]
    diameter_mm: Diameter = key("the diameter of the rim")
    radius_mm: Radius = key("the radius of curvature")

    def shape(self) -> Surface:
        return Surface.spherical_cap(self.diameter_mm * MM, self.radius_mm * MM)


class Ring(ShapeTable):
    kind: Literal["ring"]
    inner_diameter_mm: Annotated[float, Fixed(Limits(0, 500))] = key("the diameter of the hole")
    outer_diameter_mm: Diameter = key("the diameter of the rim")
    radius_mm: Focus = key("the radius of the sphere that it lies on; without it, flat", None)

    def shape(self) -> Surface:
        return Surface.ring(self.inner_diameter_mm * MM, self.outer_diameter_mm * MM, metres(self.radius_mm))


class File(ShapeTable):
    """One element for each surface of a CAD file."""

    kind: Literal["file"]
    path: Annotated[CadFile, CadPath()] = key("a .json, .3dm, .igs or .iges file")
    facing: Literal["+z", "file"] | None = key("whether surfaces that face -z are flipped or kept", None)
    order: Literal["file", "position"] = key("how the elements are numbered", "file")

    def shape(self) -> Elements:
        return arrange(self.path.surfaces, self.facing, self.order)
