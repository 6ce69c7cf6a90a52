"""Moving parts in recipes: what each frame holds, and what is refused."""

import itertools

import numpy as np
import pytest
from scipy.spatial import KDTree

from tests.recipe.documents import SPECKLE

MM = 1e-3
FRAMES = {"acquisition": {"frames": 4, "frame_rate_hz": 100}}
CYST = {"kind": "ellipsoid", "center_mm": [1, 0, 12], "radius_mm": 2, "echogenicity_db": float("-inf")}
RIGID = {
    "kind": "rigid",
    "velocity_m_s": [{"uniform": [-0.1, 0.1]}, 0.01, {"uniform": [-0.1, 0.1]}],
    "rotation_deg_s": {"choice": [0, 500]},
}
SQUEEZE = {
    "kind": "compression",
    "strain_per_frame": {"uniform": [-0.03, 0.03]},
    "count": {"integers": [0, 3]},
    "radius_mm": {"uniform": [1, 2]},
    "stiffness_ratio": {"log_uniform": [0.1, 10]},
    "echogenicity_db": -6,
    "class_id": 2,
}
FLOW = {
    "kind": "flow",
    "count": {"integers": [1, 2]},
    "radius_mm": {"uniform": [1, 2]},
    "angle_deg": {"uniform": [0, 360]},
    "peak_velocity_m_s": 0.05,
    "pulsatility": [{"uniform": [0, 1]}, 0.3],
    "phase_deg": {"uniform": [0, 360]},
    "density_per_mm3": 5,
    "class_id": 3,
}
BUBBLES = {"kind": "microbubbles", "count": 2, "bubbles": {"integers": [5, 30]}, "class_id": 4}
BUBBLES["amplitude"] = {"uniform": [1, 2]}
MOVERS = [RIGID, SQUEEZE, FLOW, BUBBLES]


def moving(*parts):
    return FRAMES | {"phantom.parts": list(parts)}


def rows(*groups):
    table = np.concatenate([np.column_stack(group[:2]) for group in groups])
    return table[np.lexsort(table.T)]


@pytest.mark.parametrize("pair", list(itertools.product(MOVERS, MOVERS)), ids=lambda p: p[0]["kind"][:4])
def test_regions_of_depth_partition_every_frame_within_the_bounds(load, pair):
    recipe = load(moving(SPECKLE, CYST, *pair, {"kind": "points", "count": 3}))
    cuts = list(itertools.pairwise([-np.inf, 8 * MM, 12 * MM, 12.1 * MM, np.inf]))
    low, high = recipe.workload.bounds
    for index, frame in itertools.product(range(3), (0, 3)):
        scene = recipe.draw(index)
        whole = rows(scene.scatterers(frame))
        pieces = [piece for cut in cuts for piece in (scene.still(cut), scene.moving(frame, cut))]
        np.testing.assert_array_equal(rows(*pieces), whole)
        assert ((whole[:, :3] >= low) & (whole[:, :3] <= high)).all()
        assert {k: v.shape for k, v in scene.parameters.items()} == {
            k: layout.shape for k, layout in recipe.parameters.items()
        }


@pytest.mark.parametrize("parts", [[RIGID], [SQUEEZE], [SQUEEZE, RIGID], [FLOW, RIGID, SQUEEZE]])
def test_scatterers_follow_the_displacement_and_keep_their_class(load, parts):
    changes = {"phantom.z_mm": [10, 25]}
    scene = load(moving(SPECKLE, CYST, *parts) | changes).draw(1)
    phantom, (before, amplitudes), (after, later) = scene.phantom, scene.scatterers(1), scene.scatterers(3)
    _, first, second = np.intersect1d(amplitudes, later, return_indices=True)
    assert len(first) > 0.85 * len(before)
    before, after = before[first], after[second]
    misses = abs(before + phantom.displacement(before, 0.01, 0.03) - after).max(1) > 1e-11
    assert not misses[phantom.classes(before, 0.01)[0] != 3].any()
    assert misses.mean() < 0.01  # blood that has left the box and come in again
    if FLOW not in parts:
        np.testing.assert_array_equal(phantom.classes(before, 0.01), phantom.classes(after, 0.03))
        np.testing.assert_array_equal(phantom.echogenicity(before, 0.01), phantom.echogenicity(after, 0.03))


def test_a_motion_carries_the_regions_before_it_and_not_those_after(load):
    slide = {"kind": "rigid", "velocity_m_s": [0.1, 0, 0]}
    window = CYST | {"center_mm": [4, 0, 13], "radius_mm": 0.5, "echogenicity_db": 6}
    scene = load(moving(SPECKLE | {"density_per_mm3": 100}, CYST, slide, window)).draw(0)
    points = np.array([[1, 0, 12], [4, 0, 12], [4, 0, 13], [-4, 0, 12]]) * MM
    np.testing.assert_allclose(scene.phantom.echogenicity(points, 0), [-np.inf, 0, 6, 0], atol=1e-5)
    np.testing.assert_allclose(scene.phantom.echogenicity(points, 0.03), [0, -np.inf, 6, -np.inf], atol=1e-5)
    assert scene.phantom.classes(points, 0.03)[1].tolist() == [0, 1, 2, 0]
    near = KDTree(scene.moving(3)[0]).query_ball_point(points, 0.4 * MM, return_length=True)
    assert (near > 0).tolist() == [True, False, True, False]
    assert not len(scene.still()[0])


def test_blood_replaces_tissue_that_stands_still(load):
    vessel = FLOW | {"count": 1, "radius_mm": 2, "angle_deg": 0, "center_mm": [0, 0, 12]}
    recipe = load(moving(SPECKLE, vessel, CYST | {"echogenicity_db": 6}))
    scene, plain = recipe.draw(0), load(moving(SPECKLE)).draw(0).scatterers()[0]

    def inside(positions):
        return np.hypot(positions[:, 1], positions[:, 2] - 12 * MM) <= 2 * MM

    np.testing.assert_array_equal(scene.still()[0], plain[~inside(plain)])
    assert inside(scene.moving(2)[0]).all()
    points = np.array([[-4, 0, 12], [1, 0, 12], [-4, 0, 15]]) * MM
    np.testing.assert_allclose(scene.phantom.echogenicity(points, 0.02), [-20, -14, 0], atol=1e-5)
    assert not scene.phantom.velocity(points[2:]).any()


def test_a_target_that_reaches_the_face_is_left_out_and_keeps_its_row(load):
    points = {"kind": "points", "positions_mm": [[0, 0, 3.1], [0, 0, 9]]}
    scene = load(moving(points, {"kind": "rigid", "velocity_m_s": [0, 0, -0.1]})).draw(0)
    np.testing.assert_allclose(scene.phantom.targets(0.02)[:, 2], [1.1 * MM, 7 * MM])
    np.testing.assert_allclose(scene.phantom.targets(0.03)[:, 2], [np.nan, 6 * MM])
    np.testing.assert_allclose(scene.moving(3)[0], [[0, 0, 6 * MM]])


def test_the_targets_are_the_bubbles_that_echo(load):
    scene = load(moving(SPECKLE, BUBBLES)).draw(2)
    for frame, time in enumerate(scene.setting.times):
        targets = scene.phantom.targets(time)
        assert len(targets) == scene.parameters["phantom.parts.1.bubbles"].sum()
        np.testing.assert_array_equal(targets[~np.isnan(targets[:, 0])], scene.moving(frame)[0])


def test_a_bubble_is_as_bright_as_a_point_of_the_same_echogenicity(load):
    tree = {"kind": "microbubbles", "center_mm": [0, 0, 12], "echogenicity_db": 12}
    point = {"kind": "points", "positions_mm": [[0, 0, 12]], "echogenicity_db": 12}
    scene = load(moving(tree, point)).draw(0)
    np.testing.assert_allclose(scene.moving(0)[1], scene.still()[1][0], rtol=0.01)


def test_inclusions_never_overlap_and_are_where_the_parameters_say(load):
    recipe = load(moving(SPECKLE, SQUEEZE | {"count": 4}))
    for scene in map(recipe.draw, range(20)):
        centers, radii = (scene.parameters[f"phantom.parts.1.{name}"] for name in ("center", "radius"))
        for first, second in itertools.combinations(range(4), 2):
            assert np.linalg.norm((centers[first] - centers[second])[::2]) >= radii[first] + radii[second]
        assert scene.phantom.classes(centers)[1].tolist() == [1, 2, 3, 4]


def test_listed_inclusions_each_have_their_own_stiffness(load):
    listed = {"center_mm": [[-3, 0, 7], [3, 0, 18]], "radius_mm": 0.5, "stiffness_ratio": [3, 0.25]}
    phantom = (
        load(moving(SPECKLE, {"kind": "compression", "strain_per_frame": 0.01} | listed)).draw(0).phantom
    )
    centers, step = np.array(listed["center_mm"]) * MM, np.array([0, 0, 0.1 * MM])
    change = phantom.displacement(centers + step, 0, 0.01) - phantom.displacement(centers, 0, 0.01)
    np.testing.assert_allclose(change[:, 2] / step[2], [-0.02 / 4, -0.02 / 1.25], rtol=0.02)


@pytest.mark.parametrize("part", MOVERS[1:], ids=lambda part: part["kind"])
def test_a_count_of_none_adds_nothing(load, part):
    scene, plain = (load(moving(*parts)).draw(0) for parts in ([SPECKLE, part | {"count": 0}], [SPECKLE]))
    np.testing.assert_array_equal(rows(scene.scatterers()), rows(plain.scatterers()))


def test_blood_has_the_density_of_speckle_with_the_same_number_in_a_cell(load):
    wide = {"kind": "flow", "radius_mm": 50, "peak_velocity_m_s": 0.1, "angle_deg": 30, "per_cell": 10}
    blood, tissue = (load(moving(part)) for part in (wide, {"kind": "speckle", "per_cell": 10}))
    assert blood.workload.scatterers == pytest.approx(tissue.workload.scatterers, rel=0.01)
    assert len(blood.draw(0).moving(2)[0]) == pytest.approx(len(tissue.draw(0).still()[0]), rel=0.04)


@pytest.mark.parametrize("part", MOVERS, ids=lambda part: part["kind"])
def test_a_moving_part_needs_a_frame_rate(refusal, part):
    message = refusal({"phantom.parts": [SPECKLE, part]})
    assert "phantom.parts[1]" in message
    assert "Add frame_rate_hz under [acquisition]" in message


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ([RIGID], "no scatterers before it"),
        ([SPECKLE, SQUEEZE | {"strain_per_frame": 2}], "0.01 is 1 %"),
        ([SPECKLE, SQUEEZE | {"strain_per_frame": 0.05}], "adds up to 0.15"),
        ([SPECKLE, SQUEEZE | {"count": 40}], "may overlap"),
        ([SPECKLE, SQUEEZE | {"center_mm": [0, 0, 12]}], "may overlap"),
        ([SPECKLE, SQUEEZE | {"count": 1, "center_mm": [0, 0, 120]}], "outside the scatterers"),
        ([SPECKLE, SQUEEZE | {"radius_mm": [1, 2]}], "one entry for each"),
        ([FLOW | {"angle_deg": 0, "center_mm": [0, 0, 0.012]}], "outside the box"),
        ([FLOW | {"phase_deg": [0, 1, 2]}], "one entry for each"),
        ([FLOW | {"per_cell": 10}], "Keep one of them"),
        ([BUBBLES | {"radius_mm": 2}], "5 radii long"),
        ([BUBBLES | {"center_mm": [0, 0, 100]}], "outside the box"),
    ],
)
def test_refusals(refusal, parts, words):
    assert words in refusal(moving(*parts))
