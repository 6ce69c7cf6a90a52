"""The tiled routes on dense phantoms, against the direct route at a far tighter tolerance."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sirfarm import Probe, Pulse, Surface, Transmits
from sirfarm.engine.cpu import skeletons
from sirfarm.engine.pulse_echo import kept_skeletons
from sirfarm.engine.pulse_echo.problem import Problem
from sirfarm.engine.pulse_echo.route_choice import estimate
from sirfarm.engine.simulation import simulate_recordings
from sirfarm.model.medium import Medium
from sirfarm.model.recording import Conditions, Recording, Workload
from tests.engine import reference
from tests.engine.test_random_probes import random_pulse

MM = 1e-3
TILED = ["tiled-pairs", "tiled-beams"]
PULSE = Pulse.gaussian(5.2e6, 0.7)
W = Probe.linear(128, pitch=0.3 * MM, width=0.27 * MM, height=5 * MM, elevation_focus=20 * MM)
W_BOX = ((-19 * MM, -2.5 * MM, 5 * MM), (19 * MM, 2.5 * MM, 50 * MM))


def worst(probe, recordings, positions, amplitudes, conditions, workload, routes=TILED):
    """The greatest error of any transmit on any of the routes, in tolerances."""
    arguments = (probe, recordings, positions, amplitudes)
    strict = replace(conditions, tolerance=max(conditions.tolerance / 50, 1e-6))
    exact = simulate_recordings(*arguments, strict, None, ["direct"])
    return max(
        reference.errors(rf, expected).max() / conditions.tolerance
        for route in routes
        for rf, expected in zip(
            simulate_recordings(*arguments, conditions, workload, [route]), exact, strict=True
        )
    )


def alone(probe, elements):
    return Transmits(np.zeros((len(elements), len(probe))), np.eye(len(probe))[elements])


@pytest.mark.parametrize("scatterers", [100_000, 10_000_000])
def test_edge_elements_and_steered_waves_keep_the_tolerance_in_any_size_of_tile(scatterers):
    random = np.random.default_rng(scatterers)
    positions, amplitudes = random.uniform(*W_BOX, (150, 3)), random.normal(size=150)
    sequences = [alone(W, [0, 1, 64, 127]), Transmits.plane(W, np.radians([-25, 0, 9]))]
    recordings = [Recording(PULSE, transmits, 1900) for transmits in sequences]
    assert worst(W, recordings, positions, amplitudes, Conditions(20.8e6), Workload(W_BOX, scatterers)) < 1


def test_a_skeleton_is_a_small_part_of_the_probe():
    problem = Problem(W, [Recording(PULSE, alone(W, [0]), 100)], Conditions(20.8e6))
    skeleton = skeletons.Skeletons(problem.aperture, problem.band).find(
        np.array([[3, -1, 25], [5, 1, 27]]) * MM
    )
    assert len(skeleton.elements) < len(W) / 3
    np.testing.assert_allclose(skeleton.expand[skeleton.elements], np.eye(len(skeleton.elements)), atol=1e-4)


@pytest.mark.parametrize("low", [(3, -1, 25), (-15, 0, 8)])
def test_hubs_reach_every_element_once_with_fewer_and_moderate_weights(low):
    problem = Problem(W, [Recording(PULSE, alone(W, [0]), 100)], Conditions(20.8e6))
    skeleton = skeletons.Skeletons(problem.aperture, problem.band).find(np.array([low, np.add(low, 2)]) * MM)
    order, hubs, _, sources, weights = skeleton.interpolation
    assert sorted(order) == list(range(len(W)))
    assert sources.max() < hubs
    assert weights.size < 0.5 * skeleton.expand.size
    assert abs(weights).max() < 10


def test_every_transmit_keeps_the_tolerance_where_neighbours_in_number_are_far_apart():
    random = np.random.default_rng(3)
    centers = np.c_[random.permutation(60) * 0.3 * MM - 9 * MM, np.zeros((60, 2))]
    probe = Probe(Surface.rectangle(0.27 * MM, 1 * MM), centers)
    box = ((-2 * MM, -1 * MM, 15 * MM), (2 * MM, 1 * MM, 19 * MM))
    positions, amplitudes = random.uniform(*box, (40, 3)), random.normal(size=40)
    recordings = [Recording(PULSE, alone(probe, np.arange(60)), 700)]
    assert worst(probe, recordings, positions, amplitudes, Conditions(20.8e6), Workload(box, 20_000)) < 1


@pytest.mark.parametrize("tolerance", [1e-3, 1e-4])
def test_many_scatterers_of_one_sign_in_one_tile(tolerance):
    """Their echoes cancel but at the edges of the cloud, and their rounding errors do not."""
    probe = Probe.linear(24, pitch=0.3 * MM, width=0.27 * MM, height=1 * MM)
    box = ((-1 * MM, -0.5 * MM, 9 * MM), (1 * MM, 0.5 * MM, 10.5 * MM))
    positions = np.random.default_rng(1).uniform(*box, (30_000, 3))
    recordings = [Recording(PULSE, Transmits.plane(probe, [0, 0.1]), 400)]
    conditions = Conditions(20.8e6, tolerance=tolerance)
    assert worst(probe, recordings, positions, np.ones(30_000), conditions, Workload(box, 1000)) < 1


def test_the_result_does_not_depend_on_what_was_simulated_before(monkeypatch):
    monkeypatch.setenv("SIRFARM_CACHE_MB", "0")
    random = np.random.default_rng(2)
    recordings, workload = [Recording(PULSE, Transmits.plane(W, 0.1), 1900)], Workload(W_BOX, 100_000)
    positions, amplitudes = random.uniform(*W_BOX, (2, 40, 3)), random.normal(size=40)

    def run(which):
        return simulate_recordings(
            W, recordings, positions[which], amplitudes, Conditions(20.8e6), workload, ["tiled-beams"]
        )[0]

    monkeypatch.setattr(kept_skeletons, "_kept", {})
    first = run(0)
    monkeypatch.setattr(kept_skeletons, "_kept", {})
    run(1)
    assert np.array_equal(run(0), first)


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**31))
def test_random_arrays_pulses_media_and_receivers(seed):
    random = np.random.default_rng(seed)
    frequency, speed = 10 ** random.uniform(6.2, 7.3), random.uniform(1400, 1650)
    wave = speed / frequency
    pitch, count = wave * random.uniform(0.45, 1.6), int(random.integers(20, 70))
    sizes = {"pitch": pitch, "width": 0.9 * pitch}
    strip = {**sizes, "height": wave * random.uniform(3, 20), "elevation_focus": wave * 60}
    probe = [
        lambda: Probe.linear(count, **strip, baffle="rigid"),
        lambda: Probe.convex(count, **strip, radius=wave * 100),
        lambda: Probe.matrix((count // 5, 7), **sizes),
    ][random.integers(3)]()
    depth = wave * 10 ** random.uniform(0.6, 2.2)
    low = np.array([random.uniform(-30, 10) * wave, -4 * wave, depth])
    box = (tuple(low), tuple(low + wave * np.array([25, 8, 25])))
    positions, amplitudes = random.uniform(*box, (60, 3)), random.normal(size=60)
    delays = np.r_[Transmits.plane(probe, 0.1).delays, random.uniform(0, 9 / frequency, (2, len(probe)))]
    delays[2, 1:] = np.nan
    receivers = np.flatnonzero(random.uniform(size=len(probe)) < 0.6)
    own = frequency * random.choice([0.8, 1.1], len(probe))
    bank = Pulse.tone_burst(own, 2, response=Pulse.gaussian(frequency, 0.7))
    recordings = [
        Recording(random_pulse(random, frequency)[0], Transmits(delays, receivers=receivers), 2200),
        Recording(bank, Transmits(delays[:2]), 2000),
    ]
    attenuation = random.choice([0, 5e-5 * 5e6 / frequency])
    conditions = Conditions(4 * frequency, 0, Medium(speed, attenuation), random.choice([1e-2, 1e-3, 1e-4]))
    assert worst(probe, recordings, positions, amplitudes, conditions, Workload(box, 20_000)) < 1


@pytest.mark.parametrize(
    ("transmits", "scatterers", "route"),
    [(1, 100, "direct"), (1, 10**6, "tiled-beams"), (75, 10**5, "tiled-pairs")],
)
def test_the_route_follows_the_work(transmits, scatterers, route):
    recordings = [Recording(PULSE, Transmits.plane(W, np.linspace(0, 0.2, transmits)), 1900)]
    assert estimate(W, recordings, Conditions(20.8e6), Workload(W_BOX, scatterers)).name == route


def test_1024_elements_never_hold_their_full_matrix():
    probe, box = (
        Probe.matrix((32, 32), pitch=0.3 * MM, width=0.275 * MM),
        ((-5e-3, -5e-3, 5e-3), (5e-3, 5e-3, 3e-2)),
    )
    recordings = [Recording(PULSE, Transmits.plane(probe, np.linspace(-0.2, 0.2, 9)), 1000)]
    workload, positions = Workload(box, 10**6), np.random.default_rng(0).uniform(*box, (5, 3))
    assert estimate(probe, recordings, Conditions(20.8e6), workload).name == "tiled-beams"
    tracemalloc.start()
    (rf,) = simulate_recordings(probe, recordings, positions, np.ones(5), Conditions(20.8e6), workload)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rf.any()
    assert peak < 0.1 * 1024**2 * 1000 * 4
