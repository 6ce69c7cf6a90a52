import pytest
from click.testing import CliRunner

from sirfarm.cli import main
from sirfarm.recipe import load_recipe


@pytest.fixture
def init(tmp_path):
    """Run `init --from` on a file. Return the recipe, or with another status the message."""

    def init(source, status=0, name="mine"):
        arguments = ["init", str(tmp_path / name), "--from", str(source)]
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output if status else load_recipe(tmp_path / f"{name}.toml")

    return init
