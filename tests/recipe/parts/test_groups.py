import numpy as np
import pytest
import zarr

import sirfarm
from sirfarm.phantom.regions import Solid
from tests.recipe.documents import SPECKLE, changed

LUMEN = {"variables": {"lumen": {"uniform": [1, 2]}}}
ARTERY = [
    {"kind": "cylinder", "radius_mm": {"variable": "lumen", "offset": 0.7}, "echogenicity_db": 8},
    {"kind": "cylinder", "radius_mm": {"variable": "lumen"}, "echogenicity_db": -35, "class_id": 2},
]
BALL = {"kind": "ellipsoid", "radius_mm": 1, "echogenicity_db": -20}


def group(*parts, **keys):
    return {"kind": "group", "parts": list(parts), **keys}


def solids(scene):
    return [layer for layer in scene.phantom.layers if isinstance(layer, Solid)]


def test_parts_share_a_variable_and_a_centre(load):
    recipe = load(LUMEN | {"phantom.parts.1": group(*ARTERY)})
    scenes = [recipe.draw(index) for index in range(4)]
    for scene in scenes:
        wall, lumen = solids(scene)
        assert lumen.radii[0] == pytest.approx(1e-3 * scene.parameters["variables.lumen"])
        assert wall.radii[0] - lumen.radii[0] == pytest.approx(0.7e-3)
        assert np.allclose([wall.center, lumen.center], scene.parameters["phantom.parts.1.center"])
    assert len({float(scene.parameters["variables.lumen"]) for scene in scenes}) == 4


def test_a_variable_reaches_every_table_and_scale_comes_before_offset(load):
    speed = {"variable": "n", "scale": 10, "offset": 1500}
    changes = {"medium.sound_speed_m_s": speed, "phantom.parts.1.count": {"variable": "n"}}
    scene = load({"variables": {"n": {"integers": [1, 6]}}} | changes).draw(2)
    assert scene.conditions.sound_speed == 1500 + 10 * len(solids(scene))


def test_nested_groups_compose_scale_rotation_and_place(load):
    point = {"kind": "points", "positions_mm": [[1, 0, 0]]}
    slab = {"kind": "layer", "top_mm": 0, "thickness_mm": 0.5, "sound_speed_m_s": 1700}
    inner = group(slab, point, center_mm=[0, 0, 1], scale=2)
    outer = group(inner, center_mm=[1, 0, 12], rotation_deg=90, scale=1.5)
    phantom = load({"phantom.parts.1": outer, "medium": {}}).draw(0).phantom
    # The rotation takes +z to +x, and +x to -z.
    assert np.allclose(phantom.targets(), [[2.5e-3, 0, 9e-3]])
    x = np.array([2.4, 2.6, 3.9, 4.1]) * 1e-3
    assert phantom.properties(np.c_[x, 0 * x, 0 * x + 15e-3])[0].tolist() == [1540, 1700, 1700, 1540]


def test_instances_draw_their_own_variables_and_keep_apart(load):
    arteries = group(*ARTERY, count=3, overlap=False, inside=True, on_plane=True, scale=0.6, **LUMEN)
    scene = load({"phantom.parts.1": arteries}).draw(0)
    walls, lumens = solids(scene)[::2], solids(scene)[1::2]
    drawn = scene.parameters["phantom.parts.1.variables.lumen"]
    assert len(set(drawn)) == 3
    assert np.allclose([lumen.radii[0] for lumen in lumens], 0.6e-3 * drawn)
    for first, second in zip(walls, [*walls[1:], walls[0]], strict=True):
        assert np.linalg.norm(first.center - second.center) > first.radii[0] + second.radii[0]


def test_flow_follows_its_group(load):
    blood = {"kind": "flow", "radius_mm": 1, "peak_velocity_m_s": 0.5, "density_per_mm3": 20}
    turned = group(blood | {"scattering_power": 2}, center_mm=[0, 0, 12], rotation_deg=-30, scale=2)
    scene = load({"phantom.parts.1": turned, "acquisition.frame_rate_hz": 100}).draw(0)
    along = np.array([np.sqrt(0.75), 0, 0.5])
    assert np.allclose(scene.phantom.velocity(np.array([[0, 0, 12e-3]])), 0.5 * along)
    positions, _, power = scene.moving(0)
    assert np.linalg.norm(np.cross(positions - [0, 0, 12e-3], along), axis=1).max() == pytest.approx(
        2e-3, 0.02
    )
    assert power == 2


def test_a_store_records_counted_groups_padded_with_nan(tmp_path):
    balls = group(BALL | {"radius_mm": {"uniform": [0.5, 1]}}, count={"integers": [0, 2]})
    recipe = changed({"phantom.parts": [SPECKLE, balls], "dataset.samples": 6})
    store = zarr.open_group(sirfarm.generate(recipe, tmp_path / "a.zarr", workers=1, progress=False).path)
    counts, radii = (store[f"parameters/phantom.parts.1.{name}"][:] for name in ("count", "parts.0.radius"))
    assert radii.shape == (6, 2, 1)
    assert np.isfinite(radii).sum((1, 2)).tolist() == counts.tolist()


def test_a_variable_is_part_of_the_identity(load):
    first, second = (
        load({"variables": {"lumen": size}, "phantom.parts.1": group(*ARTERY)}) for size in (1, 2)
    )
    assert first.identity != second.identity


def nested(depth):
    return BALL if depth == 0 else group(nested(depth - 1))


@pytest.mark.parametrize(
    ("part", "words"),
    [
        (BALL | {"radius_mm": {"variable": "lumn"}}, "Did you mean lumen?"),
        (BALL | {"radius_mm": {"variable": "lumen", "offset": -1.5}}, "reaches -0.5 through lumen"),
        (BALL | {"count": {"variable": "lumen"}}, "would give fractions"),
        (BALL | {"class_id": {"variable": "lumen"}}, "cannot be drawn"),
        (group(BALL, **LUMEN), "variables.lumen has the name of a variable outside"),
        (group(SPECKLE), "parts[1].parts[0] is a speckle part"),
        (group(BALL | {"radius": 1}), "parts[1].parts[0].radius is not a known key"),
        (group(group(BALL, count=1000), count=1000), "the limit is 20,000"),
        (nested(12), "lies within 8 groups"),
    ],
)
def test_refusals(refusal, part, words):
    assert words in refusal(LUMEN | {"phantom.parts.1": part})
