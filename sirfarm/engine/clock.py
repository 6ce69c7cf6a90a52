"""The engine's own time axis, and how it meets the one that was asked for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len

from sirfarm.engine import spline
from sirfarm.engine.accuracy import TAIL_SHARE, least_rate
from sirfarm.errors import InputError
from sirfarm.model.checks import Array
from sirfarm.model.probe import Probe
from sirfarm.model.setup import Conditions, Recording

_LONGEST_PERIOD = 2**24
GUARD = 48  # samples after the last echo of a trace, for the taps of every stage


@dataclass(frozen=True)
class Clock:
    """Traces are summed at `rate`, from `first` samples after a firing, and hold echoes for `length`.

    One period lasts `period` of those samples and `output_period` of the user's, so that one spectrum of
    `bins` frequencies serves both. It is long enough that no echo wraps into the time recorded.
    """

    conditions: Conditions
    stages: int
    rate: float
    first: int
    length: int
    period: int
    output_period: int
    bins: int

    @property
    def per_metre(self) -> float:
        return self.rate / self.conditions.sound_speed

    @property
    def frequencies(self) -> Array:
        return np.arange(self.bins) * self.rate / self.period


def damping(conditions: Conditions) -> float:
    """γ such that a path which takes a time t is attenuated by exp(−γ · ω · t)."""
    return float(conditions.attenuation * np.log(10) / 20 * conditions.sound_speed / (2 * np.pi))


def make_clock(
    probe: Probe, recordings: Sequence[Recording], conditions: Conditions, bounds: Array, stages: int
) -> Clock:
    """For scatterers within `bounds`."""
    tail = TAIL_SHARE * conditions.error
    rate = least_rate((r.pulse for r in recordings), conditions.error, stages)
    earliest, latest = (2 * distance / conditions.sound_speed for distance in probe._face.reach(bounds))
    duration = 0.0
    for recording in recordings:
        (first, last), (before, after) = recording.span, recording.pulse._extent(tail)
        begin, end = first + earliest + before, last + latest + after
        stop = conditions.start + recording.time_samples / conditions.sampling_frequency
        needed = max(max(end, stop) - conditions.start, max(end, stop) - begin)
        duration = max(duration, needed + attenuation_tail(probe, recording, conditions, latest))
    duration += (GUARD + 4) / rate
    if duration * max(rate, conditions.sampling_frequency) > _LONGEST_PERIOD:
        raise InputError(
            f"The echoes and the time recorded span {duration:.3g} s, which is more than {_LONGEST_PERIOD:,} "
            "time samples. Check the units of positions, delays, the start and the sampling frequency."
        )
    output_period = next_fast_len(int(duration * conditions.sampling_frequency) + 1, real=True)
    period = next_fast_len(int(output_period * rate / conditions.sampling_frequency) + 1)
    rate = conditions.sampling_frequency * period / output_period
    edge = max(recording.pulse._band_edges(np.array([tail]))[0] for recording in recordings)
    bins = int(min(edge / rate, spline.USABLE_BAND) * period) + 1
    first = int(earliest * rate) - 4
    return Clock(
        conditions, stages, rate, first, int(latest * rate) - first + GUARD, period, output_period, bins
    )


def attenuation_tail(probe: Probe, recording: Recording, conditions: Conditions, flight: float) -> float:
    """How long before and after itself an attenuated echo matters, for times of flight up to `flight`.

    exp(−γ|ω|t) has a kink at ω = 0, so what a pulse holds at low frequencies gains tails that fall only
    as 1/time². There, too, all the elements add up, as they do not in the band, and so does all of each
    element, even in its near field.
    """
    width = damping(conditions) * flight
    if width == 0:
        return 0.0
    frequencies, spectra = recording.pulse._table
    low = abs(spectra[:, frequencies <= max(recording.pulse.center_frequency / 50, frequencies[1])]).max(1)
    norms = np.sqrt(2 * frequencies[1] * abs(spectra) ** 2 @ np.exp(-4 * np.pi * width * frequencies))
    gain = 3 + 3 * np.sqrt(recording.transmits._active.sum(1).max())
    wavelengths = probe.sizes.max() * recording.pulse.center_frequency / conditions.sound_speed
    gain *= 1 + (100 + wavelengths**2) / (flight * recording.pulse.center_frequency)
    height = gain * (low / np.maximum(norms, 1e-300)).max() * width / np.pi
    return float((height / (4 * TAIL_SHARE * conditions.error)) ** (2 / 3))
