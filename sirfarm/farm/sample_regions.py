"""A heavy sample's regions, and their summation order, which is the same on any number of workers."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple, TypeVar

from sirfarm.phantom.scatterers import Depths

Part = TypeVar("Part")
Sum = TypeVar("Sum")

# Regions are summed from left to right in runs, and so are the sums of those runs. A lone worker then
# holds few partial sums, and a large cluster waits for few additions in a row.
RUN = 8


class SampleRegion(NamedTuple):
    """A range of depths: its static scatterers, if `still`, and its moving ones in each of `frames`."""

    depths: Depths
    still: bool
    frames: range


def fold(parts: Sequence[Part], make: Callable[[Part], Sum], add: Callable[[Sum, Sum], Sum]) -> Sum:
    if len(parts) == 1:
        return make(parts[0])
    step = 1
    while step * RUN < len(parts):
        step *= RUN
    return reduce(add, (fold(parts[first : first + step], make, add) for first in range(0, len(parts), step)))
