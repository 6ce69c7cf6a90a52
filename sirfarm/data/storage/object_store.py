"""A store in a bucket: atomic writes that a later run can revoke, and a claim by lease."""

import os
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from io import BytesIO
from itertools import islice
from math import inf
from typing import BinaryIO, ClassVar, cast

from sirfarm.data.storage import leases
from sirfarm.data.storage.interface import (
    DONE,
    LOCK,
    STAGING,
    Blob,
    Item,
    Replaced,
    Result,
    Staged,
    Storage,
    StorageError,
    WriteSession,
    discard,
    is_claim,
    scatter,
)
from sirfarm.data.storage.object_client import (
    PART_BYTES,
    Changed,
    Failure,
    ObjectClient,
    Rejected,
    connect,
    pause,
    with_retries,
)
from sirfarm.errors import InputError, RunError

# How long a failing request is retried. Outside a run, a wrong endpoint should be reported quickly.
RETRY_SECONDS = 10.0
RUN_RETRY_SECONDS = 180.0

_LEASES = f"{LOCK}s"
_SLASH = "~"  # in the name of an upload, which ends in its target's key
_REQUESTS_AT_ONCE = 16
_DELETES_AT_ONCE = 1000


@dataclass(frozen=True)
class Bucket(Storage):
    scheme: str
    bucket: str
    prefix: str  # empty, or ending in a slash
    in_run: bool = field(default=False, compare=False)

    remote: ClassVar[bool] = True

    @property
    def location(self) -> str:
        return f"{self.scheme}://{self.bucket}/{self.prefix}".removesuffix("/")

    def get(self, key: str) -> bytes | None:
        with suppress(FileNotFoundError):
            return self.request(lambda client: client.get(self.prefix + key))
        return None

    def open(self, key: str, *, whole: bool = False) -> Blob | None:
        if whole:
            return None if (content := self.get(key)) is None else _Fetched(content)
        with suppress(FileNotFoundError):
            return _Remote(self, key, *self.request(lambda client: client.head(self.prefix + key)))
        return None

    def open_end(self, key: str, size: int, *, whole: bool = False) -> tuple[Blob, bytes] | None:
        if whole:
            return super().open_end(key, size, whole=True)
        try:
            content, total, version = self.request(lambda client: client.end(self.prefix + key, size))
        except FileNotFoundError:
            return None
        except Changed:
            raise _replaced(self, key) from None
        return _Remote(self, key, total, version), content

    def get_into(self, key: str, buffers: Sequence[memoryview]) -> int:
        with suppress(FileNotFoundError):
            return self.request(lambda client: client.get_into(self.prefix + key, 0, buffers, None))
        return 0

    def exists(self, key: str = "") -> bool:
        return self.open(key) is not None if key else any(self.files())

    def files(self, folder: str = "") -> Iterator[tuple[str, int]]:
        prefix, after = self.prefix + (folder and f"{folder}/"), None
        while True:
            try:
                page = self.request(partial(lambda after, client: client.page(prefix, after), after))
            except FileNotFoundError:
                return
            # A console makes a folder as an empty object whose name ends in a slash.
            yield from ((key[len(self.prefix) :], size) for key, size in page.files if not key.endswith("/"))
            if (after := page.after) is None:
                return

    def is_vacant(self) -> bool:
        return all(is_claim(key) or not size for key, size in self.files())  # an empty one may be a folder

    def free_bytes(self) -> float:
        return inf

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            return list(pool.map(work, items))

    @contextmanager
    def claim(self) -> Iterator["BucketSession"]:
        """Wait for old leases to expire, then create the next one by a conditional write."""
        expired = leases.wait_for_expiry(self, self._leases)
        number = 1 + max((int(n) for key in expired if (n := key.rpartition("/")[2]).isdecimal()), default=0)
        session = BucketSession(replace(self, in_run=True), uuid.uuid4().hex, f"{_LEASES}/{number}")
        self._create_lease(session)
        try:
            self.write(session.marker, b"")
            with leases.heartbeat(session.run, session.renew):
                session.revoke_others()
                yield session
        finally:
            with suppress(RunError, InputError):  # what is left, the next run removes
                replace(session, root=self).release()

    def request(self, call: Callable[[ObjectClient], Result]) -> Result:
        """Make a request, with retries. FileNotFoundError and Changed pass through to the caller."""
        seconds, began = RUN_RETRY_SECONDS if self.in_run else RETRY_SECONDS, time.monotonic()
        kept = " What is done is kept, and the same command resumes." if self.in_run else ""
        try:
            return with_retries(connect(self.scheme, self.bucket), call, seconds)
        except Changed:
            raise
        except Rejected as rejection:
            raise (StorageError if self.in_run else InputError)(
                f"{self} cannot be used: {rejection}. Check that the bucket exists, and that each process "
                f"finds its endpoint, and credentials for it, in the environment or a profile.{kept}"
            ) from None
        except Failure as failure:
            raise StorageError(
                f"{self} kept failing for {time.monotonic() - began:.0f} s: {failure}. "
                f"Check the endpoint and the network.{kept}"
            ) from None

    def write(self, key: str, content: bytes) -> None:
        self.request(lambda client: client.put(self.prefix + key, content))

    def remove(self, keys: Iterable[str]) -> None:
        if objects := [self.prefix + key for key in keys]:
            self.request(lambda client: client.delete(objects))

    def _leases(self) -> dict[str, bytes]:
        return {key: content for key, _ in self.files(_LEASES) if (content := self.get(key)) is not None}

    def _create_lease(self, session: "BucketSession") -> None:
        try:
            self.request(
                lambda client: client.put(self.prefix + session.lease, leases.lease(session.run), new=True)
            )
        except FileNotFoundError:
            raise InputError(f"{self} cannot be written: there is no such bucket. Create it first.") from None
        except Changed:
            content = self.get(session.lease)
            if leases.holder(content).get("run") != session.run:  # else only the first answer was lost
                raise leases.in_use(self, content) from None


@dataclass(frozen=True)
class BucketSession(WriteSession):
    """A bucket has no folders, so an object that is written only once stands for the staging folder.

    A writer uploads to the staging folder, looks for that marker, and has the service copy the upload into
    place. The next run removes the marker and then the uploads: a late writer finds one of them gone.
    """

    root: Bucket
    lease: str

    @property
    def staging(self) -> str:
        return f"{STAGING}{self.run}"

    @property
    def marker(self) -> str:
        return f"{self.staging}/held"

    def is_held(self) -> bool:
        return self.root.exists(self.marker)

    def stage(self, key: str) -> Staged:
        return _StagedObject(self, key)

    def delete(self, key: str) -> None:
        self._remove([key])

    def clear(self, folder: str) -> None:
        self._remove(key for key, _ in self.root.files(folder) if not is_claim(key))

    def renew(self, lease: bytes) -> None:
        root = replace(self.root, in_run=False)
        if root.exists(self.marker):
            root.write(self.lease, lease)

    def revoke_others(self) -> None:
        """Our own marker is there already, so of two runs that begin together at least one sees the other."""
        self._remove(key for key in self._others() if key.endswith("/held"))
        others = self._others()
        self._await_copies(others)
        self._remove(others)
        self._abort_uploads()

    def release(self) -> None:
        if self.is_held():
            self._abort_uploads()
            self.root.remove([self.marker])
        uploads = [key for key, _ in self.root.files(self.staging)]
        self._await_copies(uploads)
        for first in range(0, len(uploads), _DELETES_AT_ONCE):
            self.root.remove(uploads[first : first + _DELETES_AT_ONCE])
        if leases.holder(self.root.get(self.lease)).get("run") == self.run:
            self.root.remove([self.lease])

    def _await_copies(self, uploads: list[str]) -> None:
        """On Azure a pending copy has emptied its target, and fails if the upload is removed."""
        targets = [key.partition(_SLASH)[2].replace(_SLASH, "/") for key in uploads if _SLASH in key]
        deadline, tries = time.monotonic() + (RUN_RETRY_SECONDS if self.root.in_run else RETRY_SECONDS), 0
        while targets := [key for key in targets if (blob := self.root.open(key)) and not blob.size]:
            if time.monotonic() >= deadline:  # the next run's audit finds the file too short
                return
            pause(tries := tries + 1)

    def _others(self) -> list[str]:
        keys = (key for key, _ in self.root.files(DONE) if is_claim(key))
        return [key for key in keys if key not in (self.marker, self.lease, LOCK)]

    def _remove(self, keys: Iterable[str]) -> None:
        keys = iter(keys)
        while batch := list(islice(keys, _DELETES_AT_ONCE)):
            self.require_held()
            self.root.remove(batch)

    def _abort_uploads(self) -> None:
        prefix = self.root.prefix

        def ours(key: str) -> bool:
            key = key.removeprefix(prefix)
            return is_claim(key) or (key.startswith(("sequences/", "labels/")) and "/c." in key)

        with suppress(InputError):  # the right to list uploads is often withheld, and no data depends on it
            replace(self.root, in_run=False).request(lambda client: client.abort_uploads(prefix, ours))


class _StagedObject:
    """Buffered in memory while small, then in an unnamed temporary file, which a kill cannot leave."""

    def __init__(self, session: BucketSession, key: str) -> None:
        self._session, self._key = session, key
        self.file = cast(BinaryIO, tempfile.SpooledTemporaryFile(PART_BYTES))  # noqa: SIM115 - see `close`

    def commit(self) -> None:
        root = self._session.root
        staged = f"{self._session.staging}/" + f"{uuid.uuid4().hex}/{self._key}".replace("/", _SLASH)
        size = self.file.seek(0, os.SEEK_END)
        if size > PART_BYTES:
            root.request(lambda client: client.upload(root.prefix + staged, self.file))
        else:
            self.file.seek(0)
            root.write(staged, self.file.read())
        if placed := self._session.is_held():
            try:
                root.request(lambda client: client.copy(root.prefix + staged, root.prefix + self._key, size))
            except FileNotFoundError:
                placed = False
        root.remove([staged])
        if not placed:
            raise self._session.lost()

    def close(self) -> None:
        discard(self.file)


class _Fetched:
    def __init__(self, content: bytes) -> None:
        self._content, self.size = content, len(content)

    def read(self, start: int, size: int) -> bytes:
        return self._content[start : start + size]

    def read_into(self, start: int, buffers: Sequence[memoryview]) -> int:
        return scatter(BytesIO(self.read(start, sum(map(len, buffers)))).read, buffers)

    def close(self) -> None:
        self._content = b""


@dataclass
class _Remote:
    root: Bucket
    key: str
    size: int
    version: str | None

    def read(self, start: int, size: int) -> bytes:
        if not (span := range(start, min(start + size, self.size))):
            return b""
        try:
            return self.root.request(
                lambda client: client.get(self.root.prefix + self.key, span, self.version)
            )
        except (Changed, FileNotFoundError):
            raise _replaced(self.root, self.key) from None

    def read_into(self, start: int, buffers: Sequence[memoryview]) -> int:
        key = self.root.prefix + self.key
        try:
            return self.root.request(lambda client: client.get_into(key, start, buffers, self.version))
        except (Changed, FileNotFoundError):
            raise _replaced(self.root, self.key) from None

    def close(self) -> None:
        """It holds no connection."""


def _replaced(root: Bucket, key: str) -> Replaced:
    return Replaced(f"{root}/{key} was replaced while it was read. Try again.")
