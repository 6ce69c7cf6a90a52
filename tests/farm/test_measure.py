"""Most tests replace the clock and the samples, so that nothing depends on speed."""

import json
from pathlib import Path

import pytest
from click.testing import CliRunner
from numba import njit
from numba.extending import overload

from sirfarm.cli import main
from sirfarm.farm import measure
from sirfarm.farm.plan import load_plan
from tests.stores import TINY


@pytest.fixture
def timed(monkeypatch, tiny_file):
    """Measure samples that take these seconds in turn. Returns the facts, and the indices that were made."""

    def run(seconds, samples=1000, work=lambda clock: None):
        clock, made = [0.0], []

        def make_sample(plan, index, warn):
            clock[0] += seconds[min(len(made), len(seconds) - 1)]
            made.append(index)
            work(clock)

        monkeypatch.setattr(measure, "process_time", lambda: clock[0])
        monkeypatch.setattr(measure, "make_sample", make_sample)
        return measure.measure(load_plan(tiny_file, samples=samples), note=lambda text: None), made

    return run


def test_the_set_up_is_paid_once_and_each_other_sample_counts(timed):
    facts, made = timed([9, 2])
    assert len(set(made)) == 4
    assert (facts["measured"]["seconds"], facts["measured"]["setup_seconds"]) == (2, 7)
    assert facts["cpu_seconds"] == pytest.approx(2007, rel=1e-3)


@pytest.mark.parametrize(
    ("seconds", "samples", "count"),
    [([100], 1000, 1), ([1e-3], 1000, 50), ([0.1, 1] * 30, 1000, 50), ([1], 3, 2), ([1], 1, 1)],
)
def test_uneven_samples_are_timed_for_longer_within_limits(timed, seconds, samples, count):
    facts, made = timed(seconds, samples)
    assert facts["measured"]["samples"] == count and max(made) < samples


def test_compiling_is_left_out(timed):

    def compile_slowly(clock):
        def stub(): ...

        @overload(stub)
        def _():
            clock[0] += 100
            return lambda: 0

        njit(lambda: stub())()

    facts, _ = timed([30], samples=2, work=compile_slowly)
    assert (facts["measured"]["seconds"], facts["measured"]["setup_seconds"]) == (30, 0)


def test_the_command_makes_real_samples_and_writes_nothing(tiny_file, monkeypatch):
    monkeypatch.chdir(tiny_file.parent)
    model, found = (
        json.loads(CliRunner().invoke(main, ["plan", "tiny.toml", "--json", *more]).stdout)
        for more in ([], ["--measure"])
    )
    assert model["measured"] is None and found["measured"]["model_cpu_seconds"] == model["cpu_seconds"]
    assert found["cpu_seconds"] >= 6 * found["measured"]["seconds"] > 0
    assert {key for key in model if model[key] != found[key]} == {"cpu_seconds", "measured"}
    assert (
        "on one core of this machine"
        in CliRunner().invoke(main, "plan tiny.toml --measure --samples 1").stdout
    )
    assert list(Path().iterdir()) == [Path("tiny.toml")]


def test_a_sample_that_fails_is_named(tiny_file):
    part = '[[phantom.parts]]\nkind = "python"\nfunction = "rare.py:f"\n'
    tiny_file.write_text(TINY + part + "arguments = { u = { uniform = [0, 1] } }")
    code = "def f(rng, box, u):\n    assert u == 0.5, 'off centre'\n    return box.mean(0)[None], [1.0]\n"
    tiny_file.with_name("rare.py").write_text(code)
    result = CliRunner().invoke(main, ["plan", str(tiny_file), "--measure"])
    assert result.exit_code == 1 and "failed" in result.stderr and "off centre" in result.stderr
