"""Finding and decoding the user's files."""

import codecs
import difflib
import stat
from pathlib import Path

from sirfarm.errors import InputError
from sirfarm.recipe.io.paths import names_in

_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_file(path: Path, max_bytes: int) -> None:
    """Refuse what is missing, no plain file, empty or too large, before any of it is read."""
    try:
        status = path.stat()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. {_nearest(path)}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be opened ({error}). Check the path.") from None
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path} is not a file. Give the path of the file itself.")
    if status.st_size == 0:
        raise InputError(f"{path} is empty. Check that it was saved.")
    if status.st_size > max_bytes:
        raise InputError(
            f"{path} has {status.st_size:,} bytes, and the limit for such a file is {max_bytes:,}. "
            "Keep large tables in .npy files, and split what is larger still."
        )


def _nearest(path: Path) -> str:
    names = {name.casefold(): name for name in names_in(path.parent)[:1000]}
    nearest = difflib.get_close_matches(path.name.casefold().strip(), names, n=1, cutoff=0.9)
    if nearest and names[nearest[0]] != path.name:
        return f"Did you mean {names[nearest[0]]}?"
    if not str(path).isprintable():
        return "Write paths with forward slashes: in double quotes, a backslash changes the next letter."
    return "Check the path."


def read_text(path: Path, max_bytes: int) -> tuple[str, bool]:
    """A file's text, and whether its letters beyond ASCII are a guess, because it is in some code page."""
    check_file(path, max_bytes)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check its permissions.") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text, guessed = data.decode(encoding or "utf-8"), False
    except UnicodeDecodeError:
        text, guessed = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    return text.lstrip("\ufeff"), guessed


def unix_lines(text: str) -> str:
    """The text with every line ending in LF, and without the end mark of DOS."""
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
