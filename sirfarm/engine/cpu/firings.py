"""Beams as flat arrays for the kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sirfarm.engine import spline
from sirfarm.engine.pulse_echo.beams import Beam
from sirfarm.model.checks import Array


class Firings(NamedTuple):
    """One row for each element of each beam."""

    bounds: Array  # (beam + 1,): the rows of each beam
    elements: Array
    delays: Array  # in samples
    weights: Array

    @classmethod
    def of(cls, beams: Sequence[Beam], rate: float) -> "Firings":
        # Neighbours add to the same samples, and a load that overlaps the last store must wait for it.
        orders = [np.argsort(np.arange(len(b.elements)) * 0.381966 % 1, kind="stable") for b in beams]
        rows = [(b.elements[i], b.delays[i] * rate, b.weights[i]) for b, i in zip(beams, orders, strict=True)]
        bounds = np.cumsum([0, *map(len, orders)])
        return cls(bounds, *(np.concatenate(column) for column in zip(*rows, strict=True)))

    def taps(self, dtype: type) -> Array:
        """The stage that applies each row's weight and the fraction of its delay, of shape (row, tap)."""
        return (spline.taps(self.delays % 1) * self.weights[:, None]).astype(dtype)
