"""The plan warns of what reveals a drawn sound speed, and its cures remove the leaks."""

import re

import numpy as np

from sirfarm.cli.reports import plan_report
from sirfarm.farm.plan import load_plan
from sirfarm.recipe.leaks import sound_speed_leaks

LEAKY = {
    "medium.sound_speed_m_s": {"choice": [1400, 1650]},
    "acquisition.tgc": {"slope_db_cm": 5},
    "labels.map.kind": "image",
    "phantom.parts": [{"kind": "speckle", "density_per_mm3": 5}],
}
CURED = LEAKY | {
    "sequences.input.sound_speed_m_s": 1540,
    "labels.map.sound_speed_m_s": 1540,
    "acquisition.tgc.sound_speed_m_s": 1540,
    "phantom.z_mm": [0, 20],
}


def slow_and_fast(recipe):
    scenes = {scene.conditions.sound_speed: scene for scene in map(recipe.draw, range(12))}
    return scenes[1400], scenes[1650]


def test_the_plan_names_each_leak(load, tmp_path):
    load(LEAKY)
    facts = load_plan(tmp_path / "cysts.toml").describe()
    causes = ["sequences.input", "labels.map", "acquisition.tgc", "first echo", "last echo"]
    for cause, warning in zip(causes, facts["warnings"], strict=True):
        assert cause in warning
        assert warning in plan_report("cysts.toml", facts)


def test_no_warning_without_a_leak(load):
    assert not sound_speed_leaks(load(LEAKY | {"medium.sound_speed_m_s": 1500}))
    drawn_box = [{"uniform": [2, 8]}, {"uniform": [15, 25]}]
    assert not sound_speed_leaks(load({"sequences.input.angles_deg": 0, "phantom.z_mm": drawn_box}))


def test_the_box_reveals_the_speed_of_tissue_that_is_a_label(load):
    wall = {"kind": "layer", "top_mm": 0, "thickness_mm": 9, "sound_speed_m_s": {"uniform": [1450, 1600]}}
    changes = {"medium.sound_speed_m_s": 1540, "phantom.parts.1": wall}
    assert not sound_speed_leaks(load(changes))
    first, last = sound_speed_leaks(load(changes | {"labels.map.kind": "sound-speed"}))
    assert "first echo" in first
    assert "last echo" in last


def test_the_cures_make_slow_and_fast_samples_alike(load):
    (warning,) = sound_speed_leaks(load(CURED))
    count = int(re.search(r"time_samples = (\d+)", warning)[1])
    recipe = load(CURED | {"acquisition.time_samples": count})
    assert not sound_speed_leaks(recipe)
    slow, fast = slow_and_fast(recipe)
    np.testing.assert_array_equal(*(s.recordings["input"].transmits.delays for s in (slow, fast)))
    for scene in slow, fast:
        gain_db = 20 * np.log10(scene.chains["input"].time_gain.curve(scene.conditions, count))
        np.testing.assert_allclose(gain_db, 500 * 1540 * np.arange(count) / 20e6 / 2, atol=1e-9)
        positions, _ = scene.scatterers()
        times = 2 * positions[:, 2] / scene.conditions.sound_speed
        assert times.min() < 2 / 5e6  # speckle begins at the face
        assert times.max() > count / 20e6  # and outlasts the record
