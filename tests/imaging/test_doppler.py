"""The Doppler image of docs/validation.md, on a simulated disc whose rotation is known."""

import numpy as np
import pytest

import sirfarm
from benchmarks.measured import disc


def test_rf_sampled_below_its_band_gives_the_rate_and_direction_of_a_rotation():
    settings = {"fc": 5e6, "fs": 20e6 / 3, "t0": 10e-6, "c": 1480, "PRF": 1e4, "bandwidth": 20}
    probe, rate = sirfarm.Probe.linear(64, pitch=0.3e-3, width=0.26e-3, height=1e-3), 50  # rad/s
    random = np.random.default_rng(0)
    places = 6e-3 * np.sqrt(random.random(1500)) * np.exp(2j * np.pi * random.random(1500))
    amplitudes, frames = random.normal(size=1500), []
    for frame in range(2):
        turned = places * np.exp(1j * rate * frame / settings["PRF"])  # the side at +x moves away
        frames += [
            *sirfarm.simulate(
                *(probe, sirfarm.Pulse.gaussian(5e6, 0.2), sirfarm.Transmits(np.zeros(64))),
                *(np.c_[turned.real, 0 * turned.real, 22e-3 + turned.imag], amplitudes),
                sampling_frequency=settings["fs"],
                start=settings["t0"],
                time_samples=334,
                sound_speed=settings["c"],
            )
        ]
    _, velocity, power = disc.doppler(np.array(frames), probe, settings | {"TXdelay": np.zeros(64)})
    _, fit = disc.rigid_rotation(velocity, power)
    assert fit["angular_speed"] == pytest.approx(rate, rel=0.1)
    assert fit["center"] == pytest.approx((0, 22e-3), abs=0.3e-3)
