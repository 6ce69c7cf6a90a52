"""Google Cloud Storage and Azure Blob Storage, through obstore."""

import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from io import BytesIO
from itertools import chain, islice
from typing import Any, BinaryIO

from obstore import exceptions
from obstore.store import AzureStore, GCSStore

from sirfarm.data.storage.interface import scatter
from sirfarm.data.storage.object_client import PART_BYTES, PARTS_AT_ONCE, Changed, Failure, Page, Rejected
from sirfarm.errors import InputError

PAGE_SIZE = 1000
_FIRST_PROCESS = os.getpid()


class ObstoreClient:
    def __init__(self, store: Any) -> None:
        self._store = store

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
        self._store.put(key, content, mode="create" if new else "overwrite", use_multipart=False)

    def upload(self, key: str, file: BinaryIO) -> None:
        file.seek(0)
        parts = iter(lambda: file.read(PART_BYTES), b"")
        self._store.put(key, parts, chunk_size=PART_BYTES, max_concurrency=PARTS_AT_ONCE)

    def copy(self, source: str, target: str, size: int) -> None:
        self._store.copy(source, target)

    def delete(self, keys: Sequence[str]) -> None:
        for key in keys:
            with suppress(FileNotFoundError, exceptions.NotFoundError):
                self._store.delete(key)

    def page(self, prefix: str, after: str | None) -> Page:
        entries = chain.from_iterable(self._store.list(prefix or None, offset=after, chunk_size=PAGE_SIZE))
        files = [(entry["path"], entry["size"]) for entry in islice(entries, PAGE_SIZE)]
        return Page(files, files[-1][0] if len(files) == PAGE_SIZE else None)

    def abort_uploads(self, prefix: str, ours: Callable[[str], bool]) -> None:
        """obstore cannot list them. Azure drops them by itself, and Google by a lifecycle rule."""

    def classify(self, error: Exception) -> Failure | FileNotFoundError:
        """Only names and codes, since obstore's own messages quote URLs, which may be signed."""
        if isinstance(error, FileNotFoundError | exceptions.NotFoundError):
            return FileNotFoundError()
        status = re.search(r"status code: (\d{3})", str(error))
        cause = type(error).__name__ + (f", HTTP {status[1]}" if status else "")
        if isinstance(error, exceptions.AlreadyExistsError | exceptions.PreconditionError):
            return Changed(cause)
        return (Failure if isinstance(error, exceptions.GenericError) else Rejected)(cause)


def connect(scheme: str, bucket: str) -> ObstoreClient:
    if os.getpid() != _FIRST_PROCESS:  # obstore's threads stayed in the parent
        raise InputError(
            f"A {scheme}:// store cannot be reached from a process that was forked after its parent used "
            'one. Start the processes with "spawn", as with multiprocessing_context="spawn" in PyTorch.'
        )
    return ObstoreClient(GCSStore(bucket) if scheme == "gs" else AzureStore(bucket))
