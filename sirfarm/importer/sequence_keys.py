"""The simplest `[sequences.NAME]` table that fires a file's delays and weights."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path

import numpy as np

from sirfarm.errors import InputError
from sirfarm.imaging.wavefronts import Wave, fit_wave
from sirfarm.importer.probe_keys import Keys, rounded
from sirfarm.importer.settings import Settings
from sirfarm.model.checks import Array
from sirfarm.model.probe import Probe
from sirfarm.model.steering import Steering
from sirfarm.model.transmits import Transmits
from sirfarm.model.windows import WINDOWS
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.keys import OneOf
from sirfarm.recipe.scanner.sequences import SequenceTable
from sirfarm.recipe.units import MM, US

_SAME_TIME = 0.005  # periods
_SAME_WEIGHT = 1e-4


def sequence_keys(settings: Settings, probe: Probe, speed: float, frequency: float) -> tuple[Keys, float]:
    """The table, and the time of the first time sample on its clock."""
    notes, starts = settings.notes, np.zeros(1) if settings.starts is None else settings.starts.ravel()
    if settings.starts is None:
        notes.append("The file gives no start time. 0 is assumed.")
    if settings.delays is None:
        notes.append("The file gives no transmit delays. One plane wave at 0° is assumed.")
        return {"kind": "plane", "angles_deg": [0]} | _receivers(settings, 1, len(probe)), float(starts[0])
    weights = np.ones_like(settings.delays) if settings.weights is None else settings.weights
    if weights.shape != settings.delays.shape or len(starts) not in (1, len(weights)):
        raise InputError("its delays, apodization and start times disagree on the number of transmits.")
    weights = np.where(np.isfinite(settings.delays), weights, 0)
    if not weights.any():
        raise InputError("no element fires in any of its transmits.")
    fires = np.count_nonzero(weights, axis=1) > 0
    if not fires.all():
        notes.append(f"{np.count_nonzero(~fires)} transmits fire no element, and are left out.")
        if settings.receivers and len(settings.receivers) == len(fires):
            settings.receivers = [settings.receivers[k] for k in np.flatnonzero(fires)]
    weights, starts = weights[fires], np.broadcast_to(starts, len(fires))[fires]
    # Times after the first time sample, which all transmits of a recipe share.
    delays = np.where(weights != 0, settings.delays[fires], np.nan) - starts[:, None]
    start = -float(np.nanmin(delays))
    delays += start
    receivers = _receivers(settings, len(delays), len(probe))
    for keys in _named_sequences(delays, weights, probe, speed, frequency):
        with suppress(InputError, ValueError):
            fired = _fire(keys, probe, speed)
            if np.allclose(fired.apodization, weights, 0, _SAME_WEIGHT):
                errors = fired.delays - delays
                if np.nanmax(abs(errors)) < _SAME_TIME / frequency:
                    return keys | receivers, start
                if np.max(np.nanmax(errors, 1) - np.nanmin(errors, 1)) < _SAME_TIME / frequency:
                    notes.append(
                        f'The transmits are of kind "{keys["kind"]}", but their records start at different '
                        "times after the first firing. Custom delays keep that timing."
                    )
                    break
    keys = {"kind": "custom", "delays_us": rounded((delays / US).round(9))}
    if (weights[weights != 0] != 1).any():
        keys["apodization"] = rounded(weights)
    return keys | receivers, start


def _fire(keys: Keys, probe: Probe, speed: float) -> Transmits:
    table = OneOf(SequenceTable).read(keys, "sequence", Path())
    assert isinstance(table, SequenceTable)
    table.check(probe)
    return table.draw(Draws(0, None), probe, speed)


def _named_sequences(
    delays: Array, weights: Array, probe: Probe, speed: float, frequency: float
) -> Iterator[Keys]:
    """Guesses, which the caller verifies."""
    firing, wavelength = weights != 0, speed / frequency
    used = np.flatnonzero(firing.any(0))
    if (firing.sum(1) == 1).all():
        order = firing.argmax(1).tolist()
        yield {"kind": "full-matrix"} | ({} if order == list(range(len(probe))) else {"elements": order})
        return
    subset = {} if len(used) == len(probe) else {"elements": used.tolist()}
    if not np.nanmax(delays) and (abs(weights[:, used]) == 1).all() and (weights < 0).any():
        yield {"kind": "hadamard"} | subset
    waves: list[Wave] = []
    for paths, own in zip(delays * speed, firing, strict=True):
        normal = probe.normals[own].mean(0)
        if np.linalg.norm(normal) < 0.1:
            return
        waves.append(
            fit_wave(probe.centers[own], normal / np.linalg.norm(normal), paths[own], None, wavelength)
        )
        if waves[-1].misfit > _SAME_TIME * wavelength or waves[-1].sign != waves[0].sign:
            return
    windows = [{} if name == "rectangular" else {"window": name} for name in WINDOWS]
    if not waves[0].sign:
        x, y, z = np.array([wave.axis for wave in waves]).T
        plane: Keys = {"kind": "plane", "angles_deg": rounded(np.degrees(np.arctan2(x, z)).round(5))}
        if (elevations := np.degrees(np.arcsin(y)).round(5)).any():
            plane["elevation_angles_deg"] = rounded(elevations)
        yield from (plane | window | subset for window in windows)
        yield plane | {"apodization": rounded(weights if np.ptp(weights, axis=0).any() else weights[0])}
        return
    kind, name = ("diverging", "sources_mm") if waves[0].sign > 0 else ("focused", "foci_mm")
    points = {"kind": kind, name: rounded((np.array([wave.origin for wave in waves]) / MM).round(4))}
    places = Steering(probe, used).places[:, 0] if not np.ptp(probe.centers[:, 1]) else np.zeros(len(used))
    pitch = np.ptp(places) / (len(used) - 1)
    apertures = [subset, {"aperture_mm": rounded(firing.sum(1).max() * pitch / MM, 6)}]
    yield from (points | window | aperture for aperture, window in product(apertures, windows))


def _receivers(settings: Settings, transmits: int, elements: int) -> Keys:
    rows = settings.receivers
    if not rows:
        return {}
    if any(not np.array_equal(row, rows[0]) for row in rows):
        if len(rows) == transmits and len(set(map(len, rows))) == 1:
            return {"receivers": np.array(rows).tolist()}
        settings.notes.append(
            "The receivers do not make one row of equal length per transmit. All of them receive."
        )
        rows = [np.unique(np.concatenate(rows))]
    return (
        {}
        if not len(rows[0]) or rows[0].tolist() == list(range(elements))
        else {"receivers": rows[0].tolist()}
    )
