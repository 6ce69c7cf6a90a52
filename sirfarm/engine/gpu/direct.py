"""The direct route on a device."""

from typing import NamedTuple

import numpy as np

from sirfarm.engine.cpu.firings import Firings
from sirfarm.engine.cpu.sirs import quadrature_of
from sirfarm.engine.gpu.device import BUNDLE, SEGMENT, SOURCES, THREADS, Device, blocks
from sirfarm.engine.gpu.tables import Geometry, Rows, bundled, firing_table, node_counts, sir_tables
from sirfarm.engine.pulse_echo.direct_route import spatial_order
from sirfarm.engine.pulse_echo.postprocess import Postprocessor
from sirfarm.engine.pulse_echo.problem import Problem
from sirfarm.engine.pulse_echo.route_choice import direct_batch
from sirfarm.engine.pulse_echo.time_axis import TimeAxis
from sirfarm.engine.spline import EMPHASIS, TAPS
from sirfarm.model.checks import Array

_SIRS, _DIRECT = SOURCES / "sirs.cu", SOURCES / "direct.cu"
_BUSY_TRACES = 4096  # with fewer, the scatterers are dealt into shares that are summed side by side
_MAX_SHARES = 32
_MAX_BEAMS = 4096  # at once; they run along an axis of the grid


class _Tables(NamedTuple):
    geometry: Geometry
    rows: Rows  # (bundle, slot)
    amplitudes: Array
    listening: Array  # the slot of each receiver
    firings: list[Firings]  # for each set of beams


class Direct:
    """Plans on the host when it is made."""

    def __init__(self, problem: Problem, time_axis: TimeAxis, positions: Array, amplitudes: Array) -> None:
        self._problem, self._time_axis, self._scatterers = problem, time_axis, len(positions)
        order, quadrature = spatial_order(positions), quadrature_of(problem.aperture, problem.band)
        points, amplitudes = bundled(positions[order], amplitudes[order], blocks(len(order), BUNDLE))
        slots = np.unique(np.concatenate([problem.receivers, *(beam.elements for beam in problem.beams)]))
        counts = node_counts(quadrature, points, slots)
        bundles, elements = np.repeat(np.arange(len(points)), len(slots)), np.tile(slots, len(points))
        step = min(direct_batch(problem, time_axis), _MAX_BEAMS)
        self._sets = [problem.beams[first : first + step] for first in range(0, len(problem.beams), step)]
        self._slots = len(slots)
        self._width = int(problem.aperture.diameter * time_axis.per_metre) + TAPS + 2
        self._tables = _Tables(
            *sir_tables(
                quadrature,
                time_axis.per_metre,
                points,
                bundles,
                elements,
                counts.reshape(-1, *counts.shape[2:]),
            ),
            amplitudes.astype(problem.dtype),
            np.searchsorted(slots, problem.receivers).astype(np.int32),
            [firing_table(beams, time_axis.rate, slots, problem.dtype) for beams in self._sets],
        )

    def write_rf(self, device: Device, room: int, out: list[Array]) -> None:
        problem, tables = self._problem, device.upload(self._tables)
        for beams, firings, on_host in zip(self._sets, tables.firings, self._tables.firings, strict=True):
            traces = self._traces(device, room, tables, firings, int(on_host.delays.max()))
            postprocessor = Postprocessor(self._time_axis, traces.shape[-1], device.library)
            postprocessor.add_beams(beams, traces, problem.receivers, problem.recordings, out)

    def _traces(self, device: Device, room: int, tables: _Tables, firings: Firings, latest: int) -> Array:
        """Of shape (beam, receiver, time). The last element fires `latest` samples after the first."""
        xp, time_axis, slots, width = device.xp, self._time_axis, self._slots, self._width
        beams, receivers, bundles = (
            len(firings.bounds) - 1,
            len(tables.listening),
            len(tables.geometry.points),
        )
        across = float(np.linalg.norm(np.ptp(self._problem.probe._face.bounds, axis=0))) * time_axis.per_metre
        length, samples = int(across) + latest + 2 * TAPS + 4, time_axis.length + latest
        shares = max(1, min(_BUSY_TRACES // (beams * receivers), _MAX_SHARES, bundles))
        totals = xp.zeros((shares, beams, receivers, samples), np.float64)

        each = BUNDLE * (slots * (width + 2) + beams * (length + 2)) * device.real.itemsize
        step = max(1, min(room // each, bundles))
        sirs = xp.empty((step, slots, BUNDLE, width), device.real)
        fields = xp.empty((step * BUNDLE, beams, length), device.real)
        extents = tuple(xp.empty((2, step, slots, BUNDLE), np.int32))  # first sample and length of each SIR
        spans = tuple(xp.empty((2, step * BUNDLE, beams), np.int32))  # and of each field
        for first in range(0, bundles, step):
            count = min(step, bundles - first)
            scatterers = min(count * BUNDLE, self._scatterers - first * BUNDLE)
            rows = tables.rows.within(slice(first * slots, (first + count) * slots))
            responses = (sirs, *extents, slots, width)
            device.launch(
                _SIRS,
                "trimmed_sirs",
                (count * slots,),
                (BUNDLE,),
                *tables.geometry,
                *rows,
                width,
                sirs,
                *extents,
            )
            device.launch(
                _DIRECT,
                "field_spans",
                (count, beams),
                (BUNDLE,),
                *firings[:3],
                *extents,
                slots,
                length,
                *spans,
            )
            device.launch(
                *(_DIRECT, "sum_fields", (scatterers, beams, blocks(length, SEGMENT - 1)), (THREADS,)),
                *(*firings, tables.geometry.pieces, *responses),
                *(tables.amplitudes[first * BUNDLE :], EMPHASIS, *spans, length, fields),
            )
            device.launch(
                *(_DIRECT, "add_echoes", (beams * receivers, shares, blocks(samples, SEGMENT)), (THREADS,)),
                *(fields, *spans, beams, length, *responses, tables.listening, receivers),
                *(first, scatterers, time_axis.first, samples, totals),
            )
        return totals.sum(0)
