"""Externally managed workers that cannot take part in a run."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from distributed import Client

import sirfarm
from sirfarm.data.info import describe_store
from sirfarm.data.storage.local_disk import DiskSession
from sirfarm.errors import RunError
from sirfarm.farm.admission import check_workers
from sirfarm.farm.plan import load_plan
from tests.farm.runs import dask_cluster, wait_until

OTHER_VERSION = {"processes": True, "preload": ["import sirfarm; sirfarm.__version__ = '99.0'"]}


@pytest.fixture
def unshared_store(monkeypatch):
    monkeypatch.setattr(DiskSession, "is_held", lambda self: False)
    monkeypatch.setattr(DiskSession, "require_held", lambda self: None)


def test_another_version_is_refused_before_anything_is_written(tiny_file, store_dir):
    with (
        dask_cluster(1, **OTHER_VERSION) as dask,
        pytest.raises(sirfarm.InputError, match=r"has sirfarm 99\.0"),
    ):
        sirfarm.generate(tiny_file, store_dir, scheduler=dask.scheduler_address)
    assert not store_dir.exists()


def test_a_worker_without_the_store_is_named_before_any_task(unshared_store, tiny_file, store_dir):
    with dask_cluster(1) as dask:
        with pytest.raises(RunError, match="cannot see this run's store"):
            sirfarm.generate(tiny_file, store_dir, scheduler=dask.scheduler_address)
        assert not dask.scheduler.n_tasks


@pytest.mark.parametrize(
    ("options", "words"),
    [({}, "cannot see"), ({"memory_limit": "100MB"}, "limited to 100 MB")],
)
def test_an_unfit_worker_that_joins_later_stops_the_run(request, options, words, tiny_file, store_dir):
    if not options:
        request.getfixturevalue("unshared_store")
    with (
        ThreadPoolExecutor() as pool,
        dask_cluster(0, **options) as dask,
        Client(dask, set_as_default=False) as client,
    ):
        run = pool.submit(sirfarm.generate, tiny_file, store_dir, client=client)
        wait_until(lambda: run.done() or dask.scheduler.tasks)
        dask.scale(1)
        with pytest.raises(RunError, match=words):
            run.result(60)
    assert describe_store(store_dir)["done"] == 0


def test_a_task_beyond_a_workers_memory_is_refused(client, tiny_file):
    plan = replace(load_plan(tiny_file), memory=5 * 10**9)
    with pytest.raises(sirfarm.InputError, match=r"tiny\.toml: .* 5 GB .* limited to 4 GB"):
        check_workers(client, plan)
