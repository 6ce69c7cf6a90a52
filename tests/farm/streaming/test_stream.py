"""A stream gives what the store would, keeps within its bounds, and leaves nothing behind."""

import gc
import re
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from distributed import KilledWorker

import sirfarm
from sirfarm.errors import InputError, RunError
from sirfarm.farm import tasks
from tests.farm.runs import split_samples, wait_until
from tests.stores import TINY, counting_sample

ENCODED = TINY.replace('"full-matrix"', '"full-matrix"\nsignal = "iq"\ndtype = "int16"').replace(
    "[-5, 5]", '[-5, 5]\ndtype = "int16"'
)
ENCODED += '[sequences.plain]\nkind = "plane"\nangles_deg = [0]\n[labels.points]\nkind = "targets"\n'
ENCODED += '[[phantom.parts]]\nkind = "points"\ncount = { integers = [1, 4] }\n'


def assert_same(found, stored):
    assert list(found) == list(stored)
    for key, value in stored.items():
        assert type(found[key]) is type(value), key
        if isinstance(value, dict):
            assert_same(found[key], value)
        else:
            first, second = np.asarray(found[key]), np.asarray(value)
            assert (first.dtype, first.shape) == (second.dtype, second.shape), key
            assert first.tobytes() == second.tobytes(), key


def is_clear(client):
    scheduler, (worker,) = client.cluster.scheduler, client.cluster.workers.values()
    names = [*scheduler.worker_plugins, *worker.plugins, *scheduler.tasks, *worker.state.tasks]
    return not any("sirfarm" in str(name) for name in names)


def indices(batches):
    return [batch["index"].tolist() for batch in batches]


@pytest.fixture
def made(monkeypatch):
    """The samples that were begun. They cost no simulation, and number 1003 fails."""
    begun = []

    def make(plan, index, *_):
        begun.append(index)
        if index == 1003:
            raise ArithmeticError("no luck")
        return counting_sample(plan.recipe, index)

    monkeypatch.setattr(tasks, "make_sample", make)
    return begun


@pytest.mark.parametrize("split", [False, True])
def test_batches_equal_the_stored_ones(client, tiny_file, store_dir, monkeypatch, split):
    tiny_file.write_text(ENCODED)
    if split:
        split_samples(monkeypatch)
    options = {"samples": 1 if split else 3, "seed": 8, "client": client}
    sirfarm.generate(tiny_file, store_dir, progress=False, **options)
    fields = ["target", "fine", "input/delays", "input/scale"] if split else None
    stored = sirfarm.open(store_dir, fields=fields).batches(2, shuffle=False)
    for found, expected in zip(sirfarm.stream(tiny_file, 2, fields=fields, **options), stored, strict=True):
        assert_same(found, expected)
    wait_until(lambda: is_clear(client))


def test_ranks_share_the_samples_evenly_and_in_order(client, tiny_file, made):
    options = {"start": 2, "samples": 9, "world_size": 2, "client": client}
    ranks = [sirfarm.stream(tiny_file, 2, rank=rank, **options) for rank in (0, 1)]
    assert [indices(rank) for rank in ranks] == [[[2, 4], [6, 8]], [[3, 5], [7]]]
    assert indices(sirfarm.stream(tiny_file, 4, client=client)) == [[0, 1, 2, 3], [4, 5]]
    assert indices(sirfarm.stream(tiny_file, 4, drop_last=True, client=client)) == [[0, 1, 2, 3]]
    assert indices(sirfarm.stream(tiny_file, 4, start=6, client=client)) == []


def test_it_runs_ahead_only_as_far_as_its_bytes_allow(client, tiny_file, made):
    with sirfarm.stream(tiny_file, 3, endless=True, prefetch_bytes=1, client=client) as batches:
        assert indices([next(batches) for _ in range(3)])[-1] == [6, 7, 8]
        wait_until(lambda: len(made) >= 12)
        time.sleep(0.3)
        assert sorted(made) == list(range(12))


@pytest.mark.parametrize("way", ["break", "exception", "close", "collection"])
def test_leaving_clears_the_users_cluster(client, tiny_file, made, way):
    batches = sirfarm.stream(tiny_file, 2, endless=True, client=client)
    next(batches)
    assert not is_clear(client)
    if way == "break":
        for _ in batches:
            break
    elif way == "exception":
        with pytest.raises(KeyError):
            for batch in batches:
                batch["absent"]
    elif way == "close":
        batches.close()
        assert indices(batches) == []
    else:
        del batches
        gc.collect()
    wait_until(lambda: is_clear(client))
    if way == "break":
        assert next(iter(batches))["index"].tolist() == [4, 5]


def test_a_failing_sample_raises_in_its_turn(client, tiny_file, made):
    batches = sirfarm.stream(tiny_file, 2, start=1000, endless=True, client=client)
    assert next(batches)["index"].tolist() == [1000, 1001]
    with pytest.raises(RunError, match="sample 1003 failed: ArithmeticError: no luck"):
        next(batches)
    wait_until(lambda: is_clear(client))


def test_deaths_are_blamed_only_on_the_sample_that_fails_alone(client, tiny_file, made, monkeypatch):
    def give_up(error, backend):
        raise KilledWorker("task", SimpleNamespace(address="a worker"), 3)

    monkeypatch.setattr(tasks, "describe_failure", give_up)
    batches = sirfarm.stream(tiny_file, 3, start=1000, samples=1006, client=client)
    assert next(batches)["index"].tolist() == [1000, 1001, 1002]
    with pytest.raises(RunError, match="sample 1003 failed: it killed its worker"):
        next(batches)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"batch_size": 0}, "batch_size"),
        ({"batch_size": 2.5}, "batch_size"),
        ({"start": 7}, "start"),
        ({"rank": 2, "world_size": 2}, "rank"),
        ({"world_size": 0}, "world_size"),
        ({"fields": ["inptu"]}, "inptu"),
        ({"samples": 3, "endless": True}, "endless"),
        ({"workers": 1}, "only one"),
        ({"backend": "tpu"}, "backend"),
        ({"gpu_workers": 0}, "gpu-workers is 0"),
        ({"gpu_workers": 2}, "existing cluster"),
        ({"gpu_memory_gb": "4GB"}, "number of GB"),
        ({"gpu_memory_gb": float("nan")}, "number of GB"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_input_raises_at_the_call(client, tiny_file, options, words):
    with pytest.raises(InputError, match=words):
        sirfarm.stream(tiny_file, client=client, **options)


SCRIPT = """
import asyncio, psutil, sirfarm

async def cell():  # a notebook runs its cells within an event loop
    batches = sirfarm.stream("tiny.toml", 2, endless=True, workers=1, backend="cpu", prefetch_bytes=1)
    seen = next(batches)["index"].tolist()
    (first,) = psutil.Process().children()
    first.kill()
    seen += [index for _ in range(3) for index in next(batches)["index"].tolist()]
    (second,) = psutil.Process().children()
    print(seen, second.pid)
    return batches

left_open = asyncio.run(cell())
"""


@pytest.mark.extra
def test_a_plain_script_outlasts_a_killed_worker_and_exits_cleanly(tiny_file):
    tiny_file.with_name("train.py").write_text(SCRIPT)
    command = [sys.executable, "train.py"]
    result = subprocess.run(command, cwd=tiny_file.parent, capture_output=True, text=True, timeout=300)
    assert (result.returncode, result.stderr) == (0, "")
    seen, worker = re.fullmatch(r"(.*) (\d+)\n", result.stdout).groups()
    assert seen == str(list(range(8)))
    assert not psutil.pid_exists(int(worker))
