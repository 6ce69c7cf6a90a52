"""One file, a choice of files or a folder of them, from which each sample uses one."""

import hashlib
import os
import unicodedata
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from sirfarm.errors import InputError
from sirfarm.recipe.distributions import Constant, Integers
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.io.paths import locate
from sirfarm.recipe.io.text_encoding import check_file
from sirfarm.recipe.key_errors import Refusal, shown
from sirfarm.recipe.values import Value

MAX_FILES = 200_000
MAX_CARRIED_BYTES = 64 * 2**20  # of all the files of one key; workers read more by path

_MAX_NAMED = 5
_MAX_THREADS = 4

Summary = TypeVar("Summary")


@dataclass(frozen=True)
class Member:
    """A file as it was when it was checked. It carries its content, or else finds it by path.

    Where it is a header with a separate `data_file`, the content is the header, a null byte and the data.
    """

    path: str
    sha256: str
    content: bytes | None = field(compare=False, repr=False)
    data_file: Path | None = None

    def read(self) -> bytes:
        if self.content is not None:
            return self.content
        content = _joined(
            Path(self.path), self.data_file, "Every worker must see inputs this large under the same path."
        )
        if hashlib.sha256(content).hexdigest() != self.sha256:
            raise InputError(f"{self.path} has changed since the run began. Restore it, and resume.")
        return content

    def read_parts(self) -> tuple[bytes, bytes | None]:
        """The content of the file itself, and that of its data file if it has one."""
        if self.data_file is None:
            return self.read(), None
        header, _, data = self.read().partition(b"\0")
        return header, data


@dataclass(frozen=True, kw_only=True)
class Collection(Value, Generic[Summary]):
    """Files, and what checking each one found. The value itself is the index of a sample's file."""

    members: tuple[Member, ...] = field(repr=False)
    summaries: tuple[Summary, ...] = field(repr=False)

    def pick(self, draws: Draws) -> tuple[Member, Summary]:
        index = round(draws.number(self))
        return self.members[index], self.summaries[index]


@dataclass(frozen=True)
class FileType(Generic[Summary]):
    """`check` reads a file whole, and returns the digest that stands for it and a small summary.

    `data_file` finds the second file that a header names. Of a folder, only the first group of suffixes in
    `precedence` that it holds is used, or else all `suffixes`.
    """

    noun: str
    suffixes: tuple[str, ...]
    max_bytes: int
    check: Callable[[Member], tuple[str, Summary]]
    threads: int = _MAX_THREADS
    data_file: Callable[[Path], Path | None] = lambda path: None
    precedence: tuple[tuple[str, ...], ...] = ()

    def collect(self, raw: Any, key_name: str, folder: Path) -> Collection[Summary]:
        paths = self._paths(raw, folder)
        for path in paths:
            check_file(path, self.max_bytes)
        data_files = {path: found.absolute() for path in paths if (found := self.data_file(path))}
        for path in data_files.values():
            check_file(path, self.max_bytes)
        carried = sum(path.stat().st_size for path in (*paths, *data_files.values())) <= MAX_CARRIED_BYTES
        members, digests, summaries = zip(*self._check_all(paths, data_files, carried), strict=True)
        law = Integers(0, len(paths) - 1) if len(paths) > 1 else Constant(np.array(0.0))
        digest = f"sha256:{hashlib.sha256(' '.join(digests).encode()).hexdigest()}"
        return Collection(key_name, law, raw, digest, members=members, summaries=summaries)

    def _paths(self, raw: Any, folder: Path) -> list[Path]:
        paths: list[Path] = []
        for name in chosen_names(raw):
            path = locate(folder, name)
            paths += self._listing(path) if os.path.isdir(path) else [path]  # noqa: PTH112 - never raises
            if len(paths) > MAX_FILES:
                raise InputError(f"{path} brings the {self.noun}s to over {MAX_FILES:,}. Use fewer.")
        return paths

    def _listing(self, folder: Path) -> list[Path]:
        """In an order that no file system, locale or form of accents changes."""
        for suffixes in (*self.precedence, self.suffixes):
            wanted = (path for path in _walk(folder, set()) if path.name.lower().endswith(suffixes))
            if paths := list(islice(wanted, MAX_FILES + 1)):
                break
        else:
            raise InputError(
                f"the folder {folder} holds no {self.noun}. Put files in it that end in "
                f"{', '.join(self.suffixes)}."
            )
        return sorted(paths, key=lambda path: (unicodedata.normalize("NFC", path.as_posix()), str(path)))

    def _check_all(
        self, paths: list[Path], data_files: dict[Path, Path], carried: bool
    ) -> list[tuple[Member, str, Summary]]:
        def check(path: Path) -> tuple[Member, str, Summary] | str:
            try:
                content = _joined(path, data_files.get(path), "Check its permissions.")
                name, sha256 = str(path.absolute()), hashlib.sha256(content).hexdigest()
                member = Member(name, sha256, content, data_files.get(path))
                return member if carried else replace(member, content=None), *self.check(member)
            except InputError as error:
                return str(error)

        checked, faults = [], []
        with ThreadPoolExecutor(self.threads) as pool:
            for first in range(0, len(paths), 64):
                for outcome in pool.map(check, paths[first : first + 64]):
                    if isinstance(outcome, str):
                        faults.append(outcome)
                    else:
                        checked.append(outcome)
                if len(faults) > _MAX_NAMED:
                    faults[_MAX_NAMED:] = [f"More {self.noun}s cannot be used either."]
                    break
        if faults:
            raise InputError("\n".join(faults))
        return checked


def chosen_names(raw: Any) -> list[str]:
    """The paths in "a.npy" or { choice = ["a.npy", "b.npy"] }."""
    names = raw["choice"] if isinstance(raw, dict) and list(raw) == ["choice"] else [raw]
    if not (isinstance(names, list) and names and all(isinstance(name, str) and name for name in names)):
        raise Refusal(f'is {shown(raw)}, but must be a path in quotes, or {{ choice = ["a", "b", ...] }}.')
    return names


def _joined(path: Path, data_file: Path | None, cure: str) -> bytes:
    content = _content(path, cure)
    return content if data_file is None else b"\0".join([content.rstrip(b"\0"), _content(data_file, cure)])


def _content(path: Path, cure: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). {cure}") from None


def _walk(folder: Path, above: set[Path]) -> Iterator[Path]:
    """All files in and below a folder, but for the hidden. A link back to a folder above is not followed."""
    if (real := folder.resolve()) in above:
        return
    try:
        with os.scandir(folder) as scan:
            entries = [(entry.name, entry.is_dir()) for entry in scan]
    except OSError as error:
        raise InputError(f"{folder} cannot be listed ({error.strerror}). Check its permissions.") from None
    for name, is_folder in entries:
        if not name.startswith(".") and name not in ("__MACOSX", "@eaDir"):
            yield from _walk(folder / name, above | {real}) if is_folder else [folder / name]
