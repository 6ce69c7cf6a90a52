"""`Dataset.to_xarray`, against xarray's own reading of the store."""

import numpy as np
import pytest
import xarray

import sirfarm
from tests.stores import fill

FRAMES = ("[medium]", "[acquisition]\nframes = 3\n[medium]")


def test_a_selection_equals_the_same_selection_made_by_xarray(tiny, tmp_path):
    fill(tmp_path / "a", tiny(FRAMES, ("[-5, 5]", "[-5, 5]\nreceivers = [5, 1]")))
    fields = ["input", "target", "target/delays", "fine", "parameters"]
    tree = sirfarm.open(tmp_path / "a", fields, {"target": [6, 2]}, [2, 0], samples=[4, 1, 3]).to_xarray()
    stored = xarray.open_datatree(tmp_path / "a", engine="zarr")
    paths = ["sequences/input/rf", "sequences/target/rf", "sequences/target/delays", "labels/fine/values"]
    for path in [*paths, "parameters/phantom.parts.1.radius", "probe/centers", "labels/fine/z"]:
        picks = {"sample": [4, 1, 3], "frame": [2, 0]} | ({"transmit": [6, 2]} if "target" in path else {})
        expected = stored[path].isel(picks, missing_dims="ignore")
        assert (tree[path].dims, tree[path].attrs) == (expected.dims, expected.attrs)
        np.testing.assert_array_equal(tree[path], expected)
    assert tree["sequences/input/rf"].receivers.values.tolist() == [5, 1]
    assert tree["sequences/input"].attrs == stored["sequences/input"].attrs


def test_values_are_read_only_when_used_and_under_any_index(tiny, tmp_path):
    fill(tmp_path / "a", tiny(FRAMES), only=[0, 1, 2, 5])
    rf = sirfarm.open(tmp_path / "a").to_xarray()["sequences/target/rf"]
    stored = xarray.open_datatree(tmp_path / "a", engine="zarr")["sequences/target/rf"].load()
    for index in [
        {"sample": 5, "frame": 1, "transmit": 3, "time": 7, "element": 0},
        {"sample": [5, 0, 0], "transmit": [7, 1], "element": [2, 3, 0]},
        {"sample": slice(2, None, -1), "time": slice(3, 40, 7), "frame": -1},
        {"sample": slice(0, 0)},
    ]:
        np.testing.assert_array_equal(rf.isel(index), stored.isel(index), strict=True)
    with pytest.raises(sirfarm.RunError, match="sample 3 is not done"):
        rf.sel(sample=3).load()


def test_joined_stores_share_the_longest_time_axis(tiny, tmp_path):
    fill(tmp_path / "a", tiny(samples=1))
    fill(tmp_path / "b", tiny(("z_mm = [4, 7]", "z_mm = [4, 9]"), samples=1, seed=4))
    rf = sirfarm.open([tmp_path / "a", tmp_path / "b"]).to_xarray()["sequences/input/rf"]
    assert (rf.isel(time=-1) != 0).any(["frame", "transmit", "element"]).values.tolist() == [False, True]
    np.testing.assert_allclose(rf.time, np.arange(rf.time.size) / 20e6)
