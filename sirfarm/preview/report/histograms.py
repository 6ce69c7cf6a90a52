"""Histograms of the drawn values, in the units of a recipe. Positions are fractions of the plot."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator

from sirfarm.data.format.array_metadata import SampleArray
from sirfarm.data.reading.stored_setup import per_written_attenuation
from sirfarm.recipe.units import split_unit

# Where two suffixes share an SI unit, the larger comes first, and serves unless the values are small in it.
_SUFFIXES = ("_mm", "_um", "_us", "_ns", "_mhz", "_hz", "_deg", "_deg_s", "_db_cm", "_per_mm3")
_BINS = 6, 32  # the minimum and maximum
_LOG_RATIO = 30  # of the largest value to the smallest, from which the axis may be logarithmic


@dataclass(frozen=True)
class Bar:
    left: float
    width: float
    count: int
    values: str


@dataclass(frozen=True)
class Histogram:
    name: str
    unit: str
    summary: str
    bars: list[Bar]
    ticks: list[tuple[float, str]]


def histograms(array: SampleArray, values: np.ndarray, attenuation_power: np.ndarray) -> Iterator[Histogram]:
    """One per parameter, or per coordinate of a point. Instances and elements are pooled.

    `values` and `attenuation_power` have the sample as their first axis.
    """
    name, units = array.path.removeprefix("parameters/"), array.units or ""
    if units.startswith("dB/(m Hz"):
        values = (values.T / [per_written_attenuation(power) for power in attenuation_power]).T
        units = units.replace("dB/(m Hz", "dB/cm/MHz").removesuffix(")")
    if array.dimensions[-1:] == ("xyz",):
        columns = {f"{name}, {axis}": values[..., n] for n, axis in enumerate("xyz")}
    else:
        columns = {name: values}
    for title, column in columns.items():
        numbers = column.ravel().astype(float)
        finite = numbers[np.isfinite(numbers)]
        unit, scale = _written_unit(units, finite)
        finite = finite / scale + 0.0  # no negative zero
        bars, ticks = _bins(finite) if finite.size else ([], [])
        if array.dtype == bool:
            ticks = [(place, "true" if text == "1" else "false") for place, text in ticks]
        yield Histogram(title, unit, _summary(finite, numbers), bars, ticks)


def _written_unit(stored: str, values: np.ndarray) -> tuple[str, float]:
    units = [unit for suffix in _SUFFIXES if stored and (unit := split_unit(suffix)[1]).stored == stored]
    largest = abs(values).max(initial=0) or np.inf
    for unit in units:
        if largest >= 0.1 * unit.scale or unit is units[-1]:
            return unit.written, unit.scale
    return stored, 1.0


def _summary(finite: np.ndarray, numbers: np.ndarray) -> str:
    if not finite.size:
        facts = ["no finite value"]
    elif finite.min() == finite.max():
        facts = [f"always {finite[0]:.6g}"]
    else:
        facts = [f"{finite.min():.4g} to {finite.max():.4g}", f"mean {finite.mean():.4g}"]
    facts.append(f"n = {finite.size:,}")
    facts += [f"{n:,} more at {end}" for end in (-np.inf, np.inf) if (n := int((numbers == end).sum()))]
    return ", ".join(facts)


def _bins(values: np.ndarray) -> tuple[list[Bar], list[tuple[float, str]]]:
    low, high = float(values.min()), float(values.max())
    if high - low <= 1e-9 * abs(high):
        return [Bar(0.45, 0.1, len(values), f"{low:.6g}")], [(0.5, f"{low:.6g}")]
    count = int(np.clip(np.sqrt(len(values)), *_BINS))
    whole = bool((values == values.round()).all())
    axis: Callable[[np.ndarray], np.ndarray] = np.asarray
    marks = MaxNLocator(5, integer=whole, steps=[1, 2, 5, 10]).tick_values(low, high)
    if whole:  # every bin holds equally many integers, or the bars would show a false pattern
        step = np.ceil((high - low + 1) / _BINS[1])
        edges = low - 0.5 + step * np.arange((high - low) // step + 2)
    elif 0 < _LOG_RATIO * low <= high and np.median(values) < 2 * np.sqrt(low * high):
        axis, edges = np.log, np.geomspace(low, high, count + 1)
        marks = LogLocator(subs=(1, 3) if high < 1e3 * low else (1,), numticks=6).tick_values(low, high)
    else:
        edges = np.linspace(low, high, count + 1)

    def place(points: np.ndarray) -> list[float]:
        return np.interp(axis(points), axis(edges[[0, -1]]), [0, 1]).tolist()

    places, bars = place(edges), []
    for n, found in enumerate(np.histogram(values, edges)[0].tolist()):
        ends = dict.fromkeys(f"{end:.5g}" for end in edges[n : n + 2] + np.array([0.5, -0.5]) * whole)
        bars.append(Bar(places[n], places[n + 1] - places[n], found, " to ".join(ends)))
    inside = np.array([mark for mark in marks if edges[0] <= mark <= edges[-1]])
    return bars, list(zip(place(inside), (f"{round(mark, 15) + 0.0:.6g}" for mark in inside), strict=True))
