"""Each kind of pulse through the engine, against spectra that are summed from the waveforms in time."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.signal import chirp, gausspulse, hilbert

from sirfarm import InputError, Probe, Pulse, Transmits, simulate
from tests.engine import reference

SIZES = {"pitch": 3e-4, "width": 2.7e-4, "height": 1e-3}
PROBE, ELEMENTS = Probe.linear(3, **SIZES), reference.linear(3, *SIZES.values(), 2e-4)
POINTS, AMPLITUDES = np.array([[4e-4, 1e-4, 6e-3], [-1e-3, 0, 7.3e-3]]), [1.0, -0.7]
DELAYS = np.array([[0, 3e-8, 7e-8], [5e-8, np.nan, 0]])
RESPONSE, (RESPONSE_SPECTRUM, TOP) = Pulse.gaussian(5e6, 0.8), reference.gaussian(5e6, 0.8)


def integrated(function, duration):
    t, weights = reference.fejer(0, duration, duration * 20e6 + 1)
    return lambda f: np.exp(-2j * np.pi * f[:, None] * t) @ (function(t) * weights)


def summed(samples, rate):
    t = np.arange(samples.shape[-1]) / rate
    return lambda f: samples @ np.exp(-2j * np.pi * t[:, None] * f) * (f < rate / 2)


def normalized(spectrum, top, duration):
    """Scaled and shifted by the highest envelope, which a scan and a search find."""
    f, weights = reference.fejer(0, top, top * duration + 10)
    terms = (2 * weights * spectrum(f)).reshape(-1, len(f))
    scan = np.arange(0, duration, 1e-8)
    heights = abs(terms @ np.exp(2j * np.pi * f[:, None] * scan))
    row, column = np.unravel_index(heights.argmax(), heights.shape)
    found = minimize_scalar(
        lambda ns: -abs(terms[row] @ np.exp(2j * np.pi * f * (scan[column] + ns * 1e-9))),
        bounds=(-10, 10),
        options={"xatol": 1e-7},
    )
    shift = scan[column] + found.x * 1e-9
    return lambda f: spectrum(f) * np.exp(2j * np.pi * f * shift) / -found.fun, top


def sine(frequency, cycles):
    return integrated(lambda t: np.sin(2 * np.pi * frequency * t), cycles / frequency)


def log_normal():
    def undifferentiated(t):
        return np.exp(-((np.log(t) + 14.802665843192596) ** 2) / (2 * 0.25551258495020857**2)) / t

    inner = integrated(lambda t: undifferentiated(t) * np.sin(2 * np.pi * 4.75e6 * t), 2.5e-6)
    return Pulse.log_normal(), lambda f: 2j * np.pi * f * inner(f), 24e6, 1e-6


def burst():
    pulse = Pulse.tone_burst(4e6, 2.3, response=RESPONSE)
    return pulse, lambda f: sine(4e6, 2.3)(f) * RESPONSE_SPECTRUM(f), TOP, 1e-6


def falling_chirp():
    sweep = integrated(lambda t: chirp(t, 7e6, 3e-6, 2e6, phi=-90) * np.sin(np.pi * t / 3e-6) ** 2, 3e-6)
    pulse = Pulse.chirp(7e6, 2e6, 3e-6, response=RESPONSE, window="hann")
    return pulse, lambda f: sweep(f) * RESPONSE_SPECTRUM(f), TOP, 3e-6


def sampled():
    t = np.arange(70) / 36e6 - 1e-6
    samples = gausspulse(t, 5e6, 0.6) - 0.4 * gausspulse(t - 1.1e-7, 4e6, 0.8)
    return Pulse.sampled(samples, 36e6), summed(samples, 36e6), 18e6, 2e-6


def bank_of_bursts():
    frequencies, cycles = [4e6, 5e6, 6e6], [[1], [2.5]]
    pulse = Pulse.tone_burst(frequencies, cycles, response=RESPONSE)

    def spectrum(f):
        return np.array([[sine(tone, n)(f) for tone in frequencies] for (n,) in cycles]) * RESPONSE_SPECTRUM(
            f
        )

    return pulse, spectrum, TOP, 1e-6


def codes_through_two_responses():
    codes = np.random.default_rng(1).normal(size=(2, 3, 12))
    codes[1, 2], codes[0, 1] = codes[0, 0], 0
    other = reference.gaussian(6e6, 1.0)[0]
    pulse = Pulse.sampled(codes, 40e6).through(RESPONSE, Pulse.gaussian(6e6, 1.0))
    return pulse, lambda f: summed(codes, 40e6)(f) * RESPONSE_SPECTRUM(f) * other(f), TOP, 1e-6


@cache
def exact(case, attenuation):
    pulse, spectrum, top, duration = case()
    times = np.arange(320) / 20e6
    shaped = normalized(spectrum, top, duration)
    options = {"attenuation": attenuation, "period": 60e-6 if attenuation else None}
    return pulse, reference.rf(ELEMENTS, shaped, DELAYS, 1.0, POINTS, AMPLITUDES, times, **options)


def echoes(pulse, **options):
    return simulate(PROBE, pulse, Transmits(DELAYS), POINTS, AMPLITUDES, sampling_frequency=20e6, **options)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize("attenuation", [0, 7e-5])
@pytest.mark.parametrize(
    "case", [log_normal, burst, falling_chirp, sampled, bank_of_bursts, codes_through_two_responses]
)
def test_every_pulse_keeps_the_tolerance(case, attenuation, tolerance):
    pulse, expected = exact(case, attenuation)
    rf = echoes(pulse, time_samples=320, attenuation=attenuation, tolerance=tolerance)
    assert reference.errors(rf, expected).max() < tolerance


def measured(noise):
    """A waveform that is cut before it has died away, with noise."""
    return gausspulse(np.arange(-14, 11) / 30e6, 5e6, 0.6) + noise * np.random.default_rng(2).normal(size=25)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_a_noisy_and_cut_waveform_keeps_the_tolerance(tolerance):
    samples, times = measured(0.005), np.arange(320) / 20e6
    shaped = normalized(summed(samples, 30e6), 15e6, 1e-6)
    expected = reference.rf(ELEMENTS, shaped, DELAYS, 1.0, POINTS, AMPLITUDES, times, period=300.01e-6)
    rf = echoes(Pulse.sampled(samples, 30e6), time_samples=320, tolerance=tolerance)
    assert reference.errors(rf, expected).max() < tolerance


def test_a_tolerance_that_the_ringing_cannot_meet_is_refused():
    with pytest.raises(InputError, match="pulse cannot meet this tolerance"):
        echoes(Pulse.sampled(measured(0.005), 30e6), tolerance=1e-6)


@pytest.mark.parametrize("cycles", [1, 8])
def test_a_bursts_echo_is_highest_at_the_time_of_flight(cycles):
    probe = Probe.linear(1, pitch=1e-5, width=1e-5, height=1e-5)
    pulse = Pulse.tone_burst(5e6, cycles, response=RESPONSE, window="hann")
    rf = simulate(probe, pulse, Transmits([[0.0]]), [0, 0, 7.7e-3], sampling_frequency=2e8, tolerance=1e-5)
    envelope = abs(hilbert(rf[0, :, 0]))
    assert envelope.argmax() == pytest.approx(2000, abs=1)
    assert envelope.max() == pytest.approx((10 / 7.7) ** 2, rel=1e-3)
