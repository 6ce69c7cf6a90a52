"""Label maps put each tissue where the file says, however the file was saved."""

import itertools
import pickle

import nibabel
import numpy as np
import pytest

from sirfarm.recipe.io.grids import grid

LABELS = np.arange(1, 25).reshape(2, 3, 4)
TISSUES = [{"label": label, "echogenicity_db": -label} for label in range(1, 25)]
MIDDLE = np.array([0, 0, 12.5])


def part(path="map.npy", tissues=TISSUES, **keys):
    return {"phantom.parts.1": {"kind": "label-map", "path": path, "tissues": tissues, **keys}}


def classes(recipe, points_mm, index=0):
    return recipe.draw(index).phantom.classes(np.reshape(points_mm, (-1, 3)) * 1e-3)[0].tolist()


def offsets(shape):
    """Of each voxel from the middle of its grid, in voxels."""
    return np.array(list(np.ndindex(*shape))) - (np.array(shape) - 1) / 2


def test_an_array_has_the_axes_of_a_label(load, tmp_path):
    np.save(tmp_path / "map.npy", LABELS)
    points = (offsets(LABELS.shape) * [3, 2, 0.4])[:, [1, 2, 0]] + MIDDLE
    recipe = load(part(voxel_mm=[3, 2, 0.4]))
    (tmp_path / "map.npy").unlink()
    recipe = pickle.loads(pickle.dumps(recipe))
    assert classes(recipe, points) == LABELS.ravel().tolist()
    np.testing.assert_allclose(recipe.draw(0).phantom.echogenicity(points * 1e-3), -LABELS.ravel(), atol=1e-5)
    assert classes(recipe, [[3.01, 0, 12], [0, 0.81, 12], [0, 0, 15.51]]) == [0, 0, 0]


def test_a_flat_map_runs_through_y_and_its_axes_can_be_named(load, tmp_path):
    np.save(tmp_path / "map.npy", [[1, 2], [3, 0]])
    corners = [[x, 0.9, z] for z in (12, 13) for x in (-0.5, 0.5)]
    assert classes(load(part(voxel_mm=1)), corners) == [1, 2, 3, 0]
    assert classes(load(part(voxel_mm=1, axes=["-x", "z"])), corners) == [3, 1, 0, 2]


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_nifti_lies_as_an_axial_view_whatever_its_order_and_unit(load, tmp_path, order):
    rng = np.random.default_rng(order)
    unit, factor = [("mm", 1), ("meter", 1e-3), ("micron", 1e3)][order[0]]
    steps = np.eye(3)[:, order] * rng.uniform(0.5, 2, 3) * rng.choice([-1, 1], 3)
    kind = nibabel.Nifti2Image if order[1] == 0 else nibabel.Nifti1Image
    image = kind(LABELS[..., None].astype("f4"), nibabel.affines.from_matvec(steps * factor, [9, -80, 3]))
    image.header.set_xyzt_units(unit)
    image.to_filename(tmp_path / "map.nii.gz")
    for inward in (-0.49, 0.49):
        right, forward, up = steps @ (offsets(LABELS.shape) + inward).T
        points = np.column_stack([-right, -up, -forward]) + MIDDLE
        assert (
            classes(load(part("map.nii.gz") | {"phantom.y_mm": [-5, 5]}), points) == LABELS.ravel().tolist()
        )


def test_one_nifti_slice_lies_in_the_imaging_plane(load, tmp_path):
    coronal = np.array([[[1, 2]], [[3, 4]]], np.uint8)
    nibabel.Nifti1Image(coronal, np.diag([1, 9, 3, 1])).to_filename(tmp_path / "map.nii")
    corners = [[x, 0, z] for z in (9.6, 15.4) for x in (-0.9, 0.9)]
    assert classes(load(part("map.nii")), corners) == [4, 2, 3, 1]


def test_placement_and_tissues_follow_their_recorded_draws(load, tmp_path):
    np.save(tmp_path / "a.npy", [[0, 300]])
    np.save(tmp_path / "b.npy", [[300, 0]])
    tissues = [{"label": 300, "class_id": 4, "echogenicity_db": {"uniform": [-20, -1]}}]
    center = [{"uniform": [-2, 2]}, 0, {"uniform": [10, 15]}]
    keys = {"center_mm": center, "rotation_deg": {"uniform": [-180, 180]}, "scale": {"uniform": [1, 2]}}
    recipe = load(part({"choice": ["a.npy", "b.npy"]}, tissues, voxel_mm=1, **keys))
    for scene in map(recipe.draw, range(10)):
        drawn = {name.removeprefix("phantom.parts.1."): value for name, value in scene.parameters.items()}
        along = np.array([np.cos(drawn["rotation"]), 0, -np.sin(drawn["rotation"])]) * (1 - 2 * drawn["path"])
        points = drawn["center"] + np.outer([0.99e-3, 1.01e-3, -0.5e-3], along) * drawn["scale"]
        assert scene.phantom.classes(points)[0].tolist() == [4, 0, 0]
        assert scene.phantom.echogenicity(points)[0] == pytest.approx(drawn["tissues.300.echogenicity"])


def test_the_identity_follows_the_labels_and_tissues_not_their_form(load, tmp_path):
    np.save(tmp_path / "map.npy", [[1, 2, 2], [1, 1, 2]])
    inline = [{"label": 1, "echogenicity_db": -3.5, "class_id": 9}, {"label": 2, "echogenicity_db": -np.inf}]
    identity = load(part(tissues=inline, voxel_mm=1)).identity
    np.save(tmp_path / "map.npy", np.asfortranarray([[1, 2, 2], [1, 1, 2]], ">f4"))
    text = 'Tissues\r\nName;Label;Echogenicity (dB);Class ID\r\n"bile; clear";2;-inf;2\r\nfoie;1;-3,5;9\r\n'
    (tmp_path / "t.csv").write_text(text, encoding="utf-16")
    assert load(part(tissues="t.csv", voxel_mm=1)).identity == identity
    assert load(part(tissues=[inline[0], TISSUES[1]], voxel_mm=1)).identity != identity
    np.save(tmp_path / "map.npy", [[1, 2, 2], [1, 2, 2]])
    assert load(part(tissues=inline, voxel_mm=1)).identity != identity


@pytest.mark.parametrize(
    ("labels", "keys", "words"),
    [
        ([[1, 77], [0, 99]], {}, "no tissue for label 77, 99 of"),
        ([[1, 1.5]], {}, "holds 1.5"),
        ([[1, -1]], {}, "holds -1"),
        ([[1, np.nan]], {}, "holds nan"),
        ([1, 2], {}, "2 or 3 axes"),
        ([[1, None]], {}, "other than numbers"),
        ([[1]], {"voxel_mm": [1, 1, 1]}, "one size or 2"),
        ([[1]], {"axes": ["x", "y"]}, "each of x, z"),
        ([[1]], {"tissues": TISSUES[:1] * 2}, "label 1 twice"),
        ([[1]], {"tissues": [{"label": 1, "echogenicity": 0}]}, "tissues[0].echogenicity is not a known key"),
        ([[1]], {"tissues": [{"label": 256, "echogenicity_db": 0}]}, "Give it a class_id"),
    ],
)
def test_a_bad_map_or_table_is_named(refusal, tmp_path, labels, keys, words):
    np.save(tmp_path / "map.npy", labels)
    assert words in refusal(part(**{"voxel_mm": 1, **keys}))


def test_unlisted_labels_take_the_default_tissue(load, refusal, tmp_path):
    np.save(tmp_path / "map.npy", [[0, 1, 7, 9]])
    points = np.array([[x, 0, 12.5] for x in (-1.5, -0.5, 0.5, 1.5)])
    default = {"echogenicity_db": {"uniform": [-9, -3]}}
    recipe = pickle.loads(pickle.dumps(load(part(tissues=TISSUES[:1], voxel_mm=1, default_tissue=default))))
    scene = recipe.draw(0)
    drawn = [scene.parameters[f"phantom.parts.1.tissues.{label}.echogenicity"] for label in (7, 9)]
    assert drawn[0] != drawn[1]
    np.testing.assert_allclose(scene.phantom.echogenicity(points * 1e-3), [0, -1, *drawn], atol=1e-5)
    assert classes(recipe, points) == [0, 1, 7, 9]
    np.save(tmp_path / "map.npy", [[0, 1, 7, 900]])
    alone = {"kind": "label-map", "path": "map.npy", "voxel_mm": 1, "default_tissue": default}
    assert "Give it a class_id" in refusal({"phantom.parts.1": alone})
    merged = load({"phantom.parts.1": alone, "phantom.parts.1.default_tissue.class_id": 4})
    assert classes(merged, points) == [0, 4, 4, 4]


def test_bad_files_are_named(refusal, tmp_path, monkeypatch):
    np.save(tmp_path / "map.npy", LABELS)
    assert "voxel_mm is missing" in refusal(part())
    path = tmp_path / "map.nii.gz"
    nibabel.Nifti1Image(LABELS.astype("u1"), np.eye(4) + 0.3 * np.eye(4, k=1)).to_filename(path)
    assert "sheared" in refusal(part(path.name))
    nibabel.Nifti1Image(LABELS.astype("u1"), np.eye(4)).to_filename(path)
    path.write_bytes(path.read_bytes()[:-6])
    assert "cannot be read" in refusal(part(path.name))
    monkeypatch.setattr(grid, "MAX_VOXELS", 23)
    assert "within 23 voxels" in refusal(part(voxel_mm=1))
