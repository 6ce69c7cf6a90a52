"""Runs that lose workers, their scheduler or their disk."""

import errno
import subprocess
import sys
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import pytest
from distributed import Client, KilledWorker, get_worker

import sirfarm
from sirfarm.data.ledger import Ledger
from sirfarm.farm import retry, tasks
from sirfarm.farm.gpu.backend_choice import Choice
from sirfarm.farm.streaming.stream_tasks import StreamContext
from sirfarm.farm.worker_plugin import RunContext
from tests.farm.runs import dask_cluster
from tests.stores import digests, fill


@pytest.mark.extra
def test_real_processes_struck_at_seeded_moments_resume_to_the_same_files():
    faults = [
        "worker",
        "client",
        "sigterm",
        "scheduler",
        "preemption",
        "full-worker",
        "full-workers",
        "full-client",
        "failed-writes+labels",
        "damage+labels",
    ]
    result = subprocess.run(
        [sys.executable, "-m", "benchmarks.faults", f"--rounds={len(faults)}", *faults],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert f"All {len(faults)} stores equal" in result.stdout


@pytest.fixture
def finish(client, tiny, tiny_file, tmp_path):
    """Generate with whatever faults are scripted by then, and require an undisturbed run's files."""
    for name in "ab":
        fill(tmp_path / name, tiny(), block=2, only=[])
    sirfarm.generate(tiny_file, tmp_path / "a", client=client)

    def run(on=client):
        assert sirfarm.generate(tiny_file, tmp_path / "b", client=on).failures == {}
        assert digests(tmp_path / "b") == digests(tmp_path / "a")

    return run


@pytest.fixture
def before_each_block(monkeypatch):
    def install(hook):
        run = tasks.run_block
        monkeypatch.setattr(tasks, "run_block", lambda *given: hook(given[3]) or run(*given))

    return install


@pytest.mark.parametrize("way", ["generate", "stream"])
def test_no_sample_is_blamed_while_idle_workers_die_too(client, tiny_file, store_dir, monkeypatch, way):
    """On a healthy cluster five lost attempts fail a sample. Here every worker is short-lived."""
    attempts, names = count(), count()

    def preempt(*_):
        if next(attempts) < 8:
            raise KilledWorker("task", SimpleNamespace(address="a worker"), 3)
        return Choice("cpu")

    for context in (RunContext, StreamContext):  # every task asks its context for the backend
        monkeypatch.setattr(context, "choose", preempt)
    monkeypatch.setattr(client, "nthreads", lambda: {f"worker {next(names)}": 2})
    if way == "generate":
        assert sirfarm.generate(tiny_file, store_dir, samples=1, client=client).done == 1
    else:
        assert [b["index"].tolist() for b in sirfarm.stream(tiny_file, samples=1, client=client)] == [[0]]
    assert next(attempts) == 9


def test_a_worker_that_cannot_write_does_not_end_the_run(finish, before_each_block, monkeypatch, capfd):
    def broken(_):
        if get_worker().name == 0:
            raise OSError(errno.ESTALE, "Stale file handle")

    before_each_block(broken)
    monkeypatch.setattr(retry, "monotonic", count(0, 1000).__next__)  # every error lasts long
    with (
        dask_cluster(2) as cluster,
        Client(cluster, set_as_default=False) as pair,
    ):
        finish(pair)
    assert "is retried: [Errno 116] Stale file handle" in capfd.readouterr().err


def test_errors_that_pass_are_outlasted_by_a_lone_worker_and_the_client(
    finish, before_each_block, monkeypatch, capfd
):
    def fail_twice(calls):
        if next(calls) < 2:
            raise OSError(errno.EIO, "Input/output error")

    blocks, updates, flush = count(), count(), Ledger.flush
    before_each_block(lambda _: fail_twice(blocks))
    monkeypatch.setattr(Ledger, "flush", lambda ledger: fail_twice(updates) or flush(ledger))
    finish()
    assert next(blocks) > 2 and next(updates) > 2  # each failed twice, and was then tried again
    notes = capfd.readouterr().err
    assert "its task is retried: [Errno 5]" in notes
    assert "Writing failed and is retried: [Errno 5]" in notes


def test_a_disk_that_is_full_at_the_last_flush_is_named_and_the_run_resumes(
    finish, client, tiny_file, tmp_path, monkeypatch
):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Ledger, "flush_if_due", lambda _: None)
        patch.setattr(Ledger, "flush", full)
        with pytest.raises(sirfarm.RunError, match=r"No space left.*Free some space.*resumes") as caught:
            sirfarm.generate(tiny_file, tmp_path / "b", client=client)
    assert str(tmp_path / "b") in str(caught.value)
    finish()
