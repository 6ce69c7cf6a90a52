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
