"""An S3 server on loopback, behind a proxy that can fail, stall or lose its answers.

Import both fixtures: `from tests.s3 import s3, s3_server`. Processes that a test starts inherit the settings.
"""

import hashlib
import http.client
import logging
import os
import random
import threading
import time
import uuid
from contextlib import closing, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec

import pytest

from tests.needs import need

KEY, SECRET = "dummy-key-id", "dummy-secret-key"
_CODES = {403: "AccessDenied", 500: "InternalError", 503: "SlowDown"}


class Proxy(ThreadingHTTPServer):
    """`fault(method, path)` gives None, or what befalls the request.

    That is an HTTP status, "drop" (it never arrives), "lose" (its answer is lost) or "cut" (cut short).
    """

    def __init__(self, port, relay=None):
        super().__init__(("127.0.0.1", 0), relay or Relay)
        self.upstream, self.url = port, f"http://127.0.0.1:{self.server_port}"
        self.fault, self.latency = lambda method, path: None, 0.0
        self.requests, self.headers, self.faults = [], set(), 0

    def flaky(self, share, seed=0):
        draws = random.Random(seed)
        kinds = [500, 503, "drop", "lose", "cut"]
        self.fault = lambda method, path: draws.choice(kinds) if draws.random() < share else None

    def mend(self):
        self.fault = lambda method, path: None

    def handle_error(self, request, client_address):
        """Clients are killed on purpose."""


class Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    _one_at_a_time = threading.Lock()  # moto's objects are not safe in threads, where S3's are atomic

    def relay(self):
        proxy, length = self.server, int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(length)
        fault = proxy.fault(self.command, self.path) if len(body) == length else "drop"
        proxy.requests.append((self.command, self.path))
        proxy.headers.update(map(str.lower, self.headers))
        proxy.faults += fault is not None
        time.sleep(proxy.latency)
        self.close_connection = isinstance(fault, str)
        if isinstance(fault, int):
            # Real servers quote the key too.
            text = f"<Error><Code>{_CODES[fault]}</Code><Message>{KEY} {SECRET}</Message></Error>".encode()
            self.answer(fault, [("Content-Length", len(text))], text)
        elif fault != "drop":
            headers = {name: value for name, value in self.headers.items() if name.lower() != "expect"}
            with (
                self._one_at_a_time,
                closing(http.client.HTTPConnection("127.0.0.1", proxy.upstream)) as moto,
            ):
                moto.request(self.command, self.path, body, headers)
                reply = moto.getresponse()
                content = reply.read()
            if fault != "lose":
                self.answer(reply.status, reply.getheaders(), content[: -1 if fault == "cut" else None])

    def answer(self, status, headers, content):
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() == "transfer-encoding":
                self.send_header("Content-Length", len(content))
            elif name.lower() != "connection":
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay


class Bucket:
    """An empty bucket. `client` goes round the proxy."""

    def __init__(self, client, proxy):
        self.client, self.proxy, self.name = client, proxy, f"test-{uuid.uuid4().hex[:12]}"
        client.create_bucket(Bucket=self.name)

    def url(self, store="out.zarr"):
        return f"s3://{self.name}/{store}"

    def keys(self, store="out.zarr"):
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=self.name, Prefix=f"{store}/")
        return [entry["Key"] for page in pages for entry in page.get("Contents", ())]

    def contents(self, store="out.zarr"):
        keys, read = self.keys(store), self.client.get_object
        return {key[len(store) + 1 :]: read(Bucket=self.name, Key=key)["Body"].read() for key in keys}

    def digests(self, store="out.zarr"):
        """Comparable with `tests.stores.digests`, so with the empty lock file that only a folder has."""
        contents = self.contents(store) | {"done/.lock": b""}
        return {key: hashlib.sha256(content).hexdigest() for key, content in contents.items()}

    def uploads(self):
        return [
            entry["Key"] for entry in self.client.list_multipart_uploads(Bucket=self.name).get("Uploads", ())
        ]


@pytest.fixture(scope="session")
def s3_server():
    need(find_spec("moto") and find_spec("flask"), "moto[server]")
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, create_backend_app("s3"), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield server.server_port
    server.shutdown()


@pytest.fixture
def s3(s3_server, monkeypatch):
    import boto3

    with Proxy(s3_server) as proxy:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            monkeypatch.delenv(name)
        settings = {
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ENDPOINT_URL": proxy.url,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }
        for name, value in settings.items():
            monkeypatch.setenv(name, value)
        threading.Thread(target=proxy.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield Bucket(boto3.client("s3", endpoint_url=f"http://127.0.0.1:{s3_server}"), proxy)
        finally:
            with suppress(OSError):
                proxy.shutdown()
