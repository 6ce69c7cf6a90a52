"""Images as labels of a recipe."""

import subprocess
import sys

import numpy as np
import pytest
import zarr

import sirfarm
from sirfarm import InputError
from sirfarm.recipe import load_recipe

RECIPE = """
[probe]
kind = "linear"
elements = 48
pitch_mm = 0.3
width_mm = 0.27
height_mm = 1

[pulse]
kind = "gaussian"
center_frequency_mhz = 5
bandwidth = 0.7

[medium]
sound_speed_m_s = { uniform = [1400, 1450] }

[sequences.steered]
kind = "plane"
angles_deg = [-6, -3, 0, 3, 6]

[sequences.pairs]
kind = "full-matrix"

[phantom]
x_mm = [-6, 6]
y_mm = [-0.1, 0.1]
z_mm = [6, 22]

[[phantom.parts]]
kind = "speckle"
density_per_mm3 = 700

[[phantom.parts]]
kind = "ellipsoid"
center_mm = [2, 0, 12]
radius_mm = 3
echogenicity_db = -9

[labels.map]
kind = "echogenicity"
pixel_mm = 0.1
"""

DEEP = """
probe = { preset = "C5-2v" }
medium = { attenuation_db_cm_mhz = 0.5 }
sequences.wave = { kind = "diverging", distance_mm = 50, angles_deg = [0] }
labels.iq = { kind = "image", form = "iq", pixel_mm = 0.1 }

[phantom]
x_mm = [-3, 3]
y_mm = [-0.5, 0.5]
z_mm = [75, 90]
parts = [{ kind = "speckle", density_per_mm3 = 2 }]
"""


def written(folder, **labels):
    tables = (f'[labels.{name}]\nkind = "image"\npixel_mm = 0.1\n{keys}\n' for name, keys in labels.items())
    (folder / "images.toml").write_text(RECIPE + "".join(tables))
    return folder / "images.toml"


@pytest.fixture(scope="module")
def labels(tmp_path_factory):
    folder = tmp_path_factory.mktemp("images")
    path = written(
        folder,
        matrix='sequence = "pairs"',
        planes='sequence = "steered"',
        iq='sequence = "steered"\nform = "iq"',
        one='sequence = "steered"\ntransmits = 2',
        fast='sequence = "pairs"\nsound_speed_m_s = 1800',
    )
    sirfarm.generate(path, folder / "images.zarr", workers=1)
    group = zarr.open_group(folder / "images.zarr", mode="r")["labels"]
    x, z = np.meshgrid(group["matrix/x"][:] * 1e3, group["matrix/z"][:] * 1e3)
    return {name: group[f"{name}/values"][0, 0] for name in group} | {"x": x, "z": z}


def level(image):
    return 10 * np.log10(np.mean(10 ** (image / 10)))


def test_a_lesion_has_its_level_where_its_label_says(labels):
    x, z = labels["x"], labels["z"]
    inside, beside = np.hypot(x - 2, z - 12) < 2.4, (abs(x + 3) < 1.5) & (abs(z - 12) < 2.4)
    assert (labels["map"][inside] == -9).all()
    assert level(labels["matrix"][inside]) - level(labels["matrix"][beside]) == pytest.approx(-9, abs=1)


def test_speckle_is_rayleigh_and_alike_over_depth_and_sequences(labels):
    x, z = labels["x"], labels["z"]
    near, far = (abs(x + 3) < 1.5) & (abs(z - 9) < 2), (abs(x) < 4) & (abs(z - 18.5) < 2.5)
    envelope = abs(labels["iq"][far])
    assert envelope.mean() / envelope.std() == pytest.approx(1.91, abs=0.12)
    for name in ("matrix", "planes", "one"):
        assert abs(level(labels[name][near]) - level(labels[name][far])) < 2
        assert abs(level(labels[name][far]) - level(labels["planes"][far])) < 4


def test_the_b_mode_is_the_level_of_the_iq(labels):
    assert (labels["iq"].dtype, labels["planes"].dtype) == (np.complex64, np.float32)
    assert np.allclose(labels["planes"], 20 * np.log10(abs(labels["iq"])), atol=1e-4)


def test_too_high_a_sound_speed_puts_the_speckle_deeper(labels):
    top = labels["z"] < 6.8
    assert level(labels["fast"][top]) < level(labels["matrix"][top]) - 15


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("", r"labels.b.sequence is missing. Add one of: steered, pairs"),
        ('sequence = "steer"', "Did you mean steered"),
        ('sequence = "steered"\ntransmits = [0, 5]', "numbered 0 to 4"),
        ('sequence = "steered"\ntransmits = [1, 1]', "more than once"),
        ('sequence = "steered"\ntransmits = { integers = [0, 4] }', "cannot be drawn"),
        ('sequence = "steered"\nform = "rf"', "labels.b.form"),
    ],
)
def test_bad_keys_are_named(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        load_recipe(written(tmp_path, b=keys))


@pytest.mark.parametrize("attenuation", [0, 0.5])
def test_the_low_end_of_a_wide_pulse_leaves_no_streaks(tmp_path, attenuation):
    (tmp_path / "deep.toml").write_text(DEEP.replace("db_cm_mhz = 0.5", f"db_cm_mhz = {attenuation}"))
    sirfarm.generate(tmp_path / "deep.toml", tmp_path / "deep.zarr", workers=1)
    image = zarr.open_group(tmp_path / "deep.zarr", mode="r")["labels/iq/values"][0, 0]
    power = (abs(np.fft.fft(image * np.hanning(len(image))[:, None], axis=0)) ** 2).sum(1)
    frequencies = abs(np.fft.fftfreq(len(image), 2 * 0.1e-3 / 1540))
    assert power[frequencies < 0.7e6].sum() < 0.01 * power.sum()


def test_loading_a_recipe_does_not_import_numba(tmp_path):
    code = "import sys, sirfarm.recipe as r; r.load_recipe(sys.argv[1]); sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code, written(tmp_path, b='sequence = "steered"')], check=True)
