from pathlib import Path

import pytest

import sirfarm
from sirfarm.recipe import load_recipe
from tests.stores import TINY

# All the tests here need more than `make test` installs. Single tests elsewhere carry the marker themselves.
EXTRA = [
    Path(__file__).parent / name
    for name in (
        "deploy",
        "gpu",
        "data/storage/test_azure.py",
        "export/test_peers.py",
        "farm/batch/test_slurm.py",
    )
]

# The quickstart's names and structure, with little to simulate.
REDUCTIONS = {"elements = 128": "elements = 16", "per_cell = 10": "per_cell = 0.1"}


def pytest_itemcollected(item):
    if any(item.path.is_relative_to(path) for path in EXTRA):
        item.add_marker(pytest.mark.extra)


@pytest.fixture(scope="session", autouse=True)
def own_disk_cache(tmp_path_factory):
    """The tests leave the user's cache of skeletons alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SIRFARM_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def quickstart(tmp_path_factory):
    """A folder with a reduced quickstart.toml and its store, for the examples of the manual and the API."""
    folder = tmp_path_factory.mktemp("quickstart")
    text = (Path(__file__).parents[1] / "recipes" / "quickstart.toml").read_text(encoding="utf-8")
    for old, new in REDUCTIONS.items():
        assert old in text
        text = text.replace(old, new)
    (folder / "quickstart.toml").write_text(text, encoding="utf-8")
    sirfarm.generate(folder / "quickstart.toml", folder / "quickstart.zarr", workers=1, progress=False)
    return folder


@pytest.fixture
def tiny_file(tmp_path):
    path = tmp_path / "tiny.toml"
    path.write_text(TINY)
    return path


@pytest.fixture
def tiny(tiny_file):
    """Load the tiny recipe, with (old, new) replacements in its text and overrides of samples or seed."""

    def load(*replacements, **overrides):
        text = TINY
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        tiny_file.write_text(text)
        return load_recipe(tiny_file, **overrides)

    return load


@pytest.fixture
def store_dir(tmp_path):
    return tmp_path / "données 100% [a]#1.zarr"
