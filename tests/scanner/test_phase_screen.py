"""The aberrating screen: its statistics, and its delays against the reference."""

import numpy as np
import pytest

from sirfarm import Probe, Pulse, Transmits
from sirfarm.engine.pulse_echo.route_choice import STAGES
from sirfarm.engine.simulation import simulate_recordings
from sirfarm.model.medium import Medium
from sirfarm.model.recording import Conditions, Recording, Workload
from sirfarm.scanner.phase_screen import CREST, draw_screen, screen_places
from sirfarm.scanner.signal_chain import Chain
from tests.engine import reference
from tests.engine.scenes import PROBES

MM = 1e-3
ELEMENTS = reference.linear(12, 0.3 * MM, 0.27 * MM, 1 * MM, 0.15 * MM)


def heard(transmits, screen, gains, points, amplitudes, times, **medium):
    """The reference's RF, with each receiver read at its own shifted instants."""
    shifted = (times - screen[:, None]).ravel()
    fired = transmits.delays + screen, transmits.apodization * gains
    pulse = reference.gaussian(5e6, 0.6)
    rf = reference.rf(ELEMENTS, pulse, *fired, points, amplitudes, shifted, sound_speed=1500, **medium)
    own = np.einsum("kete->kte", rf.reshape(len(rf), 12, len(times), 12))
    return (own * gains)[..., transmits.receivers]


@pytest.mark.parametrize(("rate", "attenuation"), [(20e6, 0), (6.1e6, 0), (13e6, 7e-5)])
def test_a_screen_keeps_the_tolerance_on_every_route_even_where_the_samples_alias(rate, attenuation):
    probe = Probe.linear(12, pitch=0.3 * MM, width=0.27 * MM, height=1 * MM)
    screen, receivers = np.random.default_rng(1).normal(0, 0.6e-6, 12), [9, 0, 4, 11, 5]
    points, amplitudes = np.array([[0.3, 0.2, 1.2], [-1, 0, 5], [0.5, -0.3, 7.3]]) * MM, np.array([1, -9, 20])
    sequences = [
        Transmits.plane(probe, [0, 0.2], receivers=receivers),
        Transmits.full_matrix(probe, elements=[0, 7]),
    ]
    times = 1e-6 + np.arange(int(8.3e-6 * rate)) / rate  # it cuts echoes off at both ends
    recordings = [Chain(screen).fire(Recording(Pulse.gaussian(5e6, 0.6), t, len(times))) for t in sequences]
    dense = Workload((tuple(points.min(0) - 0.02 * MM), tuple(points.max(0) + 0.3 * MM)), 100_000)
    medium = {"attenuation": attenuation, "period": 120e-6 if attenuation else 30e-6}
    exact = [heard(t, screen, 1, points, amplitudes, times, **medium) for t in sequences]
    for route in STAGES:
        for tolerance in (1e-3, 1e-5):
            conditions = Conditions(rate, times[0], Medium(1500, attenuation), tolerance)
            found = simulate_recordings(probe, recordings, points, amplitudes, conditions, dense, [route])
            for rf, expected in zip(found, exact, strict=True):
                assert reference.errors(rf, expected).max() < tolerance


def test_the_recorded_faults_and_commanded_delays_account_for_the_stored_rf(plan, sample):
    changes = {
        "acquisition.aberration": {"rms_ns": 900, "correlation_length_mm": 1},
        "acquisition.gains": {"deviation_db": 3},
        "acquisition.dead_elements": {"count": 2},
        "acquisition.sampling_frequency_mhz": 9,
        "phantom.parts.0.density_per_mm3": 0.4,
        "sequences.input.receivers": [11, 3, 4, 5, 6, 0],
    }
    values, scatterers = sample(changes), plan(changes).recipe.draw(1).scatterers()
    for leaf in ("delays", "apodization"):
        np.testing.assert_array_equal(values[f"sequences/input/{leaf}"], values[f"sequences/target/{leaf}"])
    gains = (
        values["parameters/acquisition.gains.factors"] * ~values["parameters/acquisition.dead_elements.mask"]
    )
    screen, delays = values["parameters/acquisition.aberration.delays"], values["sequences/input/delays"]
    for name, receivers, faults in (
        ("input", [11, 3, 4, 5, 6, 0], (screen, gains)),
        ("target", None, (0 * screen, 1)),
    ):
        rf = values[f"sequences/{name}/rf"][0]
        times = np.arange(rf.shape[1] + 40) / 9e6  # longer than the record, which must lose no echo
        exact = heard(Transmits(delays, receivers=receivers), *faults, *scatterers, times)
        assert reference.errors(np.pad(rf, ((0, 0), (0, 40), (0, 0))), exact).max() < 1e-3


@pytest.mark.parametrize("kind", PROBES)
def test_any_probe_gets_the_rms_asked_for(kind):
    places, random = screen_places(PROBES[kind]()[0]), np.random.default_rng(2)
    for length in (0.01 * MM, 2 * MM, 1):
        screen = draw_screen(places, 50e-9, length, random)
        assert np.sqrt(np.mean(screen**2)) == pytest.approx(50e-9, rel=1e-6)
        assert abs(screen.mean()) < 1e-13
        assert abs(screen).max() <= CREST * 50e-9


def test_the_autocorrelation_falls_to_a_half_at_half_the_length_along_both_axes_of_a_matrix():
    places = screen_places(Probe.matrix((40, 40), pitch=0.3 * MM, width=0.28 * MM))
    random = np.random.default_rng(3)
    screens = np.array([draw_screen(places, 1, 1.2 * MM, random).reshape(40, 40) for _ in range(25)])
    for screen in (screens, screens.swapaxes(1, 2)):
        assert np.mean(screen[:, 2:] * screen[:, :-2]) == pytest.approx(1 / 2, abs=0.03)
        assert np.mean(screen[:, 4:] * screen[:, :-4]) == pytest.approx(1 / 16, abs=0.04)
