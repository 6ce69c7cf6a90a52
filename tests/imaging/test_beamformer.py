"""The beamformer against a plain one in float64, and against PyMUST's."""

import os
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest
from scipy.signal import hilbert, resample

from sirfarm import InputError, Probe, Pulse, Transmits, simulate
from sirfarm.imaging import beamformer
from sirfarm.imaging.beamformer import beamform
from sirfarm.imaging.das_plan import FRAMES, make_plans
from sirfarm.model.windows import window_at

C, FREQUENCY, RATE = 1540.0, 5e6, 20e6
PULSE = Pulse.gaussian(FREQUENCY, 0.6)
PROBE = Probe.linear(24, pitch=0.3e-3, width=0.27e-3, height=1e-3)
PLANE, MATRIX = Transmits.plane(PROBE, 0.1), Transmits.full_matrix(PROBE)
X, Z = np.arange(-15, 22) * 1e-4, np.arange(80, 125) * 1e-4


def speckle(transmits, seed=0, **options):
    random = np.random.default_rng(seed)
    points = random.uniform([-3e-3, -2e-4, 7e-3], [3e-3, 2e-4, 14e-3], (300, 3))
    options = {"sampling_frequency": RATE} | options
    return simulate(PROBE, PULSE, transmits, points, random.normal(size=300), **options)


def image(rf, transmits, x=X, z=Z, **options):
    options = {"sampling_frequency": RATE, "high_pass": False} | options
    return beamform(rf, PROBE, PULSE, transmits, x, z, **options)


def error(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def plain(rf, sent, x, z, f_number, window):
    """The weighted mean of the analytic echoes, and the mean path to the receivers.

    `sent` gives a transmit's paths and weights from those of the elements.
    """
    across = x[None, :, None] - PROBE.centers[:, 0]
    paths = np.hypot(across, z[:, None, None])
    weights = window_at(window, 0.5 + across * f_number / z[:, None, None])
    times, total, shares = np.arange(512 * 32) / (32 * RATE), 0, 0
    for k, record in enumerate(rf.astype(float)):
        path, share = sent(k, paths, weights)
        for j, trace in enumerate(resample(hilbert(record.T, 512), len(times), axis=1)):
            total = total + share * weights[..., j] * np.interp((path + paths[..., j]) / C, times, trace)
        shares = shares + share * weights.sum(-1)
    return total / shares, (weights * paths).sum(-1) / weights.sum(-1)


def gains(transmits, ranges):
    (plan,) = make_plans(PROBE, PULSE, transmits, np.arange(len(transmits)), C, 0, "hann")
    return np.interp(ranges, plan.ranges, plan.gains)


@pytest.mark.parametrize(("window", "f_number"), [("rectangular", 0), ("tukey50", 1.5), ("blackman", 1)])
@pytest.mark.parametrize("pixel", [0.07e-3, 0.61e-3])
def test_a_full_matrix_agrees_with_a_plain_sum(window, f_number, pixel):
    rf, x, z = speckle(MATRIX), np.arange(-2e-3, 2.5e-3, pixel), np.arange(8e-3, 13e-3, pixel)
    mean, ranges = plain(
        rf, lambda k, paths, weights: (paths[..., k], weights[..., k]), x, z, f_number, window
    )
    found = image(rf, MATRIX, x, z, f_number=f_number, window=window)
    assert error(found, mean * gains(MATRIX, ranges)) < 1e-3


def test_a_plane_wave_agrees_with_a_plain_sum():
    rf = speckle(PLANE)
    path = (X - PROBE.centers[0, 0]) * np.sin(0.1) + Z[:, None] * np.cos(0.1)
    mean, ranges = plain(rf, lambda *_: (path, 1), X, Z, 1.2, "hann")
    found = image(rf, PLANE, f_number=1.2, window="hann") * PLANE.apodization.sum()
    assert error(found, mean * gains(PLANE, ranges)) < 2e-3  # the spline's error on one trace


@pytest.mark.parametrize("transmits", [PLANE, Transmits.diverging(PROBE, [[0.5e-3, 0, -6e-3]])])
def test_it_agrees_with_pymust(transmits):
    pymust = import_module("pymust") if os.environ.get("CI") else pytest.importorskip("pymust")
    rate, x = 8 * RATE, X[5:]
    rf = speckle(transmits, sampling_frequency=rate)
    iq = hilbert(rf[0].astype(float), axis=0) * np.exp(-2j * np.pi * FREQUENCY / rate * np.c_[: rf.shape[1]])
    parameters = pymust.utils.Param()
    parameters.update(Nelements=24, pitch=0.3e-3, width=0.27e-3, fc=FREQUENCY, fs=rate, c=C)
    matrix = pymust.dasmtx(iq, *np.meshgrid(x, Z), transmits.delays.copy(), parameters)
    theirs = (matrix @ iq.ravel(order="F")).reshape(len(Z), len(x), order="F")
    ours = image(rf, transmits, x, sampling_frequency=rate, f_number=0)
    ranges = np.hypot(x[:, None] - PROBE.centers[:, 0], Z[:, None, None]).mean(-1)
    assert error(ours * len(PROBE) * transmits.apodization.sum() / gains(transmits, ranges), theirs) < 0.01


@pytest.mark.parametrize(
    "transmits",
    [
        Transmits.hadamard(PROBE),
        Transmits(np.linspace(-1e-6, 2e-6, 24)[:, None] + np.zeros(24), -3 * np.eye(24)),
    ],
)
def test_codes_that_can_be_undone_give_the_image_of_the_full_matrix(transmits):
    assert error(image(speckle(transmits), transmits), image(speckle(MATRIX), MATRIX)) < 3e-3


def test_the_order_of_the_receivers_does_not_matter():
    order = np.random.default_rng(1).permutation(24)
    rf = speckle(MATRIX)
    assert np.array_equal(
        image(rf[..., order], Transmits.full_matrix(PROBE, receivers=order)), image(rf, MATRIX)
    )


def test_iq_and_undersampled_rf_give_the_same_image():
    wanted, start, rate = image(speckle(PLANE), PLANE), 2.13e-6, 40e6
    rf = speckle(PLANE, sampling_frequency=rate, start=start)
    times = start + np.c_[: rf.shape[1]] / rate
    iq = (hilbert(rf, axis=1) * np.exp(-2j * np.pi * 4.8e6 * times))[:, ::4]
    found = image(iq, PLANE, sampling_frequency=rate / 4, start=start, demodulation_frequency=4.8e6)
    assert error(found, wanted) < 3e-3

    narrow = Pulse.gaussian(FREQUENCY, 0.15)
    images = []
    for rate in (RATE, 4 / 3 * FREQUENCY, 4 / 5 * FREQUENCY):
        rf = simulate(PROBE, narrow, PLANE, [[0, 0, 0.01]], sampling_frequency=rate)
        images.append(beamform(rf, PROBE, narrow, PLANE, X, Z, sampling_frequency=rate))
    assert max(error(each, images[0]) for each in images[1:]) < 0.01


@pytest.mark.parametrize("transmits", [Transmits.plane(PROBE, np.linspace(-0.1, 0.1, 9)), MATRIX])
def test_frames_and_passes_are_independent(transmits, monkeypatch):
    rf = np.stack([speckle(transmits, seed, time_samples=500) for seed in range(3)])
    together = image(rf, transmits)
    monkeypatch.setattr(beamformer, "TRACE_BYTES", 1)
    assert all(error(image(frame, transmits), own) < 1e-5 for frame, own in zip(rf, together, strict=True))


@pytest.mark.parametrize("z", [Z, np.linspace(-0.005, 0.04, 23)])
def test_frames_that_are_summed_side_by_side_give_their_own_images(z):
    transmits = Transmits.plane(PROBE, np.linspace(-0.2, 0.2, 5))
    rf = np.random.default_rng(0).standard_normal((2 * FRAMES + 3, 5, 400, len(PROBE)))
    together = image(rf, transmits, z=z, start=3e-6)
    for frame, own in zip(rf, together, strict=True):
        assert error(own, image(frame, transmits, z=z, start=3e-6)) < 1e-5


def test_chosen_transmits_are_a_sequence_of_their_own():
    three = Transmits.plane(PROBE, [-0.1, 0, 0.1])
    rf = speckle(three)
    assert error(image(rf, three, chosen=[2]), image(rf[2:], PLANE)) < 1e-6


def test_pixels_behind_the_probe_or_past_the_record_are_zero():
    found = image(speckle(PLANE), PLANE, z=[-0.01, 0, 0.01, 0.5])
    assert found[2].all() and not found[[0, 1, 3]].any()


def test_rf_of_another_shape_is_refused():
    with pytest.raises(InputError, match=r"must end in .* \(1, time, 24\)"):
        image(np.zeros((1, 24, 100)), PLANE)


@pytest.mark.parametrize("features", ["+avx,+avx2,+fma", ""])
@pytest.mark.extra
def test_other_processors_give_the_same_image(features, tmp_path):
    from numba.core.codegen import get_host_cpu_features

    features = features if "+avx2" in get_host_cpu_features() else ""
    np.save(tmp_path / "rf.npy", rf := speckle(MATRIX))
    code = f"from {__name__} import *; np.save(sys.argv[2], image(np.load(sys.argv[1]), MATRIX))"
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    command = [sys.executable, "-c", code, tmp_path / "rf.npy", tmp_path / "image.npy"]
    subprocess.run(command, env=environment, check=True)
    assert error(np.load(tmp_path / "image.npy"), image(rf, MATRIX)) < 1e-4
