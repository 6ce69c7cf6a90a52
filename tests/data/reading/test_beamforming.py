"""A dataset beamforms its samples as the recipe's image labels do, from the store alone."""

import numpy as np
import pytest

import sirfarm
from tests.stores import TINY, simulate_store

GRID = 'kind = "image"\nform = "iq"\npixel_mm = 0.2\nsequence = "input"\n'
RECIPE = (
    TINY[: TINY.index("[labels.fine]")]
    .replace("[medium]", "[medium]\nattenuation_db_cm_mhz = { uniform = [0.5, 2] }\nattenuation_power = 1.3")
    .replace("[medium]", "[acquisition]\nframes = 2\nnoise.snr_db = 20\ntgc.sound_speed_m_s = 1400\n[medium]")
    .replace("density_per_mm3 = 5", "density_per_mm3 = 5\nscattering_power = { uniform = [0.5, 1.5] }")
    .replace('"plane"', '"plane"\nexcitation = { kind = "tone-burst", center_frequency_mhz = 4, cycles = 3 }')
    .replace('"full-matrix"', '"full-matrix"\nsignal = "iq"\ndtype = "int16"')
    + f'[labels.plain]\n{GRID}[labels.other]\n{GRID}gain = "speckle"\nf_number = 1\nwindow = "hann"\n'
    + "sound_speed_m_s = 1500\ntransmits = { from = 1, to = 1, count = 1 }\n"
    + f"[labels.matrix]\n{GRID.replace('input', 'target')}from_stored = true\n"
)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return simulate_store(tmp_path_factory.mktemp("beamforming"), RECIPE, samples=2)


def assert_close(image, expected):
    assert image.shape == expected.shape
    assert np.linalg.norm(image - expected) < 1e-5 * np.linalg.norm(expected)


@pytest.mark.parametrize("label", ["plain", "other", "matrix"])
def test_a_labels_settings_give_that_label(store, label):
    data = sirfarm.open(store, label)
    assert_close(data.beamform(-1, label=label), data[1][label])


def test_options_and_the_datasets_selection_override_the_label(store):
    data = sirfarm.open(store, "other", transmits={"input": [1]}, frames=[1], samples=[1])
    settings = {"gain": "speckle", "f_number": 1, "window": "hann", "sound_speed": 1500}
    grid = {axis: data.labels["other"][axis] for axis in "xz"}
    assert_close(data.beamform(0, label="plain", **settings), data[0]["other"])
    assert_close(data.beamform(0, "input", **grid, **settings), data[0]["other"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Name one of: input, target"),
        ({"sequence": "input"}, "Give the pixels"),
        ({"label": "absent"}, "the store has: plain, other, matrix"),
        ({"label": "plain", "transmits": [0]}, "as chosen"),
    ],
)
def test_mistakes_are_named(store, options, message):
    with pytest.raises(sirfarm.InputError, match=message):
        sirfarm.open(store).beamform(0, **options)
