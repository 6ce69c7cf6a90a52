"""RF through tissue that varies, against the uniform routes, a finer march and physics."""

import numpy as np
import pytest
from scipy.signal import hilbert

from sirfarm import InputError, Probe, PropertyMap, Pulse, Transmits, simulate
from sirfarm.engine.marching.resolution import Resolution
from sirfarm.engine.marching.simulation import Instant, simulate_in_tissue
from sirfarm.model.medium import Medium
from sirfarm.model.property_map import with_map
from sirfarm.model.recording import Conditions, Recording
from tests.engine.marching.tissues import (
    CENTER,
    CONVEX,
    LINEAR,
    MM,
    PULSE,
    SPEED,
    UNIFORM,
    X,
    Z,
    disc,
    error,
    slab,
    with_speed,
)

RANDOM = np.random.default_rng(3)
POSITIONS = RANDOM.uniform([-5 * MM, -1 * MM, 4 * MM], [5 * MM, 1 * MM, 17 * MM], (900, 3))
AMPLITUDES = RANDOM.normal(size=900)
WALL = with_speed(slab(2 * MM, 7 * MM, 0.5 * MM), 1470)


def speckle(probe, property_map, transmits=None, **keywords):
    transmits = transmits or Transmits.full_matrix(probe)
    keywords = {"time_samples": 330, "property_map": property_map} | keywords
    return simulate(probe, PULSE, transmits, POSITIONS, AMPLITUDES, **keywords)


def marched(instants, resolution=None):
    medium = with_map(Medium(reference_frequency=CENTER), WALL)
    return simulate_in_tissue(
        LINEAR, instants, Conditions(12e6, 0, medium), None, "cpu", pytest.fail, resolution
    )


@pytest.mark.parametrize(
    ("probe", "keywords"),
    [
        (LINEAR, {}),
        (CONVEX, {"attenuation": 7e-5, "scattering_power": RANDOM.choice([0.5, 1, 2], 900)}),
        (LINEAR, {"attenuation": 2e-8, "attenuation_power": 1.5, "dispersion": True, "start": 8e-6}),
    ],
)
def test_a_map_that_equals_the_background_gives_the_uniform_rf(probe, keywords):
    for transmits in None, Transmits(np.arange(12)[None] * 1e-7, receivers=[9, 2]):
        found, expected = (speckle(probe, each, transmits, **keywords) for each in (UNIFORM, None))
        assert max(map(error, found, expected)) < 1e-2


@pytest.mark.parametrize("radius", [None, 30 * MM], ids=["linear", "convex"])
def test_elements_that_share_their_background_hear_what_they_would_alone(radius):
    sizes = {"pitch": 0.3 * MM, "width": 0.25 * MM, "height": 2 * MM}
    probe = Probe.convex(49, radius=radius, **sizes) if radius else Probe.linear(49, **sizes)
    assert max(map(error, speckle(probe, UNIFORM), speckle(probe, None))) < 1e-2


def test_the_rf_agrees_with_a_finer_march():
    instants = [Instant([Recording(PULSE, Transmits.full_matrix(LINEAR), 330)], POSITIONS, AMPLITUDES, 1.0)]
    assert error(marched(instants)[0][0], marched(instants, Resolution().refined(2))[0][0]) < 1e-2


def test_instants_that_share_a_march_hear_only_their_own_scatterers():
    full, one = (
        Recording(PULSE, t, 330) for t in (Transmits.full_matrix(LINEAR), Transmits(np.zeros((1, 12))))
    )
    instants = [
        Instant([full], POSITIONS[:500], AMPLITUDES[:500]),
        Instant([one], POSITIONS[500:], AMPLITUDES[500:]),
    ]
    for (together,), instant in zip(marched(instants), instants, strict=True):
        assert error(together, marched([instant])[0][0]) < 1.5e-2


def test_reciprocity():
    rf = speckle(CONVEX, WALL)
    assert error(rf, rf.transpose(2, 1, 0)) < 1e-5
    assert error(rf, speckle(CONVEX, None)) > 0.5


def test_echoes_through_a_slab_arrive_when_snells_law_says():
    probe, point = Probe.linear(8, pitch=2 * MM, width=0.2 * MM, height=0.2 * MM), [-6 * MM, 0, 16 * MM]
    tissue, rate = with_speed(slab(3 * MM, 11 * MM), 1350), 480e6
    rf = simulate(
        probe, PULSE, Transmits.full_matrix(probe), [point], sampling_frequency=rate, property_map=tissue
    )
    times = abs(hilbert(np.einsum("iti->it", rf))).argmax(1) / rate
    sines = np.linspace(0, 0.9, 2000)
    outer, inner = np.arcsin(sines), np.arcsin(sines * 1350 / SPEED)
    offsets, flights = (
        8 * MM * (np.tan(outer) + np.tan(inner)),
        8 * MM * (1 / SPEED / np.cos(outer) + 1 / 1350 / np.cos(inner)),
    )
    across = abs(probe.centers[:, 0] - point[0])
    np.testing.assert_allclose(times, 2 * np.interp(across, offsets, flights), atol=8e-9)
    straight = np.hypot(across, 16 * MM) * (1 / SPEED + 1 / 1350)
    assert abs(times - straight).max() > 25e-9


@pytest.mark.parametrize(("background", "inside"), [(0, 1.5), (1.0, 0)], ids=["shadow", "enhancement"])
def test_the_level_behind_a_disc_follows_its_attenuation(background, inside):
    probe, pulse = Probe.linear(2, pitch=0.3 * MM, width=0.2 * MM, height=1 * MM), Pulse.gaussian(CENTER, 0.1)
    tissue = PropertyMap(
        X, Z, attenuation=1e-4 * (background + (inside - background) * disc(0, 10 * MM, 6 * MM))
    )
    behind, beside = (
        [
            np.linalg.norm(
                simulate(
                    probe,
                    pulse,
                    Transmits(np.zeros((1, 2))),
                    [point],
                    attenuation=background * 1e-4,
                    property_map=each,
                )
            )
            for each in (tissue, None)
        ]
        for point in ([0, 0, 19 * MM], [14 * MM, 0, 6 * MM])
    )
    assert 20 * np.log10(behind[1] / behind[0]) == pytest.approx(
        2 * 1.2 * 3 * (inside - background), abs=0.15
    )
    assert beside[0] == pytest.approx(beside[1], rel=0.01)


def test_the_default_record_holds_an_echo_that_slow_tissue_delays():
    tissue = with_speed(slab(-1, 1), 1300)
    rf = simulate(LINEAR, PULSE, Transmits(np.zeros((1, 12))), [[0, 0, 25 * MM]], property_map=tissue)
    assert abs(rf[0, :, 6]).argmax() / 12e6 == pytest.approx(2 * 25 * MM / 1300, abs=0.2e-6)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"sound_speed": [[1.54, 1.5], [1.5, 1.5]]}, "m/s, not mm/µs"),
        ({"sound_speed": [[1540, 1900], [1540, 1540]]}, "reaches 1900"),
        ({"sound_speed": [[1540, np.nan], [1540, 1540]]}, "NaN|finite"),
        ({"attenuation": [[0.5, 0.5], [0.5, 0.5]]}, "Its unit is"),
        ({"attenuation": np.zeros((3, 2))}, "has shape"),
    ],
)
def test_a_bad_map_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        speckle(LINEAR, PropertyMap([0, 0.01], [0, 0.01], **values))


def test_a_probe_that_is_not_one_row_is_refused_by_name():
    with pytest.raises(InputError, match="matrix probe"):
        speckle(Probe.matrix((3, 3), pitch=0.4 * MM, width=0.3 * MM), WALL)
