"""Diffuse clutter: the echoes of shallow scatterers, delayed at random, after Byram and Shu (2016)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from sirfarm.engine.pulse_echo.route_choice import estimate
from sirfarm.engine.simulation import simulate_recordings
from sirfarm.model.medium import NEPERS_PER_DB
from sirfarm.model.probe import Probe
from sirfarm.model.recording import Conditions, Recording, Workload, last_echo
from sirfarm.phantom.phantom import Scatterers
from sirfarm.phantom.regions import Box
from sirfarm.phantom.scatterers import ALL_DEPTHS, Speckle
from sirfarm.phantom.sector import Sector
from sirfarm.recipe.recipe import Scan
from sirfarm.scanner.reverberation import REFERENCE_DEPTH, Reverberation, delayed

SOURCES = 400
REFERENCE_SCATTERERS = 4000
REFERENCE_TRANSMITS = 4

_SOURCE_DEPTH = 8e-3  # below the first two wavelengths
_WINDOW = 2.5e-3  # on either side of the reference depth
_REFERENCE_TOLERANCE = 0.1
_SECONDS_PER_VALUE = 2e-8
_REFERENCE_SECONDS = 1e-3  # per element


def cluttered(scan: Scan) -> Iterator[tuple[str, Recording, Reverberation]]:
    """The fired recordings that need clutter."""
    for twin, recording in scan.fired().items():
        if (own := next(filter(None, scan.reverberations(twin)), None)) and own.clutter > -math.inf:
            yield twin, recording, own


def _conditions(scan: Scan) -> Conditions:
    return replace(scan.conditions, medium=scan.phantom.background, time_gain=None)


def clutter_seconds(scan: Scan) -> float:
    """About how long all the clutter of a sample takes on one core."""
    seconds, conditions = 0.0, _conditions(scan)
    for _, recording, reverberation in cluttered(scan):
        workload = _workload(_sources(scan, reverberation)[1], SOURCES)
        values = len(recording.transmits) * recording.time_samples * len(recording.transmits.receivers)
        seconds += estimate(scan.setting.probe, [recording], conditions, workload).seconds
        seconds += _SECONDS_PER_VALUE * values + _REFERENCE_SECONDS * len(scan.setting.probe)
    return seconds


def _workload(bounds: np.ndarray, scatterers: int) -> Workload:
    return Workload((tuple(bounds[0].tolist()), tuple(bounds[1].tolist())), scatterers)


def clutter(scan: Scan, recording: Recording, reverberation: Reverberation) -> np.ndarray:
    """The RF (transmit, time, receiver) to add to every frame of a recording."""
    conditions = _conditions(scan)
    probe, rate, speed = scan.setting.probe, conditions.sampling_frequency, conditions.sound_speed
    (positions, amplitudes, power), bounds = _sources(scan, reverberation)
    begin = recording.span[0] + recording.pulse._extent(conditions.tolerance)[0]
    first = math.floor((begin - conditions.start) * rate)
    conditions = replace(conditions, start=conditions.start + first / rate)
    end = last_echo(probe, recording.pulse, recording.transmits, bounds, sound_speed=speed, tolerance=0.01)
    short = replace(recording, time_samples=math.ceil((end - conditions.start) * rate) + 1)
    workload = _workload(bounds, SOURCES)
    (echoes,) = simulate_recordings(
        probe,
        [short],
        positions,
        amplitudes,
        conditions,
        workload,
        backend=scan.backend,
        scattering_powers=power,
    )

    heard = np.flatnonzero(recording.transmits._active.any(1))
    if not len(heard):
        return np.zeros((len(echoes), recording.time_samples, echoes.shape[2]), echoes.dtype)
    chosen = np.unique(
        heard[((np.arange(REFERENCE_TRANSMITS) + 0.5) * len(heard) / REFERENCE_TRANSMITS).astype(int)]
    )
    few = recording.of_transmits(chosen)
    instant = float(few.transmits.delays[few.transmits._active].mean()) + 2 * REFERENCE_DEPTH / speed
    decay = NEPERS_PER_DB * reverberation.decay * speed / 2 / rate
    lags = (instant - conditions.start) * rate - np.arange(short.time_samples)
    powers = np.square(echoes[chosen], dtype=float).mean((0, 2))
    expected = float(powers[lags >= 0] @ np.exp(-2 * decay * lags[lags >= 0]))
    wanted = _speckle_power(scan, few, instant) * 10 ** (reverberation.clutter / 10)
    echoes *= math.sqrt(wanted / expected) if expected else 0
    return delayed(echoes, decay, -first, recording.time_samples, reverberation.random(1))


def _sources(scan: Scan, reverberation: Reverberation) -> tuple[Scatterers, np.ndarray]:
    """Scatterers just under the face, and a box (low, high) that holds those of any sample."""
    probe, random, top = scan.setting.probe, reverberation.random(0), 2 * scan.setting.wavelength
    elements = np.arange(SOURCES) * len(probe) // SOURCES
    heights = top + _SOURCE_DEPTH * random.random(SOURCES)
    spread = np.array([probe.sizes[:, 0].max() / 2, min(probe.sizes[:, 1].max() / 4, 1e-3), 0])
    positions = probe.centers[elements] + probe.normals[elements] * heights[:, None]
    positions += spread * random.uniform(-1, 1, (SOURCES, 3))
    amplitudes = random.standard_normal(SOURCES) * 10 ** (-reverberation.decay * heights / 20)
    amplitudes *= probe.clear_of(positions, scan.setting.margin)
    ends = Box.around(probe.centers, probe.centers + probe.normals * (top + _SOURCE_DEPTH))
    bounds = np.array([np.floor((ends.low - spread) * 2e3), np.ceil((ends.high + spread) * 2e3)]) / 2e3
    return Scatterers(positions, amplitudes, _scattering_power(scan)), bounds


def _scattering_power(scan: Scan) -> float:
    return next(iter(scan.phantom.speckle_powers), 0.0)


def _speckle_power(scan: Scan, recording: Recording, instant: float) -> float:
    """The mean square about an instant of the RF of plain speckle, as wide and thick as the box."""
    setting, face = scan.setting, scan.setting.probe._face.bounds
    reach = REFERENCE_DEPTH + _WINDOW + 4 * setting.wavelength
    low, high = face[0] - [reach, 5e-3, 0], face[1] + [reach, 5e-3, reach]
    if (box := setting.given_box) is not None and box.size[:2].all():
        low[:2], high[:2] = np.clip([box.low[:2], box.high[:2]], low[:2], high[:2])
        low[2] = np.clip(box.low[2], low[2], REFERENCE_DEPTH - 2 * _WINDOW)
    sector = scan.phantom.sector and replace(scan.phantom.sector, near=0.0, far=math.inf)
    half, rate = 2 * _WINDOW / setting.sound_speed, scan.conditions.sampling_frequency
    recording = replace(recording, time_samples=math.ceil(2 * half * rate))
    arrays = *recording.pulse._table, recording.pulse._index, *recording._arrays()
    reference = _Reference(
        setting.probe,
        recording,
        (recording.time_samples, *(np.asarray(array).tobytes() for array in arrays)),
        replace(_conditions(scan), start=instant - half, tolerance=_REFERENCE_TOLERANCE),
        _workload(np.array([low, high]), REFERENCE_SCATTERERS),
        sector,
        setting.margin,
        _scattering_power(scan),
        scan.backend,
    )
    return _mean_square(reference)


@dataclass(frozen=True)
class _Reference:
    """A simulation of plain speckle. Samples that draw nothing of the scanner or the medium share one."""

    probe: Probe
    recording: Recording = field(compare=False)
    values: tuple[object, ...]  # of the recording, which each sample makes anew
    conditions: Conditions
    workload: Workload
    sector: Sector | None
    margin: float
    power: float
    backend: str


@lru_cache(maxsize=8)
def _mean_square(reference: _Reference) -> float:
    box = Box(*map(np.array, reference.workload.bounds))
    speckle = Speckle(box, REFERENCE_SCATTERERS, np.random.SeedSequence(0), sector=reference.sector)
    positions, amplitudes = next(speckle.batches(ALL_DEPTHS))
    # Equal magnitudes give the same mean with less variance.
    amplitudes = np.sign(amplitudes) * np.sqrt(np.mean(amplitudes**2))
    (rf,) = simulate_recordings(
        reference.probe,
        [reference.recording],
        positions,
        amplitudes * reference.probe.clear_of(positions, reference.margin),
        reference.conditions,
        reference.workload,
        backend=reference.backend,
        warn=lambda _: None,
        scattering_powers=reference.power,
    )
    # The mean of the levels in dB is the level in the middle of the window, even where they fall steeply.
    thirds = [np.square(part, dtype=float).mean() for part in np.array_split(rf, min(3, rf.shape[1]), axis=1)]
    return float(np.prod(np.power(thirds, 1 / len(thirds))))
