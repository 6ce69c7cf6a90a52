"""Named values that are drawn once, for several keys to share."""

import re
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import ValidatorFunctionWrapHandler, model_validator

from sirfarm.recipe.draws import Draws
from sirfarm.recipe.key_errors import Refusal, shown, under
from sirfarm.recipe.keys import Reader, Table, key
from sirfarm.recipe.values import SCOPES, Limits, Value, parse_value

ANY_NUMBER = Limits(-np.inf, np.inf)

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,63}")
_MAX_VARIABLES = 1000
_MAX_DEPTH = 8  # of groups


class ReadVariables(Reader):
    drawable = True

    def read(self, raw: Any, key_name: str, folder: Path) -> dict[str, Value]:
        if not isinstance(raw, dict):
            raise Refusal(
                f"is {shown(raw)}, but must be a table, such as {{ size = {{ uniform = [2, 4] }} }}."
            )
        if len(raw) > _MAX_VARIABLES:
            raise Refusal(f"has {len(raw):,} variables, and the limit is {_MAX_VARIABLES:,}.")
        variables: dict[str, Value] = {}
        taken: set[str] = set()
        for name, given in raw.items():
            if not _NAME.fullmatch(name):
                raise Refusal(
                    f"has the name {name[:70]!r}. Use a letter, then up to 63 letters, digits, _ or -."
                )
            with under(name):
                variables[name] = value = parse_value(given, name, ANY_NUMBER)
                if value.name.lower() in taken:
                    raise Refusal(
                        "differs from another variable only by its unit or letter case. Rename one."
                    )
                taken.add(value.name.lower())
        return variables


class VariablesTable(Table):
    """A table whose `variables` are known to all the keys within it."""

    variables: Annotated[dict[str, Value], ReadVariables()] = key(
        'named numbers, lists or distributions. A key takes one as { variable = "NAME" }',
        {},
    )

    @model_validator(mode="wrap")
    @classmethod
    def _open_scope(cls, raw: Any, handler: ValidatorFunctionWrapHandler) -> Self:
        outer, given = SCOPES.get(), raw.get("variables", {}) if isinstance(raw, dict) else {}
        if len(outer) > _MAX_DEPTH:
            raise Refusal(f"lies within {_MAX_DEPTH} groups, which is the limit. Nest them less deeply.")
        with under("variables"):
            own = ReadVariables().read(given, "variables", Path())
            for name in own:
                if any(name in scope for scope in outer):
                    raise Refusal("has the name of a variable outside this group. Rename one.", name)
        token = SCOPES.set((*outer, own))
        try:
            table: Self = handler(raw)
            return table
        finally:
            SCOPES.reset(token)

    def record_variables(self, draws: Draws) -> None:
        own = draws.of_variables()
        for value in self.variables.values():
            own.array(value, *(f"{value.name}_{axis}" for axis in range(len(value.shape))))
