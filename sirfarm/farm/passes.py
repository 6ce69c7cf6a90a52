"""The calls of the engine that one region of a sample needs."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sirfarm.farm.sample_regions import SampleRegion
from sirfarm.model.recording import Conditions, Recording, Workload
from sirfarm.phantom.phantom import Scatterers
from sirfarm.phantom.regions import Box
from sirfarm.phantom.scatterers import ALL_DEPTHS, Depths
from sirfarm.recipe.recipe import Recipe, Scan

_BATCH_BYTES = 600e6  # of the full matrices and scatterers that share a march
_BYTES_PER_SCATTERER = 200


class Pass(NamedTuple):
    """Scatterers whose RF adds to that of each recording's name, in a frame or with None in all frames."""

    conditions: Conditions
    recordings: dict[str, Recording]
    scatterers: Scatterers
    workload: Workload | None
    frame: int | None
    transmit: int | None = None  # the only one that the recordings hold


def reverberation_name(scan: Scan, twin: str) -> str:
    """Where a sequence's reverberation is summed: apart only if a twin needs the echoes without it."""
    return twin if all(scan.reverberations(twin)) else f"{twin}+reverberation"


def passes(recipe: Recipe, scan: Scan, region: SampleRegion) -> Iterator[Pass]:
    if region.still:
        first = Pass(scan.conditions, scan.fired(), scan.still(region.depths), recipe.still_workload, None)
        yield from _at_instant(scan, first, 0.0, region.depths)
    setting, fired = scan.setting, scan.fired()
    for frame in region.frames if scan.phantom.moves else ():
        for (delay, transmit), names in _instants(scan).items():
            time, recordings = float(setting.times[frame]) + delay, {name: fired[name] for name in names}
            diffuse = scan.phantom.scatterers(setting.probe, setting.margin, region.depths, time, moving=True)
            first = Pass(scan.conditions, recordings, diffuse, recipe.moving_workload, frame, transmit)
            yield from _at_instant(scan, first, time, region.depths)


def batches(every: Iterable[Pass], elements: int) -> Iterator[list[Pass]]:
    """Passes through the same tissue, as many as fit in memory. One through a uniform medium is alone."""
    batch: list[Pass] = []
    held = 0.0
    for own in every:
        if own.conditions.medium.tissue is None:
            yield [own]
            continue
        size = 2.5 * elements**2 * max(r.time_samples for r in own.recordings.values())
        size += _BYTES_PER_SCATTERER * len(own.scatterers.amplitudes)
        if batch and (own.conditions.medium is not batch[0].conditions.medium or held + size > _BATCH_BYTES):
            yield batch
            batch, held = [], 0.0
        batch.append(own)
        held += size
    if batch:
        yield batch


def typical_passes(scan: Scan, workload: Workload, moving: bool) -> Iterator[tuple[int, Pass]]:
    """Each kind of pass of one frame and its number. They hold only the scatterers of boundaries."""
    fired, none = scan.fired(), Scatterers.joined([])
    together = {name: own for name, own in fired.items() if not (moving and name in scan.intervals)}
    kinds = [(len(own.transmits), {name: own}, 0) for name, own in fired.items() if name not in together]
    for number, recordings, transmit in [(1, together, None), *kinds]:
        first = Pass(scan.conditions, recordings, none, workload, 0 if moving else None, transmit)
        yield from ((number, own) for own in _at_instant(scan, first, 0.0, ALL_DEPTHS))


def workload_of(scatterers: Scatterers) -> Workload:
    box = Box.around(scatterers.positions)
    return Workload(
        (tuple(box.low.tolist()), tuple(box.high.tolist())), len(scatterers.amplitudes), samples=1
    )


def _instants(scan: Scan) -> dict[tuple[float, int | None], list[str]]:
    """The sequences that fire at each delay after a frame's instant: one transmit, or with None all."""
    found: dict[tuple[float, int | None], list[str]] = {}
    for name, recording in scan.fired().items():
        if name in scan.intervals:
            for transmit in range(len(recording.transmits)):
                found.setdefault((transmit * scan.intervals[name], transmit), []).append(name)
        else:
            found.setdefault((0.0, None), []).append(name)
    return found


def _at_instant(scan: Scan, plain: Pass, time: float, depths: Depths) -> Iterator[Pass]:
    """A pass that lacks boundaries, split by medium and with the boundaries added."""
    for conditions, fired in scan.simulations(time):
        recordings = {
            name: own if plain.transmit is None else own.of_transmits([plain.transmit])
            for name, own in fired.items()
            if name in plain.recordings
        }
        if recordings:
            own = plain._replace(conditions=conditions, recordings=recordings)
            yield from _with_boundaries(scan, own, time, depths)


def _with_boundaries(scan: Scan, plain: Pass, time: float, depths: Depths) -> Iterator[Pass]:
    if (reflections := scan.reflections) is None:
        yield plain
        return
    moving, uniform, recordings = (
        plain.frame is not None,
        plain.conditions.medium.tissue is None,
        plain.recordings,
    )
    sheets, later = [reflections.direct(time, moving, depths)], Scatterers.joined([])
    bouncing = {reverberation_name(scan, n): r for n, r in recordings.items() if any(scan.reverberations(n))}
    if bouncing:
        later = reflections.multiples(time, moving, depths, uniform=uniform)
    if shared := bouncing.keys() == recordings.keys():
        sheets.append(later)
    apart = plain._replace(workload=None)
    if uniform:  # sheets need other tiles than speckle, but in tissue they share its march
        yield plain
        if len((joined := Scatterers.joined(sheets)).amplitudes):
            yield apart._replace(scatterers=joined)
    else:
        yield plain._replace(scatterers=Scatterers.joined([plain.scatterers, *sheets]))
    if not shared and len(later.amplitudes):
        yield apart._replace(recordings=bouncing, scatterers=later)
