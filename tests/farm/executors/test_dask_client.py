"""Finding a scheduler, and sizing a local cluster."""

import dataclasses
import json
import socket
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest

import sirfarm
from sirfarm.farm import admission
from sirfarm.farm.executors import dask_client
from sirfarm.farm.plan import load_plan
from tests.farm.runs import dask_cluster, wait_until
from tests.stores import digests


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


def test_a_scheduler_that_is_still_starting_is_waited_for(capsys, tiny_file, store_dir):
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        socket.socket() as reserved,
        ThreadPoolExecutor() as pool,
    ):
        reserved.bind(("127.0.0.1", 0))
        port = reserved.getsockname()[1]
        run = pool.submit(sirfarm.generate, tiny_file, store_dir, scheduler=f"tcp://127.0.0.1:{port}")
        wait_until(lambda: run.done() or "Waiting for the scheduler" in capsys.readouterr().err)
        reserved.close()
        with dask_cluster(1, scheduler_port=port):
            assert run.result(120).done == 6
