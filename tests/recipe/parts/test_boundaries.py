import numpy as np
import pytest
from scipy.signal import hilbert

import sirfarm
from sirfarm.farm.plan import load_plan
from sirfarm.farm.sample_regions import SampleRegion
from sirfarm.farm.tasks import add_echoes, simulate_region
from tests.recipe.documents import changed
from tests.recipe.parts.echoes import ARRAY, BASE, MM, SPEED, error, image_echo, mirror, rf_of, sample

BRIGHT = {"reflection": 0.1}


def ball(depth, radius, **keys):
    return {
        "kind": "ellipsoid",
        "center_mm": [0, 0, depth + radius],
        "radius_mm": radius,
        "boundary": BRIGHT,
    } | keys


def before(depth, scene):
    return slice(int(2 * depth * MM / SPEED * scene.conditions.sampling_frequency))


@pytest.mark.parametrize(("depth", "tilt"), [(4, 0), (22, 0), (15, 25), (15, -10)])
def test_a_plane_gives_the_echo_of_the_mirror_image_and_the_box_gives_none(depth, tilt):
    rf, scene = rf_of(mirror(depth, tilt_deg=tilt))
    assert error(rf[0, :, 0], image_echo(scene, 0.1, 2 * depth * MM * np.cos(np.radians(tilt)))) < 0.04


def test_an_array_hears_its_own_mirror_image():
    """The reference integrates the direct wave from one element over the image of another."""
    rf, scene = rf_of(mirror(12), probe=ARRAY, sequences__a={"kind": "full-matrix", "elements": [0]})
    offsets = (np.arange(40) + 0.5) / 40 - 0.5
    x, y = (axis.ravel() for axis in np.meshgrid(0.27 * MM * (np.arange(3) - 1) / 3, 4 * MM * offsets))
    for receiver in 0, 12, 31:
        paths = np.sqrt((x[:, None] - x + receiver * 0.3 * MM) ** 2 + (y[:, None] - y) ** 2 + (24 * MM) ** 2)
        counts, edges = np.histogram(paths, 100)
        echoes = [image_echo(scene, 0.1, path) for path in (edges[1:] + edges[:-1]) / 2]
        assert error(rf[0, :, receiver], counts @ np.array(echoes) / counts.sum()) < 0.05


def test_impedances_give_the_reflection_and_its_sign_at_both_borders():
    fat = {"kind": "layer", "top_mm": 8, "thickness_mm": 6, "density_kg_m3": 900, "boundary": {}}
    rf, scene = rf_of(fat, medium={"backscatter_per_m_sr": 0.4})
    reflection = (900 - 1000) / (900 + 1000) / 2  # and four times the backscatter halves the echo
    assert (
        error(rf[0, :, 0], image_echo(scene, reflection, 16 * MM) - image_echo(scene, reflection, 28 * MM))
        < 0.04
    )


def test_a_tilted_plane_reflects_a_plane_wave_by_twice_its_angle():
    rf, scene = rf_of(mirror(8, tilt_deg=6), probe=ARRAY | {"elements": 64})
    arrivals = abs(hilbert(rf[0, :, 24:48], axis=0)) ** 4
    times = np.arange(len(arrivals)) @ arrivals / arrivals.sum(0) / scene.conditions.sampling_frequency
    assert np.degrees(np.arcsin(SPEED * np.polyfit(0.3 * MM * np.arange(24), times, 1)[0])) == pytest.approx(
        12, abs=0.2
    )


@pytest.mark.parametrize("radius", [1, 4])
def test_a_spheres_echo_follows_its_radius(radius):
    rf, scene = rf_of(ball(12, radius))
    near = before(12 + radius, scene)
    assert error(rf[0, near, 0], image_echo(scene, 0.1 * radius / (12 + radius), 24 * MM)[near]) < 0.06


def test_roughness_weakens_the_mirror_echo_and_spreads_it():
    narrow, rough = {"pulse__bandwidth": 0.2}, {"reflection": 0.1, "roughness_um": 20}
    traces, (scene, *_) = zip(
        *(rf_of(mirror(15, boundary=rough), index=n, **narrow) for n in range(8)), strict=True
    )
    rf = np.mean(traces, axis=0)  # the law is that of the mean over surfaces
    echo, loss = image_echo(scene, 0.1, 30 * MM), np.exp(-2 * (2 * np.pi * 5e6 / SPEED * 20e-6) ** 2)
    assert rf[0, :, 0] @ echo / (echo @ echo) == pytest.approx(loss, abs=0.1)
    beam = {"probe": ARRAY, "sequences__a__window": "hann"}
    smooth, spread = (rf_of(mirror(15, tilt_deg=30, boundary=own), **beam)[0] for own in (BRIGHT, rough))
    inner = np.s_[0, 350:430, 8:24]
    assert np.linalg.norm(spread[inner]) > 4 * np.linalg.norm(smooth[inner])


@pytest.mark.parametrize(("tilt", "axes"), [(0, 2), (4, 2), (20, 2), (8, 3)])
def test_the_steps_of_a_map_do_not_echo(tmp_path, tilt, axes):
    z, x = np.meshgrid(0.1 * (np.arange(80) - 39.5), 0.1 * (np.arange(200) - 99.5), indexing="ij")
    labels = (z > x * np.tan(np.radians(tilt))).astype(np.uint8)
    np.save(tmp_path / "map.npy", labels if axes == 2 else np.repeat(labels[:, :, None], 3, 2))
    tissues = [{"label": 1, "density_kg_m3": 1200}]
    part = {"kind": "label-map", "path": str(tmp_path / "map.npy"), "voxel_mm": 0.1, "center_mm": [0, 0, 12]}
    part |= {"tissues": tissues, "boundary": {}, "axes": ["z", "x", "y"][:axes]}
    rf, scene = rf_of(part, phantom__x_mm=[-8, 8], phantom__z_mm=[2, 15.5])
    echo = image_echo(scene, 1 / 11, 24 * MM * np.cos(np.radians(tilt)))
    # Voxels of a third of a wavelength fix the phase only roughly, but nothing may follow the one echo.
    assert error(abs(hilbert(rf[0, :, 0])), abs(hilbert(echo))) < 0.12
    assert abs(rf[0, abs(echo).argmax() + 15 :]).max() < 0.02 * abs(echo).max()


def test_a_later_shape_ends_a_boundary_and_a_shared_border_echoes_once():
    hole = {"kind": "cylinder", "center_mm": [0, 0, 12], "radius_mm": 9, "echogenicity_db": 0}
    assert abs(rf_of(mirror(12), hole)[0]).max() < 0.1
    rf, scene = rf_of(mirror(-5, thickness_mm=17), mirror(12, boundary={"reflection": 0.3}))
    assert error(rf[0, :, 0], image_echo(scene, 0.3, 24 * MM)) < 0.04


def test_a_boundary_moves_with_its_tissue_and_its_group():
    squeeze = {"kind": "compression", "strain_per_frame": 0.1, "count": 0}
    lifted = {"kind": "group", "parts": [mirror(2)], "center_mm": [0, 0, 10], "scale": 2}
    values, scene = sample(lifted, squeeze, acquisition__frames=2, acquisition__frame_rate_hz=10)
    for rf, depth in zip(values["sequences/a/rf"], (14, 12.6), strict=True):
        assert error(rf[0, :, 0], image_echo(scene, 0.1, 2 * depth * MM)) < 0.04


def test_regions_of_depth_add_up_to_the_whole():
    changes = {
        "phantom.parts": [ball(8, 2)],
        "acquisition.reverberation": {"face_reflection": 1, "clutter_db": 0},
    }
    recipe = load_plan(changed(changes, BASE)).recipe
    whole, upper, lower = (
        simulate_region(recipe, 0, SampleRegion(depths, True, range(1)))
        for depths in ((-np.inf, np.inf), (-np.inf, 9 * MM), (9 * MM, np.inf))
    )
    assert error(add_echoes(upper, lower).sums["a", None], whole.sums["a", None]) < 5e-3


def test_an_empty_table_is_part_of_the_identity(load):
    assert load({"phantom.parts.1.boundary": {}}).identity != load().identity


def test_too_much_boundary_is_refused():
    with pytest.raises(sirfarm.InputError, match="the limit is 500"):
        load_plan(changed({"phantom.parts": [ball(5, 1, count=501)]}, BASE))
    huge = {"phantom.x_mm": [-900, 900], "phantom.z_mm": [2, 900], "pulse.center_frequency_mhz": 60}
    with pytest.raises(sirfarm.InputError, match="more than 5,000,000 patches"):
        load_plan(changed({"phantom.parts": [ball(5, 400)]} | huge, BASE))


@pytest.mark.extra
def test_a_boundary_and_its_multiple_pass_through_the_tissue():
    """A flat layer of fat delays and attenuates the first echo once, and the multiple twice."""
    fat = {
        "kind": "layer",
        "top_mm": -1,
        "thickness_mm": 5,
        "sound_speed_m_s": 1450,
        "attenuation_db_cm_mhz": 1,
    }
    plane = {"kind": "plane", "angles_deg": 0}
    values, _ = sample(
        fat,
        mirror(7, boundary={"reflection": 0.5}),
        probe=ARRAY,
        pulse__bandwidth=0.3,
        sequences={"a": plane, "b": plane | {"without": ["tissue"]}},
        acquisition={"time_samples": 460, "tolerance": 0.02, "reverberation": {"face_reflection": 0.5}},
    )
    through, uniform = (
        abs(hilbert(values[f"sequences/{name}/rf"][0, 0, :, 12:20].sum(1))) ** 2 for name in "ab"
    )
    for order, samples in (1, np.arange(130, 260)), (2, np.arange(310, 440)):
        late, early = (samples @ own[samples] / own[samples].sum() / 20e6 for own in (through, uniform))
        assert late - early == pytest.approx(order * 8 * MM * (1 / 1450 - 1 / SPEED), rel=0.08)
        assert 10 * np.log10(through[samples].sum() / uniform[samples].sum()) == pytest.approx(
            -4 * order, abs=1
        )
