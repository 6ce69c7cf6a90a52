"""Each gain keeps its promise, judged on simulated speckle and points."""

import numpy as np
import pytest

from sirfarm import InputError, Probe, Pulse, Transmits, simulate
from sirfarm.cli.reports import plan_report
from sirfarm.farm.plan import load_plan
from sirfarm.farm.tasks import make_sample
from sirfarm.imaging.beamformer import beamform
from sirfarm.imaging.response import Speckle
from sirfarm.recipe import load_recipe
from tests.imaging import test_beamformer as small
from tests.imaging.test_label import written

MM, FREQUENCY, RATE, LOSS = 1e-3, 4e6, 16e6, 7e-5
PULSE = Pulse.gaussian(FREQUENCY, 0.7)
CHIRP = Pulse.chirp(2.5e6, 5.5e6, 5e-6, response=PULSE, window="tukey25")
LINEAR = Probe.linear(32, pitch=0.4 * MM, width=0.36 * MM, height=5 * MM, elevation_focus=20 * MM)
PHASED = Probe.linear(32, pitch=0.2 * MM, width=0.17 * MM, height=7 * MM, elevation_focus=30 * MM)
CONVEX = Probe.convex(
    32, pitch=0.4 * MM, width=0.36 * MM, height=9 * MM, radius=25 * MM, elevation_focus=0.04
)
MATRIX = Probe.matrix((10, 10), pitch=0.4 * MM, width=0.36 * MM)
LINES = Transmits.line_scan(
    LINEAR, 14 * MM, positions=np.linspace(-6, 6, 25) * MM, aperture=6 * MM, window="hann"
)
CASES = {  # the probe, the transmits, and half the width and thickness in mm
    "plane, thin": (LINEAR, Transmits.plane(LINEAR, 0.0, window="hann"), 4, 0.2),
    "planes, thick": (LINEAR, Transmits.plane(LINEAR, [-0.1, 0, 0.1]), 5, 3),
    "chirp": (LINEAR, Transmits.plane(LINEAR, 0.0), 5, 0.5, CHIRP),
    "lines": (LINEAR, LINES, 6, 0.2),
    "hadamard": (LINEAR, Transmits.hadamard(LINEAR), 6, 1),
    "random delays": (LINEAR, Transmits(np.random.default_rng(0).uniform(0, 2e-6, (8, 32))), 5, 0.2),
    "sector": (PHASED, Transmits.line_scan(PHASED, 18 * MM, angles=np.linspace(-0.7, 0.7, 25)), 5, 0.2),
    "phased, diverging": (PHASED, Transmits.diverging(PHASED, [[0, 0, -3 * MM]]), 6, 4),
    "convex, thin": (CONVEX, Transmits.diverging(CONVEX, [[0, 0, -25 * MM]]), 7, 0.2),
    "convex, thick": (CONVEX, Transmits.diverging(CONVEX, [[0, 0, -25 * MM]]), 7, 5),
    "matrix": (MATRIX, Transmits.diverging(MATRIX, [[0, 0, -6 * MM]]), 3, 1),
}


def recorded(probe, pulse, transmits, positions, amplitudes, medium):
    """With the TGC that makes up for the attenuation at the centre frequency."""
    options = {"sampling_frequency": RATE, "attenuation": medium.attenuation, "tolerance": 0.05}
    rf = simulate(probe, pulse, transmits, positions, amplitudes, time_samples=1100, **options)
    return rf * 10 ** (medium.tgc_slope * np.c_[:1100] / RATE / 20)


def lossy(pulse, loss, thickness=1.0):
    return Speckle((-thickness, thickness), loss, loss * pulse.center_frequency * 1540, 100)


@pytest.mark.parametrize("name", CASES)
def test_uniform_speckle_is_at_0_db_everywhere(name):
    probe, transmits, width, thickness, pulse = (*CASES[name], PULSE)[:5]
    low, high = np.array([[-width - 6, -thickness, 4], [width + 6, thickness, 32]]) * MM
    medium, random, count = lossy(pulse, LOSS, thickness * MM), np.random.default_rng(1), 2500
    amplitudes = np.sqrt(np.prod((high - low) / MM) / count) * np.resize([1, -1], count)
    rf = [
        recorded(probe, pulse, transmits, random.uniform(low, high, (count, 3)), amplitudes, medium)
        for _ in range(6)
    ]
    x, z = np.linspace(-width, width, 36) * MM, np.linspace(8, 28, 80) * MM
    image = beamform(
        rf, probe, pulse, transmits, x, z, sampling_frequency=RATE, gain="speckle", speckle=medium
    )
    levels = 10 * np.log10((abs(image) ** 2).reshape(6, 4, 20, 3, 12).mean((0, 2, 4)))
    assert abs(levels).max() < 1.5, levels.round(1)


def point_levels(probe, pulse, transmits, points, medium):
    rf, near = recorded(probe, pulse, transmits, points, 1.0, medium), np.linspace(-0.3, 0.3, 13) * MM
    options = {"sampling_frequency": RATE, "speckle": medium}
    images = [beamform(rf, probe, pulse, transmits, x, z + near, **options) for x, _, z in points]
    return 20 * np.log10(abs(np.array(images)).max((1, 2)))


def test_a_point_is_as_bright_at_the_side_of_a_line_scan_as_in_its_middle():
    points = np.array([[x, 0, z] for x in (0, 5.5) for z in (7, 14, 26)]) * MM
    assert abs(point_levels(LINEAR, PULSE, LINES, points, Speckle())).max() < 1.5


def test_attenuation_puts_no_bright_layer_in_the_near_field_of_tall_elements():
    probe, pulse = Probe.preset("C5-2v"), Pulse.gaussian(3.57e6, 0.79)
    points = np.array([[0, 0, z] for z in range(14, 47, 4)]) * MM
    wave = Transmits.diverging(probe, [[0, 0, -0.05]])
    assert abs(point_levels(probe, pulse, wave, points, lossy(pulse, 5e-5))).max() < 2


def test_no_gain_gives_the_weighted_mean_of_the_echoes():
    rf = small.speckle(small.MATRIX)
    mean, _ = small.plain(
        rf, lambda k, paths, weights: (paths[..., k], weights[..., k]), small.X, small.Z, 1, "hann"
    )
    assert small.error(small.image(rf, small.MATRIX, f_number=1, window="hann", gain="none"), mean) < 1e-3


@pytest.mark.parametrize("tgc", ["", "tgc = { slope_db_cm = 9, max_gain_db = 12 }"])
def test_a_label_takes_the_box_attenuation_and_tgc_from_its_recipe(tmp_path, tgc):
    path = written(tmp_path, b='sequence = "steered"\ngain = "speckle"')
    text = path.read_text().replace(
        "[medium]", f"[acquisition]\n{tgc}\n[medium]\nattenuation_db_cm_mhz = 0.8"
    )
    path.write_text(text.replace("echogenicity_db = -9", "echogenicity_db = 0").replace("= 700", "= 200"))
    recipe = load_recipe(path)
    scene = recipe.draw(0)
    recording, conditions = scene.recordings["steered"], scene.conditions
    echoes = simulate(
        recipe.probe,
        recording.pulse,
        recording.transmits,
        *scene.scatterers(),
        sampling_frequency=conditions.sampling_frequency,
        time_samples=recording.time_samples,
        sound_speed=conditions.sound_speed,
        attenuation=conditions.medium.attenuation,
        tolerance=0.05,
    )
    rf, _ = scene.chains["steered"].receive(echoes[None], recording, conditions, 1)
    power = 10 ** (recipe.render_labels(scene, {"steered": rf})["b"][0, 5:155, 5:-5] / 10)
    assert abs(10 * np.log10(power.reshape(3, -1).mean(1))).max() < 1.5


def test_plan_shows_the_model_of_each_image(tmp_path):
    path = written(tmp_path, a='sequence = "steered"', b='sequence = "steered"\ntransmit_model = "refocused"')
    facts = load_plan(path).describe()
    assert facts["transmit_models"] == {"a": {"wavefront": 1}, "b": {"refocused": 1}}
    assert "b: transmit model refocused" in plan_report("images.toml", facts)


def test_speckle_gain_refuses_a_probe_that_it_cannot_model():
    rings = Probe.annular(4, diameter=5 * MM)
    with pytest.raises(InputError, match="does not support annular"):
        arguments = np.zeros((1, 99, 4)), rings, PULSE, Transmits(np.zeros(4)), 0, 0.01
        beamform(*arguments, sampling_frequency=RATE, gain="speckle")


def test_speckle_stays_at_0_db_under_the_power_laws_of_a_recipe():
    recipe = {
        "probe": {"preset": "L7-4", "elements": 32},
        "medium": {"attenuation_db_cm_mhz": 0.3, "attenuation_power": 1.6},
        "acquisition": {"tolerance": 0.05, "tgc": {}},
        "sequences": {"plane": {"kind": "plane", "angles_deg": 0}},
        "phantom": {"x_mm": [-8, 8], "y_mm": [-0.2, 0.2], "z_mm": [5, 31]},
        "labels": {"image": {"kind": "image", "gain": "speckle", "pixel_mm": 0.2, "x_mm": [-3, 3]}},
    }
    recipe["labels"]["image"]["z_mm"] = [8, 28]
    recipe["phantom"]["parts"] = [{"kind": "speckle", "density_per_mm3": 15, "scattering_power": 2}]
    plan = load_plan(recipe)
    images = np.array([make_sample(plan, index)["labels/image/values"] for index in range(4)])
    levels = 10 * np.log10((10 ** (images / 10)).reshape(4, 4, -1).mean((0, 2)))
    assert abs(levels).max() < 1.5, levels.round(1)
