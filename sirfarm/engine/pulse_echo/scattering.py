"""Frequency-dependent scattering, as a zero-phase filter on the pulse.

The filter changes the band, so the internal rate, the nodes and the skeletons all follow from the
filtered pulse. Scatterers with different powers are simulated apart, and their RF is summed.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from sirfarm.model.checks import Array
from sirfarm.model.pulse import Pulse
from sirfarm.model.recording import Recording

MAX_POWER = 4


class ScatteredPulse(Pulse):
    """A pulse times (f / `reference`)**`power`. It keeps the original's scale, time and centre frequency."""

    def __init__(self, pulse: Pulse, power: float, reference: float) -> None:
        super().__init__(pulse._raw, pulse._index)
        self.original, self.power, self.reference = pulse, power, reference
        self._peak, self._band = pulse._peak, pulse._band

    def _normalizer(self, frequencies: Array) -> Array:
        return super()._normalizer(frequencies) * (frequencies / self.reference) ** self.power

    @cached_property
    def _above(self) -> Array:
        energy = np.cumsum(abs(self._table[1][:, ::-1]) ** 2, axis=1)[:, ::-1]
        return np.sqrt((energy / np.maximum(energy[:, :1], np.finfo(float).tiny)).max(0))

    def _extent(self, level: float) -> tuple[float, float]:
        """Without the algebraic tails, which `dynamic_range` accounts for."""
        edge = self._band_edges(np.array([level]))[0]
        return self.original._extent(level / max(edge / self.center_frequency, 1) ** self.power)


_scattered = lru_cache(maxsize=32)(ScatteredPulse)


def scattered(recordings: Sequence[Recording], power: float, reference: float) -> Sequence[Recording]:
    """The recordings in which flat scatterers echo as scatterers of this power do in the given ones."""
    if not power:
        return recordings
    return [replace(r, pulse=_steeper(r.pulse, power, reference)) for r in recordings]


def _steeper(pulse: Pulse, power: float, reference: float) -> Pulse:
    if isinstance(pulse, ScatteredPulse):
        return _scattered(pulse.original, pulse.power + power, reference)
    return _scattered(pulse, power, reference)
