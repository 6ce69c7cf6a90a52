"""The file that `preview` or `report` writes."""

import os
from collections.abc import Sequence
from pathlib import Path

from sirfarm.data.storage.local_disk import write_failure, write_whole
from sirfarm.errors import InputError

File = str | os.PathLike[str]


def check_output(file: File, what: str, formats: Sequence[str]) -> str:
    """Its format. This comes before the work, which may be long."""
    path = Path(file)
    if (file_format := path.suffix[1:].lower()) not in formats:
        endings = ", ".join(f".{name}" for name in formats[:-1]) + f" or .{formats[-1]}"
        raise InputError(f"{file} is not the name of a {what}. End it in {endings}.")
    if os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises on a name that is too long
        raise InputError(f"{file} is a folder. Give the name of a file.")
    if not os.path.isdir(path.parent) or not os.access(path.parent, os.W_OK):  # noqa: PTH112
        raise InputError(f"{file} cannot be written: its folder is missing or read-only. Choose another.")
    return file_format


def write_output(file: File, content: bytes) -> None:
    try:
        write_whole(Path(file), content, replace=True)
    except OSError as error:
        raise InputError(write_failure(file, error, "Try another name.")) from None
