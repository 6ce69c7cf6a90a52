import unicodedata

import hdf5storage
import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from sirfarm import InputError
from sirfarm.recipe import load_recipe
from tests.recipe.documents import BASE, changed, to_toml
from tests.recipe.io.test_input_files import CSV, ROWS, SAVED_FORMS, delays_from, from_file, scatterers

TIMES = np.arange(81) / 50  # µs
WAVE = np.exp(-(((TIMES - 0.8) / 0.16) ** 2)) * np.cos(10 * np.pi * (TIMES - 0.8))
CENTERS = np.array([[-1.5, 0.25, 0], [0, 0.5, 0], [1.5, -0.25, 0.125]])
DELAYS = np.array([[0, 0.5, 0.75, 1.25], [2, 0, 1, 3]])


def csv(rows, header=""):
    return header + "".join(",".join(map(repr, row)) + "\n" for row in np.asarray(rows).tolist())


def waveform_from(path, rate=50):
    return {"pulse": {"kind": "sampled", "path": path, "sampling_frequency_mhz": rate}}


def centers_from(path):
    square = {"kind": "rectangle", "width_mm": 0.2, "height_mm": 0.2, "centers_mm": path}
    return {"probe": {"kind": "custom", "surfaces": [square]}}


def weights_from(path):
    return {"sequences.input": {"kind": "custom", "delays_us": DELAYS.tolist(), "apodization": path}}


def tissues_from(path):
    return {"phantom.parts.1": {"kind": "label-map", "path": "map.npy", "voxel_mm": 2, "tissues": path}}


TABLES = {
    "scatterers": (from_file, CSV),
    "delays": (delays_from, csv(DELAYS)),
    "apodization": (weights_from, csv(DELAYS)),
    "waveform": (waveform_from, csv(np.c_[TIMES, WAVE], "time,pressure\n")),
    "centers": (centers_from, csv(CENTERS, "x,y,z\n")),
    "tissues": (tissues_from, "label,echogenicity_db\n0,-3.5\n1,0.5\n"),
}


@pytest.mark.parametrize("table", TABLES)
def test_a_table_is_identified_by_its_numbers_however_it_is_saved(load, tmp_path, table):
    use, text = TABLES[table]
    np.save(tmp_path / "map.npy", np.eye(2, dtype=int))

    def identity(content):
        (tmp_path / "t.csv").write_bytes(content)
        return load(use("t.csv")).identity

    clean = identity(text.encode())
    assert [form for form, save in SAVED_FORMS.items() if identity(save(text)) != clean] == []
    old, new = ("0.8,1.0", "0.8,1.00001") if table == "waveform" else ("0.5", "0.6")
    assert identity(text.replace(old, new).encode()) != clean


def test_a_changed_picture_or_map_changes_the_identity(load, tmp_path):
    def identities(pixels):
        np.save(tmp_path / "map.npy", pixels)
        Image.fromarray(pixels).save(tmp_path / "p.png")
        tissues = [{"label": label, "echogenicity_db": label} for label in (0, 1)]
        picture = {"phantom.parts.1": {"kind": "picture", "path": "p.png"}}
        return load(tissues_from(tissues)).identity, load(picture).identity

    pixels = np.eye(2, dtype=np.uint8)
    assert all(a != b for a, b in zip(identities(pixels), identities(1 - pixels), strict=True))


def test_the_order_of_keys_is_no_change(load, tmp_path):
    def backwards(item):
        if isinstance(item, dict):
            return {word: backwards(item[word]) for word in reversed(item)}
        return [backwards(entry) for entry in item] if isinstance(item, list) else item

    more = {"sequences.more": {"kind": "plane", "angles_deg": {"from": -5, "to": 5, "count": 3}}}
    (tmp_path / "r.toml").write_text(to_toml(backwards(changed(more))))
    assert load_recipe(tmp_path / "r.toml").identity == load(more).identity


@pytest.mark.parametrize(
    "text",
    [
        csv(CENTERS[:, ::-1], "Z (mm),Y (mm),X (mm)\n"),
        csv(CENTERS[:, ::-1], "posZ,posY,posX\nmm,mm,mm\n"),
        csv(CENTERS[:, ::-1], "# z,y,x\n").replace(",", " "),
        csv(CENTERS[:, ::-1], "z [mm],y [mm],x [mm]\n").replace(",", " "),
        csv(np.c_[1:4, CENTERS], "element,x_mm,y_mm,z_mm\n"),
        csv(np.c_[0:3, CENTERS], ",a,b,c\n"),
        "a,b,c,note\n" + csv(CENTERS).replace("\n", ",checked\n"),
    ],
    ids=range(7),
)
def test_a_header_orders_a_layout(load, tmp_path, text):
    (tmp_path / "c.csv").write_text(text)
    np.testing.assert_allclose(load(centers_from("c.csv")).probe.centers, CENTERS * 1e-3, atol=1e-12)


@pytest.mark.parametrize(
    ("use", "text", "words"),
    [
        (centers_from, csv(CENTERS, "x_m,y_m,z_m\n"), "line 1: 'x_m' is not in mm"),
        (centers_from, csv(CENTERS, "x,y,z\ncm,cm,cm\n"), "'x cm' is not in mm"),
        (centers_from, csv(CENTERS, "y,x,depth\n"), "order of the columns is unclear"),
        (delays_from, csv(DELAYS, "e1,e10,e2,e3\n"), "numbered out of order"),
        (delays_from, csv(DELAYS, "a (ns),b (ns),c (ns),d (ns)\n"), "not in µs"),
        (from_file, CSV.replace("\n", "\nm,m,m,-\n", 1), "line 2, column 1"),
        (waveform_from, csv(np.c_[TIMES * 2, WAVE]), "sampling_frequency_mhz is 50, a step of 0.02 µs"),
        (waveform_from, csv(np.delete(np.c_[TIMES, WAVE], 30, axis=0)), "even steps"),
        (waveform_from, "".join(f"{value:.4f}\n" for value in WAVE).replace(".", ","), "decimal commas"),
    ],
    ids=range(9),
)
def test_a_table_that_says_something_else_is_refused(refusal, tmp_path, use, text, words):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    assert words in refusal(use("t.csv"))


def test_a_row_of_units_is_passed_over(load, tmp_path):
    (tmp_path / "s.csv").write_text(CSV.replace("\n", "\nmm,mm,[mm],-\n", 1))
    np.testing.assert_allclose(scatterers(load(from_file("s.csv"))), ROWS)


@pytest.mark.parametrize(
    "table",
    [np.c_[TIMES * 1e-6, WAVE], np.c_[WAVE, TIMES * 1e3 - 70], np.c_[0:81, WAVE], np.array([TIMES, WAVE])],
)
def test_times_beside_a_waveform_change_nothing(load, tmp_path, table):
    (tmp_path / "w.csv").write_text(csv(table))
    np.save(tmp_path / "w.npy", WAVE)
    assert load(waveform_from("w.csv")).identity == load(waveform_from("w.npy")).identity


def save_73(path, variables):
    hdf5storage.savemat(str(path), variables, format="7.3", truncate_existing=True)


@pytest.mark.parametrize("save", [savemat, save_73])
def test_matlab_files_of_every_table(load, refusal, tmp_path, save):
    path = tmp_path / "mes données.mat"
    for use, array in (delays_from, DELAYS), (centers_from, CENTERS), (waveform_from, WAVE):
        save(path, {"values": array, "fs": 5e7, "note": "measured", "setup": {"gain": np.ones(3)}})
        np.save(tmp_path / "a.npy", array)
        assert load(use(path.name)).identity == load(use("a.npy")).identity
    save(path, {"first": DELAYS, "second": DELAYS})
    assert "unclear which is meant" in refusal(delays_from(path.name))
    save(path, {"Positions": ROWS[:2, :3].T, "Amplitudes": ROWS[:2, 3]})
    np.testing.assert_array_equal(scatterers(load(from_file(path.name))), ROWS[:2])
    save(path, {"positions": ROWS[:, :3], "amplitudes": "abc"})
    assert "amplitudes is not a plain array" in refusal(from_file(path.name))
    save(path, {"positions": np.empty((0, 3)), "amplitudes": np.empty((0, 1))})
    assert "no scatterers" in refusal(from_file(path.name))


@pytest.mark.parametrize(("saved", "written"), [("NFD", "NFC"), ("NFC", "NFD")])
def test_a_path_from_another_system_finds_its_file(load, tmp_path, saved, written):
    path = tmp_path / unicodedata.normalize(saved, "mes données/fantôme.csv")
    path.parent.mkdir()
    path.write_text(CSV)
    name = unicodedata.normalize(written, "mes données\\fantôme.csv")
    np.testing.assert_allclose(scatterers(load(from_file(name))), ROWS)


def test_a_near_miss_of_a_file_is_named(refusal, tmp_path):
    (tmp_path / "Phantoms.CSV").write_text(CSV)
    assert "Did you mean Phantoms.CSV?" in refusal(from_file("phantom.csv"))


@pytest.mark.parametrize(
    ("page", "name"), [("cp1252", "fantôme"), ("cp1250", "łódź"), ("cp1251", "фантом"), ("cp932", "散乱表")]
)
def test_the_file_that_exists_settles_the_code_page(tmp_path, page, name):
    (tmp_path / f"{name}.csv").write_text(CSV)
    text = to_toml(changed(from_file(f"{name}.csv") | {"dataset.output": f"{name}.zarr"}))
    (tmp_path / "r.toml").write_bytes(text.encode(page))
    recipe = load_recipe(tmp_path / "r.toml")
    assert (recipe.text, recipe.output) == (text, str(tmp_path / f"{name}.zarr"))


def test_two_files_leave_the_code_page_open(tmp_path):
    for name in "è.csv", "č.csv":  # one byte, in two code pages
        (tmp_path / name).write_text(CSV)
    (tmp_path / "r.toml").write_bytes(to_toml(changed(from_file("è.csv"))).encode("cp1252"))
    with pytest.raises(InputError, match=r"r\.toml: phantom\.parts\[0\]\.path .* Save it as UTF-8"):
        load_recipe(tmp_path / "r.toml")


@pytest.mark.parametrize(
    "value", ["[1, 2\n\n# next\nb = 3", "[\n1,\n[pulse]", "[\n{ b = 1 },", '"""a\nb = 3']
)
def test_an_unclosed_value_is_named_by_its_first_line(tmp_path, value):
    (tmp_path / "r.toml").write_text(f"[probe]\na = {value}\n")
    with pytest.raises(InputError, match="begins at line 2 never ends"):
        load_recipe(tmp_path / "r.toml")


@pytest.mark.parametrize("group", ["sequences", "labels"])
def test_no_name_leaves_the_store_or_hides_its_files(refusal, group):
    table = next(iter(BASE[group].values()))
    for name in (
        "..",
        ".",
        "",
        "a/b",
        "a\\b",
        "/a",
        "zarr.json",
        ".zattrs",
        "__a",
        "a\n",
        "a\0",
        "é",
        "a" * 65,
    ):
        assert "cannot name a folder" in refusal({group: {name: table}})
