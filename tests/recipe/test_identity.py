import json
import math

import numpy as np
import pytest

from tests.recipe.documents import only


@pytest.mark.parametrize(
    "changes",
    [
        {"dataset.samples": 99, "dataset.output": "elsewhere.zarr"},
        {"probe.height_mm": 5.0, "medium.sound_speed_m_s": {"uniform": [1480.0, 1600.0]}},
        {"probe.baffle": "soft", "medium.attenuation_db_cm_mhz": 0, "acquisition.tolerance": 1e-3},
        {"acquisition": None},
        {"acquisition.sampling_frequency_mhz": 20},
    ],
)
def test_what_gives_the_same_data_has_the_same_identity(load, changes):
    assert json.dumps(load(changes).identity, sort_keys=True) == json.dumps(load().identity, sort_keys=True)


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"dataset.seed": 0}, "dataset.seed"),
        ({"probe.baffle": "rigid"}, "probe.baffle"),
        ({"acquisition.time_samples": 10}, "acquisition.time_samples"),
        ({"phantom.parts.1.radius_mm": 2}, "phantom.parts[1].radius_mm"),
        ({"labels.map.pixel_mm": 1}, "labels.map.pixel_mm"),
    ],
)
def test_a_change_shows_at_its_key(load, changes, key):
    before, after = load().identity, load(changes).identity
    assert {word for word in before | after if before.get(word) != after.get(word)} == {key}


def test_a_file_is_identified_by_its_numbers(load, tmp_path):
    def identity(name, amplitude):
        np.save(tmp_path / name, [[0, 0, 0.02, amplitude]])
        return load(only({"kind": "file", "path": name})).identity

    assert identity("a.npy", 1) == identity("b.npy", 1) != identity("a.npy", 2)


def test_descriptions_are_strict_json(load):
    recipe = load(
        {
            "phantom.parts.1.echogenicity_db": {"choice": [-math.inf, 6]},
            "sequences.input": {"kind": "custom", "delays_us": [[0, math.nan, 0, 0]]},
        }
    )
    for description in (recipe.identity, recipe.resolved):
        assert json.loads(json.dumps(description, allow_nan=False)) == description
    assert recipe.resolved["probe"]["baffle"] == "soft"


def test_the_output_is_relative_to_the_recipe(load, tmp_path):
    assert load({"dataset.output": "out/a.zarr"}).output == str(tmp_path / "out" / "a.zarr")
    assert load().output is None
