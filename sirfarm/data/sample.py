"""One frame of one sample with all that describes it, from a store or as a store would hold it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sirfarm.data.arrays import Json, SampleArray
from sirfarm.data.layout import Layout, fixed_arrays, new_root, nodes_of, samples_of
from sirfarm.data.locations import Location, storage_at
from sirfarm.data.root import require_root, stored_layout
from sirfarm.data.shards import ShardReader, read_fixed
from sirfarm.data.storage import Storage
from sirfarm.errors import InputError, RunError
from sirfarm.scanner.encoding import restore

if TYPE_CHECKING:
    from sirfarm.recipe.recipe import Recipe


@dataclass(frozen=True)
class Sample:
    """Arrays by their path in the store, with neither a sample axis nor a frame axis."""

    index: int
    frame: int
    frames: int
    arrays: dict[str, np.ndarray]
    root: Json

    @property
    def recipe(self) -> Json:
        """The recipe's values, with its defaults filled in."""
        return self.root["attributes"]["resolved_recipe"]

    @property
    def sound_speed(self) -> float:
        return float(self.arrays["parameters/sound_speed"])

    def group(self, path: str) -> dict[str, np.ndarray]:
        """The arrays of a group, by their own names."""
        prefix = f"{path}/"
        return {name.removeprefix(prefix): a for name, a in self.arrays.items() if name.startswith(prefix)}

    def echoes(self, name: str) -> np.ndarray:
        """A sequence (transmit, time, receiver) as float RF or complex IQ, however it is stored."""
        stored, scale = self.arrays[f"sequences/{name}/rf"], self.arrays.get(f"sequences/{name}/scale")
        return stored if scale is None else restore(stored, float(scale), iq=stored.ndim == 4)

    def attributes(self, path: str) -> Json:
        return nodes_of(self.root)[path]["attributes"]

    def dimensions(self, path: str) -> tuple[str, ...]:
        names = nodes_of(self.root)[path]["dimension_names"]
        return tuple(name for name in names if name not in ("sample", "frame"))

    @classmethod
    def of_recipe(
        cls, recipe: "Recipe", layout: Layout, values: Mapping[str, Any], index: int, frame: int
    ) -> "Sample":
        """`values` is all that is stored of the sample, by path."""
        arrays = {array.path: array.values for array in fixed_arrays(recipe)}
        arrays |= {array.path: np.asarray(values[array.path], array.dtype) for array in layout.ledger}
        arrays |= {array.path: np.asarray(values[array.path][frame], array.dtype) for array in layout.bulk}
        return cls(index, frame, recipe.frames, arrays, new_root(recipe, layout))


def read_sample(location: Location, index: int, frame: int | None = None) -> Sample:
    """Read a frame of a sample that is done. Every chunk is checked against its checksum."""
    store = storage_at(location)
    root = require_root(store)
    layout = stored_layout(store, root)
    frames = layout.bulk[0].shape[0]
    require_among(store, "sample", index, samples_of(root))
    frame = choose_frame(store, frame, frames)
    if not _read_row(store, layout.done, index):
        raise RunError(f"{store}: sample {index} is not done. Run sirfarm generate on its recipe to make it.")
    found = {array.path: _read_row(store, array, index) for array in layout.ledger}
    found |= {array.path: _read_frame(store, array, index, frame) for array in layout.bulk}
    for name, node in nodes_of(root).items():
        if node["node_type"] == "array" and name not in (*found, "done"):
            found[name] = read_fixed(store, name, node)
    arrays = {name: values for name, values in found.items() if values is not None}
    if lost := [name for name in found if name not in arrays]:
        raise RunError(
            f"{store}: {lost[0]} is missing or damaged for sample {index}. "
            "Restore it from a copy, or make the store again with generate --overwrite."
        )
    return Sample(index, frame, frames, arrays, root)


def choose_frame(source: str | Storage, frame: int | None, frames: int) -> int:
    """By default the middle one, since nothing has moved yet in the first."""
    return frames // 2 if frame is None else require_among(source, "frame", frame, frames)


def require_among(source: str | Storage, what: str, number: int, count: int) -> int:
    if not 0 <= number < count:
        raise InputError(f"{source} has no {what} {number}. Give --{what} a number from 0 to {count - 1}.")
    return number


def _read_row(store: Storage, array: SampleArray, index: int) -> np.ndarray | None:
    if not array.sample_bytes:
        return np.empty(array.shape, array.dtype)
    number, within = divmod(index, array.span)
    position, row = divmod(within, array.chunk[0])
    with ShardReader(store, array, number) as shard:
        chunk = shard.read(position)
    return None if chunk is None else np.asarray(chunk[row])


def _read_frame(store: Storage, array: SampleArray, index: int, frame: int) -> np.ndarray | None:
    number, row = divmod(index, array.span)
    group, within = divmod(frame, array.chunk[1])
    grid, sides = array.grid[1:], array.chunk[2:]
    first = (row * array.grid[0] + group) * math.prod(grid)
    values = np.empty(array.shard[2:], array.dtype)
    with ShardReader(store, array, number) as shard:
        for position, place in enumerate(np.ndindex(grid), first):
            if (chunk := shard.read(position)) is None:
                return None
            values[tuple(slice(i * n, (i + 1) * n) for i, n in zip(place, sides, strict=True))] = chunk[
                0, within
            ]
    return values[tuple(map(slice, array.shape[1:]))]
