import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import get_window

from sirfarm import Probe
from sirfarm.model.presets import PRESETS
from tests.model.cad_files import CENTROID, SHELL

GRID = {"kind": "matrix", "elements": [3, 2], "pitch_mm": 0.3, "width_mm": 0.2}
DISC = {"kind": "disc", "diameter_mm": 1}
RINGS = {"kind": "annular", "elements": 2, "diameter_mm": 4}


def custom(*surfaces):
    return {"probe": {"kind": "custom", "surfaces": list(surfaces)}}


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_needs_no_other_key(load, name):
    recipe = load({"probe": {"preset": name}, "pulse": None})
    assert_allclose(recipe.probe.centers, Probe.preset(name).centers)
    assert recipe.sampling_frequency == pytest.approx(4e6 * PRESETS[name].center_frequency_mhz)


@pytest.mark.parametrize("name", ["L11-5v", "L12-3v", "C5-2v", "P4-2v"])
def test_presets_agree_with_pymust(name):
    theirs, ours = pytest.importorskip("pymust").getparam(name), PRESETS[name]
    sizes = ours.arguments()
    assert_allclose(
        [*(sizes[word] for word in ("elements", "pitch", "width", "height", "elevation_focus")), *ours[3:]],
        [
            *(theirs.Nelements, theirs.pitch, theirs.width, theirs.height, theirs.focus),
            *(theirs.fc / 1e6, theirs.bandwidth / 100),
        ],
    )


def test_a_preset_is_its_keys_written_out_and_they_can_be_changed(load):
    probe = {"preset": "l11-5V", "elements": 4, "elevation_focus_mm": False}
    short = load({"probe": probe, "pulse": {"center_frequency_mhz": 5}})
    assert short.identity == load({"pulse.bandwidth": 0.77}).identity


def test_a_preset_gives_a_tone_burst_its_frequency_and_response(load):
    recipe = load({"probe": {"preset": "P4-2v"}, "pulse": {"kind": "tone-burst", "cycles": 2}})
    assert recipe.resolved["pulse"]["center_frequency_mhz"] == 2.72
    assert recipe.resolved["pulse"]["bandwidth"] == 0.74


def test_a_sparse_matrix_takes_its_mask_from_a_file(load, tmp_path):
    (tmp_path / "mask.csv").write_text("0;1;1\r\n1;0;0\r\n")
    recipe = load({"probe": GRID | {"mask": "mask.csv", "gaps_y": [1]}})
    assert_allclose(recipe.probe.centers[:, :2] * 1e3, [[0, -0.3], [0.3, -0.3], [-0.3, 0.3]])
    assert recipe.identity["probe.mask"].startswith("sha256:")


def test_custom_elements_may_all_differ(load):
    probe = load(
        custom(
            DISC | {"centers_mm": [[-2, 0, 0], [2, 0, 0]], "rotations_deg": [[0, 30, 0], [0, 30, 90]]},
            {"kind": "rectangle", "width_mm": 1, "height_mm": 2},
            {"kind": "ring", "inner_diameter_mm": 6, "outer_diameter_mm": 8},
            {"kind": "spherical-cap", "diameter_mm": 1.2, "radius_mm": 1, "centers_mm": [0, 2, 0]},
            {"kind": "toroidal-shell", "width_mm": 1, "height_mm": 3, "radius_mm": 9},
            {"kind": "cylindrical-shell", "width_mm": 1, "height_mm": 1, "radius_mm": 1},
        )
    ).probe
    assert_allclose(probe.areas * 1e6 / np.pi, [1 / 4, 1 / 4, 2 / np.pi, 7, 0.4, 3 / np.pi, 1 / 3])
    assert_allclose(probe.normals[:2, :2], [[0.5, 0], [0, 0.5]], atol=1e-14)
    assert probe.surfaces[0] is probe.surfaces[1]


def test_a_cad_file_is_held_by_the_recipe_and_known_by_its_geometry(load, tmp_path):
    def recipe(name, units):
        (tmp_path / name).write_text(json.dumps({"units": units, "surfaces": [SHELL]}))
        loaded = load(
            custom({"kind": "file", "path": name, "centers_mm": [1, 0, 0], "rotations_deg": [0, 0, 90]})
        )
        (tmp_path / name).unlink()
        return pickle.loads(pickle.dumps(loaded))

    first = recipe("a.json", "mm")
    assert_allclose(first.probe.centers[0] * 1e3, [1 - CENTROID[1], CENTROID[0], CENTROID[2]])
    assert len(first.draw(0).scatterers()[0])
    assert '"a.json"' in json.dumps(first.resolved)
    assert first.identity == recipe("b.json", "mm").identity != recipe("a.json", "um").identity


@pytest.mark.parametrize("name", ["hann", "hamming", "blackman"])
def test_a_window_follows_the_length_of_rows_and_of_columns(load, name):
    strips = GRID | {"kind": "row-column", "height_mm": 2, "height_window": name}
    probe = pickle.loads(pickle.dumps(load({"probe": strips}))).probe
    for element, along in ((0, [0, 1, 0]), (-1, [1, 0, 0])):
        weights = probe.surfaces[element]._weights_at(np.linspace(-1e-3, 1e-3, 9)[:, None] * along)
        assert_allclose(weights, get_window(name, 9, fftbins=False), atol=1e-14)


def test_a_radial_window_spans_all_the_rings(load):
    probe = load({"probe": RINGS | {"radial_window": "cosine"}, "sequences.input.angles_deg": 0}).probe
    assert_allclose(probe.surfaces[0]._weights_at(np.array([[6e-4, 8e-4, 0]])), np.sqrt(0.5))
    assert_allclose(probe.centers[:, 0] * 1e3, [1, np.sqrt(3)])


@pytest.mark.parametrize(
    ("probe", "words"),
    [
        ({"preset": "C52v"}, ["probe.preset", "Did you mean C5-2v?"]),
        ({"preset": "C5-2v", "kind": "linear"}, ["probe.kind", "convex"]),
        ({"preset": "C5-2v", "radius_mm": 4}, ["probe.radius_mm", "once round"]),
        (GRID | {"elements": 6}, ["probe.elements", "[nx, ny]"]),
        (GRID | {"pitch_mm": {"uniform": [1, 2]}}, ["probe.pitch_mm", "cannot be drawn"]),
        (GRID | {"height_mm": 0.4}, ["probe.height_mm", "overlap"]),
        (GRID | {"gaps_y": [2]}, ["probe.gaps_y", "among the 2"]),
        (GRID | {"width_window": "kaiser"}, ["probe.width_window", "'hann'"]),
        (RINGS | {"rings_mm": [[0, 1]]}, ["both elements and rings_mm"]),
        (custom()["probe"], ["probe.surfaces", "empty"]),
        (custom(DISC | {"rotations_deg": [[0, 0, 1]] * 2})["probe"], ["surfaces[0].rotations_deg", "2 rows"]),
        (custom({"kind": "file", "path": "a.stl"})["probe"], ["probe.surfaces[0].path", ".3dm"]),
    ],
)
def test_refusals_name_the_key(refusal, probe, words):
    message = refusal({"probe": probe})
    assert all(word in message for word in words), message
