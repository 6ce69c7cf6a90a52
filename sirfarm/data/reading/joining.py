"""Joining stores: the common shape of each field, the shared metadata, and repeated phantoms."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from sirfarm.data.format.array_metadata import Json
from sirfarm.data.reading.selection import PARAMETERS, Part
from sirfarm.data.reading.source import Source
from sirfarm.errors import InputError

_COORDINATES = ("time", "z", "x", "y")  # one store's may continue past another's
_UNPADDED = ("frame", "transmit", "element", "receiver")
_MAX_PAIRS_NAMED = 3


@dataclass(frozen=True)
class Field:
    """The array that a dataset gives per sample under one key, whichever store the sample is from."""

    path: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    units: str | None
    padding: Any

    @property
    def sample_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def region(self, part: Part) -> tuple[Any, ...]:
        """Where one store's values lie in the padded array."""
        sizes = dict(zip(part.dimensions, part.shape, strict=True))
        return tuple(slice(sizes[name]) if name in sizes else 0 for name in self.dimensions)


def common_field(parts: Sequence[Part]) -> Field:
    """The smallest field that holds each of these parts. Records are padded with 0, the rest as stored."""
    widest = max(parts, key=lambda part: len(part.shape))
    sizes = [dict(zip(part.dimensions, part.shape, strict=True)) for part in parts]
    shape = tuple(max(size.get(name, 1) for size in sizes) for name in widest.dimensions)
    array = widest.array
    padding = 0 if array.path.endswith("/rf") else array.fill
    return Field(array.path, widest.dimensions, shape, widest.dtype, array.units, padding)


def join_fields(sources: Sequence[Source]) -> dict[str, Field]:
    """The fields of the sources' selections. Raises InputError for one that cannot be stacked."""
    fields = {}
    for key in dict.fromkeys(key for source in sources for key in source.parts):
        holders = [source for source in sources if key in source.parts]
        field = fields[key] = common_field([source.parts[key] for source in holders])
        widest = max(holders, key=lambda source: (len(source.parts[key].shape), source.parts[key].shape))
        for other in holders:
            if other is not widest and (reason := _conflict(key, field, widest, other)):
                raise InputError(
                    f"{widest.storage} and {other.storage} cannot be joined: {key!r} {reason}. "
                    "Leave it out with fields, or open the stores separately."
                )
    return fields


def shared(values: Sequence[Any], key: str = "") -> Any:
    """What is equal in all these trees of metadata. Of a coordinate that was padded, the longest."""
    if all(isinstance(value, dict) for value in values):
        keys = (key for key in values[0] if all(key in value for value in values))
        found = {key: shared([value[key] for value in values], key) for key in keys}
        return {key: value for key, value in found.items() if value is not _DIFFERENT}
    if not isinstance(values[0], np.ndarray):
        return values[0] if all(value == values[0] for value in values) else _DIFFERENT
    longest = max(values, key=len)
    agree = _begins_with if key in _COORDINATES else np.array_equal
    return longest if all(agree(longest, value) for value in values) else _DIFFERENT


def warn_of_repeated_phantoms(sources: Sequence[Source], chosen: Sequence[np.ndarray]) -> None:
    """Sample i of two stores has the same random draws if their seeds are equal."""
    pairs = [
        f"{a.storage} and {b.storage} {likeness}"
        for (a, first), (b, second) in combinations(zip(sources, chosen, strict=True), 2)
        if (likeness := _likeness(a.attributes, b.attributes)) and np.isin(first, second).any()
    ]
    if len(pairs) > _MAX_PAIRS_NAMED:
        pairs[_MAX_PAIRS_NAMED:] = [f"{len(pairs) - _MAX_PAIRS_NAMED:,} more pairs are alike"]
    if pairs:
        advice = "For independent samples, generate each store with its own dataset.seed."
        warnings.warn(f"{'; '.join(pairs)}. {advice}", stacklevel=3)


_DIFFERENT = object()


def _conflict(key: str, field: Field, first: Source, second: Source) -> str | None:
    a, b = first.parts[key], second.parts[key]
    if (a.dtype, a.array.units) != (b.dtype, b.array.units):
        return f"is {_type(a)} in one and {_type(b)} in the other"
    if key.startswith(f"{PARAMETERS}/"):  # one store may draw per instance what another draws once
        fits = b.dimensions == tuple(name for name in field.dimensions if name in b.dimensions)
    else:
        fits = a.dimensions == b.dimensions and all(
            m == n for name, m, n in zip(a.dimensions, a.shape, b.shape, strict=True) if name in _UNPADDED
        )
    if not fits:
        return f"has the shape ({_axes(a)}) in one and ({_axes(b)}) in the other"
    group = a.array.path.rpartition("/")[0]
    if a.array.path.endswith("/rf"):
        ours, theirs = first.group(group), second.group(group)
        common = shared([ours, theirs])
        for name in ("sampling_frequency", "demodulation_frequency", "time", "receivers"):
            if name in ours and name not in common:
                return f"differs in its {'start time' if name == 'time' else name.replace('_', ' ')}"
    elif group.startswith("labels/"):
        kinds = [source.attributes["resolved_recipe"]["labels"][key]["kind"] for source in (first, second)]
        if kinds[0] != kinds[1]:
            return f'is of kind "{kinds[0]}" in one and "{kinds[1]}" in the other'
        common = shared([first.group(group), second.group(group)])
        if moved := [name for name in a.dimensions if name in _COORDINATES and name not in common]:
            if a.shape != b.shape:
                return f"has other pixels along {moved[0]}: ({_axes(a)}) in one and ({_axes(b)}) in the other"
            warnings.warn(
                f"The pixels of {key!r} lie at other {moved[0]} in {first.storage} than in {second.storage}.",
                stacklevel=4,
            )
    return None


def _begins_with(longest: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.allclose(longest[: len(other)], other, rtol=0, atol=1e-9 * abs(longest).max(initial=0)))


def _type(part: Part) -> str:
    return part.dtype.name + (f" ({part.array.units})" if part.array.units else "")


def _axes(part: Part) -> str:
    return ", ".join(f"{name} {size}" for name, size in zip(part.dimensions, part.shape, strict=True))


def _likeness(a: Json, b: Json) -> str | None:
    if (seed := a["identity"]["dataset.seed"]) != b["identity"]["dataset.seed"]:
        return None
    ours, theirs = ({k: v for k, v in x["identity"].items() if k.startswith("phantom.")} for x in (a, b))
    if ours == theirs:
        return f"hold the same phantoms, since both have seed {seed}"
    first, second = ({v for k, v in keys.items() if k.endswith(".kind")} for keys in (ours, theirs))
    if kinds := ", ".join(sorted(first & second)):
        return f"hold partly the same phantoms, since both draw their {kinds} from seed {seed}"
    return None
