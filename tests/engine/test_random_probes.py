"""The tolerance against the reference, on probes, pulses and scatterers drawn at random."""

import os

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import sirfarm
from sirfarm import Probe, Pulse, Surface, Transmits
from tests.engine import reference


def random_probe(random, wave):
    """A row of strips, flat or bent either way, or of rings and caps; and the reference's elements."""
    count, baffle = int(random.integers(1, 9)), random.choice(["soft", "rigid"])
    pitch, height = wave * random.uniform(0.4, 2.5), wave * 10 ** random.uniform(0, 1.5)
    width, focus = pitch * random.uniform(0.5, 1), random.choice([None, height * random.uniform(1, 6)])
    sizes, panel = {"pitch": pitch, "width": width, "height": height}, wave / 1.5
    kind = random.choice(["linear", "convex", "round"])
    if kind == "linear":
        probe = Probe.linear(count, **sizes, elevation_focus=focus, baffle=baffle)
        return probe, reference.linear(count, *sizes.values(), panel, focus)
    if kind == "convex":
        radius = wave * random.uniform(40, 200)
        probe = Probe.convex(count, **sizes, radius=radius, elevation_focus=focus, baffle=baffle)
        one, angles = (
            reference.strip(width, height, panel, focus, radius),
            (np.arange(count) - (count - 1) / 2) * pitch / radius,
        )
        return probe, [one.moved(radius * np.array([np.sin(a), 0, np.cos(a) - 1]), a) for a in angles]
    outer = height / 2
    inner, centers = outer * random.uniform(0.1, 0.8), (np.arange(count)[:, None] - count / 2) * [outer, 0, 0]
    one = reference.ring(inner, outer, panel, focus)
    return Probe(Surface.ring(inner, outer, focus), centers, baffle=baffle), [one.moved(c) for c in centers]


def random_pulse(random, frequency):
    """A pulse, and its spectrum for the reference."""
    bandwidth, kind = random.uniform(0.2, 1.1), random.choice(["gaussian", "burst", "chirp", "log-normal"])
    pulse = Pulse.gaussian(frequency, bandwidth)
    if kind == "gaussian":
        return pulse, reference.gaussian(frequency, bandwidth)
    if kind == "burst":
        pulse = Pulse.tone_burst(frequency, random.uniform(1, 5), response=pulse)
    elif kind == "chirp":
        pulse = Pulse.chirp(
            0.7 * frequency, 1.3 * frequency, random.uniform(4, 12) / frequency, response=pulse, window="hann"
        )
    else:
        pulse = Pulse.log_normal(frequency)
    step = 1 / (16 * frequency)
    times = np.arange(-400, 400) * step
    samples = pulse.waveform(times) * step
    return pulse, (lambda f: np.exp(-2j * np.pi * f[:, None] * times) @ samples, 5 * frequency)


def errors_over_tolerance(seed):
    random = np.random.default_rng(seed)
    frequency, speed = 10 ** random.uniform(6, 7.5), random.uniform(1400, 1650)
    wave, tolerance = speed / frequency, 10.0 ** -random.choice([1, 2, 3, 3, 3, 4])
    (probe, elements), (pulse, spectrum) = random_probe(random, wave), random_pulse(random, frequency)
    depth, (low, high) = wave * 10 ** random.uniform(0.1, 2.5), probe._face.bounds
    points = random.uniform(
        [low[0] - depth / 2, low[1], depth],
        [high[0] + depth / 2, high[1], 1.3 * depth],
        (random.choice([1, 4]), 3),
    )
    points[:, 2] += high[2]
    amplitudes, rate = random.normal(size=len(points)), frequency * random.uniform(2, 8)
    delays = np.r_[Transmits.plane(probe, random.uniform(-0.6, 0.6)).delays, np.zeros((1, len(probe)))]
    weights = np.r_[random.uniform(0.3, 1, (1, len(probe))), np.eye(1, len(probe))]
    options = {"sampling_frequency": rate, "sound_speed": speed, "tolerance": tolerance}
    rf = sirfarm.simulate(probe, pulse, Transmits(delays, weights), points, amplitudes, **options)
    times = np.arange(rf.shape[1]) / rate
    medium = {"sound_speed": speed, "soft": probe.baffle == "soft", "period": times[-1] + 60 / frequency}
    exact = reference.rf(elements, spectrum, delays, weights, points, amplitudes, times, **medium)
    sizes = np.linalg.norm(exact, axis=(1, 2))  # 30 dB below the other transmit lies a null
    return np.linalg.norm(rf - exact, axis=(1, 2)) / np.maximum(sizes, 0.03 * sizes.max()) / tolerance


@settings(max_examples=int(os.environ.get("SIRFARM_EXAMPLES", 25)), derandomize=True, deadline=None)
@given(st.integers(0, 2**31))
def test_the_tolerance_holds(seed):
    assert errors_over_tolerance(seed).max() < 1
