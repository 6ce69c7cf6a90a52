"""What is no echo from a pixel must not brighten it: the low end of the band, and a sliver of aperture."""

import numpy as np
import pytest

from sirfarm import Probe, Pulse, Transmits
from sirfarm.imaging.beamformer import beamform

FREQUENCY, RATE = 3.5e6, 14e6
PULSE = Pulse.gaussian(FREQUENCY, 0.8)
CONVEX = Probe.convex(64, pitch=0.5e-3, width=0.46e-3, height=5e-3, radius=30e-3)
WAVE = Transmits.diverging(CONVEX, [[0, 0, -30e-3]])


@pytest.mark.parametrize(("share", "gain"), [(0.1, 0), (0.2, 0), (0.3875, 0.5), (0.6, 1), (1, 1), (1.5, 1)])
def test_the_high_pass_has_its_stated_gain_and_no_phase(share, gain):
    times = np.arange(2000) / RATE
    rf = np.zeros((1, 2000, 64))
    rf[0, :, 32] = np.hanning(2000) * np.cos(2 * np.pi * share * FREQUENCY * times)
    passed, whole = (
        beamform(rf, CONVEX, PULSE, WAVE, 0, [0.05, 0.055], sampling_frequency=RATE, high_pass=on)
        for on in (True, False)
    )
    assert abs(passed / whole - gain).max() < 0.01  # the spline's error on one tone, away from the carrier


def test_a_swell_early_in_the_record_does_not_wrap_round_to_its_end():
    rf = np.zeros((1, 700, 64))
    rf[0, :10] = 1
    z = np.linspace(0, 0.0385, 400)
    found = abs(beamform(rf, CONVEX, PULSE, WAVE, 0, z, sampling_frequency=RATE))
    assert found[z > 0.03].max() < 1e-3


@pytest.mark.parametrize("transmits", [WAVE, Transmits.full_matrix(CONVEX)])
def test_noise_fades_outside_the_fan_of_a_convex_probe(transmits):
    rf = np.random.default_rng(0).standard_normal((len(transmits), 1200, 64), np.float32)
    x, z = np.linspace(-0.06, 0.06, 240), np.linspace(-0.02, 0.05, 140)
    power = abs(beamform(rf, CONVEX, PULSE, transmits, x, z, sampling_frequency=RATE)) ** 2
    ring = abs(np.hypot(x, z[:, None] + 0.03) - 0.068) < 0.005
    angles = np.degrees(abs(np.arctan2(x, z[:, None] + 0.03)))[ring]
    levels = [power[ring][angles // 3 == step].mean() for step in range(20)]
    # Half an aperture doubles the noise, and a full matrix has two. The paths there are longer, too.
    assert 10 * np.log10(max(levels) / levels[0]) < (4.5 if transmits is WAVE else 7.5)
    assert levels[-1] < levels[0] / 10
