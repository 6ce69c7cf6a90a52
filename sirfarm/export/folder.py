"""An export's output folder: files appear atomically, and unrelated files are rejected."""

import hashlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import h5py

from sirfarm.data.format.array_metadata import Json
from sirfarm.errors import InputError, RunError
from sirfarm.wording import format_bytes

_FINGERPRINT = "sirfarm_export"
_PARTIAL = re.compile(r"\.(\d+)\.[0-9a-f]{32}\.part")


@dataclass(frozen=True)
class Destination:
    """A folder with a file for each sample. A file's fingerprint tells which data it holds."""

    path: Path
    suffix: str
    sequences: Sequence[str]
    identity: Json

    def file(self, index: int) -> Path:
        return self.path / f"{index:06d}{self.suffix}"

    def finished(self) -> set[int]:
        """The samples that an earlier run wrote. Any other file is an error."""
        return {self._sample_in(entry) for entry in visible(self.path)}

    @contextmanager
    def create(self, index: int) -> Iterator[h5py.File]:
        # Through a stream, a full disk is an OSError. HDF5's own driver may crash as it closes.
        with _new_file(self.file(index), index) as stream, h5py.File(stream, "w") as file:
            file.attrs[_FINGERPRINT] = self._fingerprint(index)
            yield file
        self._sample_in(self.file(index))  # another export may have come first

    def _fingerprint(self, index: int) -> str:
        return fingerprint([self.identity, self.suffix, list(self.sequences), index])

    def _sample_in(self, entry: Path) -> int:
        if entry.stem.isdecimal() and entry == self.file(index := int(entry.stem)) and entry.is_file():
            with suppress(OSError), h5py.File(entry, "r", locking=False) as file:
                if str(file.attrs.get(_FINGERPRINT)) == self._fingerprint(index):
                    return index
        raise unexpected_file(entry)


def fingerprint(source: object) -> str:
    return hashlib.sha256(json.dumps(source, sort_keys=True).encode()).hexdigest()


def prepare(path: Path, samples: Collection[int]) -> None:
    """Make a folder, and remove what a killed run left of these samples. Others may be in progress."""
    path.mkdir(parents=True, exist_ok=True)
    for entry in path.glob(".*.part"):
        if (partial := _PARTIAL.fullmatch(entry.name)) and int(partial[1]) in samples:
            entry.unlink(missing_ok=True)


def write_new(target: Path, index: int, content: bytes) -> None:
    """Write a file of sample `index`. One that is there already must be equal."""
    if not os.path.lexists(target):
        with _new_file(target, index) as stream:
            stream.write(content)
    if target.read_bytes() != content:
        raise unexpected_file(target)


@contextmanager
def _new_file(target: Path, index: int) -> Iterator[BinaryIO]:
    """A file that gets its final name once it is complete and on disk, unless that name is taken."""
    partial = target.with_name(f".{index:06d}.{uuid.uuid4().hex}.part")
    try:
        with partial.open("x+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        try:
            os.link(partial, target)  # unlike a rename, it replaces nothing
        except OSError:
            if not os.path.lexists(target):  # a file system with no links
                partial.rename(target)
    except OSError as error:
        raise RunError(
            f"{target} could not be written: {error.strerror or error}. "
            "What is done is kept, and the same command resumes."
        ) from None
    finally:
        partial.unlink(missing_ok=True)


def output_folder(text: str) -> Path:
    if re.match(r"[a-zA-Z][\w+.-]*://", text) or not text or "\0" in text:
        raise InputError("An export goes to a folder of this machine, not to a URL. Give -o a path.")
    path = Path(os.path.expanduser(text))  # noqa: PTH111 - Path.expanduser raises on "~name"
    nearest = _nearest(path)
    if not nearest.is_dir():
        raise InputError(f"{nearest} is not a folder. Give -o a new or empty folder.")
    if not os.access(nearest, os.R_OK | os.W_OK | os.X_OK):
        raise InputError(f"{nearest} cannot be written. Give -o another folder.")
    return path


def require_only(path: Path, folders: Collection[str], files: Collection[str] = ()) -> None:
    """Reject every entry except subfolders and files with these names."""
    for entry in visible(path):
        if entry.name not in (folders if entry.is_dir() else files):
            raise unexpected_file(entry)


def require_space(path: Path, size: int) -> None:
    if size > (free := shutil.disk_usage(_nearest(path)).free):
        raise InputError(
            f"The export needs at least {format_bytes(size)}, but {path} has {format_bytes(free)} free. "
            "Give -o another folder, or choose less with --sample, --sequence or --label."
        )


def visible(path: Path) -> list[Path]:
    entries = path.iterdir() if os.path.isdir(path) else ()  # noqa: PTH112 - takes any text
    return sorted(entry for entry in entries if not entry.name.startswith("."))


def unexpected_file(entry: Path) -> InputError:
    return InputError(
        f"{entry} is damaged, or is not from an export of this store with the same options. "
        "Move it away, or give -o a new or empty folder."
    )


def _nearest(path: Path) -> Path:
    return next(up for up in (path, *path.absolute().parents) if os.path.lexists(up))
