"""What the header of a table says of its columns. A plain grid of numbers needs no header."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path

from sirfarm.errors import InputError

_SPELLINGS = {"μs": "µs", "us": "µs", "deg": "degrees", "μm": "µm", "um": "µm", "radians": "rad"}
_UNITS = ({"mm", "m", "cm", "µm", "inch"}, {"µs", "s", "ms", "ns"}, {"degrees", "rad"})
NORMALS_CURE = "Give them as normals, in place of rotations_deg."
_NORMAL = re.compile(r"(n|norm|normals?|dir|direction)[xyz]|[xyz](norm|normal|dir|direction)")
_COUNTER = re.compile(r"(ids?|idx|index|no|nr|num|number|code)$")


def name_columns(cells: Sequence[str], known: Sequence[str]) -> list[str]:
    """Each cell as the known name that it spells, whatever its case and punctuation."""
    names = {_letters(name): name for name in known}
    return [names.get(_letters(cell), cell) for cell in cells]


def optional_columns(
    path: Path, header: list[str], names: Sequence[str], optional: Sequence[str]
) -> list[str]:
    """Those of `optional` that the header has. A near miss is refused, since its values would be lost."""
    stems = {_COUNTER.sub("", _letters(name)) for name in optional if name in header}
    missing = {stem: n for n in optional[::-1] if (stem := _COUNTER.sub("", _letters(n))) not in stems}
    for cell in header:
        stem = _COUNTER.sub("", _letters(cell[:100]))
        near = difflib.get_close_matches(stem, missing, n=1, cutoff=0.82)
        if near and cell not in (*names, *optional):
            raise InputError(
                f"{path} has a column {cell[:40]!r}, which would be ignored. Call it {missing[near[0]]} "
                "to use it, or give it a clearly different name."
            )
    return [name for name in optional if name in header]


def choose_columns(header: list[str], used: Sequence[int], names: Sequence[str], unit: str) -> Sequence[int]:
    """Of the columns that hold anything, those to read, in the order of `names` if the header has them."""
    if len(used) > 1 and not all(header[column : column + 1] > [""] for column in used[1:]):
        return used  # a title
    if len(used) > 2 and used[0] == 0 and not header[0]:
        used = used[1:]  # the names or numbers of the rows, as pandas and R write them
    cells = {column: header[column] if column < len(header) else "" for column in used}
    if unit == "degrees" and all(_NORMAL.fullmatch(_letters(cell)) for cell in list(cells.values())[-3:]):
        raise InputError(f"the columns {', '.join(list(cells.values())[-3:])} are normals. {NORMALS_CURE}")
    words = {column: _words(cell) for column, cell in cells.items()}
    named = [[column for column in used if name in words[column]] for name in names]
    if names and all(len(columns) == 1 for columns in named) and len({c for (c,) in named}) == len(names):
        used = [column for (column,) in named]
    elif any(columns not in ([], list(used[place : place + 1])) for place, columns in enumerate(named)):
        raise InputError(f"the order of the columns is unclear. Name them {', '.join(names)}, once each.")
    else:
        _check_numbering(list(cells.values()))
    others = next((family - {unit} for family in _UNITS if unit in family), set())
    for column in used:
        if others & set(words[column][-1:]) and len(words[column]) > 1:
            raise InputError(f"{cells[column][:40]!r} is not in {unit}. Convert the column and its name.")
    return used


def gives_units(cells: Sequence[str], names: Sequence[str]) -> bool:
    """Whether the cells under a header only repeat the units that its names end in."""
    words = [_words(cell) for cell in cells]
    return any(words) and all(
        own in ([], ["a", "u"], ["au"], name.split("_")[1:]) for own, name in zip(words, names, strict=True)
    )


def join_header(rows: list[list[str]]) -> list[str]:
    """The last row above the numbers, with units that stand apart joined to their names."""
    if len(rows) > 1 and all(set(_words(cell)) <= set().union(*_UNITS) for cell in rows[-1]):
        return [f"{name} {unit}".strip() for name, unit in zip_longest(*rows[-2:], fillvalue="")]
    header: list[str] = []
    for cell in rows[-1]:
        if header and re.fullmatch(r"[(\[]\w+[)\]]", cell):  # in a table that spaces separate
            header[-1] += f" {cell}"
        else:
            header.append(cell)
    return header


def holds_names(cells: Sequence[str], names: Sequence[str]) -> bool:
    return bool(names) and set(names) <= {word for cell in cells for word in _words(cell)[:1]}


def _letters(cell: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", cell).lower())


def _words(cell: str) -> list[str]:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell)
    return [_SPELLINGS.get(word, word) for word in re.findall(r"[^\W_]+", parted.lower())]


def _check_numbering(cells: list[str]) -> None:
    """Columns such as e2, e0, e1 may have been sorted by mistake, or be named for their channels."""
    found = [match for cell in cells if (match := re.fullmatch(r"(\D*)(\d{1,9})(\D*)", cell.lower()))]
    if len(found) == len(cells) and len({(match[1], match[3]) for match in found}) == 1:
        numbers = [int(match[2]) for match in found]
        if numbers != sorted(numbers):
            raise InputError(
                f"the columns are numbered out of order ({', '.join(cells[:4])}, ...). "
                "Sort them, or remove the header to use them as they stand."
            )
