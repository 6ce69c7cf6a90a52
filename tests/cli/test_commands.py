import json
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from sirfarm.cli import main
from tests.stores import fill


@pytest.fixture
def run(tiny_file, monkeypatch):
    monkeypatch.chdir(tiny_file.parent)
    # generate sets up its process, which here is pytest's.
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("sirfarm.farm.executors.local_processes.ONE_THREAD", {})
    return lambda line: CliRunner().invoke(main, line.split(), catch_exceptions=False)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "sirfarm", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "numba", "dask", "zarr", "pydantic", "rich"}
    assert all(name in result.stdout for name in ("generate", "plan", "info", "init"))


def test_init_lists_and_copies_but_never_replaces(run):
    assert "quickstart" in run("init").stdout
    assert run("init quickstart").exit_code == run("init quickstart").exit_code == 0
    assert run("plan quickstart.toml").exit_code == 0
    Path("quickstart.toml").write_text("mine")
    assert run("init quickstart").exit_code == 2
    assert Path("quickstart.toml").read_text() == "mine"


def test_plan_foretells_what_generate_writes_and_info_finds(run):
    plan = json.loads(run("plan tiny.toml --samples 40 --json").stdout)
    assert plan["cpu_seconds"] > 0
    assert not Path("tiny.zarr").exists()
    made = run("generate tiny.toml --samples 40 --backend cpu")
    assert made.exit_code == 0
    (closing,) = made.stdout.splitlines()
    assert "tiny.zarr: 40 of 40 samples" in closing
    info = json.loads(run("info tiny.zarr --json").stdout)
    assert info["complete"]
    assert info["arrays"] == plan["arrays"]
    assert info["bytes"] == pytest.approx(plan["bytes"], rel=0.05)


def test_info_on_an_incomplete_store_reports_and_exits_1(run, tiny):
    fill(Path("tiny.zarr").absolute(), tiny(), only=[1])
    result = run("info tiny.zarr")
    assert result.exit_code == 1
    assert "1 of 6 done" in result.stdout
    assert "sequences/target/rf" in result.stdout


def test_a_store_in_place_of_its_recipe_is_named(run, tiny):
    fill(Path("tiny.zarr").absolute(), tiny(), only=[1])
    result = run("generate tiny.zarr --overwrite")
    assert result.exit_code == 2
    assert "a store, not a recipe" in result.stderr


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("generate absent.toml", "absent.toml"),
        ("generate tiny", "Did you mean tiny.toml?"),
        ("plan quickstart.toml", "sirfarm init quickstart"),
        ("generate tiny.toml --workers 0", "--workers"),
        ("generate tiny.toml --samples 0", "samples"),
        ("generate tiny.toml --scheduler absent.json", "absent.json"),
        ("generate tiny.toml --scheduler tiny.toml", "holds no address"),
        ("generate tiny.toml --scheduler absent.json --workers 2", "only one"),
        ("generate tiny.toml -o . --overwrite", "not a sirfarm store"),
        ("plan absent.toml --json", "absent.toml"),
        ("info absent.zarr", "does not exist"),
        ("info tiny.toml", "not a sirfarm store"),
        ("init ../tiny", "quickstart"),
    ],
)
def test_bad_input_exits_2_names_the_cause_and_writes_nothing(run, line, named):
    result = run(line)
    assert (result.exit_code, result.stdout) == (2, "")
    assert named in result.stderr
    assert [path.name for path in Path().iterdir()] == ["tiny.toml"]
