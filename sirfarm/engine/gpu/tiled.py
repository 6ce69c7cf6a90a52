"""The tiled routes on a device."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from sirfarm.engine import spline
from sirfarm.engine.cpu.firings import Firings
from sirfarm.engine.gpu.device import ALIGNMENT, BUNDLE, SEGMENT, SOURCES, THREADS, Device, blocks
from sirfarm.engine.gpu.groups import Bundles, Group, Shape, bundles_of, grouped, sorted_tiles
from sirfarm.engine.gpu.tables import Geometry, firing_table
from sirfarm.engine.pulse_echo.beams import Beam
from sirfarm.engine.pulse_echo.postprocess import Postprocessor
from sirfarm.engine.pulse_echo.problem import Problem
from sirfarm.engine.pulse_echo.tiling import Tiling
from sirfarm.engine.pulse_echo.time_axis import TimeAxis
from sirfarm.engine.pulse_echo.transmit_synthesis import FullMatrix
from sirfarm.engine.spline import EMPHASIS, TAPS
from sirfarm.model.checks import Array

_SIRS, _TILES = SOURCES / "sirs.cu", SOURCES / "tiles.cu"
_PACKERS = 8  # as in tiles.cu
MAX_TRACES = 2**15  # in one sweep of beams


class _Sweep(NamedTuple):
    """One pass over the tiles, for a set of beams. With no firings, each element is a beam."""

    firings: Firings | None
    begins: Array  # (tile, beam): when each one's rows begin
    lengths: Array  # (tile,): of its rows
    places: Array  # (tile,): of its rows, among those of all tiles
    owners: Array  # (trace, 2): its beam and its receiver
    samples: int  # in a trace
    extents: list[tuple[int, int, int]]  # for each group: the length of its rows, their place, their end


class _Tables(NamedTuple):
    geometry: Geometry  # its points, and the amplitudes, are as they were given until the device packs them
    amplitudes: Array
    bundles: Bundles
    groups: list[Group]
    transforms: list[tuple[Array, Array]]  # for each group
    senders: Array
    receivers: Array
    fired: Array  # (tile, sender): when its SIRs begin
    heard: Array  # (tile, receiver): the same, from the first sample of a trace
    sweeps: list[_Sweep]


class Tiled:
    """Plans on the host when it is made. With `pairs` it sums the full matrix, and otherwise the beams."""

    def __init__(
        self,
        problem: Problem,
        time_axis: TimeAxis,
        tiling: Tiling,
        positions: Array,
        amplitudes: Array,
        *,
        pairs: bool,
    ) -> None:
        self._problem, self._time_axis = problem, time_axis
        senders = receivers = np.arange(len(problem.probe))
        self._sets: list[Sequence[Beam]] = []
        if not pairs:
            senders, receivers = (
                np.unique(np.concatenate([b.elements for b in problem.beams])),
                problem.receivers,
            )
            step = max(1, MAX_TRACES // len(receivers))
            self._sets = [problem.beams[first : first + step] for first in range(0, len(problem.beams), step)]
        firings = [firing_table(beams, time_axis.rate, senders, problem.dtype) for beams in self._sets]
        positions, self._mirrored = np.require(positions, float, ["C", "W"]), tiling.mirrored
        tiles, order, slices = sorted_tiles(problem, time_axis, tiling, positions)
        starts = np.array([tile.skeleton.starts for tile in tiles]) * time_axis.per_metre
        fired = starts[:, senders]
        timings = [_timing(table, fired) for table in firings] or [(fired, np.zeros(len(tiles), int))]
        beams, span = timings[0][0].shape[1], max(int(spans.max()) for _, spans in timings)

        def expanded(shape: Shape) -> int:
            halves = 2 * shape.window * shape.rank * (2 * len(senders) + 4 * shape.rank)
            return halves + (len(receivers) + shape.rank) * beams * (2 * shape.window + span)

        groups, nodes = grouped(tiles, time_axis.per_metre, expanded)
        aperture, pieces = problem.aperture, spline.pieces(problem.dtype)
        geometry = Geometry(
            positions, aperture.frames, nodes, pieces, float(time_axis.per_metre), aperture.soft
        )
        scatterers: tuple[Geometry, Array, Bundles]
        scatterers = geometry, amplitudes.astype(problem.dtype), bundles_of(tiles, groups, order, slices)
        sweeps = [
            _sweep(table, begins, spans, groups, len(receivers), time_axis)
            for table, (begins, spans) in zip_longest(firings, timings)
        ]
        transforms = [_transforms(group.shape.window, problem.dtype) for group in groups]
        heard = starts[:, receivers] - time_axis.first
        self._tables = _Tables(*scatterers, groups, transforms, senders, receivers, fired, heard, sweeps)

    def write_rf(self, device: Device, room: int, out: list[Array]) -> None:
        problem, tables = self._problem, _packed(device, device.upload(self._tables), self._mirrored)
        if not self._sets:
            i, j = np.indices((len(problem.probe),) * 2)
            index = np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)
            traces = _traces(device, room, tables, tables.sweeps[0])
            matrix = FullMatrix(
                Postprocessor(self._time_axis, traces.shape[1], device.library), traces, index
            )
            del traces
            matrix.write_rf(problem.recordings, out)
        for beams, sweep in zip(self._sets, tables.sweeps, strict=False):
            traces = _traces(device, room, tables, sweep).reshape(len(beams), -1, sweep.samples)
            postprocessor = Postprocessor(self._time_axis, sweep.samples, device.library)
            postprocessor.add_beams(beams, traces, problem.receivers, problem.recordings, out)


def _packed(device: Device, tables: _Tables, mirrored: bool) -> _Tables:
    count, xp = len(tables.bundles.firsts), device.xp
    points, amplitudes = xp.empty((count, 3, BUNDLE), np.float64), xp.empty((count, BUNDLE), device.real)
    device.launch(
        *(_SIRS, "pack_bundles", (count,), (BUNDLE,)),
        *(tables.geometry.points, tables.amplitudes, mirrored, *tables.bundles[:3], points, amplitudes),
    )
    return tables._replace(geometry=tables.geometry._replace(points=points), amplitudes=amplitudes)


def _timing(firings: Firings, fired: Array) -> tuple[Array, Array]:
    """When each beam reaches each tile, and for each tile the most samples that a beam adds to its echoes."""
    begins, spans = np.empty((len(fired), len(firings.bounds) - 1)), np.empty(len(fired), int)
    step = max(1, 2**17 // len(firings.delays))
    for own in (slice(first, first + step) for first in range(0, len(fired), step)):
        times = firings.delays + fired[own].take(firings.elements, 1)
        begins[own] = np.floor(np.minimum.reduceat(times, firings.bounds[:-1], 1))
        spans[own] = (np.maximum.reduceat(times, firings.bounds[:-1], 1) - begins[own]).max(1) + TAPS
    return begins, spans


def _sweep(
    firings: Firings | None,
    begins: Array,
    spans: Array,
    groups: list[Group],
    receivers: int,
    time_axis: TimeAxis,
) -> _Sweep:
    (count, beams), extents, place = begins.shape, [], 0
    lengths, places = np.empty(count, np.int32), np.empty(count, np.int64)
    for group in groups:
        lengths[group.tiles] = length = 2 * group.shape.window + int(spans[group.tiles].max())
        size, tiles = receivers * beams * length, len(group.expand)
        places[group.tiles] = place + size * np.arange(tiles)
        extents.append((length, place, place + size * tiles))
        place += ALIGNMENT * blocks(size * tiles, ALIGNMENT)
    owners = np.argwhere(np.tri(beams) if firings is None else np.ones((beams, receivers)))
    samples = time_axis.length + (0 if firings is None else int(firings.delays.max()))
    return _Sweep(firings, begins, lengths, places, owners.astype(np.int32), samples, extents)


@lru_cache(maxsize=64)
def _transforms(window: int, dtype: type) -> tuple[Array, Array]:
    """A SIR's spectrum (real or imaginary and frequency, time), and the way back (frequency, time).

    Over the period of an echo, the frequencies are (k + ½) / period, of which none is a special case.
    """
    turn = 1j * np.pi * (np.arange(window)[:, None] + 0.5) / window
    forward = np.exp(-turn * np.arange(window))
    back = (1 - EMPHASIS * np.exp(-turn)) * np.exp(turn * np.arange(2 * window)) / window
    return np.r_[forward.real, forward.imag].astype(dtype), back.astype(np.result_type(dtype, np.complex64))


def _traces(device: Device, room: int, tables: _Tables, sweep: _Sweep) -> Array:
    """Of shape (trace, time). The rows of as many groups as fit the room are added in one launch."""
    xp, batches = device.xp, list(_batches(sweep, room // device.real.itemsize))
    traces = xp.zeros((len(sweep.owners), sweep.samples), device.real)
    rows = xp.empty(max(sweep.extents[b[-1]][2] - sweep.extents[b[0]][1] for b in batches), device.real)
    for batch in batches:
        base = sweep.extents[batch[0]][1]
        for index in batch:
            group, (length, place, end) = tables.groups[index], sweep.extents[index]
            echoes = _echoes(device, tables, group, *tables.transforms[index])
            fields = _fields(device, tables, sweep, group, echoes, length)
            own = rows[place - base : end - base].reshape(len(fields), len(tables.receivers), -1)
            xp.matmul(xp.take(group.expand, tables.receivers, axis=1), fields, out=own)
        tiles = slice(tables.groups[batch[0]].tiles.start, tables.groups[batch[-1]].tiles.stop)
        device.launch(
            *(_TILES, "add_tiles", (len(traces), blocks(sweep.samples, SEGMENT)), (THREADS,)),
            *(rows, sweep.places[tiles], sweep.lengths[tiles], tiles.stop - tiles.start),
            *(sweep.begins[tiles], sweep.begins.shape[1], tables.heard[tiles], len(tables.receivers)),
            *(sweep.owners, tables.geometry.pieces, sweep.samples, traces),
        )
    return traces


def _batches(sweep: _Sweep, values: int) -> Iterator[range]:
    first = 0
    for index, (_, _, end) in enumerate(sweep.extents):
        if index > first and end - sweep.extents[first][1] > values:
            yield range(first, index)
            first = index
    yield range(first, len(sweep.extents))


def _echoes(device: Device, tables: _Tables, group: Group, forward: Array, back: Array) -> Array:
    """Between all pairs of each skeleton: (tile, slot, slot and time)."""
    xp, tiles, (window, rank, bundles) = device.xp, len(group.expand), group.shape
    sirs = xp.empty((window, tiles * rank * bundles * BUNDLE), device.real)
    device.launch(
        *(_SIRS, "window_sirs", (tiles * rank * bundles,), (BUNDLE,)),
        *(tables.geometry.points[group.bundles], *tables.geometry[1:], tables.bundles.runs[group.bundles]),
        *(group.elements, group.origins, group.ranges, *group.ranges.shape[1:4], bundles, window, sirs),
    )
    left = xp.empty((window * tiles, rank, bundles * BUNDLE), device.complex)
    right = xp.empty((window * tiles, bundles * BUNDLE, rank), device.complex)
    device.launch(
        *(_TILES, "pack_spectra", (window * tiles * bundles, blocks(rank, BUNDLE)), (BUNDLE, _PACKERS)),
        *(forward @ sirs, tables.amplitudes[group.bundles], tiles, rank, bundles, left, right),
    )
    echoes = (left @ right).reshape(window, -1).T @ back
    return xp.ascontiguousarray(echoes.real).reshape(tiles, rank, -1)


def _fields(
    device: Device, tables: _Tables, sweep: _Sweep, group: Group, echoes: Array, length: int
) -> Array:
    """What each skeleton hears of each beam: (tile, slot, beam and time)."""
    xp, (tiles, rank, _), period = device.xp, echoes.shape, 2 * group.shape.window
    halves = (xp.take(group.expand, tables.senders, axis=1) @ echoes).reshape(tiles, -1, rank, period)
    if sweep.firings is None:
        return xp.ascontiguousarray(halves.swapaxes(1, 2)).reshape(tiles, rank, -1)
    beams = sweep.begins.shape[1]
    fields = xp.empty((tiles, rank, beams * length), device.real)
    device.launch(
        *(_TILES, "steer_halves", (tiles * rank, beams, blocks(length, SEGMENT)), (THREADS,)),
        *(*sweep.firings, tables.geometry.pieces, halves, len(tables.senders), rank, period),
        *(tables.fired[group.tiles], sweep.begins[group.tiles], length, fields),
    )
    return fields
