"""Workers that are unfit for a run, and schedulers that are late."""

import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from distributed import Client, LocalCluster

import sirfarm
from sirfarm.data.info import describe_store
from sirfarm.data.storage.local_disk import DiskSession
from sirfarm.errors import RunError
from sirfarm.farm import admission
from sirfarm.farm.executors import dask_client
from tests.farm.test_local_cluster import wait_until


def dask_cluster(workers, **options):
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    return LocalCluster(n_workers=workers, threads_per_worker=1, processes=False, **places, **options)


@pytest.fixture
def newer_client(monkeypatch):
    terms = admission._terms
    monkeypatch.setattr(admission, "_terms", lambda plan: replace(terms(plan), version="99.0"))


@pytest.fixture
def unshared_store(monkeypatch):
    monkeypatch.setattr(DiskSession, "is_held", lambda self: False)
    monkeypatch.setattr(DiskSession, "require_held", lambda self: None)


def test_another_version_is_refused_before_anything_is_written(newer_client, tiny_file, store_dir):
    with dask_cluster(1) as dask, pytest.raises(sirfarm.InputError, match=r"and the client 99\.0"):
        sirfarm.generate(tiny_file, store_dir, scheduler=dask.scheduler_address)
    assert not store_dir.exists()


def test_a_worker_without_the_store_is_named_before_any_task(unshared_store, tiny_file, store_dir):
    with dask_cluster(1) as dask:
        with pytest.raises(RunError, match="cannot see this run's store"):
            sirfarm.generate(tiny_file, store_dir, scheduler=dask.scheduler_address)
        assert not dask.scheduler.n_tasks


@pytest.mark.parametrize(
    ("fault", "words"),
    [("newer_client", "has sirfarm"), ("unshared_store", "cannot see"), (None, "limited to 100 MB")],
)
def test_an_unfit_worker_that_joins_later_stops_the_run(
    request, monkeypatch, fault, words, tiny_file, store_dir
):
    if fault:
        request.getfixturevalue(fault)
    monkeypatch.setattr(admission, "_HOLD_SECONDS", 1)
    with (
        ThreadPoolExecutor() as pool,
        dask_cluster(0, memory_limit=0 if fault else "100MB") as dask,
        Client(dask, set_as_default=False) as client,
    ):
        run = pool.submit(sirfarm.generate, tiny_file, store_dir, client=client)
        wait_until(lambda: run.done() or dask.scheduler.tasks)
        dask.scale(1)
        with pytest.raises(RunError, match=words):
            run.result(60)
    assert describe_store(store_dir)["done"] == 0


def test_a_scheduler_that_is_still_starting_is_waited_for(monkeypatch, capsys, tiny_file, store_dir):
    monkeypatch.setattr(dask_client, "_CONNECT_SECONDS", 1)
    with socket.socket() as reserved, ThreadPoolExecutor() as pool:
        reserved.bind(("127.0.0.1", 0))
        port = reserved.getsockname()[1]
        run = pool.submit(sirfarm.generate, tiny_file, store_dir, scheduler=f"tcp://127.0.0.1:{port}")
        wait_until(lambda: run.done() or "Waiting for the scheduler" in capsys.readouterr().err)
        reserved.close()
        with dask_cluster(1, scheduler_port=port):
            assert run.result(120).done == 6
