"""Rhino's .3dm files, through rhino3dm."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from sirfarm.errors import InputError
from sirfarm.model.cad.common import HIDDEN, TRIMMED, Sheet, library
from sirfarm.model.layouts import MAX_ELEMENTS

_DEEPEST = 16  # blocks inside blocks
_NO_SURFACE = {
    *("Point", "PointSet", "Curve", "Annotation", "TextDot", "Hatch", "Light", "Detail", "ClipPlane"),
}


def read_rhino(data: bytes) -> list[Sheet]:
    rhino = library("rhino3dm")
    model = rhino.File3dm.FromByteArray(data)
    # A whole file ends in its own length.
    if model is None or len(data) not in (int.from_bytes(data[-size:], "little") for size in (4, 8)):
        raise InputError("this is no Rhino file, or it is damaged or cut short. Save it again.")
    unit = model.Settings.ModelUnitSystem
    if unit.name in ("None", "Unset", "CustomUnits"):
        raise InputError("the model has no standard unit. Set one in Rhino's document properties.")
    metres = rhino.UnitSystem.UnitScale(unit, rhino.UnitSystem.Meters)
    sheets = (
        sheet.scaled(metres)
        for item in model.Objects
        if not item.Attributes.IsInstanceDefinitionObject
        for sheet in _sheets(model, item, 0)
    )
    return list(islice(sheets, MAX_ELEMENTS + 1))


def _sheets(model: Any, item: Any, depth: int) -> Iterator[Sheet]:
    geometry, attributes = item.Geometry, item.Attributes
    name = f"the object {attributes.Name[:70]!r}" if attributes.Name else f"the object {attributes.Id}"
    kind = geometry.ObjectType.name
    if kind in _NO_SURFACE:
        return
    hidden_layers = [layer.Index for layer in model.Layers if not layer.Visible]
    if not attributes.Visible or attributes.LayerIndex in hidden_layers:
        raise InputError(f"{name} {HIDDEN}")
    if kind == "InstanceReference":
        yield from _block(model, geometry, name, depth)
    elif kind == "Surface":
        yield _sheet(name, geometry)
    elif kind in ("Brep", "Extrusion"):
        yield _face(name, geometry if kind == "Brep" else geometry.ToBrep(True))
    else:
        raise InputError(f"{name} is a {kind}, not a NURBS surface. Convert it, or delete it.")


def _block(model: Any, instance: Any, name: str, depth: int) -> Iterator[Sheet]:
    definition = model.InstanceDefinitions.FindId(instance.ParentIdefId)
    members = [] if definition is None else [model.Objects.FindId(id_) for id_ in definition.GetObjectIds()]
    matrix = np.array([[getattr(instance.Xform, f"M{i}{j}") for j in range(4)] for i in range(4)])
    if not members or None in members or depth >= _DEEPEST or (matrix[3] != (0, 0, 0, 1)).any():
        raise InputError(f"{name} is a block that is linked, empty or cannot be placed. Explode it.")
    for member in members:
        for sheet in _sheets(model, member, depth + 1):
            yield sheet.moved(matrix[:3, :3], matrix[:3, 3])._replace(name=f"{sheet.name} in {name}")


def _face(name: str, brep: Any) -> Sheet:
    if len(brep.Faces) != 1:
        raise InputError(
            f"{name} is a solid or a polysurface of {len(brep.Faces)} faces. Extract the faces that radiate, "
            "one per element, and delete the rest."
        )
    if not brep.IsSurface:
        raise InputError(f"{name} {TRIMMED}")
    face = brep.Faces[0]
    return _sheet(name, face.UnderlyingSurface())._replace(flipped=face.OrientationIsReversed)


def _sheet(name: str, surface: Any) -> Sheet:
    nurbs = surface.ToNurbsSurface()
    if nurbs is None:
        raise InputError(f"{name} is degenerate or has no NURBS form. Rebuild it.")
    points = nurbs.Points
    rows = [[points.GetControlPoint(i, j) for j in range(points.CountV)] for i in range(points.CountU)]
    net = np.array([[(p.X, p.Y, p.Z, p.W) for p in row] for row in rows])
    if net[..., 3].min() <= 0:
        raise InputError(f"{name} has a weight that is not above 0. Rebuild it.")
    # Rhino multiplies the points by their weights, and leaves out the first and the last knot.
    knots_u, knots_v = (np.pad(list(knots), 1, mode="edge") for knots in (nurbs.KnotsU, nurbs.KnotsV))
    return Sheet(name, net[..., :3] / net[..., 3:], net[..., 3], knots_u, knots_v)
