"""The tolerance on weak echoes: in the record as it is stored, and in each centimetre of speckle."""

import numpy as np
import pytest

import sirfarm
from sirfarm import Probe, Pulse, Transmits
from sirfarm.engine.pulse_echo.route_choice import STAGES
from sirfarm.engine.simulation import simulate_recordings
from sirfarm.model.medium import Medium
from sirfarm.model.recording import Conditions, Recording, TimeGain
from tests.engine import reference

SIZES = {"pitch": 2e-4, "width": 1.8e-4, "height": 1e-3}
PROBE = Probe.linear(8, **SIZES)
ELEMENTS = reference.linear(8, *SIZES.values(), 1e-3)
STEERED = Transmits.plane(PROBE, 0.1)


def both(pulse, depths, amplitudes, span, *, attenuation=0.0, route="direct", gain=None, period=None):
    """The engine's RF and the reference's, as (time, receiver), and the depth of each time sample."""
    rate, random = 4 * pulse[0], np.random.default_rng(0)
    depths = np.asarray(depths)
    positions = np.c_[random.uniform(-0.1, 0.1, len(depths)) * depths, 0 * depths, depths]
    times = np.arange(2 * span[0] / 1540, 2 * span[1] / 1540, 1 / rate)
    conditions = Conditions(rate, times[0], Medium(attenuation=attenuation), time_gain=gain)
    amplitudes = np.broadcast_to(amplitudes, len(depths)) * 1.0
    recordings = [Recording(Pulse.gaussian(*pulse), STEERED, len(times))]
    (rf,) = simulate_recordings(PROBE, recordings, positions, amplitudes, conditions, None, [route])
    exact = reference.rf(
        ELEMENTS,
        reference.exact_gaussian(*pulse),
        STEERED.delays,
        1,
        positions,
        amplitudes,
        times,
        attenuation=attenuation,
        period=period or 2.6 * max(depths.max(), span[1]) / 1540,
    )
    curve = 1 if gain is None else gain.curve(conditions, len(times))[:, None]
    return rf[0] * curve, exact[0] * curve, times * 1540 / 2


def error(rf, exact):
    return np.linalg.norm(rf - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("route", STAGES)
@pytest.mark.parametrize("level_db", [60, 80, 120])
def test_a_strong_echo_before_the_record_leaves_no_floor(level_db, route):
    rf, exact, _ = both(
        (5e6, 0.7), [8e-3, 25e-3, 35e-3], [10 ** (level_db / 20), 1, 1], (19e-3, 40e-3), route=route
    )
    assert error(rf, exact) < 1e-3


@pytest.mark.parametrize("route", STAGES)
@pytest.mark.parametrize("start", [8.3e-3, 8.8e-3, 9.5e-3])
def test_a_record_may_begin_in_the_end_of_a_strong_echo(start, route):
    rf, exact, _ = both((5e6, 0.7), [8e-3, 12e-3], [300, 1], (start, 15e-3), route=route)
    assert error(rf, exact) < 1e-3


@pytest.mark.parametrize("route", STAGES)
@pytest.mark.parametrize("pulse", [(7.6e6, 0.2), (10e6, 0.3)])
def test_attenuated_echoes_hold_in_a_late_record_after_tgc_and_one_by_one(pulse, route):
    depths, medium = np.arange(5e-3, 96e-3, 10e-3), {"attenuation": 7e-5, "route": route}
    assert error(*both(pulse, depths, 1, (60e-3, 70e-3), **medium)[:2]) < 1e-3
    rf, exact, z = both(pulse, depths, 1, (0, 0.1), gain=TimeGain(2 * 7e-5 * pulse[0], 200), **medium)
    assert error(rf, exact) < 1e-3
    assert max(error(rf[abs(z - depth) < 5e-3], exact[abs(z - depth) < 5e-3]) for depth in depths) < 1e-3


def test_tgc_does_not_lift_a_floor_where_nothing_scatters():
    rf, exact, _ = both((5e6, 0.5), [5e-3], 1, (0, 60e-3), gain=TimeGain(2000, 120))
    assert error(rf, exact) < 1e-3


@pytest.mark.parametrize("route", ["direct", "tiled-pairs"])
@pytest.mark.parametrize("signs", [False, True])
def test_each_centimetre_of_speckle_holds(signs, route):
    random = np.random.default_rng(1)
    amplitudes = random.standard_normal(60) if signs else np.ones(60)
    depths = np.linspace(2e-3, 60e-3, 60) + random.uniform(0, 5e-4, 60)
    rf, exact, z = both(
        (4e6, 0.8), depths, amplitudes, (0, 60e-3), attenuation=2e-4, route=route, period=4e-3
    )
    assert max(error(rf[z // 0.01 == cm], exact[z // 0.01 == cm]) for cm in range(6)) < 1e-3


def test_the_tail_that_attenuation_gives_a_strong_echo_is_kept_and_does_not_wrap_around():
    rf, exact, _ = both((3e6, 0.9), [8e-3, 25e-3], [1e4, 1], (19e-3, 30e-3), attenuation=7e-5, period=6e-3)
    assert error(rf, exact) < 1e-3


def test_echoes_past_the_dynamic_range_give_a_warning():
    points = [[0, 0, 5e-3], [0, 0, 30e-3]]
    with pytest.warns(UserWarning, match="more than the 200 dB"):
        sirfarm.simulate(PROBE, Pulse.gaussian(5e6, 0.7), STEERED, points, [1e11, 1])
    with pytest.warns(UserWarning, match="cuts an echo"):
        sirfarm.simulate(PROBE, Pulse.gaussian(5e6, 0.7), STEERED, points, [1e5, 1], start=8e-6)
