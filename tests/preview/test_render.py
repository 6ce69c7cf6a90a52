import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr
from click.testing import CliRunner
from PIL import Image

from sirfarm.cli import main
from sirfarm.data.reading.sample_reader import read_sample
from sirfarm.data.writer import open_store
from sirfarm.farm.plan import Block, load_plan
from sirfarm.farm.tasks import run_block
from sirfarm.preview.render import Preview
from tests.recipe.documents import changed, to_toml

POINT = [1.2, 0, 8]
MOVING = {
    "probe.elements": 24,
    "probe.height_mm": 1,
    "acquisition": {"frames": 3, "frame_rate_hz": 100},
    "phantom": {
        "x_mm": [-4, 4],
        "y_mm": [-1, 1],
        "z_mm": [5, 12],
        "parts": [
            {"kind": "speckle", "density_per_mm3": 1, "echogenicity_db": -30},
            {"kind": "points", "positions_mm": [POINT]},
            {"kind": "rigid", "velocity_m_s": [0, 0, 0.1]},
        ],
    },
    "labels": {
        kind: {"kind": kind, "pixel_mm": 0.2}
        for kind in ("echogenicity", "classes", "instances", "displacement", "velocity", "image")
    }
    | {kind: {"kind": kind} for kind in ("targets", "scatterers")},
}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(changes, name="r.toml"):
    Path(name).write_text(to_toml(changed(changes, changed(MOVING))), encoding="utf-8")
    return name


def store(changes, index=1):
    """A store in which one sample is done."""
    plan = load_plan(write(changes))
    with open_store(Path("s.zarr").absolute(), plan.recipe, plan.layout, overwrite=False) as opened:
        block = Block(index // plan.layout.block, (index,))
        result = run_block(plan, opened.folder, opened.layout, block)
        assert not result.failures
        opened.ledger.record(result.rows)
    return "s.zarr"


def run(*words):
    return CliRunner().invoke(main, ["preview", *words], catch_exceptions=False)


def brightest(panel):
    """In the units of the panel's axes."""
    row, column = (
        np.array(np.unravel_index(panel.image.argmax(), panel.image.shape)) + 0.5
    ) / panel.image.shape
    return np.interp(column, [0, 1], panel.across), np.interp(row, [0, 1], panel.down)


def test_a_recipe_needs_no_store_dask_or_display():
    name = write({}, r"$\nonsense{$ 试.toml")
    command = [sys.executable, "-X", "importtime", "-m", "sirfarm", "preview", name, "-o", "a.png"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert not imported & {"dask", "distributed", "matplotlib.pyplot"}
    assert "Warning" not in result.stderr
    assert {path.name for path in Path().iterdir()} == {name, "a.png"}
    assert Image.open("a.png").width > 1000


CHIRP = {"kind": "chirp", "start_frequency_mhz": 3.5, "end_frequency_mhz": 6.5, "duration_us": 4}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"acquisition.dtype": "int16", "acquisition.start_us": 3},
        {"acquisition.signal": "iq", "acquisition.decimation": 2, "acquisition.start_us": 3.1},
        {"acquisition.signal": "iq", "acquisition.dtype": "int16"},
        {"sequences.input.excitation": CHIRP, "pulse.center_frequency_mhz": {"uniform": [4.5, 5.5]}},
        {
            "variables": {"f": {"uniform": [4, 6]}, "fixed": 0.5},
            "pulse.center_frequency_mhz": {"variable": "f"},
            "medium": {"attenuation_db_cm_mhz": {"variable": "fixed"}},
            "phantom.z_mm": [5, {"variable": "fixed", "scale": 24}],
        },
    ],
    ids=["rf", "int16", "iq", "int16 iq", "chirp", "variable"],
)
def test_a_store_shows_what_its_recipe_does_with_the_point_in_its_place(changes):
    stored, simulated = Preview.of(store(changes), 1, 2), Preview.of("r.toml", 1, 2)
    assert stored.sample.arrays.keys() == simulated.sample.arrays.keys()
    for path, values in simulated.sample.arrays.items():
        np.testing.assert_array_equal(stored.sample.arrays[path], values, err_msg=path)
    (b_mode,) = stored.b_mode("input")
    np.testing.assert_allclose(b_mode.image, simulated.b_mode("input")[0].image, atol=1e-3)
    for panel in (b_mode, *stored.label("image")):
        assert brightest(panel) == pytest.approx((1.2, 10), abs=0.15)
    for panel in (*stored.label("targets"), *simulated.phantom()):
        np.testing.assert_allclose(panel.rings, [[1.2, 10]])
    arrows = stored.label("velocity")[0].arrows
    assert len(arrows) and (arrows[:, 3] > 0).all() and not arrows[:, 2].any()


def test_a_volume_is_cut_both_ways():
    probe = {"kind": "matrix", "elements": [10, 10], "pitch_mm": 0.3, "width_mm": 0.27}
    volume = {"kind": "image", "pixel_mm": [0.2, 0.2, 0.04], "x_mm": [-2.1, 2.1], "y_mm": [-2.1, 2.1]}
    changes = {"probe": probe, "phantom.parts": [{"kind": "points", "positions_mm": [[0.4, -0.6, 8]]}]}
    preview = Preview.of(write(changes | {"labels": {"volume": volume}}))
    for along_x, along_y in (preview.b_mode("input"), preview.label("volume")):
        assert (along_x.labels[0], along_y.labels[0]) == ("x (mm)", "y (mm)")
        assert brightest(along_x) == pytest.approx((0.4, 8), abs=0.15)
        assert brightest(along_y) == pytest.approx((-0.6, 8), abs=0.15)
    assert run("r.toml", "-o", "a.pdf").exit_code == 0
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("angle", [30, {"uniform": [29.9, 30.1]}], ids=["given", "drawn"])
def test_a_sector_is_cut_to_its_sides(angle):
    fan = {"kind": "speckle", "density_per_mm3": 1, "sector": True, "angle_deg": angle}
    (panel,) = Preview.of(write({"phantom.parts": [fan], "labels": None})).b_mode("input")
    width = np.isfinite(panel.image[-1]).mean() * np.ptp(panel.across)
    assert width == pytest.approx(2 * 12 * np.tan(np.radians(15)), abs=0.1)


def test_a_store_is_drawn_without_its_input_files_or_function():
    times = np.arange(-60, 61) / 100e6
    np.save("w.npy", np.exp(-((times / 0.15e-6) ** 2)) * np.cos(2 * np.pi * 5e6 * times))
    Path("mine.py").write_text("def make(rng, box):\n    return [[1.2e-3, 0, 8e-3]], [1.0]\n")
    pulse = {"kind": "sampled", "path": "w.npy", "sampling_frequency_mhz": 100}
    part = {"kind": "python", "function": "mine.py:make", "most_scatterers": 1}
    store({"pulse": pulse, "phantom.parts": [part], "labels": None})
    for name in ("w.npy", "r.toml"):
        Path(name).unlink()
    Path("mine.py").write_text("open('ran', 'w')")
    assert run("s.zarr", "--sample", "1", "-o", "a.svg").exit_code == 0
    assert brightest(Preview.of("s.zarr", 1).b_mode("input")[0]) == pytest.approx((1.2, 8), abs=0.15)
    assert not Path("ran").exists()


def test_a_phantom_with_no_box_has_a_sheet():
    name = write({"phantom": {"parts": [{"kind": "points", "positions_mm": [POINT]}]}, "labels": None})
    assert run(name, "-o", "a.jpg").exit_code == 0
    assert Image.open("a.jpg").format == "JPEG"


def test_several_samples_get_a_row_each_and_show_progress():
    result = run(write({"labels": None}), "--sample", "2-3,7", "--sample", "3", "-o", "a.svg")
    assert (result.exit_code, result.stdout) == (0, "Wrote a.svg\n")
    assert result.stderr.startswith("0/3 samples")
    assert re.findall(r"<!-- #(\d) +(?:input: )?([\w-]+)", Path("a.svg").read_text("utf-8")) == [
        (sample, panel) for sample in "237" for panel in ("Phantom", "channel", "B-mode")
    ]


def test_a_sample_is_read_as_zarr_reads_it():
    big = {"kind": "velocity", "pixel_mm": 0.0191}  # in several chunks
    root = zarr.open_group(store({"labels.big": big}, index=3), mode="r")
    for frame in range(3):
        for path, values in read_sample("s.zarr", 3, frame).arrays.items():
            leading = {"sample": 3, "frame": frame}
            where = tuple(leading.get(name, slice(None)) for name in root[path].metadata.dimension_names)
            np.testing.assert_array_equal(values, root[path][where], err_msg=path)


@pytest.mark.parametrize("path", ["sequences/input/rf", "sequences/input/delays", "probe/centers"])
@pytest.mark.parametrize("lost", [False, True], ids=["flipped", "lost"])
def test_damage_is_named_and_not_drawn(path, lost):
    (file,) = Path(store({"labels": None}), path).glob("c.*")
    content = bytearray(file.read_bytes())
    content[9] ^= 1
    file.unlink() if lost else file.write_bytes(content)
    result = run("s.zarr", "--sample", "1", "--frame", "0", "-o", "a.png")
    assert result.exit_code == 1
    assert f"{path} is missing or damaged" in result.stderr
    assert not Path("a.png").exists()


@pytest.mark.parametrize(
    ("line", "status", "named"),
    [
        ("s.zarr -o a.png", 1, "sample 0 is not done"),
        ("s.zarr --sample 4 -o a.png", 2, "from 0 to 3"),
        ("r.toml --sample -1 -o a.png", 2, "--sample"),
        ("r.toml --sample 3-1 -o a.png", 2, "ascending"),
        ("r.toml --sample 0-999999 -o a.png", 2, "sirfarm report"),
        ("r.toml --frame 3 -o a.png", 2, "from 0 to 2"),
        ("r.toml -o r.toml", 2, ".png"),
        ("r.toml -o absent/a.png", 2, "folder"),
        ("absent.toml -o a.png", 2, "absent.toml"),
        (". -o a.png", 2, "not a sirfarm store"),
    ],
)
def test_what_cannot_be_drawn_is_refused(line, status, named):
    store({"labels": None})
    result = run(*line.split())
    assert (result.exit_code, result.stdout) == (status, "")
    assert named in result.stderr
    assert {path.name for path in Path().iterdir()} == {"r.toml", "s.zarr"}


def test_schema_prints_json_that_knows_the_labels():
    result = CliRunner().invoke(main, ["schema"])
    assert json.loads(result.stdout)["properties"].keys() >= {"probe", "phantom", "labels"}
    assert '"displacement"' in result.stdout
