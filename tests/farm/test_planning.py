import io
import sys

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from sirfarm.farm.plan import count_blocks, load_plan, missing_blocks
from sirfarm.farm.progress import Progress


def test_the_layout_depends_on_neither_samples_nor_seed(tiny_file):
    few, many = load_plan(tiny_file, samples=1, seed=0), load_plan(tiny_file, samples=10**6, seed=5)
    assert [(a.chunk, a.span) for a in few.layout.arrays] == [(a.chunk, a.span) for a in many.layout.arrays]
    assert (few.seconds, few.route, few.regions) == (many.seconds, many.route, many.regions)
    assert many.describe()["cpu_seconds"] == 10**6 * few.seconds + few.setup


def test_light_samples_share_a_task_and_heavy_ones_do_not(tiny_file, tiny):
    assert load_plan(tiny_file).layout.block >= 16
    tiny(
        ("density_per_mm3 = 5", "density_per_mm3 = 10000"),
        ("[4, 7]", "[4, 90]"),
        ("elements = 8", "elements = 64"),
    )
    assert load_plan(tiny_file).layout.block == 1


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.booleans(), min_size=1, max_size=30), st.integers(1, 30), st.integers(1, 8))
def test_each_missing_sample_is_made_once_and_its_done_neighbours_are_kept(flags, samples, size):
    done, samples = np.array(flags), min(samples, len(flags))
    blocks = list(missing_blocks(done, samples, size))
    assert [i for block in blocks for i in block.make] == [i for i in range(samples) if not flags[i]]
    assert len({block.number for block in blocks}) == len(blocks) == count_blocks(done[:samples], size)
    for block in blocks:
        assert list(block.keep) == [i for i, flag in enumerate(flags) if flag and i // size == block.number]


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
