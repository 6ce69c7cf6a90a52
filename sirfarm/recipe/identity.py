"""A recipe as JSON: in full for people, and as the identity that decides whether two give the same data."""

from collections.abc import Iterator
from typing import Any

from sirfarm.recipe.key_errors import dotted
from sirfarm.recipe.keys import Table
from sirfarm.recipe.scanner.probe_surfaces import CadFile
from sirfarm.recipe.values import Value


def resolve(item: Any) -> Any:
    """Strict JSON in the recipe's units, with defaults filled in. -inf and nan become text."""
    if isinstance(item, Table | dict):
        return {key_name: resolve(value) for key_name, value in dict(item).items() if value is not None}
    if isinstance(item, list):
        return [resolve(entry) for entry in item]
    return item.given if isinstance(item, Value | CadFile) else item


def identify(item: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each key that is not at its default, with its value. A file stands for the digest of its numbers.

    Leaving defaults out lets a later release add keys and still resume the stores of this one.
    """
    if isinstance(item, Table):
        if item.counts_when_empty:
            yield path, True
        for key_name, field in type(item).model_fields.items():
            value = getattr(item, key_name)
            if (value.given if isinstance(value, Value) else value) != field.default:
                yield from identify(value, dotted(path, key_name))
    elif isinstance(item, dict | list):
        for step, entry in item.items() if isinstance(item, dict) else enumerate(item):
            yield from identify(entry, dotted(path, step))
    elif path != "probe.preset":  # the keys that it filled stand for it
        yield path, (item.digest or item.given) if isinstance(item, Value | CadFile) else item
