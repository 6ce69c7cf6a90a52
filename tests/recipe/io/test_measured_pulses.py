import numpy as np
import pytest
from scipy.signal import gausspulse

from sirfarm import Pulse

TIMES = np.arange(-200, 300) / 125e6
WAVE = 0.3 * gausspulse(TIMES, 3e6, 0.6)
NEAR = np.linspace(-0.8e-6, 0.8e-6, 33)
SIDE = ['"Record Length",500,"Points"', '"Sample Interval",8e-09,s', '"Trigger Point",200,"Samples"']


def body(form, wave=WAVE):
    values = enumerate(zip(TIMES, wave, strict=True))
    return "".join(
        form.format(i=i, t=t, us=t * 1e6, v=v, w=np.sin(i), side=(SIDE[i:] or [",,"])[0]) + "\n"
        for i, (t, v) in values
    )


PAIRS, LONE = body("{t:.6e},{v:.6e}"), body("{v:.6f}")
LAYOUTS = {
    "tektronix tds": body("{side},{t:.12f},{v:.6f},"),
    "tektronix mso": "Model,MSO54\n\nSample Interval,8e-09\nRecord Length,500\nLabel,\nTIME,CH1\n" + PAIRS,
    "keysight": "x-axis,1\nsecond,Volt\n-1.608e-06,\n" + PAIRS,
    "infiniium": "Revision:,0\nPoints:,500\nXInc:,8.0E-09\nXOrg:,-1.6E-06\nYMax:,0.3\n" + LONE,
    "rigol": "X,CH1,Start,Increment,\nSequence,Volt,-1.6e-06,8.0e-09,\n" + body("{i},{v:.5e},"),
    "rigol mso": "CH1(V),t0 = -1.6e-06s, tInc = 8e-09,\n" + body("{v:.5e},,"),
    "lecroy": "LECROYWR,1,Waveform\nSegments,1,SegmentSize,500\n#1,1-Jan-2020,0\nTime,Ampl\n" + PAIRS,
    "siglent": "Record Length,Analog:500\nSample Rate,125000000.0\nScale, 0.00001\nSecond,Volt\n" + PAIRS,
    "picoscope": "Time;Channel A\n(us);(V)\n\n" + body("{us:.4f};{v:.6f}").replace(".", ","),
    "rohde & schwarz": "in s,C1 in V\n" + PAIRS,
    "hydrophone": "[Scope]\nPoints\t500\nSample Rate (MHz)\t125\n[Waveform Data]\n" + LONE,
    "spaces": "Time (µs) Pressure (MPa)\n" + body("{us:.4f} {v:.6f}"),
    "index and time": "n,time_us,p\n" + body("{i},{us:.4f},{v:.6f}"),
}
CHANNELS = "Time,Channel A,Channel B\n(us),(V),(V)\n" + body("{us:.4f},{w:.6f},{v:.6f}")


@pytest.fixture
def saved(tmp_path):
    def saved(content, **keys):
        name = "w.DAT" if isinstance(content, str) else "w.npy"
        if isinstance(content, str):
            (tmp_path / name).write_text(content, encoding="utf-8")
        else:
            np.save(tmp_path / name, content)
        return {"pulse": {"kind": "sampled", "path": name} | keys}

    return saved


def waveform(recipe):
    return recipe.draw(0).recordings["input"].pulse.waveform(NEAR)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_makers_layout_gives_the_pulse_and_its_rate(load, refusal, saved, layout):
    recipe = load(saved(LAYOUTS[layout]))
    np.testing.assert_allclose(waveform(recipe), gausspulse(NEAR, 3e6, 0.6), atol=1e-4)
    assert recipe.identity == load(saved(LAYOUTS[layout], sampling_frequency_mhz=125)).identity
    assert "step by" in refusal(saved(LAYOUTS[layout], sampling_frequency_mhz=100))


@pytest.mark.parametrize("column", [3, "channel b"])
def test_a_column_is_chosen(load, saved, column):
    recipe = load(saved(CHANNELS, column=column))
    np.testing.assert_allclose(waveform(recipe), gausspulse(NEAR, 3e6, 0.6), atol=1e-4)


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        (CHANNELS, {}, "times and 2 further columns: 2 (Channel A (V))"),
        (CHANNELS, {"column": 1}, "like times"),
        (CHANNELS, {"column": "Channel"}, "2 columns that match"),
        (CHANNELS, {"column": 4}, "no columns that match"),
        (CHANNELS, {"column": 3, "sampling_frequency_mhz": 0.125}, "step by 0.008 µs"),
        (LONE, {}, "sampling_frequency_mhz is missing"),
        (body("{us:.4f},{v:.6f}"), {}, "known unit"),
        ("500\n8e-9\n0.1\n" + LONE, {}, "3 numbers that look like a header"),
        ("8e-9\n0.1\n" + LONE, {}, "2 numbers that look like a header"),
        (np.r_[125, 20, WAVE], {}, "2 numbers that look like a header"),
        (np.r_[500, np.round(WAVE * 1e4)], {}, "look like a header"),
        ("500,8e-9\n" + PAIRS, {}, "look like a header"),
        ("500\n" + PAIRS, {}, "line 1 has fewer numbers"),
        ("time,v\noops,0.1\n" + PAIRS, {}, "line 2, column 1"),
        (WAVE + 0.025 * np.cos(TIMES * 3e6), {}, "baseline"),
    ],
    ids=range(15),
)
def test_a_doubtful_capture_is_refused(refusal, saved, content, keys, words):
    assert words in refusal(saved(content, **keys))


@pytest.mark.parametrize(
    ("offset", "drift", "noise"),
    [(0.003, 0, 0), (-0.05, 0, 0), (128, 0, 0), (0, 0.03, 0), (0.01, 0.01, 1e-3)],
)
def test_a_baseline_leaves_the_pulse_as_it_was(load, saved, offset, drift, noise):
    baseline = offset + drift * np.linspace(-1, 1, 500) + np.random.default_rng(0).normal(0, noise, 500)
    keys = {"sampling_frequency_mhz": 125}
    recipe = load(saved(WAVE + baseline, **keys) | {"acquisition.tolerance": 0.03})
    pulse = recipe.draw(0).recordings["input"].pulse
    assert (pulse.center_frequency, pulse.bandwidth) == pytest.approx((3e6, 0.6), rel=0.02)


@pytest.mark.parametrize(
    ("samples", "keys"),
    [
        (WAVE, {}),
        (WAVE[165:240], {}),
        (WAVE + 0.003, {"baseline": "keep"}),
        (np.repeat([1.0, 1, 1, -1, 1, 1], 20), {}),
        (np.r_[np.zeros(9), np.exp(-np.arange(100) / 25)], {}),
        (np.exp(-np.arange(200) / 60) * np.sin(np.arange(200) / 6), {}),
        (np.hanning(60), {}),
    ],
    ids=range(7),
)
def test_other_waveforms_are_used_as_saved(load, saved, samples, keys):
    recipe = load(saved(samples, sampling_frequency_mhz=125, **keys) | {"acquisition.tolerance": 0.1})
    np.testing.assert_array_equal(waveform(recipe), Pulse.sampled(samples, 125e6).waveform(NEAR))
