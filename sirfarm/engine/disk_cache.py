"""Arrays that are costly to compute, kept on disk for other workers and later runs.

The cache only ever saves time. A file that cannot be written is dropped, and one that cannot be read, or that
fails its checksum, counts as missing. Past the limit, the files that were used least recently are deleted.
"""

import os
import uuid
from contextlib import suppress
from pathlib import Path

import numpy as np

from sirfarm.errors import InputError
from sirfarm.model.checks import Array

_DEFAULT_MB = 1000
_SLACK = 0.05  # of the limit: what a process writes before it checks the folder's size again
_SUFFIXES = (".sirfarm.npz", ".sirfarm.tmp")  # no other file is ever deleted

_unchecked: dict[Path, int] = {}  # bytes written to each folder since its size was checked


class DiskCache:
    def __init__(self, folder: Path, limit: float) -> None:
        """`limit` is in bytes."""
        self._folder, self._limit = folder, limit

    @classmethod
    def of_user(cls) -> "DiskCache | None":
        """The cache that the environment names, or None if it is turned off."""
        text = os.environ.get("SIRFARM_CACHE_MB") or str(_DEFAULT_MB)
        if not text.isdecimal():
            raise InputError(f"SIRFARM_CACHE_MB is {text!r}, but must be a whole number of megabytes, or 0.")
        if folder := os.environ.get("SIRFARM_CACHE_DIR"):
            path = Path(folder)
        elif home := os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME"):
            path = Path(home, "sirfarm")
        else:
            try:
                path = Path.home() / ".cache" / "sirfarm"
            except RuntimeError:  # a container may have no home
                return None
        return cls(path / "skeletons", int(text) * 1e6) if int(text) else None

    def holds(self, name: str) -> bool:
        return os.access(self._path(name), os.R_OK)

    def read(self, name: str) -> dict[str, Array] | None:
        path = self._path(name)
        try:
            with path.open("rb") as file, np.load(file) as archive:
                arrays = dict(archive)
        except Exception:  # a damaged archive raises errors of many kinds
            return None
        with suppress(OSError):
            os.utime(path)
        return arrays

    def write(self, name: str, arrays: dict[str, Array]) -> None:
        size = sum(array.nbytes for array in arrays.values())
        if size > self._limit / 2:
            return
        temporary = self._folder / f"{uuid.uuid4().hex}{_SUFFIXES[1]}"
        try:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with temporary.open("xb") as file:
                np.savez(file, **arrays)  # type: ignore[arg-type]
            temporary.replace(self._path(name))
            _unchecked[self._folder] = _unchecked.get(self._folder, int(self._limit)) + size
            if _unchecked[self._folder] >= _SLACK * self._limit:
                _unchecked[self._folder] = 0
                self._trim()
        except OSError:
            with suppress(OSError):
                temporary.unlink()

    def _path(self, name: str) -> Path:
        return self._folder / f"{name}{_SUFFIXES[0]}"

    def _trim(self) -> None:
        files, total = [], 0
        for path in self._folder.iterdir():
            with suppress(OSError):  # another process may be trimming too
                if path.name.endswith(_SUFFIXES):
                    files.append(((status := path.stat()).st_mtime, status.st_size, path))
        for _, size, path in sorted(files, reverse=True):
            if (total := total + size) > (1 - 2 * _SLACK) * self._limit:
                with suppress(OSError):
                    path.unlink()
