"""Several stores as one, and `where`, against each store read alone with plain zarr."""

import pickle
import warnings

import numpy as np
import pytest
import zarr

import sirfarm
from sirfarm import InputError, RunError
from sirfarm.data.reading import opening
from tests.stores import fill

pytestmark = pytest.mark.filterwarnings("error")

DEEPER = ("z_mm = [4, 7]", "z_mm = [4, 9]")
MORE_LESIONS = ("integers = [1, 2]", "integers = [3, 4]")
DRAWN_LEVEL = ("echogenicity_db = -10", "echogenicity_db = { uniform = [-20, -5] }")
RADIUS = "phantom.parts.1.radius"


@pytest.fixture
def make(tiny, tmp_path):
    def store(name, *replacements, only=None, **overrides):
        fill(tmp_path / name, tiny(*replacements, **{"samples": 3} | overrides), only=only)
        return tmp_path / name

    return store


def plain(store, path):
    return zarr.open_group(store, mode="r")[path][...]


@pytest.mark.parametrize("keys", ["", 'signal = "iq"\ndtype = "int16"'])
def test_shorter_arrays_are_padded_and_the_values_are_those_of_each_store(make, keys):
    encoded = ("angles_deg = [-5, 5]", f"angles_deg = [-5, 5]\n{keys}")
    a, b = make("a", encoded), make("b", encoded, DEEPER, MORE_LESIONS, DRAWN_LEVEL, seed=4, samples=2)
    data = pickle.loads(pickle.dumps(sirfarm.open([a, b])))
    [batch] = data.batches(5, seed=1)
    assert sorted(batch["index"]) == [0, 1, 2, 3, 4]
    assert batch["store"].tolist() == (batch["index"] >= 3).tolist()
    for row, index in enumerate(batch["index"]):
        store, own = (a, index) if index < 3 else (b, index - 3)
        rf, label = sirfarm.open(store)[own]["input"], plain(store, "labels/fine/values")[own]
        np.testing.assert_array_equal(batch["input"][row, :, :, : rf.shape[2]], rf)
        assert not batch["input"][row, :, :, rf.shape[2] :].any()
        np.testing.assert_array_equal(batch["fine"][row, :, : label.shape[1]], label)
        assert np.isnan(batch["fine"][row, :, label.shape[1] :]).all()
        radii = plain(store, f"parameters/{RADIUS}")[own]
        np.testing.assert_array_equal(batch["parameters"][RADIUS][row], [*radii, np.nan, np.nan][:4])
        assert np.isnan(batch["parameters"]["phantom.parts.1.echogenicity"][row]).all() == (index < 3)
        np.testing.assert_array_equal(data[index]["input"], batch["input"][row])
    np.testing.assert_array_equal(data.sequences["input"]["time"], plain(b, "sequences/input/time"))
    assert (
        len(plain(a, "sequences/input/time"))
        < batch["input"].shape[3]
        == len(data.sequences["input"]["time"])
    )
    assert "seed" not in data.recipe["dataset"]
    assert data.recipe["probe"]["elements"] == 8


def test_a_sample_keeps_its_split_when_stores_are_joined(make):
    a, b = make("a", samples=7, only=[]), make("b", seed=4, samples=20, only=[])
    for split in ("train", "validation", "test"):
        alone = [sirfarm.open(store, split=split).samples for store in (a, b)]
        assert sirfarm.open([a, b], split=split).samples.tolist() == [*alone[0], *(alone[1] + 7)]


@pytest.mark.parametrize(
    ("change", "field", "cause"),
    [
        (("[medium]", "[acquisition]\nsampling_frequency_mhz = 25\n[medium]"), "input", "sampling frequency"),
        (("[medium]", "[acquisition]\nstart_us = 1\n[medium]"), "input", "start time"),
        (("[medium]", "[acquisition]\nframes = 2\n[medium]"), "fine", "frame 2"),
        (("[-5, 5]", "[-5, 0, 5]"), "input", "transmit 3"),
        (("[-5, 5]", "[-5, 5]\nreceivers = { from = 7, to = 0 }"), "input", "receiver"),
        (("[-5, 5]", '[-5, 5]\nsignal = "iq"'), "input", "complex64"),
        (("pixel_mm = 0.25", "pixel_mm = 0.5"), "fine", "other pixels"),
        (('"echogenicity"\npixel_mm = 0.25', '"image"\nsequence = "input"\npixel_mm = 0.25'), "fine", "kind"),
    ],
)
def test_fields_that_would_mean_different_things_are_rejected(make, change, field, cause):
    stores = make("a", only=[]), make("b", change, seed=4, only=[])
    for order in (stores, stores[::-1]):
        with pytest.raises(InputError, match=f"'{field}'.*{cause}"):
            sirfarm.open(order, field)
    assert len(sirfarm.open(stores, "coarse", frames=0)) == 6


def test_only_common_fields_are_read_and_moved_pixels_are_reported(make):
    a = make("a")
    b = make("b", ("labels.coarse", "labels.other"), ("x_mm = [-2, 2]", "x_mm = [-1, 3]"), seed=4)
    with pytest.warns(UserWarning, match="pixels of 'fine' lie at other x"):
        data = sirfarm.open([a, b])
    assert set(data[4]) == {"index", "store", "input", "target", "fine", "parameters"}
    assert "x" not in data.labels["fine"]
    with pytest.raises(InputError, match=r"b: fields names 'coarse'"):
        sirfarm.open([a, b], "coarse")


def test_equal_seeds_are_reported_where_phantoms_repeat(make):
    a, b = make("a"), make("b", ("bandwidth = 0.7", "bandwidth = 0.6"))
    np.testing.assert_array_equal(plain(a, "labels/fine/values"), plain(b, "labels/fine/values"))
    with pytest.warns(UserWarning, match="hold the same phantoms.*seed 3") as caught:
        sirfarm.open([a, b])
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="partly the same phantoms"):
        sirfarm.open([a, make("c", DRAWN_LEVEL, only=[])])
    with warnings.catch_warnings(action="error"):
        sirfarm.open([a, b], samples=[0, 1, 5])


@pytest.mark.parametrize("lazy", [False, True])
def test_where_sees_every_parameter_and_leaves_out_what_is_not_done(make, monkeypatch, lazy):
    a, b = make("a", samples=6, only=[0, 1, 2, 4, 5]), make("b", MORE_LESIONS, seed=4)
    monkeypatch.setattr(opening, "EAGER_BYTES", 0 if lazy else 10**6)
    speeds = np.concatenate([plain(store, "parameters/sound_speed") for store in (a, b)])
    middle = np.nanmedian(speeds)
    data = sirfarm.open([a, b], where=lambda p: ~(p["sound_speed"] < middle))
    assert data.samples.tolist() == np.flatnonzero(speeds >= middle).tolist()
    many = sirfarm.open([a, b], samples=[8, 0, 6], where=lambda p: np.isfinite(p[RADIUS]).sum(axis=1) > 2)
    assert many.samples.tolist() == [8, 6]
    assert not sirfarm.open(a, where=lambda p: p["sound_speed"] < 0)


def test_bad_filters_and_lists_are_explained(make):
    a = make("a")
    for where, cause in [
        (lambda p: p["speed"] > 1, "'speed'.*sound_speed"),
        (lambda p: p["sound_speed"], "float64"),
        (lambda p: p[RADIUS] > 0, r"\(3, 2\).*any"),
        ("sound_speed > 1500", "function"),
    ]:
        with pytest.raises(InputError, match=cause):
            sirfarm.open(a, where=where)
    for stores in ([], [a, 3], None):
        with pytest.raises(InputError, match="list of at least one"):
            sirfarm.open(stores)
    (a / "parameters/sound_speed/c.0").unlink()
    with pytest.raises(RunError, match="sound_speed is missing"):
        sirfarm.open(a, where=lambda p: p["sound_speed"] > 0)
