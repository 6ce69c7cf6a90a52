"""The parts that stand still, drawn from recipes and measured by other means than their own."""

import numpy as np
import pytest
from scipy import ndimage, stats
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from tests.recipe.documents import SPECKLE, only

MM = 1e-3
BOX = {"x_mm": [-10, 10], "y_mm": [-10, 10], "z_mm": [10, 30]}
CONVEX = {"kind": "convex", "elements": 64, "pitch_mm": 0.5, "width_mm": 0.4, "height_mm": 5, "radius_mm": 30}
FAN = {"x_mm": [-40, 40], "y_mm": [-1, 1], "z_mm": [-10, 50]}
DARK = {"echogenicity_db": -6}


def phantom(*parts, speckle=SPECKLE, box=BOX):
    return {"phantom": {**box, "parts": [speckle, *parts]}, "labels": None}


def cloud(count=200_000):
    return np.random.default_rng(0).uniform([-10, -10, 10], [10, 10, 30], (count, 3)) * MM


def plane(step=0.1):
    z, x = np.meshgrid(np.arange(10, 30, step), np.arange(-10, 10, step), indexing="ij")
    return np.stack([x, 0 * x, z], axis=-1) * MM


def level(scene, points):
    return scene.phantom.echogenicity(points.reshape(-1, 3)).reshape(points.shape[:-1])


def shapes(scene):
    return scene.phantom.layers[1:]


@pytest.mark.parametrize("turn", [{"rotation_deg": [{"uniform": [-90, 90]}] * 3}, {"any_orientation": True}])
def test_an_ellipsoid_lies_as_its_parameters_say(load, turn):
    scene = load(phantom({"kind": "ellipsoid", "radius_mm": [8, 2, 4], **DARK, **turn})).draw(1)
    center, angles = (scene.parameters[f"phantom.parts.1.{name}"][0] for name in ("center", "rotation"))
    own = Rotation.from_euler("xyz", angles).inv().apply(cloud() - center)
    expected = np.linalg.norm(own / MM / [8, 2, 4], axis=1) <= 1
    assert expected.sum() > 1000
    np.testing.assert_array_equal(level(scene, cloud()) < -1, expected)


def test_one_angle_turns_from_depth_toward_plus_x(load):
    part = {"kind": "ellipsoid", "radius_mm": [1, 1, 8], "center_mm": [0, 0, 20], "rotation_deg": 45, **DARK}
    found = level(load(phantom(part)).draw(0), np.array([[5, 0, 25], [-5, 0, 25]]) * MM)
    np.testing.assert_allclose(found, [-6, 0], atol=1e-5)


def test_any_orientation_favours_no_direction(load):
    part = {"kind": "ellipsoid", "count": 2000, "radius_mm": 1, "any_orientation": True, **DARK}
    turns = Rotation.from_euler("xyz", load(phantom(part)).draw(0).parameters["phantom.parts.1.rotation"])
    for entry in turns.as_matrix().reshape(-1, 9).T:
        assert stats.kstest(entry, stats.uniform(-1, 2).cdf).pvalue > 1e-3


def test_cylinders_run_along_y_unless_they_are_turned(load):
    part = {"kind": "cylinder", "radius_mm": [4, 2], "center_mm": [3, 9, 20], **DARK}
    x, y, z = cloud().T / MM
    through = level(load(phantom(part)).draw(0), cloud()) < -1
    np.testing.assert_array_equal(through, np.hypot((x - 3) / 4, (z - 20) / 2) <= 1)
    short = level(load(phantom(part | {"length_mm": 6, "rotation_deg": [0, 0, 90]})).draw(0), cloud()) < -1
    np.testing.assert_array_equal(short, (np.hypot((y - 9) / 4, (z - 20) / 2) <= 1) & (abs(x - 3) <= 3))


def test_a_lesion_is_one_lobed_piece_within_its_irregularity(load):
    part = {
        "kind": "lesion",
        "radius_mm": 6,
        "center_mm": [0, 0, 20],
        "irregularity": 0.4,
        "lobes": 7,
        **DARK,
    }
    recipe, peaks = load(phantom(part)), []
    angles, radii = np.meshgrid(np.arange(360) * np.pi / 180, np.arange(1, 500) * 0.02, indexing="ij")
    rays = np.stack([radii * np.cos(angles), 0 * radii, 20 + radii * np.sin(angles)], axis=-1) * MM
    for index in range(6):
        scene = recipe.draw(index)
        assert ndimage.label(level(scene, plane()) < -1, np.ones((3, 3)))[1] == 1
        outline = (level(scene, rays) < -1).sum(axis=1) * 0.02
        assert 3.57 < outline.min() < 5.5 and 6.5 < outline.max() <= 8.4
        outline = ndimage.gaussian_filter1d(outline, 2, mode="wrap")
        peaks.append(((outline > np.roll(outline, 1)) & (outline >= np.roll(outline, -1))).sum())
    assert np.mean(peaks) == pytest.approx(7, abs=1.5)


@pytest.mark.parametrize("on_plane", [False, True])
def test_shapes_of_every_kind_keep_apart_and_inside(load, on_plane):
    rules = {"count": 4, "overlap": False, "inside": True, "on_plane": on_plane, **DARK}
    parts = [
        {"kind": "ellipsoid", "radius_mm": [2.5, 1, 1.5], "any_orientation": True, **rules},
        {"kind": "cylinder", "radius_mm": 1, "length_mm": 4, "any_orientation": True, **rules},
        {"kind": "lesion", "radius_mm": {"uniform": [0.5, 1.2]}, **rules},
    ]
    recipe, rng = load(phantom(*parts)), np.random.default_rng(0)
    for index in range(5):
        scene = recipe.draw(index)
        centers = np.vstack([scene.parameters[f"phantom.parts.{part}.center"] for part in (1, 2, 3)])
        np.testing.assert_array_equal(centers, [shape.center for shape in shapes(scene)])
        assert (centers[:, 1] == 0).all() == on_plane
        points = (centers[:, None] + rng.uniform(-3, 3, (12, 5000, 3)) * MM).reshape(-1, 3)
        covers = np.sum([shape.cover(*points.T).inside for shape in shapes(scene)], axis=0)
        assert covers.max() == 1
        assert (abs(points[covers > 0] / MM - [0, 0, 20]) <= 10).all()


@pytest.mark.parametrize("kind", ["ellipsoid", "cylinder"])
def test_a_crowded_plane_fills_in_every_sample(load, kind):
    part = {"kind": kind, "count": 10, "radius_mm": 2, "on_plane": True, "inside": True, "overlap": False}
    recipe = load(phantom(part | DARK))
    gaps = [pdist(recipe.draw(index).parameters["phantom.parts.1.center"]).min() for index in range(40)]
    assert 4 * MM < np.min(gaps) < 4.02 * MM


def test_a_shape_with_no_room_in_a_rare_sample_is_left_out(load):
    part = {"kind": "cylinder", "radius_mm": {"choice": [1] * 199 + [11]}, "inside": True, **DARK}
    recipe = load(phantom(part))
    scene = next(scene for scene in map(recipe.draw, range(2000)) if not shapes(scene))
    assert scene.parameters["phantom.parts.1.radius"] == pytest.approx([11 * MM])
    assert np.isnan(scene.parameters["phantom.parts.1.center"]).all()


def test_a_stack_of_layers_is_tilted_and_leaves_no_gap(load):
    part = {"kind": "layer", "stacked": True, "thickness_mm": [5, 4, 3], "echogenicity_db": [6, -10, 3]}
    x, _, z = cloud().T / MM
    expected = np.array([6, -10, 3, 0])[np.digitize(z - x * np.tan(np.radians(10)), [15, 19, 22])]
    found = level(load(phantom(part | {"tilt_deg": 10})).draw(0), cloud())
    np.testing.assert_allclose(found, expected, atol=1e-5)
    wavy = level(load(phantom(part | {"waviness_mm": 1, "correlation_mm": 2})).draw(0), plane())
    assert (np.diff((wavy[1:] == 0).astype(int), axis=0) >= 0).all()


def test_a_wavy_border_has_its_deviation(load):
    part = {
        "kind": "layer",
        "top_mm": 20,
        "thickness_mm": 50,
        "waviness_mm": 1.5,
        "correlation_mm": 1,
        **DARK,
    }
    recipe = load(phantom(part))
    tops = [29.95 - 0.1 * (level(recipe.draw(i), plane()[:, ::10]) < -1).sum(axis=0) for i in range(100)]
    assert (np.mean(tops), np.std(tops)) == pytest.approx((20, 1.5), abs=0.2)


def test_texture_multiplies_with_its_deviation_and_correlation(load):
    texture = {"kind": "texture", "deviation_db": 4, "correlation_mm": [1, 1, 0.5]}
    recipe = load(phantom({"kind": "layer", "top_mm": 0, "thickness_mm": 50, **DARK}, texture))
    maps = np.array([level(recipe.draw(index), plane(0.25)[1:, 1:]) for index in range(20)]) + 6
    assert (maps.mean(), maps.std()) == pytest.approx((0, 4), abs=0.2)
    across, down = (maps[..., 4:] * maps[..., :-4]).mean(), (maps[:, 2:] * maps[:, :-2]).mean()
    assert (across / 16, down / 16) == pytest.approx((1 / np.e, 1 / np.e), abs=0.04)


def test_a_sector_follows_a_convex_probe_at_its_density_and_level(load):
    speckle = {"kind": "speckle", "density_per_mm3": 40, "sector": True, "range_mm": [5, 45], **DARK}
    recipe = load({"probe": CONVEX, **phantom(speckle=speckle, box=FAN)})
    positions, amplitudes = recipe.draw(0).scatterers()
    x, z = positions[:, 0] / MM, positions[:, 2] / MM + 30
    opening, radii, angles = 31.9 / 30, np.hypot(x, z), np.arctan2(x, z)
    assert (radii.min(), radii.max()) == pytest.approx((35, 75), abs=0.01)
    assert (angles.min(), angles.max()) == pytest.approx((-opening / 2, opening / 2), abs=1e-3)
    volume = opening / 2 * (75**2 - 35**2) * 2
    assert [len(x), recipe.workload.scatterers] == pytest.approx([40 * volume] * 2, rel=0.01)
    assert (amplitudes**2).sum() == pytest.approx(volume * 10**-0.6, rel=0.02)
    found = level(recipe.draw(0), np.array([[0, 0, 20], [30, 0, 10], [0, 0, 47]]) * MM)
    np.testing.assert_allclose(found, [-6, -np.inf, -np.inf], atol=1e-5)


def test_a_sector_has_the_density_per_cell_of_a_box(load):
    speckle, box = {"kind": "speckle", "per_cell": 20}, FAN | {"z_mm": [0, 40]}
    counts = []
    for fan in ({}, {"sector": True, "angle_deg": 60}):
        positions, _ = (
            load({"probe.elements": 64, **phantom(speckle=speckle | fan, box=box)}).draw(0).scatterers()
        )
        counts.append((abs(positions[:, ::2] / MM - [0, 28]) < 8).all(axis=1).sum())
    assert counts[1] == pytest.approx(counts[0], rel=0.04)


def test_parts_keep_to_a_sector_and_slabs_of_depth_add_up(load):
    speckle = {"kind": "speckle", "density_per_mm3": 40, "sector": True, "angle_deg": {"uniform": [50, 70]}}
    parts = [
        {"kind": "lesion", "count": 20, "radius_mm": 2, **DARK},
        {"kind": "cylinder", "count": 20, "radius_mm": 2, "inside": True, **DARK},
        {"kind": "texture", "deviation_db": 3, "correlation_mm": 2},
        {"kind": "points", "count": 50},
    ]
    scene = load(phantom(*parts, speckle=speckle, box=FAN)).draw(0)
    half = scene.parameters["phantom.parts.0.angle"] / 2
    for name, margin in (("1.center", 0), ("2.center", 2 * MM), ("4.positions", 0)):
        x, _, z = scene.parameters[f"phantom.parts.{name}"].T
        assert (np.hypot(x, z) * np.sin(half - abs(np.arctan2(x, z))) >= margin).all()
    slabs = [scene.scatterers(0, depths)[1] for depths in ((-np.inf, 0.027), (0.027, np.inf))]
    np.testing.assert_array_equal(np.sort(np.concatenate(slabs)), np.sort(scene.scatterers()[1]))


def test_a_grid_runs_along_x_first(load):
    grid = {"grid_x_mm": [-2, 3], "grid_z_mm": {"from": 10, "to": 20, "count": 2}, "amplitude": [1, 2, 3, 4]}
    positions, amplitudes = load(only({"kind": "points", **grid})).draw(0).scatterers()
    np.testing.assert_allclose(positions / MM, [[-2, 0, 10], [3, 0, 10], [-2, 0, 20], [3, 0, 20]])
    assert amplitudes.tolist() == [1, 2, 3, 4]


def test_a_wire_runs_from_wall_to_wall_and_is_one_target(load):
    wire = {"kind": "wires", "positions_mm": [[5, 0, 20]], "rotation_deg": [0, 0, 45]}
    scene = load(phantom(speckle=wire)).draw(0)
    positions = scene.scatterers()[0] / MM
    np.testing.assert_allclose(positions[[0, -1]], [[10, -5, 20], [-5, 10, 20]], atol=0.05)
    assert np.linalg.norm(np.diff(positions, axis=0), axis=1).max() <= scene.setting.wavelength / 4 / MM
    np.testing.assert_allclose(scene.phantom.targets() / MM, [[5, 0, 20]])


def test_every_part_may_have_no_instances_and_records_what_it_declares(load):
    count = {"count": {"integers": [0, 1]}}
    size = {"radius_mm": {"uniform": [1, 2]}, "overlap": False, "any_orientation": True, **count, **DARK}
    layer = {"kind": "layer", "thickness_mm": {"uniform": [1, 2]}, **count, **DARK}
    parts = [{"kind": kind, **size} for kind in ("ellipsoid", "cylinder", "lesion")]
    parts += [layer, layer | {"stacked": True}, {"kind": "wires", "any_orientation": True, **count}]
    recipe = load(phantom(*parts, {"kind": "points", "echogenicity_db": {"uniform": [10, 20]}, **count}))
    for scene in map(recipe.draw, range(8)):
        assert np.isfinite(scene.scatterers()[1]).all()
        found = {name: value.shape for name, value in scene.parameters.items()}
        assert found == {name: layout.shape for name, layout in recipe.parameters.items()}


BALL = {"kind": "ellipsoid", "radius_mm": 4, **DARK}
LAYER = {"kind": "layer", "thickness_mm": [1, 2], **DARK}


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ([BALL | {"count": 5000, "overlap": False}], "[1] cannot fit without overlap"),
        ([BALL | {"count": 2, "center_mm": [0, 0, 20], "overlap": False}], "give center_mm more room"),
        ([BALL | {"radius_mm": 40}, BALL | {"overlap": False}], "[2] cannot fit without overlap"),
        ([BALL | {"radius_mm": [1, 11, 1], "inside": True}], "add on_plane"),
        ([BALL | {"center_mm": [0, 0, 20], "on_plane": True}], "both center_mm and on_plane"),
        ([BALL | {"rotation_deg": 5, "any_orientation": True}], "both rotation_deg and any_orientation"),
        ([BALL | {"kind": "cylinder", "center_mm": [0, 0, 90]}], "cylinder outside"),
        ([LAYER | {"count": 2}], "sets the count"),
        ([LAYER | {"echogenicity_db": [1, 2, 3]}], "one entry for each"),
        ([LAYER | {"top_mm": 15}], "stacked = true"),
        ([LAYER | {"top_mm": 50, "stacked": True}], "lies below"),
        ([SPECKLE | {"angle_deg": 60}], "Add sector = true"),
        ([SPECKLE | {"sector": True, "range_mm": [50, 60]}], "misses the box"),
        ([{"kind": "points", "count": 1, "amplitude": 2, "echogenicity_db": 3}], "both amplitude and"),
        ([{"kind": "points", "grid_x_mm": [1, 2]}], "grid_z_mm is missing"),
        ([{"kind": "wires", "positions_mm": [[0, 0, 50]]}], "outside the box"),
    ],
)
def test_parts_that_cannot_be_drawn_are_refused(refusal, parts, words):
    assert words in refusal(phantom(*parts))
