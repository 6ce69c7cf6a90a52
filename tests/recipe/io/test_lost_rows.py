"""No row or known column of a table is lost or misread without a message."""

import numpy as np
import pytest
from scipy.io import savemat
from scipy.spatial.transform import Rotation

from tests.recipe.io.test_input_files import CSV, ROWS, from_file, scatterers
from tests.recipe.io.test_saved_forms import CENTERS, centers_from, csv, save_73, tissues_from

NORMALS = np.array([[0.6, 0, 0.8], [0, -0.28, 0.96], [0.48, 0.6, 0.64]])


def named(*names, text=CSV):
    return "".join(f"{name},{line}\n" for name, line in zip(("name", *names), text.split(), strict=True))


def noted(*notes):
    return "".join(f"{line},{note}\n" for note, line in zip(("note", *notes), CSV.split(), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        named("#1", "#2", "#3"),
        named("#1", "wire", "#3") + "# old,0,0,9,1\n",
        noted('"two\nlines"', '5" deep', '"last'),
    ],
)
def test_names_and_notes_lose_no_row(load, tmp_path, text):
    (tmp_path / "s.csv").write_text(text)
    np.testing.assert_allclose(scatterers(load(from_file("s.csv"))), ROWS)


@pytest.mark.parametrize(
    "text",
    [
        noted('"a', "b", "c"),
        noted('"a', 'b"', "c"),
        named('"a', '"b"', "c"),
        named("#1", "2", "3"),
        named("#1", "#2", "#3").replace("-1.5", "?"),
    ],
)
def test_a_row_that_may_be_lost_is_named(refusal, tmp_path, text):
    (tmp_path / "s.csv").write_text(text)
    assert "s.csv, line 2" in refusal(from_file("s.csv"))


@pytest.mark.parametrize("names", [("#1", "#2", "#3"), ("#1", "b", "#3"), ("a", "b", "#3")])
def test_elements_may_be_named_with_a_hash(load, tmp_path, names):
    (tmp_path / "c.csv").write_text(named(*names, text=csv(CENTERS, "x,y,z\n")))
    np.testing.assert_allclose(load(centers_from("c.csv")).probe.centers, CENTERS * 1e-3, atol=1e-12)


def test_a_row_of_totals_is_no_scatterer(refusal, tmp_path):
    (tmp_path / "s.csv").write_text(named("a", "b", "c") + "Total,0.5,0.25,60.5,2.5\n")
    assert "line 5 holds the sums" in refusal(from_file("s.csv"))


def test_a_class_column_is_read_or_named(load, refusal, tmp_path):
    def table(name):
        (tmp_path / "t.csv").write_text(f"Label,EchogenicityDB,{name}\n0,-3,7\n1,2,9\n")
        return tissues_from("t.csv")

    np.save(tmp_path / "map.npy", np.eye(2, dtype=int))
    rows = [
        {"label": 0, "echogenicity_db": -3, "class_id": 7},
        {"label": 1, "echogenicity_db": 2, "class_id": 9},
    ]
    assert load(table("ClassID")).identity == load(tissues_from(rows)).identity != load(table("x")).identity
    for name in "Class No.", "clas_id":
        assert "Call it class_id" in refusal(table(name))


@pytest.mark.parametrize("save", [savemat, save_73])
def test_a_phantom_in_a_struct(load, refusal, tmp_path, save):
    phantom = {"Position": ROWS[:, :3], "amplitude": ROWS[:, 3:], "name": "wires"}
    save(tmp_path / "p.mat", {"fs": 1e8, "study": {"phantom": phantom}})
    np.testing.assert_array_equal(scatterers(load(from_file("p.mat"))), ROWS)
    save(tmp_path / "p.mat", {"a": phantom, "b": phantom})
    assert "2 phantoms" in refusal(from_file("p.mat"))


def test_normals_are_refused_with_the_rotation_that_gives_them(load, refusal, tmp_path):
    def turned(rotations):
        changes = centers_from(CENTERS.tolist())
        changes["probe"]["surfaces"][0]["rotations_deg"] = rotations
        return changes

    (tmp_path / "n.csv").write_text(csv(NORMALS * 5, "normal_x,normal_y,normal_z\n"))
    for rotations in "n.csv", NORMALS.tolist():
        assert "Give them as normals" in refusal(turned(rotations))
    angles = np.c_[-np.arcsin(NORMALS[:, 1]), np.arctan2(NORMALS[:, 0], NORMALS[:, 2]), np.zeros(3)]
    np.testing.assert_allclose(load(turned(np.degrees(angles).tolist())).probe.normals, NORMALS, atol=1e-12)
    tilt = Rotation.from_euler("x", 1, degrees=True).as_matrix()
    np.testing.assert_allclose(load(turned([1, 0, 0])).probe.normals[0], tilt[:, 2], atol=1e-12)
