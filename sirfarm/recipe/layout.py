"""The shapes of what a recipe produces, the same in every sample."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class SequenceLayout:
    """The shape of one sequence's RF, the same in every sample."""

    transmits: int
    time_samples: int
    receivers: tuple[int, ...]


@dataclass(frozen=True)
class ArrayLayout:
    """A label or a parameter, without the sample axis. `units` is None for a pure number."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str
    units: str | None
    coordinates: dict[str, np.ndarray]
    fill: float
