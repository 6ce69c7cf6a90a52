from dataclasses import replace

import numpy as np
import pytest

import sirfarm
from sirfarm.farm.plan import load_plan
from sirfarm.farm.tasks import make_sample
from sirfarm.recipe.labels.base import pixel_centers
from tests.recipe.documents import SPECKLE

RATE = 100
CINE = {"acquisition": {"frames": 4, "frame_rate_hz": RATE}}
CENTER, RADIUS = np.array([2e-3, 0.3e-3, 9e-3]), 1.53e-3
LESION = {"kind": "ellipsoid", "center_mm": [2, 0.3, 9], "radius_mm": 1.53, "echogenicity_db": -9}
VELOCITY = np.array([-0.05, 0.01, 0.08])
SHIFT = {"kind": "rigid", "velocity_m_s": VELOCITY.tolist()}
TURN = {"kind": "rigid", "rotation_deg_s": 500, "center_mm": [1, 0, 12]}
FLOW = {"kind": "flow", "radius_mm": 1, "peak_velocity_m_s": 0.1, "density_per_mm3": 3}


def maps(*kinds, **keys):
    return {"labels": {kind: {"kind": kind, "pixel_mm": 0.25, **keys} for kind in kinds}}


def render(recipe, index=0):
    labels = recipe.render_labels(recipe.draw(index), {})
    assert {name: (a.shape, a.dtype) for name, a in labels.items()} == {
        name: (layout.shape, layout.dtype) for name, layout in recipe.labels.items()
    }
    return labels


def turned(points, frames):
    """About y by the right-hand rule, which takes z towards x."""
    plane = (points[..., 2] - 12e-3 + 1j * (points[..., 0] - 1e-3)) * np.exp(1j * np.radians(5) * frames)
    return np.stack([plane.imag + 1e-3, points[..., 1], plane.real + 12e-3], axis=-1)


@pytest.mark.parametrize("keys", [{}, {"y_mm": [-1, 1]}], ids=["plane", "volume"])
def test_maps_follow_a_moving_lesion(load, keys):
    parts = {"phantom.parts": [SPECKLE, LESION | {"class_id": 7}, SHIFT]}
    recipe = load(CINE | parts | maps("echogenicity", "classes", "instances", **keys))
    labels, points = render(recipe), pixel_centers(recipe.labels["classes"])
    for frame in range(4):
        origins = points - VELOCITY * frame / RATE
        tissue = (abs(origins - [0, 0, 12.5e-3]) <= [5e-3, 1e-3, 7.5e-3]).all(axis=-1)
        inside = tissue & (np.linalg.norm(origins - CENTER, axis=-1) < RADIUS)
        assert np.array_equal(labels["classes"][frame], 7 * inside)
        assert np.array_equal(labels["instances"][frame], inside)
        expected = np.where(tissue, -9.0 * inside, -np.inf)
        np.testing.assert_allclose(labels["echogenicity"][frame], expected, atol=1e-5)


def test_shapes_of_one_class_have_their_own_instances(load):
    other = LESION | {"center_mm": [1, 0, 10]}
    labels = render(load({"phantom.parts": [SPECKLE, LESION, other]} | maps("classes", "instances")))
    assert set(np.unique(labels["instances"])) == {0, 1, 2}
    assert np.array_equal(labels["classes"], labels["instances"] > 0)


@pytest.mark.parametrize(("since", "spans"), [("previous", [0, 1, 1, 1]), ("first", [0, 1, 2, 3])])
def test_displacement_is_forward_from_the_pixels_of_the_earlier_frame(load, since, spans):
    recipe = load(CINE | {"phantom.parts": [SPECKLE, TURN]} | maps("displacement", since=since))
    points = pixel_centers(recipe.labels["displacement"])
    expected = [turned(points, span) - points for span in spans]
    np.testing.assert_allclose(render(recipe)["displacement"], expected, atol=1e-9)


def test_velocity_in_a_vessel_is_a_parabola_along_it(load):
    vessel = FLOW | {"center_mm": [0, 0, 11], "angle_deg": 30, "radius_mm": 2}
    recipe = load(CINE | {"phantom.parts": [SPECKLE, vessel]} | maps("velocity"))
    offsets, axis = pixel_centers(recipe.labels["velocity"]) - [0, 0, 11e-3], np.array([3**0.5, 0, 1]) / 2
    radii = np.linalg.norm(np.cross(offsets, axis), axis=-1, keepdims=True)
    expected = 0.1 * np.maximum(1 - (radii / 2e-3) ** 2, 0) * axis
    np.testing.assert_allclose(render(recipe)["velocity"], [expected] * 4, atol=1e-7)


def test_what_stands_still_is_rendered_once(load):
    recipe = load(CINE | maps("echogenicity", "classes", "velocity", "displacement"))
    labels = render(recipe)
    assert all(label.strides[0] == 0 for label in labels.values())
    assert not labels["velocity"].any()
    assert not labels["displacement"].any()


def test_targets_keep_their_rows_and_the_rest_is_nan(load):
    points = {"kind": "points", "count": {"integers": [1, 9]}}
    recipe = load(CINE | {"phantom.parts": [points, TURN], "labels": {"at": {"kind": "targets"}}})
    for index in range(4):
        first = recipe.draw(index).parameters["phantom.parts.0.positions"]
        assert first.shape == (9, 3)
        np.testing.assert_allclose(
            render(recipe, index)["at"], [turned(first, n) for n in range(4)], atol=1e-12
        )


def test_simulating_the_listed_scatterers_gives_the_stored_rf(load, tmp_path):
    parts = [SPECKLE, LESION, TURN, FLOW, {"kind": "points", "count": 2, "amplitude": 5}]
    recipe = load(CINE | {"phantom.parts": parts, "labels": {"all": {"kind": "scatterers"}}})
    stored = make_sample(load_plan(tmp_path / "cysts.toml"), 1)
    transmits = sirfarm.Transmits(stored["sequences/input/delays"], stored["sequences/input/apodization"])
    for rows, rf in zip(stored["labels/all/values"], stored["sequences/input/rf"], strict=True):
        rows = rows[~np.isnan(rows[:, 0])]
        again = sirfarm.simulate(
            recipe.probe,
            recipe.draw(1).setting.pulse,
            transmits,
            rows[:, :3],
            rows[:, 3],
            time_samples=rf.shape[1],
            sound_speed=float(stored["parameters/sound_speed"]),
        )
        assert np.linalg.norm(again - rf) < 2e-3 * np.linalg.norm(rf)  # each is within 1e-3 of the truth


@pytest.mark.parametrize(
    "changes",
    [
        {"phantom.parts": [{"kind": "speckle", "density_per_mm3": 0.102}] * 5},
        {"phantom.parts": [{"kind": "speckle", "density_per_mm3": {"uniform": [1, 2]}}]},
        {"phantom.z_mm": [2, {"uniform": [4, 40]}]},
        {"phantom.z_mm": [2, {"uniform": [4, 40]}], "phantom.parts": [{"kind": "speckle", "per_cell": 1}]},
        {
            "phantom.parts": [{"kind": "speckle", "per_cell": 5}],
            "pulse.center_frequency_mhz": {"uniform": [3, 7]},
            "pulse.bandwidth": {"uniform": [0.4, 0.9]},
        },
        CINE
        | {"phantom.parts": [FLOW | {"count": {"integers": [1, 3]}, "angle_deg": {"uniform": [0, 180]}}]},
        CINE | {"phantom.parts": [{"kind": "microbubbles", "bubbles": {"integers": [1, 9]}}, SHIFT]},
    ],
    ids=["rounding", "density", "box", "cells", "pulse", "flow", "bubbles"],
)
def test_every_sample_fits_the_list_of_scatterers(load, changes):
    recipe = load(changes | {"labels": {"all": {"kind": "scatterers"}}})
    for index in range(12):
        listed = render(recipe, index)["all"][-1]
        assert np.isfinite(listed[:, 0]).sum() == len(recipe.draw(index).scatterers(recipe.frames - 1)[0])


def test_a_list_is_never_cut_short(load):
    recipe = load({"labels.map": {"kind": "scatterers"}})
    cramped = replace(recipe.labels["map"], shape=(1, 10, 4))
    with pytest.raises(ValueError, match="room for 10"):
        recipe.schema.labels["map"].render(recipe.draw(0), {}, cramped)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        (maps("displacement"), "acquisition.frames"),
        (CINE | maps("displacement", since="last"), "labels.displacement.since"),
        ({"labels.map": {"kind": "targets"}}, "no part has any"),
        ({"labels.map": {"kind": "scatterers"}, "acquisition.frames": 50_000}, "fewer frames"),
    ],
)
def test_a_label_that_cannot_be_made_is_refused(refusal, changes, named):
    assert named in refusal(changes)
