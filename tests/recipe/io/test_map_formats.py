"""One map, saved in each format by that format's own library, gives the same phantom."""

import itertools
import pickle
import struct
import zlib
from importlib.util import find_spec

import nrrd
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from sirfarm import InputError
from sirfarm.recipe.io import file_sets
from sirfarm.recipe.io.grids import grid_files, read_grid_file
from tests.needs import need
from tests.recipe.parts.test_label_maps import LABELS, MIDDLE, classes, offsets, part

VOLUME = LABELS.astype(np.uint8)
PAGE = VOLUME[0]
THICK = {"phantom.y_mm": [-5, 5]}


@pytest.fixture
def itk():
    need(find_spec("SimpleITK"), "SimpleITK")
    import SimpleITK

    return SimpleITK


def read(path):
    files = grid_files("map", lambda member: ("", read_grid_file(member)))
    return files.collect(path.name, "path", path.parent).summaries[0]


def palette(values):
    image = Image.fromarray(values)
    image.putpalette(np.random.default_rng(0).bytes(768))
    return image


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_medical_formats_agree_with_nifti(load, tmp_path, itk, order):
    rng = np.random.default_rng(order)
    directions, sizes = np.eye(3)[:, order] * rng.choice([-1, 1], 3), rng.integers(2, 8, 3) / 4
    image = itk.GetImageFromArray(VOLUME.T)
    image.SetSpacing(sizes.tolist())
    image.SetDirection(directions.ravel().tolist())
    names = ["m.nii", "m.nrrd", "m.nhdr", "m.mha", "m.mhd"]
    for name in names:
        itk.WriteImage(image, str(tmp_path / name), bool(order[0]))
    steps = (directions * sizes).T * [-1, -1, 1] * 1000
    header = {"space": "right-anterior-superior", "space directions": steps, "space units": ["microns"] * 3}
    nrrd.write(str(tmp_path / "ras.nrrd"), VOLUME, header)
    recipes = [load(part(name) | THICK) for name in (*names, "ras.nrrd")]
    for path in tmp_path.iterdir():
        path.unlink()  # the data files travel with the recipe
    left, back, up = directions * sizes @ (offsets(VOLUME.shape) + 0.49).T
    for recipe in pickle.loads(pickle.dumps(recipes)):
        assert classes(recipe, np.column_stack([left, -up, back]) + MIDDLE) == VOLUME.ravel().tolist()
        assert recipe.identity == recipes[0].identity


SAVERS = {
    "grey.png": lambda path: Image.fromarray(PAGE).save(path, dpi=(300, 300)),
    "deep.PNG": lambda path: Image.fromarray(PAGE.astype(np.uint16)).save(path),
    "rgba.png": lambda path: Image.fromarray(PAGE).convert("RGBA").save(path),
    "palette.png": lambda path: palette(PAGE).save(path, bits=4),
    "palette.tif": lambda path: palette(PAGE).save(path),
    "rgb.tif": lambda path: Image.fromarray(PAGE).convert("RGB").save(path),
    "lzw.tiff": lambda path: Image.fromarray(PAGE).save(path, compression="tiff_lzw"),
    "float.tif": lambda path: tifffile.imwrite(path, PAGE.astype(">f8"), compression="zlib"),
    "turned.tif": lambda path: tifffile.imwrite(path, np.rot90(PAGE), extratags=[(274, "H", 1, 6)]),
    "bare.nrrd": lambda path: nrrd.write(str(path), PAGE, index_order="C"),
    "map.mat": lambda path: scipy.io.savemat(path, {"labels": PAGE}),
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_flat_map_lies_like_a_picture(load, refusal, tmp_path, name):
    SAVERS[name](tmp_path / name)
    points = np.insert(offsets(PAGE.shape)[:, ::-1], 1, 0, axis=1) + MIDDLE
    assert classes(load(part(name, voxel_mm=1)), points) == PAGE.ravel().tolist()
    assert "voxel_mm is missing" in refusal(part(name))


@pytest.mark.parametrize("name", ["m.nii", "m.nrrd", "m.mha", "m.mhd"])
def test_a_flat_medical_map_lies_like_a_picture(load, tmp_path, itk, name):
    image = itk.GetImageFromArray(PAGE)
    image.SetSpacing([0.5, 2])
    itk.WriteImage(image, str(tmp_path / name))
    points = np.insert((offsets(PAGE.shape)[:, ::-1] + 0.49) * [0.5, 2], 1, 0, axis=1) + MIDDLE
    assert classes(load(part(name)), points) == PAGE.ravel().tolist()


def test_tiff_stacks_keep_their_pages_and_calibration(load, tmp_path):
    imagej = {"axes": "ZYX", "unit": "um", "spacing": 500}
    tifffile.imwrite(tmp_path / "j.tif", VOLUME, imagej=True, resolution=(1 / 250, 1 / 2000), metadata=imagej)
    ome = {"axes": "ZYX", "PhysicalSizeZ": 500, "PhysicalSizeY": 2000, "PhysicalSizeX": 250}
    tifffile.imwrite(tmp_path / "o.ome.tif", VOLUME, photometric="minisblack", metadata=ome)
    first, *others = map(Image.fromarray, VOLUME)
    first.save(tmp_path / "lzw.tif", save_all=True, append_images=others, compression="tiff_lzw")
    for page in VOLUME:
        tifffile.imwrite(tmp_path / "added.tif", page, append=True)
    sizes = [0.5, 2, 0.25]
    points = ((offsets(VOLUME.shape) + 0.49) * sizes)[:, [2, 0, 1]] + MIDDLE
    given = [part(name, voxel_mm=sizes) for name in ("lzw.tif", "added.tif")]
    for changes in part("j.tif"), part("o.ome.tif"), *given:
        assert classes(load(changes), points) == VOLUME.ravel().tolist()


@pytest.mark.parametrize("depth", [1, 2, 4])
def test_shallow_grey_levels_are_not_stretched(tmp_path, depth):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    header = b"IHDR" + struct.pack(">IIBBBBB", 2, 1, depth, 0, 0, 0, 0)
    pixels = b"IDAT" + zlib.compress(bytes([0, 1 << (8 - depth)]))
    (tmp_path / "m.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, (header, pixels, b"IEND"))))
    assert read(tmp_path / "m.png").values.tolist() == [[1, 0]]


def test_values_need_not_be_labels(tmp_path):
    speeds = 1540.25 + VOLUME.astype(np.float32)
    nrrd.write(str(tmp_path / "speed.nrrd"), speeds, {"spacings": [1, 2, 3]})
    grid = read(tmp_path / "speed.nrrd")
    np.testing.assert_array_equal(grid.values, speeds)
    assert grid.spacing == (1e-3, 2e-3, 3e-3)
    Image.fromarray(PAGE > 5).save(tmp_path / "mask.png")
    np.testing.assert_array_equal(read(tmp_path / "mask.png").values.astype(np.uint8), PAGE > 5)


@pytest.mark.parametrize("name", ["m.png", "m.tif", "m.nrrd", "m.mha"])
@pytest.mark.parametrize("compressed", [False, True])
def test_a_file_that_is_cut_short_is_refused(tmp_path, itk, name, compressed):
    values = np.random.default_rng(0).integers(0, 9, (6, 30, 30), np.uint8)
    path = tmp_path / name
    itk.WriteImage(itk.GetImageFromArray(values[0] if name == "m.png" else values), str(path), compressed)
    assert read(path).values.size in (values.size, values[0].size)
    content = path.read_bytes()
    for share in 0.1, 0.5, 0.9:
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(InputError, match=name):
            read(path)


def test_colours_and_layers_are_refused(refusal, tmp_path):
    for name in "m.png", "m.tif":
        palette(PAGE).convert("RGB").save(tmp_path / name)
        assert "is in colour" in refusal(part(name, voxel_mm=1))
    nrrd.write(str(tmp_path / "m.nrrd"), VOLUME, {"kinds": ["list", "domain", "domain"]})
    assert "channels or layers" in refusal(part("m.nrrd", voxel_mm=1))


def test_a_data_file_is_watched_like_its_header(load, refusal, tmp_path, itk, monkeypatch):
    header = (
        "NDims = 2\nDimSize = 2 1\nElementType = MET_USHORT\nElementByteOrderMSB = True\nHeaderSize = -1\n"
    )
    (tmp_path / "m.mhd").write_text(header + "ElementDataFile = the data.raw\n", newline="\r\n")
    assert "the data.raw" in refusal(part("m.mhd", voxel_mm=1))
    (tmp_path / "the data.raw").write_bytes(b"title\0\1\0\2")
    assert "voxel_mm is missing" in refusal(part("m.mhd"))
    assert read(tmp_path / "m.mhd").values.ravel().tolist() == [1, 2]
    monkeypatch.setattr(file_sets, "MAX_CARRIED_BYTES", 0)
    recipe = load(part("m.mhd", voxel_mm=1))
    (tmp_path / "the data.raw").write_bytes(b"title\0\2\0\2")
    with pytest.raises(InputError, match="has changed"):
        classes(recipe, MIDDLE)


def test_previews_beside_the_maps_of_a_folder_are_not_read(load, tmp_path):
    (tmp_path / "maps").mkdir()
    Image.fromarray(PAGE * 0 + 2).save(tmp_path / "maps/a.png")
    assert classes(load(part("maps", voxel_mm=1)), MIDDLE) == [2]
    np.save(tmp_path / "maps/b.npy", [[1]])
    recipe = load(part("maps", voxel_mm=1))
    assert [classes(recipe, MIDDLE, index) for index in range(8)] == [[1]] * 8
