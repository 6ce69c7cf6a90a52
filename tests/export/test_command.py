"""What an export refuses, and what it leaves in its folder."""

import errno
import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from sirfarm.export import uff
from tests.export.conftest import export
from tests.s3 import s3, s3_server  # noqa: F401
from tests.stores import counting_rf, digests, fill

SINGLE = 'kind = "full-matrix"'
BANK = f'excitation = {{ kind = "tone-burst", center_frequency_mhz = 5, cycles = {[1, 2] * 4} }}'
LINEAR = 'kind = "linear"\nelements = 8\npitch_mm = 0.3\nwidth_mm = 0.27\nheight_mm = 1'


@pytest.fixture
def store(tiny, store_dir):
    fill(store_dir, tiny((SINGLE, f"{SINGLE}\nelements = [3]"), samples=3), block=2)
    return store_dir


@pytest.fixture
def out(tmp_path):
    return tmp_path / "new" / "sortie [1]"


def test_a_choice_is_completed_by_a_later_run(store, out):
    export(store, "zea", out, "--sequence", "target", "--sample", "0,2-2")
    assert set(digests(out)) == {"target/000000.hdf5", "target/000002.hdf5"}
    facts = json.loads(export(store, "zea", out, "--json").stdout)
    assert (facts["files"], facts["written"], facts["labels"]) == (6, 4, ["fine", "coarse"])
    with h5py.File(out / "input/000002.hdf5") as file:
        raw = file["tracks/track_0/data/raw_data"][:]
    np.testing.assert_array_equal(raw, counting_rf(2, raw.shape))


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))])
def test_an_interrupted_export_resumes(store, out, tmp_path, monkeypatch, fault):
    def write(file, records, labels, whole=uff.write):
        whole(file, records, labels)
        if records[0].sample.index == 1:
            raise fault

    with monkeypatch.context() as patch:
        patch.setattr(uff, "write", write)
        assert "the same command resumes" in export(store, "uff", out, status=1).stderr
    assert set(digests(out)) == {"000000.uff"}
    (out / f".000001.{'0' * 32}.part").write_text("what a kill leaves")
    assert "Wrote 2 of 3" in export(store, "uff", out).stdout
    export(store, "uff", tmp_path / "unbroken")
    assert digests(out) == digests(tmp_path / "unbroken")


def test_others_files_are_neither_replaced_nor_joined(store, out, tiny, tmp_path):
    fill(tmp_path / "other", tiny((SINGLE, f"{SINGLE}\nelements = [3]"), samples=3, seed=4))
    export(store, "uff", out, "--sample", "2")
    before = digests(out)
    for source, form, options in [
        (tmp_path / "other", "uff", ["--sample", "0"]),
        (store, "uff", ["--sequence", "input"]),
        (store, "zea", []),
    ]:
        assert "000002.uff" in export(source, form, out, *options, status=2).stderr
    (out / "000000.uff").write_text("mine")
    assert "000000.uff" in export(store, "uff", out, status=2).stderr
    assert "not a folder" in export(store, "uff", out / "000000.uff", status=2).stderr
    assert (out / "000000.uff").read_text() == "mine"
    assert before.items() < digests(out).items() and len(digests(out)) == 2


def test_an_incomplete_store_is_refused(tiny, store_dir, out):
    fill(store_dir, tiny(), only=[0, 1])
    assert "lacks 4 of the 6" in export(store_dir, "zea", out, status=1).stderr
    assert not out.parent.exists()
    export(store_dir, "zea", out, "--sample", "1")


def test_a_damaged_sample_leaves_no_file(store, out):
    shard = store / "sequences/target/rf/c.1.0.0.0.0"
    shard.write_bytes(b"\xff" * 4 + shard.read_bytes()[4:])
    assert (
        "sequences/target/rf is missing or damaged for sample 2" in export(store, "uff", out, status=1).stderr
    )
    assert set(digests(out)) == {"000000.uff", "000001.uff"}


def test_bad_choices_are_refused(store, out):
    for option, value, words in [
        ("--sample", "3", "no sample 3"),
        ("--sample", "2-1", "ascending ranges"),
        ("--sample", "all", "ascending ranges"),
        ("--sequence", "inptu", "one of: input, target"),
    ]:
        assert words in export(store, "zea", out, option, value, status=2).stderr
    assert not out.parent.exists()


@pytest.mark.parametrize(
    ("form", "old", "new", "words"),
    [
        ("uff", SINGLE, 'kind = "hadamard"', 'sequences.target: it is of kind "hadamard"'),
        ("uff", SINGLE, f'kind = "custom"\ndelays_us = [{[0] * 8}]', "--sequence input."),
        ("uff", SINGLE, f"{SINGLE}\nreceivers = [1, 2]", "sequences.target: its receivers are a subset"),
        (
            "uff",
            SINGLE,
            'kind = "focused"\nfoci_mm = [[0, 0, 0.2]]\nsound_speed_m_s = 400',
            "sound_speed_m_s",
        ),
        (
            "zea",
            SINGLE,
            f"{SINGLE}\n{BANK}",
            "sequences.target: its waveform differs",
        ),
        (
            "zea",
            LINEAR,
            'kind = "row-column"\nelements = [4, 4]\npitch_mm = 0.3\nwidth_mm = 0.27',
            '"row-column"',
        ),
    ],
)
def test_what_a_format_cannot_hold_is_named(tiny, store_dir, out, form, old, new, words):
    fill(store_dir, tiny((old, new), ("[-5, 5]", "0"), samples=1))
    assert words in export(store_dir, form, out, status=2).stderr
    assert not out.parent.exists()


def test_a_bucket_exports_as_a_folder_does(s3, tiny, store_dir, tmp_path):  # noqa: F811
    fill(store_dir, tiny(samples=1))
    for key in digests(store_dir):
        s3.client.put_object(Bucket=s3.name, Key=f"out.zarr/{key}", Body=(store_dir / key).read_bytes())
    export(s3.url(), "zea", tmp_path / "remote")
    export(store_dir, "zea", tmp_path / "local")
    assert digests(tmp_path / "remote") == digests(tmp_path / "local") != {}
    assert "not to a URL" in export(store_dir, "zea", s3.url("files"), status=2).stderr


def test_the_oldest_store_exports(tmp_path):
    old = shutil.copytree(Path(__file__).parents[1] / "data/format1.zarr", tmp_path / "old")
    for form in "zea", "uff":
        assert "Wrote 1 of 1" in export(old, form, tmp_path / form, "--sample", "0").stdout
