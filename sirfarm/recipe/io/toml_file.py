"""From the bytes of a recipe to its tables, in whatever encoding it was saved."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from sirfarm.errors import InputError
from sirfarm.recipe.io.paths import locate
from sirfarm.recipe.io.text_encoding import read_text, unix_lines
from sirfarm.recipe.key_errors import dotted
from sirfarm.recipe.values import SPAN_COUNT

MAX_BYTES = 2 * 2**20
MAX_SPANNED = 10_000_000  # values in all the spans of a recipe
DEEPEST = 32  # tables and lists within each other

_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)]
_STEP = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_KEY = rf"{_STEP}(?:[ \t]*+\.[ \t]*+{_STEP})*+"
_ASSIGNMENT = re.compile(rf"\s*{_KEY}\s*=")
_HEADER = re.compile(rf"\s*\[+\s*(?!nan|inf)(?=[A-Za-z]){_KEY}\s*\]")
# The parser's memory grows with the square of a key's length.
_LONG_KEY = re.compile(rf"(?:^|[\[{{,])[ \t]*+(?:{_STEP}[ \t]*+\.[ \t]*+){{{DEEPEST}}}", re.MULTILINE)
_LINES_TRIED = 4

Document = dict[str, Any]
Steps = tuple[str | int, ...]


def read_document(path: Path) -> tuple[str, Document]:
    """A recipe's text and its tables."""
    text, guessed = read_text(path, MAX_BYTES)
    try:
        return _read_code_page(path, text) if guessed else (text, parse(text))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_code_page(path: Path, western: str) -> tuple[str, Document]:
    """Comments may be misread, and values may not. The files that they name tell which code page it is."""
    with suppress(InputError):
        if not _foreign(document := parse(western)):
            return western, document
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    readings: dict[tuple[str, ...], tuple[str, Document]] = {}
    for page in (*_CODE_PAGES, "utf-8"):  # UTF-8 may have had a comment added in a code page
        with suppress(InputError, UnicodeDecodeError):
            text = data.decode(page, "replace" if page == "utf-8" else "strict")
            document = parse(text)
            readings.setdefault(tuple(_foreign(document).values()), (text, document))
    found = {values: sum(_exists(path.parent, value) for value in values) for values in readings}
    best = [values for values, count in found.items() if count == max(found.values()) > 0]
    if len(best) == 1 or () in readings:
        return readings[best[0] if len(best) == 1 else ()]
    foreign = _foreign(parse(western))
    key = next((key for key, value in foreign.items() if not _exists(path.parent, value)), min(foreign))
    raise InputError(
        f"{key} has letters beyond ASCII, and may read {foreign[key][:70]!r}. The recipe is in an unknown "
        "code page, and the files beside it do not settle which. Save it as UTF-8."
    )


def _foreign(document: Document) -> dict[str, str]:
    """The values beyond ASCII, by key. The name of a tissue is as good as a comment."""
    return {
        dotted(*steps): value
        for steps, value in _entries(document)
        if isinstance(value, str) and not value.isascii() and steps[-1] != "name"
    }


def _exists(folder: Path, value: str) -> bool:
    return os.path.lexists(locate(folder, re.sub(r"(?i)(?<=\.py):\w+$", "", value)))


def _entries(item: Any, steps: Steps = ()) -> Iterator[tuple[Steps, Any]]:
    if len(steps) > DEEPEST:
        raise InputError(f"{dotted(*steps[:6])} is nested over {DEEPEST} deep. Check its brackets and dots.")
    yield steps, item
    if isinstance(item, dict | list):
        for step, inner in item.items() if isinstance(item, dict) else enumerate(item):
            yield from _entries(inner, (*steps, step))


def parse(text: str) -> Document:
    source = unix_lines(text)
    if long_key := _LONG_KEY.search(re.sub(r"(?m)^[ \t]*#.*", "", source)):
        raise InputError(f"{long_key[0][:40].strip('[{, ')} is nested over {DEEPEST} deep. Check its dots.")
    try:
        document = tomllib.loads(source)
    except (ValueError, RecursionError) as error:
        fault = _syntax_fault(source.split("\n"), error)
        raise InputError(f"this is not valid TOML: {fault}") from None
    _check_spans(document)
    return document


def _check_spans(document: Document) -> None:
    """A span takes a few bytes to write, and much memory to hold."""
    total = 0.0
    for steps, item in _entries(document):
        count = item.get("count") if isinstance(item, dict) and "from" in item else 0
        total += count if isinstance(count, int | float) and 0 < count <= SPAN_COUNT.high else 0
        if total > MAX_SPANNED:
            raise InputError(
                f"{dotted(*steps)} brings the values in all spans past the limit of {MAX_SPANNED:,}. "
                "Lower their counts."
            )


def _syntax_fault(lines: list[str], error: Exception) -> str:
    place = re.search(r"at line (\d+)", str(error))
    index = int(place[1]) - 1 if place else len(lines)
    if (place or "end of document" in str(error)) and (start := _unclosed(lines, index)) is not None:
        return (
            f"the value that begins at line {start + 1} never ends. Close its brackets and quotes."
            + _quoted(lines[start])
        )
    return f"{error}.{_advice(lines[index]) if place else ''}"


def _unclosed(lines: list[str], index: int) -> int | None:
    """The line of a value that is still open where the parser met the next key, table or the end."""
    if index < len(lines) and not (_ASSIGNMENT.match(lines[index]) or _HEADER.match(lines[index])):
        return None
    if _is_whole(lines[:index]):
        return None
    starts = (start for start in reversed(range(index)) if _ASSIGNMENT.match(lines[start]))
    opening = (start for start in starts if not _is_whole([lines[start]]))
    return next((start for start in islice(opening, _LINES_TRIED) if _is_whole(lines[:start])), None)


def _is_whole(lines: list[str]) -> bool:
    try:
        tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError):
        return False
    return True


def _advice(line: str) -> str:
    code = line.strip()[:100].partition("#")[0]
    for pattern, advice in (
        (r"\\", "Write paths with forward slashes."),
        (r"[^\x00-\x7f]", "Use plain quotes, spaces and minus signs."),
        (r"=\s*-?\d+,\d", "Write decimals with a point."),
        (r"=\s*[A-Za-z]", "Put text in quotes, and give each key once."),
        (r".", "Correct that line."),
    ):
        if re.search(pattern, code):
            return f" {advice}{_quoted(line)}"
    return ""


def _quoted(line: str) -> str:
    return "\n    " + "".join(c if c.isprintable() else "?" for c in line.strip()[:100])
