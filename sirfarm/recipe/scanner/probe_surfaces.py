"""The kinds of `[[probe.surfaces]]`, from which a custom probe is made."""

import re
import warnings
from abc import abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import ValidationInfo, model_validator

from sirfarm.errors import InputError
from sirfarm.model.cad import arrange, read_surfaces
from sirfarm.model.checks import Array
from sirfarm.model.layouts import MAX_ELEMENTS, rotations_toward
from sirfarm.model.steering import direction
from sirfarm.model.surface import Surface
from sirfarm.recipe.io.array_files import TEXT_SUFFIXES, digest
from sirfarm.recipe.io.csv_headers import NORMALS_CURE
from sirfarm.recipe.io.paths import locate
from sirfarm.recipe.key_errors import Refusal, shown, under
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
_CENTERS = (*_TRIPLES[0], (None, 5)), _TRIPLES[1]
_ANGLES = ((), (None,), (None, None)), "one angle, a list of them, or the path of a .npy, .mat or .csv file"
_NORMAL = ("nx", "ny", "nz")
_TURN = Limits(-360, 360)
_DIRECTIONS = ("rotations_deg", "normals", "azimuth_deg", "elevation_deg", "toward_mm")
_DIRECTION_COLUMN = re.compile(rb"(?i)\b[xyz].*\b(azimuth|az\b|az_|nx\b)")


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
            raise Refusal(
                f"is {shown(raw)}, but must be the path of a STEP, IGES, Rhino or JSON file, in quotes."
            )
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
    centers_mm: Annotated[Value | None, FixedArray(COORDINATE, *_CENTERS, columns=_XYZ)] = key(
        "the position of each copy's origin. Two more columns are azimuth and elevation in radians, as in "
        "Verasonics' ElementPos. Default: one copy at the origin",
        None,
    )
    rotations_deg: Annotated[Value | None, FixedArray(_TURN, *_TRIPLES, columns=_XYZ)] = key(
        "rotations about the probe's x, then y, then z, before the translation: for all copies, or per copy",
        None,
    )
    normals: Annotated[Value | None, FixedArray(Limits(-1e6, 1e6), *_TRIPLES, columns=_NORMAL)] = key(
        "the direction in which each copy faces, as a vector of any length", None
    )
    azimuth_deg: Annotated[Value | None, FixedArray(_TURN, *_ANGLES, columns=("azimuth",))] = key(
        "the angle of each copy's normal from z toward +x", None
    )
    elevation_deg: Annotated[Value | None, FixedArray(Limits(-90, 90), *_ANGLES, columns=("elevation",))] = (
        key("the angle of each copy's normal from the xz plane toward +y", None)
    )
    toward_mm: Annotated[Value | None, FixedArray(COORDINATE, *_TRIPLES, columns=_XYZ)] = key(
        "the point that all copies face, or one per copy", None
    )

    @model_validator(mode="before")
    @classmethod
    def _warn_of_unused_columns(cls, raw: Any, info: ValidationInfo) -> Any:
        name = raw.get("centers_mm") if isinstance(raw, dict) else None
        if isinstance(name, str) and name.lower().endswith(TEXT_SUFFIXES) and not raw.keys() & _DIRECTIONS:
            with suppress(InputError, OSError), locate(info.context or Path(), name).open("rb") as file:
                if _DIRECTION_COLUMN.search(file.read(4096).replace(b"\0", b"")):
                    warnings.warn(
                        f"{name} has columns of directions, which centers_mm does not read, so the elements "
                        "face +z. Name the file in normals, or in azimuth_deg and elevation_deg, too.",
                        stacklevel=2,
                    )
        return raw

    @abstractmethod
    def shape(self) -> Surface | Elements:
        """One element about the origin, or several in their places."""

    def place(self) -> Elements:
        shape = self.shape()
        surfaces, centers, rotations = (
            ([shape], np.zeros((1, 3)), np.eye(3)[None]) if isinstance(shape, Surface) else shape
        )
        table = np.zeros((1, 3)) if self.centers_mm is None else np.atleast_2d(self.centers_mm.typical)
        if len(table) * len(surfaces) > MAX_ELEMENTS:
            raise Refusal(f"gives more than {MAX_ELEMENTS:,} elements. Use fewer.", "centers_mm")
        shifts = table[:, :3]
        turns = self._turns(shifts, table[:, 3:] / MM)
        return (
            surfaces * len(shifts),
            (centers @ turns.swapaxes(1, 2) + shifts[:, None]).reshape(-1, 3),
            (turns[:, None] @ rotations).reshape(-1, 3, 3),
        )

    def _turns(self, shifts: Array, angles: Array) -> Array:
        """The rotation matrix of each copy. `angles` holds any columns that follow the centres."""
        from scipy.spatial.transform import Rotation  # imported here: it is slow to load

        given = [name for name in _DIRECTIONS if getattr(self, name) is not None]
        given += ["the last two columns of centers_mm"] * bool(angles.size)
        if len(given) > 1 and given != ["azimuth_deg", "elevation_deg"]:
            raise Refusal(f"has its directions from {' and '.join(given)}. Keep one of them.")
        if angles.size:
            if (abs(angles) > np.array([2, 0.5]) * np.pi + 1e-3).any():
                raise Refusal(
                    "has azimuths or elevations in its last two columns that cannot be radians. Convert "
                    "them, or give degrees in azimuth_deg and elevation_deg.",
                    "centers_mm",
                )
            return rotations_toward(direction(*angles.T))
        if self.normals is not None:
            with under("normals"):
                return rotations_toward(self._rows("normals", len(shifts), 3))
        if self.toward_mm is not None:
            with under("toward_mm"):
                return rotations_toward(self._rows("toward_mm", len(shifts), 3) - shifts)
        if given and self.rotations_deg is None:
            azimuths, elevations = (self._rows(name, len(shifts), 1)[:, 0] for name in _DIRECTIONS[2:4])
            return rotations_toward(direction(azimuths, elevations))
        euler = self._rows("rotations_deg", len(shifts), 3)
        if self.rotations_deg is not None and _are_normals(
            np.degrees(np.atleast_2d(self.rotations_deg.typical))
        ):
            raise Refusal(
                f"holds only vectors of length 1, which are probably normals. {NORMALS_CURE} "
                "If they are angles, subtract 360 from a positive one.",
                "rotations_deg",
            )
        return Rotation.from_euler("xyz", euler).as_matrix()

    def _rows(self, name: str, copies: int, width: int) -> Array:
        value = getattr(self, name)
        rows = np.zeros((1, width)) if value is None else value.typical
        if width == 1 and rows.size != max(rows.shape, default=1):
            raise Refusal(f"has the shape {rows.shape}, but must be one row or one column.", name)
        if len(rows := rows.reshape(-1, width)) not in (1, copies):
            raise Refusal(
                f"has {len(rows)} rows for {copies} centres. Give one for all, or one for each.", name
            )
        return np.broadcast_to(rows, (copies, width)).copy()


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
    focus_mm: Focus = key("the radius of the concave curve along y. Default: straight", None)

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
    radius_mm: Focus = key("the radius of the sphere that it lies on. Default: flat", None)

    def shape(self) -> Surface:
        return Surface.ring(self.inner_diameter_mm * MM, self.outer_diameter_mm * MM, metres(self.radius_mm))


class File(ShapeTable):
    """One element for each surface of a CAD file."""

    kind: Literal["file"]
    path: Annotated[CadFile, CadPath()] = key("a .step, .stp, .iges, .igs, .3dm or .json file")
    facing: Literal["+z", "file"] | None = key("whether surfaces that face -z are flipped or kept", None)
    order: Literal["file", "position"] = key("how the elements are numbered", "file")

    def shape(self) -> Elements:
        return arrange(self.path.surfaces, self.facing, self.order)
