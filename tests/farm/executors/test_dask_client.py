"""Finding the user's scheduler, and keeping others out of our own."""

import asyncio
import json
import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import psutil
import pytest
from distributed import Security
from distributed.core import rpc

import sirfarm
from sirfarm.farm.executors import dask_client
from sirfarm.farm.executors.keys import new_key, security_for
from sirfarm.farm.executors.local_processes import WorkerProcesses
from sirfarm.farm.executors.resources import Slot
from tests.farm.runs import dask_cluster, wait_until
from tests.stores import digests


def test_a_scheduler_is_found_by_address_or_file(client, tiny_file, tmp_path):
    address = client.scheduler.address
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": address}))
    sirfarm.generate(tiny_file, tmp_path / "a", scheduler=address)
    sirfarm.generate(tiny_file, tmp_path / "b", scheduler=tmp_path / "scheduler.json")
    assert digests(tmp_path / "a") == digests(tmp_path / "b")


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


def test_a_local_run_accepts_only_its_own_key():
    async def identity(address, security):
        async with rpc(address, connection_args=security.get_connection_args("client"), timeout=0.3) as peer:
            return await peer.identity()

    path = list(sys.path)
    with WorkerProcesses() as processes:
        processes.start([Slot()])
        with dask_client.local_client(processes) as client:
            client.wait_for_workers(1, timeout=120)
            key, ((worker, process),) = client.security.tls_client_key, client.run(os.getpid).items()
            # This peer trusts the run's certificate, so it is the listener that has to turn it away.
            other = new_key()
            stranger = Security(tls_ca_file=key, tls_client_cert=other, tls_client_key=other)
            for address in (client.scheduler.address, worker):
                assert asyncio.run(identity(address, security_for(key)))["type"]
                for attempt in ((address, stranger), (address.replace("tls", "tcp"), security_for(None))):
                    with pytest.raises(OSError):
                        asyncio.run(identity(*attempt))
            child = psutil.Process(process)
            assert "PRIVATE KEY" not in str([child.cmdline(), child.environ()])
            assert [s.status for s in child.net_connections()].count(psutil.CONN_LISTEN) == 1
            assert sys.path == path
