import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest

from sirfarm import InputError
from sirfarm.model.layouts import MAX_ELEMENTS
from sirfarm.recipe import load_recipe
from sirfarm.recipe.io import array_files, csv_tables, file_sets, pictures, toml_file, waveforms
from sirfarm.recipe.io.grids import grid
from sirfarm.recipe.labels.base import LONGEST_SIDE, MAX_VALUES
from sirfarm.recipe.parts.total_limits import CountLimit
from tests.recipe.documents import SPECKLE, only

DOT = {"kind": "ellipsoid", "radius_mm": 0.01, "echogenicity_db": 3}
LAYER = {"kind": "layer", "thickness_mm": 1, "echogenicity_db": 1}
VESSELS = {"kind": "flow", "count": 100, "radius_mm": 0.01, "peak_velocity_m_s": 1, "per_cell": 1}
SPAN = {"from": 1, "to": 5, "count": 100_000}
BANK = {"kind": "tone-burst", "bandwidth": 0.7, "center_frequency_mhz": SPAN, "cycles": [[1]] * 5000}


def parts(part, number):
    return {"phantom.parts": [SPECKLE, *[part] * number], "acquisition": {"frames": 2, "frame_rate_hz": 100}}


@pytest.fixture
def frugal_refusal(refusal):
    def frugal_refusal(changes):
        tracemalloc.start()
        try:
            message = refusal(changes)
            assert tracemalloc.get_traced_memory()[1] < 100e6
        finally:
            tracemalloc.stop()
        return message

    return frugal_refusal


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (parts(DOT | {"count": 10_000}, 200), "parts[3] can bring the total to 30,000 shapes"),
        (parts(DOT | {"count": 10_000, "overlap": False}, 1), "overlap = false; the limit is 5,000"),
        (parts(DOT | {"inside": True}, 200), "51 parts with inside"),
        (parts(LAYER | {"count": 1000}, 200), "21,000 shapes, layers"),
        (parts(LAYER | {"thickness_mm": SPAN}, 1), "100,000 shapes, layers"),
        (parts(VESSELS, 201), "20,100 shapes, layers, vessels"),
        (parts({"kind": "points", "count": 100_000}, 200), "2,100,000 points"),
        (parts({"kind": "points", "grid_z_mm": SPAN}, 200), "parts[101].grid_z_mm brings the values"),
        (parts({"kind": "wires", "count": 100_000, "length_mm": 30}, 1), "scatterers in wires"),
        (parts({"kind": "microbubbles", "count": 100, "forks": 10}, 200), "614,100 branches"),
        (parts({"kind": "microbubbles", "count": 10, "bubbles": 100_000}, 45), "3,000,000 points"),
        ({"pulse": BANK}, "pulse has waveforms for 5,000 transmits on 100,000 elements"),
        ({"labels.map.pixel_mm": [0.001, 1, 100], "labels.map.x_mm": [-1000, 1000]}, "along one side"),
    ],
)
def test_a_huge_recipe_is_refused_in_little_memory(frugal_refusal, changes, words):
    assert words in frugal_refusal(changes)


@pytest.mark.parametrize("cell", ["0\n", "0 ", ",", "0,5;"])
def test_a_huge_text_table_is_refused_before_it_is_cut(frugal_refusal, tmp_path, cell):
    (tmp_path / "w.csv").write_text(cell * 10_000_000)
    pulse = {"kind": "sampled", "path": "w.csv", "sampling_frequency_mhz": 50}
    assert "has over 8,388,608 cells" in frugal_refusal({"pulse": pulse})


@pytest.mark.parametrize(
    ("dataset", "words"),
    [
        ({"shape": (3, 40_000_000), "dtype": "f8"}, "N by 3"),
        ({"shape": (3, 1), "dtype": "S100000000"}, "not a plain array"),
        ({"shape": (3, 1), "dtype": "f8", "maxshape": (3, None), "chunks": (3, 10**8)}, "not a plain array"),
    ],
)
def test_a_small_matlab_file_cannot_unpack_to_a_huge_one(frugal_refusal, tmp_path, dataset, words):
    with h5py.File(tmp_path / "p.mat", "w") as file:
        file.create_dataset("positions", compression="gzip", **dataset)
        file["amplitudes"] = np.ones((1, 1))
    assert words in frugal_refusal(only({"kind": "file", "path": "p.mat"}))


@pytest.mark.parametrize(
    "text", ["a" + ".a" * 500_000 + " = 1", "a = " + "[" * 100 + "]" * 100], ids=range(2)
)
def test_deep_nesting_is_refused(tmp_path, text):
    (tmp_path / "r.toml").write_text(text)
    with pytest.raises(InputError, match=r"r\.toml: a.* is nested over 32 deep"):
        load_recipe(tmp_path / "r.toml")


def test_the_manual_states_the_limits():
    manual = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8").replace("`", "")
    for words, most in (counted.value for counted in CountLimit):
        assert f"| {words} | {most:,} |" in manual.lower()
    for most in (
        *(MAX_ELEMENTS, MAX_VALUES, LONGEST_SIDE, array_files.MAX_SCATTERERS, array_files.MAX_DELAYS),
        *(csv_tables.MAX_CELLS, csv_tables.MAX_LINES, toml_file.MAX_SPANNED, waveforms.MAX_SAMPLES),
        *(file_sets.MAX_FILES, grid.MAX_VOXELS, pictures.MAX_PIXELS),
    ):
        assert f" {most:,} " in manual
