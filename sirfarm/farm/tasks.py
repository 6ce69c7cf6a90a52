"""What a worker does with a block: draw, simulate, write. Nothing here knows of Dask."""

import socket
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sirfarm.data.blocks import BlockWriter
from sirfarm.data.format.layout import Layout, sample_values
from sirfarm.data.storage.interface import WriteSession
from sirfarm.engine.gpu.availability import GpuError, lasting_fault
from sirfarm.engine.marching.simulation import Instant, simulate_in_tissue
from sirfarm.engine.simulation import simulate_recordings
from sirfarm.errors import RunError
from sirfarm.farm.blas_threads import one_thread
from sirfarm.farm.clutter import clutter, cluttered
from sirfarm.farm.passes import Pass, batches, passes, reverberation_name
from sirfarm.farm.plan import Block, BlockResult, Plan
from sirfarm.farm.sample_regions import SampleRegion, fold
from sirfarm.phantom.scatterers import ALL_DEPTHS
from sirfarm.recipe.recipe import Recipe, Scan
from sirfarm.recipe.scanner.impairments import noise_parameter

# RF by sequence and frames: (frame, transmit, time, receiver). What stands still has None, and no first axis.
Sums = dict[tuple[str, range | None], np.ndarray]


class Summed(NamedTuple):
    sums: Sums
    backends: frozenset[str]  # that made them
    warnings: frozenset[str] = frozenset()


Echoes = Summed | str  # or why there are none


def simulate_region(recipe: Recipe, index: int, region: SampleRegion, backend: str = "cpu") -> Echoes:
    """The RF of one region of one sample."""
    try:
        with one_thread():
            raised: set[str] = set()
            sums = _simulate(recipe, recipe.draw(index, backend), raised.add, region)
            return Summed(sums, frozenset([backend]), frozenset(raised))
    except Exception as error:
        return describe_failure(error, backend)


def add_echoes(first: Echoes, second: Echoes) -> Echoes:
    if isinstance(first, str):
        return first
    if isinstance(second, str):
        return second
    sums = _add(first.sums, second.sums, reuse=False)
    return Summed(sums, first.backends | second.backends, first.warnings | second.warnings)


def make_sample(
    plan: Plan,
    index: int,
    echoes: Echoes | None = None,
    backend: str = "cpu",
    warn: Callable[[str], None] = warnings.warn,
) -> dict[str, Any]:
    """All that is stored of one sample, by its path in the store.

    `echoes` is the sum of its regions, where other tasks have simulated those.
    """
    recipe = plan.recipe
    if isinstance(echoes, str):
        raise RegionError(echoes)
    scan, backends = recipe.draw(index, backend), {backend}
    if echoes is None:
        sums = fold(plan.regions, partial(_simulate, recipe, scan, warn), partial(_add, reuse=True))
    else:
        sums = dict(echoes.sums)
        for warning in echoes.warnings:
            warn(warning)
        backends = {*echoes.backends, *(backends if recipe.has_images else ())}
    rf: dict[str, np.ndarray] = {}
    twins = list(scan.twins.values())
    unshared = [twin for twin in twins if echoes is None and twins.count(twin) == 1]
    for twin in scan.fired():
        frames = _frames(sums, twin, recipe.frames, reuse=echoes is None)
        names = [name for name in scan.twins if scan.twins[name] == twin]
        receive = partial(_receive, scan, reuse=twin in unshared)
        rf |= {name: receive(name, frames) for name in names if not scan.chains[name].reverberation}
        if (apart := reverberation_name(scan, twin)) != twin and any(name == apart for name, _ in sums):
            frames = frames + _frames(sums, apart, recipe.frames, reuse=echoes is None)
        rf |= {name: receive(name, frames) for name in names if scan.chains[name].reverberation}
        del frames  # or a degraded sequence would be held twice
    every_frame = {name: np.broadcast_to(a, (recipe.frames, *a.shape[1:])) for name, a in rf.items()}
    return sample_values(recipe, scan, rf, recipe.render_labels(scan, every_frame), backends, unshared)


def run_block(
    plan: Plan,
    folder: WriteSession,
    layout: Layout,
    block: Block,
    summed: Mapping[int, Echoes] | None = None,
    backend: str = "cpu",
) -> BlockResult:
    """Write a block's files. A sample that fails is left out; a failure to write or of the GPU is raised."""
    result = BlockResult()
    with one_thread(), BlockWriter(folder, layout, block.number) as writer:
        for index in sorted((*block.make, *block.keep)):
            if index in block.keep and writer.keep(index):
                continue
            try:
                values = make_sample(plan, index, (summed or {}).get(index), backend, result.notes.append)
            except Exception as error:
                result.failures[index] = describe_failure(error, backend)
            else:
                result.rows[index] = writer.write(index, values)
                del values  # or two samples' RF would be held at once
        if result.rows:
            writer.commit()
    return result


class RegionError(Exception):
    """One of a sample's regions failed."""


def _simulate(recipe: Recipe, scan: Scan, warn: Callable[[str], None], region: SampleRegion) -> Sums:
    sums: Sums = {}
    for batch in batches(passes(recipe, scan, region), len(recipe.probe)):
        for own, rf in zip(batch, batch_echoes(recipe, batch, scan.backend, warn), strict=True):
            _keep(sums, scan, region.frames, own, rf)
    if region.still and region.depths[0] == ALL_DEPTHS[0]:
        for twin, recording, reverberation in cluttered(scan):
            more: Sums = {(reverberation_name(scan, twin), None): clutter(scan, recording, reverberation)}
            sums = _add(sums, more, reuse=True)
    return sums


def batch_echoes(
    recipe: Recipe, batch: list[Pass], backend: str, warn: Callable[[str], None]
) -> list[list[np.ndarray]]:
    """The RF of each pass's recordings."""
    instants = [
        Instant(
            list(own.recordings.values()),
            own.scatterers.positions,
            own.scatterers.amplitudes,
            own.scatterers.powers,
        )
        for own in batch
    ]
    conditions, workload = batch[0].conditions, batch[0].workload
    if conditions.medium.tissue is not None:
        return simulate_in_tissue(recipe.probe, instants, conditions, workload, backend, warn)
    ((recordings, positions, amplitudes, powers),) = instants
    return [
        simulate_recordings(
            recipe.probe,
            recordings,
            positions,
            amplitudes,
            conditions,
            workload,
            backend=backend,
            warn=warn,
            scattering_powers=powers,
        )
    ]


def _keep(sums: Sums, scan: Scan, frames: range, done: Pass, rf: list[np.ndarray]) -> None:
    for name, echoes in zip(done.recordings, rf, strict=True):
        key = name, None if done.frame is None else frames
        if key not in sums and done.transmit is None and (done.frame is None or len(frames) == 1):
            sums[key] = echoes if done.frame is None else echoes[None]
            continue
        if key not in sums:
            shape = len(scan.recordings[name.partition("+")[0]].transmits), *echoes.shape[1:]
            sums[key] = np.zeros(shape if done.frame is None else (len(frames), *shape), echoes.dtype)
        frame = sums[key] if done.frame is None else sums[key][frames.index(done.frame)]
        first = done.transmit or 0
        frame[first : first + len(echoes)] += echoes


def _add(first: Sums, second: Sums, *, reuse: bool) -> Sums:
    shared = (key for key in first if key in second)
    return first | second | {k: np.add(first[k], second[k], out=first[k] if reuse else None) for k in shared}


def _frames(sums: Sums, name: str, frames: int, *, reuse: bool) -> np.ndarray:
    """A sequence's frames, or one for all if nothing moves. They leave `sums`, so as not to be held twice."""
    still = sums.pop((name, None), None)
    spans = [span for own, span in sums if own == name and span is not None]
    if still is not None and not spans:
        return still[None]
    if reuse and spans == [range(frames)]:
        rf = sums.pop((name, spans[0]))
    else:
        rf = np.zeros((frames, *sums[name, spans[0]].shape[1:]), sums[name, spans[0]].dtype)
        for span in spans:
            rf[span.start : span.stop] = sums.pop((name, span))
    if still is not None and still.any():
        rf += still
    return rf


def _receive(scan: Scan, name: str, echoes: np.ndarray, *, reuse: bool) -> np.ndarray:
    chain, frames = scan.chains[name], scan.setting.frames
    rf, level = chain.receive(echoes, scan.recordings[name], scan.conditions, frames, reuse=reuse)
    if chain.noise is not None:
        scan.parameters[noise_parameter(name)] = np.array(level)
    return rf


def describe_failure(error: Exception, backend: str) -> str:
    """Why a sample failed. If every later one would fail too, the run is stopped instead."""
    if backend == "gpu" and (fault := lasting_fault()):
        raise RunError(
            f"The GPU of a worker on {socket.gethostname()} failed, and its process cannot use it again "
            f"({fault}). What is done is kept, and with new workers the same command resumes."
        ) from error
    if isinstance(error, GpuError):
        raise error
    return f"{type(error).__name__}: {error}"
