"""The marched route, from scatterers to RF: march through a layer of tiles, then sum their echoes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sirfarm.engine import spline
from sirfarm.engine.accuracy import MOMENT_SHARE, Band
from sirfarm.engine.cpu.expand import WIDE
from sirfarm.engine.cpu.moments import Accuracy
from sirfarm.engine.cpu.sirs import quadrature_of
from sirfarm.engine.marching.band import EchoBand
from sirfarm.engine.marching.echoes import ElementSirs, PairTraces, TileEchoes
from sirfarm.engine.marching.frame import Frame
from sirfarm.engine.marching.layout import Layout, Tile
from sirfarm.engine.marching.operations import Operations
from sirfarm.engine.marching.resolution import Resolution
from sirfarm.engine.marching.tissue_slice import slice_around
from sirfarm.engine.marching.wavefield import Wavefield
from sirfarm.engine.pulse_echo.postprocess import Postprocessor
from sirfarm.engine.pulse_echo.problem import Problem
from sirfarm.engine.pulse_echo.scattering import scattered
from sirfarm.engine.pulse_echo.time_axis import TraceFormat, time_axis_for
from sirfarm.engine.pulse_echo.transmit_synthesis import FullMatrix
from sirfarm.model.checks import Array
from sirfarm.model.face import bounding_box
from sirfarm.model.recording import Recording


class Scatterers(NamedTuple):
    positions: Array
    amplitudes: Array
    powers: Array  # of frequency, beyond what the last stage applies to all
    instants: Array  # to which each one belongs

    def only(self, chosen: Array) -> "Scatterers":
        return self if chosen.all() else Scatterers(*(column[chosen] for column in self))


class MarchedRoute:
    """The plan is made on the host, and `rf` does the work with any `Operations`."""

    def __init__(self, problem: Problem, scatterers: Scatterers, resolution: Resolution) -> None:
        if problem.aperture.mirrored:
            scatterers = scatterers._replace(positions=scatterers.positions.copy())
            np.abs(scatterers.positions[:, 1], out=scatterers.positions[:, 1])
        self._problem, self._scatterers, self._resolution = problem, scatterers, resolution
        probe, medium, positions = problem.probe, problem.conditions.medium, scatterers.positions
        reference, speed = medium.reference_frequency or 1, medium.sound_speed
        steepest = scattered(problem.recordings, float(scatterers.powers.max()), reference)
        self._pulses = [recording.pulse for recording in (*problem.recordings, *steepest)]
        self._band = band = EchoBand.of(self._pulses, resolution.band_error)
        wavelength = speed / max(pulse.center_frequency for pulse in self._pulses)
        frame, self._sources = Frame.of(probe), probe.centers[:, ::2]
        self._places = frame.of_points(positions)
        cell = bounding_box(self._places)
        self._tissue = slice_around(medium, frame, self._sources, cell, wavelength, resolution)
        self._layout = layout = Layout(problem.aperture, self._tissue, self._sources, cell, resolution, band)
        self._period, self._frequencies = layout.period, layout.frequencies
        self._tiles = layout.tiles(self._places)
        starts = [tile.nearest / speed + tile.delays for layer in self._tiles for tile in layer]
        rate = band.end / spline.USABLE_BAND
        span = 2 * float(np.min(starts)) - WIDE / rate, 2 * float(np.max(starts)) + self._period
        traces = TraceFormat(rate, span, lambda s, rate: band.response(s * rate / (2j * np.pi)))
        self._time_axis = time_axis_for(traces, problem.recordings, problem.conditions)

    def rf(
        self, operations: Operations, recordings: Sequence[Sequence[Recording]], zeros: list[list[Array]]
    ) -> list[list[Array]]:
        """The RF of each instant's `recordings`. On the host it is written into `zeros`."""
        time_axis, frequencies = self._time_axis, self._frequencies
        spectrum = self._band.low_pass(frequencies)
        pairs = PairTraces(
            len(self._sources), frequencies, spectrum, time_axis.rate, self._period, operations
        )
        xp = operations.library.xp
        traces = [xp.zeros((pairs.count, time_axis.length), np.float32) for _ in zeros]
        self._add_layers(operations, pairs, traces)
        postprocessor = Postprocessor(time_axis, time_axis.length, operations.library)
        out = []
        for own, empty in zip(recordings, zeros, strict=True):
            results = empty if xp is np else [xp.zeros(rf.shape, rf.dtype) for rf in empty]
            FullMatrix(postprocessor, traces.pop(0), pairs.index).write_rf(own, results)
            out.append([operations.host(rf) for rf in results])
        return out

    def _add_layers(self, operations: Operations, pairs: PairTraces, traces: list[Array]) -> None:
        tissue, resolution, medium = self._tissue, self._resolution, self._tissue.medium
        depths = [tissue.frame.depth(v) - tissue.frame.depth(tissue.v[0]) for v in tissue.v]
        weights = self._band.weights(self._frequencies, medium, depths)
        wavefield = Wavefield(
            tissue,
            self._sources,
            self._frequencies,
            weights.tolist(),
            resolution,
            operations,
            through_last_stage=True,
        )
        errors = resolution.basis_error / weights
        echoes = TileEchoes(self._layout, self._sirs(), len(self._sources), errors, operations)
        for v, tiles in zip(self._layout.layers, self._tiles, strict=True):
            ends = np.array([tile.cell[:, 1] for tile in tiles])
            factors = wavefield.cross(v, np.array([ends.min(), ends.max()]) if tiles else None)
            for tile in tiles:
                echoes.enter(tile, factors)
                self._add_tile(tile, echoes, pairs, traces)

    def _add_tile(self, tile: Tile, echoes: TileEchoes, pairs: PairTraces, traces: list[Array]) -> None:
        (positions, amplitudes, powers, instants), medium = self._scatterers, self._tissue.medium
        for instant in np.unique(instants[tile.members]):
            own = tile.members[instants[tile.members] == instant]
            gains = None
            if powers[own].any():
                logs = np.log(self._frequencies / medium.reference_frequency).astype(np.float32)
                gains = np.exp(logs[:, None] * powers[own, None].astype(np.float32))
            full, order = echoes.of(positions[own], self._places[own], amplitudes[own], gains)
            flights = tile.nearest / medium.sound_speed
            pairs.add(traces[instant], self._time_axis.first, full, order, flights, tile.delays)

    def _sirs(self) -> ElementSirs:
        problem, speed = self._problem, self._tissue.medium.sound_speed
        band = Band.of(self._pulses, speed, self._resolution.sir_error)
        rate = max(band.per_metre(0.5) * speed, self._band.end / spline.USABLE_BAND)
        reach = max(float((tile.farthest - tile.nearest).max()) for layer in self._tiles for tile in layer)
        accuracy = Accuracy.of(band, rate / speed, MOMENT_SHARE)
        return ElementSirs(
            quadrature_of(problem.aperture, band), accuracy, self._frequencies, rate, speed, reach
        )
