"""`az://` against Azurite on loopback, behind a proxy that can copy late, as Azure may, or be slow."""

import base64
import hashlib
import hmac
import os
import re
import shutil
import subprocess
import threading
import time
import uuid
from contextlib import closing, suppress
from email.utils import formatdate
from http.client import HTTPConnection
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest
from obstore.store import AzureStore

import sirfarm
from sirfarm.data.storage import gcs_azure, leases, object_store
from sirfarm.data.storage.interface import StorageError
from sirfarm.data.storage.urls import storage_at
from sirfarm.data.verify import verify_store
from tests.needs import need
from tests.s3 import Proxy, Relay
from tests.stores import FEWER_ARRAYS, counting_sample, digests, fill

ACCOUNT, KEY = "dummy", base64.b64encode(b"dummy key").decode()


class LateRelay(Relay):
    """With `server.late`, a copy is answered at once, and made that many seconds later if it still can be."""

    def do_PUT(self):
        proxy, source = self.server, self.headers.get("x-ms-copy-source")
        if source is None or proxy.late is None:
            return self.relay()
        source, target = (unquote(urlsplit(url).path).split("/", 3)[3] for url in (source, self.path))
        if proxy.empties:
            proxy.direct.put(target, b"")

        def finish():
            with suppress(FileNotFoundError):
                proxy.direct.copy(source, target)

        proxy.copies.append(timer := threading.Timer(proxy.late, finish))
        timer.start()
        return self.answer(202, [("x-ms-copy-status", "pending"), ("Content-Length", 0)], b"")

    def parse_request(self):
        """With `server.slow`, a large body is taken only after that many seconds."""
        parsed = super().parse_request()
        if parsed and int(self.headers.get("Content-Length", 0)) > 2**20:
            time.sleep(self.server.slow)
        return parsed


@pytest.fixture(scope="module")
def azurite(tmp_path_factory):
    need(shutil.which("azurite-blob"), "Azurite (npm install azurite)")
    command = "azurite-blob --blobHost 127.0.0.1 --blobPort 0 --inMemoryPersistence --disableTelemetry"
    with subprocess.Popen(
        [*command.split(), "--skipApiVersionCheck", "--silent"],
        env=os.environ | {"AZURITE_ACCOUNTS": f"{ACCOUNT}:{KEY}"},
        cwd=tmp_path_factory.mktemp("azurite"),
        stdout=subprocess.PIPE,
        text=True,
    ) as server:
        try:
            yield next(int(m[1]) for line in server.stdout if (m := re.search(r"listens on .*:(\d+)", line)))
        finally:
            server.kill()


def create_container(port, name):
    headers = {"x-ms-date": formatdate(usegmt=True), "x-ms-version": "2023-11-03"}
    signed = [
        "PUT",
        *[""] * 11,
        *map(":".join, headers.items()),
        f"/{ACCOUNT}/{ACCOUNT}/{name}",
        "restype:container",
    ]
    signature = base64.b64encode(hmac.digest(base64.b64decode(KEY), "\n".join(signed).encode(), "sha256"))
    headers["Authorization"] = f"SharedKey {ACCOUNT}:{signature.decode()}"
    with closing(HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("PUT", f"/{ACCOUNT}/{name}?restype=container", headers=headers)
        assert connection.getresponse().status == 201


@pytest.fixture
def azure(azurite, monkeypatch):
    """The proxy. Its `store` is a URL in a new container, and `direct` goes round it."""
    create_container(azurite, name := f"test{uuid.uuid4().hex[:12]}")
    for variable in [variable for variable in os.environ if variable.startswith("AZUR")]:
        monkeypatch.delenv(variable)
    monkeypatch.setattr(object_store, "RETRY_SECONDS", 0)
    monkeypatch.setattr(object_store, "RUN_RETRY_SECONDS", 10)
    with Proxy(azurite, LateRelay) as proxy:
        settings = {
            "AZURE_STORAGE_ACCOUNT_NAME": ACCOUNT,
            "AZURE_STORAGE_ACCOUNT_KEY": KEY,
            "AZURE_STORAGE_ENDPOINT": f"{proxy.url}/{ACCOUNT}",
            "AZURE_ALLOW_HTTP": "true",
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }
        for variable, value in settings.items():
            monkeypatch.setenv(variable, value)
        proxy.store, proxy.late, proxy.empties, proxy.copies, proxy.slow = (
            f"az://{name}/out",
            None,
            True,
            [],
            0,
        )
        proxy.direct = AzureStore(name, endpoint=f"http://127.0.0.1:{azurite}/{ACCOUNT}")
        threading.Thread(target=proxy.serve_forever, args=(0.02,), daemon=True).start()
        yield proxy
        for copy in proxy.copies:
            copy.cancel()
        proxy.shutdown()


def stored_digests(azure):
    keys = [entry["path"] for entry in azure.direct.list().collect()]
    contents = {key.removeprefix("out/"): azure.direct.get(key).bytes() for key in keys} | {"done/.lock": b""}
    return {key: hashlib.sha256(content).hexdigest() for key, content in contents.items()}


@pytest.mark.parametrize("copies", ["late into an empty blob", "late over the old blob"])
def test_a_store_has_the_folders_files_whenever_copies_finish(tiny, store_dir, azure, monkeypatch, copies):
    monkeypatch.setattr(gcs_azure, "PAGE_SIZE", 20)
    azure.late, azure.empties = 0.06, "empty" in copies
    recipe = tiny(*FEWER_ARRAYS, samples=3)
    fill(azure.store, recipe, only=[1])
    fill(azure.store, recipe)
    fill(store_dir, recipe)
    assert stored_digests(azure) == digests(store_dir)
    assert azure.copies
    np.testing.assert_array_equal(
        sirfarm.open(azure.store)[2]["target"], counting_sample(recipe, 2)["sequences/target/rf"]
    )
    assert verify_store(azure.store)["complete"]


def test_a_copy_that_never_finishes_is_an_error(azure, monkeypatch):
    monkeypatch.setattr(gcs_azure, "COPY_SECONDS", 0.1)
    monkeypatch.setattr(object_store, "RUN_RETRY_SECONDS", 0)
    azure.late = 600
    with (
        storage_at(azure.store).claim() as folder,
        pytest.raises(StorageError, match="did not finish a copy"),
    ):
        folder.put("a", b"content")


def test_the_next_run_lets_a_killed_runs_copy_finish(azure, monkeypatch):
    monkeypatch.setattr(leases, "wait_for_expiry", lambda store, read: read())
    storage, azure.late = storage_at(azure.store), 1
    with storage.claim() as killed:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(gcs_azure, "pause", lambda tries: (_ for _ in ()).throw(KeyboardInterrupt))
            killed.put("a/b", b"content")
        with storage.claim():
            assert storage.get("a/b") == b"content"


def test_a_slow_upload_outlasts_the_limit_on_a_stalled_answer(azure, monkeypatch):
    monkeypatch.setattr(gcs_azure, "STALL_SECONDS", 1)
    azure.slow, content = 1.5, np.random.default_rng(0).bytes(9 * 2**20)
    storage = storage_at(azure.store)
    with storage.claim() as folder:
        for key, size in {"whole": 2**21, "parts": len(content)}.items():
            folder.put(key, content[:size])
            assert storage.get(key) == content[:size]
    azure.latency, before = 2, len(azure.requests)
    with pytest.raises(StorageError, match=r"kept failing for [1-9]"):
        storage.get("whole")
    assert len(azure.requests) == before + 1  # obstore does not retry by itself


def test_deletes_go_in_batches_and_may_name_what_is_absent(azure):
    storage = storage_at(azure.store)
    for name in "abcd":
        storage.write(name, b"x")
    before = len(azure.requests)
    storage.remove("ab")
    assert len(azure.requests) == before + 1
    storage.remove(["absent", "c"])
    assert [key for key, _ in storage.files()] == ["d"]


def test_a_missing_container_and_a_wrong_key_are_not_blamed_on_the_network(tiny, azure, monkeypatch):
    with pytest.raises(sirfarm.InputError, match=r"ContainerNotFound.*bucket exists"):
        fill("az://absent/out", tiny())
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_KEY", base64.b64encode(b"another").decode())
    with pytest.raises(sirfarm.InputError, match=r"Authorization.*credentials"):
        sirfarm.open(azure.store)
