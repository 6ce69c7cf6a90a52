"""Paths and URLs, with no connection made."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

from sirfarm.data.storage import leases, object_client
from sirfarm.data.storage.urls import storage_at, storage_for
from sirfarm.errors import InputError, RunError

WITH_SECRETS = [
    "s3://key:hunter2@bucket/a.zarr",
    "s3://key:hun/ter+hunter2@bucket/a.zarr",
    "S3://hunter2@bucket/a.zarr",
    "az://container/a.zarr?sv=1&sig=hunter2",
    "gs://bucket/a.zarr?token=hunter2",
    "https://me:hunter2@127.0.0.1/a.zarr",
    "https://127.0.0.1/container/a.zarr?sv=1&sig=hunter2",
]


@pytest.mark.parametrize("scheme", ["s3", "gs", "az"])
@pytest.mark.parametrize(
    ("given", "shown"), [("b/x//a b.zarr/", "b/x/a b.zarr"), ("b/", "b"), ("b/v@2", "b/v@2")]
)
def test_a_url_has_one_spelling(scheme, given, shown):
    storage = pickle.loads(pickle.dumps(storage_at(f"{scheme.upper()}://{given}")))
    assert str(storage) == f"{scheme}://{shown}"


@pytest.mark.parametrize(
    "url", ["s3://", "s3:///a", "s3://b/../a", "s3://b:9000/a", "s3://b/a#c", Path("s3://b/a")]
)
def test_a_malformed_url_is_refused(url):
    with pytest.raises(InputError, match="s3://"):
        storage_at(url)


@pytest.mark.parametrize("url", WITH_SECRETS)
def test_a_secret_in_a_url_is_refused_and_not_repeated(tiny, tmp_path, url):
    asks = [lambda: storage_at(url)]
    for line in (f'output = "{url}"', f"# was {url}"):
        asks.append(lambda line=line: storage_for(tiny(("seed = 3", f"seed = 3\n{line}")), tmp_path))
    for ask in asks:
        with pytest.raises(InputError, match="password") as caught:
            ask()
        assert "hunter2" not in str(caught.value)


def test_an_ordinary_link_in_a_recipe_is_no_secret(tiny):
    lines = '# https://127.0.0.1:8080/@lab/page?id=3\noutput = "s3://b/a.zarr"  # or where?'
    assert str(storage_for(tiny(("seed = 3", f"seed = 3\n{lines}")))) == "s3://b/a.zarr"


@pytest.mark.parametrize(("scheme", "package", "extra"), [("s3", "boto3", "s3"), ("gs", "obstore", "gcs")])
def test_a_missing_extra_is_named(monkeypatch, scheme, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    for module in ("s3", "gcs_azure"):
        monkeypatch.delitem(sys.modules, f"sirfarm.data.storage.{module}", raising=False)
    with pytest.raises(InputError, match=rf"{package}.*sirfarm\[{extra}\]"):
        object_client.connect(scheme, "unused")


def test_google_and_azure_are_set_up_from_the_environment(monkeypatch):
    for name in [name for name in os.environ if name.startswith(("GOOGLE_", "AZURE_"))]:
        monkeypatch.delenv(name)
    with pytest.raises(object_client.Rejected, match="incomplete"):
        object_client.connect("az", "container")
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_NAME", "account")
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_KEY", "ZHVtbXk=")
    monkeypatch.setenv("GOOGLE_SKIP_SIGNATURE", "true")
    assert object_client.connect("az", "container")._store.config["container_name"] == "container"
    assert object_client.connect("gs", "bucket")._store.config["bucket"] == "bucket"
    monkeypatch.setattr(os, "getpid", os.getppid)  # as after a fork
    with pytest.raises(InputError, match="spawn"):
        object_client.connect("gs", "other")


def test_a_lease_guards_a_folder_whose_lock_stays_on_its_node(store_dir, monkeypatch):
    monkeypatch.setattr("fcntl.flock", lambda file, how: None)
    monkeypatch.setattr(leases, "system_id", lambda: None)
    monkeypatch.setattr(leases, "HEARTBEAT_SECONDS", 0.05)
    storage = storage_at(store_dir)
    with storage.claim(), pytest.raises(InputError, match="in use"), storage.claim():
        pass
    monkeypatch.setattr(leases, "STALE_SECONDS", 0.1)
    monkeypatch.setattr(leases, "lease", lambda run, beat=0: b'{"beat": 0}')
    with storage.claim() as stalled, storage.claim() as later:
        assert later.is_held()
        with pytest.raises(RunError, match="lost its claim"):
            stalled.put("a", b"late")
    assert storage.is_vacant()


def test_reading_needs_none_of_the_heavy_libraries():
    code = "import sys, sirfarm.data.info; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"dask", "numba", "scipy", "zarr", "pydantic", "boto3", "obstore", "sirfarm.recipe"}
