"""Exported labels are read back with other libraries, and lie where the phantom put them."""

import json

import nibabel
import numpy as np
import pytest
import SimpleITK
from PIL import Image

import sirfarm
from sirfarm.export import folder
from sirfarm.recipe import load_recipe
from tests.export.conftest import export
from tests.stores import TINY, digests, simulate_store

GRID = "pixel_mm = [0.1, 0.1, 0.05]\nx_mm = [-4, 4]\n"
CENTER = (0.8, 5.0)  # x and z in mm
SEGMENTED = (
    TINY[: TINY.index('[[phantom.parts]]\nkind = "ellipsoid"')].replace(
        "[medium]", "[acquisition]\nframes = 2\n[medium]"
    )
    + f'[[phantom.parts]]\nkind = "ellipsoid"\ncenter_mm = [{CENTER[0]}, 0, {CENTER[1]}]\nradius_mm = 0.6\n'
    + "echogenicity_db = -12\nclass_id = 7\n"
    + f'[labels.bmode]\nkind = "image"\nsequence = "input"\n{GRID}[labels.mask]\nkind = "classes"\n{GRID}'
    + f'[labels.view]\nkind = "field-of-view"\nsequence = "input"\n{GRID}'
    + f'[labels.power]\nkind = "echogenicity"\n{GRID}[labels.speed]\nkind = "sound-speed"\npixel_mm = 1\n'
)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return simulate_store(tmp_path_factory.mktemp("segmented"), SEGMENTED, samples=5)


def picture(path):
    with Image.open(path) as image:
        return np.array(image)


def test_png_has_grey_levels_over_the_dynamic_range_and_masks_as_they_are(store, tmp_path):
    sample = sirfarm.open(store)[3]
    export(store, "png", tmp_path / "a", "--sample", "3")
    export(store, "png", tmp_path / "b", "--dynamic-range", "30", "--max-db", "-5", "--field-of-view", "view")
    bmode, view = sample["bmode"][1], sample["view"][1]
    expected = np.interp(bmode, [bmode.max() - 60, bmode.max()], [0, 255])
    np.testing.assert_allclose(picture(tmp_path / "a/bmode/000003_1.png"), expected, atol=0.501)
    assert 0 < view.mean() < 1
    expected = np.interp(bmode, [-35, -5], [0, 255]) * view
    np.testing.assert_allclose(picture(tmp_path / "b/bmode/000003_1.png"), expected, atol=0.501)
    np.testing.assert_array_equal(picture(tmp_path / "a/mask/000003_0.png"), sample["mask"][0])
    assert np.unique(picture(tmp_path / "a/power/000003_0.png")).tolist() in ([0, 76, 128], [0, 77, 128])
    speeds = picture(tmp_path / "a/speed/000003_0.png") / 10
    np.testing.assert_allclose(speeds, sample["parameters"]["sound_speed"], atol=0.051)


@pytest.mark.parametrize("size", [None, "57x130"])
def test_a_nifti_mask_has_the_shapes_place_and_area_in_itk(store, tmp_path, size):
    options = ["--sample", "0", "--label", "mask", *(["--size", size] if size else [])]
    export(store, "nifti", tmp_path, *options)
    image = SimpleITK.ReadImage(tmp_path / "mask/000000.nii.gz")[:, :, :, 0]
    assert image.GetSize() == ((57, 130, 1) if size else (80, 60, 1))
    shapes = SimpleITK.LabelShapeStatisticsImageFilter()
    shapes.Execute(image)
    np.testing.assert_allclose(shapes.GetCentroid(7), [*CENTER, 0], atol=0.02)
    area = shapes.GetNumberOfPixels(7) * np.prod(image.GetSpacing()[:2])
    assert area == pytest.approx(np.pi * 0.6**2, rel=0.04)


def test_an_exported_volume_is_the_same_phantom_as_a_label_map(tmp_path):
    start = TINY[: TINY.index('[[phantom.parts]]\nkind = "ellipsoid"')]
    label = '[labels.mask]\nkind = "classes"\npixel_mm = [0.2, 0.1, 0.25]\ny_mm = [-0.5, 0.5]\n'
    shape = '[[phantom.parts]]\nkind = "ellipsoid"\ncenter_mm = [0.8, 0.3, 5]\nradius_mm = 0.6\n'
    shape += "echogenicity_db = -9\n"
    store = simulate_store(tmp_path, start + shape + label, samples=1)
    export(store, "nifti", tmp_path / "out")
    part = '[[phantom.parts]]\nkind = "label-map"\npath = "out/mask/000000.nii.gz"\ncenter_mm = [0, 0, 5.5]\n'
    part += "tissues = [{ label = 0, echogenicity_db = 0 }, { label = 1, echogenicity_db = -9 }]\n"
    (tmp_path / "again.toml").write_text(f"{start}{part}{label}")
    recipe = load_recipe(tmp_path / "again.toml")
    mask = sirfarm.open(store)[0]["mask"]
    assert mask.any()
    np.testing.assert_array_equal(recipe.render_labels(recipe.draw(0), {})["mask"], mask)


def test_resizing_keeps_the_mean_power(store, tmp_path):
    export(store, "npy", tmp_path, "--size", "20x15", "--label", "bmode,power", "--sample", "2")
    for name in ("bmode", "power"):
        resized, stored = np.load(tmp_path / name / "000002.npy"), sirfarm.open(store)[2][name]
        assert resized.shape == (2, 15, 20)
        assert np.mean(10 ** (resized / 10)) == pytest.approx(np.mean(10 ** (stored / 10)), rel=0.03)
    x = json.loads((tmp_path / "bmode.json").read_text())["axes"]["x"]
    assert x == pytest.approx({"first_m": -3.8e-3, "pixel_m": 0.4e-3, "count": 20})


def test_every_shape_and_type_of_label_is_written_or_named(labelled, tmp_path):
    sample = sirfarm.open(labelled)[1]
    facts = {
        f: json.loads(export(labelled, f, tmp_path / f, "--json").stdout) for f in ("png", "nifti", "npy")
    }
    assert [facts[form]["left_out"] for form in facts] == [
        ["mask", "flow", "Bright-points"],
        ["Bright-points"],
        [],
    ]
    for name in facts["npy"]["labels"]:
        np.testing.assert_array_equal(np.load(tmp_path / f"npy/{name}/000001.npy"), sample[name])
    for name in facts["nifti"]["labels"]:
        image = nibabel.load(tmp_path / f"nifti/{name}/000001.nii.gz")
        values = np.moveaxis(np.asarray(image.dataobj), (3, 1, 0), range(3))
        np.testing.assert_array_equal(values.reshape(sample[name].shape), sample[name])
        assert image.header.get_zooms()[3] == pytest.approx(1 / 500)
    np.testing.assert_array_equal(
        *(picture(tmp_path / f"png/{n}/000001_2.png") for n in ("image", "complex"))
    )
    export(labelled, "nifti", tmp_path / "small", "--size", "5x3")
    assert nibabel.load(tmp_path / "small/flow/000001.nii.gz").shape == (5, 3, 1, 3, 3)


@pytest.mark.parametrize(("form", "suffix"), [("png", ".png"), ("nifti", ".nii.gz")])
def test_nnunet_gets_a_case_per_frame_with_classes_that_have_no_gap(store, tmp_path, form, suffix):
    export(store, form, tmp_path, "--layout", "nnunet", "--sample", "1")
    export(store, form, tmp_path, "--layout", "nnunet")
    assert json.loads((tmp_path / "dataset.json").read_text()) == {
        "channel_names": {"0": "bmode"},
        "labels": {"background": 0, "class_7": 1},
        "numTraining": 10,
        "file_ending": suffix,
    }
    image = SimpleITK.ReadImage(tmp_path / f"imagesTr/sample_000004_1_0000{suffix}")
    mask = SimpleITK.ReadImage(tmp_path / f"labelsTr/sample_000004_1{suffix}")
    assert (image.GetSize(), image.GetSpacing()) == (mask.GetSize(), mask.GetSpacing())
    np.testing.assert_array_equal(
        SimpleITK.GetArrayFromImage(mask).squeeze(), sirfarm.open(store)[4]["mask"][1] / 7
    )
    folds = json.loads((tmp_path / "splits_final.json").read_text())
    assert [fold["val"] for fold in folds] == [[f"sample_00000{i}_{k}" for k in (0, 1)] for i in range(5)]


def test_an_interrupted_export_resumes_and_other_options_are_not_mixed_in(store, tmp_path, monkeypatch):
    def write(target, *rest, whole=folder.write_new):
        if target.name == "000001_1.png":
            raise KeyboardInterrupt
        whole(target, *rest)

    out = tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setattr(folder, "write_new", write)
        assert "resumes" in export(store, "png", out, status=1).stderr
    assert "Wrote 39 of 50" in export(store, "png", out).stdout
    export(store, "png", tmp_path / "unbroken")
    assert digests(out) == digests(tmp_path / "unbroken")
    for form, options in [("png", ["--dynamic-range", "40"]), ("npy", []), ("png", ["--layout", "nnunet"])]:
        assert "same options" in export(store, form, out, *options, status=2).stderr
    (out / "mask/notes.txt").write_text("mine")
    assert "notes.txt" in export(store, "png", out, status=2).stderr


@pytest.mark.parametrize(
    ("form", "options", "message"),
    [
        ("png", "--size 0x5", "WIDTHxHEIGHT"),
        ("png", "--dynamic-range nan", "above 0"),
        ("png", "--label absent", "one of: bmode, mask"),
        ("png", "--sequence input", "--label"),
        ("png", "--field-of-view mask", "one of: view"),
        ("zea", "--max-db 3", "--max-db applies only"),
        ("npy", "--layout nnunet", "does not read"),
        ("png", "--layout nnunet --label bmode", 'one label of kind "classes"'),
        ("png", "--layout nnunet --label speed,mask", "different pixels"),
    ],
)
def test_bad_options_are_named_before_anything_is_written(store, tmp_path, form, options, message):
    assert message in export(store, form, tmp_path / "out", *options.split(), status=2).stderr
    assert not (tmp_path / "out").exists()
