"""One frame of one sample with all that describes it, from a store or as a store would hold it."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from sirfarm.data.format.array_metadata import Json, SampleArray
from sirfarm.data.format.layout import Layout, fixed_arrays, has_samples, new_root, nodes_of, samples_of
from sirfarm.data.format.root_metadata import require_root, stored_layout
from sirfarm.data.format.shards import ShardReader, read_fixed
from sirfarm.data.storage.interface import Storage
from sirfarm.data.storage.urls import Location, storage_at
from sirfarm.errors import InputError, RunError
from sirfarm.scanner.encoding import restore

if TYPE_CHECKING:
    from sirfarm.recipe.recipe import Recipe

_SPAN = re.compile(r"\s*\+?([0-9]{1,18})\s*(?:-\s*([0-9]{1,18})\s*)?")


class Damaged(RunError):
    """Some of a done sample is missing, or fails its checksum."""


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


class SampleReader:
    """A store's samples, a frame at a time. Every chunk is checked against its checksum."""

    def __init__(self, location: Location) -> None:
        self.store = storage_at(location)
        self.root = require_root(self.store)
        self.layout = stored_layout(self.store, self.root)
        self.samples, self.frames = samples_of(self.root), self.layout.bulk[0].shape[0]
        self.bulk = {array.path: array for array in self.layout.bulk}
        self._fixed: dict[str, np.ndarray | None] = {}
        self._chunks: dict[str, tuple[int, np.ndarray | None]] = {}  # the last of each small array

    def is_done(self, index: int) -> bool:
        return bool(self._row(self.layout.done, index))

    def describe(self, index: int) -> Sample:
        """All of a sample but its RF and its labels' values."""
        if not self._fixed:
            self._fixed = {
                path: read_fixed(self.store, path, node)
                for path, node in nodes_of(self.root).items()
                if node["node_type"] == "array" and not has_samples(node)
            }
        found = {array.path: self._row(array, index) for array in self.layout.ledger} | self._fixed
        arrays = {path: self._intact(values, path, index) for path, values in found.items()}
        return Sample(index, 0, self.frames, arrays, self.root)

    def read(self, path: str, index: int, frames: Iterable[int]) -> Iterator[np.ndarray]:
        """These frames of a sequence's RF or a label's values, as they are stored."""
        array = self.bulk[path]
        number, row = divmod(index, array.span)
        with ShardReader(self.store, array, number) as shard:
            for group, members in groupby(frames, lambda frame: frame // array.chunk[1]):
                values = self._intact(_read_frames(shard, array, row, group), path, index)
                yield from (values[frame % array.chunk[1]] for frame in members)

    def echoes(self, name: str, index: int, frames: Sequence[int]) -> np.ndarray:
        """A sequence (frame, transmit, time, receiver) as float RF or complex IQ, however it is stored."""
        array = self.bulk[f"sequences/{name}/rf"]
        stored = np.empty((len(frames), *array.shape[1:]), array.dtype)
        for row, frame in zip(stored, self.read(array.path, index, frames), strict=True):
            row[...] = frame
        for scale in self.layout.ledger:
            if scale.path == f"sequences/{name}/scale":
                factor = float(self._intact(self._row(scale, index), scale.path, index))
                return restore(stored, factor, iq=array.dimensions[-1] == "iq")
        return stored

    def _row(self, array: SampleArray, index: int) -> np.ndarray | None:
        if not array.sample_bytes:
            return np.empty(array.shape, array.dtype)
        place, row = divmod(index, array.chunk[0])
        if self._chunks.get(array.path, (None,))[0] != place:
            number, position = divmod(place, array.chunks_per_shard)
            with ShardReader(self.store, array, number) as shard:
                self._chunks[array.path] = place, shard.read(position)
        chunk = self._chunks[array.path][1]
        return None if chunk is None else np.asarray(chunk[row])

    def _intact(self, values: np.ndarray | None, path: str, index: int) -> np.ndarray:
        if values is None:
            raise Damaged(
                f"{self.store}: {path} is missing or damaged for sample {index}. "
                "Run sirfarm verify on the store, and then sirfarm generate, which recomputes it."
            )
        return values


def read_sample(location: Location, index: int, frame: int | None = None) -> Sample:
    """Read a frame of a sample that is done."""
    reader = SampleReader(location)
    require_among(reader.store, "sample", index, reader.samples)
    frame = choose_frame(reader.store, frame, reader.frames)
    if not reader.is_done(index):
        raise RunError(
            f"{reader.store}: sample {index} is not done. Run sirfarm generate on its recipe to make it."
        )
    arrays = reader.describe(index).arrays
    for path in reader.bulk:
        (arrays[path],) = reader.read(path, index, [frame])
    return Sample(index, frame, reader.frames, arrays, reader.root)


def choose_frame(source: str | Storage, frame: int | None, frames: int) -> int:
    """By default the middle one, since nothing has moved yet in the first."""
    return frames // 2 if frame is None else require_among(source, "frame", frame, frames)


def sample_spans(source: str | Storage, texts: Iterable[str], count: int) -> list[range]:
    """The numbers and ranges of --sample, such as "0-99,120"."""
    spans = []
    for part in (part for text in texts for part in text.split(",")):
        span = _SPAN.fullmatch(part)
        if span is None or (first := int(span[1])) > (last := int(span[2] or first)):
            raise InputError(
                f"--sample cannot be {part!r}. Give numbers and ascending ranges, such as 0-99,120."
            )
        spans.append(range(first, require_among(source, "sample", last, count) + 1))
    return spans


def require_among(source: str | Storage, what: str, number: int, count: int) -> int:
    if not 0 <= number < count:
        raise InputError(f"{source} has no {what} {number}. Give --{what} a number from 0 to {count - 1}.")
    return number


def _read_frames(shard: ShardReader, array: SampleArray, row: int, group: int) -> np.ndarray | None:
    """The frames that share their chunks: one, unless they are small."""
    grid, sides = array.grid[1:], array.chunk[2:]
    first = (row * array.grid[0] + group) * math.prod(grid)
    values = np.empty((array.chunk[1], *array.shard[2:]), array.dtype)
    for position, place in enumerate(np.ndindex(grid), first):
        if (chunk := shard.read(position)) is None:
            return None
        values[:, *(slice(i * n, (i + 1) * n) for i, n in zip(place, sides, strict=True))] = chunk[0]
    return values[:, *map(slice, array.shape[1:])]
