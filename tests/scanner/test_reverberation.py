import numpy as np
import pytest

from tests.recipe.parts.echoes import ARRAY, MM, SPEED, error, image_echo, mirror, rf_of, sample

SPECKLE = {"kind": "speckle", "per_cell": 10, "scattering_power": 1}
PLANE = {"kind": "plane", "angles_deg": 0}


def around(echo):
    peak = abs(echo).argmax()
    return slice(peak - 30, peak + 30)


@pytest.mark.parametrize("tilt", [0, 4])
def test_multiples_off_the_face_are_the_further_mirror_images(tilt):
    wall = mirror(8, boundary={"reflection": 0.5}, tilt_deg=tilt)
    rf, scene = rf_of(wall, acquisition__reverberation={"face_reflection": -0.6})
    for order in 1, 2, 3:
        angle = np.radians(tilt)
        path = 16 * MM * (np.sin(order * angle) / np.tan(angle) if tilt else order)  # the images of a wedge
        echo = image_echo(scene, 0.5**order * (-0.6) ** (order - 1), path)
        assert error(rf[0, around(echo), 0], echo[around(echo)]) < (0.2 if tilt else 0.04)


def test_echoes_bounce_within_a_layer():
    plate = mirror(10, thickness_mm=3, boundary={"reflection": 0.4})
    rf, scene = rf_of(plate, acquisition__reverberation={"face_reflection": 0})
    series = [(0.4, 10), (-0.4, 13), *((-(0.4 ** (2 * n + 1)), 13 + 3 * n) for n in (1, 2))]
    for reflection, depth in series:
        echo = image_echo(scene, reflection, 2 * depth * MM)
        assert error(rf[0, around(echo), 0], echo[around(echo)]) < 0.04


@pytest.fixture(scope="module")
def pair():
    """Clean RF, and what reverberation adds to it."""
    values, scene = sample(
        SPECKLE,
        probe=ARRAY | {"elements": 48},
        medium={"attenuation_db_cm_mhz": 0.5},
        phantom__x_mm=[-10, 10],
        phantom__z_mm=[2, 34],
        sequences={"a": PLANE, "b": PLANE | {"without": ["reverberation"]}, "c": PLANE | {"clean": True}},
        acquisition__reverberation={"clutter_db": -12, "clutter_decay_db_cm": 8},
        acquisition__tolerance=0.01,
    )
    cluttered, clean, again = (values[f"sequences/{name}/rf"][0, 0] for name in "abc")
    assert np.array_equal(clean, again)
    return clean, cluttered - clean, scene


def level(rf, depth):
    middle = round(2 * depth * MM / SPEED * 20e6)
    return 10 * np.log10(np.mean(rf[middle - 65 : middle + 65] ** 2))


def test_clutter_has_the_level_and_the_decay_asked_for(pair):
    clean, clutter, _ = pair
    assert level(clutter, 20) - level(clean, 20) == pytest.approx(-12, abs=1.5)
    depths = np.arange(15, 42, 5)
    assert np.polyfit(depths / 10, [level(clutter, depth) for depth in depths], 1)[0] == pytest.approx(
        -8, abs=0.8
    )


def test_clutter_is_less_coherent_across_the_aperture_than_speckle():
    values, scene = sample(
        SPECKLE,
        probe=ARRAY,
        sequences={n: {"kind": "focused", "depth_mm": 20, "clean": n == "b"} for n in "ab"},
        acquisition__reverberation={"clutter_db": 0},
        acquisition__tolerance=0.01,
    )
    cluttered, clean = (values[f"sequences/{name}/rf"][0, 0] for name in "ab")
    x, depths = scene.setting.probe.centers[:, 0], np.linspace(17, 23, 400) * MM
    times = (np.hypot(x[0], 20 * MM) - 20 * MM + depths[:, None] + np.hypot(x, depths[:, None])) / SPEED

    def coherence(rf):
        focused = [
            np.interp(t, np.arange(len(rf)) / 20e6, trace) for t, trace in zip(times.T, rf.T, strict=True)
        ]
        return np.diagonal(np.corrcoef(focused), 5).mean()

    assert coherence(clean) > 0.6
    assert coherence(cluttered - clean) < 0.3


def test_a_clean_twin_keeps_only_the_first_echo():
    sequences = {"a": PLANE, "b": PLANE | {"clean": True}}
    values, scene = sample(
        mirror(8), sequences=sequences, acquisition__reverberation={"face_reflection": 0.5}
    )
    clean = values["sequences/b/rf"][0, 0, :, 0]
    assert error(clean, image_echo(scene, 0.1, 16 * MM)) < 0.04
    later = image_echo(scene, 0.005, 32 * MM) + image_echo(scene, 0.00025, 48 * MM)
    assert error(values["sequences/a/rf"][0, 0, :, 0] - clean, later) < 0.04
