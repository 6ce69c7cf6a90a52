"""IQ and int16, against analytic signals and as plain readers find them in a store."""

import numpy as np
import pytest
import xarray
import zarr
from scipy.signal import gausspulse, hilbert

from sirfarm.data.writer import open_store
from sirfarm.farm.plan import Block
from sirfarm.farm.tasks import make_sample, run_block
from sirfarm.scanner.encoding import HOLE, Encoding, demodulate, quantize, restore
from tests.scanner.conftest import IMPAIRMENTS, PLANE


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(("decimation", "frequency"), [(1, 5e6), (2, 4.3e6), (3, 5e6), (5, 5.2e6), (7, 5e6)])
def test_iq_has_no_delay_and_its_phase_is_referred_to_time_zero(decimation, frequency):
    times, arrival = 3.037e-6 + np.arange(701) / 41e6, 9.013e-6
    rf, envelope = gausspulse(times - arrival, 5e6, min(0.35, 1.75 / decimation), retenv=True)
    iq = demodulate(rf[:, None], 41e6, times[0], frequency, decimation)[:, 0]
    exact = envelope * np.exp(2j * np.pi * (5e6 * (times - arrival) - frequency * times))
    assert iq.dtype == np.complex64
    assert error(iq, exact[::decimation]) < 1e-4


def test_what_lies_outside_the_band_does_not_alias_into_it():
    times = np.arange(2000) / 40e6
    for outside in (2e6, 7.7e6, 10e6, 15e6):
        rf = np.hanning(2000) ** 2 * np.cos(2 * np.pi * outside * times)
        assert abs(demodulate(rf[:, None], 40e6, 0, 5e6, 8)).max() < 1e-4


def test_an_echo_at_the_end_does_not_wrap_round():
    rf = np.zeros((800, 1))
    rf[-1] = 1
    iq = abs(demodulate(rf, 20e6, 0, 5e6, 4))
    assert iq[:20].max() < 1e-4 * iq.max()


def test_the_envelope_of_iq_is_that_of_the_rf(sample):
    values = sample({"sequences.input.signal": "iq", "sequences.input.decimation": 2})
    envelope = abs(hilbert(values["sequences/target/rf"], axis=2))[:, :, ::2]
    assert error(abs(values["sequences/input/rf"]), envelope) < 2e-3


@pytest.mark.parametrize("size", [1e-30, 1, -1e30])
@pytest.mark.parametrize("iq", [False, True])
def test_int16_uses_its_whole_range_and_clips_nothing(size, iq):
    values = (size * np.random.default_rng(0).normal(0.5, 1, (2, 3, 40, 6))).astype(np.float32)
    values = values.view(np.complex64) if iq else values
    counts, scale = quantize(values)
    assert abs(counts.astype(int)).max() == 32767
    assert abs((restore(counts, scale, iq=iq) - values).view(np.float32)).max() < 0.51 * scale


def test_silence_is_not_a_hole_and_what_is_not_finite_is_not_stored():
    counts, scale = quantize(np.zeros((1, 1, 4, 2), np.float32))
    assert not restore(counts, scale, iq=False).any()
    with pytest.raises(FloatingPointError):
        quantize(np.array([[[[1, np.nan]]]]))


@pytest.mark.filterwarnings("error")
def test_plain_readers_find_every_form_and_tell_holes_from_silence(plan, store_dir):
    forms = {
        "floats": PLANE | {"signal": "rf"},
        "counts": PLANE | {"signal": "rf", "dtype": "int16"},
        "iq": PLANE,
        "iq_counts": PLANE | {"dtype": "int16"},
    }
    output = {"acquisition.signal": "iq", "acquisition.decimation": 2, "acquisition.start_us": 1.03}
    quiet = {"acquisition.noise": {"snr_db": np.inf}, "acquisition.frames": 2}
    made = plan(IMPAIRMENTS | quiet | output | {"sequences": forms})
    with open_store(store_dir, made.recipe, made.layout) as store:
        store.ledger.record(run_block(made, store.folder, store.layout, Block(0, (1,))).rows)
    tree, root = xarray.open_datatree(store_dir, engine="zarr").load(), zarr.open_group(store_dir, mode="r")
    for path, values in make_sample(made, 1).items():
        np.testing.assert_array_equal(root[path][1], values)
        np.testing.assert_array_equal(tree[path][1], values)

    floats, counts, iq, iq_counts = (tree[f"sequences/{name}"] for name in forms)
    axes = ("sample", "frame", "transmit", "time", "element")
    assert [(group.rf.dtype, group.rf.dims) for group in (counts, iq, iq_counts)] == [
        (np.int16, axes),
        (np.complex64, axes),
        (np.int16, (*axes, "iq")),
    ]
    assert (iq.sampling_frequency, iq.demodulation_frequency) == (10e6, 5e6)
    assert error((counts.rf * counts.scale)[1].values, floats.rf[1].values) < 1e-3
    assert error((iq_counts.rf * iq_counts.scale)[1].values @ [1, 1j], iq.rf[1].values) < 1e-3
    remodulated = (iq.rf * np.exp(2j * np.pi * iq.demodulation_frequency * iq.time)).real
    assert error(remodulated[1].values, floats.rf.sel(time=iq.time)[1].values) < 2e-3
    assert np.isnan(iq.rf[0]).all()
    assert np.isnan(counts.scale[0])
    assert (counts.rf[0] == HOLE).all()
    assert (iq_counts.rf[2] == HOLE).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("integers", [False, True])
@pytest.mark.parametrize(("frequency", "decimation"), [(None, 1), (5e6, 1), (5e6, 2), (5e6, 7)])
def test_overwriting_the_rf_changes_no_value(frequency, decimation, integers, dtype):
    encoding = Encoding(frequency, decimation, integers)
    rf = np.random.default_rng(0).standard_normal((3, 2, 300, 19)).astype(dtype)
    kept = rf.copy()
    expected, scale = encoding.encode(kept, 40e6, 1e-6)
    np.testing.assert_array_equal(kept, rf)
    found, own_scale = encoding.encode(rf, 40e6, 1e-6, reuse=True)
    np.testing.assert_array_equal(found, expected)
    assert own_scale == scale
