"""A script that writes the faces of a STEP or IGES file as JSON, in mm. It does not import sirfarm.

A face becomes a ring (flat, or on a sphere), a NURBS with no trim, or neither if its trim cannot be removed.
"""

import json
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from OCP.BRep import BRep_Tool
from OCP.BRepAdaptor import BRepAdaptor_Curve, BRepAdaptor_Curve2d, BRepAdaptor_Surface
from OCP.BRepBuilderAPI import BRepBuilderAPI_Sewing
from OCP.BRepGProp import BRepGProp, BRepGProp_Face
from OCP.BRepTools import BRepTools, BRepTools_WireExplorer
from OCP.Geom import Geom_RectangularTrimmedSurface, Geom_TrimmedCurve
from OCP.GeomAbs import GeomAbs_SurfaceType
from OCP.GeomConvert import GeomConvert, GeomConvert_CompCurveToBSplineCurve
from OCP.gp import gp_Pnt, gp_Vec
from OCP.GProp import GProp_GProps
from OCP.IFSelect import IFSelect_ReturnStatus
from OCP.IGESControl import IGESControl_Reader
from OCP.STEPControl import STEPControl_Reader
from OCP.TopAbs import TopAbs_Orientation, TopAbs_ShapeEnum
from OCP.TopExp import TopExp_Explorer
from OCP.TopoDS import TopoDS

Json = dict[str, Any]

_TOLERANCE = 1e-4  # of a face's size: how far a trim may lie from the edge that stands for it
_SAMPLES = 17  # along an edge


def _parts(shape: Any, kind: str) -> Iterator[Any]:
    explorer = TopExp_Explorer(shape, getattr(TopAbs_ShapeEnum, f"TopAbs_{kind.upper()}"))
    cast = getattr(TopoDS, f"{kind}_s", None) or getattr(TopoDS, kind)  # by the version of OCP
    while explorer.More():
        yield cast(explorer.Current())
        explorer.Next()


def _along(curve: Any) -> np.ndarray:
    places = np.linspace(curve.FirstParameter(), curve.LastParameter(), _SAMPLES)
    return np.array([curve.Value(place).Coord() for place in places])


def _knots(spline: Any, axis: str) -> list[float]:
    numbers = range(1, getattr(spline, f"Nb{axis}Knots")() + 1)
    knot, multiplicity = getattr(spline, f"{axis}Knot"), getattr(spline, f"{axis}Multiplicity")
    return [knot(n) for n in numbers for _ in range(multiplicity(n))]


def describe(face: Any) -> Json:
    properties, place, normal = GProp_GProps(), gp_Pnt(), gp_Vec()
    BRepGProp.SurfaceProperties_s(face, properties, 1e-9)
    centroid, bounds = np.array(properties.CentreOfMass().Coord()), BRepTools.UVBounds_s(face)
    surface, slack = BRepAdaptor_Surface(face), _TOLERANCE * np.sqrt(abs(properties.Mass()))
    rims = [
        _along(BRepAdaptor_Curve(edge))
        for edge in _parts(face, "Edge")
        if not BRep_Tool.Degenerated_s(edge) and not BRep_Tool.IsClosed_s(edge, face)
    ]
    # The normal is taken on the boundary, since the middle of the parameters may lie outside the face.
    edges = [edge for edge in _parts(face, "Edge") if not BRep_Tool.Degenerated_s(edge)]
    uv = _along(BRepAdaptor_Curve2d(edges[0], face))[_SAMPLES // 2]
    BRepGProp_Face(face).Normal(*uv, place, normal)
    is_plane = surface.GetType() == GeomAbs_SurfaceType.GeomAbs_Plane
    if not is_plane and _follows_parameter_lines(face, surface, bounds, slack):
        shape: Json | None = _nurbs(face, bounds)
    else:  # exporters also write planes and spheres as NURBS, so they are recognized by their points
        grid = product(*(np.linspace(low, high, _SAMPLES) for low, high in np.reshape(bounds, (2, 2))))
        offsets = np.array([surface.Value(u, v).Coord() for u, v in grid]) - centroid
        axis = np.linalg.svd(offsets, full_matrices=False)[2][2]
        if abs(offsets @ axis).max() <= slack:
            shape = _flat_ring(rims, centroid, axis, slack) or _outline(face, rims, centroid, slack)
        else:
            shape = _spherical_ring(rims, centroid, offsets, slack)
    return {"area": abs(properties.Mass()), "place": place.Coord(), "normal": normal.Coord(), **(shape or {})}


def _follows_parameter_lines(face: Any, surface: Any, bounds: tuple[float, ...], slack: float) -> bool:
    for edge in _parts(face, "Edge"):
        for u, v in _along(BRepAdaptor_Curve2d(edge, face)):
            sides = (bounds[0], v), (bounds[1], v), (u, bounds[2]), (u, bounds[3])
            if min(surface.Value(u, v).Distance(surface.Value(*side)) for side in sides) > slack:
                return False
    return True


def _nurbs(face: Any, bounds: tuple[float, ...]) -> Json:
    whole = BRep_Tool.Surface_s(face)
    limits, own = np.reshape(whole.Bounds(), (2, 2)), np.reshape(bounds, (2, 2))
    for axis, period in enumerate(
        (whole.IsUPeriodic() and whole.UPeriod(), whole.IsVPeriodic() and whole.VPeriod())
    ):
        own[axis] = (
            (own[axis, 0], min(own[axis, 1], own[axis, 0] + period))
            if period
            else own[axis].clip(*limits[axis])
        )
    spline = GeomConvert.SurfaceToBSplineSurface_s(Geom_RectangularTrimmedSurface(whole, *own.ravel()))
    if spline.IsUPeriodic():
        spline.SetUNotPeriodic()
    if spline.IsVPeriodic():
        spline.SetVNotPeriodic()
    rows, columns = range(1, spline.NbUPoles() + 1), range(1, spline.NbVPoles() + 1)
    return {
        "points": [[spline.Pole(i, j).Coord() for j in columns] for i in rows],
        "weights": [[spline.Weight(i, j) for j in columns] for i in rows],
        "u": _knots(spline, "U"),
        "v": _knots(spline, "V"),
    }


def _diameters(
    rims: list[np.ndarray], origin: np.ndarray, axis: np.ndarray, slack: float
) -> list[float] | None:
    """The inner and outer diameter, if all rims are arcs of one or two circles about the axis."""
    radii = np.linalg.norm(np.cross(np.array(rims) - origin, axis), axis=-1)
    outer = radii.mean(1) > radii.max() - slack
    if not outer.any() or np.ptp(radii[outer]) > slack or (not outer.all() and np.ptp(radii[~outer]) > slack):
        return None
    return [0.0 if outer.all() else 2 * radii[~outer].mean(), 2 * radii[outer].mean()]


def _flat_ring(rims: list[np.ndarray], centroid: np.ndarray, axis: np.ndarray, slack: float) -> Json | None:
    diameters = _diameters(rims, centroid, axis, slack)
    return {"ring": diameters, "apex": centroid.tolist(), "axis": axis.tolist()} if diameters else None


def _spherical_ring(
    rims: list[np.ndarray], centroid: np.ndarray, offsets: np.ndarray, slack: float
) -> Json | None:
    """A bowl that was cut from a sphere across its parameter lines."""
    middle = np.linalg.lstsq(np.c_[2 * offsets, np.ones(len(offsets))], (offsets**2).sum(1))[0][:3]
    radii = np.linalg.norm(offsets - middle, axis=1)
    if np.ptp(radii) > slack:
        return None
    center, radius = centroid + middle, radii.mean()
    axis = (center - centroid) / np.linalg.norm(center - centroid)
    diameters = _diameters(rims, center, axis, slack)
    apex = (center - radius * axis).tolist()
    return {"ring": [*diameters, radius], "apex": apex, "axis": axis.tolist()} if diameters else None


def _outline(face: Any, rims: list[np.ndarray], centroid: np.ndarray, slack: float) -> Json | None:
    """A flat face: one bilinear patch for a convex quadrilateral, or else a fan from the centroid."""
    wires = list(_parts(face, "Wire"))
    if len(wires) > 1:
        return None
    explorer, curves = BRepTools_WireExplorer(wires[0], face), []
    while explorer.More():
        edge = explorer.Current()
        ends = BRep_Tool.Range_s(edge)
        curve = GeomConvert.CurveToBSplineCurve_s(Geom_TrimmedCurve(BRep_Tool.Curve_s(edge, *ends), *ends))
        curves.append(curve.Reversed() if edge.Orientation() == TopAbs_Orientation.TopAbs_REVERSED else curve)
        explorer.Next()
    corners = np.array([curve.StartPoint().Coord() for curve in curves])
    sides = np.roll(corners, -1, 0) - corners
    turns = np.cross(sides, np.roll(sides, -1, 0))
    if len(curves) == 4 and all(_is_straight(rim, slack) for rim in rims) and (turns @ turns[0] > 0).all():
        points = corners[[[0, 3], [1, 2]]].tolist()
        return {"points": points, "weights": [[1, 1]] * 2, "u": [0, 0, 1, 1], "v": [0, 0, 1, 1]}
    joined = GeomConvert_CompCurveToBSplineCurve(curves[0])
    if not all(joined.Add(curve, slack, True) for curve in curves[1:]):
        return None
    rim = joined.BSplineCurve()
    if rim.IsPeriodic():
        rim.SetNotPeriodic()
    numbers = range(1, rim.NbPoles() + 1)
    return {
        "points": [[centroid.tolist()] * len(numbers), [rim.Pole(n).Coord() for n in numbers]],
        "weights": [[rim.Weight(n) for n in numbers]] * 2,
        "u": [0, 0, 1, 1],
        "v": _knots(rim, ""),
    }


def _is_straight(points: np.ndarray, slack: float) -> bool:
    chord = points[-1] - points[0]
    return bool(abs(np.cross(points - points[0], chord)).max() < slack * np.linalg.norm(chord))


def _is_closed(shape: Any) -> bool:
    """Whether loose faces enclose a volume. IGES exporters write a solid that way by default."""
    sewing = BRepBuilderAPI_Sewing(1e-4)
    sewing.Add(shape)
    sewing.Perform()
    return bool(sewing.NbContigousEdges() and not sewing.NbFreeEdges())


def main(source: str, target: str) -> None:
    reader = STEPControl_Reader() if source.endswith(".step") else IGESControl_Reader()
    if reader.ReadFile(source) != IFSelect_ReturnStatus.IFSelect_RetDone:
        return
    reader.TransferRoots()
    shape = reader.OneShape()
    solids = 0 if shape.IsNull() else len(list(_parts(shape, "Solid"))) or _is_closed(shape)
    faces = [] if shape.IsNull() or solids else [describe(face) for face in _parts(shape, "Face")]
    Path(target).write_text(json.dumps({"solids": solids, "faces": faces}))


if __name__ == "__main__":
    main(*sys.argv[1:])
