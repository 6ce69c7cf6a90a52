import pytest

from tests.recipe.mutants import ORIGINALS, is_planned, mutant


@pytest.mark.parametrize("original", range(len(ORIGINALS)))
def test_a_mutated_bundled_recipe_is_planned_or_refused(tmp_path, original):
    """Mutants are tried until there are eight, of which some are planned and some refused."""
    path, outcomes = tmp_path / "mutant.toml", []
    for seed in range(original, 40 * len(ORIGINALS), len(ORIGINALS)):
        path.write_text(mutant(seed), encoding="utf-8")
        outcomes.append(is_planned(path))
        if len(outcomes) >= 8 and len(set(outcomes)) == 2:
            break
    assert set(outcomes) == {True, False}
