"""Sampled waveforms in files, with or without their times."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sirfarm.errors import InputError
from sirfarm.recipe.io.array_files import TEXT_SUFFIXES, find_file, read_array
from sirfarm.recipe.io.oscilloscopes import TIME_UNITS, Waveforms, names_time, read_capture, time_unit

MAX_SAMPLES = 2**23  # in one file

_FEWEST_TIMES = 8
_LONGEST_HEADER = 16  # numbers
_ROUNDING = 0.25  # of a step: how far times that were saved with few digits may lie off an even grid


@dataclass(frozen=True)
class Clock:
    """The step of a file's times, and how far that step is in doubt."""

    step: float
    doubt: float  # as a fraction
    unit: float | None = None  # in seconds, if the file names it

    def agrees_with(self, rate: float) -> bool:
        """Whether the times are at this rate. Without a unit, they may count samples or be in any unit."""
        if self.unit is None and self.step == 1:
            return True
        units = [self.unit] if self.unit else [unit for unit in TIME_UNITS.values() if unit >= 1e-9]
        return any(abs(self.step * unit * rate - 1) <= 1e-3 + self.doubt for unit in units)

    @property
    def rate(self) -> float | None:
        """The roundest rate in Hz that fits. Without a unit, a step of up to 1e-6 is in seconds."""
        if self.unit is None and self.step > 1.001e-6:
            return None
        exact = 1 / (self.step * (self.unit or 1))
        rounded = (float(f"{exact:.{digits}g}") for digits in range(1, 18))
        return next(rate for rate in rounded if abs(rate / exact - 1) <= self.doubt + 1e-9)


def read_waveforms(folder: Path, name: str) -> Waveforms:
    path = find_file(folder, name)
    if path.suffix.lower() in TEXT_SUFFIXES:
        return read_capture(path, MAX_SAMPLES)
    return Waveforms(path, read_array(path, MAX_SAMPLES, axes=3))


def choose_waveforms(table: Waveforms, column: int | str | None) -> tuple[np.ndarray, Clock | None]:
    """Of shape (time,), (element, time) or (transmit, element, time). A lone column is one waveform."""
    path, samples, clock = table.path, table.numbers, None
    if column is not None:
        samples, clock = _split_columns(table, _find_column(table, column))
    elif samples.ndim == 2 and 1 in samples.shape:
        samples = samples.ravel()
        if table.names and names_time(table.names[0]) and _clock(samples, _ROUNDING):
            raise InputError(f"{path} holds times, but no samples. Save the channel beside them.")
    _check_numbers(path, samples)
    if samples.ndim == 2 and (samples.shape[1] == 2 or _has_channels(table)):
        samples, clock = _split_columns(table, None)
    elif samples.ndim == 2 and len(samples) == 2 and samples.shape[1] >= 16 and _clock(samples[0], 1e-3):
        samples, clock = _split_columns(Waveforms(path, samples.T), None)
    if not samples.any():
        raise InputError(f"{path} holds no sample other than 0. Save a waveform in it.")
    if samples.ndim == 1 and clock is None and (count := _header_numbers(samples, table.unlike)):
        raise _header_error(path, samples[:count], f"before samples of up to {abs(samples[count:]).max():g}")
    if table.step and (clock is None or clock.rate is None or clock.step == 1):
        clock = Clock(table.step, 1e-6, 1)
    return samples, clock


def _check_numbers(path: Path, samples: np.ndarray) -> None:
    if len(faults := np.argwhere(~np.isfinite(samples))):
        axis = 0 if samples.shape[1:] == (2,) else -1
        raise InputError(f"{path}: sample {faults[0, axis] + 1} is not finite. Correct it.")
    if samples.size and np.abs(samples).max() > 1e100:
        raise InputError(f"{path} has a sample beyond 1e100. Scale the waveform down.")


def _has_channels(table: Waveforms) -> bool:
    """Whether time runs down the table, where a row per element would have it run across."""
    rows, columns = table.numbers.shape
    if rows <= columns:
        return False
    if table.names and (names_time(table.names[0]) or table.names[0].lower().startswith("ch")):
        return rows >= 8 * columns
    first, last = (_clock(table.numbers[:, column], _ROUNDING) for column in (0, -1))
    return (first is None) != (last is None) and rows >= 8 * columns


def _listed(table: Waveforms, columns: Iterable[int]) -> str:
    return ", ".join(f"{c + 1} ({table.names[c]})" if table.names else f"{c + 1}" for c in list(columns)[:12])


def _find_column(table: Waveforms, column: int | str) -> int:
    if table.numbers.ndim != 2:
        raise InputError(f"{table.path} has three axes, so it has no columns. Remove the key.")
    every = range(table.numbers.shape[1])
    if isinstance(column, int):
        found = [column - 1] if column - 1 in every else []
    else:
        wanted, names = " ".join(column.casefold().split()), [name.casefold() for name in table.names]
        start = re.compile(re.escape(wanted) + r"(?![^\W_])")  # a unit may follow the name
        found = [c for c, name in enumerate(names) if name == wanted]
        found = found or [c for c, name in enumerate(names) if start.match(name)]
    if len(found) != 1:
        raise InputError(
            f"{table.path} has {len(found) or 'no'} columns that match {column!r}. "
            f"Give the number or name of one of: {_listed(table, every)}."
        )
    return found[0]


def _split_columns(table: Waveforms, chosen: int | None) -> tuple[np.ndarray, Clock | None]:
    """One column of samples, and the clock of the times beside it."""
    path, columns = table.path, table.numbers.T
    clocks = {c: clock for c, values in enumerate(columns) if (clock := _clock(values, _ROUNDING))}
    signals = [c for c in range(len(columns)) if c not in clocks]
    timed = bool(table.names) and names_time(table.names[0]) and len(columns) > 1
    if 0 not in clocks and (timed or not clocks) and len(columns) > 1:
        for count in range(1, _LONGEST_HEADER + 1):
            if _clock(columns[0, count:], _ROUNDING) and not timed:
                raise _header_error(path, table.numbers[:count].ravel(), "before the times begin")
        if timed or (chosen is None and len(columns) == 2) or _mostly_rises(columns[0]):
            raise InputError(
                f"{path} has {columns.shape[1]} rows: perhaps times beside samples, or numbers cut at "
                f"decimal commas. Save the samples alone with decimal points, or {_FEWEST_TIMES} or more "
                "beside times that rise in even steps. For channels without times, set column."
            )
    if not signals or chosen in clocks:
        raise InputError(f"{path}: column {(chosen or 0) + 1} rises in even steps, like times, not samples.")
    if chosen is None and len(signals) > 1:
        raise InputError(
            f"{path} has {f'times and {len(signals)} further' if clocks else len(signals)} columns: "
            f"{_listed(table, signals)}. Keep one, or choose it with a key such as column = {signals[0] + 1}."
        )
    chosen = signals[0] if chosen is None else chosen
    if not clocks:
        return columns[chosen], None
    units = {c: time_unit(table.names[c]) if table.names else None for c in clocks}
    # Prefer times to a count of samples, then the nearest column on the left.
    best = min(clocks, key=lambda c: (clocks[c].step == 1 and not units[c], c > chosen, abs(c - chosen)))
    return columns[chosen], replace(clocks[best], unit=units[best])


def _mostly_rises(values: np.ndarray) -> bool:
    return len(values) >= _FEWEST_TIMES and bool(np.mean(np.diff(values) > 0) > 0.9)


def _header_numbers(samples: np.ndarray, unlike: int) -> int:
    """How many leading numbers look like settings. The first `unlike` are written in another format."""
    if len(samples) < 3 * _LONGEST_HEADER:
        return 0
    head, rest = samples[:_LONGEST_HEADER], samples[_LONGEST_HEADER:]
    peak, level = abs(rest).max(), np.median(rest)
    swing = abs(rest - level).max()
    if not swing or np.median(abs(rest[:8] - level)) > 0.9 * swing or -head.min() > max(head.max(), peak) / 2:
        return unlike
    for count in range(1, _LONGEST_HEADER + 1):  # one of them counts the samples that follow
        isolated = np.median(abs(samples[count : count + 8] - level)) < len(rest) / 4
        if len(samples) - count in head[:count] and isolated:
            return count
    large = np.flatnonzero(head - level > 2 * swing)
    if not len(large) or not (head.max() > 100 * swing or any(v >= 8 and v % 1 == 0 for v in head[large])):
        return unlike
    after = abs(samples[large[-1] + 1 :][:8] - level)
    is_pulse = (
        np.count_nonzero(abs(rest - level) > 10 * np.median(after)) > 2 and abs(rest - level).argmax() > 4
    )
    return max(unlike, int(large[-1]) + 1 if is_pulse else 0)


def _header_error(path: Path, numbers: np.ndarray, where: str) -> InputError:
    return InputError(
        f"{path} begins with {len(numbers)} numbers that look like a header "
        f"({', '.join(f'{number:g}' for number in numbers[:16])}), {where}. Remove them, or begin their "
        "lines with #. If they are samples, put 16 zeros before them."
    )


def _clock(values: np.ndarray, rounding: float) -> Clock | None:
    """None unless the values count up evenly."""
    if len(values) < _FEWEST_TIMES or not np.isfinite(values).all() or values[-1] <= values[0]:
        return None
    step = float(values[-1] - values[0]) / (len(values) - 1)
    stray = float(np.abs(values - np.linspace(values[0], values[-1], len(values))).max())
    return Clock(step, 2 * stray / step / len(values)) if stray < rounding * step else None
