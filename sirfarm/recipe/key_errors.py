"""How a fault in a recipe finds its key, and how it is worded."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pydantic import ValidationError

from sirfarm.errors import InputError
from sirfarm.recipe.distributions import is_distribution

_MAX_SHOWN = 5
NOT_DRAWN = "cannot be drawn, because all samples of a dataset share it."


class Refusal(InputError):
    """A fault at `key`, relative to the table being checked. `predicate` continues the sentence."""

    def __init__(self, predicate: str, key: str = "") -> None:
        super().__init__(f"{key} {predicate}".strip())
        self.predicate = predicate
        self.key = key


def dotted(*steps: str | int) -> str:
    """The path of a key, such as phantom.parts[1].count."""
    path = ""
    for step in steps:
        text = f"[{step}]" if isinstance(step, int) else step
        path += f".{text}" if path and text and not text.startswith("[") else text
    return path


@contextmanager
def under(*steps: str | int) -> Iterator[None]:
    """Place any bad input met in the block under a key."""
    try:
        yield
    except Refusal as refusal:
        raise Refusal(refusal.predicate, dotted(*steps, refusal.key)) from None
    except InputError as error:
        raise Refusal(f"cannot be used: {error}", dotted(*steps)) from None


def shown(value: Any) -> str:
    """A value as the user would recognise it, cut short."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, dict):
        return "a table"
    text = f"the text {value!r}" if isinstance(value, str) else str(value)
    return text if len(text) <= 70 else f"{text[:67]}..."


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    options = list(known)
    nearest = difflib.get_close_matches(word.strip().lower()[:100], options, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Use one of: {', '.join(options)}."


def explain(error: ValidationError) -> list[str]:
    """One sentence for each of the first few faults that pydantic collected."""
    lines = []
    for fault in error.errors()[:_MAX_SHOWN]:
        cause = fault.get("ctx", {}).get("error")
        key = dotted(*fault["loc"])
        if isinstance(cause, Refusal):
            lines.append(f"{dotted(key, cause.key)} {cause.predicate}")
        elif is_distribution(fault["input"]):
            lines.append(f"{key} {NOT_DRAWN} Give one value.")
        elif fault["type"] in ("dict_type", "model_type"):
            lines.append(f"{key} is {shown(fault['input'])}, but must be a table. Write it under [{key}].")
        elif fault["type"] == "list_type":
            lines.append(f"{key} is {shown(fault['input'])}, but must be a list. Begin each with [[{key}]].")
        else:
            lines.append(f"{key} is {shown(fault['input'])}. {fault['msg']}.")
    if error.error_count() > _MAX_SHOWN:
        lines.append(f"and {error.error_count() - _MAX_SHOWN} more faults.")
    return lines
