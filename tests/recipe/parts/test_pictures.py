"""Pictures give the echogenicity that they show, where they show it."""

import pickle
import shutil

import numpy as np
import pytest
from PIL import Image

from sirfarm import InputError
from sirfarm.recipe.io import file_sets, pictures

# No flip or turn maps it onto itself. With the box of 10 by 15 mm, a pixel is 5 mm square.
SHADES = np.array([[0, 51], [102, 153], [204, 255]], np.uint8)
DB = SHADES / 255 * 40 - 40
CENTERS = np.array([[x, 0.3, z] for z in (7.5, 12.5, 17.5) for x in (-2.5, 2.5)]) * 1e-3


def part(path="a.png", **keys):
    return {"phantom.parts.1": {"kind": "picture", "path": path, **keys}}


def seen(recipe, index=0):
    return recipe.draw(index).phantom.echogenicity(CENTERS).reshape(3, 2)


@pytest.fixture
def picture(tmp_path):
    Image.fromarray(SHADES).save(tmp_path / "a.png")


def test_scatterers_are_scaled_by_the_shade_over_them(load, picture):
    positions, plain = load({"phantom.parts.1": None}).draw(1).scatterers()
    moved, scaled = load(part()).draw(1).scatterers()
    rows, columns = ((positions[:, 2] - 5e-3) // 5e-3).astype(int), (positions[:, 0] > 0).astype(int)
    np.testing.assert_array_equal(moved, positions)
    np.testing.assert_allclose(scaled / plain, 10 ** (DB[rows, columns] / 20))


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        *((f"a.{suffix}", "L") for suffix in ("PNG", "bmp", "gif", "pgm", "tif")),
        *(("a.png", mode) for mode in ("RGB", "RGBA", "LA", "P", "I;16")),
        *(("a.tiff", mode) for mode in ("CMYK", "I;16", "I;16B", "F")),
        ("a.pgm", "I;16"),
    ],
)
def test_every_mode_is_read_as_it_looks(load, tmp_path, name, mode):
    if mode == "P":
        image = Image.frombytes("P", (2, 3), bytes([5, 4, 3, 2, 1, 0]))
        image.putpalette(np.repeat(SHADES.ravel()[::-1], 3).tolist())
    elif mode.startswith("I"):
        deep = (SHADES * np.uint16(257)).astype(">u2" if "B" in mode else "<u2")
        image = Image.frombytes(mode, (2, 3), deep.tobytes())
    else:
        image = Image.fromarray(SHADES / np.float32(255) if mode == "F" else SHADES).convert(mode)
    image.save(tmp_path / name)
    np.testing.assert_allclose(seen(load(part(name))), DB, atol=1e-4)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
@pytest.mark.parametrize(
    ("orientation", "stored"),
    [(2, SHADES[:, ::-1]), (3, SHADES[::-1, ::-1]), (5, SHADES.T), (6, SHADES.T[::-1]), (8, SHADES[::-1].T)],
)
def test_a_turned_photograph_is_upright(load, tmp_path, suffix, orientation, stored):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(stored.repeat(16, 0).repeat(16, 1)).save(tmp_path / f"a.{suffix}", exif=exif)
    recipe = load(part(f"a.{suffix}", fit="contain"))
    np.testing.assert_allclose(seen(recipe), DB, atol=0.5)


def test_what_is_transparent_leaves_the_phantom_alone(load, tmp_path):
    alpha = np.array([[0, 255], [51, 255], [255, 0]], np.uint8)
    Image.fromarray(np.dstack([SHADES] * 3 + [alpha])).save(tmp_path / "a.png")
    recipe = load(part(class_id=7))
    expected = 20 * np.log10(1 + alpha / 255 * (10 ** (DB / 20) - 1))
    np.testing.assert_allclose(seen(recipe), expected, atol=1e-4)
    assert recipe.draw(0).phantom.classes(CENTERS)[0].tolist() == [0, 7, 7, 7, 7, 0]


def test_a_large_picture_is_averaged(load, tmp_path, monkeypatch):
    monkeypatch.setattr(pictures, "LONGEST_SIDE", 3)
    Image.fromarray(np.tile(np.uint8([[0, 255]]), (12, 4))).save(tmp_path / "a.png")
    np.testing.assert_allclose(seen(load(part())), -20, atol=1e-3)


def test_fits_shades_and_turns(load, picture):
    at = np.array([[-1, 0, 11.6], [3, 0, 14.4], [-4.5, 0, 12.4], [1, 0, 15]]) * 1e-3
    for fit, expected in (
        ("crop", [-24, -16, -24, 0]),
        ("contain", [-40, 0, 0, 0]),
        ("stretch", [-40, 0, -24, 0]),
    ):
        phantom = load(part(size_mm=[10, 4], fit=fit)).draw(0).phantom
        np.testing.assert_allclose(phantom.echogenicity(at), expected, atol=1e-4, err_msg=fit)
    linear = load(part(shades="amplitude", echogenicity_db=[-np.inf, 0]))
    np.testing.assert_allclose(10 ** (seen(linear) / 20), SHADES / 255, atol=1e-6)
    # A quarter turn takes the bottom row toward +x, and the left column deeper.
    turned = load(part(rotation_deg=90)).draw(0).phantom
    assert turned.echogenicity(np.array([[4e-3, 0, 15e-3]])) == pytest.approx(DB[2, 0])


def test_flips_are_drawn_and_recorded(load, picture):
    recipe, found = load(part(flip=["x", "z"])), set()
    for index in range(24):
        x, z = (int(recipe.draw(index).parameters[f"phantom.parts.1.flip_{axis}"]) for axis in "xz")
        np.testing.assert_allclose(seen(recipe, index), DB[:: 1 - 2 * z, :: 1 - 2 * x], atol=1e-4)
        found.add((x, z))
    assert len(found) == 4


@pytest.fixture
def album(tmp_path):
    (tmp_path / "album/sub").mkdir(parents=True)
    for name, shade in (("sub/c.png", 255), ("a.PNG", 102), ("B.Tiff", 0)):
        Image.new("L", (4, 4), shade).save(tmp_path / "album" / name)
    for name in ("._a.png", ".DS_Store", "Thumbs.db", "README.txt"):
        (tmp_path / "album" / name).write_text("no picture")
    (tmp_path / "album/sub/loop").symlink_to(tmp_path / "album")
    return tmp_path / "album"


def test_a_folder_is_drawn_from_in_sorted_order_and_travels_with_the_recipe(load, album):
    packed = pickle.dumps(load(part("album")))
    shutil.rmtree(album)
    recipe = pickle.loads(packed)
    drawn = {
        (int(recipe.draw(i).parameters["phantom.parts.1.path"]), seen(recipe, i)[0, 0]) for i in range(20)
    }
    assert drawn == {(0, -40), (1, -24), (2, 0)}


def test_a_large_folder_is_read_by_path_and_checked(load, album, monkeypatch):
    carried = load(part("album"))
    monkeypatch.setattr(file_sets, "MAX_CARRIED_BYTES", 10)
    recipe = load(part("album"))
    assert recipe.identity == carried.identity
    assert (album / "a.PNG").read_bytes() not in pickle.dumps(recipe)
    index = next(i for i in range(20) if recipe.draw(i).parameters["phantom.parts.1.path"] == 1)
    assert seen(recipe, index)[0, 0] == -24
    Image.new("L", (4, 4), 7).save(album / "a.PNG")
    pictures.read_picture.cache_clear()
    with pytest.raises(InputError, match=r"a\.PNG has changed"):
        seen(recipe, index)
    assert load(part("album")).identity != recipe.identity


def test_bad_pictures_are_named_before_the_run(refusal, album, tmp_path, monkeypatch):
    noise = np.random.default_rng(0).integers(0, 256, (64, 64), np.uint8)
    for name in ("cut.jpg", "cut.png"):
        Image.fromarray(noise).save(album / name)
        (album / name).write_bytes((album / name).read_bytes()[:1500])
    (album / "page.gif").write_text("<html>")
    message = refusal(part("album"))
    assert all(word in message for word in ("parts[1].path", "cut.jpg", "cut.png", "page.gif"))
    (tmp_path / "empty").mkdir()
    assert "holds no picture" in refusal(part("empty"))
    assert "does not exist" in refusal(part("absent"))
    assert "amplitude" in refusal(part("album/a.PNG", echogenicity_db=[-np.inf, 0]))
    assert "center_mm" in refusal(part("album/a.PNG", center_mm=[0, 0, 200]))
    monkeypatch.setattr(file_sets, "MAX_FILES", 2)
    assert "over 2" in refusal(part("album"))
    monkeypatch.setattr(pictures, "MAX_PIXELS", 15)
    assert "over 15 pixels" in refusal(part("album/a.PNG"))
