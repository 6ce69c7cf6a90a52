import json
import sys

import numpy as np
import pytest
import rhino3dm as rhino
from numpy.testing import assert_allclose

from sirfarm import InputError, Probe
from tests.model.cad_files import (
    AREA,
    CENTROID,
    NORMAL,
    POINTS,
    SHELL,
    WEIGHTS,
    iges,
    matrix_entity,
    nurbs_entity,
)

QUARTER_TURN = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
MIRROR = np.diag([-1, 1, 1])
REVOLVED = {"parameters": [120, 1, 1, 0, 1]}
ORIGIN = rhino.Point3d(0, 0, 0)


@pytest.fixture
def read(tmp_path):
    def read(suffix, content, **options):
        path = tmp_path / f"sonde ä{suffix}"
        if isinstance(content, rhino.File3dm):
            assert content.Write(str(path))
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Probe.from_cad(path, **options)

    return read


def assert_shell(probe, unit=1e-3, center=CENTROID, normal=NORMAL, element=0):
    assert_allclose(probe.areas[element], AREA * unit**2, rtol=1e-12)
    assert_allclose(probe.centers[element] / unit, center, atol=1e-11)
    assert_allclose(probe.normals[element], normal, atol=1e-12)


def document(*surfaces, units="mm"):
    return json.dumps({"units": units, "surfaces": surfaces}, ensure_ascii=False, indent=1)


def shell_at(points):
    return SHELL | {"control_points": points.tolist()}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_json_in_any_encoding(read, encoding):
    assert_shell(read(".JSON", document(SHELL, units="in").replace("\n", "\r\n").encode(encoding)), 0.0254)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps({"surfaces": [SHELL]}), "units and surfaces"),
        (document(SHELL, units="furlong"), "must be m, cm"),
        (document(SHELL, units="m"), "Check the file's units"),
        (document(), "0 surfaces"),
        (document(SHELL | {"trims": []}), "Wandler ä.*unknown key 'trims'"),
        (document(SHELL | {"knots_u": [0, 1]}), "Wandler ä.*knots_u must hold"),
        (document(SHELL | {"weights": [[True, 1]] * 3}), "plain numbers"),
        (document(shell_at(POINTS * [1, 0, 1])), "Wandler ä.*degenerate"),
        (document(SHELL, shell_at(POINTS[::-1])), r"surfaces\[1\].*duplicate"),
        (document(SHELL).replace('"units"', '"units": "m", "units"'), "twice"),
        (document(SHELL)[:-9], "not valid JSON"),
    ],
)
def test_faulty_json_is_refused_by_name(read, text, message):
    with pytest.raises(InputError, match=f"sonde ä.json: .*{message}"):
        read(".json", text)


def test_a_surface_that_faces_away_needs_a_decision(read):
    backward = document(shell_at(POINTS[::-1]))
    with pytest.raises(InputError, match=r"Wandler ä.*faces −z"):
        read(".json", backward)
    assert_shell(read(".json", backward, facing="+z"))
    assert_shell(read(".json", backward, facing="file"), normal=-NORMAL)


def test_copies_share_a_surface_and_can_be_numbered_by_position(read):
    shifts = np.array([[5, 4, 0], [0, 4, 0], [5, 0, 0], [0, 0, 0]])
    probe = read(".json", document(*(shell_at(POINTS + shift) for shift in shifts)), order="position")
    assert_allclose(probe.centers * 1e3, shifts[::-1] + CENTROID, atol=1e-12)
    assert len(set(probe.surfaces)) == 1
    assert_allclose(probe.sizes[0] * 1e3, [2 * np.sqrt(2), 3])


@pytest.mark.parametrize(
    ("header", "unit"),
    [((2, "MM"), 1e-3), ((1, "INCH"), 0.0254), ((3, "UM"), 1e-6), ((10, "CM", 4.0), 0.0025)],
)
def test_iges_units_and_scale(read, header, unit):
    assert_shell(read(".igs", iges([nurbs_entity()], *header)), unit)


@pytest.mark.parametrize(("ending", "encoding"), [("\r\n", "utf-8-sig"), ("", "ascii"), ("\n\n", "utf-16")])
def test_iges_as_other_systems_save_it(read, ending, encoding):
    assert_shell(read(".iges", iges([nurbs_entity()]).replace("\n", ending).encode(encoding)))


def test_iges_transformations_apply_from_the_inside_out(read):
    entities = [
        {"parameters": [110, "unreadable"]},
        nurbs_entity(transform=5, status="01010000"),
        matrix_entity(np.eye(3), [1, 0, 0], transform=7),
        matrix_entity(MIRROR, [0, 0, 2]),
        {"parameters": [144, 3, 0, 0, 0], "transform": 11},
        matrix_entity(QUARTER_TURN, [0, 0, 0]),
    ]
    probe = read(".igs", iges(entities))
    assert len(probe) == 1
    center = QUARTER_TURN @ (MIRROR @ np.add(CENTROID, [1, 0, 0]) + [0, 0, 2])
    assert_shell(probe, center=center, normal=QUARTER_TURN @ MIRROR @ NORMAL)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (iges([nurbs_entity(ranges=(0, 0.5, 0, 1))]), "SHELL.*trimmed"),
        (iges([nurbs_entity(ranges=())]), "too few"),
        (iges([nurbs_entity(POINTS * [1, 0, 1])]), "SHELL.*degenerate"),
        (iges([nurbs_entity(status="01000000")]), "SHELL.*hidden"),
        (iges([nurbs_entity(ranges=(0, 0.5, 0, 1)), REVOLVED]), "SHELL.*trimmed"),
        (iges([nurbs_entity(status="01000000"), REVOLVED]), "D1 is hidden"),
        (iges([nurbs_entity(), REVOLVED], scale=2.0), "scale is 2"),
        (iges([nurbs_entity(), {"parameters": [128, "x"]}]), "D3.*damaged"),
        (iges([nurbs_entity(transform=3), matrix_entity(np.eye(3), [0, 0, 0], transform=3)]), "loop"),
        (iges([nurbs_entity()], 1, "MM"), "contradict"),
        (iges([nurbs_entity()])[:-162], "cut short"),
        ("solid probe\n", "line 1"),
    ],
    ids=lambda value: value[:20],
)
def test_faulty_iges_is_refused_by_name(read, text, message):
    with pytest.raises(InputError, match=message):
        read(".igs", text)


def rhino_shell():
    surface = rhino.NurbsSurface.Create(3, True, 3, 2, 3, 2)
    for index in np.ndindex(3, 2):
        surface.Points[index] = rhino.Point4d(*POINTS[index] * WEIGHTS[index], WEIGHTS[index])
    for knots, values in ((surface.KnotsU, (0, 0, 1, 1)), (surface.KnotsV, (0, 1))):
        for index, value in enumerate(values):
            knots[index] = value
    return surface


def rhino_model(*geometries, unit="Millimeters", visible=True):
    model = rhino.File3dm()
    model.Settings.ModelUnitSystem = getattr(rhino.UnitSystem, unit)
    attributes = rhino.ObjectAttributes()
    attributes.Name, attributes.Visible = "lens", visible
    for geometry in geometries:
        model.Objects.Add(geometry, attributes)
    return model


def test_rhino_surfaces_in_the_models_unit(read):
    guide = rhino.LineCurve(ORIGIN, rhino.Point3d(1, 0, 0))
    assert_shell(read(".3dm", rhino_model(guide, rhino_shell(), unit="Inches")), 0.0254)


def test_a_flipped_rhino_face_radiates_the_other_way(read):
    brep = rhino.Brep.CreateFromSurface(rhino_shell())
    assert_shell(read(".3dm", rhino_model(brep)))
    brep.Flip()
    assert_shell(read(".3dm", rhino_model(brep), facing="file"), normal=-NORMAL)


def test_a_rhino_sphere_keeps_its_area_and_its_outside(read):
    probe = read(".3dm", rhino_model(rhino.Sphere(ORIGIN, 2).ToBrep()))
    assert_allclose(probe.areas, 16e-6 * np.pi, rtol=1e-12)
    assert probe.clear_of([[3e-3, 0, 0], [1e-3, 0, 0]], 5e-4).tolist() == [True, False]


def test_a_rhino_extrusion_is_read_unless_its_layer_is_hidden(read):
    tube = rhino.Extrusion.CreateCylinderExtrusion(rhino.Cylinder(rhino.Circle(2), 3), False, False)
    model = rhino_model()
    layer = rhino.Layer()
    layer.Name = "elements"
    attributes = rhino.ObjectAttributes()
    attributes.LayerIndex = model.Layers.Add(layer)
    model.Objects.Add(tube, attributes)
    assert_allclose(read(".3dm", model).areas, 12e-6 * np.pi, rtol=1e-12)
    model.Layers[0].Visible = False
    with pytest.raises(InputError, match="hidden"):
        read(".3dm", model)


def test_rhino_blocks_are_placed(read):
    model = rhino_model()
    index = model.InstanceDefinitions.Add(
        "e", "", "", "", ORIGIN, (rhino_shell(),), (rhino.ObjectAttributes(),)
    )
    mirror = rhino.Transform.Identity()
    mirror.M00 = -1
    for transform in (rhino.Transform.Translation(5, 0, 1), mirror):
        model.Objects.AddInstanceObject(
            rhino.InstanceReference(model.InstanceDefinitions[index].Id, transform)
        )
    probe = read(".3dm", model)
    assert len(probe) == 2
    assert_shell(probe, center=np.add(CENTROID, [5, 0, 1]))
    assert_shell(probe, center=MIRROR @ CENTROID, normal=MIRROR @ NORMAL, element=1)


def test_what_rhino_cannot_give_exactly_is_refused_by_name(read):
    disc = rhino.Brep.CreateTrimmedPlane(rhino.Plane.WorldXY(), rhino.Circle(2).ToNurbsCurve())
    box = rhino.Brep.CreateFromBoundingBox(rhino.BoundingBox(0, 0, 0, 1, 1, 1))
    mesh = rhino.Mesh()
    for corner in np.eye(3):
        mesh.Vertices.Add(*corner)
    mesh.Faces.AddFace(0, 1, 2)
    for model, message in (
        (rhino_model(disc), "'lens' is trimmed"),
        (rhino_model(box), "'lens' is a solid"),
        (rhino_model(mesh), "'lens' is a Mesh"),
        (rhino_model(rhino_shell(), visible=False), "'lens' is hidden"),
        (rhino_model(rhino_shell(), unit="None"), "no standard unit"),
    ):
        with pytest.raises(InputError, match=message):
            read(".3dm", model)


def test_a_damaged_rhino_file_is_refused(read, tmp_path):
    rhino_model(rhino.Sphere(ORIGIN, 9).ToBrep(), rhino_shell()).Write(str(tmp_path / "whole.3dm"))
    data = (tmp_path / "whole.3dm").read_bytes()
    place = data.rindex(np.float64(3).tobytes())
    for damaged in (data[:-40], data[:place] + np.float64(3.5).tobytes() + data[place + 8 :]):
        with pytest.raises(InputError, match="damaged"):
            read(".3dm", damaged)


@pytest.mark.parametrize(("suffix", "module"), [(".3dm", "rhino3dm"), (".igs", "pyiges")])
def test_a_missing_extra_is_named(read, monkeypatch, suffix, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"pip install 'sirfarm\[cad\]'"):
        read(suffix, "anything")
