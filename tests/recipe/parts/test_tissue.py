"""Sound speed, attenuation and scattering laws that vary in space, as a recipe describes them."""

import numpy as np
import pytest
from scipy.io import savemat

from sirfarm.recipe.labels.base import pixel_centers
from tests.recipe.documents import SPECKLE

MM = 1e-3
DB_CM_MHZ = 1e-4
WALL = {"kind": "layer", "top_mm": 1, "thickness_mm": 3, "sound_speed_m_s": 1450}
DISC = {"kind": "cylinder", "center_mm": [1, 0, 12], "radius_mm": 2}
FRAMES = {"acquisition.frames": 3, "acquisition.frame_rate_hz": 100}
MAPS = {
    "labels.speed": {"kind": "sound-speed", "pixel_mm": 0.25},
    "labels.loss": {"kind": "attenuation", "pixel_mm": 0.25},
}


def parts(*others):
    medium = {"sound_speed_m_s": 1540, "attenuation_db_cm_mhz": 0.5}
    return {"medium": medium, "phantom.parts": [SPECKLE, *others]}


def at(scene, *places, frame=0):
    """Rows of sound speed in m/s and attenuation in dB/cm/MHz, at (x, z) in mm."""
    speeds, losses = scene.medium_at(frame).tissue.properties(*np.transpose(places) * MM)
    return np.column_stack([speeds, losses / DB_CM_MHZ])


def test_later_parts_replace_only_the_properties_that_they_give(load):
    deep = WALL | {"top_mm": 12, "attenuation_db_cm_mhz": 1}
    scene = load(parts(WALL, deep, DISC | {"attenuation_db_cm_mhz": 3})).draw(0)
    found = at(scene, (0, 0.5), (0, 2), (40, 2), (1, 11), (1, 13), (-4, 13))
    expected = [[1540, 0.5], [1450, 0.5], [1450, 0.5], [1540, 3], [1450, 3], [1450, 1]]
    np.testing.assert_allclose(found, expected)


def test_a_cylinder_without_a_length_runs_far_beyond_the_box(load):
    scene = load(parts(DISC | {"rotation_deg": [0, 0, 90], "sound_speed_m_s": 1600})).draw(0)
    np.testing.assert_allclose(at(scene, (-80, 12), (80, 15))[:, 0], [1600, 1540])


def test_tissue_leaves_the_scatterers_and_earlier_echogenicity_as_they_were(load):
    dark = DISC | {"echogenicity_db": -20}
    texture = {"kind": "texture", "correlation_mm": 2, "sound_speed_deviation_m_s": 10}
    plain = load(parts(dark)).draw(1).scatterers()
    filled = load(parts(dark, WALL | {"thickness_mm": 15}, DISC | {"sound_speed_m_s": 1600}, texture)).draw(1)
    for first, second in zip(plain, filled.scatterers(), strict=True):
        np.testing.assert_array_equal(first, second)


def test_the_labels_show_the_slice_that_the_engine_gets_and_the_recorded_draws(load):
    lesions = {"kind": "lesion", "count": 3, "radius_mm": 1.5, "on_plane": True, "overlap": False}
    lesions |= {"sound_speed_m_s": {"uniform": [1400, 1700]}, "attenuation_db_cm_mhz": {"uniform": [1, 2]}}
    recipe = load(parts(lesions | {"inside": True}) | MAPS | {"medium.attenuation_power": 1.5})
    scene = recipe.draw(2)
    labels, points = recipe.render_labels(scene, {}), pixel_centers(recipe.labels["speed"])
    speeds, losses = scene.medium_at(0).tissue.properties(points[..., 0], points[..., 2])
    np.testing.assert_allclose(labels["speed"][0], speeds, rtol=1e-6)
    np.testing.assert_allclose(labels["loss"][0], losses, rtol=1e-6)
    x, _, z = scene.parameters["phantom.parts.1.center"].T
    for name, values in zip(
        ("sound_speed", "attenuation"), scene.medium_at(0).tissue.properties(x, z), strict=True
    ):
        np.testing.assert_allclose(values, scene.parameters[f"phantom.parts.1.{name}"])
    assert losses.min() * 4e6**1.5 / 100 == pytest.approx(0.5 * 4**1.5), "dB/cm at 4 MHz"
    assert recipe.labels["loss"].units == recipe.parameters["phantom.parts.1.attenuation"].units
    assert recipe.labels["loss"].units == "dB/(m Hz^1.5)"


def test_a_texture_has_its_deviation_and_correlation_length(load):
    texture = {"kind": "texture", "correlation_mm": 1, "sound_speed_deviation_m_s": 15}
    tissue = load(parts(texture)).draw(0).medium_at(0).tissue
    x, z = np.random.default_rng(0).uniform(-0.1, 0.1, (2, 20_000))
    here, beside = (tissue.properties(x + shift, z)[0] for shift in (0, MM))
    assert here.mean() == pytest.approx(1540, abs=1)
    assert here.std() == pytest.approx(15, rel=0.05)
    assert np.corrcoef(here, beside)[0, 1] == pytest.approx(1 / np.e, abs=0.12)


@pytest.mark.parametrize(
    "part",
    [
        {"kind": "flow", "radius_mm": 1, "peak_velocity_m_s": 0.1, "density_per_mm3": 1},
        {"kind": "microbubbles", "forks": 0},
        {"kind": "compression", "strain_per_frame": 0.01},
    ],
    ids=lambda part: part["kind"],
)
def test_vessels_and_inclusions_have_properties(load, part):
    scene = load(parts(part | {"center_mm": [0, 0, 12], "sound_speed_m_s": 1580}) | FRAMES).draw(0)
    np.testing.assert_allclose(at(scene, (0, 12), (0, 6))[:, 0], [1580, 1540])
    assert (scene.medium_at(2) is scene.medium_at(0)) == (part["kind"] != "compression")


def test_moving_tissue_carries_its_properties_and_changes_the_echoes_of_still_scatterers(load):
    rigid = {"kind": "rigid", "velocity_m_s": [0, 0, 0.1]}
    point = {"kind": "points", "positions_mm": [[0, 0, 18]]}
    recipe = load(parts(WALL | {"top_mm": 6}, rigid, point) | FRAMES | MAPS)
    scene = recipe.draw(0)
    np.testing.assert_allclose(at(scene, (0, 7), (0, 10.5), frame=0)[:, 0], [1450, 1540])
    np.testing.assert_allclose(at(scene, (0, 7), (0, 10.5), frame=2)[:, 0], [1540, 1450])
    assert scene.medium_at(2) is scene.medium_at(2)
    assert not len(scene.still().positions)
    assert recipe.moving == recipe.workload.scatterers
    speed = recipe.render_labels(scene, {})["speed"]
    np.testing.assert_array_equal(speed[2, 8:], speed[0, :-8])


@pytest.mark.parametrize("velocity", [[0, 0, 0], [0.1, 0.1, 0]])
def test_a_motion_that_leaves_the_slice_as_it_was_keeps_the_medium(load, velocity):
    scene = load(parts(WALL, {"kind": "rigid", "velocity_m_s": velocity}) | FRAMES).draw(0)
    assert scene.medium_at(2) is scene.medium_at(0)


@pytest.mark.parametrize(
    "part",
    [
        DISC | {"echogenicity_db": 6, "scattering_power": 2},
        DISC | {"sound_speed_m_s": 1540, "attenuation_db_cm_mhz": 0.5},
        {"kind": "ellipsoid", "center_mm": [0, 0.8, 12], "radius_mm": 0.5, "sound_speed_m_s": 1600},
    ],
)
def test_a_slice_that_equals_the_background_has_no_tissue(load, part):
    assert load(parts(part)).draw(0).medium_at(0).tissue is None


def test_each_scatterer_has_the_power_of_its_part_or_of_the_last_region_over_it(load):
    points = {"kind": "points", "positions_mm": [[1, 0, 12]], "scattering_power": 0.5}
    changes = parts(DISC | {"scattering_power": 2}, points) | {"phantom.parts.0.scattering_power": 1}
    positions, _, powers = load(changes).draw(0).still()
    inside = np.hypot(positions[:-1, 0] - MM, positions[:-1, 2] - 12 * MM) <= 2 * MM
    np.testing.assert_array_equal(powers, [*np.where(inside, 2, 1), 0.5])
    assert load(parts() | {"phantom.parts.0.scattering_power": 1.5}).draw(0).still().powers == 1.5


def test_a_sequence_without_tissue_is_simulated_apart_in_the_background(load):
    same = {"kind": "plane", "angles_deg": 0}
    sequences = {"a": same, "b": same | {"without": ["tissue"]}, "c": same | {"clean": True}}
    scene = load(parts(WALL) | {"sequences": sequences}).draw(0)
    groups = [(c.medium.tissue is not None, list(recordings)) for c, recordings in scene.simulations()]
    assert groups == [(True, ["a"]), (False, ["b"])]
    assert scene.twins == {"a": "a", "b": "b", "c": "a"}
    assert len(load(parts() | {"sequences": sequences}).draw(0).fired()) == 1


def test_the_default_record_waits_for_slow_tissue(load):
    slow = load(parts(WALL | {"top_mm": 0, "thickness_mm": 30, "sound_speed_m_s": 1350}))
    uniform = load(parts() | {"medium.sound_speed_m_s": 1350, "sequences.input.sound_speed_m_s": 1540})
    assert slow.sequences["input"].time_samples == uniform.sequences["input"].time_samples


def test_tissue_may_come_before_all_scatterers(load):
    changes = parts() | {"phantom": {"parts": [WALL, {"kind": "points", "positions_mm": [[0, 0, 9]]}]}}
    assert at(load(changes | {"labels": None}).draw(0), (0, 2))[0, 0] == 1450


SPEEDS = np.array([[1400.0, 1450, 1500], [1600, 1650, 1700]])
MAP = {"kind": "property-map", "sound_speed_m_s": "speed.npy", "voxel_mm": 2, "center_mm": [0, 0, 10]}
VOXELS = [(x, z) for z in (9, 11) for x in (-2, 0, 2)]


def test_a_property_map_lies_like_a_picture_in_any_format(load, tmp_path):
    np.save(tmp_path / "speed.npy", SPEEDS.astype(np.int16))
    savemat(tmp_path / "speed.mat", {"c": SPEEDS})
    np.save(tmp_path / "loss.npy", SPEEDS / 1000)
    both = MAP | {"attenuation_db_cm_mhz": "loss.npy"}
    recipes = [load(parts(both | {"sound_speed_m_s": name})) for name in ("speed.npy", "speed.mat")]
    assert recipes[0].identity == recipes[1].identity
    expected = np.append(SPEEDS, [1540])[:, None] / [1, 1000]
    expected[-1, 1] = 0.5
    for recipe in recipes:
        np.testing.assert_allclose(at(recipe.draw(0), *VOXELS, (3.1, 9)), expected, rtol=1e-6)


def test_folders_of_maps_are_drawn_in_pairs(load, tmp_path):
    for name, scale in ("speeds", 1), ("losses", 1e-3):
        (tmp_path / name).mkdir()
        for index, value in enumerate(SPEEDS.flat):
            np.save(tmp_path / name / f"{index}.npy", np.full((2, 2), value * scale))
    recipe = load(parts(MAP | {"sound_speed_m_s": "speeds", "attenuation_db_cm_mhz": "losses"}))
    for scene in map(recipe.draw, range(5)):
        speed = SPEEDS.flat[int(scene.parameters["phantom.parts.1.path"])]
        np.testing.assert_allclose(at(scene, (0, 10)), [[speed, speed / 1000]], rtol=1e-6)


def test_the_properties_in_a_table_of_tissues_are_read_only_on_request(load, tmp_path):
    np.save(tmp_path / "labels.npy", [[0, 1, 2]])
    rows = "label,echogenicity_db,Sound speed (m/s),attenuation_db_cm_mhz\n1,0,1470,0.6\n2,-6,1590,1\n"
    (tmp_path / "t.csv").write_text(rows)
    part = {"kind": "label-map", "path": "labels.npy", "voxel_mm": 2, "center_mm": [0, 0, 9]}
    assert load(parts(part | {"tissues": "t.csv"})).draw(0).medium_at(0).tissue is None
    scene = load(parts(part | {"tissues": {"path": "t.csv", "properties": True}})).draw(0)
    np.testing.assert_allclose(at(scene, *VOXELS[:3]), [[1540, 0.5], [1470, 0.6], [1590, 1]])
    tissues = [{"label": 1, "sound_speed_m_s": 1470}, {"label": 2, "echogenicity_db": 6}]
    scene = load(parts(WALL | {"thickness_mm": 12, "echogenicity_db": -9}, part | {"tissues": tissues})).draw(
        0
    )
    np.testing.assert_allclose(at(scene, *VOXELS[:3])[:, 0], [1450, 1470, 1450])
    np.testing.assert_allclose(
        scene.phantom.echogenicity(np.array([[0, 0, 9], [2, 0, 9]]) * MM), [-9, 6], 1e-6
    )


@pytest.mark.parametrize(
    ("key", "values", "cause"),
    [
        ("sound_speed_m_s", SPEEDS / 1000, "from 1.4 to 1.7, outside the range from 1300 to 1800 m/s"),
        (
            "sound_speed_m_s",
            np.where(SPEEDS > 1600, np.nan, SPEEDS),
            "in 2 voxels, the first at index (1, 1)",
        ),
        ("attenuation_db_cm_mhz", np.full((2, 3), 5e-5), "Give it in dB/cm/MHz"),
        ("attenuation_db_cm_mhz", np.ones((3, 2)), "has the shape (3, 2)"),
    ],
)
def test_a_bad_map_is_refused_with_its_file_and_the_cause(refusal, tmp_path, key, values, cause):
    np.save(tmp_path / "speed.npy", SPEEDS)
    np.save(tmp_path / "bad.npy", values)
    message = refusal(parts(MAP | {key: "bad.npy"}))
    assert all(text in message for text in (f"phantom.parts[1].{key}", "bad.npy", cause)), message


MATRIX = {"kind": "matrix", "elements": [3, 3], "pitch_mm": 0.3, "width_mm": 0.27}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (parts(WALL | {"sound_speed_m_s": 3000}), "outside the range from 1300 to 1800 m/s"),
        (parts(WALL | {"attenuation_db_cm_mhz": 5e-5}), "Give it in dB/cm/MHz"),
        (parts(WALL) | {"medium.sound_speed_m_s": 343}, "medium.sound_speed_m_s reaches 343"),
        (parts(WALL) | {"probe": MATRIX}, "a matrix probe"),
        (parts(WALL | {"top_mm": 60}), "lies below the scatterers"),
        (parts(WALL | {"thickness_mm": [1, 2], "sound_speed_m_s": [1400] * 3}), "each of thickness_mm"),
        (parts(DISC), "echogenicity_db is missing"),
        (parts({"kind": "property-map"}), "has neither"),
        ({"phantom.parts": [WALL]}, "has no scatterers"),
    ],
)
def test_unsupported_tissue_is_refused_before_the_run(refusal, changes, cause):
    assert cause in refusal(changes)
