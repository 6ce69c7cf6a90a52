"""Receivers that differ by transmit, in the engine's RF and in the image."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sirfarm
from sirfarm import InputError, Probe, Pulse, Transmits
from tests.imaging.test_beamformer import error

PROBE, PULSE = Probe.linear(48, pitch=0.3e-3, width=0.27e-3, height=1e-3), Pulse.gaussian(5e6, 0.6)
X, Z = np.arange(-40, 41) * 1e-4, np.arange(130, 171) * 1e-4
POINTS = [[-3e-3, 0, 15e-3], [0, 0, 15e-3], [3e-3, 0, 15e-3]]
ROWS = np.arange(33)[:, None] + np.arange(16)


def image(transmits, positions=POINTS, amplitudes=1.0, **options):
    rf = sirfarm.simulate(PROBE, PULSE, transmits, positions, amplitudes, sampling_frequency=20e6)
    return sirfarm.beamform(rf, PROBE, PULSE, transmits, X, Z, sampling_frequency=20e6, **options)


def lines(receivers):
    positions = PROBE.centers[ROWS, 0].mean(1)
    return Transmits.line_scan(PROBE, 15e-3, positions=positions, aperture=4.8e-3, receivers=receivers)


def test_each_transmit_keeps_its_own_channels():
    rows = np.random.default_rng(0).permuted(ROWS, axis=1)
    whole, moving = (sirfarm.simulate(PROBE, PULSE, lines(r), POINTS) for r in (None, rows))
    assert_allclose(moving, np.take_along_axis(whole, rows[:, None], 2), atol=1e-3 * abs(whole).max())


@pytest.mark.parametrize("transmit_model", ["wavefront", "refocused"])
def test_multiplexed_halves_give_the_image_of_the_whole_array(transmit_model):
    halves = np.tile(np.arange(48)[::-1].reshape(2, 24), (2, 1))
    twice = Transmits.plane(PROBE, [-0.1, -0.1, 0.1, 0.1], receivers=halves)
    once = Transmits.plane(PROBE, [-0.1, 0.1])
    assert error(*(image(t, transmit_model=transmit_model) for t in (twice, once))) < 2e-3


@pytest.mark.parametrize(
    "transmits", [lines(ROWS), Transmits.full_matrix(PROBE, elements=range(8, 41), receivers=ROWS)]
)
def test_points_keep_their_place_and_level(transmits):
    levels = sirfarm.envelope_db(image(transmits))
    for column in 10, 40, 70:
        near = levels[:, column - 8 : column + 9]
        assert np.unravel_index(near.argmax(), near.shape) == (20, 8)
        assert abs(near.max()) < 2


def test_speckle_averages_0_db():
    random = np.random.default_rng(1)
    positions = random.uniform([-6e-3, -2e-4, 12e-3], [6e-3, 2e-4, 18e-3], (4000, 3))
    amplitudes = random.normal(size=4000) * np.sqrt(12 * 0.4 * 6 / 4000)
    pixels = image(lines(ROWS), positions, amplitudes, gain="speckle", slice_y=(-2e-4, 2e-4))
    assert abs(10 * np.log10(np.mean(abs(pixels) ** 2))) < 1.5


@pytest.mark.parametrize(
    ("rows", "message"),
    [(ROWS[1:], "32 rows.*33 transmits"), (ROWS + 1, "Row 33.*48"), (ROWS // 2, "Row 1.*more than once")],
)
def test_faulty_rows_are_named(rows, message):
    with pytest.raises(InputError, match=message):
        lines(rows)
