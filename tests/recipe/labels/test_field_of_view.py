"""The field of view follows from the geometry of the beams, the record and the sector."""

import numpy as np

from sirfarm.farm.plan import load_plan
from sirfarm.farm.tasks import make_sample

GRID = {"pixel_mm": 0.25, "x_mm": [-12, 12], "z_mm": [2, 22]}
PITCH, ELEMENTS = 0.3, 32


def labels(sequence, speckle=(), **more):
    """The labels of sample 0, and the x and z of their pixels in mm."""
    plan = load_plan(
        {
            "probe": {
                "kind": "linear",
                "elements": ELEMENTS,
                "pitch_mm": PITCH,
                "width_mm": 0.15,
                "height_mm": 1,
            },
            "pulse": {"kind": "gaussian", "center_frequency_mhz": 5, "bandwidth": 0.6},
            "acquisition": {"sampling_frequency_mhz": 20, "time_samples": 480},
            "sequences": {"input": sequence},
            "phantom": {
                "x_mm": [-12, 12],
                "y_mm": [-0.1, 0.1],
                "z_mm": [1, 22],
                "parts": [{"kind": "speckle", "density_per_mm3": 2, **dict(speckle)}],
            },
            "labels": {"view": {"kind": "field-of-view", **GRID}, **more},
        }
    )
    values, axes = make_sample(plan, 0), plan.recipe.labels["view"].coordinates
    found = {name: values[f"labels/{name}/values"][0] for name in plan.recipe.labels}
    return found, *np.meshgrid(axes["x"] * 1e3, axes["z"] * 1e3)


def test_a_steered_plane_wave_sees_its_beam_until_the_record_ends():
    found, x, z = labels({"kind": "plane", "angles_deg": 15})
    view, half = found["view"], ELEMENTS * PITCH / 2
    beside = abs(x - z * np.tan(np.radians(15))) - half
    path = z * np.cos(np.radians(15)) + (x + half) * np.sin(np.radians(15)) + np.hypot(x, z)
    beyond = path - 1.54 * 480 / 20
    assert view.dtype == np.uint8
    assert view[(beside < -0.5) & (beyond < -1)].all()
    assert not view[(beside > 3) | (beyond > 1.5)].any()


def test_a_sector_bounds_it_and_an_image_is_cut_to_it():
    image = {"kind": "image", **GRID}
    found, x, z = labels(
        {"kind": "diverging", "sources_mm": [[0, 0, -4]]},
        {"sector": True, "angle_deg": 50, "range_mm": [4, 16]},
        whole=image,
        cut=image | {"field_of_view": True},
    )
    sector = (abs(np.degrees(np.arctan2(x, z))) <= 25) & (np.hypot(x, z) >= 4) & (np.hypot(x, z) <= 16)
    np.testing.assert_array_equal(found["view"], sector)
    np.testing.assert_array_equal(found["cut"], np.where(sector, found["whole"], np.float32(-200)))
    assert found["whole"][~sector].max() > -100
