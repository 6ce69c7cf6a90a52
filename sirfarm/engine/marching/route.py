"""The marched route, from scatterers to RF: march through a layer of tiles, then sum their echoes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sirfarm.engine import spline
from sirfarm.engine.accuracy import Band
from sirfarm.engine.cpu.sirs import quadrature_of
from sirfarm.engine.marching.band import EchoBand
from sirfarm.engine.marching.echoes import PairTraces, Responses, TileEchoes
from sirfarm.engine.marching.frame import Frame
from sirfarm.engine.marching.layout import Layout, Tile, slice_around
from sirfarm.engine.marching.march import Layer, Marcher
from sirfarm.engine.marching.operations import CHUNK, Operations
from sirfarm.engine.marching.resolution import Resolution
from sirfarm.engine.pulse_echo.postprocess import Postprocessor
from sirfarm.engine.pulse_echo.problem import Problem
from sirfarm.engine.pulse_echo.scattering import scattered
from sirfarm.engine.pulse_echo.time_axis import TraceFormat, time_axis_for
from sirfarm.engine.pulse_echo.transmit_synthesis import FullMatrix
from sirfarm.model.checks import Array
from sirfarm.model.face import bounding_box


class Scatterers(NamedTuple):
    positions: Array
    amplitudes: Array
    powers: Array  # of frequency, beyond what the last stage applies to all
    frames: Array  # which of the results each one belongs to

    def only(self, chosen: Array) -> "Scatterers":
        return self if chosen.all() else Scatterers(*(column[chosen] for column in self))


class MarchedRoute:
    """The plan is made on the host, and `write_rf` does the work with any `Operations`."""

    def __init__(self, problem: Problem, scatterers: Scatterers, resolution: Resolution) -> None:
        self._problem, self._scatterers, self._resolution = problem, scatterers, resolution
        probe, medium, positions = problem.probe, problem.conditions.medium, scatterers.positions
        steepest = scattered(
            problem.recordings, float(scatterers.powers.max()), medium.reference_frequency or 1
        )
        pulses, speed = (
            [recording.pulse for recording in (*problem.recordings, *steepest)],
            medium.sound_speed,
        )
        self._pulses = pulses
        self._band = band = EchoBand.of(pulses, resolution.band_error)
        self._wavelength = wavelength = speed / max(pulse.center_frequency for pulse in pulses)
        frame, self._sources = Frame.of(probe), probe.centers[:, ::2]
        u, v = frame.coordinates(positions[:, 0], positions[:, 2])
        self._places = np.c_[v, u, positions[:, 1]]
        cell = bounding_box(self._places)
        self._tissue = slice_around(medium, frame, self._sources, cell, wavelength, resolution)
        coda = resolution.coda * wavelength / speed + band.ringing
        self._layout = layout = Layout(
            problem.aperture, self._tissue, self._sources, cell, resolution.tile * wavelength, coda
        )
        count = int(np.ceil(2 * layout.window * band.end / CHUNK)) * CHUNK
        self._period = count / band.end
        layout.window = self._period / 2
        self._frequencies = (np.arange(count).reshape(-1, CHUNK) + 0.5) / self._period
        self._tiles = layout.tiles(self._places)
        starts = [tile.nearest / speed + tile.delays for layer in self._tiles for tile in layer]
        rate = band.end / spline.USABLE_BAND
        span = 2 * float(np.min(starts)), 2 * float(np.max(starts)) + self._period
        traces = TraceFormat(rate, span, lambda s, rate: band.response(s * rate / (2j * np.pi)))
        self._time_axis = time_axis_for(traces, problem.recordings, problem.conditions)

    def write_rf(self, operations: Operations, out: Sequence[list[Array]]) -> None:
        """`out` holds the RF of each recording, for each frame."""
        time_axis, frequencies = self._time_axis, self._frequencies
        spectrum = self._band.low_pass(frequencies)
        pairs = PairTraces(
            len(self._sources), frequencies, spectrum, time_axis.rate, self._period, operations
        )
        xp = operations.library.xp
        traces = [xp.zeros((pairs.count, time_axis.length), np.float32) for _ in out]
        self._add_layers(operations, pairs, traces)
        postprocessor = Postprocessor(time_axis, time_axis.length, operations.library)
        for frame in out:
            results = frame if xp is np else [xp.zeros(rf.shape, rf.dtype) for rf in frame]
            FullMatrix(postprocessor, traces.pop(0), pairs.index).write_rf(self._problem.recordings, results)
            frame[:] = map(operations.host, results)

    def _add_layers(self, operations: Operations, pairs: PairTraces, traces: list[Array]) -> None:
        tissue, resolution, medium = self._tissue, self._resolution, self._tissue.medium
        depths = [tissue.frame.depth(v) - tissue.frame.depth(tissue.v[0]) for v in tissue.v]
        weights = self._band.weights(self._frequencies, medium, depths)
        marchers = [
            Marcher(tissue, self._sources, chunk, self._wavelength, weight, resolution, operations)
            for chunk, weight in zip(self._frequencies, weights, strict=True)
        ]
        responses, errors = self._responses(operations), resolution.basis_error / weights**0.75
        for v, tiles in zip(self._layout.layers, self._tiles, strict=True):
            layer = Layer(tissue, v, resolution.sampling * self._wavelength)
            factors = [marcher.cross(layer, keep=bool(tiles)) for marcher in marchers]
            for tile in tiles:
                kept = [own for own in factors if own is not None]
                echoes = TileEchoes(tile, self._layout, kept, responses, errors, operations)
                self._add_tile(tile, echoes, pairs, traces)

    def _add_tile(self, tile: Tile, echoes: TileEchoes, pairs: PairTraces, traces: list[Array]) -> None:
        (positions, amplitudes, powers, frames), medium = self._scatterers, self._tissue.medium
        for frame in np.unique(frames[tile.members]):
            own = tile.members[frames[tile.members] == frame]
            gains = None
            if powers[own].any():
                gains = (self._frequencies[..., None] / medium.reference_frequency) ** powers[own]
            factors = echoes.of(positions[own], self._places[own], amplitudes[own], gains)
            flights = tile.nearest / medium.sound_speed
            pairs.add(traces[frame], self._time_axis.first, factors, flights, tile.delays)

    def _responses(self, operations: Operations) -> Responses:
        problem, speed = self._problem, self._tissue.medium.sound_speed
        band = Band.of(self._pulses, speed, self._resolution.sir_error)
        rate = max(band.per_metre(0.5) * speed, self._band.end / spline.USABLE_BAND)
        reach = max(float((tile.farthest - tile.nearest).max()) for layer in self._tiles for tile in layer)
        return Responses(
            quadrature_of(problem.aperture, band), self._frequencies, rate, speed, reach, operations
        )
