"""Tables of numbers in text files, as scripts and spreadsheets save them."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sirfarm.errors import InputError
from sirfarm.recipe.io.csv_headers import (
    choose_columns,
    gives_units,
    holds_names,
    join_header,
    name_columns,
    optional_columns,
)
from sirfarm.recipe.io.text_encoding import read_text, unix_lines

MAX_BYTES = 256 * 2**20
MAX_CELLS = 2**25
MAX_LINES = 10_000_000

_DELIMITERS = ("\t", ";", "|", ",", " ")
_LONGEST_PREAMBLE = 100
_PIECE = 2**20  # letters counted at a time
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# A spreadsheet writes #DIV/0!, #N/A or #### for a broken cell. Such a line is a fault, not a comment.
_BROKEN_CELL = re.compile(r"\s*(#[A-ZÀ-Þ/0]+[!?]|#N/?[AVDB]\b|##+[,;\t|])")
_SPOILT = re.compile(r"\d[.,．]\d+\W*$|^\W*(n/?a|null|none|\d+)\W*$", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe)\W*", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))

Line = tuple[int, str]
Row = tuple[int, list[str]]


def read_columns(
    path: Path, names: Sequence[str], optional: Sequence[str] = (), most: int = MAX_CELLS
) -> np.ndarray:
    """The columns that the header calls `names`, then those of `optional` that it has. Others are ignored."""
    return read_named_columns(path, names, optional, most)[1]


def read_named_columns(
    path: Path, names: Sequence[str], optional: Sequence[str], most: int
) -> tuple[list[str], np.ndarray]:
    """Like `read_columns`, with the names of the columns that were found."""
    lines = _lines(path, most)
    for position, line in enumerate(lines[:_LONGEST_PREAMBLE]):
        for delimiter in _DELIMITERS:
            cells = [cell for _, row in _rows(path, [line], delimiter) for cell in row]
            header = name_columns(cells, (*names, *optional))
            if set(names) <= set(header):
                found = [*names, *optional_columns(path, header, names, optional)]
                return found, _read_body(path, lines[position + 1 :], delimiter, header, found)
    raise InputError(f"{path} has no header with the columns {','.join(names)}. Add or correct that line.")


@dataclass(frozen=True)
class Grid:
    """The cells of a text file."""

    path: Path
    lines: list[Line]  # with the comments
    rows: list[Row]  # without them
    delimiter: str

    @property
    def first_numbers(self) -> int:
        """The index of the first row that holds a number."""
        first = next((i for i, (_, row) in enumerate(self.rows) if any(map(is_data, row))), None)
        if first is None:
            raise InputError(f"{self.path} holds no numbers. Write its rows as lines of numbers.")
        return first


def read_cells(path: Path, most: int) -> Grid:
    every = _lines(path, most)
    lines = [line for line in every if not _is_comment(line[1])]
    last = next((text.strip() for _, text in reversed(lines) if text.strip("\t;|, ")), "")
    delimiter = next((mark for mark in _DELIMITERS if mark in last), ",")
    rows = list(_rows(path, lines, delimiter))
    if rows and len(lines) < len(every) and rows[-1][1][0] and not is_data(rows[-1][1][0]):  # named rows
        rows = list(_rows(path, _without_comments(path, every, delimiter), delimiter))
    return Grid(path, every, rows, delimiter)


def read_grid(path: Path, most: int, names: Sequence[str] = (), unit: str = "") -> np.ndarray:
    """A table of numbers alone. Lines of words above it are a title, or a header that may hold `names`."""
    grid = read_cells(path, most)
    first = grid.first_numbers
    return grid_numbers(grid, grid.rows[:first], grid.rows[first:], names, unit)[0]


def grid_numbers(
    grid: Grid, above: list[Row], rows: list[Row], names: Sequence[str] = (), unit: str = ""
) -> tuple[np.ndarray, Sequence[int]]:
    """The numbers in `rows`, under the header `above`, and the columns that they come from."""
    path, every, delimiter = grid.path, grid.lines, grid.delimiter
    width = max(len(row) for _, row in rows)
    used = [column for column in range(width) if any(row[column : column + 1] > [""] for _, row in rows)]
    columns: Sequence[int] = range(used[0], used[-1] + 1)
    if heading := above or _commented_header(path, every, rows[0][0], delimiter, names):
        try:
            header = join_header([row for _, row in heading])
            columns = choose_columns(header, _without_notes(header, rows, columns), names, unit)
        except InputError as error:
            raise InputError(f"{path}, line {heading[-1][0]}: {error}") from None
    numbers = _numbers(path, rows, columns, delimiter)
    if numbers.shape[1] == 1:
        _check_column(path, above, rows, {number for number, text in every if _is_comment(text)})
    counting = width >= 8 and rows[0][1] == [str(column) for column in range(width)]
    if counting and not all(cell.isdigit() for _, row in rows for cell in row):
        raise InputError(
            f"{path}, line {rows[0][0]}: 0, 1, 2, ... may be a header or data. "
            "Remove the line if it is a header, or write 0.0 for its 0 if it is data."
        )
    return numbers, columns


def _commented_header(
    path: Path, lines: list[Line], first: int, delimiter: str, names: Sequence[str]
) -> list[Row]:
    """numpy.savetxt writes its header as a comment."""
    comments = [(n, text.strip("# ")) for n, text in lines[:_LONGEST_PREAMBLE] if n < first][-1:]
    rows = (row for mark in (delimiter, *_DELIMITERS) for row in _rows(path, comments, mark))
    return [row for row in rows if holds_names(row[1], names)][:1]


def _without_notes(header: list[str], rows: list[Row], columns: Sequence[int]) -> Sequence[int]:
    """Leave out a first or last column of words, if the header gives it a name."""

    def is_note(column: int) -> bool:
        cells = ("".join(row[column : column + 1]) for _, row in rows)
        named = len(header) > 1 and any(header[column : column + 1])
        return named and all(
            not cell or ((cell[0].isalpha() or cell[0] == "#") and not is_data(cell)) for cell in cells
        )

    return columns[is_note(columns[0]) : len(columns) - is_note(columns[-1])]


def _check_column(path: Path, above: list[Row], rows: list[Row], comments: set[int]) -> None:
    """In a lone column, a spoilt first value looks like a header, and a lost one like an empty row."""
    if len(above) > 1 and _SPOILT.search(text := " ".join(above[-1][1]).strip()):
        raise InputError(
            f"{path}, line {above[-1][0]}: {text[:40]!r} may be a header or the first value. "
            "Remove the line, or write a plain number."
        )
    numbers = np.array([number for number, _ in rows])
    steps = np.diff(numbers - np.searchsorted(sorted(comments), numbers))
    if len(steps) and steps.max() > steps.min():
        raise InputError(
            f"{path}, line {numbers[steps.argmax()] + 1}: an empty row in one column may be a lost value. "
            "Remove the row, or fill it in."
        )


def _is_comment(text: str) -> bool:
    return "#" in text and text.lstrip().startswith("#") and not _BROKEN_CELL.match(text)


def _without_comments(path: Path, lines: list[Line], delimiter: str, numbers: int = 2) -> list[Line]:
    """For a table whose first column holds names, where #1 is a name unless it may hide a row."""
    plain = [line for line in lines if not _is_comment(line[1])]
    if len(plain) == len(lines):
        return lines
    names = [row[0] for _, row in _rows(path, plain, delimiter) if any(map(is_data, row))]
    numbered = any(map(is_data, names))
    for line in lines:
        if not _is_comment(line[1]):
            continue
        number, (name, *cells) = next(_rows(path, [line], delimiter))
        damaged = name[1:].isdigit() and delimiter != " " and any(map(is_data, cells))
        if (sum(map(is_data, cells)) < numbers and not damaged) or (delimiter == " " and name == "#"):
            continue
        if not names or (re.match(r"# ?\d", name) and not numbered):
            plain.append(line)
        elif not name.startswith("# "):
            raise InputError(
                f"{path}, line {number}: {name[:40]!r} may be the name of a row, or begin a comment. "
                "Remove the # to keep the row, or put a space after it to leave the row out."
            )
    return sorted(plain)


def is_data(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _BROKEN_CELL.match(cell))


def _lines(path: Path, most: int) -> list[Line]:
    text = unix_lines(read_text(path, MAX_BYTES)[0])
    _check_size(path, text, most)
    return [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]


def _check_size(path: Path, text: str, most: int) -> None:
    """Count roughly, before the text is cut into cells, which take many times its memory."""
    cells = 0
    for first in range(0, len(text), _PIECE):
        piece = text[first : first + _PIECE]
        marks = max(map(piece.count, "\t;|")) or piece.count(",")
        cells += max(marks + piece.count("\n"), len(piece.split()))
        if cells > most + _PIECE:  # with room for titles and comments
            raise InputError(f"{path} has over {most:,} cells, the limit for such a table. Use fewer.")
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path} has over {MAX_LINES:,} lines, the limit for text. Save it as .npy.")


def _rows(path: Path, lines: list[Line], delimiter: str) -> Iterator[Row]:
    """The cells of each row that has any, with the number of its line."""
    reader = csv.reader(
        (f"{text.strip() if delimiter == ' ' else text}\n" for _, text in lines),
        delimiter=delimiter,
        skipinitialspace=True,
    )
    done = 0
    try:
        for row in reader:
            if reader.line_num > done + 1:
                _check_quotes(path, lines[done][0], row, delimiter)
            done = reader.line_num
            if not all(map(str.isascii, row)):
                row = [cell.translate(_INVISIBLE).replace("\u2212", "-") for cell in row]
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield lines[reader.line_num - 1][0], cells
    except csv.Error as error:
        raise InputError(
            f"{path}, line {lines[done][0]}: {error}. Check its quotes and separators."
        ) from None


def _check_quotes(path: Path, number: int, row: list[str], delimiter: str) -> None:
    """A quoted note may span lines, but one that holds rows of numbers began at a stray quote."""
    for part in (part for cell in row if "\n" in cell for part in cell.strip().split("\n")):
        cells = [cell.strip(' "') for cell in part.split(delimiter)]
        if sum(map(is_data, cells)) >= min(2, len(cells)):
            raise InputError(
                f'{path}, line {number}: a quote (") is not closed on this line, so the rows below it '
                "would be read as one cell. Close or remove the quote."
            )


def _read_body(
    path: Path, lines: list[Line], delimiter: str, header: list[str], names: Sequence[str]
) -> np.ndarray:
    for name in names:
        if header.count(name) > 1:
            raise InputError(f"{path} has two columns called {name}. Remove or rename one.")
    columns = [header.index(name) for name in names]
    if 0 in columns:
        lines = [line for line in lines if not _is_comment(line[1])]
    else:
        lines = _without_comments(path, lines, delimiter, len(columns))
    for _, row in list(_rows(path, lines[:1], delimiter)):
        if gives_units(["".join(row[column : column + 1]) for column in columns], names):
            lines = lines[1:]
    if not lines:
        return np.empty((0, len(names)))
    try:  # a clean file is read at the speed of NumPy
        table = np.loadtxt((text for _, text in lines), delimiter=delimiter, comments=None, ndmin=2)
        if table.shape[1] == len(header):
            return table[:, columns]
    except ValueError:
        pass
    rows = list(_rows(path, lines, delimiter))
    for number, row in rows:
        if any(row[len(header) :]):
            raise InputError(
                f"{path}, line {number}: it has {len(row)} cells, but the header has {len(header)}. "
                "If the commas are decimal marks, separate the cells with semicolons."
            )
    table = _numbers(path, rows, columns, delimiter)
    if len(rows) > 2 and _TOTAL.fullmatch(rows[-1][1][0]) and np.allclose(table[:-1].sum(axis=0), table[-1]):
        raise InputError(f"{path}, line {rows[-1][0]} holds the sums of the rows above it. Remove it.")
    return table


def _numbers(path: Path, rows: list[Row], columns: Sequence[int], delimiter: str) -> np.ndarray:
    """Convert cells to numbers, with one decimal mark for the whole file."""
    table = np.empty((len(rows), len(columns)))
    marks: dict[str, str] = {}
    comma_is_decimal = delimiter == ";"
    for index, (number, row) in enumerate(rows):
        for place, column in enumerate(columns):
            cell = row[column] if column < len(row) else ""
            if not _NUMBER.fullmatch(cell):
                found = f"{cell[:40]!r} is not a plain number" if cell else "the cell is empty"
                raise InputError(
                    f"{path}, line {number}, column {column + 1}: {found}. Write a number such as -1234.5, "
                    "with no unit or thousands separator (or nan, for the delay of a silent element). "
                    "If the line is a header or a note, remove it."
                )
            for mark in ".,":
                if mark in cell and mark not in marks:
                    marks[mark] = f"{cell} on line {number}"
            comma_is_decimal = comma_is_decimal or ("," in cell and not _THOUSANDS.fullmatch(cell))
            table[index, place] = float(cell.replace(",", "."))
    if len(marks) == 2:
        raise InputError(
            f"{path} has both {marks['.']} and {marks[',']}, so its decimal mark is unclear. "
            "Use one mark throughout, and no thousands separator."
        )
    if "," in marks and not comma_is_decimal:
        raise InputError(
            f"{path}: in {marks[',']}, the comma may mark decimals or thousands. "
            "Use decimal points, and no thousands separator."
        )
    return table
