"""The shapes of what a recipe produces, the same in every sample."""

from dataclasses import dataclass, field

import numpy as np

from sirfarm.scanner.encoding import Encoding


@dataclass(frozen=True)
class SequenceLayout:
    """The shape of one sequence's RF as it is recorded, and how it is then stored."""

    transmits: int
    time_samples: int
    receivers: tuple[int, ...]
    encoding: Encoding = field(default_factory=Encoding)
    apertures: tuple[tuple[int, ...], ...] = ()  # each transmit's own receivers, if `receivers` pools them

    @property
    def channels(self) -> int:
        """The length of the recorded RF's last axis."""
        return len(self.apertures[0] if self.apertures else self.receivers)


@dataclass(frozen=True)
class ArrayLayout:
    """A label or a parameter, without the sample axis. `units` is None for a pure number."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str
    units: str | None
    coordinates: dict[str, np.ndarray]
    fill: float
