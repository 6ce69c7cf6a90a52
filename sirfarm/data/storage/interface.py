"""The one interface through which all code reaches a store, in a folder or in a bucket.

Keys are paths below the store's root, with forward slashes. `urls.storage_at` gives a `Storage`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, ClassVar, Protocol, TypeVar

from sirfarm.errors import RunError

# A run's own files are inside an array's folder, where Zarr does not look for members.
DONE = "done"
LOCK = f"{DONE}/.lock"
STAGING = f"{DONE}/.staging-"

Item = TypeVar("Item")
Result = TypeVar("Result")


class StorageError(RunError):
    """An object store kept failing, or rejected a request. Never raised for a file that is merely absent."""


class Replaced(StorageError):
    """The version of a file that was being read is gone."""


class Blob(Protocol):
    """One version of a file, which many threads may read at once."""

    size: int

    def read(self, start: int, size: int) -> bytes:
        """Fewer bytes past the end. Never those of a later version: it raises Replaced instead."""

    def read_into(self, start: int, buffers: Sequence[memoryview]) -> int:
        """Like `read`, filling up to 1,024 buffers in turn. It returns the number of bytes."""

    def close(self) -> None: ...


class Storage(ABC):
    """Read access to a store. It holds no secret, can be pickled, and is safe in threads and after a fork."""

    remote: ClassVar[bool] = False  # every request is slow, and an open Blob holds no resource

    @property
    @abstractmethod
    def location(self) -> Path | str:
        """An absolute path or a URL, the same for every process."""

    def __str__(self) -> str:
        return str(self.location)

    @property
    def name(self) -> str:
        return str(self).rpartition("/")[2]

    @abstractmethod
    def get(self, key: str) -> bytes | None:
        """A whole file, or None if it is absent."""

    @abstractmethod
    def open(self, key: str, *, whole: bool = False) -> Blob | None:
        """A file for ranged reads, or None if it is absent. `whole` says that one request should fetch it."""

    @abstractmethod
    def exists(self, key: str = "") -> bool:
        """Whether there is such a file, or with no key, anything at all."""

    @abstractmethod
    def files(self, folder: str = "") -> Iterator[tuple[str, int]]:
        """The key and size of every file below a folder, which a run may be changing meanwhile."""

    @abstractmethod
    def is_vacant(self) -> bool:
        """Whether there is nothing here but what `claim` makes."""

    @abstractmethod
    def free_bytes(self) -> float:
        """The free space, in bytes."""

    @abstractmethod
    def claim(self) -> AbstractContextManager["WriteSession"]:
        """Hold the store for one run, or raise InputError if a live run has it."""

    def open_end(self, key: str, size: int, *, whole: bool = False) -> tuple[Blob, bytes] | None:
        """Like `open`, with the last `size` bytes of the file."""
        blob = self.open(key, whole=whole)
        try:
            return None if blob is None else (blob, blob.read(max(blob.size - size, 0), size))
        except BaseException:
            if blob is not None:
                blob.close()
            raise

    def get_into(self, key: str, buffers: Sequence[memoryview]) -> int:
        """Fill buffers from the start of a file. It returns the number of bytes, 0 if it is absent."""
        if (blob := self.open(key)) is None:
            return 0
        with closing(blob):
            return blob.read_into(0, buffers)

    def stored_bytes(self) -> int:
        return sum(size for key, size in self.files() if not is_claim(key))

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Apply `work` to independent items, concurrently if the store is remote."""
        return [work(item) for item in items]


class Staged(Protocol):
    """A file that appears under its key, whole and durable, at `commit` and not otherwise."""

    file: BinaryIO

    def commit(self) -> None: ...

    def close(self) -> None: ...


@dataclass(frozen=True)
class WriteSession(ABC):
    """One run's write access to a store, which its tasks carry to the workers.

    Every file is written in the run's own staging folder and then moved into place. The next run begins
    by removing that folder, after which a task that outlived its client can change nothing.
    """

    root: Storage
    run: str

    @abstractmethod
    def is_held(self) -> bool:
        """Whether this process reaches the store that the run claimed, and the claim is still valid.

        It looks for one file, named at random by the run, so a copy of the store at the same path fails.
        """

    @abstractmethod
    def stage(self, key: str) -> Staged: ...

    @abstractmethod
    def delete(self, key: str) -> None:
        """Remove a file, if it is there."""

    @abstractmethod
    def clear(self, folder: str) -> None:
        """Remove a folder with all in it. In `done`, the claim stays."""

    def put(self, key: str, content: bytes) -> None:
        """Make the file hold `content`, leaving it alone if it does already."""
        if self.root.get(key) == content:
            return
        staged = self.stage(key)
        try:
            staged.file.write(content)
            staged.commit()
        finally:
            staged.close()

    def require_held(self) -> None:
        if not self.is_held():
            raise self.lost()

    def lost(self) -> RunError:
        return RunError(
            f"This run has lost its claim on {self.root}, and stops: another sirfarm generate has taken the "
            "store over, or it was removed. What is done is kept."
        )


def is_claim(key: str) -> bool:
    return key.startswith((LOCK, STAGING))


def scatter(read: Callable[[int], bytes], buffers: Sequence[memoryview]) -> int:
    """Fill buffers in turn from a stream, as far as it goes, and return the number of bytes."""
    total = 0
    for buffer in buffers:
        while buffer and (part := read(len(buffer))):
            buffer[: len(part)] = part
            buffer, total = buffer[len(part) :], total + len(part)
    return total


def discard(file: BinaryIO) -> None:
    with suppress(OSError):  # on a full disk, closing fails as the write did
        file.close()
