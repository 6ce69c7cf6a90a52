"""The program of a job."""

import asyncio
import os
import socket
import subprocess
import sys
import time

from distributed import Client, Scheduler, Worker

from sirfarm.farm import node

TWO_GPUS = """
import os, time
from sirfarm.farm.gpu import discovery
from sirfarm.farm import node

async def serve(orders, host, threads):
    orders_seen = f"{os.environ['CUDA_VISIBLE_DEVICES']}:{discovery.slot.gpu}\\n"
    os.write(1, orders_seen.encode())
    time.sleep(600)

discovery.find_gpus, node.serve = lambda share: discovery.Gpus(range(2)), serve
node.main()
"""


def test_a_job_feeds_each_gpu_and_gives_its_other_cores_cpu_workers():
    with socket.create_server(("127.0.0.1", 0)) as scheduler:
        orders = ["--job=1", "--cores=5", "--gpus=2", "--gpu-workers=2", "--work=600", "--margin=1"]
        orders.append(f"--began={time.time():.0f}")
        with subprocess.Popen(
            [sys.executable, "-c", TWO_GPUS, f"--scheduler=127.0.0.1:{scheduler.getsockname()[1]}", *orders],
            env=os.environ | {"CUDA_VISIBLE_DEVICES": "4,6"},
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        ) as job:
            try:
                assert sorted(job.stdout.readline().strip() for _ in range(5)) == [
                    "4,6:None",
                    "4:0",
                    "4:0",
                    "6:1",
                    "6:1",
                ]
            finally:
                os.killpg(job.pid, 9)


def test_a_retiring_worker_finishes_its_task_and_hands_over_the_result():
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}

    async def scene():
        async with (
            Scheduler(port=0, **places) as scheduler,
            Worker(scheduler.address, nthreads=1, memory_limit=0, **places) as old,
            Client(scheduler.address, asynchronous=True, set_as_default=False) as client,
        ):
            task = client.submit(time.sleep, 0.5)
            await node.until(lambda: old.state.executing_count, 60)
            async with Worker(scheduler.address, nthreads=1, **places) as new:
                await node.retire(old, margin=10)
                assert list(scheduler.workers) == [new.address]
                assert (task.key in new.data, new.state.executed_count) == (True, 0)

    asyncio.run(scene())
