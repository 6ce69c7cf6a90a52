"""Text files as oscilloscopes and hydrophone systems save them: settings, names of columns, then samples."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sirfarm.errors import InputError
from sirfarm.recipe.io.csv_tables import Grid, Row, grid_numbers, is_data, read_cells

TIME_UNITS = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}  # by prefix

_RATE_UNITS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_FEWEST_ROWS = 16
_LONGEST_HEADER = 500  # lines
_TIME = re.compile(r"\W*(time|zeit|temps|tiempo|x-axis|sec|in [munp]?s\b|[tx](\W|_|$)|[munp]?s\W*$)")
_SECONDS = r"(?:(m|u|n|p)(?:illi|icro|ano|ico)?)?(?:s|secs?|seconds?)(?![a-z])"
_HERTZ = r"([kmg]?)(?:hz|sa?/s|sps)"
_STEP_NAMES = (
    r"(?:sampl(?:e|ing)|time)[ _]?(?:interval|period|step)|[tx][ _]?inc(?:rement|r)?|delta[ _]?[tx]|dt"
)
_RATE_NAMES = r"sampl(?:e|ing)[ _]?(?:rate|frequency)"
_SETTING = r"\b(?:{0})[ _(\[]*(?:{1})?[)\]\s\"':=,;|]+(?:ch\d:)?\+?(\d*[.,]?\d+(?:e[+-]?\d+)?) ?(?:{1})?"


@dataclass(frozen=True)
class Waveforms:
    """All numbers of a file of waveforms, and what its header says of them."""

    path: Path
    numbers: np.ndarray
    names: tuple[str, ...] = ()  # of the columns, with their units
    step: float | None = None  # between samples, in seconds, if a setting gives it
    unlike: int = 0  # how many leading numbers of a lone column are written in another format than the rest


def read_capture(path: Path, most: int) -> Waveforms:
    grid = read_cells(path, most)
    first = grid.first_numbers
    if len(grid.rows) - first >= _FEWEST_ROWS:
        grid = _without_side_settings(grid)
        first = _first_samples(grid)
    above, rows = grid.rows[:first], grid.rows[first:]
    if any(_plain(row[0]) == "x-axis" for _, row in above):  # Keysight leaves samples off the screen empty
        filled = [index for index, (_, row) in enumerate(rows) if any(row[1:])] or [0]
        rows = rows[filled[0] : filled[-1] + 1]
    heading = [(number, row) for number, row in above if not _is_setting(row)]
    numbers, columns = grid_numbers(grid, heading, rows)
    if numbers.size > most:
        raise InputError(f"{path} holds an array of shape {numbers.shape}. Keep it within {most:,} numbers.")
    names = _names(grid, above, rows[0][0], list(columns))
    unlike = _unlike([row[columns[0]] for _, row in rows]) if len(columns) == 1 else 0
    return Waveforms(path, numbers, names, _stated_step(grid, above, rows[0][0]), unlike)


def names_time(name: str) -> bool:
    return bool(_TIME.match(_plain(name)))


def time_unit(name: str) -> float | None:
    """The unit in a name such as Time (us), time_ns or second, in seconds."""
    found = re.search(rf"(?<![a-z]){_SECONDS}", _plain(name))
    return TIME_UNITS[found[1] or ""] if found else None


def _plain(text: str) -> str:
    return re.sub("[µμ]", "u", text.lower())


def _is_setting(row: list[str]) -> bool:
    return any(map(is_data, row[1:])) or bool(re.search(r"[^\W\d].*[:=]", row[0][:100]))


def _without_side_settings(grid: Grid) -> Grid:
    """Tektronix writes its settings beside the first samples, and leaves empty columns between channels."""
    rows = grid.rows
    if not any(_plain(row[0]) == "record length" for _, row in rows[:_LONGEST_HEADER]):
        return grid
    used = sorted({c for _, row in rows[-(len(rows) // 4) :] for c, cell in enumerate(row) if cell})
    if used == list(range(len(used))):
        return grid
    kept = [(number, ["".join(row[c : c + 1]) for c in used]) for number, row in rows]
    return replace(grid, rows=[(number, row) for number, row in kept if any(row)])


def _first_samples(grid: Grid) -> int:
    """The index of the first row of samples. Settings above it may hold numbers too."""
    rows = grid.rows[:_LONGEST_HEADER]
    columns = sorted({c for _, row in grid.rows[-8:] for c, cell in enumerate(row) if is_data(cell)})
    cells = [["".join(row[c : c + 1]) for c in columns] for _, row in rows]
    first = next((index for index, row in enumerate(cells) if row and all(map(is_data, row))), None)
    if first is None:
        return grid.first_numbers
    while first and any(map(is_data, row := cells[first - 1])):  # a damaged row of samples is no header
        is_name = row[0].lstrip("([")[:1].isalpha() and not is_data(row[0])
        under_names = first > 1 and names_time(cells[first - 2][0]) and not _is_setting(cells[first - 2])
        if is_name and not under_names and (len(columns) == 2 or names_time(row[0]) or not all(row)):
            break
        first -= 1
    number, row = rows[first]
    if len(row) <= columns[-1] and all(map(is_data, row)):
        raise InputError(
            f"{grid.path}, line {number} has fewer numbers than the rows below it. If it is a header, "
            "remove it or begin it with #."
        )
    return first


def _names(grid: Grid, above: list[Row], first_line: int, columns: list[int]) -> tuple[str, ...]:
    """The name of each column, joined to a unit in the row below it."""
    rows = [row for _, row in above[-2:]]
    if not rows:  # numpy.savetxt writes its header as a comment
        comments = [text.strip("# ") for number, text in grid.lines[:_LONGEST_HEADER] if number < first_line]
        rows = [text.split(grid.delimiter if grid.delimiter in text else None) for text in comments[-1:]]
    if grid.delimiter == " ":
        rows = [
            re.findall(r"\S+(?: [(\[]\S+[)\]])?", " ".join(row)) if i == 0 or len(row) > len(columns) else row
            for i, row in enumerate(rows)
        ]
    named = [[row[c].strip() for c in columns] for row in rows if len(row) > columns[-1]]
    if not named or not all(named[-1]) or len(rows[-1]) <= columns[-1]:
        return ()
    new_names = names_time(named[-1][0]) and not re.fullmatch(rf"\W*{_SECONDS}\W*", _plain(named[-1][0]))
    if new_names or not names_time(named[0][0]):
        named = named[-1:]
    return tuple(" ".join(parts) for parts in zip(*named, strict=True))


def _stated_step(grid: Grid, above: list[Row], first_line: int) -> float | None:
    """The time between samples in seconds, from a setting such as Sample Interval or Sample Rate."""
    if len(above) > 1:  # Rigol names its settings in one row, and gives them in the next
        for name, cell in zip(above[-2][1], above[-1][1], strict=False):
            if name.lower() == "increment" and re.fullmatch(r"\+?\d+[.,]?\d*(e[+-]?\d+)?", cell.lower()):
                return float(cell.replace(",", ".")) or None
    lines = [line[:500] for n, line in grid.lines[:_LONGEST_HEADER] if n < first_line + _FEWEST_ROWS]
    text = _plain("\0".join(lines))
    for names, unit, scales in (_STEP_NAMES, _SECONDS, TIME_UNITS), (_RATE_NAMES, _HERTZ, _RATE_UNITS):
        pattern = _SETTING.format(names, unit)
        if found := re.search(pattern.replace("[.,]", r"\.") if grid.delimiter == "," else pattern, text):
            value = float(found[2].replace(",", ".")) * scales[found[1] or found[3] or ""]
            step = value if scales is TIME_UNITS or not value else 1 / value
            if 1e-12 <= step <= 2e-5:  # otherwise the file leaves out its unit
                return step
    return None


def _unlike(cells: list[str]) -> int:
    """How many leading cells are in another format, if all others have one number of decimals."""

    def form(cell: str) -> str:
        return re.sub(r"\d", "0", re.sub(r"^[+-]?\d*|(?<=e)[+-]?\d+", "", cell.lower()))

    rest = cells[_FEWEST_ROWS:]
    forms = {form(cell) for cell in rest[:: len(rest) // 1000 + 1]}
    if len(rest) < 2 * _FEWEST_ROWS or len(forms) > 1 or len(set(rest)) < 8:
        return 0
    odd = [
        i for i, cell in enumerate(cells[:_FEWEST_ROWS]) if form(cell) not in forms and cell.strip("+-0.,")
    ]
    return odd[-1] + 1 if odd else 0
