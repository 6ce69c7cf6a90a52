"""Power laws of attenuation and scattering, against a sum over frequencies that has no period."""

from functools import cache

import numpy as np
import pytest
from scipy.signal import gausspulse

import sirfarm
from sirfarm import InputError, Probe, Pulse, Transmits
from sirfarm.engine.simulation import simulate_recordings
from sirfarm.model.medium import Medium
from sirfarm.model.recording import Conditions, Recording, Workload
from tests.engine import reference

CENTER, SPEED, RATE = 4e6, 1500.0, 15e6
SIZES = {"pitch": 0.5e-3, "width": 0.15e-3, "height": 0.3e-3}
PROBE, ELEMENTS = Probe.linear(6, **SIZES), reference.linear(6, *SIZES.values(), 0.3e-3)
DELAYS = np.array([np.arange(6) * 0.11e-6, [0.2e-6] + [np.nan] * 5])
POINTS, AMPLITUDES = np.array([[0.3, 0.2, 5], [5, -1, 24], [-2, 0.7, 15]]) * 1e-3, np.array([1, -20, 6])
TIMES = np.arange(560) / RATE

# Bandwidth, dB/cm at the centre frequency, its power, dispersion, and the scatterers' powers.
CASES = [
    (0.7, 0, 1, False, (1, 1, 1)),
    (1.0, 0, 1, False, (0.1, 2, 0)),
    (0.7, 3, 1, True, (0, 0, 0)),
    (1.0, 4, 1.5, True, (0.7, 0.7, 2)),
    (0.9, 6, 2, False, (2, 2, 2)),
    (1.0, 3, 0.3, True, (0, 0, 0)),
    (0.7, 3, 0, False, (0, 4, 0)),
]


@cache
def exact_rf(case):
    bandwidth, loss, power, dispersion, powers = case
    spectrum, limit = reference.exact_gaussian(CENTER, bandwidth)
    law = reference.power_law(100 * loss / CENTER**power, power, CENTER if dispersion else None)
    f, weights = reference.spectrum_nodes(limit, 40e-6)
    drives = np.nan_to_num(np.exp(-2j * np.pi * DELAYS[..., None] * f)) * spectrum(f) * 2 * weights
    total = 0
    for point, amplitude, scattering in zip(POINTS, AMPLITUDES, powers, strict=True):
        h = np.array([reference.transfer_at(e, point, f, SPEED, True, law) for e in ELEMENTS])
        total += amplitude * (f / CENTER) ** scattering * (drives * h).sum(1)[:, None] * h
    scale = (2 * np.pi * 10e-3 / ELEMENTS[0].areas.sum()) ** 2
    return scale * (total @ np.exp(2j * np.pi * f[:, None] * TIMES)).real.swapaxes(1, 2)


def errors(case, tolerance, route, backend="cpu"):
    bandwidth, loss, power, dispersion, powers = case
    medium = Medium(SPEED, 100 * loss / CENTER**power, power, dispersion)
    (rf,) = simulate_recordings(
        PROBE,
        [Recording(Pulse.gaussian(CENTER, bandwidth), Transmits(DELAYS), len(TIMES))],
        POINTS,
        AMPLITUDES,
        Conditions(RATE, 0, medium, tolerance),
        Workload((tuple(POINTS.min(0)), tuple(POINTS.max(0))), 30_000),
        [route],
        backend,
        scattering_powers=np.array(powers),
    )
    return reference.errors(rf, exact_rf(case))


@pytest.mark.parametrize("case", CASES)
def test_power_laws_keep_the_tolerance_on_every_route(case):
    for route in ("direct", "tiled-pairs", "tiled-beams"):
        for tolerance in (1e-2, 1e-3, 1e-5):
            assert errors(case, tolerance, route).max() < tolerance, (route, tolerance)


def test_simulate_takes_the_power_laws_as_keywords():
    bandwidth, loss, power, dispersion, powers = CASES[3]
    rf = sirfarm.simulate(
        PROBE,
        Pulse.gaussian(CENTER, bandwidth),
        Transmits(DELAYS),
        POINTS,
        AMPLITUDES,
        sampling_frequency=RATE,
        time_samples=len(TIMES),
        sound_speed=SPEED,
        attenuation=100 * loss / CENTER**power,
        attenuation_power=power,
        dispersion=dispersion,
        scattering_power=powers,
    )
    assert reference.errors(rf, exact_rf(CASES[3])).max() < 1e-3


@pytest.mark.parametrize(
    ("powers", "words"),
    [(-1, "between 0 and 4"), ([1, 2], "shape"), (np.nan, "scattering_power"), (np.arange(65) / 40, "Round")],
)
def test_bad_scattering_powers_are_rejected(powers, words):
    with pytest.raises(InputError, match=words):
        sirfarm.simulate(
            PROBE, Pulse.gaussian(CENTER, 0.7), Transmits(DELAYS), POINTS, scattering_power=powers
        )


@pytest.mark.parametrize(
    ("power", "dispersion"), [(0, False), (0.6, True), (1, True), (1.4, True), (2, False)]
)
def test_fields_follow_the_power_law(power, dispersion):
    rate, lead, attenuation = 40e6, 1.5e-6, 400 / CENTER**power
    options = {"attenuation": attenuation, "attenuation_power": power, "dispersion": dispersion}
    options |= {"sound_speed": SPEED, "delays": DELAYS[0]}
    law = reference.power_law(attenuation, power, CENTER if dispersion else None)

    def transfer(f):
        h = np.array([reference.transfer_at(e, POINTS[1], f, SPEED, True, law) for e in ELEMENTS])
        return (h * np.exp(-2j * np.pi * DELAYS[0][:, None] * f)).sum(0)

    samples = gausspulse(np.arange(121) / rate - lead, CENTER, 0.6)
    field = sirfarm.field_signal(PROBE, POINTS[1], samples, sampling_frequency=rate, **options)
    near = abs(field.times - 18e-6) < 10e-6
    spectrum, limit = reference.exact_gaussian(CENTER, 0.6)
    f, weights = reference.spectrum_nodes(limit, 12e-6)
    waves = np.exp(2j * np.pi * f[:, None] * (field.times[near] - lead))
    expected = (2 * weights * spectrum(f) * transfer(f) @ waves).real
    assert np.linalg.norm(field.values[0, near] - expected) < 1e-4 * np.linalg.norm(expected)

    wave = sirfarm.continuous_wave(PROBE, POINTS[1], 6e6, reference_frequency=CENTER, **options)
    assert wave[0] == pytest.approx(2j * np.pi * 6e6 * 1000 * transfer(np.array([6e6]))[0], rel=1e-4)


def test_dispersion_removes_what_arrives_before_the_wavefront():
    samples = np.exp(-(((np.arange(41) - 20) / 4) ** 2) / 2)
    early = {}
    for dispersion in (False, True):
        field = sirfarm.field_signal(
            PROBE, [0, 0, 0.03], samples, sampling_frequency=100e6, attenuation=1e-4, dispersion=dispersion
        )
        early[dispersion] = (
            abs(field.values[0, field.times < 0.03 / 1540 - 0.5e-6]).max() / field.values.max()
        )
    assert early[False] > 3e-3
    assert early[True] < 1e-4
