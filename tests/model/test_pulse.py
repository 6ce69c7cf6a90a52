import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import gausspulse
from scipy.signal.windows import get_window

from sirfarm import InputError, Pulse
from sirfarm.model.waveforms.signals import Bursts
from sirfarm.model.windows import WINDOWS, window_at
from tests.engine.reference import fejer

RESPONSE = Pulse.gaussian(5e6, 0.7)
TIMES = np.linspace(-2e-6, 2e-6, 401)


def test_the_gaussian_and_its_samples_are_scipys_pulse():
    expected = gausspulse(TIMES, 5e6, 0.7)
    np.testing.assert_allclose(RESPONSE.waveform(TIMES), expected, atol=1e-12)
    pulse = Pulse.sampled(37 * gausspulse(np.arange(-90, 140) / 43e6 + 1.3e-8, 5e6, 0.7), 43e6)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(pulse)).waveform(TIMES), expected, atol=1e-7)
    assert (pulse.center_frequency, pulse.bandwidth) == (5e6, 0.7)


def test_the_log_normal_pulse_is_the_published_one_and_stretches():
    pulse, f = Pulse.log_normal(), np.arange(5e6, 5.5e6, 1e3)
    assert f[abs(pulse._spectra(f)).argmax()] == pytest.approx(5.24e6, abs=1e4)
    assert pulse.bandwidth == pytest.approx(0.72, abs=0.005)
    slow = Pulse.log_normal(pulse.center_frequency / 3)
    np.testing.assert_allclose(slow.waveform(3 * TIMES), pulse.waveform(TIMES), atol=1e-12)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(2, 60), st.floats(-1, 1))
def test_any_samples_give_their_sinc_interpolant_with_its_peak_at_zero(seed, length, offset):
    samples = np.random.default_rng(seed).normal(offset, size=(2, length))
    pulse = Pulse.sampled(samples, 1e6)
    (shift, height), scale = pulse._peak, abs(samples).max()

    def analytic(times):
        lags = (times[:, None] + shift) * 1e6 - np.arange(length)
        return samples @ (np.sinc(lags / 2) * np.exp(0.5j * np.pi * lags)).T / (height * scale)

    times = np.linspace(-70e-6, 70e-6, 1401)
    np.testing.assert_allclose(pulse.waveform(times), analytic(times).real, atol=1e-10)
    assert abs(analytic(times)).max() == pytest.approx(1, abs=1e-9)
    before, after = abs(analytic(np.array([-1e-10, 1e-10]))).max(0)
    assert abs(after - before) < 1e-11
    first, last = pulse._extent(0.03)
    steps = np.arange(1, 8000) * 0.5e-6  # two to a sample, since the ringing is at half the rate
    outside = np.linalg.norm([analytic(last + steps).real, analytic(first - steps).real], axis=2) / np.sqrt(2)
    assert (outside * height * scale <= 0.03 * np.linalg.norm(samples, axis=1)).all()


@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize("last", [5e6, 5e6 + 1e-3, 5.1e6, 9e6, 1e6])
def test_a_bursts_spectrum_is_its_integral(window, last):
    (t, weights), f = fejer(0, 2e-6, 80), np.linspace(0, 15e6, 31)
    values = np.sin(2 * np.pi * t * (5e6 + (last - 5e6) * t / 4e-6)) * window_at(window, t / 2e-6)
    spectrum = Bursts(np.array([[5e6, last, 2e-6]]), window).spectrum(f)[0]
    np.testing.assert_allclose(
        spectrum, np.exp(-2j * np.pi * f[:, None] * t) @ (values * weights), atol=1e-15
    )


@pytest.mark.parametrize("window", WINDOWS)
def test_windows_are_scipys(window):
    name = ("tukey", int(window[5:]) / 100) if window.startswith("tukey") else window
    np.testing.assert_allclose(window_at(window, np.arange(97) / 97), get_window(name, 97), atol=1e-12)


def test_equal_waveforms_are_merged_and_share_one_scale():
    one = gausspulse(TIMES, 5e6, 0.7)
    pulse = Pulse.sampled(np.tile([[0.5], [-2.0]], (16, 8, 1)) * one, 1e8)
    assert len(pulse._table[1]) == 2
    np.testing.assert_allclose(pulse.waveform(0.0), np.tile([0.25, -1], (16, 8)), atol=1e-7)


def test_of_two_equal_peaks_the_first_is_at_zero():
    t = np.arange(-200, 600) / 1e8
    pulse = Pulse.sampled(gausspulse(t, 5e6, 0.5) + gausspulse(t - 4e-6, 5e6, 0.5), 1e8)
    np.testing.assert_allclose(pulse.waveform([-4e-6, 0, 4e-6]), [0, 1, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Pulse.sampled(np.zeros(9), 1e8), "only zeros"),
        (lambda: Pulse.sampled(np.ones((9, 1)), 1e8), "has shape"),
        (lambda: Pulse.sampled([1, np.nan], 1e8), "not finite"),
        (lambda: Pulse.tone_burst(5, 2, response=RESPONSE), "frequency is 5"),
        (lambda: Pulse.tone_burst([4e6, 5e6], [1, 2, 3], response=RESPONSE), "do not go together"),
        (lambda: Pulse.tone_burst(5e6, 2, response=RESPONSE, window="han"), "window is"),
        (lambda: RESPONSE.through(Pulse.sampled(np.eye(3), 1e8)), "one waveform"),
        (lambda: RESPONSE.through(Pulse.gaussian(5e7, 0.1)), "share no band"),
        (lambda: Pulse.sampled(np.eye(3), 1e8)._check_fit((3, 4)), "does not fit 3 transmits of 4"),
    ],
)
def test_bad_pulses_are_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()
