import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sirfarm import InputError
from sirfarm.recipe import load_recipe
from sirfarm.recipe.keys import Table
from tests.recipe.documents import LESIONS, SPECKLE, changed, only, to_toml

PLANE = {"kind": "plane", "angles_deg": 0}


def custom(delays, **more):
    return {"sequences.input": {"kind": "custom", "delays_us": delays, **more}}


@pytest.mark.parametrize(
    ("changes", "key", "cure"),
    [
        ({"probe.ptich_mm": 1}, "probe.ptich_mm", "Did you mean pitch_mm?"),
        ({"probe.pitch_um": 300}, "probe.pitch_um", "Give its value in mm"),
        ({"pulse.center_frequency": 5e6}, "pulse.center_frequency", "in MHz"),
        ({"medum": {}}, "medum", "Did you mean medium?"),
        ({"probe.height_mm": None}, "probe.height_mm", "is missing"),
        ({"probe.kind": "Linear"}, "probe.kind", "Did you mean linear?"),
        ({"probe.baffle": "hard"}, "probe.baffle", "'soft' or 'rigid'"),
        ({"probe.elements": True}, "probe.elements", "must be a number"),
        ({"probe.elements": 2.5}, "probe.elements", "whole number"),
        ({"probe.pitch_mm": "0.3"}, "probe.pitch_mm", "without quotes"),
        ({"probe.pitch_mm": 0.0003}, "probe.pitch_mm", "in mm"),
        ({"probe.pitch_mm": math.nan}, "probe.pitch_mm", "outside the range"),
        ({"probe.pitch_mm": {"uniform": [1, 2]}}, "probe.pitch_mm", "cannot be drawn"),
        ({"probe.width_mm": 0.4}, "probe.width_mm", "overlap"),
        ({"probe.height_mm": 0.005}, "probe.height_mm", "in mm"),
        ({"probe.elevation_focus_mm": 2}, "probe.elevation_focus_mm", "half the height"),
        ({"pulse.bandwidth": 70}, "pulse.bandwidth", "0.7 for 70 %"),
        ({"pulse.bandwidth": {"normal": [0.7, 0.3]}}, "pulse.bandwidth.normal", "4 standard deviations"),
        ({"pulse.bandwidth": {"uniform": [0.8, 0.5]}}, "pulse.bandwidth.uniform", "lower end first"),
        ({"pulse.bandwidth": {"unifrom": [0.5, 0.8]}}, "pulse.bandwidth.unifrom", "Did you mean uniform?"),
        ({"pulse.bandwidth": {"choice": [0.5, 70]}}, "pulse.bandwidth.choice[1]", "fraction"),
        ({"pulse.bandwidth": [0.5, 0.8]}, "pulse.bandwidth", "uniform"),
        ({"medium.attenuation_db_cm_mhz": {"log_uniform": [0, 1]}}, "medium.attenuation", "Begin above 0"),
        ({"medium.sound_speed_m_s": 1.54}, "medium.sound_speed_m_s", "in m/s"),
        ({"medium": 3}, "medium", "must be a table"),
        ({"acquisition.start_us": 900}, "acquisition.start_us", "Start earlier"),
        ({"acquisition.frames": 100_000, "acquisition.time_samples": 10**6}, "sequences.input", "fewer"),
        ({"dataset.seed": -1}, "dataset.seed", "from 0"),
        ({"sequences": {}}, "sequences", "is empty"),
        ({"sequences": PLANE}, "sequences", "[sequences.NAME]"),
        ({"sequences": {"../up": PLANE}}, "sequences", "cannot name a folder"),
        ({"sequences.index": PLANE}, "sequences.index", "Choose another"),
        ({"sequences.MAP": PLANE}, "labels.map", "Rename one"),
        ({"sequences.input.angles_deg": []}, "sequences.input.angles_deg", "at least one"),
        ({"sequences.input.angles_deg": {"from": 0, "to": 5}}, "sequences.input.angles_deg.count", "missing"),
        (custom([[0], [0], [0], [0]]), "sequences.input.delays_us", "Transpose"),
        (custom([[0, 0, 0, 0], [0]]), "sequences.input.delays_us[1]", "length"),
        (custom([[math.nan] * 4]), "sequences.input.delays_us", "fires no element"),
        (custom([[0, 1e-7, 2e-7, 3e-7]]), "sequences.input.delays_us", "in µs"),
        (custom([[0] * 4], apodization=[[1, 1]]), "sequences.input.apodization", "Make them alike"),
        (custom("absent.npy"), "sequences.input.delays_us", "does not exist"),
        ({"phantom.z_mm": [20, 5]}, "phantom.z_mm", "lower end first"),
        ({"phantom.z_mm": [0.005, 0.05]}, "phantom.z_mm", "in mm"),
        ({"phantom.y_mm": None}, "phantom.y_mm", "is missing"),
        ({"phantom.y_mm": [0, 0]}, "phantom.parts[0]", "phantom.y_mm"),
        ({"phantom.y_mm": [1, 2]}, "labels.map", "include 0"),
        ({"phantom.parts": SPECKLE}, "phantom.parts", "[[phantom.parts]]"),
        ({"phantom.parts": [LESIONS, SPECKLE]}, "phantom.parts[0]", "speckle part first"),
        ({"phantom.parts.0.per_cell": 10}, "phantom.parts[0]", "Keep one"),
        ({"phantom.parts.0.density_per_mm3": {"uniform": [1, 1e6]}}, "phantom.parts[0]", "Lower the density"),
        ({"phantom.parts.1.count": {"uniform": [1, 3]}}, "phantom.parts[1].count.uniform", "Use integers"),
        ({"phantom.parts.1.center_mm": [0, 0, 0.012]}, "phantom.parts[1].center_mm", "in mm"),
        (
            {"probe.elements": 999, "sequences.input.angles_deg": {"from": 0, "to": 5, "count": 99_999}},
            "sequences.input",
            "fewer",
        ),
        (only(SPECKLE), "phantom.parts[0]", "Add x_mm"),
        (only({"kind": "points", "positions_mm": [[0, 0, 0.1]]}), "phantom.parts[0].positions_mm", "deeper"),
        ({"labels.map.pixel_mm": 0.001}, "labels.map.pixel_mm", "larger pixels"),
    ],
)
def test_a_refusal_names_file_key_and_cure(refusal, changes, key, cure):
    message = refusal(changes)
    assert f"cysts.toml: {key}" in message
    assert cure in message


def test_faults_in_several_tables_are_listed_together(refusal):
    assert len(refusal({"probe.pitch_mm": 0.0003, "pulse.bandwidth": 70}).splitlines()) == 2


@pytest.mark.parametrize("overrides", [{"samples": 0}, {"seed": -1}, {"samples": True}])
def test_overrides_are_checked(load, overrides):
    with pytest.raises(InputError, match=next(iter(overrides))):
        load(**overrides)


def test_every_key_is_in_the_manual():
    def family(table):
        return [table, *(member for child in table.__subclasses__() for member in family(child))]

    docs = Path(__file__).parents[2] / "docs"
    pages = ("recipe.md", "keys.md", "clusters.md")
    manual = "".join((docs / page).read_text(encoding="utf-8") for page in pages)
    words = {word for table in family(Table) for word in table.model_fields}
    assert [word for word in words if not any(f"{mark}{word}" in manual for mark in "`[.")] == []


RICH = changed(
    {
        "acquisition": {"sampling_frequency_mhz": 20, "start_us": 1, "frames": 2, "tolerance": 0.01},
        "sequences.span": {**PLANE, "angles_deg": {"from": -5, "to": 5, "count": 3}, "sound_speed_m_s": 1500},
        "sequences.own": {"kind": "custom", "delays_us": [[0, 1, 2, math.nan]], "apodization": 1},
        "phantom.parts": [
            {"kind": "speckle", "per_cell": 1},
            {**LESIONS, "center_mm": [0, 0, {"normal": [10, 1]}]},
            {"kind": "points", "positions_mm": [[0, 0, 10]], "amplitude": {"choice": [1, 2]}},
            {"kind": "points", "count": 2},
        ],
    }
)


def paths(item, prefix=""):
    steps = item.items() if isinstance(item, dict) else enumerate(item) if isinstance(item, list) else ()
    return [path for step, inner in steps for path in (f"{prefix}{step}", *paths(inner, f"{prefix}{step}."))]


NUMBERS = st.sampled_from([0, 1, -1, 2, 0.5, 30, 1e-9, 1e300, 10**400, math.inf, -math.inf, math.nan])
WORDS = st.sampled_from(["uniform", "log_uniform", "normal", "integers", "choice", "from", "kind", "", "é"])
ANYTHING = st.recursive(
    NUMBERS | st.booleans() | WORDS | st.sampled_from(["a.npy", "\0.csv", "file", "custom"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=5,
)
LAWS = st.dictionaries(WORDS, st.lists(NUMBERS, min_size=2, max_size=2), min_size=1, max_size=1)


@settings(max_examples=600, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(paths(RICH)), st.none() | NUMBERS | LAWS | ANYTHING)
def test_a_mutated_recipe_draws_or_is_refused(tmp_path_factory, key, value):
    path = tmp_path_factory.getbasetemp() / "mutant.toml"
    path.write_text(to_toml(changed({key: value}, RICH)), encoding="utf-8")
    try:
        recipe = load_recipe(path)
    except InputError as error:
        assert str(error).startswith(f"{path}: ")
        return
    json.dumps([recipe.resolved, recipe.identity], allow_nan=False)
    if recipe.workload.scatterers < 100_000:
        scene = recipe.draw(0)
        assert np.isfinite(scene.scatterers()[0]).all() and np.isfinite(scene.scatterers()[1]).all()
        assert {name: array.shape for name, array in scene.parameters.items()} == {
            name: layout.shape for name, layout in recipe.parameters.items()
        }


@pytest.mark.parametrize("law", [{"choice": [1, 2]}, {"uniform": [1, 2]}])
@pytest.mark.parametrize(
    "word",
    [
        "dataset.samples",
        "dataset.output",
        "probe",
        "probe.kind",
        "probe.elements",
        "probe.baffle",
        "pulse.kind",
        "medium",
        "acquisition.frames",
        "acquisition.dtype",
        "acquisition.noise",
        "phantom.parts",
    ],
)
def test_a_key_that_cannot_be_drawn_says_so(refusal, word, law):
    assert f"{word} cannot be drawn" in refusal({word: law})
