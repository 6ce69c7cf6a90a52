"""The random streams of one sample, and the record of what was drawn from them."""

import hashlib
from dataclasses import dataclass, field, replace

import numpy as np

from sirfarm.recipe.array_shapes import ArrayLayout
from sirfarm.recipe.values import Value


@dataclass(frozen=True)
class Instances:
    """The number of instances of a part in this sample, and the maximum in any sample."""

    count: int
    most: int


@dataclass(frozen=True)
class Draws:
    """Draws values for one table of one sample. With `index` None, it gives typical values instead.

    Each key has its own stream, from the seed, the sample and the stream's name, so that no key's values
    depend on which other keys exist. The names decide the data: they can never change.
    """

    seed: int
    index: int | None
    prefix: str = ""  # of the parameters' names
    stream_prefix: str = ""
    parameters: dict[str, np.ndarray] = field(default_factory=dict)
    layouts: dict[str, ArrayLayout] = field(default_factory=dict)

    def within(self, table: str, *, stream: str | None = None) -> "Draws":
        """The draws of a table inside this one. They go into the same record."""
        return replace(
            self, prefix=f"{self.prefix}{table}.", stream_prefix=f"{self.stream_prefix}{stream or table}."
        )

    def stream(self, name: str) -> np.random.SeedSequence:
        words = np.frombuffer(hashlib.sha256((self.stream_prefix + name).encode()).digest()[:16], "<u4")
        return np.random.SeedSequence(self.seed, spawn_key=(self.index or 0, *words.tolist()))

    def number(self, value: Value, *, always_record: bool = False) -> float:
        return float(self.array(value, always_record=always_record))

    def array(self, value: Value, *axes: str, always_record: bool = False) -> np.ndarray:
        """One draw for the sample. `axes` name the axes that the value can have."""
        drawn = np.asarray(self._draw(value, 1)[0])
        if value.random or always_record:
            self._record(value, drawn, axes[: drawn.ndim])
        return drawn

    def instances(self, count: Value) -> Instances:
        return Instances(round(self.number(count)), int(count.high))

    def each(self, value: Value, instances: Instances, *axes: str) -> np.ndarray:
        """One draw for each instance of a part. The record is padded with NaN to the most instances."""
        drawn = self._draw(value, instances.count)
        if value.random and instances.most:
            padded = np.full((instances.most, *value.shape), np.nan)
            padded[: instances.count] = drawn
            self._record(value, padded, ("instance", *axes)[: padded.ndim])
        return drawn

    def _draw(self, value: Value, count: int) -> np.ndarray:
        if self.index is None or not value.random:
            return np.broadcast_to(value.typical, (count, *value.shape)).copy()
        return value.draw(np.random.Generator(np.random.PCG64(self.stream(value.name))), count)

    def _record(self, value: Value, drawn: np.ndarray, axes: tuple[str, ...]) -> None:
        # All parameters share one group, where a dimension has one length, so each table names its own.
        dimensions = tuple(axis if axis == "xyz" else self.prefix + axis for axis in axes)
        name = self.prefix + value.name
        self.parameters[name] = drawn
        self.layouts[name] = ArrayLayout(dimensions, drawn.shape, "float64", value.unit.stored, {}, np.nan)
