"""STEP and IGES as Open CASCADE writes them, against the closed forms of their shapes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sirfarm import InputError, Probe, Pulse, Surface, Transmits, simulate
from tests.model.cad_files import AREA, iges, nurbs_entity
from tests.needs import need

pytestmark = pytest.mark.extra  # on Linux, Open CASCADE needs the system's libGL


@pytest.fixture(scope="module")
def cad():
    try:
        from tests.model import open_cascade_shapes
    except ImportError:
        need(False, "Open CASCADE")
    return open_cascade_shapes


@pytest.mark.parametrize(
    ("suffix", "unit"), [(".step", "MM"), (".STP", "INCH"), (".igs", "MM"), (".iges", "M")]
)
def test_faces_keep_their_area_place_and_direction(cad, tmp_path, suffix, unit):
    faces, areas, depths = zip(*cad.catalogue(), strict=True)
    placed = [cad.moved(face, x=20 * n, tilt=0.3) for n, face in enumerate(faces)]
    probe = Probe.from_cad(
        cad.write(tmp_path / f"sonde ä{suffix}", placed, unit), facing="+z", order="position"
    )
    normal = np.array([np.sin(0.3), 0, np.cos(0.3)])
    assert_allclose(probe.areas * 1e6, areas, rtol=1e-6)
    assert_allclose(probe.normals, np.tile(normal, (len(faces), 1)), atol=1e-6)
    wanted = np.outer(20 * np.arange(len(faces)), [1, 0, 0]) + np.outer(depths, normal)
    assert_allclose(probe.centers * 1e3, wanted, atol=1e-5)


def test_a_revolved_bowl_echoes_like_the_built_in_one(cad, tmp_path):
    read = Probe.from_cad(cad.write(tmp_path / "bowl.igs", [cad.bowl()]), facing="+z")
    found, wanted = (
        simulate(probe, Pulse.gaussian(3e6, 0.6), Transmits([0]), [1e-3, 0, 15e-3], time_samples=300)
        for probe in (read, Probe(Surface.spherical_cap(6e-3, 30e-3)))
    )
    assert np.linalg.norm(found - wanted) < 2e-3 * np.linalg.norm(wanted)


def test_a_reversed_face_radiates_the_other_way(cad, tmp_path):
    faces = [
        cad.rectangle(),
        cad.moved(cad.rectangle(), x=9).Reversed(),
        cad.moved(cad.ring(0), x=20).Reversed(),
    ]
    probe = Probe.from_cad(cad.write(tmp_path / "a.step", faces), facing="file")
    assert_allclose(probe.normals[:, 2], [1, -1, -1])


@pytest.mark.parametrize(("header", "unit"), [((1, "INCH"), 0.0254), ((3, "UM"), 1e-6)])
def test_iges_units(cad, tmp_path, header, unit):
    wrapped = [nurbs_entity(status="00010000"), {"parameters": [143, 0, 1, 0]}]
    (tmp_path / "shell.igs").write_text(iges(wrapped, *header))
    assert_allclose(Probe.from_cad(tmp_path / "shell.igs").areas, AREA * unit**2, rtol=1e-9)


def test_an_iges_face_that_cannot_be_read_is_not_dropped(cad, tmp_path):
    (tmp_path / "a.igs").write_text(iges([nurbs_entity(), {"parameters": [120, 1, 1, 0, 1]}]))
    with pytest.raises(InputError, match="1 of its 2"):
        Probe.from_cad(tmp_path / "a.igs")


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ("box", "solid"),
        ("drilled_plate", "face 1 is trimmed"),
        ("drilled_shell", "trimmed"),
        ("horseshoe", "trimmed"),
    ],
)
def test_what_has_no_exact_form_is_refused(cad, tmp_path, shape, message):
    with pytest.raises(InputError, match=message):
        Probe.from_cad(cad.write(tmp_path / "a.step", [getattr(cad, shape)()]), facing="+z")


def test_a_damaged_file_loses_no_face_silently(cad, tmp_path):
    path = cad.write(tmp_path / "a.step", [cad.rectangle(), cad.moved(cad.bowl(), x=9)])
    text = path.read_text()
    for damaged, message in (
        (text[:-400], "cut short"),
        (text.replace("= PLANE(", "= PLAIN("), "1 of its 2|damaged"),
    ):
        path.write_text(damaged)
        with pytest.raises(InputError, match=message):
            Probe.from_cad(path, facing="+z")


def test_a_solid_that_iges_holds_as_loose_faces_is_refused(cad, tmp_path):
    with pytest.raises(InputError, match="solid"):
        Probe.from_cad(cad.write(tmp_path / "a.igs", [cad.box()]), facing="+z")
