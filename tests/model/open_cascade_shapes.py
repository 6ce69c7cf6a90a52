"""Faces modelled in Open CASCADE as a user would model them, in mm."""

import numpy as np
from OCP.BRep import BRep_Builder
from OCP.BRepAlgoAPI import BRepAlgoAPI_Common, BRepAlgoAPI_Cut
from OCP.BRepBuilderAPI import (
    BRepBuilderAPI_MakeEdge,
    BRepBuilderAPI_MakeFace,
    BRepBuilderAPI_MakePolygon,
    BRepBuilderAPI_MakeWire,
    BRepBuilderAPI_NurbsConvert,
    BRepBuilderAPI_Transform,
)
from OCP.BRepPrimAPI import (
    BRepPrimAPI_MakeBox,
    BRepPrimAPI_MakeCylinder,
    BRepPrimAPI_MakePrism,
    BRepPrimAPI_MakeRevol,
)
from OCP.GC import GC_MakeArcOfCircle
from OCP.gp import gp_Ax1, gp_Ax2, gp_Ax3, gp_Circ, gp_Dir, gp_Elips, gp_Pnt, gp_Sphere, gp_Trsf, gp_Vec
from OCP.IGESControl import IGESControl_Writer
from OCP.Interface import Interface_Static
from OCP.STEPControl import STEPControl_StepModelType, STEPControl_Writer
from OCP.TopoDS import TopoDS_Compound

ORIGIN, Y, Z = gp_Pnt(0, 0, 0), gp_Dir(0, 1, 0), gp_Dir(0, 0, 1)
SAG = 30 - np.sqrt(30**2 - 3**2)


def polygon(corners):
    wire = BRepBuilderAPI_MakePolygon()
    for x, y in corners:
        wire.Add(gp_Pnt(x, y, 0))
    wire.Close()
    return BRepBuilderAPI_MakeFace(wire.Wire()).Face()


def rectangle():
    return polygon([(-1, -2), (1, -2), (1, 2), (-1, 2)])


def inside(curve):
    return BRepBuilderAPI_MakeFace(
        BRepBuilderAPI_MakeWire(BRepBuilderAPI_MakeEdge(curve).Edge()).Wire()
    ).Face()


def drilled(face, radius, x=0.0):
    return BRepAlgoAPI_Cut(
        face, BRepPrimAPI_MakeCylinder(gp_Ax2(gp_Pnt(x, 0, -1), Z), radius, 3).Shape()
    ).Shape()


def ring(inner):
    disc = inside(gp_Circ(gp_Ax2(ORIGIN, Z), 3))
    return drilled(disc, inner) if inner else disc


def arc(*places):
    points = (gp_Pnt(x, 0, 30 - np.sqrt(30**2 - x**2)) for x in places)
    return BRepBuilderAPI_MakeEdge(GC_MakeArcOfCircle(*points).Value()).Edge()


def bowl():
    return BRepPrimAPI_MakeRevol(arc(0, 1, 3), gp_Ax1(ORIGIN, Z)).Shape()


def cut_bowl():
    """The same bowl, from the equator of a sphere."""
    sphere = BRepBuilderAPI_MakeFace(gp_Sphere(gp_Ax3(gp_Pnt(0, 0, 30), Y, Z), 30)).Face()
    return BRepAlgoAPI_Common(
        sphere, BRepPrimAPI_MakeCylinder(gp_Ax2(gp_Pnt(0, 0, -1), Z), 3, 3).Shape()
    ).Shape()


def shell():
    return moved(BRepPrimAPI_MakePrism(arc(-3, 0, 3), gp_Vec(0, 2, 0)).Shape(), y=-1)


def box():
    return BRepPrimAPI_MakeBox(1, 2, 3).Shape()


def drilled_plate():
    return drilled(rectangle(), 0.01, 0.5)


def drilled_shell():
    return drilled(shell(), 0.3, 3)


def horseshoe():
    return polygon([(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)])


def catalogue():
    """Faces about the z axis, each with its area and the depth of its centroid."""
    half, turns = np.arcsin(0.1), np.arange(6) * np.pi / 3
    return [
        (rectangle(), 8, 0),
        (polygon([(2, 1), (-1, 2), (-2, -1), (1, -2)]), 10, 0),
        (polygon(np.c_[np.cos(turns), np.sin(turns)]), 1.5 * np.sqrt(3), 0),
        (ring(0), 9 * np.pi, 0),
        (ring(2), 5 * np.pi, 0),
        (inside(gp_Elips(gp_Ax2(ORIGIN, Z), 3, 1)), 3 * np.pi, 0),
        (BRepBuilderAPI_NurbsConvert(ring(0)).Shape(), 9 * np.pi, 0),
        (bowl(), 60 * np.pi * SAG, SAG / 2),
        (cut_bowl(), 60 * np.pi * SAG, SAG / 2),
        (shell(), 120 * half, 30 - 3 / half),
        (BRepBuilderAPI_NurbsConvert(shell()).Shape(), 120 * half, 30 - 3 / half),
    ]


def moved(shape, x=0.0, y=0.0, tilt=0.0):
    transform = gp_Trsf()
    transform.SetRotation(gp_Ax1(ORIGIN, Y), tilt)
    transform.SetTranslationPart(gp_Vec(x, y, 0))
    return BRepBuilderAPI_Transform(shape, transform).Shape()


def write(path, shapes, unit="MM"):
    builder, compound = BRep_Builder(), TopoDS_Compound()
    builder.MakeCompound(compound)
    for shape in shapes:
        builder.Add(compound, shape)
    if path.suffix.startswith(".ig"):
        writer = IGESControl_Writer(unit)
        writer.AddShape(compound)
    else:
        STEPControl_Writer()  # it registers the settings
        Interface_Static.SetCVal_s("write.step.unit", unit)
        writer = STEPControl_Writer()
        writer.Transfer(compound, STEPControl_StepModelType.STEPControl_AsIs)
    writer.Write(str(path))
    return path
