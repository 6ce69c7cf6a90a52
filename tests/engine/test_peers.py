"""Other people's tools read our RF and our delays with no offset and no change of sign."""

import os
from importlib import import_module

import numpy as np
import pytest
from scipy.signal import hilbert

import sirfarm
from sirfarm import Probe, Pulse, Transmits

pymust = import_module("pymust") if os.environ.get("CI") else pytest.importorskip("pymust")

C, FREQUENCY, RATE = 1480.0, 5e6, 40e6
PROBE = Probe.linear(128, pitch=0.2e-3, width=0.18e-3, height=4e-3, elevation_focus=20e-3)
ANGLES = np.radians([-16, 0, 16])


def must_parameters(**more):
    parameters = pymust.utils.Param()
    parameters.update(Nelements=128, pitch=0.2e-3, width=0.18e-3, fc=FREQUENCY, fs=RATE, c=C, **more)
    return parameters


def test_plane_wave_delays_are_pymusts():
    theirs = pymust.txdelay(must_parameters(), ANGLES)
    assert abs(Transmits.plane(PROBE, ANGLES, sound_speed=C).delays - theirs).max() < 1e-15


def test_a_convex_arrays_plane_wave_delays_are_pymusts():
    arc = 2 * 40e-3 * np.arcsin(0.2e-3 / (2 * 40e-3))  # MUST's pitch is a chord
    probe = Probe.convex(128, pitch=arc, width=0.18e-3, height=4e-3, radius=40e-3)
    theirs = pymust.txdelay(must_parameters(radius=40e-3), ANGLES)
    assert abs(Transmits.plane(probe, ANGLES, sound_speed=C).delays - theirs).max() < 1e-15


def test_pymusts_beamformer_puts_a_point_in_its_place_at_every_angle():
    point = np.array([3.1e-3, 0, 17.3e-3])
    transmits = Transmits.plane(PROBE, ANGLES, sound_speed=C)
    pulse = Pulse.gaussian(FREQUENCY, 0.7)
    rf = sirfarm.simulate(PROBE, pulse, transmits, point, sampling_frequency=RATE, sound_speed=C)
    offsets = np.arange(-30, 31) * 5e-6
    x, z = np.meshgrid(point[0] + offsets, point[2] + offsets)
    carrier = np.exp(-2j * np.pi * FREQUENCY * np.arange(rf.shape[1]) / RATE)[:, None]
    for channels, delays in zip(rf, transmits.delays, strict=True):
        iq = hilbert(channels.astype(float), axis=0) * carrier
        matrix = pymust.dasmtx(iq, x, z, delays[None].copy(), must_parameters())
        image = abs(matrix @ iq.ravel(order="F")).reshape(x.shape, order="F")
        brightest = np.unravel_index(image.argmax(), image.shape)
        assert np.hypot(x[brightest] - point[0], z[brightest] - point[2]) < C / FREQUENCY / 20
