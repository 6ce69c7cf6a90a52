"""The engine's own time axis, and how it meets the one that was asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from sirfarm.engine import spline
from sirfarm.engine.accuracy import Taper, band_taper, min_rate, pulse_extent
from sirfarm.engine.attenuation import broadening
from sirfarm.errors import InputError
from sirfarm.model.checks import Array
from sirfarm.model.probe import Probe
from sirfarm.model.pulse import Pulse
from sirfarm.model.recording import Conditions, Recording

_LONGEST_PERIOD = 2**24
_LOW_BAND_RINGING = 0.2
GUARD = 48  # samples after the last echo of a trace, for the taps of every stage


class TraceFormat(NamedTuple):
    """What a route's traces need of the time axis."""

    rate: float  # the least
    span: tuple[float, float]  # of the times after a firing that hold echoes
    response: Callable[[Array, float], Array]  # their filter, at Laplace frequencies per sample of a rate


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Traces are summed at `rate`, from `first` samples after a firing, and hold echoes for `length`.

    One period lasts `period` of those samples and `output_period` of the user's, so that one spectrum of
    `bins` frequencies serves both. It is long enough that no echo wraps into the time recorded.

    Attenuation and scattering laws give echoes long tails of low frequency. Where those would need a much
    longer period, the lowest frequencies are taken out of the bins and integrated at Gauss-Legendre nodes,
    which do not wrap.
    """

    conditions: Conditions
    response: Callable[[Array, float], Array]
    rate: float
    first: int
    length: int
    period: int
    output_period: int
    bins: int
    frequencies: Array  # the bins, and then any nodes
    weights: Array  # of each frequency in the inverse transform
    pulses: tuple[Pulse, ...]

    @property
    def per_metre(self) -> float:
        return self.rate / self.conditions.sound_speed


def make_time_axis(
    probe: Probe, recordings: Sequence[Recording], conditions: Conditions, bounds: Array, stages: int
) -> TimeAxis:
    """For scatterers within `bounds`, whose echoes pass through so many `stages` of splines."""
    rate = min_rate([recording.pulse for recording in recordings], conditions.error, stages)
    earliest, latest = (2 * distance / conditions.sound_speed for distance in probe._face.reach(bounds))
    traces = TraceFormat(rate, (earliest, latest), lambda s, _: spline.response(s, stages))
    return time_axis_for(traces, recordings, conditions)


def time_axis_for(traces: TraceFormat, recordings: Sequence[Recording], conditions: Conditions) -> TimeAxis:
    pulses, (rate, (earliest, latest), response) = [recording.pulse for recording in recordings], traces
    taper = band_taper(pulses, conditions, rate)
    lag = 0.0  # the longest time between an echo and a time sample
    for recording in recordings:
        (first, last), (before, after) = recording.span, pulse_extent(recording.pulse, conditions)
        spread = broadening(conditions.medium, latest, recording.pulse.center_frequency)
        begin, end = first + earliest + before - spread, last + latest + after + spread
        stop = conditions.start + recording.time_samples / conditions.sampling_frequency
        lag = max(lag, max(end, stop) - min(conditions.start, begin))
    lag += max(taper.ringing, (GUARD + 4) / rate)
    low_band = (
        _low_band(conditions, lag, taper.end) if conditions.tail > 2 * _LOW_BAND_RINGING * lag else None
    )
    duration = lag + (_LOW_BAND_RINGING * lag if low_band else conditions.tail)
    if duration * max(rate, conditions.sampling_frequency) > _LONGEST_PERIOD:
        raise InputError(
            f"The echoes and the time recorded span {duration:.3g} s, which is more than {_LONGEST_PERIOD:,} "
            "time samples. Check the units of positions, delays, the start and the sampling frequency."
        )
    period, output_period = _periods(duration, rate, conditions.sampling_frequency)
    rate = conditions.sampling_frequency * period / output_period
    first = int(earliest * rate) - 4
    length = int(latest * rate) - first + GUARD
    frequencies = np.arange(int(taper.end / rate * period) + 1) * rate / period
    bins, weights = len(frequencies), np.ones(len(frequencies))
    if low_band:
        low_pass, nodes, spans = low_band
        weights = np.r_[1 - low_pass.gains(frequencies), low_pass.gains(nodes) * spans * period / rate]
        frequencies = np.r_[frequencies, nodes]
    weights = weights * taper.gains(frequencies)
    return TimeAxis(
        conditions,
        response,
        rate,
        first,
        length,
        period,
        output_period,
        bins,
        frequencies,
        weights,
        tuple(pulses),
    )


def _periods(duration: float, rate: float, sampling_frequency: float) -> tuple[int, int]:
    """Sizes of FFT for the engine's rate and the user's, whose ratio raises the former little."""
    pairs, output_period = [], int(duration * sampling_frequency)
    for _ in range(4):
        output_period = next_fast_len(output_period + 1, real=True)
        pairs.append(
            (next_fast_len(int(output_period * rate / sampling_frequency) + 1, real=True), output_period)
        )
    return min(pairs, key=lambda pair: pair[0] / pair[1] ** 0.8)


def _low_band(conditions: Conditions, lag: float, limit: float) -> tuple[Taper, Array, Array]:
    """A low-pass that rings for a share of `lag`, and nodes and weights that integrate it up to `limit`.

    The panel next to 0 Hz is graded, because the spectrum is not smooth there.
    """
    deviations = float(np.sqrt(2 * np.log(conditions.dynamic_range / conditions.error)))
    width = deviations / (2 * np.pi * _LOW_BAND_RINGING * lag)
    low_pass = Taper(deviations * width, width, deviations)
    end = min(low_pass.end, limit)
    near, near_weights = np.polynomial.legendre.leggauss(16)
    far, far_weights = np.polynomial.legendre.leggauss(int(1.7 * end * lag) + 12)
    near, edge = (near + 1) / 2, 0.5 / lag
    half = (end - edge) / 2
    nodes = np.r_[edge * near**3, edge + half * (far + 1)]
    return low_pass, nodes, np.r_[1.5 * edge * near**2 * near_weights, half * far_weights]
