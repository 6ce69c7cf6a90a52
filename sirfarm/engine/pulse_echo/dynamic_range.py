"""What it takes to keep the tolerance on the weak echoes of a record that also holds strong ones.

The errors of the summed traces stay near the echo that causes them. Those of the last stage do not:
rounding in its FFTs, the edge of the band, and tails that wrap around the period reach the whole record.
An estimate of each echo's energy and duration shows how far below the strong echoes these must lie,
and which echoes are too far outside the record to matter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sirfarm.engine.accuracy import TAIL_SHARE, band_taper, pulse_extent
from sirfarm.engine.attenuation import broadening, decay_rates, tail_duration, tail_height, tail_per_second
from sirfarm.engine.pulse_echo.scattering import ScatteredPulse
from sirfarm.model.checks import Array
from sirfarm.model.medium import SOUND_SPEEDS
from sirfarm.model.probe import Probe
from sirfarm.model.recording import MIN_TOLERANCE, Conditions, Recording, Workload

MAX_RANGE_TIMES_ERROR = 1e-13  # what float64 keeps: 200 dB at a tolerance of 1e-3

_WINDOW = 1e-2  # metres of depth
_BINS = 400  # of distance, in which scatterers are grouped
_LABELS = np.arange((_BINS + 1) ** 2, dtype=np.int32)
_FREQUENCIES = 128
_ERROR_SPREAD = 8  # wavelengths of depth around an echo that its own errors reach
_HARMLESS = 3.0  # excess that the shares of the tolerance leave room for


class Assessment(NamedTuple):
    conditions: Conditions  # with the dynamic range, tail and margin that the record needs
    audible: Array  # which scatterers reach the record
    warning: str | None  # why the tolerance cannot be promised


@dataclass(frozen=True)
class _Groups:
    """Scatterers with about the same least and greatest distance from the probe's face, in metres."""

    nearest: Array
    farthest: Array
    power: Array  # the sum of the squared amplitudes
    coherent_power: Array  # or the square of their sum if that is more, as it may be at low frequencies


def assess(
    probe: Probe,
    recordings: Sequence[Recording],
    conditions: Conditions,
    positions: Array,
    amplitudes: Array,
    workload: Workload | None = None,
) -> Assessment:
    """With a `workload`, the scatterers are one part of a phantom, whose other parts may be weaker."""
    speed = conditions.sound_speed
    stop = conditions.start + max(r.time_samples for r in recordings) / conditions.sampling_frequency
    nearest, farthest = _distances(probe, positions)
    groups = _grouped(nearest, farthest, amplitudes, (stop - min(r.span[0] for r in recordings)) * speed)
    needs = [_needs(probe, recording, conditions, groups, workload) for recording in recordings]
    ratio, leak, tail = np.max(needs, axis=0)

    tail = 2 ** (np.ceil(8 * np.log2(tail)) / 8) if tail else 0.0  # rounded, so that frames mostly agree
    margin = max(conditions.margin, 2 ** np.ceil(np.log2(max(leak / _HARMLESS, 1e-9))))
    kept = replace(
        conditions, margin=min(margin, max(conditions.tolerance / MIN_TOLERANCE, conditions.margin))
    )
    max_ratio = kept.error / MAX_RANGE_TIMES_ERROR
    kept = replace(kept, dynamic_range=min(2 ** np.ceil(np.log2(max(ratio, 1))), max_ratio), tail=float(tail))

    audible = np.zeros(len(positions), bool)
    slowest, fastest = (speed, speed) if conditions.medium.tissue is None else SOUND_SPEEDS
    for recording in recordings:
        (first, last), (before, after) = recording.span, pulse_extent(recording.pulse, kept, TAIL_SHARE**2)
        reach = tail + broadening(
            conditions.medium, 2 * float(farthest.max()) / speed, recording.pulse.center_frequency
        )
        latest, earliest = stop - first - before + reach, conditions.start - last - after - reach
        audible |= (nearest <= latest * fastest / 2) & (farthest >= earliest * slowest / 2)

    warning = None
    if ratio > conditions.tolerance / MAX_RANGE_TIMES_ERROR:
        kept_db = 20 * np.log10(conditions.tolerance / MAX_RANGE_TIMES_ERROR)
        warning = (
            f"The echoes span more than the {kept_db:.0f} dB within which the tolerance holds. Weaker parts "
            "of the record may be rounding noise. Check the amplitudes, attenuation and TGC."
        )
    elif margin > 2 * kept.margin:
        warning = (
            "The start or end of the record cuts an echo that is far stronger than the rest of the record, "
            "so the tolerance is not promised. Record that echo whole, or keep the record clear of it."
        )
    return Assessment(kept, audible, warning)


def _distances(probe: Probe, positions: Array) -> tuple[Array, Array]:
    """The least and the greatest distance from each position to the box around the face."""
    bounds = probe._face.bounds
    nearest, farthest = np.zeros((2, len(positions)), np.float32)
    for column, middle, half in zip(positions.T, bounds.mean(0), np.ptp(bounds, axis=0) / 2, strict=True):
        offsets = abs(column - middle).astype(np.float32)
        nearest += np.maximum(offsets - np.float32(half), 0) ** 2
        farthest += (offsets + np.float32(half)) ** 2
    return np.sqrt(nearest), np.sqrt(farthest)


def _grouped(nearest: Array, farthest: Array, amplitudes: Array, limit: float) -> _Groups:
    """Scatterers beyond the distance `limit` count as if they lay there."""
    limit = max(min(limit, float(farthest.max())), 1e-9)
    step = limit / _BINS
    near, far = (np.minimum(d / step, _BINS).astype(np.int32) for d in (nearest, farthest))
    keys = near * (_BINS + 1) + far
    if len(keys) < 10 * _BINS:
        labels, keys = np.unique(keys, return_inverse=True)
    else:
        labels = _LABELS
    power = np.bincount(keys, amplitudes**2)
    filled = np.flatnonzero(power > 0)
    used, power, total = labels[filled], power[filled], np.bincount(keys, amplitudes)[filled]
    # The sum over neighbouring groups adds coherently too, if their signs agree.
    coherent = np.maximum(power, abs(total * total.sum()))
    return _Groups(used // (_BINS + 1) * step, (used % (_BINS + 1) + 1) * step, power, coherent)


def _needs(
    probe: Probe, recording: Recording, conditions: Conditions, groups: _Groups, workload: Workload | None
) -> tuple[float, float, float]:
    """Two ratios of amplitude and a time in seconds.

    They are all echoes over the weakest window of the record, the echoes whose errors reach the record over
    the record, and how long the tails that attenuation gives to echoes matter.
    """
    speed, pulse = conditions.sound_speed, recording.pulse
    wavelength = speed / pulse.center_frequency
    distances = np.maximum((groups.nearest + groups.farthest) / 2, wavelength)
    energies = groups.power * _echo_energy(recording, conditions, distances)
    (first, last), (before, after) = recording.span, pulse._extent(0.1)
    begins, ends = first + before + 2 * groups.nearest / speed, last + after + 2 * groups.farthest / speed

    duration = recording.time_samples / conditions.sampling_frequency
    count = int(np.clip(np.ceil(duration * speed / 2 / _WINDOW), 1, 64))
    edges = conditions.start + np.linspace(0, duration, count + 1)
    overlaps = np.minimum(ends, edges[1:, None]) - np.maximum(begins, edges[:-1, None])
    windows = np.maximum(overlaps, 0) / (ends - begins) @ energies
    others = (
        np.inf if workload is None else _weakest_of_phantom(probe, recording, conditions, groups, workload)
    )
    if not windows.any() and workload is None:  # only the outskirts of echoes are recorded
        windows = np.full(count, energies.sum() / count)

    gains = np.ones(count) if conditions.time_gain is None else conditions.time_gain.at(edges[1:], speed) ** 2
    amplified = windows @ gains / gains.sum()
    weakest = max(min(windows[windows > 0].min(initial=others), amplified or np.inf), 1e-280)

    slack = 2 * _ERROR_SPREAD * wavelength / speed + band_taper([pulse], conditions).ringing
    reaching = energies[(ends + slack > edges[0]) & (begins - slack < edges[-1])].sum()
    recorded = windows.sum() if workload is None else max(windows.sum(), others * count)
    allowed = np.sqrt(max(min(recorded, _HARMLESS**2 * weakest), 1e-280)) * 4 * TAIL_SHARE * conditions.error
    return (
        float(np.sqrt(energies.sum() / weakest)),
        float(np.sqrt(reaching / max(recorded, 1e-280))),
        max(
            tail_duration(np.sqrt(heights**2 @ groups.coherent_power) / allowed, power)
            for heights, power in _tails(probe, recording, conditions, distances)
        ),
    )


def _echo_energy(recording: Recording, conditions: Conditions, distances: Array) -> Array:
    """The energy of a unit scatterer's echo, up to a constant: spreading and attenuation."""
    frequencies, spectra = recording.pulse._table
    step = max(1, len(frequencies) // _FREQUENCIES)
    power = (abs(spectra[:, ::step]) ** 2).mean(0) * 2 * step * frequencies[1]
    if not conditions.medium.attenuation:
        return power.sum() / distances**4
    unique, index = np.unique(distances.astype(np.float32), return_inverse=True)
    flights = 2 * unique.astype(float) / conditions.sound_speed
    decays = decay_rates(conditions.medium, frequencies[::step]).real
    return (np.exp(-2 * flights[:, None] * decays) @ power)[index] / distances**4


def _weakest_of_phantom(
    probe: Probe, recording: Recording, conditions: Conditions, groups: _Groups, workload: Workload
) -> float:
    """The energy of the last window, were the box filled with these scatterers or with plain speckle."""
    stop = conditions.start + recording.time_samples / conditions.sampling_frequency
    box = np.array(workload.bounds)
    distance = min(box[1, 2], (stop - recording.span[0]) * conditions.sound_speed / 2)
    distance = max(distance, conditions.sound_speed / recording.pulse.center_frequency)
    own = groups.power.sum() * _WINDOW / max(np.ptp(groups.nearest), _WINDOW)
    speckle = np.maximum(np.ptp(box, axis=0)[:2], 1e-3).prod() * _WINDOW * 1e9
    spread = np.hypot(distance, np.ptp(probe._face.bounds[:, 0]) / 2)
    return float(min(own, speckle) * _echo_energy(recording, conditions, np.array([spread]))[0])


def _tails(
    probe: Probe, recording: Recording, conditions: Conditions, distances: Array
) -> list[tuple[Array, float]]:
    """Pairs (H, q), such that the echo of a unit scatterer has the tails H / time**(1 + q).

    Attenuation and scattering laws are not smooth at 0 Hz, so what a pulse holds at low frequencies gains
    such tails. There all the elements add up, as they do not in the band, and so does all of each element,
    even in its near field.
    """
    pulse, medium = recording.pulse, conditions.medium
    frequencies, spectra = (pulse.original if isinstance(pulse, ScatteredPulse) else pulse)._table
    center, flights = pulse.center_frequency, 2 * distances / conditions.sound_speed
    low = abs(spectra[:, frequencies <= max(center / 50, frequencies[1])]).max()
    gain = 3 + 3 * np.sqrt(recording.transmits._active.sum(1).max())
    wavelengths = probe.sizes.max() * center / conditions.sound_speed
    means = gain * (1 + (100 + wavelengths**2) / (flights * center)) * low / distances**2
    if not isinstance(pulse, ScatteredPulse):
        return [(means * tail_per_second(medium) * flights, medium.attenuation_power)]
    scale, both = (2 * np.pi * pulse.reference) ** -pulse.power, pulse.power + medium.attenuation_power
    losses = abs(decay_rates(medium, center)) / (2 * np.pi * center) ** medium.attenuation_power * flights
    return [
        (means * scale * tail_height(pulse.power), pulse.power),
        (means * scale * losses * math.gamma(1 + both), both),
    ]
