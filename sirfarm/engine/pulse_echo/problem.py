"""What every route derives from a sample's probe, sequences and conditions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from sirfarm.engine.accuracy import Band, precision
from sirfarm.engine.aperture import Aperture, aperture_of
from sirfarm.engine.pulse_echo.beams import Beam, beams_of
from sirfarm.model.checks import Array
from sirfarm.model.probe import Probe
from sirfarm.model.recording import Conditions, Recording, Workload

_FLOAT32_HOLDS = 1e-4  # the least tolerance whose RF comes back in float32


@dataclass(frozen=True, eq=False)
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

    def shared_band(self, workload: Workload) -> Band:
        """One of the few bands that cover a whole dataset, whatever frequencies and speeds it draws."""
        pulses, speed = [r.pulse for r in self.recordings], self.conditions.sound_speed
        wavelength = speed / max(pulse.center_frequency for pulse in pulses)
        return Band.of(pulses, speed * workload.rounded(wavelength) / wavelength, self.conditions.error)

    @cached_property
    def beams(self) -> list[Beam]:
        return beams_of(self.recordings, self.conditions)

    @cached_property
    def receivers(self) -> Array:
        """The elements that listen in any sequence, in order."""
        return np.unique(np.concatenate([r.transmits.receivers for r in self.recordings]))


def problem_of(probe: Probe, recordings: Sequence[Recording], conditions: Conditions) -> Problem:
    """The same object for the frames of a sample, which thus share all that is derived from it."""
    keys = [
        (r.pulse, r.transmits, r.time_samples, None if r.receive_delays is None else tuple(r.receive_delays))
        for r in recordings
    ]
    return _problem_of(probe, tuple(keys), conditions)


@lru_cache(maxsize=8)
def _problem_of(probe: Probe, keys: tuple[Any, ...], conditions: Conditions) -> Problem:
    recordings = [
        Recording(pulse, transmits, length, None if lags is None else np.array(lags))
        for pulse, transmits, length, lags in keys
    ]
    return Problem(probe, recordings, conditions)


def silence(recordings: Sequence[Recording], conditions: Conditions) -> list[Array]:
    """RF of zeros, (transmit, time, receiver), for each recording."""
    dtype = np.float32 if conditions.tolerance >= _FLOAT32_HOLDS else np.float64
    return [
        np.zeros((len(r.transmits), r.time_samples, len(r.transmits.receivers)), dtype) for r in recordings
    ]
