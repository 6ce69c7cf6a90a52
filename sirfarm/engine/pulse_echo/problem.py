"""What every route derives from a sample's probe, sequences and conditions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sirfarm.engine.accuracy import Band, precision
from sirfarm.engine.aperture import Aperture, aperture_of
from sirfarm.engine.pulse_echo.beams import Beam, beams_of
from sirfarm.model.checks import Array
from sirfarm.model.probe import Probe
from sirfarm.model.recording import Conditions, Recording

_FLOAT32_HOLDS = 1e-4  # the least tolerance whose RF comes back in float32


@dataclass(frozen=True)
class Problem:
    probe: Probe
    recordings: Sequence[Recording]
    conditions: Conditions

    @property
    def aperture(self) -> Aperture:
        return aperture_of(self.probe)

    @property
    def dtype(self) -> type:
        return precision(self.conditions.error)

    @cached_property
    def band(self) -> Band:
        return Band.of((r.pulse for r in self.recordings), self.conditions.sound_speed, self.conditions.error)

    @cached_property
    def beams(self) -> list[Beam]:
        return beams_of(self.recordings, self.conditions)

    @cached_property
    def receivers(self) -> Array:
        """The elements that listen in any sequence, in order."""
        return np.unique(np.concatenate([r.transmits.receivers for r in self.recordings]))


def silence(recordings: Sequence[Recording], conditions: Conditions) -> list[Array]:
    """RF of zeros, (transmit, time, receiver), for each recording."""
    dtype = np.float32 if conditions.tolerance >= _FLOAT32_HOLDS else np.float64
    return [
        np.zeros((len(r.transmits), r.time_samples, len(r.transmits.receivers)), dtype) for r in recordings
    ]
