"""What the parts look like in images of simulated RF."""

import numpy as np
import pytest
from scipy import ndimage

import sirfarm
from sirfarm.imaging.beamformer import beamform
from sirfarm.recipe import load_recipe
from tests.recipe.documents import changed, to_toml

MM = 1e-3
SPECKLE = {"kind": "speckle", "per_cell": 25}
LESION = {"kind": "lesion", "radius_mm": [3, 30, 2.2], "rotation_deg": 30, "center_mm": [1.8, 0, 14]}
SCAN = {
    "probe": {"kind": "linear", "elements": 64, "pitch_mm": 0.2, "width_mm": 0.18, "height_mm": 3},
    "probe.elevation_focus_mm": 15,
    "medium": None,
    "sequences.input.angles_deg": {"from": -12, "to": 12, "count": 7},
    "acquisition.tolerance": 0.01,
    "phantom": {"x_mm": [-6, 6], "y_mm": [-1, 1], "z_mm": [10, 20]},
    "labels.map": {"kind": "echogenicity", "pixel_mm": 0.1, "x_mm": [-4.5, 4.5], "z_mm": [11, 19]},
}


def scan(load, *parts, samples=1):
    """The power (sample, z, x) in images, and the echogenicity labels on the same pixels."""
    recipe, powers, labels = load(SCAN | {"phantom.parts": list(parts)}), [], []
    axes, rate = recipe.labels["map"].coordinates, recipe.sampling_frequency
    for scene in map(recipe.draw, range(samples)):
        setup = recipe.probe, scene.recordings["input"].pulse, scene.recordings["input"].transmits
        rf = sirfarm.simulate(*setup, *scene.scatterers(), sampling_frequency=rate, tolerance=0.01)
        powers.append(
            abs(beamform(rf, *setup, axes["x"], axes["z"], sampling_frequency=rate, f_number=0)) ** 2
        )
        labels.append(recipe.render_labels(scene, {})["map"][0])
    return np.array(powers), np.array(labels)


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    def load(changes):
        path = tmp_path_factory.mktemp("recipe") / "scan.toml"
        path.write_text(to_toml(changed(changes)), encoding="utf-8")
        return load_recipe(path)

    return load


@pytest.fixture(scope="module")
def plain(load):
    """Images of speckle alone, and their smoothed mean, which is how brightness varies over the view."""
    power, _ = scan(load, SPECKLE, samples=6)
    return power, ndimage.gaussian_filter(power.mean(axis=0), 15)


def decibels(power):
    return 10 * np.log10(power)


def test_speckle_has_the_envelope_snr_of_rayleigh(plain):
    power, mean = plain
    envelope = np.sqrt(power / mean)
    assert envelope.mean() / envelope.std() == pytest.approx(1.91, abs=0.06)


def test_a_lesion_measures_its_level_where_its_label_says(load, plain):
    power, labels = scan(load, SPECKLE, LESION | {"echogenicity_db": -9}, samples=6)
    margin = np.ones((1, 7, 13), bool)
    inside = ndimage.binary_erosion(labels < -8.99, margin)
    outside = ndimage.binary_erosion(labels == 0, margin)

    def contrast(mask):
        return decibels(power[mask].mean() / plain[0][mask].mean())  # both have the same scatterers

    assert labels.min() == pytest.approx(-9)
    assert contrast(inside) == pytest.approx(-9, abs=0.5)
    assert contrast(outside) == pytest.approx(0, abs=0.2)
    assert contrast(inside[:, :, ::-1]) > -3 and contrast(inside[:, ::-1]) > -7


@pytest.mark.parametrize("kind", ["points", "wires"])
def test_a_target_stands_about_its_level_above_speckle(load, plain, kind):
    power, _ = scan(load, {"kind": kind, "positions_mm": [[1.05, 0, 15.05]], "echogenicity_db": 30})
    assert np.unravel_index(power.argmax(), power.shape) == (0, 40, 55)
    assert decibels(power.max() / plain[1][40, 55]) == pytest.approx(30, abs=2)
