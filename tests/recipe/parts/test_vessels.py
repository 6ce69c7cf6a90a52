import math

import numpy as np
import pytest

from tests.recipe.parts.echoes import MM, error, image_echo, rf_of

ARC = [[6 * math.sin(angle), 0, 16 - 6 * math.cos(angle)] for angle in np.linspace(-1, 1, 9)]
VESSEL = {"kind": "vessel", "radius_mm": 0.8, "points_mm": ARC}
FLOW = {"peak_velocity_m_s": 0.2, "density_per_mm3": 100, "echogenicity_db": 0}
TIMING = {"acquisition": {"frames": 2, "frame_rate_hz": 1000}}


def on_arc(radii, angle=0.4):
    return np.array([[r * np.sin(angle), 0, 16 - r * np.cos(angle)] for r in radii]) * MM


def test_a_curved_vessel_has_its_lumen_and_its_wall(load):
    phantom = load({"phantom.parts.1": VESSEL | {"wall_mm": 0.5}}).draw(0).phantom
    points = on_arc([4.68, 4.72, 5.18, 5.22, 6.78, 6.82, 7.28, 7.32])
    assert phantom.classes(points)[0].tolist() == [0, 2, 2, 1, 1, 2, 2, 0]
    assert np.allclose(phantom.echogenicity(points)[:4], [0, 6, 6, -30])


def test_blood_follows_the_curve_with_a_parabolic_profile_and_its_label(load):
    scene = load({"phantom.parts.1": VESSEL | FLOW} | TIMING).draw(0)
    along = np.array([np.cos(0.4), 0, np.sin(0.4)])
    assert np.allclose(scene.phantom.velocity(on_arc([6, 7])), [0.2 * along, 0 * along], atol=4e-3)
    assert np.linalg.norm(scene.phantom.velocity(on_arc([5.6, 6.4])), axis=1).mean() == pytest.approx(
        0.15, rel=0.02
    )
    (first, amplitudes, _), (second, later, _) = scene.moving(0), scene.moving(1)
    _, before, after = np.intersect1d(amplitudes, later, return_indices=True)
    misses = second[after] - first[before] - scene.phantom.displacement(first[before], 0, 1e-3)
    assert np.percentile(np.linalg.norm(misses, axis=1), 90) < 1e-6


def test_branches_keep_murrays_law_and_one_density_of_blood(load):
    tree = {
        "kind": "vessel",
        "radius_mm": 0.7,
        "center_mm": [0, 0, 7],
        "angle_deg": 90,
        "length_mm": 4,
        "forks": 2,
    }
    scene = load({"phantom.parts.1": tree | FLOW | {"tortuosity_deg": 8}} | TIMING).draw(0)
    branches = scene.phantom.layers[1].branches
    assert sum(tip.radius**3 for tip in branches[3:]) == pytest.approx(branches[0].radius ** 3)
    points = np.random.default_rng(0).uniform([-5, -1, 5], [5, 1, 20], (100_000, 3)) * MM
    volume = 300 * (scene.phantom.classes(points)[0] == 1).mean()
    assert len(scene.moving(1).amplitudes) == pytest.approx(100 * volume, rel=0.07)


def test_a_vessels_wall_echoes_like_a_cylindrical_mirror():
    straight = {"kind": "vessel", "radius_mm": 2.5, "center_mm": [0, 0, 15], "wall_mm": 0.5}
    rf, scene = rf_of(straight | {"wall_boundary": {"reflection": 0.1}})
    near = slice(380)
    assert error(rf[0, near, 0], image_echo(scene, 0.1 * np.sqrt(3 / 15), 24 * MM)[near]) < 0.05


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"angle_deg": 10}, "beside points_mm"),
        ({"per_cell": 5}, "Add peak_velocity_m_s"),
        ({"wall_class_id": 3}, "Give wall_mm"),
        ({"points_mm": [[0, 0, 9], [0, 0, 9]]}, "different points"),
    ],
)
def test_refusals(refusal, keys, words):
    assert words in refusal({"phantom.parts.1": VESSEL | keys})
