"""What the schema is built from: tables, tables with a `kind`, and the types of their keys."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, model_validator
from pydantic_core import core_schema

from sirfarm.model.windows import WINDOWS
from sirfarm.recipe.distributions import Constant, is_distribution
from sirfarm.recipe.io.array_files import digest, read_matrix
from sirfarm.recipe.key_errors import NOT_DRAWN, Refusal, shown, suggestion, under
from sirfarm.recipe.units import split_unit
from sirfarm.recipe.values import Limits, Value, parse_value


def key(description: str, default: Any = ...) -> Any:
    """Declare a key. Its default is written as a recipe would write it; with none, the key is required."""
    return Field(default, description=description, validate_default=default is not None)


class Table(BaseModel):
    """A table of a recipe. Its fields are its keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)
    counts_when_empty: ClassVar[bool] = False  # whether the table changes the data even with no key given

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, raw: Any) -> Any:
        if is_distribution(raw) and not raw.keys() & cls.model_fields.keys():
            raise Refusal("cannot be drawn as a whole. Give a distribution to one of its keys.")
        if isinstance(raw, dict):
            for key_name in raw:
                if key_name not in cls.model_fields:
                    raise Refusal(f"is not a known key. {cls._advice(key_name)}", key_name or '""')
            for key_name, field in cls.model_fields.items():
                if field.is_required() and key_name not in raw:
                    raise Refusal(f"is missing. Add it: {field.description}.", key_name)
        return raw

    @classmethod
    def _advice(cls, key_name: str) -> str:
        for known in cls.model_fields:
            name, unit = split_unit(known)
            if unit.written and f"{key_name}_".startswith(f"{name}_"):
                return f"Did you mean {known}? Give its value in {unit.written}."
        return suggestion(key_name, cls.model_fields)

    def require_one_of(self, first: str, second: str) -> None:
        given = [getattr(self, key_name) is not None for key_name in (first, second)]
        if all(given):
            raise Refusal(f"has both {first} and {second}. Keep one of them.")
        if not any(given):
            raise Refusal(f"has neither {first} nor {second}. Add one of them.")


def kinds(family: type[Table]) -> dict[str, type[Table]]:
    """The kinds of a family by name. To add one, subclass the family and give it a literal `kind`."""
    found: dict[str, type[Table]] = {}
    for member in family.__subclasses__():
        found |= dict.fromkeys(get_args(member.model_fields["kind"].annotation), member) | kinds(member)
    return found


class Reader(ABC):
    """An annotation that reads a key's raw TOML value in place of pydantic's own rules."""

    drawable: ClassVar[bool] = False  # whether `read` accepts some distribution

    @abstractmethod
    def read(self, raw: Any, key_name: str, folder: Path) -> Any: ...

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> core_schema.CoreSchema:
        # Before pydantic 2.12, ValidationInfo does not know the field's name.
        return core_schema.with_info_plain_validator_function(partial(self._validate, handler.field_name))

    def _validate(self, key_name: str, raw: Any, info: ValidationInfo) -> Any:
        try:
            with under():
                return self.read(raw, key_name, info.context or Path())
        except Refusal as refusal:
            if is_distribution(raw) and not self.drawable and "cannot be drawn" not in refusal.predicate:
                raise Refusal(f"{NOT_DRAWN} Give one value.") from None
            raise


@dataclass(frozen=True)
class OneOf(Reader):
    """A table whose `kind` picks its class from a family."""

    family: type[Table]

    def read(self, raw: Any, key_name: str, folder: Path) -> Table:
        known = kinds(self.family)
        if not isinstance(raw, dict):
            raise Refusal(f"is {shown(raw)}, but must be a table with a kind: {', '.join(known)}.")
        if "kind" not in raw:
            raise Refusal(f"is missing. Add one of: {', '.join(known)}.", "kind")
        kind = raw["kind"]
        if is_distribution(kind):
            raise Refusal(f"{NOT_DRAWN} Give one of: {', '.join(known)}.", "kind")
        if not isinstance(kind, str) or kind not in known:
            raise Refusal(f"is {shown(kind)}, not a known kind. {suggestion(str(kind), known)}", "kind")
        return known[kind].model_validate(raw, context=folder)


@dataclass(frozen=True)
class Fixed(Reader):
    """One number that is the same in every sample. It stays in the key's own unit."""

    limits: Limits

    def read(self, raw: Any, key_name: str, folder: Path) -> float:
        if isinstance(raw, dict):
            raise Refusal(f"{NOT_DRAWN} Give one number.")
        return self.limits.number(raw, key_name)


@dataclass(frozen=True)
class Drawn(Reader):
    """A `Value` with one of `shapes`, in which None is any length. `form` puts them into words."""

    drawable = True
    limits: Limits
    shapes: tuple[tuple[int | None, ...], ...] = ((),)
    form: str = "one number, or a distribution such as { uniform = [1, 5] }"

    def read(self, raw: Any, key_name: str, folder: Path) -> Value:
        value = parse_value(raw, key_name, self.limits)
        for shape in self.shapes:
            if len(shape) == len(value.shape) and all(
                wanted in (None, found) for wanted, found in zip(shape, value.shape, strict=True)
            ):
                return value
        raise Refusal(f"is {shown(raw)}, but must be {self.form}.")


@dataclass(frozen=True)
class DrawnOrFile(Drawn):
    """A `Value`, or the path of a file that holds its rows. A header may put its `columns` in any order."""

    columns: tuple[str, ...] = ()

    def read(self, raw: Any, key_name: str, folder: Path) -> Value:
        if not isinstance(raw, str):
            return super().read(raw, key_name, folder)
        numbers = read_matrix(folder, raw, self.columns, split_unit(key_name)[1].written)
        faults = np.argwhere(~self.limits.admits(numbers))
        if len(faults):
            row, column = faults[0]
            raise Refusal(
                f"({raw}) holds {numbers[row, column]:g} in row {row + 1}, column {column + 1}, "
                + self.limits.complaint(key_name)
            )
        return Value(key_name, Constant(numbers), raw, digest(numbers))


class ReadWindow(Reader):
    def read(self, raw: Any, key_name: str, folder: Path) -> str:
        if not isinstance(raw, str) or raw not in WINDOWS:
            raise Refusal(f"is {shown(raw)}, not a known window. {suggestion(str(raw), WINDOWS)}")
        return raw


Window = Annotated[str, ReadWindow()]
COORDINATE = Limits(-1000, 1000)
SOUND_SPEED = Limits(100, 20_000)
