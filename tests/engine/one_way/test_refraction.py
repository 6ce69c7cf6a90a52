"""Fields through tissue that varies, against the exact series of a cylinder and the law of a lens."""

import numpy as np
import pytest

from sirfarm import InputError, Probe, PropertyMap, beam_map, continuous_wave, field_signal, impulse_response
from sirfarm.model.medium import Medium
from tests.engine.marching.tissues import (
    CENTER,
    CONVEX,
    LINEAR,
    MM,
    SPEED,
    UNIFORM,
    X,
    Z,
    cylinder_factor,
    disc,
    error,
    slab,
    with_speed,
)

POINTS = np.c_[np.linspace(-6, 6, 41), np.zeros(41), np.linspace(17, 24, 41)] * MM
TIMES = np.arange(60) / 30e6
BURST = np.sin(2 * np.pi * CENTER * TIMES) * np.hanning(60)


@pytest.mark.parametrize(
    ("probe", "speed", "loss"), [(LINEAR, 1465, 0), (LINEAR, 1615, 2e-4), (CONVEX, 1490, 0)]
)
def test_the_field_behind_a_cylinder_follows_the_exact_series(probe, speed, loss):
    center, radius, weights = np.array([1, 10]) * MM, 4 * MM, np.arange(12) == 3
    shares, medium = disc(*center, radius), Medium(attenuation=5e-5)
    tissue = with_speed(shares, speed, attenuation=5e-5 + loss * shares)
    found, plain = (
        continuous_wave(probe, POINTS, CENTER, apodization=weights, attenuation=5e-5, property_map=each)
        for each in (tissue, None)
    )
    outside, inside = medium.wavenumber(CENTER), medium.wavenumber(CENTER, speed, 5e-5 + loss)
    factor = cylinder_factor(probe.centers[3, ::2], POINTS[:, ::2], center, radius, outside, inside)
    assert error(found, plain * factor) < 0.03
    assert error(plain, plain * factor) > 0.5


def test_a_signal_has_the_spectrum_of_the_continuous_waves():
    keywords = {"property_map": with_speed(disc(0, 10 * MM, 3 * MM), 1480), "delays": np.arange(12) * 4e-8}
    field = field_signal(LINEAR, POINTS, BURST, sampling_frequency=30e6, attenuation=4e-5, **keywords)
    for frequency in 2.5e6, 3.3e6:
        found, sent = (
            s @ np.exp(-2j * np.pi * frequency * t) for s, t in ((field.values, field.times), (BURST, TIMES))
        )
        wave = continuous_wave(LINEAR, POINTS, frequency, attenuation=4e-5, density=1, **keywords)
        assert error(2j * np.pi * frequency * found / sent, wave) < 0.015


def test_a_lens_focuses_a_plane_wave_at_its_focal_length():
    """A graded slab whose delay is that of a focused array."""
    probe, focus = Probe.linear(32, pitch=0.4 * MM, width=0.38 * MM, height=0.3 * MM), 22 * MM
    lead = (np.hypot(np.minimum(abs(X), 7 * MM), focus) - focus) / SPEED
    slowness = 1 / SPEED + slab(0, 5 * MM) * (lead.max() / 2 - lead) / (5 * MM)
    tissue = PropertyMap(X, Z, sound_speed=1 / slowness)
    grid = np.stack(np.broadcast_arrays(np.linspace(-2, 2, 9), 0, np.linspace(12, 31, 39)[:, None]), -1) * MM
    through = beam_map(probe, grid, BURST, sampling_frequency=30e6, property_map=tissue)
    delays = -np.hypot(probe.centers[:, 0], focus + 2 / 3 * 5 * MM) / SPEED  # from the principal plane
    focused = beam_map(probe, grid, BURST, sampling_frequency=30e6, delays=delays - delays.min())
    (row, column), (expected, _) = (
        np.unravel_index(each.argmax(), each.shape) for each in (through, focused)
    )
    assert column == 4
    assert abs(row - expected) <= 2
    assert through.max() > 1.7 * beam_map(probe, grid, BURST, sampling_frequency=30e6).max()


def test_an_impulse_response_through_tissue_is_refused():
    with pytest.raises(InputError, match="finite band"):
        impulse_response(LINEAR, POINTS, sampling_frequency=50e6, property_map=UNIFORM)
