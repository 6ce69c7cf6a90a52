"""The store is ordinary Zarr: other programs read what we wrote, with no warning."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tensorstore
import xarray
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import sirfarm
from sirfarm.data.format.array_metadata import SampleArray
from sirfarm.data.format.layout import Layout
from sirfarm.data.format.shards import ShardRewrite
from sirfarm.data.info import describe_store
from sirfarm.data.storage.local_disk import Disk
from sirfarm.recipe import load_recipe
from tests.stores import counting_rf, counting_sample, digests, fill

# Dask's threads, from other tests, use `random` while Hypothesis watches it.
pytestmark = pytest.mark.filterwarnings("error", "ignore:Do not use the `random` module")

# Written by the first release, with `fill(path, recipe, block=2)`. Never write it again.
FORMAT_1 = Path(__file__).parents[1] / "format1.zarr"


@pytest.mark.parametrize("consolidated", [True, False])
def test_zarr_reads_every_value_of_every_sample(tiny, store_dir, consolidated):
    recipe = tiny(("[medium]", "[acquisition]\nframes = 2\n[medium]"))
    fill(store_dir, recipe)
    root = zarr.open_group(store_dir, mode="r", use_consolidated=consolidated)
    for index in range(6):
        for path, values in counting_sample(recipe, index).items():
            np.testing.assert_array_equal(root[path][index], values)
    assert root["done"][:].all()
    arrays = [node for _, node in root.members(max_depth=None) if isinstance(node, zarr.Array)]
    assert all(len(array.metadata.dimension_names or ()) == array.ndim for array in arrays)
    assert root.attrs["sirfarm_format"] == 1
    assert root.attrs["recipe"] == recipe.text


def test_xarray_reads_names_coordinates_and_plain_numbers(tiny, tmp_path):
    fill(tmp_path / "a.zarr", tiny(), only=[0, 5])
    tree = xarray.open_datatree(tmp_path / "a.zarr", engine="zarr").load()
    sequence = tree["sequences/input"]
    assert sequence.rf.dims == ("sample", "frame", "transmit", "time", "element")
    assert (sequence.rf.dtype, sequence.delays.dtype, tree.done.dtype) == (np.float32, np.float64, bool)
    np.testing.assert_allclose(sequence.time, np.arange(sequence.time.size) / 20e6)
    np.testing.assert_allclose(tree["probe"].centers[:, 0], (np.arange(8) - 3.5) * 0.3e-3)
    assert sequence.attrs["center_frequency"] == 5e6
    assert tree["labels/fine/values"].dims == ("sample", "frame", "z", "x")
    assert tree["labels/fine"].z.units == "m"
    assert tree.done.values.tolist() == [True, False, False, False, False, True]
    assert np.isnan(sequence.rf[1:5]).all()
    assert np.isnan(tree["parameters"].sound_speed[1:5]).all()


def test_a_flipped_bit_is_noticed(tiny, store_dir):
    fill(store_dir, tiny())
    shard = store_dir / "sequences/input/rf/c.0.0.0.0.0"
    content = bytearray(shard.read_bytes())
    content[100] ^= 1
    shard.write_bytes(content)
    rf = zarr.open_group(store_dir, mode="r")["sequences/input/rf"]
    with pytest.raises(ValueError, match="checksum"):
        rf[0]
    assert np.isfinite(rf[1]).all()


def test_large_samples_are_cut_between_transmits(tiny, store_dir):
    recipe = tiny(("[medium]", "[acquisition]\ntime_samples = 12000\n[medium]"), samples=2)
    fill(store_dir, recipe)
    rf = zarr.open_group(store_dir, mode="r")["sequences/target/rf"]
    assert rf.chunks == (1, 1, 2, 12000, 8)
    np.testing.assert_array_equal(rf[1, 0, 3:6], counting_rf(1, (8, 12000, 8))[3:6])


def test_heavy_samples_cost_under_five_files_each_and_the_size_is_foretold(tiny, tmp_path):
    fill(tmp_path / "few", tiny(samples=1), block=1)
    recipe = tiny(samples=40)
    fill(tmp_path / "many", recipe, block=1)
    assert len(list((tmp_path / "many").rglob("*"))) - len(list((tmp_path / "few").rglob("*"))) < 4.5 * 39
    layout = Layout.of_recipe(recipe, 1)
    shards = [file for array in layout.arrays for file in (tmp_path / "many" / array.path).glob("c.*")]
    assert sum(file.stat().st_size for file in shards) == layout.stored_bytes(40)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.integers(1, 4), max_size=3),
    st.sampled_from([("bool", False), ("int16", -1), ("float32", -np.inf), ("complex64", np.nan)]),
    st.sets(st.integers(0, 3)),
)
def test_zarr_agrees_on_shards_of_any_type_and_shape(tmp_path_factory, shape, kind, rows):
    root, dtype = tmp_path_factory.mktemp("shards"), np.dtype(kind[0])
    array = SampleArray("a", tuple("xyz"[: len(shape)]), tuple(shape), dtype, kind[1], None, (1, *shape), 4)
    expected = np.full((8, *shape), kind[1], dtype)
    with Disk(root).claim() as folder, ShardRewrite(folder, array, 1) as shard:
        folder.put("a/zarr.json", json.dumps(array.metadata(8), allow_nan=False).encode())
        for row in rows:
            expected[4 + row] = counting_rf(row, shape or (1,)).reshape(shape) + 1 if shape else 1
            shard.write(row, expected[4 + row])
        shard.commit()
    np.testing.assert_array_equal(zarr.open_array(os.fspath(root / "a"), mode="r")[:], expected)
    assert SampleArray.from_metadata("a", array.metadata(8)).metadata(8) == array.metadata(8)


def test_a_store_of_the_first_release_is_read_and_extended(tmp_path):
    store = shutil.copytree(FORMAT_1, tmp_path / "old.zarr")
    facts = describe_store(store)
    assert (facts["format"], facts["done"], facts["block"]) == (1, 3, 2)
    before = xarray.open_datatree(store, engine="zarr").load()
    (tmp_path / "old.toml").write_text(facts["recipe"])
    fill(store, load_recipe(tmp_path / "old.toml", samples=5), block=64)
    after = xarray.open_datatree(store, engine="zarr").load()
    assert after.done.values.all()
    for path in ("sequences/input/delays", "labels/map/values", "parameters/sound_speed"):
        assert after[path][:3].identical(before[path])
    for index in range(5):
        np.testing.assert_array_equal(after["sequences/input/rf"][index, 0], counting_rf(index, (2, 8, 4)))
    first = "sequences/input/rf/c.0.0.0.0.0"
    assert digests(store)[first] == digests(FORMAT_1)[first]


def with_tensorstore(path):
    return tensorstore.open({"driver": "zarr3", "kvstore": {"driver": "file", "path": f"{path}/"}}).result()


def test_tensorstore_reads_every_value_of_every_sample(tiny, tmp_path):
    recipe = tiny(('kind = "full-matrix"', 'kind = "full-matrix"\nsignal = "iq"'))
    fill(tmp_path / "a.zarr", recipe, only=[0, 5])
    for path, values in counting_sample(recipe, 5).items():
        np.testing.assert_array_equal(with_tensorstore(tmp_path / "a.zarr" / path)[5].read().result(), values)
    assert with_tensorstore(tmp_path / "a.zarr/done").read().result().tolist() == [1, 0, 0, 0, 0, 1]
    centers = with_tensorstore(tmp_path / "a.zarr/probe/centers").read().result()
    np.testing.assert_array_equal(centers, recipe.probe.centers)


@pytest.mark.parametrize("library", ["zarr", "tensorstore"])
def test_shards_that_another_library_wrote_are_read(tiny, tmp_path, library):
    store, path = tmp_path / "a.zarr", "sequences/target/rf"
    fill(store, tiny(("[medium]", "[acquisition]\ntime_samples = 12000\n[medium]"), samples=3), block=2)
    values = np.random.default_rng(0).standard_normal((3, 1, 8, 12000, 8), np.float32)
    array = zarr.open_array(store / path) if library == "zarr" else with_tensorstore(store / path)
    array[...] = values
    np.testing.assert_array_equal([sample["target"] for sample in sirfarm.open(store, "target")], values)


def test_zarr_builds_the_metadata_of_the_first_release():
    root = json.loads((FORMAT_1 / "zarr.json").read_text())
    for array in Layout.of_store(root).arrays:
        assert json.dumps(array.metadata(3), indent=1) == (FORMAT_1 / array.path / "zarr.json").read_text()
