"""Workspaces with the structs of a Vantage script, in both of MATLAB's formats."""

import hdf5storage
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from scipy.signal import gausspulse

from sirfarm.farm.plan import load_plan
from sirfarm.farm.tasks import make_sample

WAVELENGTH, ANGLES = 1500 / 5e6, np.radians([-6, 0, 6])
X = (np.arange(24) - 11.5) * 0.25e-3 / WAVELENGTH
TRANS = {
    "name": "mine",
    "type": 0.0,
    "units": "wavelengths",
    "frequency": 5.0,
    "Bandwidth": np.array([3.5, 6.5]),
    "ElementPos": np.c_[X, np.zeros((24, 4))],
    "elementWidth": 0.2e-3 / WAVELENGTH,
    "elevationApertureMm": 4.0,
    "elevationFocusMm": 18.0,
    "lensCorrection": 2.5,
}
RECEIVE = {
    "Apod": np.ones(24),
    "startDepth": 5.0,
    "endDepth": 69.0,
    "framenum": 1.0,
    "mode": 0.0,
    "sampleMode": "NS200BW",
    "decimSampleRate": 20.0,
    "quadDecim": 1.0,
    "demodFrequency": 5.0,
    "startSample": 1.0,
    "endSample": 512.0,
}


def struct(*entries):
    array = np.empty((1, len(entries)), [(field, object) for field in entries[0]])
    for index, entry in enumerate(entries):
        for field, value in entry.items():
            array[field][0, index] = (
                struct(value)
                if isinstance(value, dict)
                else value
                if isinstance(value, str)
                else np.atleast_2d(value)
            )
    return array


def plane(angle):
    delays = X * np.sin(angle)
    return {"waveform": 1.0, "Apod": np.ones(24), "Delay": delays - delays.min(), "Steer": [angle, 0.0]}


def workspace(**changes):
    """Two frames of three plane waves, fired in the reverse order of TX."""
    events = [(3 - k, 3 * frame + k + 1) if k < 3 else (0, 0) for frame in (0, 1) for k in range(4)]
    structs = {
        "Trans": [TRANS],
        "Resource": [{"Parameters": {"speedOfSound": 1500.0}}],
        "TW": [{"type": "parametric", "Parameters": [5.0, 0.67, 4.0, 1.0]}],
        "TX": [plane(angle) for angle in ANGLES],
        "Receive": [RECEIVE | {"framenum": frame} for frame in (1.0, 2.0) for _ in ANGLES],
        "Event": [{"tx": float(tx), "rcv": float(rcv)} for tx, rcv in events],
    }
    return {name: struct(*entries) for name, entries in (structs | changes).items() if entries}


@pytest.fixture(params=["5", "7.3"])
def save(request, tmp_path):
    def save(**changes):
        path = tmp_path / "setup.mat"
        if request.param == "5":
            savemat(path, workspace(**changes), do_compression=True)
        else:
            options = {"store_python_metadata": False, "structured_numpy_ndarray_as_struct": True}
            hdf5storage.savemat(str(path), workspace(**changes), **options)
        return path

    return save


def test_plane_waves_in_the_order_of_the_events(init, save, tmp_path):
    recipe = init(save())
    probe, pulse = recipe.resolved["probe"], recipe.resolved["pulse"]
    assert [probe[f"{key}_mm"] for key in ("pitch", "width", "height", "elevation_focus")] == [
        0.25,
        0.2,
        4,
        18,
    ]
    assert (pulse["kind"], pulse["cycles"], pulse["transmit_response"]["bandwidth"]) == ("tone-burst", 2, 0.6)
    assert recipe.resolved["sequences"]["scan"]["angles_deg"] == [6, 0, -6]
    assert (recipe.sampling_frequency, recipe.start) == (20e6, 2e-6)
    assert "1.000 µs later" in recipe.text
    sample = make_sample(load_plan(tmp_path / "mine.toml"), 0)
    assert sample["sequences/scan/rf"].shape == (1, 3, 512, 24)
    assert -8 < np.median(sample["labels/bmode/values"]) < 2


def test_a_multiplexed_line_scan_in_iq(init, save):
    windows = np.array([np.roll(np.arange(24) < 16, shift) for shift in (0, 8)], float)
    foci = windows @ X / 16
    lines = [
        {"waveform": 1.0, "aperture": k + 1.0, "Apod": np.ones(16), "Origin": [x, 0, 0], "focus": 40.0}
        for k, x in enumerate(foci)
    ]
    receive = RECEIVE | {"Apod": np.ones(16), "sampleMode": "BS100BW", "quadDecim": 2.0}
    waveform = gausspulse((np.arange(400) - 150) / 250e6, 4.8e6, 0.5)
    recipe = init(
        save(
            Trans=[TRANS | {"HVMux": {"Aperture": windows.T * 7}}],
            TW=[{"type": "parametric", "Wvfm2Wy": waveform[:, None]}],
            TX=lines,
            Receive=[receive | {"aperture": k + 1.0} for k in (0, 1)],
            Event=None,
        )
    )
    (recording,), _ = recipe.typical()
    scan, encoding = recipe.resolved["sequences"]["scan"], recipe.sequences["scan"].encoding
    assert_allclose(scan["foci_mm"], np.c_[foci, [0, 0], [40, 40]] * WAVELENGTH * 1e3, atol=1e-4)
    assert_array_equal(recording.transmits.apodization, windows)
    assert_array_equal(recording.transmits.receivers, [range(16), range(8, 24)])
    assert (recording.pulse.center_frequency, recording.pulse.bandwidth) == (4.8e6, 0.5)
    assert (
        recipe.sampling_frequency / encoding.decimation,
        encoding.time_samples(recording.time_samples),
    ) == (5e6, 256)
    assert "1.600 µs later" in recipe.text


def test_a_bowl_with_no_transmits(init, save):
    azimuths, elevations = (
        axis.ravel() for axis in np.meshgrid(np.linspace(-0.4, 0.4, 6), np.linspace(-0.2, 0.2, 4))
    )
    normals = np.c_[
        np.sin(azimuths) * np.cos(elevations), np.sin(elevations), np.cos(azimuths) * np.cos(elevations)
    ]
    centers = [0, 0, 10] - 10 * normals
    trans = {"units": "mm", "frequency": 2.0, "ElementPos": np.c_[centers, azimuths, elevations]}
    recipe = init(save(Trans=[trans], TX=None, TW=None, Event=None))
    assert_allclose(recipe.probe.centers * 1e3, centers, atol=1e-6)
    assert_allclose(recipe.probe.normals, normals, atol=1e-6)
    for note in ("no transmit delays", "no element width", "no bandwidth"):
        assert note in recipe.text


def test_events_of_another_mode_are_listed(init, save):
    receives = [RECEIVE, RECEIVE, RECEIVE | {"endDepth": 40.0}] + [RECEIVE | {"framenum": 2.0}] * 3
    recipe = init(save(Receive=receives))
    assert recipe.sequences["scan"].transmits == 2
    assert "1 of a frame's 3 events" in recipe.text


def test_a_workspace_without_a_probe_is_refused(init, save):
    assert "Trans" in init(save(Trans=None), 2)
