"""`generate` on a cluster that the user brings, with scripted faults."""

import dataclasses
import errno
import json
import time
from types import SimpleNamespace

import numpy as np
import pytest
import xarray
import zarr
from distributed import KilledWorker
from threadpoolctl import threadpool_info

import sirfarm
from sirfarm.engine.simulation import simulate_recordings
from sirfarm.errors import RunError
from sirfarm.farm import admission, tasks
from sirfarm.farm.executors import dask_client
from sirfarm.farm.plan import load_plan
from tests.stores import digests, fill


@pytest.fixture
def generate(client, tiny_file, store_dir):
    return lambda path=store_dir, **options: sirfarm.generate(tiny_file, path, client=client, **options)


@pytest.fixture
def before_each_sample(monkeypatch):
    def install(hook):
        make = tasks.make_sample
        monkeypatch.setattr(
            tasks, "make_sample", lambda plan, i, *rest: (hook(plan.recipe, i), make(plan, i, *rest))[1]
        )

    return install


def test_the_store_holds_what_the_engine_gives_for_each_drawn_sample(generate, tiny, tmp_path):
    summary = generate(tmp_path / "a.zarr")
    assert (summary.done, summary.generated, summary.failures) == (6, 6, {})
    tree, recipe = xarray.open_datatree(summary.path, engine="zarr"), tiny()
    scene = recipe.draw(4)
    arguments = (list(scene.recordings.values()), *scene.scatterers(), scene.conditions)
    for name, rf in zip(
        scene.recordings, simulate_recordings(recipe.probe, *arguments, recipe.workload), strict=True
    ):
        assert np.abs(rf).max() > 0
        np.testing.assert_array_equal(tree[f"sequences/{name}/rf"][4, 0], rf)
    steps = np.diff(tree["sequences/input/delays"][:, 1], axis=-1)
    speeds = tree["parameters/sound_speed"].values[:, None]
    np.testing.assert_allclose(steps * speeds, 0.3e-3 * np.sin(np.radians(5)))


def test_extending_a_partly_filled_block_makes_only_the_new_samples(generate, before_each_sample, tmp_path):
    generate(tmp_path / "whole")
    path = generate(samples=2).path
    made = []
    before_each_sample(lambda recipe, index: made.append(index))
    assert generate().generated == 4
    assert generate().generated == 0
    assert made == [2, 3, 4, 5]
    assert digests(path) == digests(tmp_path / "whole")


def test_a_failing_sample_is_named_and_the_rest_finish(generate, before_each_sample, store_dir, tmp_path):
    generate(tmp_path / "whole")
    broken = {2}
    before_each_sample(lambda recipe, index: 1 / (index not in broken))
    with pytest.raises(RunError, match="sample 2: ZeroDivisionError"):
        generate()
    root = zarr.open_group(store_dir, mode="r")
    assert np.flatnonzero(~root["done"][:]).tolist() == [2]
    assert np.isnan(root["sequences/input/rf"][2]).all()
    broken.clear()
    assert generate().generated == 1
    assert digests(store_dir) == digests(tmp_path / "whole")


def test_a_sample_that_kills_workers_does_not_take_its_block_along(generate, monkeypatch, store_dir):
    run_block = tasks.run_block

    def deadly(plan, folder, layout, block, *rest):
        if 3 in block.make:
            raise KilledWorker("task", SimpleNamespace(address="a worker"), 3)
        return run_block(plan, folder, layout, block, *rest)

    monkeypatch.setattr(tasks, "run_block", deadly)
    with pytest.raises(RunError, match="sample 3: it killed its worker"):
        generate()
    rf = zarr.open_group(store_dir, mode="r")["sequences/input/rf"][:]
    assert np.isfinite(rf).all(axis=(1, 2, 3, 4)).tolist() == [True, True, True, False, True, True]


def test_a_full_disk_stops_the_run_and_marks_nothing(generate, monkeypatch, store_dir):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tasks.BlockWriter, "commit", full)
    with pytest.raises(RunError, match="No space left"):
        generate()
    assert not zarr.open_group(store_dir, mode="r")["done"][:].any()


def test_tasks_share_one_recipe_in_a_bounded_window_and_leave_nothing(
    generate, before_each_sample, client, tiny, store_dir
):
    fill(store_dir, tiny(samples=24), block=1, only=[])
    scheduler, seen = client.cluster.scheduler, []

    def watch(recipe, index):
        threads = max(pool["num_threads"] for pool in threadpool_info())
        seen.append((id(recipe), threads, len(scheduler.tasks)))

    before_each_sample(watch)
    outside = threadpool_info()
    generate(samples=24)
    assert threadpool_info() == outside
    recipes, threads, held = zip(*seen, strict=True)
    assert len(set(recipes)) == 1
    assert set(threads) == {1}
    assert max(held) <= 8
    for _ in range(200):
        if scheduler.tasks:
            time.sleep(0.05)
    assert not scheduler.tasks
    assert not [name for name in scheduler.worker_plugins if name.startswith("sirfarm")]


def test_a_scheduler_is_found_by_address_or_file(client, tiny_file, tmp_path):
    address = client.scheduler.address
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": address}))
    sirfarm.generate(tiny_file, tmp_path / "a", scheduler=address)
    sirfarm.generate(tiny_file, tmp_path / "b", scheduler=tmp_path / "scheduler.json")
    assert digests(tmp_path / "a") == digests(tmp_path / "b")


def test_a_task_beyond_the_memory_is_refused(client, tiny_file, monkeypatch):
    plan = dataclasses.replace(load_plan(tiny_file), memory=5 * 10**9)
    with pytest.raises(sirfarm.InputError, match=r"tiny\.toml: .* 5 GB .* limited to 4 GB"):
        admission.check_workers(client, plan)
    monkeypatch.setattr(dask_client, "CPU_COUNT", 8)
    monkeypatch.setattr(dask_client, "MEMORY_LIMIT", 16 * 10**9)
    assert dask_client.local_worker_count(plan, None, tasks=100) == 3
    assert dask_client.local_worker_count(plan, 8, tasks=2) == 2
    with pytest.raises(sirfarm.InputError, match="--workers 3"):
        dask_client.local_worker_count(plan, 4, tasks=100)
    monkeypatch.setattr(dask_client, "MEMORY_LIMIT", 10**9)
    with pytest.raises(sirfarm.InputError, match="larger machine"):
        dask_client.local_worker_count(plan, None, tasks=1)
