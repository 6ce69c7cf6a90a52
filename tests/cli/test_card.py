from pathlib import Path

import numpy as np
import pytest
import zarr
from click.testing import CliRunner
from markdown_it import MarkdownIt

from sirfarm.cli import main
from sirfarm.recipe import load_recipe
from tests.stores import TINY, fill


def card(store, *more):
    return CliRunner().invoke(main, ["info", str(store), "--card", *more], catch_exceptions=False)


def fences(text, language):
    return [token.content for token in MarkdownIt().parse(text) if token.info == language]


def test_the_card_of_an_old_store_has_examples_that_run():
    store = Path(__file__).parents[1] / "data" / "format1.zarr"
    result = card(store)
    assert result.exit_code == 0
    for words in ("3 of 3 done: complete", "transmit 2, time 8, element 4", "Perdios", "linear, so"):
        assert words in result.stdout
    ours, plain = spaces = {}, {}
    for code, space in zip(fences(result.stdout, "python"), spaces, strict=True):
        exec(code.replace('"dataset.zarr"', repr(str(store))), space)
    np.testing.assert_array_equal(ours["echoes"], plain["echoes"])


def test_ranges_are_of_the_done_samples_and_no_path_is_added(tiny, store_dir):
    fill(store_dir, tiny(seed=11), only=[0, 2, 5])
    result = card(store_dir)
    assert result.exit_code == 1
    assert "3 of 6 done: **incomplete**" in result.stdout
    assert "--samples 6 --seed 11" in result.stdout
    assert store_dir.stem not in result.stdout
    assert store_dir.parent.name not in result.stdout
    for name, array in zarr.open_group(store_dir / "parameters", mode="r").arrays():
        values = array[:][[0, 2, 5]]
        assert f"| `{name}` | {np.nanmin(values):.6g} | {np.nanmax(values):.6g} |" in result.stdout


def test_a_recipe_stays_text_and_its_function_is_not_run(tiny_file, store_dir):
    mark = tiny_file.with_name("ran")
    source = f"open({str(mark)!r}, 'w').close()\ndef make(rng, box, words):\n    return [[0, 0, 5e-3]], [1]\n"
    tiny_file.with_name("own.py").write_text(source)
    text = f'# ``` <b>µ</b> ````\n{TINY}[[phantom.parts]]\nkind = "python"\nfunction = "own.py:make"\n'
    text += "arguments = { words = '''\n```\n# Out\n`````\n''' }\n"
    tiny_file.write_text(text, encoding="utf-8")
    fill(store_dir, load_recipe(tiny_file, samples=1))
    mark.unlink()
    printed = card(store_dir).stdout
    assert fences(printed, "toml") == [text]
    assert "<b>" not in MarkdownIt().render(printed)
    assert not mark.exists()


@pytest.mark.parametrize(("name", "more", "status"), [("", ["--json"], 2), ("absent", [], 2), ("", [], 1)])
def test_no_card_for_bad_input_or_damaged_parameters(tiny, store_dir, name, more, status):
    fill(store_dir, tiny(samples=1))
    (store_dir / "parameters/sound_speed/c.0").write_bytes(b"cut")
    result = card(store_dir / name, *more)
    assert (result.exit_code, result.stdout) == (status, "")
