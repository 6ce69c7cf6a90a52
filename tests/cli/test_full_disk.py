"""Commands whose writes the kernel refuses, as it does on a full disk."""

import resource
from contextlib import contextmanager

import pytest
from click.testing import CliRunner

from sirfarm.cli import main
from tests.stores import fill


@contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    monkeypatch.chdir(tmp_path / "out")
    return tmp_path / "out"


@pytest.mark.parametrize("size", [0, 100])
def test_init_leaves_no_file_and_works_once_there_is_room(folder, size):
    with room_for(size):
        result = CliRunner().invoke(main, ["init", "quickstart"])
    assert result.exit_code == 2
    assert "quickstart.toml cannot be written: File too large. Free some space" in result.output
    assert not list(folder.iterdir())
    assert CliRunner().invoke(main, ["init", "quickstart"]).exit_code == 0


def test_preview_leaves_no_file_and_keeps_the_old_picture(folder, tiny, store_dir):
    fill(store_dir, tiny(), block=2)
    command = ["preview", str(store_dir), "-o"]
    assert CliRunner().invoke(main, [*command, "old.png"]).exit_code == 0
    picture = (folder / "old.png").read_bytes()
    for name in ("old.png", "new.png"):
        with room_for(100):
            result = CliRunner().invoke(main, [*command, name])
        assert result.exit_code == 2
        assert f"{name} cannot be written: File too large. Free some space" in result.output
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == {"old.png": picture}
