"""A store in a bucket is the store in a folder, whatever the network does."""

import json
import multiprocessing
import os
import pickle
import subprocess
import sys
import traceback
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import numpy as np
import pytest
import zarr
from obstore.store import S3Store

from sirfarm.data.info import describe_store
from sirfarm.data.storage import gcs_azure, leases, object_store
from sirfarm.data.storage.interface import StorageError
from sirfarm.data.storage.urls import storage_at
from sirfarm.errors import InputError, RunError
from sirfarm.preview.render import Preview
from tests.s3 import KEY, SECRET, s3, s3_server  # noqa: F401
from tests.stores import FEWER_ARRAYS, counting_sample, digests, fill

# ruff: noqa: F811 - fixtures

HTTP = {"allow_http": True}


@pytest.fixture
def tiny(tiny):
    return partial(tiny, *FEWER_ARRAYS)


def obstore_of(s3, prefix=None, **settings):
    return S3Store(s3.name, prefix=prefix, endpoint=s3.proxy.url, **{"client_options": HTTP} | settings)


@pytest.fixture(params=["boto3", "obstore"])
def either(request, s3, monkeypatch):
    """The code for gs:// has no server of its own, so it is tried on S3 too."""
    if request.param == "obstore":
        cloud = gcs_azure.ObstoreClient(partial(obstore_of, s3), HTTP)
        monkeypatch.setattr(object_store, "connect", lambda scheme, bucket: cloud)
        monkeypatch.setattr(gcs_azure, "PAGE_SIZE", 7)
    return s3


@pytest.fixture
def short_leases(monkeypatch):
    monkeypatch.setattr(leases, "HEARTBEAT_SECONDS", 0.05)
    monkeypatch.setattr(leases, "STALE_SECONDS", 0.3)


def test_overwriting_resuming_and_extending_give_the_folders_files(tiny, store_dir, either):
    url, recipe = either.url("a b/é.zarr"), tiny(samples=7)
    fill(url, tiny(("sequences.target", "sequences.other"), samples=1), only=[])
    storage_at(url).write("notes.txt", b"mine")
    fill(url, tiny(), only=[1], overwrite=True)
    fill(url, recipe)
    fill(store_dir, recipe)
    (store_dir / "notes.txt").write_text("mine")
    assert either.digests("a b/é.zarr") == digests(store_dir)
    assert describe_store(url) == describe_store(store_dir) | {"path": url}
    rf = counting_sample(recipe, 5)["sequences/target/rf"]
    np.testing.assert_array_equal(Preview.of(url, 5).sample.arrays["sequences/target/rf"], rf[0])
    plain = zarr.open_group(
        zarr.storage.ObjectStore(obstore_of(either, "a b/é.zarr"), read_only=True), mode="r"
    )
    np.testing.assert_array_equal(plain["sequences/target/rf"][5], rf)


def test_folders_made_in_a_console_are_empty(tiny, either):
    for key in ("out.zarr/", "out.zarr/labels/"):
        either.client.put_object(Bucket=either.name, Key=key, Body=b"")
    fill(either.url(), tiny(samples=1), only=[])
    assert describe_store(either.url())["samples"] == 1


def test_deletes_go_in_batches_and_no_request_has_a_checksum_that_old_servers_reject(either):
    storage = storage_at(either.url())
    with storage.claim() as folder:
        folder.put("a/big", bytes(9 * 2**20))
        for name in "xyz":
            storage.write(f"a/{name}", b"small")
        before = len(either.proxy.requests)
        folder.clear("a")
        assert [method for method, _ in either.proxy.requests[before:]].count("POST") == 1
        assert "DELETE" not in dict(either.proxy.requests[before:])
    assert either.contents() == {}
    if not isinstance(object_store.connect("s3", either.name), gcs_azure.ObstoreClient):
        assert not [name for name in either.proxy.headers if "checksum" in name or "trailer" in name]


def test_overwrite_spares_what_is_no_store(tiny, s3):
    s3.client.put_object(Bucket=s3.name, Key="out.zarr/labels/thesis", Body=b"mine")
    with pytest.raises(InputError, match="not a sirfarm store"):
        fill(s3.url(), tiny(), overwrite=True)
    assert s3.contents() == {"labels/thesis": b"mine"}
    with pytest.raises(InputError, match="does not exist"):
        describe_store(s3.url("out"))
    with pytest.raises(InputError, match="NoSuchBucket"):
        fill("s3://absent/out.zarr", tiny())


@pytest.mark.parametrize("status", [403, 503])
def test_lasting_errors_are_named_with_no_secret_and_set_no_flag(tiny, store_dir, s3, monkeypatch, status):
    monkeypatch.setattr(object_store, "RUN_RETRY_SECONDS", 0.1)
    s3.proxy.fault = lambda method, path: status if method == "PUT" and "sound_speed/c." in path else None
    with pytest.raises(StorageError, match=r"(AccessDenied|SlowDown).*same command resumes") as caught:
        fill(s3.url(), tiny(samples=2))
    shown = "".join(traceback.format_exception(caught.value)) + repr(caught.value.__context__.__context__)
    assert KEY not in shown and SECRET not in shown
    assert describe_store(s3.url())["done"] == 0
    s3.proxy.mend()
    fill(s3.url(), tiny(samples=2))
    fill(store_dir, tiny(samples=2))
    assert s3.digests() == digests(store_dir)


def test_a_profile_gives_the_credentials_and_the_endpoint(s3, tmp_path, monkeypatch):
    (tmp_path / "config").write_text(
        f"[profile lab]\naws_access_key_id={KEY}\naws_secret_access_key={SECRET}\n"
        f"endpoint_url={s3.proxy.url}\n"
    )
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    with pytest.raises(InputError, match="NoCredentialsError"):
        storage_at(s3.url()).get("zarr.json")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_PROFILE", "lab")
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    assert object_store.connect("s3", s3.name)._client.meta.endpoint_url == s3.proxy.url
    assert storage_at(s3.url()).get("zarr.json") is None


def test_a_live_run_is_not_displaced_and_a_lost_answer_is_no_rival(either, short_leases, monkeypatch):
    monkeypatch.setattr(leases, "STALE_SECONDS", 60)
    answers = iter(["lose"])
    either.proxy.fault = lambda method, path: next(answers, None) if method == "PUT" else None
    storage = storage_at(either.url())
    with storage.claim() as folder:
        with pytest.raises(InputError, match=f"in use.*process {os.getpid()}"), storage.claim():
            pass
        assert pickle.loads(pickle.dumps(folder)).is_held()
    assert not folder.is_held()
    assert either.contents() == {}


def test_of_two_runs_that_saw_no_lease_one_is_refused(either, monkeypatch):
    monkeypatch.setattr(leases, "wait_for_expiry", lambda store, look: {})
    storage = storage_at(either.url())
    with storage.claim() as first:
        with pytest.raises(InputError, match="in use"), storage.claim():
            pass
        assert first.is_held()


def test_a_stalled_run_is_outwaited_and_can_then_change_nothing(s3, short_leases):
    storage, later = storage_at(s3.url()), []
    s3.proxy.fault = lambda method, path: (
        403 if method == "PUT" and "locks/1" in path and later == [] else None
    )
    later.append(None)
    with storage.claim() as old:
        later.clear()  # its heartbeat fails from now on
        claim = storage.claim()

        def take_over(method, path):
            """At the last moment: the old run has seen its marker, and its copy is on the way."""
            if method == "PUT" and path.endswith("/a") and not later:
                later.append(None)
                later[0] = claim.__enter__()
                later[0].put("a", b"new")
            return 403 if method == "PUT" and "locks/1" in path else None

        s3.proxy.fault = take_over
        for key in ("a", "b"):
            with pytest.raises(RunError, match="lost its claim"):
                old.put(key, b"old")
    assert later[0].is_held()
    claim.__exit__(None, None, None)
    assert s3.contents() == {"a": b"new"}


def test_a_large_file_goes_up_in_parts_and_is_read_in_ranges_of_one_version(either):
    part = np.random.default_rng(0).bytes(2**20)
    storage = storage_at(either.url())
    for key in ("out.zarr/done/.staging-dead/part", "out.zarr/film"):
        either.client.create_multipart_upload(Bucket=either.name, Key=key)
    with storage.claim() as folder:
        with closing(folder.stage("big")) as staged:
            tracemalloc.start()
            for _ in range(18):
                staged.file.write(part)
            held = tracemalloc.get_traced_memory()[0]
            tracemalloc.stop()
            staged.commit()
        assert held < 2**20
        assert sum("partNumber" in path for _, path in either.proxy.requests) == 3
        blob = storage.open("big")
        assert blob.read(17 * 2**20 + 5, 2**21) == part[5:]
        folder.put("small", b"one")
        blob = storage.open("small")
        folder.put("small", b"two")
        with pytest.raises(StorageError, match="replaced"):
            blob.read(0, 2)
    if not isinstance(object_store.connect("s3", either.name), gcs_azure.ObstoreClient):
        assert either.uploads() == ["out.zarr/film"]


def read_in_threads(blob):
    with ThreadPoolExecutor(8) as pool:
        return b"".join(pool.map(lambda start: blob.read(start, 16), range(0, 256, 16)))


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_children_read_after_their_parent(s3, method):
    storage, content = storage_at(s3.url()), bytes(range(256))
    storage.write("a", content)
    blob = storage.open("a")
    assert read_in_threads(blob) == content
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.apply_async(blob.read, (3, 9)).get(60) == content[3:12]
    assert read_in_threads(blob) == content


@pytest.mark.extra
def test_the_command_survives_a_kill_and_errors_that_come_and_go(tiny, tiny_file, tmp_path, s3):
    def command(*words):
        return [sys.executable, "-m", "sirfarm", *map(str, words)]

    tiny()
    generate = ["generate", tiny_file, "--workers", "1", "--json", "-o"]
    with subprocess.Popen(command(*generate, s3.url())) as client:

        def kill(method, path):
            if method == "PUT" and "/rf/c." in path:
                client.kill()

        s3.proxy.fault = kill
    assert client.returncode == -9
    assert any(".locks" in key for key in s3.keys())  # noqa: SIM118 - the bucket's, while a worker may linger
    s3.proxy.flaky(0.25)
    again = subprocess.run(command(*generate, s3.url()), capture_output=True, text=True)
    assert again.returncode == 0, again.stderr
    assert json.loads(again.stdout)["path"] == s3.url()
    assert s3.proxy.faults > 10
    subprocess.run(command(*generate, tmp_path / "local.zarr"), check=True)
    assert s3.digests() == digests(tmp_path / "local.zarr")
    assert SECRET not in again.stdout + again.stderr
