"""`verify` on damaged stores, and the `generate` that follows it."""

import errno
import json
import random
import shutil

import numpy as np
import pytest
import zarr
from click.testing import CliRunner

import sirfarm
from sirfarm.cli import main
from sirfarm.data.reading.sample_reader import read_sample
from sirfarm.data.storage.urls import storage_at
from sirfarm.data.verify import verify_store
from sirfarm.errors import RunError
from sirfarm.farm import tasks
from sirfarm.recipe import load_recipe
from tests.farm.conftest import client  # noqa: F401
from tests.stores import TINY, digests, fill

RF = "sequences/input/rf/c.1.0.0.0.0"  # samples 2 and 3
EVERY = list(range(6))


@pytest.fixture(scope="module")
def whole(client, tmp_path_factory):  # noqa: F811
    folder = tmp_path_factory.mktemp("whole")
    (folder / "tiny.toml").write_text(TINY)
    fill(folder / "a.zarr", load_recipe(folder / "tiny.toml"), block=2, only=[])
    return sirfarm.generate(folder / "tiny.toml", folder / "a.zarr", client=client).path


@pytest.fixture
def store(whole, store_dir):
    return shutil.copytree(whole, store_dir)


@pytest.fixture
def mend(client, whole, store, monkeypatch):  # noqa: F811
    """Generate again, require the undisturbed files, and return the samples that were simulated."""

    def run():
        made, make = [], tasks.make_sample
        with monkeypatch.context() as patch:
            patch.setattr(tasks, "make_sample", lambda plan, i, *rest: made.append(i) or make(plan, i, *rest))
            sirfarm.generate(whole.with_name("tiny.toml"), store, client=client)
        assert digests(store) == digests(whole)
        return sorted(made)

    return run


def harm(file, how, bit=0):
    content = bytearray(file.read_bytes())
    content[bit // 8] ^= (how == "flip") << bit % 8
    file.write_bytes(content[: len(content) // 3] if how == "truncate" else content)
    if how == "delete":
        file.unlink()


def command(*arguments):
    return CliRunner().invoke(main, ["verify", *map(str, arguments)])


def test_an_intact_store_passes_untouched(store, whole):
    result = command(store, "--json")
    found = json.loads(result.stdout)
    assert (result.exit_code, found["intact"], found["files"], found["root_checked"]) == (0, 6, {}, True)
    assert digests(store) == digests(whole)


@pytest.mark.parametrize(
    ("key", "how", "samples"),
    [
        (RF, "delete", [2, 3]),
        (RF, "flip", [2]),
        ("labels/fine/values/c.2.0.0.0", "truncate", [4, 5]),
        ("sequences/target/delays/c.0.0.0", "flip", EVERY),
        ("parameters/sound_speed/c.0", "delete", EVERY),
        ("done/c.0", "delete", EVERY),
        ("done/c.0", "truncate", EVERY),
        ("sequences/input/receivers/c.0", "delete", []),
        ("sequences/input/receivers/c.0", "truncate", []),
        ("labels/fine/values/zarr.json", "delete", []),
        ("zarr.json", "delete", []),
        ("zarr.json", "truncate", []),
    ],
)
def test_damage_is_named_and_only_that_is_made_again(store, mend, key, samples, how):
    harm(store / key, how)
    if samples or "receivers" in key:
        with pytest.raises(RunError):
            read_sample(store, samples[0] if samples else 0)
    found = verify_store(store)
    assert sorted(found["damaged"] + found["missing"]) == samples
    assert not found["complete"]
    if (key, how) != ("done/c.0", "delete"):  # which is how a store begins
        assert found["files"] == {key: "missing" if how == "delete" else "damaged"}
    assert mend() == samples


def test_a_random_bit_of_every_file_is_noticed(store, mend):
    rng = random.Random(7)
    files = [key for key in sorted(digests(store)) if (store / key).stat().st_size]
    rest = [key for key in files if key not in ("zarr.json", "done/c.0")]
    for turn in (rest, ["done/c.0"], *[["zarr.json"]] * 20):
        for key in turn:
            harm(store / key, "flip", rng.randrange(8 * (store / key).stat().st_size))
        assert list(verify_store(store)["files"]) == turn
        if turn != ["zarr.json"]:
            mend()
    assert mend() == []


def test_a_file_cut_at_the_end_of_a_chunk_is_damaged(store, mend):
    flags = store / "done/c.0"
    flags.write_bytes(flags.read_bytes()[:260])
    assert verify_store(store)["damaged"] == EVERY
    assert mend() == EVERY


def test_the_report_names_samples_and_files(store):
    harm(store / RF, "truncate")
    result = command(store)
    assert result.exit_code == 1
    assert all(text in result.stdout for text in ("4 of 6 intact", "Damaged  2-3", f"{RF}: damaged"))
    assert "Missing  2-3" in command(store).stdout
    assert command(store / "absent").exit_code == 2


def test_a_store_in_use_or_read_only_is_reported_and_left_alone(store, monkeypatch):
    def read_only(_):
        raise OSError(errno.EROFS, "Read-only file system")

    harm(store / RF, "flip")
    before = digests(store)
    with storage_at(store).claim():
        in_use = command(store, "--json")
    monkeypatch.setattr(type(storage_at(store)), "claim", read_only)
    for result, reason in ((in_use, "in use"), (command(store, "--json"), "Read-only")):
        found = json.loads(result.stdout)
        assert (result.exit_code, found["damaged"], found["recorded"]) == (1, [2], False)
        assert "could not be recorded" in result.stderr and reason in result.stderr
    assert digests(store) == before


@pytest.mark.parametrize("how", ["delete", "truncate"])
def test_a_plain_resume_notices_files_that_are_gone_or_short(store, mend, how):
    harm(store / "labels/fine/values/c.2.0.0.0", "flip")
    verify_store(store)
    harm(store / RF, how)
    assert mend() == [2, 3, 4]


def test_a_resume_does_not_seal_a_damaged_root(store, mend):
    harm(store / RF, "delete")
    verify_store(store)
    root = store / "zarr.json"
    root.write_bytes(root.read_bytes().replace(b'"baffle": "soft"', b'"baffle": "sofu"'))
    with pytest.raises(RunError, match="sirfarm verify"):
        mend()
    assert "zarr.json" in verify_store(store)["files"]
    assert mend() == [2, 3]


def test_a_users_attributes_and_a_grown_store_are_no_damage(store, whole):
    zarr.open_group(store, mode="r+").attrs["project"] = "mine"
    assert verify_store(store)["complete"]
    fill(store, load_recipe(whole.with_name("tiny.toml"), samples=8), only=[])
    found = verify_store(store)
    assert (found["files"], found["missing"]) == ({}, [6, 7])
    assert np.count_nonzero(zarr.open_group(store, mode="r")["done"][:]) == 6


def test_a_newer_format_is_refused(store):
    root = store / "zarr.json"
    root.write_bytes(root.read_bytes().replace(b'"sirfarm_format": 1', b'"sirfarm_format": 2'))
    assert command(store).exit_code == 2
