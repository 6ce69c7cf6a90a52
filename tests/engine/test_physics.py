"""What the signal must do, whatever computes it."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.signal import gausspulse, hilbert

import sirfarm
from sirfarm import InputError, Probe, Pulse, Surface, Transmits

C = 1540.0
PULSE = Pulse.gaussian(5e6, 0.7)
TINY = Probe.linear(1, pitch=1e-6, width=1e-6, height=1e-6)
ONCE = Transmits([[0.0]])
ARRAY = Probe.linear(12, pitch=0.3e-3, width=0.27e-3, height=4e-3, elevation_focus=15e-3)
POINTS = np.random.default_rng(0).uniform([-4e-3, -2e-3, 2e-3], [4e-3, 2e-3, 14e-3], (40, 3))


def distance(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("rate", [3e6, 7.3e6, 20e6, 333e6])
@pytest.mark.parametrize("start", [0, 11.03e-6, -2e-6])
def test_a_tiny_element_hears_the_pulse_itself_at_any_rate_and_start(rate, start):
    rf = sirfarm.simulate(TINY, PULSE, ONCE, [0, 0, 10e-3], sampling_frequency=rate, start=start)[0, :, 0]
    expected = gausspulse(start + np.arange(len(rf)) / rate - 20e-3 / C, 5e6, 0.7)
    assert abs(rf - expected).max() < 1e-3


def test_doubling_the_depth_costs_12_db():
    near, far = (
        sirfarm.simulate(TINY, PULSE, ONCE, [0, 0, z], sampling_frequency=50e6) for z in (8e-3, 16e-3)
    )
    assert 20 * np.log10(np.linalg.norm(far) / np.linalg.norm(near)) == pytest.approx(-12.04, abs=0.01)


def test_a_soft_baffle_weighs_each_way_by_the_cosine():
    rigid = Probe.linear(1, pitch=1e-6, width=1e-6, height=1e-6, baffle="rigid")
    point = 10e-3 * np.array([np.sin(1.0), 0, np.cos(1.0)])
    soft, hard = (sirfarm.simulate(probe, PULSE, ONCE, point) for probe in (TINY, rigid))
    assert distance(soft, hard * np.cos(1.0) ** 2) < 1e-3


def test_attenuation_takes_its_decibels_from_each_frequency():
    settings = {"sampling_frequency": 40e6, "time_samples": 4000, "tolerance": 1e-4}
    clear, lossy = (
        sirfarm.simulate(TINY, PULSE, ONCE, [0, 0, 30e-3], attenuation=a, **settings) for a in (0, 5e-5)
    )
    loss = 20 * np.log10(abs(np.fft.rfft(lossy.ravel()) / np.fft.rfft(clear.ravel()))[[300, 500, 700]])
    assert loss == pytest.approx(-0.5 * 6 * np.array([3, 5, 7]), abs=0.01)


@pytest.mark.parametrize("attenuation", [0, 7e-5])
def test_transmit_and_receive_are_reciprocal(attenuation):
    rf = sirfarm.simulate(ARRAY, PULSE, Transmits.full_matrix(ARRAY), POINTS, attenuation=attenuation)
    assert distance(rf, rf.transpose(2, 1, 0)) < 1e-3


def test_swapping_x_and_y_on_a_square_element_changes_nothing():
    square = Probe(Surface.rectangle(2e-3, 2e-3))
    one, other = (
        sirfarm.simulate(square, PULSE, ONCE, p, time_samples=400) for p in (POINTS, POINTS[:, [1, 0, 2]])
    )
    assert distance(one, other) < 1e-3


def test_swapping_x_and_y_on_an_oblong_element_needs_its_sides_swapped_too():
    wide, tall = Probe(Surface.rectangle(3e-3, 0.5e-3)), Probe(Surface.rectangle(0.5e-3, 3e-3))
    rf = sirfarm.simulate(wide, PULSE, ONCE, POINTS, time_samples=400)
    same, other = (
        sirfarm.simulate(probe, PULSE, ONCE, POINTS[:, [1, 0, 2]], time_samples=400) for probe in (tall, wide)
    )
    assert distance(same, rf) < 1e-3
    assert distance(other, rf) > 0.1


@pytest.mark.parametrize("bandwidth", [1.0, 0.1])
def test_a_steered_echo_peaks_at_its_time_of_flight(bandwidth):
    probe, angle = Probe.linear(128, pitch=0.15e-3, width=0.05e-3, height=0.05e-3), np.radians(12)
    point = np.array([3e-3, 0, 10e-3])
    transmits = Transmits(Transmits.plane(probe, angle).delays, np.hanning(128))
    rf = sirfarm.simulate(probe, Pulse.gaussian(5e6, bandwidth), transmits, point, sampling_frequency=200e6)[
        0
    ]
    there = (point - probe.centers[0]) @ [np.sin(angle), 0, np.cos(angle)]
    flight = (there + np.linalg.norm(point - probe.centers, axis=1)) / C
    assert abs(abs(hilbert(rf, axis=0)).argmax(0) / 200e6 - flight).max() < 15e-9


@pytest.mark.parametrize("window", ["rectangular", "hann"])
@pytest.mark.parametrize("cycles", [1, 8])
def test_a_tone_bursts_echo_peaks_at_its_time_of_flight(cycles, window):
    probe, point = Probe.linear(5, pitch=2e-3, width=1e-5, height=1e-5), np.array([3e-3, 0, 10e-3])
    pulse = Pulse.tone_burst(5e6, cycles, response=PULSE, window=window)
    settings = {"sampling_frequency": 500e6, "time_samples": 10_000}
    rf = sirfarm.simulate(probe, pulse, Transmits.full_matrix(probe), point, **settings)
    envelope = abs(hilbert(rf.astype(float), axis=1))
    one_way = np.linalg.norm(point - probe.centers, axis=1) / C
    flight = one_way[:, None] + one_way
    at_flight = np.take_along_axis(envelope, np.rint(flight * 500e6).astype(int)[:, None], 1)[:, 0]
    assert (at_flight / envelope.max(1)).min() > 0.999
    if (cycles, window) != (8, "rectangular"):  # whose top is flat
        assert abs(envelope.argmax(1) / 500e6 - flight).max() < 5e-9


def test_nan_delays_equal_zero_weights():
    delays, weights = Transmits.plane(ARRAY, [0.2, -0.1]).delays, np.arange(24).reshape(2, 12) % 5 > 1
    silent = sirfarm.simulate(ARRAY, PULSE, Transmits(np.where(weights, delays, np.nan)), POINTS)
    assert np.array_equal(silent, sirfarm.simulate(ARRAY, PULSE, Transmits(delays, weights), POINTS))
    assert silent.any()


def test_custom_delays_are_used_as_given():
    settings = {"sampling_frequency": 20e6, "time_samples": 700}
    now, later = (
        sirfarm.simulate(ARRAY, PULSE, Transmits(np.full((1, 12), d)), POINTS, **settings)
        for d in (-1e-6, 4e-6)
    )
    assert distance(later[:, 100:], now[:, :-100]) < 1e-3


def test_a_short_record_is_a_piece_of_a_long_one():
    transmits = Transmits.plane(ARRAY, 0.2)
    whole = sirfarm.simulate(ARRAY, PULSE, transmits, POINTS)
    piece = sirfarm.simulate(
        ARRAY, PULSE, transmits, np.r_[POINTS, [[0, 0, 50.0]]], start=150 / 20e6, time_samples=100
    )
    assert distance(piece, whole[:, 150:250]) < 1e-3
    assert abs(whole[:, -1]).max() < 1e-4 * abs(whole).max()


def test_silence_gives_zeros():
    assert not sirfarm.simulate(ARRAY, PULSE, Transmits.plane(ARRAY, 0), np.empty((0, 3))).any()
    rf = sirfarm.simulate(ARRAY, PULSE, Transmits([[np.nan] * 12, [0] * 12]), POINTS)
    assert not rf[0].any()
    assert rf[1].any()
    assert not sirfarm.simulate(ARRAY, PULSE, Transmits([[np.nan] * 12]), POINTS).any()


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_rf_is_linear_in_amplitudes_of_any_size(size):
    unit, scaled = (sirfarm.simulate(ARRAY, PULSE, Transmits.plane(ARRAY, 0), POINTS, a) for a in (1, size))
    assert distance(scaled.astype(float) / size, unit) < 1e-4


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"positions": [0, 0, -1e-3]}, "behind"),
        ({"positions": [0, 0, np.nan]}, "not finite"),
        ({"positions": POINTS.T}, "shape"),
        ({"positions": [0, 0, 2000.0]}, "in metres"),
        ({"amplitudes": [1, 2]}, "amplitudes"),
        ({"amplitudes": 1j}, "real"),
        ({"tolerance": 1e-8}, "tolerance"),
        ({"sound_speed": 1.54}, "sound_speed"),
        ({"attenuation": 0.5}, "5e-5"),
        ({"transmits": ONCE}, "12"),
        ({"pulse": np.ones(3)}, "Pulse"),
    ],
)
def test_bad_input_is_named(change, words):
    good = {"probe": ARRAY, "pulse": PULSE, "transmits": Transmits.plane(ARRAY, 0), "positions": POINTS}
    with pytest.raises(InputError, match=words):
        sirfarm.simulate(**good | change)


def test_a_scatterer_within_a_wavelength_gets_a_warning():
    with pytest.warns(UserWarning, match="within a wavelength"):
        sirfarm.simulate(ARRAY, PULSE, Transmits.plane(ARRAY, 0), [0.15e-3, 0, 0.2e-3])


def test_simulate_needs_neither_dask_nor_zarr():
    code = (
        "import sirfarm, sys; sirfarm.simulate; assert not {'dask', 'distributed', 'zarr'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("cycles", [6, 8, 16])
def test_a_long_rectangular_burst_is_centred_on_its_time_of_flight(cycles):
    burst = Pulse.tone_burst(5e6, cycles, response=PULSE)
    power = sirfarm.simulate(TINY, burst, ONCE, [0, 0, 10e-3], sampling_frequency=100e6).ravel() ** 2
    assert np.average(np.arange(len(power)) / 100e6, weights=power) == pytest.approx(20e-3 / C, abs=2e-9)


def test_a_bank_of_waveforms_that_does_not_fit_is_named():
    bank = Pulse.tone_burst([4e6, 5e6, 6e6], 2, response=PULSE)
    with pytest.raises(InputError, match="12"):
        sirfarm.simulate(ARRAY, bank, Transmits.plane(ARRAY, 0), POINTS)
