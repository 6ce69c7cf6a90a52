import pytest

from sirfarm.recipe import load_recipe
from tests.stores import TINY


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
