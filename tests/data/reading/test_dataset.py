"""`sirfarm.open`, against plain zarr and against RF whose values tell their sample and their place."""

import os
import pickle
import shutil
import subprocess
import sys
import threading
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import zarr

import sirfarm
from sirfarm.data.format import layout
from sirfarm.data.format.array_metadata import SampleArray
from sirfarm.data.reading import selection
from sirfarm.data.reading.buffer_pool import BufferPool
from sirfarm.data.reading.chunk_reader import ChunkReader
from sirfarm.data.storage.local_disk import Disk
from sirfarm.data.storage.urls import storage_at
from sirfarm.errors import RunError
from sirfarm.recipe import load_recipe
from sirfarm.scanner.encoding import restore
from tests.data.storage.test_object_store import either  # noqa: F401
from tests.needs import need
from tests.s3 import s3, s3_server  # noqa: F401
from tests.stores import TINY, fill

# ruff: noqa: F811 - the fixtures are imported

RICH = (
    TINY.replace("samples = 6", "samples = 11")
    + """
[acquisition]
frames = 3
frame_rate_hz = 100

[sequences.iq]
kind = "plane"
angles_deg = [0, 3]
signal = "iq"

[sequences.packed]
kind = "plane"
angles_deg = [0, 3]
signal = "iq"
dtype = "int16"

[sequences.short]
kind = "plane"
angles_deg = [0, 3]
dtype = "int16"

[labels.shapes]
kind = "instances"
pixel_mm = 0.5

[labels.points]
kind = "scatterers"
"""
)
RF = "sequences/target/rf"


@pytest.fixture(scope="module")
def rich(tmp_path_factory):
    """Each chunk of RF is three transmits of one frame, so the last reaches past the array's end."""
    folder = tmp_path_factory.mktemp("reading")
    (folder / "rich.toml").write_text(RICH)
    with pytest.MonkeyPatch.context() as patch:
        usual = layout.bulk_chunk
        patch.setattr(layout, "bulk_chunk", lambda s, *rest: (1, 3, *s[2:]) if s[1] == 8 else usual(s, *rest))
        fill(folder / "rich.zarr", load_recipe(folder / "rich.toml"))
    return folder / "rich.zarr"


@pytest.fixture(scope="module")
def plain(rich):
    members = zarr.open_group(rich, mode="r").members(max_depth=None)
    return {path: node[...] for path, node in members if isinstance(node, zarr.Array)}


def upload(s3, store):
    for path in store.rglob("*"):
        if path.is_file():
            key = f"out.zarr/{path.relative_to(store).as_posix()}"
            s3.client.put_object(Bucket=s3.name, Key=key, Body=path.read_bytes())
    return s3.url()


def indices(batches):
    return [batch["index"].tolist() for batch in batches]


def flip(path, place):
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)


def same(found, expected):
    np.testing.assert_array_equal(found, expected, strict=True)


def test_every_field_equals_what_zarr_reads(rich, plain):
    [batch] = sirfarm.open(rich).batches(20)
    order = batch["index"]
    assert sorted(order) == list(range(11))
    for name in ("input", "target", "iq"):
        same(batch[name], plain[f"sequences/{name}/rf"][order])
    for name in ("packed", "short"):
        counts, scales = plain[f"sequences/{name}/rf"], plain[f"sequences/{name}/scale"]
        same(batch[name], np.stack([restore(counts[i], scales[i], iq=name == "packed") for i in order]))
        same(sirfarm.open(rich, name, restore=False)[5][name], counts[5])
    same(batch["points"], plain["labels/points/values"][order])
    same(batch["shapes"], plain["labels/shapes/values"][order].astype(np.int32))
    drawn = {path.partition("/")[2]: a[order] for path, a in plain.items() if path.startswith("parameters/")}
    np.testing.assert_equal(batch["parameters"], drawn)


def test_any_choice_of_frames_and_transmits(rich, plain):
    rng = np.random.default_rng(0)
    for _ in range(40):
        frames, fired = rng.integers(-3, 3, rng.integers(1, 5)), rng.integers(-8, 8, rng.integers(1, 10))
        fired = np.unique(fired % 8) if rng.random() < 0.5 else fired
        data = sirfarm.open(rich, ["target", "input", "target/delays", "fine"], {"target": fired}, frames)
        item = data[i := rng.integers(11)]
        assert list(item) == ["index", "target", "input", "target/delays", "fine"]
        same(item["target"], plain[RF][i][frames][:, fired])
        same(item["input"], plain["sequences/input/rf"][i][frames])
        same(item["target/delays"], plain["sequences/target/delays"][i][fired])
        same(item["fine"], plain["labels/fine/values"][i][frames])
    same(sirfarm.open(rich, "target", slice(None, None, -2), 1)[0]["target"], plain[RF][0, 1:2, ::-2])


def test_pieces_tile_an_array_that_is_cut_along_every_axis():
    array = SampleArray("a", ("frame", "z", "x"), (3, 5, 7), np.dtype(int), 0, None, (1, 2, 2, 3), 1)
    values, frames = np.arange(105).reshape(array.shape), np.array([2, 0, 2])
    chunks, found = list(array.split(values)), np.full((3, 5, 7), -1)
    for piece in selection.Part(array, (frames,)).pieces():
        found[piece.target] = chunks[piece.position][piece.source]
    same(found, values[frames])


def test_only_the_needed_chunks_are_read(rich, plain, monkeypatch):
    data, counts = sirfarm.open(rich, "target", [0, 2, 7], 1), []
    pread, preadv = os.pread, os.preadv
    monkeypatch.setattr(os, "pread", lambda *a: counts.append(len(content := pread(*a))) or content)
    monkeypatch.setattr(os, "preadv", lambda *a: counts.append(count := preadv(*a)) or count)
    monkeypatch.setattr(Disk, "get", None)
    data[6]
    index, chunk = 4 * 3 * 3 * 16 + 4, 3 * plain[RF][0, 0, 0].nbytes + 4
    assert counts == [index, chunk, chunk]


def test_what_a_beamformer_needs(rich, plain):
    data = sirfarm.open(rich, ["input/angles", "input/apodization"], transmits=-1)
    same(data.probe["centers"], plain["probe/centers"])
    same(data.sequences["iq"]["time"], plain["sequences/iq/time"])
    same(data.labels["fine"]["z"], plain["labels/fine/z"])
    assert data.sequences["iq"]["demodulation_frequency"] == 5e6
    assert data.labels["fine"]["units"] == "dB"
    assert data.recipe["dataset"]["seed"] == 3
    np.testing.assert_allclose(data[0]["input/angles"], np.radians([5]))


def test_it_behaves_as_a_sequence(rich):
    data = sirfarm.open(rich, "parameters")
    assert [item["index"] for item in data] == list(range(11))
    assert [item["index"] for item in reversed(data[2:9:3])] == [8, 5, 2]
    assert data[-11]["index"] == 0 and data[np.uint8(4)]["index"] == 4
    for place, error in ((11, IndexError), (-12, IndexError), (1.0, TypeError), ("input", TypeError)):
        with pytest.raises(error):
            data[place]
    next(values for values in data[0]["parameters"].values() if values.ndim)[...] = -1
    np.testing.assert_equal(data[0], pickle.loads(pickle.dumps(data))[0])


def test_splits_stay_as_the_dataset_grows(tiny, store_dir):
    def splits():
        return [sirfarm.open(store_dir, split=s).samples.tolist() for s in ("train", "validation", "test")]

    fill(store_dir, tiny(samples=10), only=[])
    assert splits() == [[0, 1, 2, 4, 5, 6, 7, 9], [3], [8]]
    small = splits()
    fill(store_dir, tiny(samples=1000), only=[])
    assert [[i for i in split if i < 10] for split in splits()] == small
    assert sorted(i for split in splits() for i in split) == list(range(1000))
    np.testing.assert_allclose([len(split) for split in splits()], [800, 100, 100], atol=2)


@pytest.mark.parametrize("drop_last", [False, True])
@pytest.mark.parametrize(("size", "ranks"), [(1, 1), (4, 1), (2, 2), (2, 4), (5, 2), (3, 3), (1, 12)])
def test_ranks_get_as_many_batches_and_no_sample_twice(rich, size, ranks, drop_last):
    data = sirfarm.open(rich, [])
    epochs = [indices(data.batches(size, 1, 2, rank, ranks, drop_last=drop_last)) for rank in range(ranks)]
    seen = [i for epoch in epochs for batch in epoch for i in batch]
    assert len({len(epoch) for epoch in epochs}) == 1 and len(set(seen)) == len(seen)
    assert 11 - len(seen) < (size * ranks if drop_last else ranks)
    assert all(len(batch) == size for epoch in epochs for batch in (epoch if drop_last else epoch[:-1]))
    assert all(batch for epoch in epochs for batch in epoch)


def test_the_shuffle_follows_the_seed_and_the_epoch(rich):
    data = sirfarm.open(rich, [])
    orders = [indices(data.batches(11, seed, epoch))[0] for seed in range(20) for epoch in range(20)]
    assert len(set(map(tuple, orders))) == 400 and orders[21] == indices(data.batches(11, 1, 1))[0]
    assert np.bincount([order[0] for order in orders], minlength=11).min() > 15
    assert indices(data.batches(11, shuffle=False)) == [list(range(11))]


def test_a_restart_reads_only_ahead_and_its_threads_end(rich, monkeypatch):
    data, read, usual = sirfarm.open(rich, "input"), [], ChunkReader.fill
    epoch, threads = indices(data.batches(2)), set(threading.enumerate())
    assert indices(data.batches(2, start=2)) == epoch[2:] and indices(data.batches(2, start=6)) == []
    monkeypatch.setattr(ChunkReader, "fill", lambda *a: read.append(a[3]) or usual(*a))
    for _ in data.batches(2, start=2, prefetch=1):
        assert set(threading.enumerate()) > threads
        break
    assert set(threading.enumerate()) <= threads
    assert {*epoch[2]} <= set(read) <= {*epoch[2], *epoch[3]}


def test_memory_is_used_again_only_when_no_view_of_it_is_left():
    buffers, wanted = BufferPool(2), ((2, 2**18), np.dtype("float32"))
    view = buffers.empty(*wanted)[0].view(np.uint8)[:5]
    address = view.ctypes.data
    other = buffers.empty(*wanted)
    assert other.ctypes.data != address and other.flags.writeable
    del view
    assert buffers.empty(*wanted).ctypes.data == address


@pytest.mark.parametrize("remote", [False, True])
def test_a_store_that_is_being_written(tiny, store_dir, request, remote):
    """Filling in sample 0 moves sample 1 within its file, and rewrites the chunk of sound speeds."""
    recipe, fields = tiny(), ["target", "parameters"]
    publish = (lambda: upload(request.getfixturevalue("s3"), store_dir)) if remote else lambda: store_dir
    fill(store_dir, recipe, only=[1, 2])
    data, done = sirfarm.open(store := publish(), fields), sirfarm.open(store, fields, samples="done")
    assert len(data) == 6 and [item["index"] for item in done] == [1, 2]
    before, batches = data[1], data.batches(1, shuffle=False, start=1)
    assert indices([next(batches), next(batches)]) == [[1], [2]]
    with pytest.raises(RunError, match=r"sample 3 is not done.*sirfarm verify"):
        next(batches)
    fill(store_dir, recipe)
    publish()
    np.testing.assert_equal(done[0], before)
    assert data[0]["parameters"]["sound_speed"] == recipe.draw(0).parameters["sound_speed"]
    assert len(done) == 2


def test_an_overwritten_store_is_noticed(tiny, store_dir):
    fill(store_dir, tiny(samples=1))
    data = sirfarm.open(store_dir)
    fill(store_dir, tiny(samples=1, seed=9), overwrite=True)
    with pytest.raises(RunError, match="overwritten"):
        data.batches(1)


@pytest.mark.parametrize("key", [f"{RF}/c.0.0.0.0.0", "parameters/sound_speed/c.0"])
@pytest.mark.parametrize(
    "harm", [Path.unlink, lambda p: flip(p, 3), lambda p: flip(p, -9), lambda p: os.truncate(p, 0)]
)
def test_damage_names_the_sample_and_the_cure(rich, tmp_path, key, harm):
    harm(shutil.copytree(rich, tmp_path / "s") / key)
    data = sirfarm.open(tmp_path / "s")
    for read in (lambda: data[0], lambda: list(data.batches(3, shuffle=False))):
        with pytest.raises(RunError, match=r"sample 0 is missing or damaged.*sirfarm verify"):
            read()


def test_a_bucket_costs_few_requests_and_may_fail(tiny, store_dir, s3):
    for block, requests in ((1, 4), (4, 1 + 4)):
        fill(store_dir, tiny(samples=4), block=block, overwrite=True)
        data = sirfarm.open(upload(s3, store_dir), "target")
        s3.proxy.requests.clear()
        [batch] = data.batches(4)
        assert sum(RF in path for _, path in s3.proxy.requests) == requests
        same(batch["target"], zarr.open_array(store_dir / RF)[...][batch["index"]])
    s3.proxy.flaky(0.4, seed=1)
    same(next(data.batches(4))["target"], batch["target"])
    assert s3.proxy.faults
    s3.proxy.mend()
    s3.client.put_object(Bucket=s3.name, Key=f"out.zarr/{RF}/c.0.0.0.0.0", Body=b"")
    with pytest.raises(RunError, match="sample 2 is missing or damaged"):
        data[2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fields": ["imput"]}, "imput.*input"),
        ({"transmits": 2}, "has only 2"),
        ({"transmits": {"fine": 0}}, "fine.*target"),
        ({"frames": []}, "at least one"),
        ({"frames": [True, False, True]}, "integer"),
        ({"split": "val"}, "validation"),
        ({"split": "test", "shares": (80, 10, 10)}, "add up to 1"),
        ({"samples": 5}, r"range\(5\)"),
        ({"samples": range(12)}, "has only 11"),
    ],
)
def test_bad_choices_are_refused(rich, options, words):
    with pytest.raises(sirfarm.InputError, match=words):
        sirfarm.open(rich, **options)


@pytest.mark.parametrize("bad", [{"batch_size": 0}, {"seed": -1}, {"rank": 1}, {"start": 7}, {"epoch": 0.5}])
def test_bad_batches_are_refused_at_once(rich, bad):
    with pytest.raises(sirfarm.InputError, match=next(iter(bad))):
        sirfarm.open(rich).batches(**{"batch_size": 2} | bad)


def test_format_1_opens_whole_with_nothing_heavy_imported():
    store = Path(__file__).parents[1] / "format1.zarr"
    same(
        np.stack([item["input"] for item in sirfarm.open(store)]), zarr.open(store)["sequences/input/rf"][...]
    )
    script = (
        "import sys, sirfarm; d = sirfarm.open(sys.argv[1])\n"
        "list(d.batches(2)), d.probe, d.sequences, d.labels\n"
        "assert not {'dask', 'distributed', 'numba', 'torch', 'zarr'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, store], check=True)


@pytest.mark.extra
@pytest.mark.parametrize(("remote", "start"), [(False, "fork"), (True, "fork"), (True, "spawn")])
def test_a_data_loader_after_a_read_in_the_parent(rich, plain, request, remote, start):
    need(find_spec("torch"), "torch")
    import torch

    store = upload(request.getfixturevalue("s3"), rich) if remote else rich
    data = sirfarm.open(store, ["target", "packed", "shapes", "points", "parameters"], samples=range(4))
    assert data[torch.tensor(3)]["index"] == 3
    loader = torch.utils.data.DataLoader(data, 2, num_workers=2, multiprocessing_context=start, timeout=120)
    batches = list(loader)
    assert indices(batches) == [[0, 1], [2, 3]]
    same(batches[1]["target"].numpy(), plain[RF][2:4])
    same(batches[1]["parameters"]["sound_speed"].numpy(), plain["parameters/sound_speed"][2:4])
    assert batches[0]["packed"].dtype == torch.complex64 and (batches[0]["shapes"] >= 0).all()


def test_each_service_fills_buffers_as_far_as_a_file_goes(either):
    storage, buffers = storage_at(either.url()), [bytearray(2), bytearray(9)]
    either.client.put_object(Bucket=either.name, Key="out.zarr/a", Body=b"0123456")
    views = list(map(memoryview, buffers))
    assert storage.get_into("a", views) == 7 and storage.get_into("b", views) == 0
    blob, end = storage.open_end("a", 3)
    assert end == b"456" and blob.read_into(1, views) == 6
    assert buffers == [b"12", b"34566\0\0\0\0"]
    either.client.put_object(Bucket=either.name, Key="out.zarr/a", Body=b"another")
    with pytest.raises(RunError, match="replaced"):
        blob.read_into(1, views)


def test_a_boolean_mask_chooses_samples(tiny, store_dir):
    fill(store_dir, tiny(samples=4))
    mask = [False, True, False, True]
    for form in mask, np.array(mask):
        assert [sample["index"] for sample in sirfarm.open(store_dir, samples=form)] == [1, 3]
    for wrong, words in (mask[:3], r"shape \(4,\)"), ([mask], r"shape \(4,\)"), ([False] * 4, "everywhere"):
        with pytest.raises(sirfarm.InputError, match=words):
            sirfarm.open(store_dir, samples=wrong)
