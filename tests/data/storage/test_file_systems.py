"""What network and parallel file systems answer, scripted on a local disk."""

import errno
import itertools
import os
from pathlib import Path

import numpy as np
import pytest

import sirfarm
from sirfarm.data.reading.sample_reader import read_sample
from sirfarm.data.storage import leases
from sirfarm.data.storage.urls import storage_at
from sirfarm.data.verify import verify_store
from sirfarm.errors import InputError, RunError
from tests.stores import counting_sample, fill


def fail(code):
    raise OSError(code, os.strerror(code))


def test_the_lease_guards_a_store_on_crays_dvs(store_dir, monkeypatch):
    monkeypatch.setattr("fcntl.flock", lambda file, how: fail(524))
    monkeypatch.setattr(leases, "HEARTBEAT_SECONDS", 0.05)
    storage = storage_at(store_dir)
    with storage.claim(), pytest.raises(InputError, match="in use"), storage.claim():
        pass


@pytest.mark.parametrize("block", [1, 4])
def test_readers_go_on_after_stale_file_handles(tiny, store_dir, monkeypatch, block):
    recipe = tiny(samples=2)
    fill(store_dir, recipe, block=block)
    expected, draws = counting_sample(recipe, 1)["sequences/input/rf"], np.random.default_rng(0)
    stale, calls = set(), itertools.count()

    def opening(path, *args, real=Path.open, **options):
        file = fail(errno.ESTALE) if next(calls) % 7 == 3 else real(path, *args, **options)
        stale.discard(file.fileno())
        return file

    def reading(real):
        def read(descriptor, *args):
            """A handle that is stale stays so."""
            if descriptor in stale or draws.random() < 0.1:
                stale.add(descriptor)
                fail(errno.ESTALE)
            return real(descriptor, *args)

        return read

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", opening)
        for name in ("pread", "preadv"):
            patch.setattr(os, name, reading(getattr(os, name)))
        for _ in range(10):
            np.testing.assert_array_equal(sirfarm.open(store_dir)[1]["input"], expected)
        np.testing.assert_array_equal(read_sample(store_dir, 1).echoes("input"), expected[0])
        assert verify_store(store_dir)["complete"]
        patch.setattr(os, "pread", lambda *_: fail(errno.ESTALE))
        with pytest.raises(RunError, match="stale file handle"):
            sirfarm.open(store_dir)


def test_a_replaced_file_is_read_by_its_new_index(tiny, store_dir, monkeypatch):
    recipe = tiny()
    fill(store_dir, recipe, only=[3])
    data, preadv, replaced = sirfarm.open(store_dir, "input"), os.preadv, []

    def replace_first(*args):
        if not replaced:
            replaced.append(True)
            fill(store_dir, recipe)  # sample 3 moves to the end of its file
            fail(errno.ESTALE)
        return preadv(*args)

    monkeypatch.setattr(os, "preadv", replace_first)
    np.testing.assert_array_equal(data[3]["input"], counting_sample(recipe, 3)["sequences/input/rf"])
    assert replaced
