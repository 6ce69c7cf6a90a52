import pickle

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from sirfarm import InputError
from sirfarm.recipe import load_recipe
from tests.recipe.documents import BASE, changed, only, to_toml

# Three rows, so that a transposed table of positions would have the right shape and the wrong numbers.
ROWS = np.array([[-1.5e-3, 0, 20e-3, 1], [2e-3, 0.25e-3, 30.5e-3, -0.5], [0, 0, 10e-3, 2]])
CSV = "x_mm,y_mm,z_mm,amplitude\n-1.5,0,20,1\n2,0.25,30.5,-0.5\n0,0,10,2\n"
DELAYS = "0,0.5,nan,1.25\n2,0,1,3\n"


def from_file(path):
    return only({"kind": "file", "path": path})


def delays_from(path):
    return {"sequences.input": {"kind": "custom", "delays_us": path}}


def scatterers(recipe, index=0):
    scene = recipe.draw(index)
    return np.column_stack([scene.scatterers()[0], scene.scatterers()[1]])


SAVED_FORMS = {
    "plain": lambda text: text.encode(),
    "bom and crlf": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 and tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "comments": lambda text: f"#####\n# made by a script\n{text}# end\n".encode(),
    "spaces": lambda text: text.replace(",", "  ").encode(),
    "title in a code page": lambda text: f"Fantôme\n\n{text},,,\n\n".encode("cp1252"),
    "quotes": lambda text: "\n".join('"' + line.replace(",", '","') + '"' for line in text.split()).encode(),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_tables_as_people_save_them(load, tmp_path, form):
    (tmp_path / "mes données.csv").write_bytes(SAVED_FORMS[form](CSV))
    (tmp_path / "delays.csv").write_bytes(SAVED_FORMS[form](DELAYS))
    recipe = load(from_file("mes données.csv") | delays_from("delays.csv"))
    np.testing.assert_allclose(scatterers(recipe), ROWS)
    delays = recipe.draw(0).recordings["input"].transmits.delays
    np.testing.assert_allclose(delays * 1e6, [[0, 0.5, np.nan, 1.25], [2, 0, 1, 3]])


def test_columns_are_found_by_name(load, tmp_path):
    (tmp_path / "s.csv").write_text("Note,Amplitude,Z (mm),y_mm,X_MM\nwire,1,20,0,-1.5\n")
    np.testing.assert_allclose(scatterers(load(from_file("s.csv"))), ROWS[:1])


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("x,y,z,amplitude\n0,0,20,1\n", "no header"),
        (CSV.split()[0], "no scatterers"),
        (CSV + "0,0,2O,1\n", "line 5, column 3"),
        (CSV + "#DIV/0!,0,20,1\n", "line 5, column 1"),
        (CSV + "0,0,20\n", "empty"),
        (CSV + "0,0,20,5,1\n", "semicolons"),
        (CSV + "0,0,20,nan\n", "scatterer 4"),
        (CSV + "0,0,-3,1\n", "behind the probe's face"),
        (CSV.replace(",", ";") + "0;0;20,5;1\n", "decimal mark is unclear"),
        ("x_mm\ty_mm\tz_mm\tamplitude\n0\t0\t20\t1,250\n", "decimals or thousands"),
        ("x_mm,y_mm,z_mm,amplitude,x_mm\n0,0,20,1,3\n", "two columns"),
    ],
)
def test_a_doubtful_table_is_refused(refusal, tmp_path, text, complaint):
    (tmp_path / "s.csv").write_text(text)
    message = refusal(from_file("s.csv"))
    assert "phantom.parts[0].path" in message and "s.csv" in message and complaint in message


def test_a_numbered_header_is_not_taken_for_delays(refusal, tmp_path):
    (tmp_path / "d.csv").write_text("0,1,2,3,4,5,6,7\n" + ",".join(["0.5"] * 8))
    assert "header or data" in refusal(delays_from("d.csv") | {"probe.elements": 8})


def save_matlab_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            file[name] = array.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("save", [savemat, save_matlab_73])
def test_field_ii_phantoms(load, refusal, tmp_path, save):
    save(tmp_path / "p.mat", {"phantom_positions": ROWS[:, :3], "phantom_amplitudes": ROWS[:, 3:]})
    np.testing.assert_array_equal(scatterers(load(from_file("p.mat"))), ROWS)
    (tmp_path / "cut.mat").write_bytes((tmp_path / "p.mat").read_bytes()[:-20])
    assert "cannot be read" in refusal(from_file("cut.mat"))
    save(tmp_path / "p.mat", {"rf_data": ROWS})
    assert "holds rf_data" in refusal(from_file("p.mat"))


def test_a_matlab_file_that_crashes_scipy_is_refused(refusal, tmp_path):
    savemat(tmp_path / "p.mat", {"positions": ROWS[:, :3], "amplitudes": ROWS[:, 3:]})
    data = bytearray((tmp_path / "p.mat").read_bytes())
    data[data.index(ROWS[:, 0].tobytes()) - 8] = 0  # the code of the numbers' type
    (tmp_path / "p.mat").write_bytes(data)
    assert "damaged" in refusal(from_file("p.mat"))


def test_a_huge_array_is_refused_before_it_is_read(refusal, tmp_path):
    with h5py.File(tmp_path / "p.mat", "w") as file:
        file.create_dataset("phantom_positions", (3, 10**11), "f8", chunks=(3, 100))
        file["phantom_amplitudes"] = [[1.0]]
    assert "Keep it within" in refusal(from_file("p.mat"))


def test_a_recipe_carries_its_files_with_it(load, tmp_path):
    np.save(tmp_path / "s.npy", np.asfortranarray(ROWS, ">f8"))
    packed = pickle.dumps(load(from_file("s.npy")))
    (tmp_path / "s.npy").unlink()
    np.testing.assert_array_equal(scatterers(pickle.loads(packed)), ROWS)


def test_a_file_can_be_chosen_for_each_sample(load, tmp_path):
    for row in range(2):
        np.save(tmp_path / f"{row}.npy", ROWS[row])
    recipe = load(from_file({"choice": ["0.npy", "1.npy"]}))
    chosen = [int(recipe.draw(index).parameters["phantom.parts.0.path"]) for index in range(10)]
    assert set(chosen) == {0, 1}
    np.testing.assert_array_equal([scatterers(recipe, index)[0] for index in range(10)], ROWS[chosen])


@pytest.mark.parametrize(
    ("array", "complaint"),
    [
        (ROWS.astype(object), "plain array"),
        (ROWS + 0j, "real"),
        (ROWS.T, "one row"),
        (ROWS * 1000, "in metres"),
    ],
)
def test_a_wrong_npy_is_refused(refusal, tmp_path, array, complaint):
    np.save(tmp_path / "s.npy", array)
    assert complaint in refusal(from_file("s.npy"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_recipes_in_any_encoding(load, tmp_path, encoding):
    text = f"# 5 µs, à peu près\n{to_toml(BASE)}".replace("\n", "\r\n")
    (tmp_path / "r.toml").write_bytes(text.encode(encoding))
    recipe = load_recipe(tmp_path / "r.toml")
    assert (recipe.text, recipe.identity) == (text, load().identity)


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (to_toml(changed({"dataset.output": "é.zarr"})).encode("cp1252"), "Save it as UTF-8"),
        (b"[probe]\npitch_mm = 0,3\n", "line 2.*decimals with a point"),
        (b"a = " + b"[" * 5000, "not valid TOML"),
        (b"PK\x03\x04\x00\x00", "not a text file"),
        (b"#" * 3_000_000, "limit"),
        (b"", "empty"),
    ],
    ids=range(6),
)
def test_an_unreadable_recipe_is_refused(tmp_path, data, complaint):
    (tmp_path / "r.toml").write_bytes(data)
    with pytest.raises(InputError, match=rf"r\.toml.*{complaint}"):
        load_recipe(tmp_path / "r.toml")
