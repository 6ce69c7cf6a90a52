"""Google Cloud Storage and Azure Blob Storage, through obstore."""

import os
import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from io import BytesIO
from itertools import chain, islice
from typing import Any, BinaryIO

from obstore import exceptions
from obstore.store import AzureStore, GCSStore

from sirfarm.data.storage.interface import scatter
from sirfarm.data.storage.object_client import (
    PART_BYTES,
    PARTS_AT_ONCE,
    Changed,
    Failure,
    Page,
    Rejected,
    pause,
)
from sirfarm.errors import InputError

PAGE_SIZE = 1000
STALL_SECONDS = 60  # without a byte of the answer
# obstore's read timeout also runs while a request is sent, so a large one can have only this limit.
_REQUEST_SECONDS = 3600
_SMALL_BYTES = 2**16
COPY_SECONDS = 60.0  # for a pending copy, and one more per megabyte
_ABSENT = (FileNotFoundError, exceptions.NotFoundError)
_TRANSIENT_STATUS = (408, 409, 429)
_CLIENT_OPTIONS = (
    *("allow_http", "allow_invalid_certificates", "connect_timeout", "default_content_type", "user_agent"),
    *("http1_only", "http2_only", "http2_keep_alive_interval", "http2_keep_alive_timeout"),
    *("http2_keep_alive_while_idle", "pool_idle_timeout", "pool_max_idle_per_host", "randomize_addresses"),
    *("proxy_url", "proxy_ca_certificate", "proxy_excludes"),
)
_FIRST_PROCESS = os.getpid()


class ObstoreClient:
    """`open_store` makes an obstore store from its `client_options` and `retry_config`."""

    def __init__(self, open_store: Callable[..., Any], options: dict[str, Any]) -> None:
        options, once = options | {"timeout": f"{_REQUEST_SECONDS}s"}, {"max_retries": 0}
        watched = options | {"read_timeout": f"{STALL_SECONDS}s"}
        self._store = open_store(client_options=watched, retry_config=once)
        self._patient = open_store(client_options=options, retry_config=once)
        self._parts = open_store(
            client_options=options, retry_config={"max_retries": 4}
        )  # a part fails alone

    def head(self, key: str) -> tuple[int, str | None]:
        found = self._store.head(key)
        return found["size"], found["e_tag"]

    def get(self, key: str, span: range | None = None, version: str | None = None) -> bytes:
        options: dict[str, Any] = {} if span is None else {"range": (span.start, span.stop)}
        options |= {"if_match": version} if version else {}
        return bytes(self._store.get(key, options=options).bytes())

    def get_into(self, key: str, start: int, buffers: Sequence[memoryview], version: str | None) -> int:
        span = range(start, start + sum(map(len, buffers)))
        try:
            return scatter(BytesIO(self.get(key, span, version)).read, buffers)
        except exceptions.GenericError:
            if start < self.head(key)[0]:  # else the range lies outside the object
                raise
        return 0

    def end(self, key: str, size: int) -> tuple[bytes, int, str | None]:
        total, version = self.head(key)  # Azure has no ranges that count from the end
        content = self.get(key, range(max(total - size, 0), total), version) if total else b""
        return content, total, version

    def put(self, key: str, content: bytes, *, new: bool = False) -> None:
        store = self._store if len(content) <= _SMALL_BYTES else self._patient
        store.put(key, content, mode="create" if new else "overwrite", use_multipart=False)

    def upload(self, key: str, file: BinaryIO) -> None:
        file.seek(0)
        parts = iter(lambda: file.read(PART_BYTES), b"")
        self._parts.put(key, parts, chunk_size=PART_BYTES, max_concurrency=PARTS_AT_ONCE)

    def copy(self, source: str, target: str, size: int) -> None:
        (self._store if size <= PART_BYTES else self._patient).copy(source, target)

    def delete(self, keys: Sequence[str]) -> None:
        try:
            self._store.delete(list(keys))
        except _ABSENT:  # obstore stops at the first that is absent
            for key in keys if len(keys) > 1 else ():
                self.delete([key])

    def page(self, prefix: str, after: str | None) -> Page:
        listed = chain.from_iterable(self._store.list(prefix or None, offset=after, chunk_size=PAGE_SIZE))
        entries = (
            entry for entry in listed if after is None or entry["path"] > after
        )  # not all servers skip
        files = [(entry["path"], entry["size"]) for entry in islice(entries, PAGE_SIZE)]
        # obstore strips the slash from the object that a console makes for the folder itself.
        inside = [(key, size) for key, size in files if key.startswith(prefix)]
        return Page(inside, files[-1][0] if len(files) == PAGE_SIZE else None)

    def abort_uploads(self, prefix: str, ours: Callable[[str], bool]) -> None:
        """obstore cannot list them. Azure drops them by itself, and Google by a lifecycle rule."""

    def classify(self, error: Exception) -> Failure | FileNotFoundError:
        """Only names and codes, since obstore's own messages quote URLs, which may be signed."""
        if isinstance(error, Failure):
            return error
        if isinstance(error, _ABSENT):
            return FileNotFoundError()
        found, code = (
            re.search(p, str(error)) for p in (r"status code: (\d{3})", r"<Code>(\w{1,60})</Code>")
        )
        status = int(found[1]) if found else 0
        cause = (code[1] if code else type(error).__name__) + (f", HTTP {status}" if status else "")
        if isinstance(error, exceptions.AlreadyExistsError | exceptions.PreconditionError):
            return Changed(cause)
        refused = 400 <= status < 500 and status not in _TRANSIENT_STATUS
        return (Failure if isinstance(error, exceptions.GenericError) and not refused else Rejected)(cause)


class AzureClient(ObstoreClient):
    def copy(self, source: str, target: str, size: int) -> None:
        """Azure may answer before it has copied, and obstore does not say so. So watch the target."""
        before, deadline = self._state(target), time.monotonic() + COPY_SECONDS + size / 1e6
        try:
            super().copy(source, target, size)
        except exceptions.AlreadyExistsError:
            raise Failure("an earlier copy is still pending") from None
        tries = 0
        while not self._is_copy(source, target, size, before):
            self.head(source)  # if a later run has removed it, the copy cannot finish
            if time.monotonic() >= deadline:
                raise Failure("the service did not finish a copy")
            pause(tries := tries + 1)

    def _state(self, key: str) -> tuple[int, str | None] | None:
        with suppress(*_ABSENT):
            return self.head(key)
        return None

    def _is_copy(self, source: str, target: str, size: int, before: tuple[int, str | None] | None) -> bool:
        if (now := self._state(target)) is None or now[0] != size:  # it is empty while the copy is pending
            return False
        spans = (range(start, min(start + PART_BYTES, size)) for start in range(0, size, PART_BYTES))
        return now != before or all(self.get(source, span) == self.get(target, span) for span in spans)


def connect(scheme: str, bucket: str) -> ObstoreClient:
    if os.getpid() != _FIRST_PROCESS:  # obstore's threads stayed in the parent
        raise InputError(
            f"A {scheme}:// store cannot be reached from a process that was forked after its parent used "
            'one. Start the processes with "spawn", as with multiprocessing_context="spawn" in PyTorch.'
        )
    # obstore reads these from the environment only if it is given no client options.
    names = {key: ("GOOGLE_" if scheme == "gs" else "AZURE_") + key.upper() for key in _CLIENT_OPTIONS}
    options = {key: os.environ[name] for key, name in names.items() if name in os.environ}
    if scheme == "gs":
        return ObstoreClient(partial(GCSStore, bucket), options)
    return AzureClient(partial(AzureStore, bucket), options)
