"""Finding the file that a recipe names, though the two were written on different systems."""

import os
import unicodedata
from pathlib import Path

from sirfarm.errors import InputError


def locate(folder: Path, name: str) -> Path:
    """The path as written if it exists, or else the one that differs by backslashes or the form of accents.

    A Mac saves é as e and an accent, where a keyboard gives one letter.
    """
    if os.path.lexists(written := folder / name):
        return written
    path = folder
    for step in Path(name.replace("\\", "/")).parts:
        alike = [step] if os.path.lexists(path / step) else _alike(path, step)
        if len(alike) > 1:
            raise InputError(f"{path} holds {len(alike)} names that read as {step}. Rename all but one.")
        if not alike:
            return written
        path /= alike[0]
    return path


def names_in(folder: Path) -> list[str]:
    """No names, if the folder cannot be listed."""
    try:
        return [path.name for path in folder.iterdir()]
    except (OSError, ValueError):
        return []


def _alike(folder: Path, name: str) -> list[str]:
    wanted = unicodedata.normalize("NFC", name)
    return [other for other in names_in(folder) if unicodedata.normalize("NFC", other) == wanted]
