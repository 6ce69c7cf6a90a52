"""What is refused is left exactly as it was."""

import json

import pytest
import zarr

from sirfarm import InputError
from sirfarm.data.format.layout import Layout
from sirfarm.data.storage.urls import storage_at
from sirfarm.data.writer import open_store
from tests.stores import digests, fill


def refusal(path, recipe, **options):
    before = digests(path.parent)
    with pytest.raises(InputError) as caught:
        fill(path, recipe, **options)
    assert digests(path.parent) == before
    return str(caught.value)


def test_a_changed_recipe_is_refused_with_its_keys(tiny, store_dir):
    fill(store_dir, tiny())
    message = refusal(store_dir, tiny(("width_mm = 0.27", "width_mm = 0.25"), seed=0))
    assert "probe.width_mm: 0.27 in the store, 0.25 now" in message
    assert "dataset.seed: 3 in the store, 0 now" in message
    assert "pitch_mm" not in message


def test_comments_and_key_order_are_no_change(tiny, store_dir):
    fill(store_dir, tiny())
    before = digests(store_dir)
    fill(store_dir, tiny(("elements = 8\npitch_mm = 0.3", "pitch_mm = 0.30  # moved\nelements = 8")))
    assert digests(store_dir) == before


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_newer_format_is_refused(tiny, store_dir, overwrite):
    fill(store_dir, tiny())
    root = json.loads((store_dir / "zarr.json").read_text())
    root["attributes"]["sirfarm_format"] = 2
    (store_dir / "zarr.json").write_text(json.dumps(root))
    assert "Upgrade" in refusal(store_dir, tiny(), overwrite=overwrite)


def test_a_root_without_its_layout_is_refused(tiny, store_dir):
    zarr.create_group(store_dir, attributes={"sirfarm_format": 1})
    assert "damaged" in refusal(store_dir, tiny())


@pytest.mark.parametrize("kind", ["file", "folder", "zarr"])
def test_overwrite_removes_only_a_sirfarm_store(tiny, store_dir, kind):
    if kind == "file":
        store_dir.write_text("thesis")
    elif kind == "folder":
        (store_dir / "done").mkdir(parents=True)
        (store_dir / "done/thesis.tex").write_text("thesis")
    else:
        zarr.create_group(store_dir)
    assert "not a sirfarm store" in refusal(store_dir, tiny(), overwrite=True)


def test_overwrite_spares_the_users_files_beside_the_arrays(tiny, store_dir):
    fill(store_dir, tiny())
    (store_dir / "notes.txt").write_text("mine")
    fill(store_dir, tiny(("labels.fine", "labels.other")), overwrite=True)
    assert (store_dir / "notes.txt").read_text() == "mine"
    assert not (store_dir / "labels/fine").exists()


def test_a_store_in_use_is_refused_until_its_run_ends(tiny, store_dir):
    recipe = tiny()
    with open_store(store_dir, recipe, Layout.of_recipe(recipe, 4)):
        assert "in use" in refusal(store_dir, recipe, overwrite=True)
    fill(store_dir, recipe)


def test_a_dataset_beyond_the_disk_is_refused(tiny, store_dir):
    recipe = tiny(("[medium]", "[acquisition]\ntime_samples = 100000\nframes = 100\n[medium]"), samples=10**6)
    assert "dataset.samples" in refusal(store_dir, recipe)
    assert not store_dir.exists()


def test_a_path_below_a_file_is_refused(tiny, tiny_file):
    assert "cannot be written" in refusal(tiny_file / "out.zarr", tiny())


def test_a_url_is_not_mistaken_for_a_folder(tmp_path):
    with pytest.raises(InputError, match="ftp://"):
        storage_at("ftp://bucket/out.zarr")
    assert storage_at((tmp_path / "a b").as_uri()).location == tmp_path / "a b"
