"""From a recipe with tissue to its RF: times of flight, losses, pairs and motion."""

import numpy as np
import pytest
from scipy.signal import hilbert

from sirfarm.farm.plan import load_plan
from sirfarm.farm.tasks import make_sample

MM, RATE = 1e-3, 200e6
PLANE = {"kind": "plane", "angles_deg": 0}
SLAB = {"kind": "layer", "top_mm": 2, "thickness_mm": 6, "sound_speed_m_s": 1450, "attenuation_db_cm_mhz": 1}
POINT = {"kind": "points", "positions_mm": [[0, 0, 12]]}


def rf_of(*parts, frames=1):
    """Of the sequences with and without tissue, each (frame, time, receiver)."""
    recipe = {
        "probe": {"kind": "linear", "elements": 3, "pitch_mm": 0.3, "width_mm": 0.27, "height_mm": 1},
        "pulse": {"kind": "gaussian", "center_frequency_mhz": 3, "bandwidth": 0.2},
        "acquisition": {"sampling_frequency_mhz": RATE / 1e6, "time_samples": 4200},
        "sequences": {"tissue": PLANE, "background": PLANE | {"without": ["tissue"]}},
        "phantom": {"parts": list(parts)},
    }
    recipe["acquisition"] |= {"frames": frames, "frame_rate_hz": 100}
    values = make_sample(load_plan(recipe), 0)
    return [values[f"sequences/{name}/rf"][:, 0] for name in recipe["sequences"]]


def delays_and_losses(tissue, background):
    """Per frame, in seconds and dB, at the middle element."""
    first, second = (abs(hilbert(rf[..., 1])) for rf in (tissue, background))
    return (first.argmax(1) - second.argmax(1)) / RATE, 20 * np.log10(second.max(1) / first.max(1))


def test_a_slab_delays_and_attenuates_only_the_sequence_with_tissue():
    tissue, background = rf_of(SLAB, POINT)
    np.testing.assert_array_equal(background, rf_of(POINT)[0])
    (delay,), (loss,) = delays_and_losses(tissue, background)
    assert delay == pytest.approx(2 * 6 * MM * (1 / 1450 - 1 / 1540), abs=2 / RATE)
    assert loss == pytest.approx(2 * 0.6 * 3, abs=0.4)  # refraction adds a little


def test_a_slab_that_moves_past_a_still_point_changes_its_echo_in_every_frame():
    silent = POINT | {"amplitude": 0}
    rigid = {"kind": "rigid", "velocity_m_s": [0, 0, 0.6]}
    delays, _ = delays_and_losses(*rf_of(silent, SLAB, rigid, POINT, frames=3))
    expected = 2 * np.array([6, 4, 0]) * MM * (1 / 1450 - 1 / 1540)
    np.testing.assert_allclose(delays, expected, atol=2 / RATE)
