"""The tolerance, swept against the reference on every kind of probe and every route."""

import numpy as np
import pytest

import sirfarm
from sirfarm import InputError, Probe, Pulse, Surface, Transmits
from sirfarm.engine.pulse_echo.route_choice import STAGES
from tests.engine import reference
from tests.engine.scenes import PLACES, PROBES, Scene


@pytest.mark.parametrize("route", STAGES)
@pytest.mark.parametrize("attenuation", [0, 7e-5])
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("kind", PROBES)
def test_every_tolerance_holds(kind, place, attenuation, route):
    scene = Scene(kind, place, attenuation)
    # Beside a convex face the soft baffle's cosine has a kink, where this reference is good to 3e-6 only.
    # The next test takes that case to 1e-6 with a finer one.
    for tolerance in 10.0 ** -np.arange(1, 6 if (kind, place) == ("convex", "near") else 7):
        assert scene.errors(tolerance, route).max() < tolerance


def test_the_tolerance_holds_where_an_element_turns_its_back_on_a_scatterer():
    sizes, point = {"width": 0.3e-3, "height": 2e-3}, [2e-3, 0.5e-3, 0.03e-3]
    probe = Probe.convex(1, pitch=0.3e-3, **sizes, radius=10e-3, elevation_focus=15e-3)
    rf = sirfarm.simulate(probe, Pulse.gaussian(5e6, 0.5), Transmits([[0]]), point, tolerance=1e-6)
    element, times = reference.strip(*sizes.values(), 8e-6, 15e-3, 10e-3), np.arange(rf.shape[1]) / 20e6
    exact, on_axis = (
        reference.rf([element], reference.gaussian(5e6, 0.5), np.zeros((1, 1)), 1, at, [1], times)
        for at in (point, [0, 0, 2e-3])
    )
    assert 0 < np.linalg.norm(rf - exact) < 1e-6 * max(np.linalg.norm(exact), 1e-4 * np.linalg.norm(on_axis))


@pytest.mark.parametrize("tolerance", [1e-3, 1e-4])
def test_float32_holds_at_a_depth_of_2000_wavelengths(tolerance):
    probe, point = Probe.linear(4, pitch=1e-4, width=8e-5, height=1.5e-3), [3e-3, 1e-3, 0.1]
    transmits, times = Transmits.plane(probe, 0.03), 128e-6 + np.arange(400) / 120e6
    rf = sirfarm.simulate(
        probe,
        Pulse.gaussian(30e6, 0.7),
        transmits,
        point,
        start=times[0],
        time_samples=400,
        tolerance=tolerance,
    )
    elements = reference.linear(4, 1e-4, 8e-5, 1.5e-3, 1e-4)
    exact = reference.rf(elements, reference.gaussian(30e6, 0.7), transmits.delays, 1, point, [1], times)
    assert rf.dtype == np.float32
    assert reference.errors(rf, exact).max() < tolerance


def test_the_tails_of_a_wide_band_echo_survive_strong_attenuation():
    probe, point = Probe.linear(6, pitch=3e-4, width=2e-4, height=1e-3), [2e-3, 0, 0.12]
    transmits, times = Transmits(np.arange(6) * 9e-6), np.arange(3000) / 14e6
    rf = sirfarm.simulate(
        probe, Pulse.gaussian(3.5e6, 1.0), transmits, point, time_samples=3000, attenuation=1e-4
    )
    elements, pulse = reference.linear(6, 3e-4, 2e-4, 1e-3, 1e-3), reference.gaussian(3.5e6, 1.0)
    exact = reference.rf(
        elements, pulse, transmits.delays, 1, point, [1], times, attenuation=1e-4, period=2e-3
    )
    assert reference.errors(rf, exact).max() < 1e-3


def test_an_apodization_too_rough_for_the_tolerance_is_refused():
    probe = Probe(Surface.rectangle(1e-3, 1e-3).apodized(lambda points: points[:, 0] > 1e-4))
    with pytest.raises(InputError, match="too rough"):
        sirfarm.simulate(probe, Pulse.gaussian(5e6, 0.7), Transmits([[0]]), [0, 0, 5e-3])
