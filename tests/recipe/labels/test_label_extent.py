"""Labels mark nothing beyond a sample's scatterers."""

import numpy as np
import pytest

from sirfarm.recipe.labels.base import pixel_centers
from tests.recipe.documents import SPECKLE

LAYER = {"kind": "layer", "top_mm": -50, "thickness_mm": 200, "echogenicity_db": -np.inf}
KINDS = ("classes", "instances", "echogenicity")


def rendered(load, parts, kinds=KINDS, **acquisition):
    """Per sample: the labels, the pixels and the box."""
    recipe = load(
        {
            "acquisition": acquisition,
            "phantom.x_mm": [{"uniform": [-6, -2]}, 5],
            "phantom.z_mm": [5, {"uniform": [10, 20]}],
            "phantom.parts": parts,
            "labels": {kind: {"kind": kind, "pixel_mm": 0.25} for kind in kinds},
        }
    )
    for scene in map(recipe.draw, range(3)):
        yield recipe.render_labels(scene, {}), pixel_centers(recipe.labels[kinds[0]]), scene.setting.box


@pytest.mark.parametrize("source", [SPECKLE, {"kind": "points", "count": 50}])
@pytest.mark.parametrize("level", [-np.inf, 6])
def test_masks_end_with_the_drawn_box_and_move_with_it(load, source, level):
    parts = [source, LAYER | {"echogenicity_db": level}, {"kind": "rigid", "velocity_m_s": [0, 0, 0.2]}]
    for labels, pixels, box in rendered(load, parts, frames=2, frame_rate_hz=100):
        for frame in range(2):
            inside = box.contains(pixels - [0, 0, 2e-3 * frame])
            np.testing.assert_array_equal(labels["classes"][frame], inside)
            np.testing.assert_array_equal(labels["instances"][frame], inside)
            np.testing.assert_allclose(labels["echogenicity"][frame], np.where(inside, level, -np.inf))


def test_masks_end_with_a_sector(load):
    for labels, pixels, box in rendered(load, [SPECKLE | {"sector": True, "angle_deg": 30}, LAYER]):
        x, z = pixels[..., 0], pixels[..., 2]
        fan = (abs(np.arctan2(x, z)) <= np.radians(15)) & (np.hypot(x, z) <= box.high[2])
        np.testing.assert_array_equal(labels["classes"][0], fan & box.contains(pixels))


def test_flow_ends_with_the_box(load):
    vessel = {
        "kind": "flow",
        "center_mm": [0, 0, 8],
        "radius_mm": 1,
        "peak_velocity_m_s": 0.1,
        "density_per_mm3": 2,
    }
    for labels, pixels, box in rendered(load, [SPECKLE, vessel], ("classes", "velocity"), frame_rate_hz=100):
        blood = box.contains(pixels) & (abs(pixels[..., 2] - 8e-3) < 1e-3)
        np.testing.assert_array_equal(labels["classes"][0], blood)
        np.testing.assert_array_equal(labels["velocity"][0].any(axis=-1), blood)
