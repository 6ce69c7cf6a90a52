"""Labels that are added to a store equal those of a store that had them from the start."""

import itertools
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

import sirfarm
from sirfarm import InputError, RunError
from sirfarm.data.verify import verify_store
from sirfarm.farm import plan, tasks
from sirfarm.recipe.labels.maps import ClassesTable
from sirfarm.recipe.recipe import Recipe
from tests.stores import TINY, digests

BARE = TINY[: TINY.index("[labels.fine]")].replace(
    "[medium]", "[acquisition]\nframes = 2\nnoise.snr_db = 30\n[medium]"
)
MASK = '[labels.mask]\nkind = "classes"\npixel_mm = 0.25\n'
IMAGE = '[labels.bmode]\nkind = "image"\nsequence = "input"\npixel_mm = 0.25\n'
RF = "sequences/input/rf/c.0.0.0.0.0"


def with_input(keys):
    return BARE.replace('kind = "plane"', f'kind = "plane"\n{keys}')


@pytest.fixture
def generate(client, tmp_path, store_dir, monkeypatch):
    monkeypatch.setattr(plan, "_BLOCK_SAMPLES", 4)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)

    def run(text, path=store_dir, **options):
        (tmp_path / "recipe.toml").write_text(text)
        return sirfarm.generate(tmp_path / "recipe.toml", path, client=client, progress=False, **options)

    return run


@pytest.fixture
def whole(generate, tmp_path):
    return lambda text: digests(generate(text, tmp_path / "whole", overwrite=True).path)


@pytest.fixture
def simulated(monkeypatch):
    made, make = [], tasks.make_sample
    monkeypatch.setattr(
        tasks, "make_sample", lambda plan, i, *rest: (made.append(i), make(plan, i, *rest))[1]
    )
    return made


@pytest.mark.parametrize(("before", "asked", "new"), [(6, 2, []), (3, 6, [3, 4, 5])])
def test_added_labels_give_the_files_of_a_new_store(
    generate, whole, simulated, store_dir, before, asked, new
):
    expected = whole(BARE + MASK + IMAGE)
    generate(BARE, samples=before)
    reader = sirfarm.open(store_dir)
    simulated.clear()
    summary = generate(BARE + MASK + IMAGE, samples=asked)
    assert (summary.added_labels, summary.generated, sorted(simulated)) == (["mask", "bmode"], len(new), new)
    assert digests(store_dir) == expected
    assert "mask" not in next(reader.batches(2))  # one that was open goes on
    assert generate(BARE + MASK + IMAGE).added_labels == []


@pytest.mark.parametrize("form", ['dtype = "int16"', 'signal = "iq"\ndecimation = 2\ndtype = "int16"'])
def test_an_image_of_iq_or_int16_must_say_that_it_is_from_the_stored_form(generate, whole, store_dir, form):
    text = with_input(form)
    before = digests(generate(text).path)
    with pytest.raises(InputError, match=r"'bmode'.*sequences.input only as int16.*from_stored = true"):
        generate(text + IMAGE)
    assert digests(store_dir) == before
    text += IMAGE + 'from_stored = true\nform = "iq"\n'
    generate(text)
    assert digests(store_dir) == whole(text)
    recorded = generate(BARE + IMAGE + 'form = "iq"', store_dir.with_name("rf")).path
    ours, theirs = (sirfarm.open(path)[5]["bmode"] for path in (store_dir, recorded))
    assert 0 < np.linalg.norm(ours - theirs) < 0.1 * np.linalg.norm(theirs)


def test_rf_that_is_not_stored_makes_the_same_images_and_no_new_one(generate, store_dir, tmp_path):
    light = with_input("store = false").replace('"full-matrix"', '"full-matrix"\nstore = false')
    full, summary = generate(BARE + IMAGE, tmp_path / "full"), generate(light + IMAGE)
    assert not list(store_dir.rglob("rf")) and summary.bytes < full.bytes / 4
    ours, theirs = (sirfarm.open(path)[4] for path in (store_dir, full.path))
    assert sorted(ours) == ["bmode", "index", "parameters"]
    np.testing.assert_array_equal(ours["bmode"], theirs["bmode"])
    assert generate(light + IMAGE + MASK).added_labels == ["mask"]
    assert verify_store(store_dir)["complete"]
    with pytest.raises(InputError, match=r"'other'.*sequences.input, which has store = false"):
        generate(light + IMAGE + MASK + IMAGE.replace("bmode", "other"))
    with pytest.raises(InputError, match="nothing would be stored"):
        generate(light)


@pytest.mark.extra
def test_a_kill_between_any_two_steps_loses_nothing(generate, whole, store_dir, tmp_path, monkeypatch):
    text = BARE + MASK + IMAGE
    expected, untouched = whole(text), digests(generate(BARE, samples=3).path)
    rf, moments, replace = sirfarm.open(store_dir)[2]["input"], itertools.count(), os.replace

    def copy_first(old, new):
        """A copy of the folder as it stands is what a kill would leave."""
        if "label" in str(new) or Path(new).name == "root.copy" or Path(new).parent == store_dir:
            skipped = shutil.ignore_patterns(".staging-*")
            shutil.copytree(store_dir, tmp_path / f"killed{next(moments)}", ignore=skipped)
        replace(old, new)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copy_first)
        generate(text, samples=3)
    killed = [tmp_path / f"killed{moment}" for moment in range(next(moments))]
    assert len(killed) > 12
    published = ["mask" in sirfarm.open(path)[0] for path in killed]
    for path in killed:
        np.testing.assert_array_equal(sirfarm.open(path)[2]["input"], rf)
        assert verify_store(path)["intact"] == 3

    last = killed[published.index(True) - 1]  # with every file of the labels, which other keys must not reuse
    other = text.replace("pixel_mm = 0.25\n[labels.bmode]", "pixel_mm = 0.25\n[labels.bmode]\nf_number = 2")
    assert digests(generate(other, shutil.copytree(last, tmp_path / "other")).path) == whole(other)
    assert digests(generate(BARE, shutil.copytree(last, tmp_path / "bare"), samples=3).path) == untouched
    for path in (killed[2], last, killed[published.index(True)], killed[-1]):
        assert digests(generate(text, path).path) == expected, path.name


def test_damaged_rf_is_simulated_again_and_not_beamformed(generate, whole, simulated, store_dir):
    expected = whole(BARE + IMAGE)
    content = bytearray((generate(BARE).path / RF).read_bytes())
    content[100] ^= 1
    (store_dir / RF).write_bytes(content)
    simulated.clear()
    assert generate(BARE + IMAGE).generated == 1
    assert simulated == [0]
    assert digests(store_dir) == expected


def test_a_label_that_fails_leaves_every_sample_done(generate, store_dir, monkeypatch):
    before = digests(generate(BARE).path)
    monkeypatch.setattr(ClassesTable, "at", lambda *_: 1 / 0)
    with pytest.raises(RunError, match=r"\(mask\) failed for sample \d: ZeroDivisionError"):
        generate(BARE + MASK)
    assert verify_store(store_dir)["complete"]
    assert generate(BARE).generated == 0
    assert digests(store_dir) == before


def test_what_would_not_match_the_store_is_refused(generate, store_dir, monkeypatch):
    generate(BARE + MASK)
    zarr.create_array(store_dir / "labels/bmode", shape=(2,), dtype="i4")
    before, draw = digests(store_dir), Recipe.draw
    with pytest.raises(InputError, match=r"(?s)labels.mask.pixel_mm.*under a new name"):
        generate(BARE + MASK.replace("0.25", "0.5"))
    with pytest.raises(InputError, match="labels/bmode exists, and is not sirfarm's"):
        generate(BARE + MASK + IMAGE)
    monkeypatch.setattr(Recipe, "draw", lambda self, index: draw(self, index + 1))
    with pytest.raises(InputError, match="draws another sound_speed for sample 0"):
        generate(BARE + MASK + IMAGE.replace("bmode", "other"))
    assert digests(store_dir) == before


def test_a_store_of_the_first_release_takes_new_labels(generate, store_dir):
    old = Path(__file__).parents[1] / "data/format1.zarr"
    text = json.loads((shutil.copytree(old, store_dir) / "zarr.json").read_text())["attributes"]["recipe"]
    assert generate(f"{text}\n{MASK}{IMAGE}").generated == 0
    assert verify_store(store_dir)["complete"]
    assert {key: value for key, value in digests(old).items() if "/c." in key}.items() <= digests(
        store_dir
    ).items()
    root = zarr.open_group(store_dir, mode="r")
    assert root.attrs["sirfarm_format"] == 1
    assert np.isfinite(root["labels/bmode/values"][:]).all() and root["labels/mask/values"].shape[0] == 3
