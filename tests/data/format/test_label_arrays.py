"""Labels of any type and shape, as the store cuts them and as plain readers find them."""

from dataclasses import replace

import numpy as np
import pytest
import xarray
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from sirfarm.data.blocks import BlockWriter
from sirfarm.data.format.chunk_shapes import bulk_chunk
from sirfarm.data.format.layout import Layout
from sirfarm.data.writer import open_store
from sirfarm.recipe.array_shapes import ArrayLayout
from tests.stores import counting_sample


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("shape", "dtype", "fill"),
    [
        ((2, 9, 7), "uint8", 255),
        ((1, 211, 67, 53), "uint16", 65535),
        ((3, 20, 11), "complex64", np.nan),
        ((1, 2, 401, 353, 3), "float32", np.nan),
        ((2, 100_003, 4), "float32", np.nan),
        ((1009, 2, 3), "float64", np.nan),
        ((7,), "float32", np.nan),
    ],
)
def test_a_label_comes_back_as_written_and_a_hole_as_its_fill(tiny, store_dir, shape, dtype, fill):
    plain, path = tiny(samples=2), "labels/odd/values"
    label = ArrayLayout(("frame", *"abcd")[: len(shape)], shape, dtype, None, {}, fill)
    recipe = replace(plain, labels={"odd": label})
    values = (np.arange(np.prod(shape)) % 251 * (1 + 2j if dtype == "complex64" else 1)).reshape(shape)
    with open_store(store_dir, recipe, Layout.of_recipe(recipe, 2)) as store:
        with BlockWriter(store.folder, store.layout, 0) as writer:
            writer.write(1, counting_sample(plain, 1) | {path: values})
            writer.commit()
        (array,) = (array for array in store.layout.bulk if array.path == path)
    assert (
        (store_dir / array.shard_key(0)).stat().st_size
        == array.stored_bytes(1)
        < 1.05 * array.sample_bytes + 99
    )
    tree = xarray.open_datatree(store_dir, engine="zarr")
    for stored in (zarr.open_array(store_dir / path)[:], tree[path].values):
        assert stored.dtype == dtype
        np.testing.assert_array_equal(stored, [np.full(shape, fill), values])


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 3000), min_size=1, max_size=4), st.sampled_from([1, 2, 4, 8]))
def test_chunks_are_neither_huge_nor_tiny(shape, itemsize):
    size = itemsize * np.prod(bulk_chunk(tuple(shape), itemsize, len(shape)))
    assert min(itemsize * np.prod(shape), 2**12) <= size <= 2**20
