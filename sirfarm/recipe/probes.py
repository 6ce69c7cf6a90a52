"""The kinds of `[probe]`."""

from abc import abstractmethod
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from sirfarm.model.layouts import MAX_ELEMENTS, MAX_RINGS
from sirfarm.model.overlaps import find_overlap
from sirfarm.model.probe import Probe
from sirfarm.model.surface import Surface
from sirfarm.model.surface_windows import SurfaceWindow
from sirfarm.recipe.key_errors import Refusal, under
from sirfarm.recipe.keys import Fixed, OneOf, Table, key
from sirfarm.recipe.scanner.probe_surfaces import FixedArray, Focus, Radius, ShapeTable, Size, metres
from sirfarm.recipe.units import MM
from sirfarm.recipe.values import Limits, Value

_LONGEST_ARRAY_MM = 1000
_COUNT = Limits(1, MAX_ELEMENTS, whole=True)
_PITCH = Limits(0.01, 100)
_Window = Literal["cosine", "hann", "hamming", "blackman"] | None
_Counts = Annotated[Value, FixedArray(_COUNT, ((2,),), "two numbers, [nx, ny]")]
_Gaps = Annotated[Value | None, FixedArray(_COUNT, ((None,),), "a list such as [8, 16, 24]")]
_Length = Annotated[float | None, Fixed(Limits(0.001, _LONGEST_ARRAY_MM))]
_IN_A_FILE = "or the path of a .npy, .mat or .csv file"


class ProbeTable(Table):
    kind: str
    preset: str | None = key("the name of a commercial probe, which fills the other keys", None)
    baffle: Literal["soft", "rigid"] = key("the baffle condition around the elements", "soft")
    width_window: _Window = key("the apodization across each element's width", None)
    height_window: _Window = key("the apodization along each element's height", None)
    radial_window: _Window = key("the apodization from each element's middle outward", None)

    @abstractmethod
    def geometry(self) -> Probe: ...

    def build(self) -> Probe:
        probe = self.geometry()
        if not (self.width_window or self.height_window or self.radial_window):
            return probe
        return probe._with_apodization({s: self._window(probe, s) for s in dict.fromkeys(probe.surfaces)})

    def _window(self, probe: Probe, surface: Surface) -> SurfaceWindow:
        return SurfaceWindow.over(
            surface._outline(), self.width_window, self.height_window, self.radial_window
        )


class _Row(Table):
    """The keys of a single row of elements."""

    elements: Annotated[int, Fixed(_COUNT)] = key("the number of elements")
    pitch_mm: Annotated[float, Fixed(_PITCH)] = key(
        "the distance between the centres of neighbouring elements"
    )
    width_mm: Size = key("an element's size along x")
    height_mm: Size = key("an element's size along y")
    elevation_focus_mm: Focus = key(
        "the elements' radius of curvature along y; without it they are flat", None
    )

    @model_validator(mode="after")
    def _check_row(self) -> Self:
        _check_spacing(self.elements, self.pitch_mm, self.width_mm)
        if self.height_mm < self.width_mm / 20:
            raise _tiny("height_mm", self.height_mm)
        if self.elevation_focus_mm is not None and self.elevation_focus_mm <= self.height_mm / 2:
            raise Refusal(
                f"is {self.elevation_focus_mm:g}, but no arc of that radius spans probe.height_mm "
                f"({self.height_mm:g}). Make it more than half the height.",
                "elevation_focus_mm",
            )
        return self

    def _sizes(self) -> dict:
        lengths = ("pitch", "width", "height", "elevation_focus")
        return {name: metres(getattr(self, f"{name}_mm")) for name in lengths}


class Linear(_Row, ProbeTable):
    """A linear or phased array along x."""

    kind: Literal["linear"]

    def geometry(self) -> Probe:
        return Probe.linear(self.elements, **self._sizes(), baffle=self.baffle)


class Convex(_Row, ProbeTable):
    """A row curved about (0, 0, -radius). Pitch and width are arcs at y = 0."""

    kind: Literal["convex"]
    radius_mm: Radius = key("the radius of curvature of the row")

    def geometry(self) -> Probe:
        if (self.elements - 1) * self.pitch_mm + self.width_mm > 2 * np.pi * self.radius_mm * (1 + 1e-9):
            raise Refusal(
                f"is {self.radius_mm:g}, so the elements would go more than once round. Check that it is in "
                "mm, or use fewer elements.",
                "radius_mm",
            )
        return Probe.convex(self.elements, **self._sizes(), radius=self.radius_mm * MM, baffle=self.baffle)


class Matrix(ProbeTable):
    """A flat grid. x runs fastest."""

    kind: Literal["matrix"]
    elements: _Counts = key("the number of elements along x and along y, as [nx, ny]")
    pitch_mm: Annotated[Value, FixedArray(_PITCH, ((), (2,)), "one number, or one for x and one for y")] = (
        key("the distance between the centres of neighbouring elements")
    )
    width_mm: Size = key("an element's size along x")
    height_mm: _Length = key("an element's size along y. Default: the width", None)
    gaps_x: _Gaps = key("after how many columns a pitch is left empty", None)
    gaps_y: _Gaps = key("after how many rows a pitch is left empty", None)
    mask: Annotated[
        Value | None, FixedArray(Limits(0, 1, whole=True), ((None, None),), f"ny lists of nx, {_IN_A_FILE}")
    ] = key("1 where there is an element and 0 where there is none", None)

    def geometry(self) -> Probe:
        (nx, ny), gaps_x, gaps_y = (_whole(value) for value in (self.elements, self.gaps_x, self.gaps_y))
        pitch_x, pitch_y = np.broadcast_to(self.pitch_mm.typical, 2).tolist()
        _check_spacing(nx + len(gaps_x), pitch_x / MM, self.width_mm)
        height_key = "width_mm" if self.height_mm is None else "height_mm"
        _check_spacing(ny + len(gaps_y), pitch_y / MM, getattr(self, height_key), height_key)
        for key_name, gaps, number in (("gaps_x", gaps_x, nx), ("gaps_y", gaps_y, ny)):
            if max(gaps, default=0) >= number:
                raise Refusal(f"holds {max(gaps)}, but a gap must lie among the {number} elements.", key_name)
        return Probe.matrix(
            (nx, ny),
            pitch=(pitch_x, pitch_y),
            width=self.width_mm * MM,
            height=metres(self.height_mm),
            gaps_x=gaps_x,
            gaps_y=gaps_y,
            mask=None if self.mask is None else self.mask.typical,
            baffle=self.baffle,
        )


class RowColumn(ProbeTable):
    """Two crossed arrays of strips: first those side by side along x, then those along y."""

    kind: Literal["row-column"]
    elements: _Counts = key("the number of strips side by side along x and along y, as [nx, ny]")
    pitch_mm: Annotated[float, Fixed(_PITCH)] = key("the distance between the centres of neighbouring strips")
    width_mm: Size = key("a strip's width")
    height_mm: _Length = key("a strip's length. Default: each spans the other array", None)

    def geometry(self) -> Probe:
        counts = _whole(self.elements)
        _check_spacing(max(counts), self.pitch_mm, self.width_mm)
        if self.height_mm is not None and self.height_mm < self.width_mm / 20:
            raise _tiny("height_mm", self.height_mm)
        pitch, width, height = self.pitch_mm * MM, self.width_mm * MM, metres(self.height_mm)
        return Probe.row_column(counts, pitch=pitch, width=width, height=height, baffle=self.baffle)

    def _window(self, probe: Probe, surface: Surface) -> SurfaceWindow:
        if surface is probe.surfaces[0]:
            return super()._window(probe, surface)
        return SurfaceWindow.over(
            surface._outline(), self.height_window, self.width_window, self.radial_window
        )


class Annular(ProbeTable):
    """Concentric rings, from the inside out. Windows span the whole face."""

    kind: Literal["annular"]
    elements: Annotated[int | None, Fixed(Limits(1, MAX_RINGS, whole=True))] = key(
        "the number of rings of equal area", None
    )
    diameter_mm: Annotated[float | None, Fixed(Limits(0.05, 500))] = key("the diameter that they fill", None)
    kerf_mm: Annotated[float, Fixed(Limits(0, 100))] = key("the gap between them", 0)
    rings_mm: Annotated[
        Value | None,
        FixedArray(
            Limits(0, 500), ((None, 2),), f"a list of [inner, outer], {_IN_A_FILE}", ("inner", "outer")
        ),
    ] = key("each ring's inner and outer diameter, in place of the three keys above", None)
    focus_mm: Focus = key("the radius of the sphere that the rings lie on; without it they are flat", None)

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        self.require_one_of("elements", "rings_mm")
        self.require_one_of("diameter_mm", "rings_mm")
        return self

    def geometry(self) -> Probe:
        return Probe.annular(
            (self.elements or 0) if self.rings_mm is None else self.rings_mm.typical,
            diameter=metres(self.diameter_mm),
            kerf=self.kerf_mm * MM,
            focus=metres(self.focus_mm),
            baffle=self.baffle,
        )

    def _window(self, probe: Probe, surface: Surface) -> SurfaceWindow:
        return super()._window(probe, probe.surfaces[-1])


class Custom(ProbeTable):
    """Any surfaces, in any places."""

    kind: Literal["custom"]
    surfaces: list[Annotated[ShapeTable, OneOf(ShapeTable)]] = key("at least one [[probe.surfaces]] table")

    def geometry(self) -> Probe:
        if not self.surfaces:
            raise Refusal("is empty. Add a [[probe.surfaces]] table.", "surfaces")
        surfaces: list[Surface] = []
        centers, rotations = [], []
        for index, table in enumerate(self.surfaces):
            with under("surfaces", index):
                shapes, places, turns = table.place()
                _refuse_overlap(shapes, places, turns, "centers_mm" if table.centers_mm else "")
            surfaces += shapes
            centers.append(places)
            rotations.append(turns)
            if len(surfaces) > MAX_ELEMENTS:
                raise Refusal(f"gives more than {MAX_ELEMENTS:,} elements. Use fewer.", "surfaces")
        elements = surfaces, np.concatenate(centers), np.concatenate(rotations)
        if len(self.surfaces) > 1:
            _refuse_overlap(*elements, "surfaces")
        return Probe(*elements, baffle=self.baffle)


def _refuse_overlap(
    surfaces: list[Surface], centers: np.ndarray, rotations: np.ndarray, key_name: str
) -> None:
    if overlap := find_overlap(surfaces, centers, rotations):
        cause = (
            "The centres look like metres: multiply them by 1000 to give mm."
            if overlap.suggests_factor_of_1000
            else "Check that centres and sizes are both in mm, and that width and height are not swapped."
        )
        raise Refusal(
            f"makes the elements overlap: {overlap.first} and {overlap.second} are "
            f"{overlap.distance / MM:.3g} mm apart, but {overlap.size / MM:.3g} mm wide. {cause}",
            key_name,
        )


def _whole(value: Value | None) -> list[int]:
    return [] if value is None else value.typical.astype(int).tolist()


def _tiny(key_name: str, size_mm: float) -> Refusal:
    return Refusal(f"is {size_mm:g}, tiny beside the probe's other sizes. Check that it is in mm.", key_name)


def _check_spacing(elements: int, pitch_mm: float, size_mm: float, key_name: str = "width_mm") -> None:
    if size_mm > pitch_mm * (1 + 1e-12):
        raise Refusal(
            f"is {size_mm:g}, wider than probe.pitch_mm ({pitch_mm:g}), so elements would overlap. "
            "Make it at most the pitch.",
            key_name,
        )
    if size_mm < pitch_mm / 500:
        raise _tiny(key_name, size_mm)
    if elements * pitch_mm > _LONGEST_ARRAY_MM:
        raise Refusal(
            f"is {pitch_mm:g}, which makes {elements} elements longer than {_LONGEST_ARRAY_MM} mm. "
            "Check that it is in mm, or use fewer elements.",
            "pitch_mm",
        )
