"""However a store came to be, it ends with the same files."""

import itertools
import os
import shutil

import numpy as np
import pytest
import zarr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sirfarm.data.blocks import BlockWriter
from sirfarm.data.format.layout import Layout
from sirfarm.data.writer import open_store
from sirfarm.errors import RunError
from tests.stores import counting_sample, digests, fill


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture
def expected(tiny, tmp_path):
    fill(tmp_path / "undisturbed", tiny())
    return digests(tmp_path / "undisturbed")


@settings(
    max_examples=10, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
@given(st.lists(st.tuples(st.integers(1, 6), st.sets(st.integers(0, 5))), max_size=3))
def test_any_history_of_runs_gives_the_same_files(tiny, expected, tmp_path_factory, history):
    path = tmp_path_factory.mktemp("history")
    for samples, only in history:
        fill(path, tiny(samples=samples), only=[index for index in only if index < samples])
    fill(path, tiny())
    assert digests(path) == expected


@pytest.mark.parametrize("job", ["create", "extend", "overwrite"])
def test_a_kill_between_any_two_steps_is_recovered(tiny, expected, tmp_path, store_dir, monkeypatch, job):
    if job != "create":
        fill(store_dir, tiny(samples=3, seed=3 if job == "extend" else 4))
    recipe, moments = tiny(), itertools.count()

    def copy_first(step):
        def stepped(*args, **options):
            # A copy of the folder as it stands is what a kill would leave.
            killed = tmp_path / f"killed{next(moments)}"
            shutil.copytree(store_dir, killed, ignore=shutil.ignore_patterns("lease"))
            return step(*args, **options)

        return stepped

    with monkeypatch.context() as patch:
        for name in ("replace", "rmdir"):
            patch.setattr(os, name, copy_first(getattr(os, name)))
        fill(store_dir, recipe, overwrite=job == "overwrite")

    killed = [tmp_path / f"killed{moment}" for moment in range(next(moments))]
    assert len(killed) > 30
    for moment, path in enumerate(killed):
        if job == "overwrite" and moment % 4 == 0:  # the very same command
            again = shutil.copytree(path, tmp_path / f"again{moment}")
            fill(again, recipe, overwrite=True)
            assert digests(again) == expected, moment
        # Only until its first write does a replacement need to be asked for again.
        fill(path, recipe, overwrite=job == "overwrite" and moment == 0)
        assert digests(path) == expected, moment


def test_done_is_written_after_all_else_is_synced(tiny, store_dir, monkeypatch):
    events, replace = [], os.replace
    monkeypatch.setattr(os, "fsync", lambda descriptor: events.append(os.fstat(descriptor).st_ino))
    monkeypatch.setattr(os, "replace", lambda old, new: (events.append(new), replace(old, new)))
    fill(store_dir, tiny())
    flagged = events.index(store_dir / "done/c.0")
    for file in set(store_dir.rglob("c.*")) - {store_dir / "done/c.0"}:
        renamed = events.index(file)
        assert file.stat().st_ino in events[:renamed]
        assert file.parent.stat().st_ino in events[renamed:flagged]


def test_a_task_that_outlives_its_run_changes_nothing(tiny, expected, store_dir):
    recipe = tiny(seed=99)
    with open_store(store_dir, recipe, Layout.of_recipe(recipe, 4)) as old:
        orphan = BlockWriter(old.folder, old.layout, 0).__enter__()
        orphan.write(0, counting_sample(recipe, 0))
        left = old.folder.staging.rename(store_dir.parent / "left")
    (left / "lease").unlink()  # of a process that lives on
    left.rename(old.folder.staging)  # as a killed client leaves it
    fill(store_dir, tiny(), overwrite=True)
    with pytest.raises(RunError, match="lost its claim"):
        orphan.commit()
    orphan.close()
    assert digests(store_dir) == expected


@pytest.mark.parametrize("key", ["sequences/input/rf/c.0.0.0.0.0", "parameters/sound_speed/c.0", "done/c.0"])
def test_damage_in_a_file_that_is_rewritten_is_redone_not_hidden(tiny, expected, store_dir, key):
    fill(store_dir, tiny(samples=3))
    (store_dir / key).write_bytes((store_dir / key).read_bytes()[:-9])
    fill(store_dir, tiny())
    assert digests(store_dir) == expected


def test_the_stored_block_wins_and_a_store_never_shrinks(tiny, expected, store_dir):
    fill(store_dir, tiny(samples=2))
    fill(store_dir, tiny(), block=1)
    fill(store_dir, tiny(samples=1), block=16)
    assert digests(store_dir) == expected


def test_recording_a_sample_of_a_million_touches_one_small_file_an_array(tiny, store_dir):
    recipe = tiny(samples=1_000_000)
    layout = Layout.of_recipe(recipe, 4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda path: type("Disk", (), {"free": 10**15}))
        fill(store_dir, recipe, only=[999_999])
    assert all(len(list((store_dir / array.path).glob("c.*"))) == 1 for array in layout.arrays)
    assert sum(file.stat().st_size for file in store_dir.rglob("c.*")) < 300_000
    speeds = zarr.open_group(store_dir, mode="r")["parameters/sound_speed"][-2:]
    np.testing.assert_array_equal(speeds, [np.nan, recipe.draw(999_999).conditions.sound_speed])


def test_a_killed_runs_partial_files_do_not_count_against_its_replacement(
    tiny, expected, store_dir, monkeypatch
):
    fill(store_dir, tiny(seed=4), only=[])
    (store_dir / "done/.staging-dead").mkdir()
    (store_dir / "done/.staging-dead/part").write_bytes(bytes(Layout.of_recipe(tiny(), 4).stored_bytes(6)))
    monkeypatch.setattr(shutil, "disk_usage", lambda path: type("Disk", (), {"free": 0}))
    fill(store_dir, tiny(), overwrite=True)
    assert digests(store_dir) == expected
