"""Runs that lose workers, their scheduler or their disk."""

import errno
import subprocess
import sys
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import pytest
from distributed import Client, KilledWorker, LocalCluster, get_worker

import sirfarm
from sirfarm.data.format.layout import Layout, fixed_arrays
from sirfarm.data.ledger import Ledger
from sirfarm.farm import progress, retry, tasks
from sirfarm.farm.gpu.backend_choice import Choice
from sirfarm.farm.plan import load_plan
from sirfarm.farm.streaming.stream_tasks import StreamContext
from sirfarm.farm.worker_plugin import RunContext
from tests.stores import TINY, digests, fill

FAULTY = """
[acquisition]
aberration = { rms_ns = { uniform = [10, 30] }, correlation_length_mm = { uniform = [3, 6] } }
gains = { deviation_db = { uniform = [0, 1] } }
dead_elements = { count = { integers = [0, 3] } }
noise = { snr_db = { uniform = [10, 40] } }
tgc = { slope_db_cm = { uniform = [2, 4] } }
"""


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
    monkeypatch.setattr(retry, "_TOLERATED_SECONDS", (0, 0))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as pair,
    ):
        finish(pair)
    assert "is tried again: [Errno 116] Stale file handle" in capfd.readouterr().err


def test_errors_that_pass_are_outlasted_by_a_lone_worker_and_the_client(
    finish, before_each_block, monkeypatch, capfd
):
    def fail_twice(calls):
        if next(calls) < 2:
            raise OSError(errno.EIO, "Input/output error")

    blocks, updates, update = count(), count(), Ledger._update
    before_each_block(lambda _: fail_twice(blocks))
    monkeypatch.setattr(
        Ledger, "_update", lambda *given: (given[2] and fail_twice(updates)) or update(*given)
    )
    finish()
    assert next(blocks) > 2 and next(updates) > 2  # each failed twice, and was then tried again
    notes = capfd.readouterr().err
    assert "its work is tried again: [Errno 5]" in notes
    assert "Writing failed, and is tried again: [Errno 5]" in notes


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


def test_patience_grows_with_the_run(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(retry, "monotonic", lambda: clock.now)
    errors = retry.ErrorHistory()
    clock.now = 86400
    for worker in "aab":
        errors.add(worker)
    clock.now += 800
    assert not errors.is_persistent(["a", "b"])
    clock.now += 200
    assert errors.is_persistent(["a", "b"])
    assert not errors.is_persistent(["a", "b", "c"])


def test_with_no_workers_the_tally_says_what_it_waits_for(monkeypatch, capsys):
    tally = progress.Progress(10, 0, show=True)
    tally.waiting_for = lambda: "2 queued jobs"
    later = progress.monotonic() + 100
    monkeypatch.setattr(progress, "monotonic", lambda: later)
    tally.refresh(idle=True)
    assert "waiting for 2 queued jobs" in capsys.readouterr().err


@pytest.mark.parametrize("faults", [False, True])
def test_two_sequences_and_two_labels_make_at_most_five_files_a_sample(tiny_file, faults):
    text = TINY.replace("elements = 8", "elements = 128").replace(
        "[-5, 5]", "{ from = -9, to = 9, count = 75 }"
    )
    if faults:
        stored = '\ndtype = "int16"'
        text = text.replace('"plane"', f'"plane"{stored}').replace('"full-matrix"', f'"full-matrix"{stored}')
    tiny_file.write_text(text + FAULTY * faults)
    recipe = load_plan(tiny_file, samples=1000).recipe
    heaviest = Layout.of_recipe(recipe, 1)
    shards = sum(-(-1000 // array.span) for array in heaviest.arrays)
    frame = 3 * (len(heaviest.arrays) + len(fixed_arrays(recipe)))  # more than the metadata and fixed arrays
    assert 4000 < shards + frame <= 5000


def test_light_samples_share_files(tiny, tiny_file, store_dir):
    block = load_plan(tiny_file).layout.block
    fill(store_dir, tiny(samples=40), block=block)
    assert len(list(store_dir.glob("sequences/*/rf/c.*")) + list(store_dir.glob("labels/*/values/c.*"))) == 4
