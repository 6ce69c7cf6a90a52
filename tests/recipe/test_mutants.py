import pytest

from tests.recipe.mutants import ORIGINALS, is_planned, mutant


@pytest.mark.parametrize("original", range(len(ORIGINALS)))
def test_a_mutated_bundled_recipe_is_planned_or_refused(tmp_path, original):
    for seed in range(original, 8 * len(ORIGINALS), len(ORIGINALS)):
        path = tmp_path / f"mutant-{seed}.toml"
        path.write_text(mutant(seed), encoding="utf-8")
        is_planned(path)
