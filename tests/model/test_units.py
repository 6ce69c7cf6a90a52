"""Values in mm, µs or MHz get a message about the unit, and large values that are meant still work."""

import numpy as np
import pytest

import sirfarm
from sirfarm import InputError, Probe, Pulse, Transmits

PROBE = Probe.linear(4, pitch=0.3e-3, width=0.27e-3, height=1e-3)
PROBE_IN_MM = Probe.linear(16, pitch=0.3, width=0.27, height=5)
PULSE = Pulse.gaussian(5e6, 0.7)
PLANE = Transmits.plane(PROBE)
POINT, POINTS_IN_MM = [0, 0, 0.02], [[0, 0, 10], [2, 0, 30]]
BURST = {"sampling_frequency": 40e6}
SIGNAL = np.hanning(17) * np.sin(np.arange(17) * np.pi / 4)
FIELDS = {
    "signal": lambda *given, **options: sirfarm.field_signal(*given, SIGNAL, **BURST, **options),
    "pressure": lambda *given, **options: sirfarm.pressure(*given, SIGNAL, **BURST, **options),
    "response": lambda *given, **options: sirfarm.impulse_response(*given, **BURST, **options),
    "map": lambda *given, **options: sirfarm.beam_map(*given, SIGNAL, **BURST, **options),
    "wave": lambda *given, **options: sirfarm.continuous_wave(*given, 5e6, **options),
}
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("time_samples", [None, 1000])
@pytest.mark.parametrize("delays", [[0, 1, 2, np.nan], [0, 0.01, 0.02, 0.04], [3] * 4, [-3] * 4])
def test_delays_in_microseconds(delays, time_samples):
    with pytest.raises(InputError, match="in seconds"):
        sirfarm.simulate(PROBE, PULSE, Transmits(delays), POINT, time_samples=time_samples)


@pytest.mark.parametrize("time_samples", [None, 1000])
@pytest.mark.parametrize("positions", [POINTS_IN_MM, [0, 0, 5], [[0, 0, 1], [0, 0, 40]]])
def test_positions_in_millimetres(positions, time_samples):
    with pytest.raises(InputError, match=r"positions .* in metres"):
        sirfarm.simulate(PROBE, PULSE, PLANE, positions, time_samples=time_samples)


def test_a_probe_in_millimetres():
    with pytest.raises(InputError, match=r"probe is 5 m .* in metres"):
        sirfarm.simulate(PROBE_IN_MM, PULSE, Transmits.plane(PROBE_IN_MM), POINT)


@pytest.mark.parametrize("field", FIELDS.values(), ids=FIELDS)
def test_fields(field):
    with pytest.raises(InputError, match="in seconds"):
        field(PROBE, POINT, delays=[0, 0.1, 0.2, 0.3])
    with pytest.raises(InputError, match=r"probe .* in metres"):
        field(PROBE_IN_MM, POINT)
    with pytest.raises((InputError, UserWarning), match=r"points .* in metres"):
        field(PROBE, POINTS_IN_MM)


@pytest.mark.parametrize(
    ("call", "unit"),
    [
        (lambda: Pulse.gaussian(5, 0.7), "in Hz"),
        (lambda: Pulse.tone_burst(5, 2, response=PULSE), "in Hz"),
        (lambda: Pulse.chirp(3e6, 7e6, 10, response=PULSE), "in seconds"),
        (lambda: sirfarm.simulate(PROBE, PULSE, PLANE, POINT, sampling_frequency=20), "in Hz"),
        (lambda: sirfarm.simulate(PROBE, PULSE, PLANE, POINT, start=10), "in seconds"),
        (lambda: sirfarm.continuous_wave(PROBE, POINT, 5), "in Hz"),
        (lambda: Transmits.focused(PROBE, [0, 0, 30]), "in metres"),
        (lambda: Transmits.diverging(PROBE, [0, 0, -10]), "in metres"),
        (lambda: Transmits.line_scan(PROBE, 0.03, aperture=10), "in metres"),
    ],
)
def test_other_arguments(call, unit):
    with pytest.raises((InputError, UserWarning), match=unit):
        call()


def test_a_late_firing_with_a_late_record_is_simulated():
    early = sirfarm.simulate(PROBE, PULSE, PLANE, POINT, time_samples=600)
    late = sirfarm.simulate(PROBE, PULSE, Transmits([0.5] * 4), POINT, start=0.5, time_samples=600)
    assert np.linalg.norm(late - early) < 2e-3 * np.linalg.norm(early)


def test_a_distant_scatterer_within_the_record_is_simulated():
    rf = sirfarm.simulate(PROBE, PULSE, PLANE, [0, 0, 5], start=10 / 1540 - 5e-6, time_samples=200)
    assert abs(rf[0, :, 0]).argmax() == pytest.approx(100, abs=2)
