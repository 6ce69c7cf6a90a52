"""Tables written as commented TOML. Long arrays go into files of their own."""

import io
import json
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sirfarm.importer.probe_keys import Keys

_LONGEST_INLINE = 600  # numbers
_WIDTH, _COMMENT_COLUMN = 110, 34
_COMMENTS = {
    "dataset.samples": "raise it and run again: the store is extended",
    "probe": "x is lateral, y is elevation and z is depth",
    "pulse": "the two-way waveform",
    "pulse.bandwidth": "at -6 dB, as a fraction of the centre frequency",
    "pulse.transmit_response": "the probe's two-way response",
    "acquisition.start_us": "the time of the first time sample",
    "acquisition.time_samples": "remove it to record every echo",
    "acquisition.decimation": "the RF's rate over the IQ's",
    "sequences.scan.delays_us": "one row per transmit; nan is off",
    "sequences.scan.receivers": "counted from 0",
    "phantom": "not from the file: an example to replace",
    "labels.bmode": "beamformed with all transmits",
}


def recipe_files(name: str, heading: Sequence[str], tables: Keys) -> dict[str, bytes]:
    """By file name: any arrays, and last the recipe."""
    files: dict[str, bytes] = {}

    def lines(path: str, keys: Keys, brackets: str) -> Iterator[str]:
        nested = {key: value for key, value in keys.items() if _is_table(value)}
        if len(nested) < len(keys):
            yield ""
            yield _commented(brackets.format(path), path)
        for key, value in keys.items():
            if key in nested:
                continue
            if isinstance(value, np.ndarray) or (np.size(value) > _LONGEST_INLINE and np.ndim(value) == 2):
                np.save(content := io.BytesIO(), np.asarray(value))
                value = f"{name}-{'pulse' if key == 'path' else key.replace('_', '-')}.npy"
                files[value] = content.getvalue()
            first, *rest = f"{key} = {_value(value, key)}".split("\n")
            yield from (_commented(first, f"{path}.{key}"), *rest)
        for key, value in nested.items():
            for entry in value if isinstance(value, list) else [value]:
                yield from lines(
                    f"{path}.{key}".lstrip("."), entry, "[[{}]]" if entry is not value else "[{}]"
                )

    comments = [
        line
        for text in heading
        for line in textwrap.wrap(text, _WIDTH, initial_indent="# ", subsequent_indent="#   ") or ["#"]
    ]
    text = "\n".join([*comments, *lines("", tables, "[{}]"), ""])
    return files | {f"{name}.toml": text.encode()}


def _is_table(value: Any) -> bool:
    entry = value[0] if isinstance(value, list) and value else value
    return isinstance(entry, dict) and not entry.keys() & {"uniform", "integers"}


def _commented(line: str, path: str) -> str:
    return f"{line:{_COMMENT_COLUMN - 1}} # {_COMMENTS[path]}" if path in _COMMENTS else line


def _value(value: Any, key: str = "") -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{name} = {_value(entry)}" for name, entry in value.items()) + " }"
    if not isinstance(value, list):
        return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else f"{value:.10g}"
    if (
        key in ("elements", "receivers")
        and np.ndim(value) == 1
        and len(value) > 2
        and set(np.diff(value)) == {1}
    ):
        return _value({"from": value[0], "to": value[-1]})
    entries = [f"{_value(entry)}," for entry in value]
    if len(line := " ".join(entries)) < _WIDTH - _COMMENT_COLUMN or not key:
        return f"[{line[:-1]}]"
    rows = entries if isinstance(value[0], list) else textwrap.wrap(line, _WIDTH - 4, break_on_hyphens=False)
    return "\n".join(["[", *(f"    {row}" for row in rows), "]"])
