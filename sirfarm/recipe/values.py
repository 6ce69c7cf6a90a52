"""Numbers in a recipe: their limits, and the grammar of lists and distributions."""

import math
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from sirfarm.recipe import distributions as laws
from sirfarm.recipe.key_errors import Refusal, shown, suggestion, under
from sirfarm.recipe.units import Unit, split_unit

_RANGES = {"uniform": laws.Uniform, "log_uniform": laws.LogUniform, "integers": laws.Integers}
_SPAN_KEYS = ("from", "to", "count")
_VARIABLE_KEYS = ("variable", "scale", "offset")
_DEEPEST = 5


@dataclass(frozen=True)
class Value:
    """A number or an array that may be drawn. All that it returns is in SI units."""

    key: str
    law: laws.Distribution
    given: Any  # strict JSON, in the recipe's units
    digest: str | None = None  # of the numbers, if they come from a file

    @property
    def name(self) -> str:
        return split_unit(self.key)[0]

    @property
    def unit(self) -> Unit:
        return split_unit(self.key)[1]

    @property
    def random(self) -> bool:
        return not isinstance(self.law, laws.Constant)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.law.typical().shape

    @property
    def low(self) -> np.ndarray:
        return self.law.limits()[0] * self.unit.scale

    @property
    def high(self) -> np.ndarray:
        return self.law.limits()[1] * self.unit.scale

    @property
    def typical(self) -> np.ndarray:
        return self.law.typical() * self.unit.scale

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.law.draw(rng, count) * self.unit.scale


@dataclass(frozen=True)
class Limits:
    """The numbers that a key takes, in its own unit. `also` is one more, such as -inf or NaN."""

    low: float
    high: float
    whole: bool = False
    also: float | None = None
    hint: str = ""

    def number(self, raw: Any, key: str) -> float:
        _require_number(raw)
        if self.whole and isinstance(raw, float) and not raw.is_integer():
            raise Refusal(f"is {shown(raw)}, but must be a whole number.")
        if not (self.low <= raw <= self.high or (self.also is not None and repr(raw) == repr(self.also))):
            raise Refusal(f"is {shown(raw)}, {self.complaint(key)}")
        return int(raw) if self.whole else float(raw) + 0.0  # adding zero turns -0.0 into 0.0

    def admits(self, numbers: np.ndarray) -> np.ndarray:
        inside = (numbers >= self.low) & (numbers <= self.high)
        return inside if self.also is None else inside | np.isclose(numbers, self.also, equal_nan=True)

    def complaint(self, key: str) -> str:
        unit = split_unit(key)[1].written
        low, high = (f"{end:,}" if self.whole else f"{end:g}" for end in (self.low, self.high))
        cure = self.hint or (f"Check that the value is in {unit}." if unit else "Give a value in that range.")
        return f"outside the range from {low} to {f'{high} {unit}'.strip()}. {cure}"


SPAN_COUNT = Limits(1, 100_000, whole=True)
# While a recipe is read: its own variables, then those of each group around the key.
SCOPES: ContextVar[tuple[dict[str, Value], ...]] = ContextVar("scopes", default=())


def parse_value(raw: Any, key: str, limits: Limits) -> Value:
    """A number, a distribution, a span, or nested lists of them."""
    law, given = _parse(raw, key, limits, 0)
    return Value(key, law, given)


def _require_number(raw: Any) -> None:
    if isinstance(raw, bool) or not isinstance(raw, int | float):
        cure = " Write it without quotes or a unit." if isinstance(raw, str) else ""
        raise Refusal(f"is {shown(raw)}, but must be a number.{cure}")


def _parse(raw: Any, key: str, limits: Limits, depth: int) -> tuple[laws.Distribution, Any]:
    if depth > _DEEPEST:
        raise Refusal("is nested too deeply. Give a number, a list or a distribution.")
    if isinstance(raw, list):
        return _parse_list(raw, key, limits, depth)
    if isinstance(raw, dict):
        if "variable" in raw:
            return _parse_variable(raw, key, limits, depth)
        is_span = any(key_name in raw for key_name in _SPAN_KEYS)
        return (_parse_span if is_span else _parse_distribution)(raw, key, limits, depth)
    number = limits.number(raw, key)
    return laws.Constant(np.array(float(number))), number if math.isfinite(number) else repr(number)


def _parse_list(raw: list, key: str, limits: Limits, depth: int) -> tuple[laws.Distribution, Any]:
    if not raw:
        raise Refusal("is an empty list. Give at least one value.")
    entries, given = [], []
    for index, item in enumerate(raw):
        with under(index):
            entry, written = _parse(item, key, limits, depth + 1)
        entries.append(entry)
        given.append(written)
    shapes = [entry.typical().shape for entry in entries]
    for index, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise Refusal("has another length than the first entry. Make them all alike.", f"[{index}]")
    stack = laws.Stack(tuple(entries))
    fixed = all(isinstance(entry, laws.Constant) for entry in entries)
    return laws.Constant(stack.typical()) if fixed else stack, given


def _parse_span(raw: dict, key: str, limits: Limits, depth: int) -> tuple[laws.Distribution, Any]:
    if depth:
        raise Refusal("is a span inside a list or a distribution. Write its values out.")
    for key_name in raw:
        if key_name not in _SPAN_KEYS:
            raise Refusal(f"is not a key of a span. {suggestion(key_name, _SPAN_KEYS)}", key_name)
    given, ends = {}, []
    for key_name in _SPAN_KEYS:
        if key_name not in raw:
            raise Refusal("is missing. A span is { from = -16, to = 16, count = 75 }.", key_name)
    for key_name in ("from", "to"):
        with under(key_name):
            end, given[key_name] = _parse(raw[key_name], key, limits, depth + 1)
            if end.typical().shape or not np.isfinite(end.limits()).all():
                raise Refusal("must be one finite number, or a distribution of one.")
        ends.append(end)
    with under("count"):
        given["count"] = length = int(SPAN_COUNT.number(raw["count"], "count"))
        if length == 1 and given["from"] != given["to"]:
            raise Refusal("is 1, which cannot reach both ends. Raise it, or give the one value in a list.")
    span = laws.Span(ends[0], ends[1], length)
    fixed = all(isinstance(end, laws.Constant) for end in ends)
    return laws.Constant(span.typical()) if fixed else span, given


def _parse_distribution(raw: dict, key: str, limits: Limits, depth: int) -> tuple[laws.Distribution, Any]:
    if len(raw) != 1:
        raise Refusal("must name exactly one distribution, as in { uniform = [1, 5] }.")
    ((name, arguments),) = raw.items()
    with under(name):
        if name not in laws.NAMES:
            raise Refusal(f"is not a distribution. {suggestion(name, laws.NAMES)}")
        if limits.whole and name not in ("integers", "choice"):
            raise Refusal("would give fractions. Use integers or choice for a whole number.")
        if name == "choice":
            if not isinstance(arguments, list):
                raise Refusal(f"is {shown(arguments)}, but must be a list of the values to choose from.")
            options, given = _parse_list(arguments, key, limits, depth)
            if not isinstance(options, laws.Constant):
                raise Refusal("holds a distribution. Give plain values to choose from.")
            return laws.Choice(options.value), {name: given}
        first, second = _pair(arguments, "[mean, standard deviation]" if name == "normal" else "[low, high]")
        law = _normal(first, second) if name == "normal" else _range(name, first, second)
        for end in law.limits():
            if not limits.low <= end <= limits.high:
                where = f" at {laws.NORMAL_CUTOFF:g} standard deviations" if name == "normal" else ""
                raise Refusal(f"reaches {end:g}{where}, {limits.complaint(key)} Or narrow the distribution.")
    return law, {name: [first, second]}


def _parse_variable(raw: dict, key: str, limits: Limits, depth: int) -> tuple[laws.Distribution, Any]:
    for key_name in raw:
        if key_name not in _VARIABLE_KEYS:
            raise Refusal(f"is not a key of a variable. {suggestion(key_name, _VARIABLE_KEYS)}", key_name)
    known = {
        name: (level, value) for level, scope in enumerate(SCOPES.get()) for name, value in scope.items()
    }
    if not isinstance(name := raw["variable"], str) or name not in known:
        cure = suggestion(str(name), known) if known else "Define it under [variables]."
        raise Refusal(f"is {shown(name)}, which is no variable that this key can use. {cure}", "variable")
    (level, variable), wanted = known[name], split_unit(key)[1].written
    if variable.unit.written not in ("", wanted) and "scale" not in raw:
        raise Refusal(
            f"takes {name}, which is in {variable.unit.written}, but the key is in {wanted or 'no unit'}. "
            "Add a scale that converts it."
        )
    terms, given = [], {"variable": name}
    for key_name, default in ("scale", 1), ("offset", 0):
        with under(key_name):
            term, given[key_name] = _parse(
                raw.get(key_name, default), key_name, Limits(-1e12, 1e12), depth + 1
            )
        terms.append(term)
    if len({each.typical().shape for each in (variable.law, *terms)} - {()}) > 1:
        raise Refusal(f"has a scale or an offset of another length than {name}. Make them alike.")
    law = laws.Shared(variable.name, level, variable.law, *terms)
    with np.errstate(invalid="ignore"):
        ends = np.ravel(law.limits())
        if isinstance(variable.law, laws.Choice) and np.isinf(ends).any():  # they hide the finite options
            finite = np.where(np.isinf(variable.law.options), np.nan, variable.law.options)
            inner = np.ravel(laws.Shared(variable.name, level, laws.Choice(finite), *terms).limits())
            ends = np.append(ends, inner[~np.isnan(inner)])
    if len(outside := ends[~limits.admits(ends)]):
        raise Refusal(
            f"reaches {outside[0]:g} through {name}, {limits.complaint(key)} Or narrow the variable."
        )
    if limits.whole and not laws.is_whole(law):
        raise Refusal(f"would give fractions. Draw {name} with integers, and give a whole scale and offset.")
    if not all(isinstance(each, laws.Constant) for each in (variable.law, *terms)):
        return law, given
    # A fixed value is not among a store's parameters, so its readers need the number in the resolved recipe.
    value = np.asarray(law.typical())
    return _parse((value.astype(int) if limits.whole else value).tolist(), key, limits, depth)


def _pair(arguments: Any, form: str) -> tuple[float, float]:
    if not isinstance(arguments, list) or len(arguments) != 2:
        raise Refusal(f"is {shown(arguments)}, but must be {form}.")
    for index, number in enumerate(arguments):
        with under(index):
            _require_number(number)
            if not abs(number) < 1e100:
                raise Refusal(f"is {shown(number)}, but must be finite. Only choice can hold -inf or nan.")
    return arguments[0] + 0.0, arguments[1] + 0.0


def _normal(mean: float, deviation: float) -> laws.Distribution:
    if deviation < 0:
        raise Refusal(f"has the standard deviation {deviation:g}. Give [mean, deviation], the second from 0.")
    return laws.Normal(mean, deviation)


def _range(name: str, low: float, high: float) -> laws.Distribution:
    if low > high:
        raise Refusal(f"runs from {low:g} down to {high:g}. Put the lower end first.")
    if name == "log_uniform" and low <= 0:
        raise Refusal(f"begins at {low:g}, which has no logarithm. Begin above 0, or use uniform.")
    if name == "integers" and not (low.is_integer() and high.is_integer()):
        raise Refusal(f"runs from {low:g} to {high:g}. Give whole numbers, or use uniform.")
    return _RANGES[name](low, high)
