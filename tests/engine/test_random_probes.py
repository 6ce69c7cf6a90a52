"""The tolerance against the reference, on probes, pulses and scatterers drawn at random."""

import os

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import sirfarm
from sirfarm import Probe, Pulse, Transmits
from tests.engine import reference


@settings(max_examples=int(os.environ.get("SIRFARM_EXAMPLES", 25)), derandomize=True, deadline=None)
@given(st.integers(0, 2**31))
def test_the_tolerance_holds(seed):
    random = np.random.default_rng(seed)
    frequency, bandwidth, speed = (
        10 ** random.uniform(6, 7.5),
        random.uniform(0.2, 1.1),
        random.uniform(1400, 1650),
    )
    wave, count = speed / frequency, int(random.integers(1, 9))
    pitch, height = wave * random.uniform(0.4, 2.5), wave * 10 ** random.uniform(0, 1.5)
    width, focus = pitch * random.uniform(0.5, 1), random.choice([None, height * random.uniform(1, 6)])
    baffle, tolerance = random.choice(["soft", "rigid"]), 10.0 ** -random.choice([1, 2, 3, 3, 3, 4])
    probe = Probe.linear(count, pitch=pitch, width=width, height=height, elevation_focus=focus, baffle=baffle)
    depth = wave * 10 ** random.uniform(0, 2.5)
    points = random.uniform([-1, -1, 1], [1, 1, 1.3], (random.choice([1, 4]), 3)) * [
        depth + pitch,
        height / 2,
        depth,
    ]
    points[:, 2] += probe._face.bounds[1, 2]
    amplitudes = random.normal(size=len(points))
    delays = np.r_[Transmits.plane(probe, random.uniform(-0.6, 0.6)).delays, np.zeros((1, count))]
    weights = np.r_[random.uniform(0.3, 1, (1, count)), np.eye(1, count)]
    rate = frequency * random.uniform(2, 8)
    rf = sirfarm.simulate(
        probe,
        Pulse.gaussian(frequency, bandwidth),
        Transmits(delays, weights),
        points,
        amplitudes,
        sampling_frequency=rate,
        sound_speed=speed,
        tolerance=tolerance,
    )
    times = np.arange(rf.shape[1]) / rate
    exact = reference.rf(
        reference.linear(count, pitch, width, height, wave / 1.5, focus),
        reference.gaussian(frequency, bandwidth),
        delays,
        weights,
        points,
        amplitudes,
        times,
        sound_speed=speed,
        soft=baffle == "soft",
        period=times[-1] + 40 / frequency,
    )
    assert reference.errors(rf, exact).max() < tolerance
