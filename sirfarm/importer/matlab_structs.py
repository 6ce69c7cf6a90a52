"""Chosen fields of the struct arrays in a MATLAB workspace. No other variable is read."""

import json
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sirfarm.errors import InputError
from sirfarm.importer.settings import as_text, read_numbers

# One damaged byte can crash SciPy's reader, so it runs in a process of its own.
_LOADMAT = """
import json, sys, scipy.io
def plain(item, steps):
    if not getattr(item, "size", 0):
        return None
    if steps:
        return plain(item.flat[0][steps[0]], steps[1:]) if steps[0] in (item.dtype.names or ()) else None
    if item.dtype.kind == "U":
        return str(item.flat[0])
    return item.tolist() if item.dtype.kind in "fiub" else None
def entries(items, fields):
    return [{f: plain(items[n : n + 1], f.split(".")) for f in fields} for n in range(items.size)]
wanted = json.loads(sys.argv[1])
loaded = scipy.io.loadmat(sys.stdin.buffer, variable_names=list(wanted))
structs = {name: items for name, items in loaded.items() if name in wanted and items.dtype.names}
json.dump({name: entries(items.ravel("F"), wanted[name]) for name, items in structs.items()}, sys.stdout)
"""


@dataclass(frozen=True)
class Struct:
    """A struct array. A field such as "Parameters.speedOfSound" descends into nested structs."""

    count: int = 0
    read: Callable[[int, str], Any] = lambda index, field: None

    def get(self, field: str, index: int = 0) -> Any:
        """Text, an array of floats with MATLAB's axes, or None if the field is absent or empty."""
        value = self.read(index, field) if 0 <= index < self.count else None
        return value if value is None or isinstance(value, str) else np.asarray(value, float)

    def number(self, field: str, index: int = 0, default: float = 0.0) -> float:
        value = self.get(field, index)
        return default if value is None else float(value.flat[0])


def version_5_structs(path: Path, wanted: Mapping[str, Sequence[str]]) -> dict[str, Struct]:
    with path.open("rb") as file:
        command = [sys.executable, "-P", "-c", _LOADMAT, json.dumps(wanted)]
        child = subprocess.run(command, stdin=file, capture_output=True)
    if child.returncode:
        raise InputError("the MATLAB file is damaged or cut short. Save it again.")
    found = json.loads(child.stdout)
    items = {name: found.get(name, []) for name in wanted}
    return {name: Struct(len(own), partial(_listed, own)) for name, own in items.items()}


def version_7_3_structs(file: h5py.File, wanted: Mapping[str, Sequence[str]]) -> dict[str, Struct]:
    """Fields are read when they are asked for, while the file is open."""
    structs = {}
    for name in wanted:
        group = file.get(name)
        if isinstance(group, h5py.Group):
            count = max((item.size for item in group.values() if _is_per_entry(item)), default=1)
            structs[name] = Struct(count, partial(_stored, group))
    return dict.fromkeys(wanted, Struct()) | structs


def _listed(items: list[dict[str, Any]], index: int, field: str) -> Any:
    return items[index][field]


def _is_per_entry(item: Any) -> bool:
    """A field of a struct array has one reference per entry. So has a cell, but that has a class."""
    is_reference = isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype)
    return bool(is_reference) and "MATLAB_class" not in item.attrs


def _stored(group: h5py.Group, index: int, field: str) -> Any:
    item: Any = group
    for step in field.split("."):
        item = item.get(step) if isinstance(item, h5py.Group) else None
        if _is_per_entry(item):
            item = group.file[item[np.unravel_index(index, item.shape)]]
        index = 0
    if (values := read_numbers({field: item}, field)) is None:
        return None
    if as_text(item.attrs.get("MATLAB_class")) == "char":
        return "".join(map(chr, values.astype(int).flat))
    return values.T
