import io
import sys

from numba.core import event

import sirfarm
from sirfarm.farm import progress, tasks
from sirfarm.farm.progress import Progress
from tests.farm.runs import wait_until


def test_progress_is_a_bar_in_a_terminal_and_plain_lines_elsewhere(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    for terminal in (False, True):
        stream, clock = io.StringIO(), [0.0]
        stream.isatty = lambda terminal=terminal: terminal
        monkeypatch.setattr(sys, "stderr", stream)
        monkeypatch.setattr("sirfarm.farm.progress.monotonic", lambda clock=clock: clock[0])
        with Progress(100, 10, show=True) as progress:
            clock[0] = 10.0
            progress.advance(30, {})
            progress.refresh(idle=False)
        assert "40/100 samples, 3.0 samples/s, 20.0 s left" in stream.getvalue()
        assert ("\x1b[" in stream.getvalue()) == terminal


def test_time_left_counts_down_between_results_and_grows_in_a_stall(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr("sirfarm.farm.progress.monotonic", lambda: clock[0])
    with Progress(4, 0, show=True) as progress:
        for clock[0], made in ((10, 1), (16, 0), (26, 0)):
            progress.advance(made, {})
            progress.refresh(idle=False)
    assert capsys.readouterr().err.splitlines()[1:] == [
        "1/4 samples, 10.0 s/sample, 30.0 s left",
        "1/4 samples, 10.0 s/sample, 24.0 s left",
        "1/4 samples, 16.0 s/sample, 32.0 s left",
    ]


def test_with_no_workers_progress_says_what_it_waits_for(monkeypatch, capsys):
    tally = progress.Progress(10, 0, show=True)
    tally.waiting_for = lambda: "2 queued jobs"
    later = progress.monotonic() + 100
    monkeypatch.setattr(progress, "monotonic", lambda: later)
    tally.refresh(idle=True)
    assert "waiting for 2 queued jobs" in capsys.readouterr().err


def test_a_run_says_when_its_workers_compile(client, tiny_file, store_dir, monkeypatch, capsys):
    shown, run_block = [], tasks.run_block

    def compile_until_shown(*arguments):
        with event.trigger_event("numba:compile"):
            wait_until(lambda: shown.append(capsys.readouterr().err) or "Compiling kernels" in shown[-1])
        return run_block(*arguments)

    monkeypatch.setattr(tasks, "run_block", compile_until_shown)
    assert sirfarm.generate(tiny_file, store_dir, client=client).done == 6
    assert "samples" not in shown[-1].splitlines()[-1]
