"""A store in a folder: durable, atomic writes, and the claim that keeps other runs out."""

import errno
import fcntl
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

from sirfarm.data.storage import leases
from sirfarm.data.storage.interface import (
    DONE,
    LOCK,
    STAGING,
    Blob,
    Replaced,
    Result,
    Staged,
    Storage,
    WriteSession,
    discard,
    is_claim,
)

_LEASE = "lease"
_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524)  # the last is ENOTSUPP, from Cray's DVS
_STALE_PAUSES = (0, 0.01, 0.1, 0.5, 2)  # seconds


@dataclass(frozen=True)
class Disk(Storage):
    path: Path

    @property
    def location(self) -> Path:
        return self.path

    def get(self, key: str) -> bytes | None:
        with suppress(*_ABSENT):
            return _retry_stale((self.path / key).read_bytes)
        return None

    def open(self, key: str, *, whole: bool = False) -> Blob | None:
        with suppress(*_ABSENT):
            return _retry_stale(lambda: _OpenFile(self.path / key))
        return None

    def exists(self, key: str = "") -> bool:
        return _retry_stale((self.path / key).exists)

    def files(self, folder: str = "") -> Iterator[tuple[str, int]]:
        with suppress(*_ABSENT), _retry_stale(lambda: os.scandir(self.path / folder)) as entries:
            for entry in entries:
                key = f"{folder}/{entry.name}" if folder else entry.name
                if entry.is_dir(follow_symlinks=False):
                    yield from self.files(key)
                else:
                    with suppress(FileNotFoundError):
                        yield key, _retry_stale(partial(entry.stat, follow_symlinks=False)).st_size

    def is_vacant(self) -> bool:
        if not self.path.exists():
            return True
        return self.path.is_dir() and all(
            entry.name == DONE and entry.is_dir() and not _flags(self.path) for entry in self.path.iterdir()
        )

    def free_bytes(self) -> float:
        return shutil.disk_usage(next(up for up in (self.path, *self.path.parents) if up.exists())).free

    @contextmanager
    def claim(self) -> Iterator["DiskSession"]:
        """A kernel lock, which ends with the process, and a lease for the nodes that it may not reach."""
        _make_folder(self.path / DONE)
        with (self.path / LOCK).open("ab") as lock:
            self._lock(lock)
            stale = list(self.path.glob(f"{STAGING}*"))
            leases.wait_for_expiry(self, self._leases)
            for staging in stale:  # first, since their files may be what fills the disk
                _revoke(staging)
            session = DiskSession(self, uuid.uuid4().hex)
            session.staging.mkdir()
            try:
                session.renew(leases.lease(session.run))
                # Again, so that of two runs that begin together at least one sees the other.
                for other in set(self.path.glob(f"{STAGING}*")) - {session.staging}:
                    _revoke(other)
                with leases.heartbeat(session.run, session.renew):
                    yield session
            finally:
                _revoke(session.staging)

    def _lock(self, lock: BinaryIO) -> None:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise leases.in_use(self) from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise

    def _leases(self) -> dict[str, bytes]:
        keys = (f"{DONE}/{staging.name}/{_LEASE}" for staging in self.path.glob(f"{STAGING}*"))
        return {key: content for key in keys if (content := self.get(key))}


@dataclass(frozen=True)
class DiskSession(WriteSession):
    root: Disk

    @property
    def staging(self) -> Path:
        return self.root.path / f"{STAGING}{self.run}"

    def is_held(self) -> bool:
        return self.staging.is_dir()

    def stage(self, key: str) -> Staged:
        return _StagedFile(self, key)

    def delete(self, key: str) -> None:
        self.require_held()
        with suppress(FileNotFoundError):
            (self.root.path / key).unlink()
            sync_folder((self.root.path / key).parent)

    def clear(self, folder: str) -> None:
        """Links are removed, never followed."""
        root = self.root.path
        for entry in _flags(root) if folder == DONE else [root / folder]:
            self.require_held()
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry)
            else:
                entry.unlink(missing_ok=True)
        with suppress(FileNotFoundError):
            sync_folder(root / DONE if folder == DONE else (root / folder).parent)

    def renew(self, lease: bytes) -> None:
        # In place, since a lease only grows, and a full disk then still has room for it.
        with os.fdopen(os.open(self.staging / _LEASE, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
            file.write(lease)


class _OpenFile:
    def __init__(self, path: Path) -> None:
        self._file = path.open("rb", buffering=0)
        try:
            self.size = os.fstat(self._file.fileno()).st_size
        except OSError:
            self._file.close()
            raise

    def read(self, start: int, size: int) -> bytes:
        content = b""
        while len(content) < size and start + len(content) < self.size:  # one read gives under 2 GiB
            if not (part := self._call(os.pread, size - len(content), start + len(content))):
                break
            content += part
        return content

    def read_into(self, start: int, buffers: Sequence[memoryview]) -> int:
        total, left = 0, list(buffers)
        while left and (count := self._call(os.preadv, left, start + total)):
            total += count
            while left and count >= len(left[0]):
                count -= len(left.pop(0))
            if count:
                left[0] = left[0][count:]
        return total

    def close(self) -> None:
        self._file.close()

    def _call(self, read: Callable[..., Result], *arguments: object) -> Result:
        try:
            return read(self._file.fileno(), *arguments)
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
        raise Replaced(f"{self._file.name} was replaced while it was read (stale file handle). Try again.")


class _StagedFile:
    def __init__(self, session: DiskSession, key: str) -> None:
        self._session, self._target = session, session.root.path / key
        self._path = session.staging / uuid.uuid4().hex
        with self._while_held():
            self.file: BinaryIO = self._path.open("xb")

    def commit(self) -> None:
        with self._while_held():
            self.file.flush()
            os.fsync(self.file.fileno())
            self.file.close()
            self._session.require_held()  # or a finished run would still make folders
            _make_folder(self._target.parent)
            self._path.replace(self._target)
        sync_folder(self._target.parent)

    def close(self) -> None:
        discard(self.file)
        self._path.unlink(missing_ok=True)

    @contextmanager
    def _while_held(self) -> Iterator[None]:
        try:
            yield
        except OSError:
            self._session.require_held()
            raise


def write_whole(path: Path, content: bytes, *, replace: bool) -> None:
    """Write a user's file. A failed write leaves no partial file, and keeps the file that was there.

    Raises:
        FileExistsError: If the file exists and `replace` is false.
    """
    target = Path(os.path.realpath(path)) if replace else path  # a link keeps pointing to the file
    if replace and target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
        target.write_bytes(content)
        return
    written = target.with_name(f".{uuid.uuid4().hex}.part") if replace else target
    file = written.open("xb")
    try:
        with file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if replace:
            with suppress(OSError):
                shutil.copymode(target, written)
            written.replace(target)
    except BaseException:
        written.unlink(missing_ok=True)
        raise


def write_failure(path: object, error: Exception, otherwise: str) -> str:
    """The message for a failed write. `otherwise` is the advice, unless the cause is a lack of space."""
    full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    advice = "Free some space, or raise the quota." if full else otherwise
    cause = getattr(error, "strerror", None) or str(error).rstrip(".")
    return f"{path} cannot be written: {cause}. {advice}"


def sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):  # some network file systems cannot
            raise
    finally:
        os.close(descriptor)


def _retry_stale(by_path: Callable[[], Result]) -> Result:
    """NFS gives ESTALE for a file that another host has replaced, until its path is looked up again."""
    for seconds in _STALE_PAUSES:
        try:
            return by_path()
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
        time.sleep(seconds)
    return by_path()


def _make_folder(path: Path) -> None:
    if not path.is_dir():
        _make_folder(path.parent)
        path.mkdir(exist_ok=True)
        sync_folder(path.parent)


def _flags(root: Path) -> list[Path]:
    """Everything in `done` except the claim."""
    return [entry for entry in (root / DONE).iterdir() if not is_claim(f"{DONE}/{entry.name}")]


def _revoke(staging: Path) -> None:
    # The rename cuts off every writer at once; removal alone would race with them.
    with suppress(FileNotFoundError):
        (staging / _LEASE).unlink()
    with suppress(FileNotFoundError):
        revoked = staging.rename(staging.parents[1] / f"{STAGING}{uuid.uuid4().hex}")
        shutil.rmtree(revoked, ignore_errors=True)
