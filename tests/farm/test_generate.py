"""`generate` on a cluster that the user brings, with scripted faults."""

import errno
import time
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest
import xarray
import zarr
from distributed import KilledWorker
from threadpoolctl import threadpool_info

import sirfarm
from sirfarm.data.info import describe_store
from sirfarm.engine.simulation import simulate_recordings
from sirfarm.errors import RunError
from sirfarm.farm import tasks
from tests.stores import TINY, digests, fill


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


def test_a_dict_gives_the_data_of_its_file_and_a_store_that_holds_it_as_text(
    generate, client, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    tables = tomllib.loads(TINY)
    tables["sequences"]["input"]["angles_deg"] = np.array([-5, 5])
    tables["phantom"]["x_mm"], tables["probe"]["elements"] = (-2, 2), np.int64(8)
    tables["dataset"]["output"] = None
    assert sirfarm.generate(tables, client=client).path == tmp_path / "recipe.zarr"
    from_file, from_dict = digests(generate().path), digests(tmp_path / "recipe.zarr")
    assert {key for key in from_file if from_file[key] != from_dict[key]} == {"zarr.json", "done/root.copy"}
    assert tomllib.loads(describe_store("recipe.zarr")["recipe"]) == tomllib.loads(TINY)
    assert generate("recipe.zarr").generated == 0
    (batch,) = sirfarm.stream(tables, samples=1, client=client)
    np.testing.assert_array_equal(batch["input"][0], sirfarm.open("recipe.zarr")[0]["input"])


def cyclic():
    tables = {}
    tables["again"] = tables
    return tables


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"pitch": 0.3}, "Did you mean pitch_mm"),
        ({"pitch_mm": 1j}, r"probe\.pitch_mm is of type complex"),
        ({"pitch_mm": [None]}, r"probe\.pitch_mm\[0\] is of type NoneType"),
        ({"pitch_mm": print}, "file.py:name"),
        ({3: 1}, "key 3 of probe"),
        ({"pitch_mm": np.broadcast_to(0.0, 10**10)}, "Put large arrays in files"),
        (cyclic(), "contain itself"),
    ],
)
def test_a_bad_dict_is_rejected_by_key(client, store_dir, change, words):
    tables = tomllib.loads(TINY)
    tables["probe"] |= change
    with pytest.raises(sirfarm.InputError, match=f"(?m)^recipe: .*{words}"):
        sirfarm.generate(tables, store_dir, client=client)
    assert not store_dir.exists()
