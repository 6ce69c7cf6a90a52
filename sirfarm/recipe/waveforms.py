"""Sampled waveforms in files, with or without their times."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sirfarm.errors import InputError
from sirfarm.recipe.files import find_file, read_array

MOST_SAMPLES = 2**23  # in one file

_TIME_UNITS = (1, 1e-3, 1e-6, 1e-9)
_FEWEST_TIMES = 8
_ROUNDING = 0.25  # of a step: how far times that were saved with few digits may lie off an even grid


@dataclass(frozen=True)
class Clock:
    """The step of a file's times, in a unit that it does not give, and how far that step is in doubt."""

    step: float
    doubt: float  # as a fraction

    def agrees_with(self, rate: float) -> bool:
        """Whether the times count the samples, or are in s, ms, µs or ns at this rate."""
        return self.step == 1 or any(abs(self.step * unit * rate - 1) <= self.doubt for unit in _TIME_UNITS)


def read_waveforms(folder: Path, name: str) -> tuple[np.ndarray, Clock | None]:
    """Of shape (time,), (element, time) or (transmit, element, time). A lone column is one waveform."""
    path = find_file(folder, name)
    samples, clock = read_array(path, MOST_SAMPLES, axes=3), None
    if samples.ndim == 2 and 1 in samples.shape:
        samples = samples.ravel()
    if len(faults := np.argwhere(~np.isfinite(samples))):
        axis = 0 if samples.shape[1:] == (2,) else -1
        raise InputError(f"{path}: sample {faults[0, axis] + 1} is not finite. Correct it.")
    if samples.size and np.abs(samples).max() > 1e100:
        raise InputError(f"{path} has a sample beyond 1e100. Scale the waveform down.")
    if samples.ndim == 2 and samples.shape[1] == 2:
        samples, clock = _split_times(path, samples.T)
    elif samples.ndim == 2 and len(samples) == 2 and samples.shape[1] >= 16 and _clock(samples[0], 1e-3):
        samples, clock = _split_times(path, samples)
    if not samples.any():
        raise InputError(f"{path} holds no sample other than 0. Save a waveform in it.")
    return samples, clock


def _split_times(path: Path, pair: np.ndarray) -> tuple[np.ndarray, Clock]:
    first, second = (_clock(values, _ROUNDING) for values in pair)
    if first and not second:
        return pair[1], first
    if second and not first:
        return pair[0], second
    raise InputError(
        f"{path} has {pair.shape[1]} pairs of values: perhaps times beside samples, or numbers cut at "
        f"decimal commas. Save the samples alone with decimal points, or {_FEWEST_TIMES} or more beside "
        "times that rise in even steps."
    )


def _clock(values: np.ndarray, rounding: float) -> Clock | None:
    """None unless the values count up evenly."""
    if len(values) < _FEWEST_TIMES or values[-1] <= values[0]:
        return None
    step = float(values[-1] - values[0]) / (len(values) - 1)
    stray = float(np.abs(values - np.linspace(values[0], values[-1], len(values))).max())
    return Clock(step, 1e-3 + 2 * stray / step / len(values)) if stray < rounding * step else None
