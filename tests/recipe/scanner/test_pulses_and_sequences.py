import numpy as np
import pytest
import xarray
from scipy.signal import gausspulse

from sirfarm import Pulse
from sirfarm.model.recording import last_echo
from tests.stores import fill

GAUSSIAN = {"kind": "gaussian", "center_frequency_mhz": 5, "bandwidth": 0.9}
BURST = {"kind": "tone-burst", "center_frequency_mhz": 5, "cycles": 2}
SAMPLED = {"kind": "sampled", "path": "w.csv", "sampling_frequency_mhz": 50}
WAVE = gausspulse(np.arange(-50, 51) / 50e6, 5e6, 0.7)
TIMES = np.linspace(-1e-6, 1e-6, 41)
SPREAD = {"uniform": [-20, 20]}


@pytest.mark.parametrize(
    "text",
    [
        "amplitude\r\n" + "\r\n".join(map(str, WAVE)),
        ",".join(map(str, WAVE)),
        ";".join(map(str, WAVE)).replace(".", ","),
    ],
)
def test_a_waveform_is_read_from_a_row_or_a_column(load, tmp_path, text):
    (tmp_path / "w.csv").write_text(text, encoding="utf-16")
    pulse = load({"pulse": SAMPLED}).draw(0).recordings["input"].pulse
    np.testing.assert_allclose(pulse.waveform(TIMES), gausspulse(TIMES, 5e6, 0.7), atol=1e-6)


def test_a_sequences_excitation_passes_the_pulses_responses(load, tmp_path):
    codes = np.random.default_rng(0).normal(size=(3, 4, 9))
    np.save(tmp_path / "codes.npy", codes)
    recipe = load(
        {
            "pulse": BURST | {"transmit_response": GAUSSIAN, "receive_response": {"kind": "log-normal"}},
            "sequences.input.excitation": SAMPLED | {"path": "codes.npy"},
            "sequences.plain": {"kind": "hadamard"},
        }
    )
    response, recordings = Pulse.gaussian(5e6, 0.9).through(Pulse.log_normal()), recipe.draw(1).recordings
    for name, expected in (
        ("input", Pulse.sampled(codes, 50e6).through(response)),
        ("plain", Pulse.tone_burst(5e6, 2, response=response)),
    ):
        np.testing.assert_allclose(
            recordings[name].pulse.waveform(TIMES), expected.waveform(TIMES), atol=1e-9
        )


@pytest.mark.parametrize(
    "sequence",
    [
        {"kind": "plane", "angles_deg": [SPREAD, SPREAD], "excitation": BURST | {"cycles": [1, 2, 3, 9]}},
        {"kind": "focused", "foci_mm": [[SPREAD, 0, {"uniform": [1, 30]}]], "aperture_mm": 0.9},
        {"kind": "diverging", "distance_mm": {"uniform": [1, 9]}, "angles_deg": SPREAD},
    ],
)
def test_the_default_record_holds_every_draw(load, sequence):
    sweep = {
        "start_frequency_mhz": {"uniform": [3, 7]},
        "end_frequency_mhz": 5,
        "duration_us": {"uniform": [1, 6]},
    }
    pulse = {"kind": "chirp", "transmit_response": GAUSSIAN} | sweep
    recipe = load({"pulse": pulse, "sequences.input": sequence})
    for scene in map(recipe.draw, range(8)):
        own, options = scene.recordings["input"], {"sound_speed": scene.conditions.sound_speed}
        end = last_echo(
            recipe.probe, own.pulse, own.transmits, recipe.workload.bounds, tolerance=1e-3, **options
        )
        assert end < own.time_samples / recipe.sampling_frequency
        assert any(name.startswith("sequences.input.") for name in scene.parameters)


def test_the_store_describes_each_transmit(load, tmp_path):
    scan = {"kind": "focused", "depth_mm": {"uniform": [10, 20]}, "positions_mm": [-0.3, 0.3]}
    fill(tmp_path / "a.zarr", load({"sequences.scan": scan | {"receivers": {"from": 3, "to": 0}}}))
    tree = xarray.open_datatree(tmp_path / "a.zarr", engine="zarr")
    planes, lines = tree["sequences/input"], tree["sequences/scan"]
    assert (planes.attrs["kind"], lines.attrs["kind"]) == ("plane", "focused")
    np.testing.assert_allclose(planes["angles"][2], np.radians([-8, 0, 8]))
    np.testing.assert_allclose(lines["foci"][:, 1, 2], tree["parameters"]["sequences.scan.depth"])
    np.testing.assert_allclose(lines["origins"][0], [[-3e-4, 0, 0], [3e-4, 0, 0]])
    assert lines["rf"].dims[-1] == "receiver"
    assert lines["receivers"].values.tolist() == [3, 2, 1, 0]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"pulse": BURST}, "pulse needs the transducer's response"),
        ({"pulse": BURST | {"bandwidth": 0.7, "receive_response": GAUSSIAN}}, "pulse.bandwidth stands for"),
        ({"pulse.receive_response": BURST}, "pulse.receive_response.kind is tone-burst"),
        ({"pulse": SAMPLED}, "times beside samples"),
        ({"pulse": SAMPLED | {"path": "noise.npy"}}, "cannot meet this tolerance"),
        ({"sequences.input.excitation": BURST | {"cycles": [1, 2, 3]}}, "does not fit 3 transmits of 4"),
        ({"sequences.input.excitation": BURST | {"bandwidth": 0.7}}, "excitation.bandwidth describes"),
        ({"sequences.input.receivers": [0, 4]}, "receivers holds 4"),
        ({"sequences.input.receivers": {"integers": [0, 3]}}, "receivers cannot be drawn"),
        ({"sequences.input.window": "hanning"}, "Did you mean"),
        ({"sequences.input.elevation_angles_deg": [0, 0]}, "elevation_angles_deg has 2 entries"),
        ({"sequences.input": {"kind": "focused"}}, "neither foci_mm nor depth_mm"),
        ({"sequences.input": {"kind": "focused", "foci_mm": [[0, 0, SPREAD]]}}, "in front"),
        ({"sequences.input": {"kind": "focused", "depth_mm": 9, "positions_mm": 3}}, "positions_mm leaves"),
    ],
)
def test_refusals_name_the_key(refusal, tmp_path, changes, words):
    np.savetxt(tmp_path / "w.csv", np.c_[np.arange(101) ** 2, WAVE], delimiter=",")
    np.save(tmp_path / "noise.npy", np.random.default_rng(0).normal(size=50))
    assert words in refusal(changes)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("volts\n0.5\n-1\n\n0.25\n0.1\n", "line 4: an empty row"),
        ("volts\nn/a\n0.5\n-1\n", "line 2: 'n/a' may be"),
    ],
)
def test_no_sample_of_a_column_is_silently_dropped(refusal, tmp_path, text, words):
    (tmp_path / "w.csv").write_text(text, encoding="utf-8")
    assert words in refusal({"pulse": SAMPLED})


def test_foci_that_some_draw_puts_inside_a_convex_probe_are_refused(refusal):
    focused = {"kind": "focused", "foci_mm": [[SPREAD, 0, {"uniform": [-1, 30]}]]}
    assert "in front" in refusal({"probe.kind": "convex", "probe.radius_mm": 20, "sequences.input": focused})


@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "focused", "depth_mm": 10_000},
        {"kind": "focused", "depth_mm": np.inf},
        {"kind": "focused", "foci_mm": [[0, 0, 1e5]]},
        {"kind": "diverging", "distance_mm": [10, 10_000]},
        {"kind": "diverging", "sources_mm": [[0, 0, -10_000]]},
    ],
)
def test_a_distant_focus_points_to_plane_waves(refusal, keys):
    assert 'kind = "plane"' in refusal({"sequences.input": keys})
