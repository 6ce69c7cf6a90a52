"""Control points, weights and knots in JSON."""

import json
from typing import Any

import numpy as np

from sirfarm.errors import InputError
from sirfarm.model.cad.common import Sheet
from sirfarm.model.checks import Array, real_array

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "in": 0.0254}
_ARRAYS = ("control_points", "weights", "knots_u", "knots_v")


def read_json(data: bytes) -> list[Sheet]:
    document = _parse(data)
    _check_keys("the file", document, required=("units", "surfaces"))
    unit = str(document["units"]).strip().lower()
    if unit not in _METRES:
        raise InputError(f"units is {unit[:70]!r}, but must be m, cm, mm, um or in.")
    if not isinstance(document["surfaces"], list):
        raise InputError("surfaces must be a list, with one object for each element.")
    return [_sheet(index, entry).scaled(_METRES[unit]) for index, entry in enumerate(document["surfaces"])]


def _parse(data: bytes) -> Any:
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")  # a wrong guess can only garble a name
    try:
        return json.loads(text.lstrip("\ufeff").rstrip("\x1a"), object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"this is not valid JSON: {error}. Correct that line, and save as UTF-8.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = {}
    for word, value in pairs:
        if word in table:
            raise InputError(f"the key {word[:70]!r} is given twice in one object. Keep one.")
        table[word] = value
    return table


def _check_keys(name: str, table: Any, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> None:
    if not isinstance(table, dict) or not all(word in table for word in required):
        raise InputError(f"{name} must be an object with {' and '.join(required)}.")
    for word in table:
        if word not in required + optional:
            known = ", ".join(required + optional)
            raise InputError(f"{name} has the unknown key {word[:70]!r}. It takes only {known}.")


def _sheet(index: int, entry: Any) -> Sheet:
    name = f"surfaces[{index}]"
    if isinstance(entry, dict) and entry.get("name"):
        name += f" ({str(entry['name'])[:70]!r})"
    _check_keys(name, entry, _ARRAYS[:1], (*_ARRAYS[1:], "name"))
    points = _numbers(f"control_points of {name}", entry["control_points"])
    weights, knots_u, knots_v = (
        None if entry.get(word) is None else _numbers(f"{word} of {name}", entry[word])
        for word in _ARRAYS[1:]
    )
    return Sheet(name, points, weights, knots_u, knots_v)


def _numbers(name: str, values: Any) -> Array:
    numbers = real_array(name, values)
    if any(isinstance(value, bool | str) for value in np.array(values, object).flat):
        raise InputError(f"{name} holds text, true or false. Write plain numbers, without quotes.")
    return numbers
