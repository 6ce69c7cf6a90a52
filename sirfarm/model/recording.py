"""What a simulation is asked for, beside its probe and scatterers."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.errors import InputError
from sirfarm.model.checks import Array, count, finite, within
from sirfarm.model.medium import Medium
from sirfarm.model.probe import Probe
from sirfarm.model.pulse import Pulse
from sirfarm.model.transmits import Transmits

MAX_TIME_SAMPLES = 10_000_000
MIN_TOLERANCE = 1e-6
_BAND_RANGE = 1.38  # the greatest ratio of two wavelengths that share a set-up

Point = tuple[float, float, float]


@dataclass(frozen=True)
class Recording:
    """One sequence, and how long it listens. Each receiver hears late by its entry in `receive_delays`."""

    pulse: Pulse
    transmits: Transmits
    time_samples: int
    receive_delays: Array | None = None

    def __post_init__(self) -> None:
        count("time_samples", self.time_samples, MAX_TIME_SAMPLES)
        self.pulse._check_fit(self.transmits.delays.shape)
        if self.receive_delays is not None and self.receive_delays.shape != self.transmits.receivers.shape:
            raise InputError("receive_delays must hold one delay for each receiver.")

    def same_as(self, other: "Recording") -> bool:
        """Whether the two are sure to hear the same."""
        return (
            self.pulse is other.pulse
            and self.time_samples == other.time_samples
            and all(
                np.array_equal(mine, theirs, equal_nan=True)
                for mine, theirs in zip(self._arrays(), other._arrays(), strict=True)
            )
        )

    def of_transmits(self, chosen: ArrayLike) -> "Recording":
        """Only these transmits of a recording whose receivers are pooled."""
        own, pulse = self.transmits, self.pulse
        if pulse._index.ndim == 2 and len(pulse._index) > 1:
            pulse = Pulse(pulse._raw, pulse._index[np.asarray(chosen)])
        rows = np.asarray(chosen)
        transmits = Transmits(own.delays[rows], own.apodization[rows], receivers=own.receivers)
        return Recording(pulse, transmits, self.time_samples, self.receive_delays)

    def _arrays(self) -> tuple[ArrayLike, ...]:
        transmits, lags = self.transmits, 0 if self.receive_delays is None else self.receive_delays
        return transmits.delays, transmits.apodization, transmits.receivers, lags

    @property
    def span(self) -> tuple[float, float]:
        """The least and the greatest time that delays add to an echo's flight."""
        first, last = self.transmits._span
        if self.receive_delays is None:
            return first, last
        return first + float(self.receive_delays.min()), last + float(self.receive_delays.max())


@dataclass(frozen=True)
class TimeGain:
    """A gain that rises by `slope` dB per metre of depth, up to `most` dB."""

    slope: float
    most: float
    sound_speed: float | None = None  # converts time to depth. Default: the medium's

    def at(self, times: Array, sound_speed: float) -> Array:
        return 10 ** (np.clip(self.slope * (self.sound_speed or sound_speed) * times / 2, 0, self.most) / 20)

    def curve(self, conditions: "Conditions", time_samples: int) -> Array:
        times = conditions.start + np.arange(time_samples) / conditions.sampling_frequency
        return self.at(times, conditions.sound_speed)


@dataclass(frozen=True)
class Conditions:
    """What all the sequences of a sample share."""

    sampling_frequency: float
    start: float = 0.0
    medium: Medium = field(default_factory=Medium)
    tolerance: float = 1e-3
    time_gain: TimeGain | None = None  # applied later to some sequence; the tolerance holds after it too
    # The engine sets the rest.
    margin: float = 1.0  # how far below the tolerance it aims
    dynamic_range: float = 1.0  # the amplitude of all echoes over that of the record's weakest part
    tail: float = 0.0  # how many seconds before and after itself an attenuated echo matters

    @property
    def sound_speed(self) -> float:
        return self.medium.sound_speed

    @property
    def error(self) -> float:
        return self.tolerance / self.margin

    def __post_init__(self) -> None:
        within("sampling_frequency", self.sampling_frequency, 1e3, 1e12, " Hz")
        finite("start", self.start)
        within("tolerance", self.tolerance, MIN_TOLERANCE, 1e-1)


@dataclass(frozen=True)
class Workload:
    """The box, as (low, high), that holds the scatterers of any sample, and their expected number.

    `samples` is how many the engine expects to share a set-up. It is not the dataset's number, on which
    no sample may depend.
    """

    bounds: tuple[Point, Point]
    scatterers: int
    samples: int = 10
    wavelengths: tuple[float, float] | None = None  # the least and the greatest of any sample, in metres

    @property
    def bands(self) -> int:
        """Into how many ranges the wavelengths are cut. The samples of a range share their set-up."""
        shortest, longest = self.wavelengths or (1, 1)
        return max(math.ceil(math.log(longest / shortest) / math.log(_BAND_RANGE)), 1)

    def rounded(self, wavelength: float) -> float:
        """The shortest wavelength of this one's range."""
        shortest, longest = self.wavelengths or (1, 1)
        if shortest == longest:
            return wavelength
        step = 1.000001 * math.log(longest / shortest) / self.bands
        return shortest * math.exp(step * math.floor((math.log(wavelength / shortest) + 1e-12) / step))


def last_echo(
    probe: Probe,
    pulse: Pulse,
    transmits: Transmits,
    bounds: ArrayLike,
    *,
    sound_speed: float,
    tolerance: float,
) -> float:
    """The time by which every echo from a box, given as (low, high), has died away."""
    _, farthest = probe._face.reach(np.asarray(bounds, float))
    return transmits._span[1] + 2 * farthest / sound_speed + pulse._extent(tolerance / 10)[1]
