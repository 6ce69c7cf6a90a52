"""A heavy sample is split by depth, and summed in one order wherever its parts are made."""

import numpy as np
import pytest
import zarr

import sirfarm
from sirfarm.errors import RunError
from sirfarm.farm import plan as planning
from sirfarm.farm import tasks
from sirfarm.farm.sample_regions import fold
from tests.farm.runs import split_samples


@pytest.fixture
def split(monkeypatch, tiny_file):
    whole = planning.load_plan(tiny_file)
    split_samples(monkeypatch)
    plan = planning.load_plan(tiny_file)
    assert len(whole.regions) == 1 < 8 < len(plan.regions)
    return whole, plan


def test_the_cluster_sums_regions_to_the_same_bits_as_one_process(split, client, tiny_file, store_dir):
    whole, plan = split
    sirfarm.generate(tiny_file, store_dir, samples=2, client=client)
    stored = zarr.open_group(store_dir, mode="r")
    for path in ("sequences/input/rf", "sequences/target/rf", "labels/fine/values"):
        np.testing.assert_array_equal(stored[path][1], tasks.make_sample(plan, 1)[path])
        unsplit = tasks.make_sample(whole, 1)[path]
        assert np.linalg.norm(stored[path][1] - unsplit) < 1e-3 * np.linalg.norm(unsplit)


def test_every_scatterer_lies_in_exactly_one_region(split):
    recipe, regions = split[1].recipe, split[1].regions
    parts = np.concatenate([recipe.draw(3).scatterers(0, region.depths)[0] for region in regions])
    assert sorted(map(tuple, parts)) == sorted(map(tuple, recipe.draw(3).scatterers()[0]))


def test_a_failing_region_fails_only_its_sample(split, client, tiny_file, store_dir, monkeypatch):
    recipe, simulate = split[1].recipe, tasks.simulate_recordings
    doomed = recipe.draw(1).scatterers()[0][0]

    def faulty(probe, recordings, positions, *rest, **options):
        if (positions == doomed).all(1).any():
            raise MemoryError("no room")
        return simulate(probe, recordings, positions, *rest, **options)

    monkeypatch.setattr(tasks, "simulate_recordings", faulty)
    with pytest.raises(RunError, match=r"sample 1: .*no room"):
        sirfarm.generate(tiny_file, store_dir, samples=3, client=client)
    assert zarr.open_array(store_dir / "done")[:].tolist() == [True, False, True]


@pytest.mark.parametrize("count", [1, 2, 8, 9, 65, 200])
def test_a_fold_keeps_the_order_of_its_parts(count):
    assert fold(range(count), lambda part: [part], list.__add__) == list(range(count))
