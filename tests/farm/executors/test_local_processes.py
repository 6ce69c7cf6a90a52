"""Real processes on the local cluster, stopped as people and machines stop them."""

import asyncio
import json
import signal
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest

import sirfarm
from sirfarm.data.info import describe_store
from sirfarm.recipe import load_recipe
from tests.farm.runs import begin, is_gone, wait_for_progress, wait_until
from tests.stores import digests, fill

SAMPLES = 160


@contextmanager
def running(folder, workers):
    command = [sys.executable, "-m", "sirfarm", "generate", "tiny.toml", "--json"]
    process = psutil.Popen(
        [*command, f"--samples={SAMPLES}", f"--workers={workers}"],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # ignored in background jobs
    )
    with process:
        try:
            yield process
        finally:
            if process.poll() is None:
                process.kill()


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """One worker's files, made from a script that has no guard for its main module."""
    folder = tmp_path_factory.mktemp("undisturbed")
    store = begin(folder)
    script = f"import sirfarm\nprint(sirfarm.generate('tiny.toml', samples={SAMPLES}, workers=1).done)"
    (folder / "script.py").write_text(script)
    result = subprocess.run(
        [sys.executable, "script.py"], cwd=folder, capture_output=True, text=True, timeout=300
    )
    assert result.stdout == f"{SAMPLES}\n", result.stderr
    lines = [
        line for line in result.stderr.splitlines() if not line.startswith(("Using the CPU", "Compiling"))
    ]
    assert all(f"/{SAMPLES} samples" in line for line in lines)
    return digests(store)


@pytest.mark.extra
def test_two_workers_resume_after_ctrl_c_and_kill_to_the_same_files(undisturbed, tmp_path):
    store = begin(tmp_path)
    for stop, status in ((signal.SIGINT, 1), (signal.SIGKILL, -signal.SIGKILL)):
        with running(tmp_path, 2) as process:
            wait_for_progress(process, store)
            workers = process.children()
            process.send_signal(stop)
            errors = process.communicate(timeout=120)[1]
        assert process.returncode == status
        assert "Traceback" not in errors
        assert ("Interrupted" in errors) == (stop == signal.SIGINT)
        assert len(workers) == 2
        wait_until(lambda workers=workers: all(map(is_gone, workers)))
    done = describe_store(store)["done"]
    assert 0 < done < SAMPLES
    with running(tmp_path, 2) as process:
        assert json.loads(process.communicate(timeout=300)[0])["generated"] == SAMPLES - done
    assert digests(store) == undisturbed


def test_a_run_listens_on_loopback_excludes_others_and_replaces_a_dead_worker(undisturbed, tmp_path):
    store = begin(tmp_path)
    with running(tmp_path, 1) as process:
        wait_for_progress(process, store)
        (worker,) = process.children()
        for own in (process, worker):
            sockets = own.net_connections()
            assert any(socket.status == psutil.CONN_LISTEN for socket in sockets)
            assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}
        worker.kill()
        with pytest.raises(sirfarm.InputError, match="in use"):
            fill(store, load_recipe(tmp_path / "tiny.toml"))
        errors = process.communicate(timeout=300)[1]
    assert process.returncode == 0, errors
    assert digests(store) == undisturbed


def test_it_runs_inside_an_event_loop_as_in_a_notebook(tiny_file, store_dir, capfd):
    async def cell():
        return sirfarm.generate(tiny_file, store_dir, progress=False)

    before = psutil.Process().children()
    assert asyncio.run(cell()).done == 6
    assert psutil.Process().children() == before
    assert capfd.readouterr() == ("", "")
