"""Durable, atomic writes to a store's folder, and the claim that keeps other runs out of it."""

import errno
import fcntl
import os
import shutil
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from sirfarm.errors import InputError

# Inside an array's folder, where Zarr does not look for members and so does not warn of strangers.
_HOME = "done"
_LOCK = ".lock"
_STAGING = ".staging-"


@dataclass(frozen=True)
class Folder:
    """One run's access to a store.

    Every file is written in the run's own staging folder and renamed into place. The next run begins
    by removing that folder, after which a task that outlived its client can change nothing.
    """

    root: Path
    run: str

    @property
    def staging(self) -> Path:
        return self.root / _HOME / f"{_STAGING}{self.run}"

    def put(self, key: str, content: bytes) -> None:
        """Make the file hold `content`, leaving it alone if it does already."""
        with suppress(FileNotFoundError):
            if (self.root / key).read_bytes() == content:
                return
        with StagedFile(self, key) as staged:
            staged.file.write(content)
            staged.commit()


class StagedFile:
    """A file that appears under its key, whole and on disk, at `commit` and not otherwise."""

    def __init__(self, folder: Folder, key: str) -> None:
        self._target = folder.root / key
        self._path = folder.staging / uuid.uuid4().hex
        self.file = self._path.open("xb")

    def commit(self) -> None:
        self.file.flush()
        os.fsync(self.file.fileno())
        self.file.close()
        _make_folder(self._target.parent)
        self._path.replace(self._target)
        sync_folder(self._target.parent)

    def __enter__(self) -> "StagedFile":
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # on a full disk, closing fails as the write did
            self.file.close()
        self._path.unlink(missing_ok=True)


@contextmanager
def claim(root: Path) -> Iterator[Folder]:
    """Hold the store for one run. The kernel drops the lock with the process, so none is ever stale."""
    _make_folder(root / _HOME)
    with (root / _HOME / _LOCK).open("ab") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{root} is in use by another sirfarm generate. Wait for it, or choose another store with -o."
            ) from None
        except OSError as error:
            if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise
            warnings.warn(f"{root} is on a file system with no locks: start one run at a time.", stacklevel=1)
        for stale in list((root / _HOME).glob(f"{_STAGING}*")):
            _revoke(stale)
        folder = Folder(root, uuid.uuid4().hex)
        folder.staging.mkdir()
        try:
            yield folder
        finally:
            _revoke(folder.staging)


def is_vacant(root: Path) -> bool:
    """Whether the folder is absent, empty, or holds only what `claim` makes."""
    if not root.exists():
        return True
    return root.is_dir() and all(
        entry.name == _HOME and entry.is_dir() and all(map(_is_claim, entry.iterdir()))
        for entry in root.iterdir()
    )


def clear(root: Path, groups: tuple[str, ...]) -> None:
    """Remove `done` and then the groups, but not the claim. Links are removed, never followed."""
    flags = [entry for entry in (root / _HOME).iterdir() if not _is_claim(entry)]
    for entry in (*flags, *(root / group for group in groups)):
        if entry.is_dir() and not entry.is_symlink():
            shutil.rmtree(entry)
        else:
            entry.unlink(missing_ok=True)
    sync_folder(root / _HOME)
    sync_folder(root)


def folder_bytes(root: Path) -> int:
    """The size of the files below a folder, which a run may be changing meanwhile."""
    total = 0
    with suppress(FileNotFoundError), os.scandir(root) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                total += 0 if entry.name.startswith(_STAGING) else folder_bytes(Path(entry))
            else:
                with suppress(FileNotFoundError):
                    total += entry.stat(follow_symlinks=False).st_size
    return total


def sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):  # some network file systems cannot
            raise
    finally:
        os.close(descriptor)


def _make_folder(path: Path) -> None:
    if not path.is_dir():
        _make_folder(path.parent)
        path.mkdir(exist_ok=True)
        sync_folder(path.parent)


def _is_claim(entry: Path) -> bool:
    return entry.name == _LOCK or entry.name.startswith(_STAGING)


def _revoke(staging: Path) -> None:
    # The rename cuts off every writer at once; removal alone would race with them.
    with suppress(FileNotFoundError):
        revoked = staging.rename(staging.with_name(f"{_STAGING}{uuid.uuid4().hex}"))
        shutil.rmtree(revoked, ignore_errors=True)
