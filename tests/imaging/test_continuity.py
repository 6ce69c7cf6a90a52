"""An image is a continuous function of the transmits' weights and delays."""

import numpy as np
import pytest

from sirfarm import InputError, Probe, Pulse, Transmits, simulate
from sirfarm.imaging.beamformer import beamform
from sirfarm.imaging.das_plan import make_plans
from tests.imaging.test_beamformer import error

COUNT, PERIOD = 32, 0.2e-6
PULSE = Pulse.gaussian(1 / PERIOD, 0.7)
LINEAR = Probe.linear(COUNT, pitch=0.3e-3, width=0.27e-3, height=1e-3)
CONVEX = Probe.convex(COUNT, pitch=0.3e-3, width=0.27e-3, height=1e-3, radius=20e-3)
X, Z = np.linspace(-4e-3, 4e-3, 33), np.linspace(9e-3, 15e-3, 41)
POINTS = [[1e-3, 0, 12e-3], [-2.5e-3, 0, 10e-3], [3e-3, 0, 14e-3]]


def image(transmits, probe=LINEAR, **options):
    rf = simulate(probe, PULSE, transmits, POINTS, sampling_frequency=20e6, time_samples=600)
    return beamform(rf, probe, PULSE, transmits, X, Z, sampling_frequency=20e6, **options)


def routes(transmits, probe=LINEAR, model="auto"):
    plans = make_plans(probe, PULSE, transmits, np.arange(len(transmits)), 1540, None, "hann", model)
    return [plan.route for plan in plans]


def waves(probe):
    return [
        Transmits.plane(probe, [-0.1, 0.013]),
        Transmits.diverging(probe, [[1e-3, 0, -9e-3]]),
        Transmits.focused(probe, [[-1e-3, 0, 20e-3], [1e-3, 0, 20e-3]]),
    ]


def custom(random, probe):
    """Waves that are exact, rough or lost in jitter, under weights with zeros and both signs."""
    delays = waves(probe)[random.integers(3)].delays
    delays = delays + 2e-6 + random.choice([0, 0.05, 0.19, 1]) * PERIOD * random.normal(size=delays.shape)
    places = np.linspace(-1, 1, COUNT)
    windows = [np.ones(COUNT), np.blackman(COUNT), places > -0.3, np.sinc(2 * places), np.sign(places)]
    return delays, random.choice([-2, 1]) * windows[random.integers(5)] * np.ones_like(delays)


@pytest.mark.parametrize("seed", range(24))
def test_small_changes_to_a_custom_sequence_make_small_changes_to_its_image(seed):
    random, probe = np.random.default_rng(seed), (LINEAR, CONVEX)[seed % 2]
    delays, weights = custom(random, probe)
    wanted = image(Transmits(delays, weights), probe)
    nudges = 1e-4 * random.normal(size=(2, *delays.shape))
    assert error(image(Transmits(delays + PERIOD * nudges[0], weights + nudges[1]), probe), wanted) < 0.02
    assert error(image(Transmits(delays, -weights), probe), wanted) < 1e-3


def test_the_image_has_no_jump_where_the_model_changes():
    jitter = np.random.default_rng(0).normal(size=COUNT)
    jitter *= PERIOD / jitter.std()
    sequences = [Transmits(1e-6 + size * jitter) for size in np.linspace(0.14, 0.26, 25)]
    assert (routes(sequences[0]), routes(sequences[-1])) == (["waves"], ["refocused"])
    images = np.array([image(transmits) for transmits in sequences])
    steps = np.linalg.norm(np.diff(images, axis=0), axis=(1, 2))
    assert steps.max() < 0.2 * steps.sum()


def test_a_weight_of_almost_zero_is_zero():
    delays, weights = np.zeros((2, COUNT)), np.blackman(COUNT) * [[1], [1e-17]]
    assert weights.min() < 0
    assert error(image(Transmits(delays, weights)), image(Transmits(delays[0], weights[0].clip(0)))) < 1e-3


@pytest.mark.parametrize("probe", [LINEAR, CONVEX])
@pytest.mark.parametrize("clock", [12e6, 20e6, 62.5e6])
def test_delays_rounded_to_a_clock_are_still_their_wave(probe, clock):
    for exact in waves(probe):
        rounded = Transmits(np.round(exact.delays * clock) / clock)
        assert routes(rounded, probe) == ["waves"]
        rf = simulate(probe, PULSE, rounded, POINTS, sampling_frequency=20e6)
        found, wanted = (
            abs(beamform(rf, probe, PULSE, told, X, Z, sampling_frequency=20e6, gain="none"))
            for told in (rounded, exact)
        )
        assert np.vdot(found, wanted) > 0.97 * np.linalg.norm(found) * np.linalg.norm(wanted)


def test_the_model_can_be_forced():
    rough = Transmits(np.random.default_rng(0).uniform(0, 1e-6, COUNT))
    assert (routes(rough), routes(rough, model="wavefront")) == (["refocused"], ["waves"])
    assert routes(waves(LINEAR)[0], model="refocused") == ["refocused"]
    with pytest.raises(InputError, match="no single wave"):
        routes(Transmits(np.zeros(4)), Probe.annular(4, diameter=5e-3), "wavefront")
