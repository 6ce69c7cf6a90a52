"""Runs through real Slurm daemons."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

import sirfarm
from sirfarm.data.info import describe_store
from tests.farm.batch.slurm import PATH, PROGRAMS, running_slurm
from tests.farm.runs import begin, wait_for_progress, wait_until
from tests.needs import need
from tests.stores import digests

EXAMPLES = Path(__file__).parents[3] / "deploy/slurm"
SAMPLES = 80
ENDLESS = 20_000


@pytest.fixture(scope="module")
def daemons():
    for program in PROGRAMS:
        need(shutil.which(program, path=PATH), program)
    need(os.geteuid() == 0, "a Slurm that runs without root")
    need(subprocess.run(["unshare", "--net", "true"]).returncode == 0, "support for network namespaces")
    with running_slurm() as slurm:
        yield slurm


@pytest.fixture
def slurm(daemons):
    yield daemons
    daemons.clear()


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "Zoë's données $HOME 100%j"
    folder.mkdir()
    begin(folder)
    return folder


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    store = begin(tmp_path_factory.mktemp("local"))
    sirfarm.generate(store.with_suffix(".toml"), store, samples=SAMPLES, workers=1, progress=False)
    return digests(store)


@contextmanager
def generating(slurm, folder, samples=SAMPLES, **keys):
    """From the example's file, cut down to this machine."""
    text = (EXAMPLES / "cpu.toml").read_text()
    for key, value in ({"jobs": 1, "cores": 1, "memory_gb": 2, "interface": "lo"} | keys).items():
        text = re.sub(rf"(?m)^{key} = .*", "", text) + f"{key} = {json.dumps(value)}\n"
    (folder / "cluster.toml").write_text(text)
    with slurm.start(
        *("env", "SQUEUE_PARTITION=absent", "SCANCEL_PARTITION=absent"),  # which must hide no job
        *(sys.executable, "-m", "sirfarm", "generate", "tiny.toml", "--cluster=cluster.toml"),
        f"--samples={samples}",
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                process.kill()


def ending(process):
    errors = process.communicate(timeout=180)[1]
    assert "Traceback" not in errors
    return process.returncode, errors


def ports(slurm):
    """Of everything that listens in the namespace, but for Slurm's own daemons."""
    rows = slurm.run("ss", "--listening", "--tcp", "--numeric", "--no-header").splitlines()
    return {row.split()[3] for row in rows} - {"127.0.0.1:6817", "127.0.0.1:6818"}


def test_a_run_in_which_a_job_is_cancelled_equals_a_local_one(slurm, folder, local):
    with generating(slurm, folder, cores=2) as process:
        wait_for_progress(process, folder / "tiny.zarr")
        (job,) = slurm.jobs()
        slurm.run("scancel", job)
        assert describe_store(folder / "tiny.zarr")["done"] < SAMPLES
        (keys,) = folder.glob("sirfarm-jobs/*/keys.pem")
        assert (keys.stat().st_mode & 0o777, keys.parent.stat().st_mode & 0o777) == (0o600, 0o700)
        assert ending(process)[0] == 0
    assert digests(folder / "tiny.zarr") == local
    assert (keys.parent / "job-2.log").exists()
    assert not keys.exists()
    assert not slurm.jobs()


def test_workers_retire_and_are_replaced_and_end_with_a_killed_client(slurm, folder):
    with generating(slurm, folder, ENDLESS, walltime_min=1, margin_min=0.8) as process:
        wait_until(lambda: process.poll() is not None or list(folder.glob("sirfarm-jobs/*/job-2.log")))
        (log,) = folder.glob("sirfarm-jobs/*/job-1.log")
        assert log.read_text().endswith("All workers have retired.\n")
        wait_for_progress(process, folder / "tiny.zarr")
        process.kill()
    wait_until(lambda: not slurm.jobs())
    assert "cannot reach the scheduler" in max(log.parent.glob("job-?.log")).read_text()


def test_only_tls_listens_and_ctrl_c_cancels_the_jobs(slurm, folder):
    with generating(slurm, folder, ENDLESS) as process:
        wait_for_progress(process, folder / "tiny.zarr")
        listening = ports(slurm)
        assert len(listening) == 2  # the scheduler and the worker
        for address in listening:
            assert address.startswith("127.0.0.")
            greeting = slurm.run("openssl", "s_client", "-connect", address, stdin=subprocess.DEVNULL)
            assert "CN = sirfarm" in greeting.replace("CN=", "CN = ")
        process.send_signal(signal.SIGINT)
        status, errors = ending(process)
    assert (status, "Interrupted" in errors) == (1, True)
    assert not slurm.jobs()
    assert not list(folder.glob("sirfarm-jobs/*/keys.pem"))


def test_pending_jobs_are_no_more_than_the_work_and_are_named_and_cancelled(slurm, folder):
    with generating(slurm, folder, samples=6, jobs=50, cores=2, queue="closed") as process:
        assert "2 jobs pending in the queue" in next(line for line in process.stderr if "waiting" in line)
        assert len(slurm.jobs("PD")) == 2  # for three blocks
        process.terminate()
        assert ending(process)[0] == 1
    assert not slurm.jobs()


def test_jobs_that_die_at_start_end_the_run_with_their_log(slurm, folder):
    with generating(slurm, folder, python="/no such/python") as process:
        status, errors = ending(process)
    assert status == 1
    assert "/no such/python: No such file" in errors
    assert len(list(folder.glob("sirfarm-jobs/*/job-?.log"))) == 3


def test_a_refusal_is_in_the_queues_words_and_writes_nothing(slurm, folder):
    before = digests(folder / "tiny.zarr")
    with generating(slurm, folder, queue="très; long") as process:
        status, errors = ending(process)
    assert status == 2
    assert "invalid partition specified: très; long" in errors
    assert digests(folder / "tiny.zarr") == before
    assert not (folder / "sirfarm-jobs").exists()


def test_the_example_of_one_allocation_equals_a_local_run(slurm, folder, local, tmp_path):
    log = tmp_path / "log"
    script = [EXAMPLES / "allocation.sbatch", "tiny.toml", f"--samples={SAMPLES}"]
    job = slurm.run("sbatch", "--parsable", "--ntasks=2", f"--output={log}", *script, cwd=folder).strip()
    wait_until(lambda: not slurm.jobs("PD,R,CG"))
    assert job in slurm.jobs("COMPLETED"), log.read_text()
    assert "tls://127.0.0." in log.read_text()
    assert digests(folder / "tiny.zarr") == local
    assert not list(folder.glob("sirfarm-keys.*"))
