"""The random streams of one sample, and the record of what was drawn from them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from sirfarm.recipe.array_shapes import ArrayLayout
from sirfarm.recipe.distributions import name_words, stream
from sirfarm.recipe.values import Value

_T = TypeVar("_T")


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
    scope: tuple[int, ...] = ()  # tells apart the instances of the groups around the table

    def within(self, table: str, *, stream: str | None = None) -> "Draws":
        """The draws of a table inside this one. They go into the same record."""
        return replace(
            self, prefix=f"{self.prefix}{table}.", stream_prefix=f"{self.stream_prefix}{stream or table}."
        )

    def of_variables(self) -> "Draws":
        """The draws of this table's variables, from the streams that the keys which use them draw from."""
        return replace(self, prefix=f"{self.prefix}variables.", stream_prefix="variables.")

    def stream(self, name: str) -> np.random.SeedSequence:
        return stream(self.seed, self.index or 0, self.stream_prefix + name, self.scope)

    def repeated(self, instances: Instances, draw: Callable[["Draws", int], _T]) -> list[_T]:
        """Draw each instance of a group apart. Its records get a first axis, padded with NaN."""
        results = []
        for number in range(max(instances.count, min(instances.most, 1))):  # even none needs the layouts
            mark = int.from_bytes(
                np.array(name_words(f"{self.stream_prefix}{number}"), "<u4").tobytes(), "little"
            )
            own = replace(self, parameters={}, layouts={}, scope=(*self.scope, mark))
            results.append(draw(own, number))
            for name, layout in own.layouts.items():
                if number == 0:
                    shape, dimensions = (
                        (instances.most, *layout.shape),
                        (f"{self.prefix}instance", *layout.dimensions),
                    )
                    self.parameters[name] = np.full(shape, np.nan)
                    self.layouts[name] = replace(layout, dimensions=dimensions, shape=shape)
                if number < instances.count:
                    self.parameters[name][number] = own.parameters[name]
        return results[: instances.count]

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
