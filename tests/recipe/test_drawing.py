import math
import pickle

import numpy as np
import pytest
from scipy import stats

from sirfarm.recipe import load_recipe
from sirfarm.recipe.bundled import bundled_recipes
from tests.recipe.documents import LESIONS, SPECKLE, only


def same_phantom(first, second):
    return np.array_equal(first.scatterers()[0], second.scatterers()[0]) and np.array_equal(
        first.scatterers()[1], second.scatterers()[1]
    )


@pytest.mark.parametrize("name", bundled_recipes())
def test_bundled_recipes_draw_what_they_announce(name):
    recipe = load_recipe(bundled_recipes()[name])
    scene = recipe.draw(0)
    for key, array in scene.parameters.items():
        assert (array.shape, array.dtype.name) == (recipe.parameters[key].shape, recipe.parameters[key].dtype)
    positions = scene.scatterers()[0]
    low, high = np.array(recipe.workload.bounds)
    assert ((positions >= low - 1e-12) & (positions <= high + 1e-12)).all()
    drawn_count = name in ("flow", "microbubbles")
    assert len(positions) == pytest.approx(recipe.workload.scatterers, rel=0.6 if drawn_count else 0.2)


def test_a_sample_depends_on_recipe_seed_and_index_alone(load):
    scene = load().draw(2)
    other = pickle.loads(pickle.dumps(load(samples=1000)))
    assert not same_phantom(scene, other.draw(3))
    assert same_phantom(scene, other.draw(2))
    assert not same_phantom(load(seed=0).draw(2), scene)
    assert not same_phantom(load(seed=8).draw(1), scene)


def test_sequences_labels_and_key_order_leave_the_phantom_alone(load):
    changes = {
        "sequences.extra": {"kind": "plane", "angles_deg": {"uniform": [-5, 5]}},
        "labels.fine": {"kind": "echogenicity", "pixel_mm": 0.2},
        "medium.attenuation_db_cm_mhz": {"uniform": [0, 1]},
        "phantom.parts.1": dict(reversed(LESIONS.items())),
    }
    assert same_phantom(load().draw(1), load(changes).draw(1))


def test_a_part_of_another_kind_leaves_the_others_alone(load):
    before = load().draw(0)
    after = load({"phantom.parts": [{"kind": "points", "count": 1}, SPECKLE, LESIONS]}).draw(0)
    np.testing.assert_array_equal(after.scatterers()[1][1:], before.scatterers()[1])


def test_parts_of_one_kind_are_independent(load):
    first, second = np.split(load({"phantom.parts": [SPECKLE, SPECKLE]}).draw(0).scatterers()[1], 2)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.15


@pytest.mark.parametrize(
    ("given", "law"),
    [
        ({"uniform": [1, 5]}, stats.uniform(1, 4)),
        ({"log_uniform": [0.1, 100]}, stats.loguniform(0.1, 100)),
        ({"normal": [10, 2]}, stats.truncnorm(-4, 4, 10, 2)),
    ],
)
def test_continuous_distributions(load, given, law):
    drawn = (
        load({"phantom.parts": [{"kind": "points", "count": 50_000, "amplitude": given}]})
        .draw(0)
        .scatterers()[1]
    )
    assert stats.kstest(drawn, law.cdf).pvalue > 1e-3
    assert law.support()[0] <= drawn.min() and drawn.max() <= law.support()[1]


@pytest.mark.parametrize("given", [{"integers": [1, 3]}, {"choice": [3, 1, 2]}])
def test_discrete_distributions_reach_every_value_evenly(load, given):
    drawn = (
        load({"phantom.parts": [{"kind": "points", "count": 3000, "amplitude": given}]})
        .draw(0)
        .scatterers()[1]
    )
    values, counts = np.unique(drawn, return_counts=True)
    assert values.tolist() == [1, 2, 3]
    assert stats.chisquare(counts).pvalue > 1e-3


def test_parameters_rebuild_the_label(load):
    recipe = load({"phantom.parts.1.radius_mm": [{"uniform": [1, 4]}, 3, {"uniform": [1, 2]}]})
    z, x = np.meshgrid(*recipe.labels["map"].coordinates.values(), indexing="ij")
    pixels = np.stack([x, 0 * x, z], axis=-1)
    counts = set()
    for index in range(12):
        scene = recipe.draw(index)
        count, centers, radii, levels = (
            scene.parameters[f"phantom.parts.1.{name}"]
            for name in ("count", "center", "radius", "echogenicity")
        )
        assert np.isnan(levels).tolist() == [instance >= count for instance in range(3)]
        expected = np.zeros(x.shape)
        for center, radius, level in zip(centers, radii, levels, strict=True):
            expected[np.linalg.norm((pixels - center) / radius, axis=-1) <= 1] = level
        np.testing.assert_allclose(recipe.render_labels(scene, {})["map"][0], expected, atol=1e-4)
        counts.add(int(count))
    assert counts == {1, 2, 3}


def test_drawn_values_are_in_si_and_are_the_ones_used(load):
    scene = load(
        {
            "medium.attenuation_db_cm_mhz": {"choice": [0.5]},
            "pulse.center_frequency_mhz": {"uniform": [4, 6]},
            "pulse.bandwidth": {"normal": [0.7, 0.05]},
            "sequences.input.angles_deg": {"from": {"uniform": [5, 10]}, "to": 20, "count": 3},
        }
    ).draw(0)
    drawn, recording = scene.parameters, scene.recordings["input"]
    assert scene.conditions.medium.attenuation == drawn["attenuation"] == pytest.approx(5e-5)
    assert scene.conditions.sound_speed == drawn["sound_speed"]
    assert scene.conditions.sampling_frequency == 24e6
    assert 4e6 < recording.pulse.center_frequency == drawn["pulse.center_frequency"] < 6e6
    assert recording.pulse.bandwidth == drawn["pulse.bandwidth"]
    angles = drawn["sequences.input.angles"]
    np.testing.assert_allclose(angles[1:], [(angles[0] + math.radians(20)) / 2, math.radians(20)])
    expected = np.outer(np.sin(angles), np.arange(4) * 0.3e-3) / drawn["sound_speed"]
    np.testing.assert_allclose(recording.transmits.delays, expected, atol=1e-15)


def test_a_sequence_can_assume_its_own_sound_speed(load):
    scene = load({"sequences.input": {"kind": "plane", "angles_deg": 30, "sound_speed_m_s": 1000}}).draw(0)
    assert scene.recordings["input"].transmits.delays[0, 1] == pytest.approx(0.15e-6)


def test_custom_delays_are_used_as_given(load):
    rows = [[1, math.nan, 2, {"uniform": [3, 4]}]]
    scene = load({"sequences.input": {"kind": "custom", "delays_us": rows, "apodization": 0.5}}).draw(0)
    transmits = scene.recordings["input"].transmits
    np.testing.assert_allclose(transmits.delays[0, :3], [1e-6, np.nan, 2e-6])
    assert 3e-6 < transmits.delays[0, 3] < 4e-6
    assert transmits.apodization[0, 0] == 0.5


def test_the_sound_speed_is_always_a_parameter(load):
    recipe = load({"medium": None, "phantom.parts": [SPECKLE]})
    assert recipe.draw(0).parameters == {"sound_speed": 1540}


def test_the_default_length_holds_the_latest_echo_of_every_sample(load):
    recipe = load(
        {
            "probe.elements": 64,
            "medium.sound_speed_m_s": {"normal": [1540, 100]},
            "pulse.bandwidth": {"uniform": [0.2, 1]},
            "sequences.input.angles_deg": [{"uniform": [-40, 10]}],
            "phantom.z_mm": [5, {"uniform": [10, 30]}],
            "acquisition.start_us": -3,
        }
    )
    end = recipe.start + (recipe.sequences["input"].time_samples - 1) / recipe.sampling_frequency
    for index in range(40):
        scene = recipe.draw(index)
        recording = scene.recordings["input"]
        flight = np.linalg.norm(scene.scatterers()[0][:, None] - recipe.probe.centers, axis=-1)
        flight /= scene.conditions.sound_speed
        latest = ((flight + recording.transmits.delays).max(axis=1) + flight.max(axis=1)).max()
        assert latest < end
        assert np.abs(recording.pulse.waveform(end - latest + np.linspace(0, 1e-6, 50))).max() < 1e-3
    assert end < 100e-6


def test_random_scatterers_keep_a_wavelength_from_the_face(load):
    changes = {
        "medium": None,
        "probe.elements": 64,
        "phantom.z_mm": [-2, 3],
        "phantom.parts.0.density_per_mm3": 100,
    }
    assert 0.307e-3 < load(changes).draw(0).scatterers()[0][:, 2].min() < 0.32e-3


def test_per_cell_follows_the_resolution(load):
    def count(frequency):
        speckle = {"kind": "speckle", "per_cell": 1}
        changes = {"probe.elements": 64, "phantom.parts": [speckle], "pulse.center_frequency_mhz": frequency}
        return len(load({**changes, "medium": None}).draw(0).scatterers()[0])

    cell = (1.206 * 0.308) * (0.886 * 0.308 * 12.5 / 5) * (0.4413 * 0.308 / 0.7)
    assert count(5) == pytest.approx(10 * 2 * 15 / cell, rel=1e-3)
    assert count(10) == pytest.approx(8 * count(5), rel=1e-3)


def test_given_points_need_no_box(load):
    recipe = load(only({"kind": "points", "positions_mm": [[1, 2, 30], [-4, 0, 9]], "amplitude": [2, -1]}))
    scene = recipe.draw(0)
    np.testing.assert_allclose(scene.scatterers()[0], [[1e-3, 2e-3, 30e-3], [-4e-3, 0, 9e-3]])
    assert scene.scatterers()[1].tolist() == [2, -1]
    np.testing.assert_allclose(recipe.workload.bounds, [[-4e-3, 0, 9e-3], [1e-3, 2e-3, 30e-3]])


def test_a_count_of_zero_gives_an_empty_phantom(load):
    scene = load({"phantom.parts": [{"kind": "points", "count": 0}, {**LESIONS, "count": 0}]}).draw(0)
    assert scene.scatterers()[0].shape == (0, 3)
