"""A checked recipe: the layout of its dataset, and the scene of each sample."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from sirfarm.model.probe import Probe
    from sirfarm.model.setup import Conditions, Recording, Workload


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


@dataclass(frozen=True)
class Scene:
    """One sample, drawn and ready to simulate. Positions are (scatterer, xyz), in metres."""

    recordings: dict[str, Recording]
    conditions: Conditions
    positions: np.ndarray
    amplitudes: np.ndarray
    labels: dict[str, np.ndarray]
    parameters: dict[str, np.ndarray]


@dataclass(frozen=True)
class Recipe:
    name: str
    text: str
    samples: int
    seed: int
    output: str | None
    resolved: dict[str, Any]
    identity: dict[str, Any]
    probe: Probe
    workload: Workload
    frames: int
    sampling_frequency: float
    start: float
    sequences: dict[str, SequenceLayout]
    labels: dict[str, ArrayLayout]
    parameters: dict[str, ArrayLayout]

    def typical(self) -> tuple[list[Recording], Conditions]:
        raise NotImplementedError

    def draw(self, index: int) -> Scene:
        raise NotImplementedError
