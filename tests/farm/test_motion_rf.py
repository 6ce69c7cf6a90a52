"""Motion as estimators find it in the simulated RF, against the labels of the same sample."""

import numpy as np
import pytest
from scipy.ndimage import map_coordinates, uniform_filter
from scipy.signal import hilbert

from sirfarm.farm.plan import load_plan
from sirfarm.farm.tasks import make_sample
from tests.recipe.documents import to_toml

MM, SPEED, FREQUENCY, RATE = 1e-3, 1540, 5e6, 40e6
GRID = {"pixel_mm": [0.1, 0.1, 0.025], "x_mm": [-3, 3], "z_mm": [10, 16]}
TISSUE = {"kind": "speckle", "density_per_mm3": 60}


def sample(folder, parts, label, frames, frame_rate):
    """Complex images (frame, z, x), and the label (frame, z, x, xyz)."""
    document = {
        "probe": {"kind": "linear", "elements": 96, "pitch_mm": 0.2, "width_mm": 0.18, "height_mm": 2},
        "pulse": {"kind": "gaussian", "center_frequency_mhz": 5, "bandwidth": 0.5},
        "acquisition": {
            "frames": frames,
            "frame_rate_hz": frame_rate,
            "sampling_frequency_mhz": 40,
            "tolerance": 0.01,
        },
        "sequences": {"plane": {"kind": "plane", "angles_deg": [0]}},
        "phantom": {"x_mm": [-4, 4], "y_mm": [-0.2, 0.2], "z_mm": [9, 17], "parts": parts},
        "labels": {"truth": {"kind": label} | GRID},
    }
    (folder / "motion.toml").write_text(to_toml(document))
    plan = load_plan(folder / "motion.toml")
    values, axes = make_sample(plan, 0), plan.recipe.labels["truth"].coordinates
    images = delay_and_sum(values["sequences/plane/rf"][:, 0], plan.recipe.probe.centers[:, 0], axes)
    return images, values["labels/truth/values"]


def delay_and_sum(rf, elements, axes):
    z, x = np.meshgrid(axes["z"], axes["x"], indexing="ij")
    times = np.arange(rf.shape[1]) / RATE
    baseband = hilbert(rf, axis=1) * np.exp(-2j * np.pi * FREQUENCY * times)[:, None]
    images = np.zeros((len(rf), *z.shape), complex)
    for element, place in enumerate(elements):
        delay = (z + np.hypot(z, x - place)) / SPEED
        weight = np.cos(np.clip((x - place) / (6 * MM), -1, 1) * np.pi / 2) ** 2
        weight = weight * np.exp(2j * np.pi * FREQUENCY * delay)
        images += [weight * np.interp(delay, times, trace) for trace in baseband[..., element]]
    return images


def axial_shift(images, window):
    """Loupas's estimate for one frame: the turn of phase between frames over that between depths."""
    slow = uniform_filter((images[1:] * images[:-1].conj()).sum(0), window)
    lags = np.pad((images[:, 1:] * images[:, :-1].conj()).sum(0), ((1, 1), (0, 0)), "edge")
    fast = uniform_filter(lags[1:] + lags[:-1], window)
    return -np.angle(slow) / np.angle(fast) * 0.025 * MM


@pytest.mark.parametrize(("angle", "pulsatility", "sign"), [(60, 0, 1), (-45, 0, -1), (60, 2, -1)])
def test_doppler_returns_the_labelled_velocity_with_its_sign(tmp_path, angle, pulsatility, sign):
    vessel = {"kind": "flow", "center_mm": [0.3, 0, 13], "radius_mm": 2.5, "angle_deg": angle}
    vessel |= {"peak_velocity_m_s": 0.2, "pulsatility": pulsatility, "phase_deg": 180, "density_per_mm3": 60}
    images, velocity = sample(tmp_path, [TISSUE, vessel], "velocity", 12, 4000)
    # The difference of frames takes away the tissue, which is 20 dB brighter.
    found = axial_shift(np.diff(images, axis=0), (21, 5)) * 4000
    truth = velocity[..., 2].mean(0)
    core = abs(truth) > 0.6 * abs(truth).max()
    assert (np.sign(truth[core]) == sign).all()
    assert found[core].mean() == pytest.approx(truth[core].mean(), rel=0.02)
    assert np.corrcoef(found[core], truth[core])[0, 1] > 0.9


def test_speckle_tracking_returns_the_labelled_compression(tmp_path):
    squeeze = {"kind": "compression", "strain_per_frame": 0.003, "center_mm": [0.7, 0, 12.5]}
    squeeze |= {"radius_mm": 1.8, "stiffness_ratio": 10}
    images, displacement = sample(tmp_path, [TISSUE, squeeze], "displacement", 2, 50)
    found, truth = axial_shift(images, (31, 7)), displacement[1, ..., 2]
    plain = -0.003 * np.linspace(10, 16, len(truth))[:, None] * MM
    assert found.mean() == pytest.approx(truth.mean(), rel=0.01)
    assert np.std(found - truth) < 0.4 * np.std(found - plain)  # so the inclusion is seen where it is


def test_block_matching_returns_the_labelled_rigid_motion(tmp_path):
    turn = {"kind": "rigid", "velocity_m_s": [0.02, 0, -0.012], "rotation_deg_s": 60}
    images, displacement = sample(tmp_path, [TISSUE, turn], "displacement", 2, 100)
    before, after = abs(images)
    shifts = np.stack(np.meshgrid(np.arange(-10, 1, 0.25), np.arange(0, 4, 0.1)), -1).reshape(-1, 2)
    errors = []
    for row in (60, 120, 180):
        for column in (14, 30, 44):
            block = np.mgrid[row - 30 : row + 31 : 2, column - 10 : column + 11].reshape(2, -1)
            tried = map_coordinates(after, block[:, None] + shifts.T[..., None], order=1)
            tried -= tried.mean(1, keepdims=True)
            best = shifts[(tried @ before[*block] / np.linalg.norm(tried, axis=1)).argmax()]
            errors.append(best * [0.025, 0.1] - displacement[1, row, column, [2, 0]] / MM)
    axial, lateral = np.sqrt(np.mean(np.square(errors), axis=0))
    assert axial < 0.012  # mm, of about 0.12
    assert lateral < 0.03  # mm, of about 0.2
