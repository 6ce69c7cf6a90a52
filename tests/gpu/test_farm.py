"""Whole runs through real worker processes, compared with the CPU's."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
import zarr
from click.testing import CliRunner
from distributed import Client

import sirfarm
from sirfarm.cli import main
from sirfarm.data.info import describe_store
from sirfarm.errors import RunError
from sirfarm.farm import plan as planning
from sirfarm.farm.gpu import backend_choice, discovery
from sirfarm.farm.gpu.self_test import gpu_self_test
from sirfarm.farm.tasks import make_sample
from sirfarm.recipe import load_recipe
from tests.farm.runs import dask_cluster, split_samples, wait_until
from tests.gpu import machine
from tests.needs import need
from tests.stores import TINY, fill

RECIPE = TINY.replace("[medium]", "[medium]\nattenuation_db_cm_mhz = 0.5") + (
    '[labels.image]\nkind = "image"\nsequence = "input"\nform = "iq"\npixel_mm = 0.5\n'
)


@pytest.fixture(scope="module")
def fake(tmp_path_factory):
    need(shutil.which("g++"), "g++")
    return machine.build(tmp_path_factory.mktemp("machine"))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tiny.toml").write_text(RECIPE)
    Path("gpus").mkdir()


@pytest.fixture
def cluster(fake):
    """A user's scheduler, and a call that adds a worker which sees these devices."""
    with ExitStack() as stack:
        scheduler = stack.enter_context(dask_cluster(0))
        client = stack.enter_context(Client(scheduler, set_as_default=False))

        def join(*visible):
            command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
            command += ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard"]
            command += ["--no-nanny", "--nthreads=1", "--memory-limit=0"]
            count = len(client.nthreads()) + len(visible)
            for devices in visible:
                worker = subprocess.Popen(command, env=fake | {"CUDA_VISIBLE_DEVICES": devices})
                stack.enter_context(worker)
                stack.callback(worker.kill)
            client.wait_for_workers(count, timeout=120)
            return client

        yield join


def generate(options, environment, visible=None):
    command = [sys.executable, "-m", "sirfarm", "generate", "tiny.toml", *options.split()]
    devices = {} if visible is None else {"CUDA_VISIBLE_DEVICES": visible}
    return subprocess.run(command, env=environment | devices, capture_output=True, text=True, timeout=600)


@contextmanager
def sirfarm_process(line, environment):
    with psutil.Popen(
        [sys.executable, "-m", "sirfarm", *line.split()],
        env=environment | {"CUDA_VISIBLE_DEVICES": "GPU-a,GPU-liar" if "check" in line else "GPU-a"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                process.kill()


def made_by(backend):
    return describe_store("tiny.zarr")["backends"][backend]


def assert_as_on_the_cpu():
    plan, store = planning.load_plan("tiny.toml"), zarr.open_group("tiny.zarr", mode="r")
    for index in range(store["done"].shape[0]):
        for path, values in make_sample(plan, index).items():
            if path.endswith(("/rf", "image/values")):
                assert np.linalg.norm(store[path][index] - values) < 1e-3 * np.linalg.norm(values)
            elif path != "backend":
                np.testing.assert_array_equal(store[path][index], values)


def devices_used():
    """For each process that imported CuPy, the devices that it saw as it computed."""
    return sorted("+".join(set(log.read_text().split())) for log in Path("gpus").iterdir())


@pytest.mark.gpu
def test_a_run_on_real_gpus_gives_the_cpus_dataset():
    result = generate("--backend gpu", dict(os.environ))
    assert result.returncode == 0, result.stderr
    assert describe_store("tiny.zarr")["backends"] == {"cpu": 0, "gpu": 6, "both": 0}
    assert_as_on_the_cpu()


def test_auto_gives_each_gpu_a_worker_and_the_store_tells_who_made_what(fake):
    fill(Path("tiny.zarr").absolute(), load_recipe("tiny.toml"), block=1, only=[])
    assert generate("--backend cpu --samples 1", fake).returncode == 0
    assert devices_used() == []
    result = generate("--workers 2", fake, "GPU-b7,GPU-a3")
    assert result.returncode == 0, result.stderr
    assert devices_used() == ["", "GPU-a3", "GPU-b7"]  # the first only counted them
    assert_as_on_the_cpu()
    made = zarr.open_array("tiny.zarr/backend", mode="r")
    meanings = dict(zip(made.attrs["flag_values"], made.attrs["flag_meanings"].split(), strict=True))
    assert [meanings[code] for code in made[:]] == ["cpu"] + 5 * ["gpu"]
    assert "1 on cpu, 5 on gpu" in CliRunner().invoke(main, "info tiny.zarr").stdout


@pytest.mark.parametrize(
    ("device", "said"),
    [("GPU-liar", "disagree on the direct route by 0.01"), ("GPU-frail", "IllegalAddress")],
)
def test_a_faulty_gpu_stops_the_run_before_it_writes(fake, device, said):
    result = generate("--backend gpu", fake, device)
    assert result.returncode == 1
    assert result.stderr.count(said) == 1
    assert "Traceback" not in result.stderr
    assert not list(Path("tiny.zarr").glob("*/*/rf/c.*"))
    assert describe_store("tiny.zarr")["done"] == 0


def test_auto_feeds_a_gpu_from_several_processes_and_uses_the_remaining_cores(fake):
    fill(Path("tiny.zarr").absolute(), load_recipe("tiny.toml"), block=1, only=[])
    with sirfarm_process("generate tiny.toml --workers 3 --gpu-workers 2 --samples 5000", fake) as process:
        wait_until(lambda: process.poll() is not None or devices_used().count("GPU-a") == 2)
        wait_until(lambda: process.poll() is not None or min(made_by("cpu"), made_by("gpu")) > 0)
        assert (len(process.children()), devices_used().count("GPU-a")) == (3, 2)
        process.terminate()


def test_a_sample_that_the_gpu_cannot_hold_stops_the_run_or_moves_to_the_cpu(emulate, monkeypatch, capsys):
    stand_in = emulate()
    monkeypatch.setattr(discovery, "may_have_gpu", lambda: True)
    assert gpu_self_test(1e-3, images=False) is None
    options = {"gpu_memory_gb": 1.1e-9 * stand_in.peak, "samples": 2}  # enough for the check alone
    Path("tiny.toml").write_text(TINY + "[acquisition]\ntime_samples = 30000\n")
    with dask_cluster(1) as dask, Client(dask, set_as_default=False) as client:
        with pytest.raises(RunError, match=r"^The worker at .* cannot hold a sample.* a limit of"):
            sirfarm.generate("tiny.toml", backend="gpu", client=client, **options)
        assert (stand_in.refusals, stand_in.pool_limit) == (4, 0)  # one sample's attempts
        assert sirfarm.generate("tiny.toml", client=client, **options).done == 2
        assert (made_by("cpu"), stand_in.refusals) == (2, 8)
        (batch,) = sirfarm.stream("tiny.toml", client=client, **options)
    np.testing.assert_array_equal(batch["input"][1], sirfarm.open("tiny.zarr")[1]["input"])
    assert capsys.readouterr().err.count("continues on the CPU") == 2


def test_check_gpu_prints_both_speeds_or_names_the_fault(fake):
    def check(device):
        with sirfarm_process(f"check-gpu --elements 4 --scatterers 20 --device {device}", fake) as process:
            return *process.communicate(timeout=600), process.returncode

    table, _, status = check(0)
    assert status == 0
    for case in ("1 plane wave", "Full matrix"):
        cpu, gpu, ratio, difference = map(
            float, re.search(rf"{case} +(\S+) s +(\S+) s +(\S+) +(\S+)", table).groups()
        )
        assert ratio == pytest.approx(cpu / gpu, rel=0.02)
        assert difference < 1e-3
    for device, expected, said in ((1, 1, "disagree on the direct route"), (2, 2, "No CUDA device")):
        table, errors, status = check(device)
        assert (table, status, said in errors) == ("", expected, True)


def test_with_no_device_gpu_exits_2_and_writes_nothing(fake):
    result = generate("--backend gpu", fake, "")
    assert (result.returncode, result.stdout) == (2, "")
    assert "No CUDA device is visible with CUDA_VISIBLE_DEVICES=''" in result.stderr
    assert not Path("tiny.zarr").exists()


def test_auto_says_once_why_it_passes_over_a_broken_set_up(fake):
    Path("cupy.py").write_text("raise ImportError('libcudart.so.13: no such file')")
    result = generate("--json", fake | {"PYTHONPATH": str(Path.cwd())})
    assert json.loads(result.stdout)["done"] == 6
    (note,) = (line for line in result.stderr.splitlines() if not re.search("samples|Compiling", line))
    assert "Using the CPU" in note
    assert "libcudart.so.13" in note


def test_a_mixed_cluster_shares_a_samples_regions_and_is_refused_for_gpu(cluster, monkeypatch):
    client = cluster("1,0", "")
    with pytest.raises(sirfarm.InputError, match=r"1 of the 2 workers .*\n.*tcp://.*No CUDA device"):
        sirfarm.generate("tiny.toml", client=client, backend="gpu")
    assert not Path("tiny.zarr").exists()
    with monkeypatch.context() as patch:
        split_samples(patch)
        sirfarm.generate("tiny.toml", client=client, samples=1)
    assert describe_store("tiny.zarr")["backends"] == {"cpu": 0, "gpu": 0, "both": 1}
    assert_as_on_the_cpu()


def test_a_worker_that_joins_later_with_no_gpu_stops_the_run(cluster, monkeypatch):
    check = backend_choice.check_gpus
    monkeypatch.setattr(backend_choice, "check_gpus", lambda client: (check(client), cluster("")))
    with pytest.raises(RunError, match=r"The worker at tcp://.* cannot use a GPU\. No CUDA device"):
        sirfarm.generate("tiny.toml", scheduler=cluster("0").scheduler.address, backend="gpu", samples=600)
