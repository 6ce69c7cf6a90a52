import numpy as np
import pytest
from scipy.signal import hilbert

import sirfarm
from sirfarm.farm import tasks
from sirfarm.recipe import load_recipe
from tests.recipe.documents import changed
from tests.recipe.parts.echoes import ARRAY, BASE, MM, SPEED, error, sample

SPECKLE = {"kind": "speckle", "density_per_mm3": 25, "scattering_power": 2}
SCAN = {
    "probe": ARRAY,
    "phantom__x_mm": [-5, 5],
    "phantom__z_mm": [10, 16],
    "acquisition": {"tolerance": 0.01},
}
IQ = {"kind": "image", "form": "iq", "pixel_mm": 0.2}
SOURCE = """
import numpy as np

def squeeze(positions, time, rate):
    positions[:, 2] -= rate * time * (positions[:, 2] - 0.013)
    return positions

def spin(positions, time):
    turned = (positions[:, 0] + 1j * (positions[:, 2] - 0.012)) * np.exp(2.5j * time)
    return np.column_stack([turned.real, positions[:, 1], turned.imag + 0.012])

def flat(positions, time):
    return positions[:, :2]

def in_mm(positions, time):
    return positions + 5 * time

def shaky(positions, time):
    return positions + np.random.normal(0, 1e-4, positions.shape)
"""


@pytest.fixture
def moves(tmp_path):
    (tmp_path / "moves.py").write_text(SOURCE)
    return lambda name, **keys: {"kind": "motion", "function": f"{tmp_path / 'moves.py'}:{name}"} | keys


def phantom_of(*parts, index=0, frames=2, rate=1, **box):
    changes = {"phantom.parts": [SPECKLE, *parts], "acquisition": {"frames": frames, "frame_rate_hz": rate}}
    return (
        load_recipe(changed(changes | {f"phantom.{k}": v for k, v in box.items()}, BASE)).draw(index).phantom
    )


def travel(first, second, axis):
    """Along z, by the phase between two complex images, at the images' own mean frequency."""
    return -np.angle((second * first.conj()).sum(axis)) * SPEED / (4 * np.pi * 5.3e6)


def test_tracking_returns_the_labelled_motion_of_a_function(moves):
    labels = {
        "iq": IQ,
        "u": {"kind": "displacement", "pixel_mm": 0.2},
        "e": {"kind": "strain", "pixel_mm": 0.2},
    }
    timing = {"acquisition__frames": 2, "acquisition__frame_rate_hz": 100}
    values, _ = sample(SPECKLE, moves("squeeze", arguments={"rate": 1.0}), labels=labels, **SCAN, **timing)
    iq, u, strain = (values[f"labels/{name}/values"] for name in labels)
    assert np.allclose(strain[1], -0.01, atol=1e-5)
    assert error(travel(iq[0], iq[1], 1)[2:-2], u[1, 2:-2, 0, 2]) < 0.15


def test_labels_follow_a_function_through_a_large_turn(moves):
    phantom = phantom_of(
        {"kind": "cylinder", "center_mm": [3, 0, 12], "radius_mm": 1, "sound_speed_m_s": 1600}, moves("spin")
    )
    there = np.array([[3 * np.cos(2.5), 0, 12 + 3 * np.sin(2.5)]]) * MM
    assert phantom.properties(there, 1.0)[0] == 1600
    assert np.allclose(
        phantom.velocity(there, 1.0), 7.5 * MM * np.array([-np.sin(2.5), 0, np.cos(2.5)]), atol=1e-7
    )


def test_a_displacement_label_read_back_as_a_field_gives_the_same_rf(moves, tmp_path):
    timing = {
        "acquisition__frames": 3,
        "acquisition__frame_rate_hz": 10,
        "acquisition__tolerance": 1e-3,
        "acquisition__time_samples": 480,
    }
    labels = {
        "u": {"kind": "displacement", "since": "first", "pixel_mm": 0.5},
        "v": {"kind": "velocity", "pixel_mm": 2},
    }
    first, _ = sample(SPECKLE, moves("squeeze", arguments={"rate": 0.2}), labels=labels, **SCAN, **timing)
    np.save(tmp_path / "u.npy", first["labels/u/values"])
    second, _ = sample(
        SPECKLE, {"kind": "motion", "path": str(tmp_path / "u.npy")}, labels=labels, **SCAN, **timing
    )
    for name in "sequences/a/rf", "labels/v/values":
        assert error(second[name], first[name]) < 3e-3


@pytest.mark.parametrize(
    ("name", "words"), [("flat", "returned the shape"), ("in_mm", "Work in metres"), ("shaky", "two places")]
)
def test_a_faulty_function_is_refused(moves, name, words):
    with pytest.raises(sirfarm.InputError, match=words):
        phantom_of(moves(name))


@pytest.mark.parametrize(
    ("field", "words"),
    [
        (np.zeros((2, 3, 8, 8)), "has the shape"),
        (np.zeros((1, 8, 8, 2)), "has 1 frames"),
        (np.ones((2, 8, 8, 3)), "in metres"),
    ],
)
def test_a_faulty_field_is_refused(tmp_path, field, words):
    np.save(tmp_path / "u.npy", field)
    with pytest.raises(sirfarm.InputError, match=words):
        phantom_of({"kind": "motion", "path": str(tmp_path / "u.npy")})


@pytest.mark.parametrize("index", range(2))
def test_the_heart_ejects_its_fraction_while_its_wall_keeps_its_volume_and_twists(index):
    heart = {"kind": "heart", "ejection_fraction": 0.6, "twist_deg": 12, "center_mm": [0, 0, 70]}
    phantom = phantom_of(heart, index=index, x_mm=[-45, 45], y_mm=[-45, 45], z_mm=[2, 130])
    points = np.random.default_rng(0).uniform([-42, -42, 15], [42, 42, 120], (30_000, 3)) * MM
    relaxed, contracted = (phantom.classes(points, time)[0] for time in (0, 0.36))
    assert (contracted == 2).sum() / (relaxed == 2).sum() == pytest.approx(0.4, abs=0.03)
    wall, step = points[relaxed == 1][:500], 1e-6
    moved = phantom.displacement(wall, 0, 0.36)
    gradients = [
        (phantom.displacement(wall + step * axis, 0, 0.36) - moved) / step + axis for axis in np.eye(3)
    ]
    assert np.percentile(abs(np.linalg.det(np.stack(gradients, 1)) - 1), 98) < 0.01
    middle = [(own[abs(points[:, 2] - 60 * MM) < 5 * MM] == 1).sum() for own in (relaxed, contracted)]
    assert middle[1] > 1.05 * middle[0]
    turns = np.degrees(np.angle(((wall + moved)[:, :2] @ [1, 1j]) / (wall[:, :2] @ [1, 1j])))
    assert np.median(turns[wall[:, 2] < 50 * MM]) > 3 > -1 > np.median(turns[wall[:, 2] > 95 * MM])
    assert not phantom.displacement(np.array([[0, 0, 4 * MM]]), 0, 0.36).any()


@pytest.mark.extra
def test_the_shear_waves_speed_in_the_rf_is_its_label():
    stiff = {"kind": "layer", "top_mm": -50, "thickness_mm": 50, "shear_speed_m_s": 3}
    right = {"kind": "group", "parts": [stiff], "center_mm": [0, 0, 13], "rotation_deg": -90}
    wave = {"kind": "shear-wave", "speed_m_s": 1.5, "width_mm": 2, "push_x_mm": -7, "amplitude_um": 10}
    labels = {
        "iq": IQ,
        "c": {"kind": "shear-speed", "pixel_mm": 0.2},
        "u": {"kind": "displacement", "since": "first", "pixel_mm": 0.2},
    }
    timing = {"acquisition__frames": 32, "acquisition__frame_rate_hz": 3200, "probe__elements": 40}
    values, _ = sample(SPECKLE | {"density_per_mm3": 8}, right, wave, labels=labels, **SCAN, **timing)
    iq, speeds, u = (values[f"labels/{name}/values"] for name in labels)
    assert u[:, 15, 3, 2].max() == pytest.approx(10e-6, rel=0.05)
    tracked = travel(iq[:1], iq, 1)
    weights = np.maximum(tracked - tracked.max(0) / 2, 0)
    arrivals = np.arange(32) @ weights / weights.sum(0) / 3200
    for columns, speed in (np.arange(2, 18), 1.5), (np.arange(30, 48), 3):
        assert (speeds[0][:, columns] == speed).all()
        assert 0.2 * MM / np.polyfit(columns, arrivals[columns], 1)[0] == pytest.approx(speed, rel=0.07)


def test_a_wave_that_is_too_long_is_refused():
    with pytest.raises(sirfarm.InputError, match="Use fewer frames"):
        phantom_of({"kind": "shear-wave"}, frames=100, rate=1)


def test_interleaved_doppler_returns_the_velocity_and_still_tissue_is_simulated_once(monkeypatch):
    calls, simulate = [], tasks.simulate_recordings

    def spy(probe, recordings, *arguments, **options):
        calls.append(len(recordings[0].transmits))
        return simulate(probe, recordings, *arguments, **options)

    monkeypatch.setattr(tasks, "simulate_recordings", spy)
    parts = [
        {"kind": "points", "positions_mm": [[0, 0, 12]]},
        {"kind": "rigid", "velocity_m_s": [0, 0, 0.1]},
        {"kind": "points", "positions_mm": [[0, 0, 20]]},
    ]
    sequence = {"kind": "plane", "angles_deg": [-3, 3, -3, 3], "prf_hz": 8000}
    values, _ = sample(
        *parts, probe=ARRAY, sequences__a=sequence, acquisition__frames=2, acquisition__frame_rate_hz=2000
    )
    assert calls == [4] + [1] * 8
    rf = hilbert(values["sequences/a/rf"].reshape(8, 1200, 32), axis=1)
    lagged = rf[2:] * rf[:-2].conj()
    frequency = np.angle((rf[:, 1:420] * rf[:, :419].conj()).sum()) * 20e6
    velocities = -np.angle(lagged[:, :420].sum((1, 2))) / frequency * SPEED / 2 * 4000
    assert np.allclose(velocities, 0.1, rtol=0.03)
    assert abs(np.angle(lagged[:, 480:].sum((1, 2)))).max() < 0.01


def test_transmits_must_fit_in_their_frame(refusal):
    changes = {"sequences.input.prf_hz": 2000, "acquisition": {"frames": 2, "frame_rate_hz": 1000}}
    assert "prf_hz can be 2000, too low to fit 3 transmits" in refusal(changes)
