"""A recipe given as a dict. It is converted to TOML text, which is what a store keeps."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import tomli_w

from sirfarm.errors import InputError
from sirfarm.recipe.io.toml_file import DEEPEST, MAX_BYTES, Document, Steps, parse
from sirfarm.recipe.key_errors import dotted

NAME = "recipe"  # in messages, and of the default store

_TOO_LARGE = f"is over the limit of {MAX_BYTES // 2**20} MiB as TOML. Put large arrays in files."


def mapping_document(tables: Mapping[str, Any]) -> tuple[str, Document]:
    """The recipe's text and its tables, as `read_document` returns them for a file."""
    values_left = MAX_BYTES // 2  # each value takes at least two bytes

    def plain(value: Any, steps: Steps) -> Any:
        nonlocal values_left
        values_left -= 1
        if len(steps) > DEEPEST:
            raise InputError(f"{dotted(*steps[:6])} is nested over {DEEPEST} deep. Does it contain itself?")
        if values_left < (value.size if isinstance(value, np.ndarray) else 0):
            raise InputError(f"with {dotted(*steps[:6])}, the dict {_TOO_LARGE}")
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, Mapping):
            for key in value:
                if not isinstance(key, str):
                    raise InputError(f"the key {key!r} of {dotted(*steps) or 'the dict'} must be a string.")
            return {key: plain(item, (*steps, key)) for key, item in value.items() if item is not None}
        if isinstance(value, list | tuple | range):
            return [plain(item, (*steps, index)) for index, item in enumerate(value)]
        if isinstance(value, os.PathLike):
            return os.fsdecode(value)
        if isinstance(value, str | int | float):
            return value
        advice = 'Give a function as "file.py:name".' if callable(value) else "Use numbers, text or lists."
        raise InputError(f"{dotted(*steps)} is of type {type(value).__name__}, which TOML lacks. {advice}")

    try:
        text = tomli_w.dumps(plain(tables, ()))
        if len(text.encode(errors="replace")) > MAX_BYTES:
            raise InputError(f"the dict {_TOO_LARGE}")
        return text, parse(text)
    except InputError as error:
        raise InputError(f"{NAME}: {error}") from None
