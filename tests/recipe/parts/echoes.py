"""Small recipes, simulated in this process."""

import numpy as np

from sirfarm.farm.plan import load_plan
from sirfarm.farm.tasks import make_sample
from tests.recipe.documents import changed

MM, SPEED, FREQUENCY = 1e-3, 1540, 5e6
LENGTH = np.sqrt(0.1 * 1e-9)  # of a unit scatterer, at the default backscatter
TINY = {
    "kind": "linear",
    "elements": 1,
    "pitch_mm": 0.03,
    "width_mm": 0.02,
    "height_mm": 0.02,
    "baffle": "rigid",
}
ARRAY = {
    "kind": "linear",
    "elements": 32,
    "pitch_mm": 0.3,
    "width_mm": 0.27,
    "height_mm": 4,
    "baffle": "rigid",
}
BASE = {
    "probe": TINY,
    "pulse": {"kind": "gaussian", "center_frequency_mhz": 5, "bandwidth": 0.6},
    "acquisition": {"time_samples": 1200},
    "sequences": {"a": {"kind": "plane", "angles_deg": 0}},
    "phantom": {"x_mm": [-2, 2], "y_mm": [-0.5, 0.5], "z_mm": [2, 25], "parts": []},
}


def mirror(depth, **keys):
    """A layer whose lower border lies far below the box."""
    return {"kind": "layer", "top_mm": depth, "thickness_mm": 100, "boundary": {"reflection": 0.1}} | keys


def sample(*parts, index=0, **changes):
    """All that a store would hold of one sample, and its scene. In keys, __ stands for a dot."""
    changes = {name.replace("__", "."): value for name, value in changes.items()}
    plan = load_plan(changed({"phantom.parts": list(parts)} | changes, BASE))
    return make_sample(plan, index), plan.recipe.draw(index)


def rf_of(*parts, **changes):
    """The RF (transmit, time, receiver) of the first frame, and the scene."""
    values, scene = sample(*parts, **changes)
    return values["sequences/a/rf"][0], scene


def image_echo(scene, reflection, path, samples=1200):
    """What a tiny element hears of a mirror image that is `path` away."""
    times = np.arange(samples) / scene.conditions.sampling_frequency
    return reflection * (10 * MM) ** 2 / (path * LENGTH) * scene.setting.pulse.waveform(times - path / SPEED)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
