"""Helpers for tests that run `generate` or `stream`."""

import math
import time
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np
import psutil
import pytest
from distributed import LocalCluster

from sirfarm.data.info import describe_store
from sirfarm.farm import plan as planning
from sirfarm.farm.sample_regions import SampleRegion
from sirfarm.recipe import load_recipe
from tests.stores import TINY, fill

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}


def dask_cluster(workers, **options):
    """A user's cluster. By default its workers are in this process, so that tests can script faults."""
    return LocalCluster(
        n_workers=workers, **LOOPBACK | {"threads_per_worker": 1, "processes": False} | options
    )


def split_samples(monkeypatch):
    """Make every plan split the tiny recipe's samples into ten regions, as if they were heavy."""
    load, cuts = planning.load_plan, [-math.inf, *np.linspace(4.3e-3, 6.7e-3, 9).tolist(), math.inf]
    regions = tuple(SampleRegion(depths, True, range(1)) for depths in pairwise(cuts))
    monkeypatch.setattr(planning, "load_plan", lambda *a, **k: replace(load(*a, **k), regions=regions))


def begin(folder):
    """A store with nothing done, whose small blocks make a short run of many tasks."""
    (folder / "tiny.toml").write_text(TINY)
    fill(folder / "tiny.zarr", load_recipe(folder / "tiny.toml", samples=3), block=2, only=[])
    return folder / "tiny.zarr"


def wait_until(condition):
    for _ in range(9000):
        if condition():
            return
        time.sleep(0.02)
    pytest.fail("gave up waiting")


def wait_for_progress(process, store):
    before = describe_store(store)["done"]
    wait_until(lambda: process.poll() is not None or describe_store(store)["done"] > before)
    assert process.poll() is None, process.communicate()


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True
