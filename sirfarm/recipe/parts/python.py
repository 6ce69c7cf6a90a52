"""Scatterers from the user's own Python function."""

import copy
import sys
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import PrivateAttr, model_validator

from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.regions import Box
from sirfarm.phantom.scatterers import Depths, Points
from sirfarm.recipe.distributions import Constant, Integers, is_whole
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.io.array_files import MAX_SCATTERERS
from sirfarm.recipe.io.user_function import FunctionError, UserFunction
from sirfarm.recipe.key_errors import Refusal, shown, under
from sirfarm.recipe.keys import Fixed, Reader, key
from sirfarm.recipe.parts.base import Extent, PartTable, Setting
from sirfarm.recipe.parts.materials import SourceTable
from sirfarm.recipe.units import Unit, split_unit
from sirfarm.recipe.values import Limits, Value, parse_value
from sirfarm.recipe.variables import ANY_NUMBER

_TRIALS = 16


@dataclass(frozen=True, kw_only=True)
class NamedFunction(Value):
    function: UserFunction


class ReadFunction(Reader):
    def read(self, raw: Any, key_name: str, folder: Path) -> NamedFunction:
        function = UserFunction.find(raw, folder)
        return NamedFunction(key_name, Constant(np.array(0.0)), raw, function.digest, function=function)


@dataclass(frozen=True, kw_only=True)
class Argument(Value):
    """Numbers to draw; or, with `options`, the index of the one that the function gets as it is written."""

    options: tuple[Any, ...] = ()
    whole: bool = False

    @property
    def name(self) -> str:
        return split_unit(self.key, argument=True)[0]

    @property
    def unit(self) -> Unit:
        return split_unit(self.key, argument=True)[1]

    def passed(self, draws: Draws) -> Any:
        """In the unit of its key, as the recipe has it. The record is in SI units, like all others."""
        if self.options:
            return copy.deepcopy(self.options[round(draws.number(self))])
        drawn = draws.array(self, *(f"{self.name}_{axis}" for axis in range(len(self.shape))))
        if self.unit.scale != 1:
            drawn = np.round(drawn / self.unit.scale, 12)
        return (np.rint(drawn).astype(int) if self.whole else drawn).tolist()


class ReadArguments(Reader):
    drawable = True

    def read(self, raw: Any, key_name: str, folder: Path) -> dict[str, Argument]:
        if not isinstance(raw, dict):
            raise Refusal(f"is {shown(raw)}, but must be a table, such as {{ count = 5 }}.")
        names = [split_unit(key_name, argument=True)[0] for key_name in raw]
        arguments = {}
        for key_name, name in zip(raw, names, strict=True):
            with under(key_name or '""'):
                if not (key_name.isidentifier() and key_name.isascii() and name and len(key_name) <= 64):
                    raise Refusal("is no name of an argument. Use up to 64 letters, digits and underscores.")
                if names.count(name) > 1:
                    raise Refusal("differs from another argument by its unit alone. Rename one.")
                arguments[key_name] = _argument(key_name, raw[key_name])
        return arguments


def _leaves(raw: Any) -> list[Any]:
    return [leaf for item in raw for leaf in _leaves(item)] if isinstance(raw, list) else [raw]


def _argument(key_name: str, raw: Any) -> Argument:
    options = raw["choice"] if isinstance(raw, dict) and list(raw) == ["choice"] else [raw]
    leaves = _leaves(options)
    if isinstance(options, list) and options and all(isinstance(leaf, str | bool) for leaf in leaves):
        law = Integers(0, len(options) - 1) if len(options) > 1 else Constant(np.array(0.0))
        return Argument(split_unit(key_name, argument=True)[0], law, raw, options=tuple(options))
    value = parse_value(raw, key_name, ANY_NUMBER)
    whole = is_whole(value.law) if isinstance(raw, dict) and "variable" in raw else _is_whole(raw)
    # 5 and 5.0 reach the function as different types, so the identity tells them apart.
    return Argument(key_name, value.law, value.given, f"{value.given}{' whole' * whole}", whole=whole)


def _is_whole(raw: Any) -> bool:
    if isinstance(raw, dict):
        return "integers" in raw or _is_whole(raw.get("choice"))
    return all(map(_is_whole, raw)) if isinstance(raw, list) else isinstance(raw, int) and abs(raw) <= 2**53


@dataclass(frozen=True)
class _Called:
    """A source whose scatterers are made when they are first asked for."""

    call: Callable[[], np.ndarray]

    @cached_property
    def _points(self) -> Points:
        rows = self.call()
        return Points(rows[:, :3], rows[:, 3], are_targets=False)

    def batches(self, depths: Depths) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return self._points.batches(depths)

    def power(self, points: np.ndarray) -> None:
        return None

    @property
    def targets(self) -> np.ndarray:
        return np.empty((0, 3))


class PythonTable(SourceTable, PartTable):
    """Scatterers from your own function, called as function(rng, box, **arguments)."""

    fills_box = True

    kind: Literal["python"]
    function: Annotated[NamedFunction, ReadFunction()] = key('"file.py:name" or "package.module:name"')
    arguments: Annotated[dict[str, Argument], ReadArguments()] = key(
        "keyword arguments: numbers, lists, distributions, text, true or false", {}
    )
    most_scatterers: Annotated[int, Fixed(Limits(1, MAX_SCATTERERS, whole=True))] = key(
        "the maximum number of scatterers that it may return per sample", 1_000_000
    )
    _typical: int | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _check_call(self) -> Self:
        with under("function"), redirect_stdout(sys.stderr):
            self.function.function.check(self.arguments)
        return self

    def survey(self, setting: Setting) -> Extent:
        box = setting.box
        if self._typical is None:
            with under("function"), redirect_stdout(sys.stderr):
                self._typical = self._try_out(box)
        return Extent(box, max(1, self._typical), self.most_scatterers)

    def _try_out(self, box: Box) -> int:
        """The number of scatterers in the first trial that works. No trial depends on the recipe's seed."""
        faults = []
        for index in (None, *range(1, _TRIALS)):
            source = self._source(Draws(0, index), box)
            try:
                first, second = source.call(), source.call()
            except FunctionError as error:
                faults.append(str(error))
                continue
            if not np.array_equal(first, second):
                raise FunctionError(
                    f"{self.function.function} returned different scatterers for the same seed. "
                    "Draw every random number from its first argument."
                )
            return len(first)
        raise FunctionError(faults[0])

    def _source(self, draws: Draws, box: Box) -> _Called:
        seed, inner = draws.stream("scatterers"), draws.within("arguments")
        arguments = {key_name: self.arguments[key_name].passed(inner) for key_name in sorted(self.arguments)}
        function = self.function.function
        return _Called(lambda: function.scatterers(seed, box, copy.deepcopy(arguments), self.most_scatterers))

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        return [self._source(draws, setting.box)]
