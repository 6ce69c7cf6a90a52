"""The offset and drift under a measured pulse, found from the quiet samples before and after it."""

import numpy as np

from sirfarm.errors import InputError

_FEWEST_SAMPLES = 16
_FEWEST_QUIET = 6
_NEGLIGIBLE = 0.03  # a baseline's area, against the peak of the pulse's spectrum
_STANDARD_ERRORS = 5


def without_baseline(samples: np.ndarray) -> np.ndarray:
    """Subtract each waveform's baseline, along the last axis. One that has none stays exactly as it is."""
    if samples.shape[-1] < _FEWEST_SAMPLES:
        return samples
    rows = samples.reshape(-1, samples.shape[-1]).copy()
    edge = max(3, rows.shape[1] // 8)
    ends = abs(rows[:, :edge].mean(axis=1)) + abs(rows[:, -edge:].mean(axis=1))
    for index in np.flatnonzero(ends * rows.shape[1] > _NEGLIGIBLE / 10 * np.ptp(rows, axis=1)):
        rows[index] = _corrected(rows[index])
        _check_offset(rows[index])
    return rows.reshape(samples.shape)


def _corrected(row: np.ndarray) -> np.ndarray:
    quiet = _quiet(row)
    if quiet.sum() < _FEWEST_QUIET or quiet.all() or row[quiet].std() > 0.15 * np.ptp(row):
        return row
    level = np.median(row[quiet]) if not np.ptp(row[quiet]) else row[quiet].mean()
    pulse = (row - level)[~quiet]
    bipolar = abs(pulse.sum()) < 0.7 * abs(pulse).sum() and min(pulse.max(), -pulse.min()) > 0.1 * np.ptp(
        pulse
    )
    baseline = np.full(len(row), level)
    if not bipolar and (abs(level) > 0.2 * abs(pulse).max() or not (quiet[0] and quiet[-1])):
        return row  # the level of a code, or the tail of a spike
    if bipolar and min(quiet.argmin(), quiet[::-1].argmin()) >= max(_FEWEST_QUIET, len(pulse) // 4):
        times = np.linspace(-1, 1, len(row))
        line = np.polyval(np.polyfit(times[quiet], row[quiet], 1), times)
        if _matters(line - level, row - line, quiet):
            baseline = line
    corrected = row - baseline if _matters(baseline, row - baseline, quiet) else row
    if bipolar:
        _check_remainder(corrected, quiet)
    return corrected


def _quiet(row: np.ndarray) -> np.ndarray:
    """Which samples lie well before or after the pulse."""
    third, index = len(row) // 3, np.arange(len(row))
    early, late = np.median(row[:third]), np.median(row[-third:])
    sloped = abs(row - early - (late - early) * (index - third / 2) / (len(row) - third))
    level = abs(row - np.median(row))
    heights = sloped if np.median(sloped) < np.median(level) else level
    noise = min(float(np.median(heights)), float(np.median(abs(np.diff(row)))))
    peak = heights.max()
    first, last = np.flatnonzero(heights >= np.clip(8 * noise, 0.1 * peak, 0.6 * peak))[[0, -1]].tolist()
    margin = max(3, (last - first) // 3)
    before, after = (max(room - margin, (room + 1) // 2) for room in (first, len(row) - 1 - last))
    return (index < before) | (index >= len(row) - after)


def _matters(baseline: np.ndarray, rest: np.ndarray, quiet: np.ndarray) -> bool:
    """Whether a baseline stands out from noise and ringing, and is large enough to change the spectrum."""
    noise = rest[quiet]
    independent = min(len(noise), 2 + 2 * int(np.count_nonzero(np.diff(noise > 0))))
    clear = abs(baseline).mean() > _STANDARD_ERRORS * noise.std() / np.sqrt(independent)
    # A short record may end in the pulse's tail.
    least = _NEGLIGIBLE if quiet.mean() > 0.6 else 4 * _NEGLIGIBLE
    return bool(clear and abs(baseline).sum() > least * abs(np.fft.rfft(rest)).max())


def _check_offset(row: np.ndarray) -> None:
    """A record with too few quiet samples to fit may still begin and end on a clear offset."""
    mean, span = row.mean(), np.ptp(row)
    centered = row - mean
    on_offset = abs(centered[[0, 1, -2, -1]]).max() < min(0.1 * span, 0.6 * abs(mean))
    if on_offset and len(np.unique(row)) > 5 and abs(row.sum()) > 0.45 * abs(np.fft.rfft(centered)).max():
        raise InputError(
            f"The pulse lies on a baseline of about {mean:.2g}, which would change its centre frequency. "
            'Subtract it, or set baseline = "keep" to use it as it is.'
        )


def _check_remainder(row: np.ndarray, quiet: np.ndarray) -> None:
    """A baseline that is no straight line would still move the -6 dB band."""
    pulse, around = (abs(np.fft.rfft(row * mask, 2 * len(row))) for mask in (~quiet, quiet))
    edge = pulse.argmax() // 4
    noise = 4 * np.median(around)  # about the highest that white noise reaches
    if around[:edge].max(initial=0) > max(0.45 * pulse.max(), noise) and row[quiet].std() < 0.1 * np.ptp(row):
        raise InputError(
            "The baseline under the pulse wanders, which would change its centre frequency. Cut the record "
            'to the pulse or high-pass filter it, or set baseline = "keep" to use it as it is.'
        )
