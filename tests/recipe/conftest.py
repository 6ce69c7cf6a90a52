import pytest

from sirfarm import InputError
from sirfarm.recipe import load_recipe
from tests.recipe.documents import changed, to_toml


@pytest.fixture
def load(tmp_path):
    """Load the base recipe, with some dotted keys changed."""

    def load(changes=None, **overrides):
        path = tmp_path / "cysts.toml"
        path.write_text(to_toml(changed(changes or {})), encoding="utf-8")
        return load_recipe(path, **overrides)

    return load


@pytest.fixture
def refusal(load):
    """The message with which the changed recipe is refused."""

    def refusal(changes):
        with pytest.raises(InputError, match=r"cysts\.toml: ") as caught:
            load(changes)
        return str(caught.value)

    return refusal
