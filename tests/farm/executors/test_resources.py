"""How a machine's cores, memory and GPUs are divided."""

from collections import Counter
from types import SimpleNamespace

import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sirfarm
from sirfarm.farm.executors.resources import Gpus, Share, Slot, assign_slots, local_cores

quick = settings(max_examples=100, derandomize=True, deadline=None, database=None)


@pytest.fixture
def machine(monkeypatch):
    def have(cores, gigabytes):
        monkeypatch.setattr("dask.system.CPU_COUNT", cores)
        monkeypatch.setattr("distributed.system.MEMORY_LIMIT", gigabytes * 10**9)

    return have


def test_memory_and_tasks_bound_the_workers(machine):
    plan, whole = SimpleNamespace(source="a.toml", memory=5 * 10**9), Share()
    machine(8, 21)
    assert local_cores(plan, None, 100, whole) == 4
    assert local_cores(plan, None, 100, Share(1, 2)) == 2
    assert local_cores(plan, 8, 2, whole) == 2
    with pytest.raises(sirfarm.InputError, match="--workers 4"):
        local_cores(plan, 5, 100, whole)
    machine(8, 1)
    with pytest.raises(sirfarm.InputError, match="larger machine"):
        local_cores(plan, None, 1, whole)


@quick
@given(st.integers(1, 70), st.integers(0, 8), st.integers(1, 6), st.booleans())
def test_every_core_is_used_and_the_gpus_are_fed_first_and_evenly(cores, count, per_gpu, exclusive):
    slots = assign_slots(cores, Gpus(range(count), exclusive), per_gpu)
    assert sum(slot.threads for slot in slots) == cores
    fed = [sum(slot.threads for slot in slots if slot.gpu == gpu) for gpu in range(count)]
    assert sum(fed) == min(cores, count * per_gpu)
    assert max(fed, default=0) - min(fed, default=0) <= 1
    processes = Counter(slot.gpu for slot in slots)
    for slot in slots:
        if slot.gpu is None:
            assert slot == Slot()
        else:
            assert slot.sharers == processes[slot.gpu] == (1 if exclusive else fed[slot.gpu])


@quick
@given(st.integers(1, 8), st.integers(1, 70), st.integers(1, 8))
def test_the_ranks_of_a_machine_divide_its_cores_and_gpus(ranks, cores, count):
    shares = [Share(rank, ranks) for rank in range(ranks)]
    assert sum(share.cores(cores) for share in shares) == max(cores, ranks)
    taken = sorted(gpu for share in shares for gpu in share.gpus(count))
    assert (set(taken), len(taken)) == (set(range(count)), max(count, ranks))
    assert [share.gpus(count)[0] for share in shares[:count]] == list(range(min(count, ranks)))


def test_a_stream_under_torchrun_starts_only_its_share(machine, monkeypatch, tiny_file):
    machine(4, 64)
    monkeypatch.setenv("LOCAL_RANK", "2")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    before = psutil.Process().children()
    with sirfarm.stream(tiny_file, endless=True, backend="cpu"):
        assert len(psutil.Process().children()) == len(before) + 1


@pytest.mark.parametrize(("rank", "ranks"), [("0", ""), ("", "2"), ("2", "2"), ("-1", "2"), ("a", "b")])
def test_incomplete_variables_give_the_whole_machine(monkeypatch, rank, ranks):
    monkeypatch.setenv("LOCAL_RANK", rank)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", ranks)
    assert Share.of_torchrun() == Share()
