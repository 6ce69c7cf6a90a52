"""The full matrix of a tile's scatterers, from their responses at the marched frequencies."""

import math
from collections.abc import Sequence

import numpy as np

from sirfarm.engine import spline
from sirfarm.engine.cpu.complex_vectors import split_parts
from sirfarm.engine.cpu.expand import WIDE
from sirfarm.engine.cpu.marched.matrices import Windows
from sirfarm.engine.cpu.marched.responses import Sirs, Stencils, fill_series
from sirfarm.engine.cpu.marched.skeletons import SkeletonFinder
from sirfarm.engine.cpu.memory import Buffer, aligned
from sirfarm.engine.cpu.moments import MAX_MOMENTS, Accuracy, Series, term_spectra
from sirfarm.engine.cpu.products import pair_numbers
from sirfarm.engine.cpu.sirs import GROUP, Quadrature
from sirfarm.engine.marching.layout import BATCH, CHUNK, Layout, Tile
from sirfarm.engine.marching.march import Factors
from sirfarm.engine.marching.operations import Operations
from sirfarm.model.checks import Array

_SIRS_AT_ONCE = 8 * BATCH
_MIN_PROXIES = 48
_PROXIES_PER_RANK = 2.3
_FADE = 8  # samples
_SLACK = 12  # samples of a basis SIR's window before the least distance


class ElementSirs:
    """Each element's SIR at points of a tile, less the flight over the least distance."""

    def __init__(
        self,
        quadrature: Quadrature,
        accuracy: Accuracy,
        frequencies: Array,
        rate: float,
        speed: float,
        reach: float,
    ) -> None:
        """The basis SIRs are sampled at `rate`, and spread over at most `reach` metres."""
        self._quadrature, self._per_metre = quadrature, rate / speed
        window = int(reach * self._per_metre) + 2 * _SLACK + spline.TAPS
        s, times = 2j * np.pi * frequencies[:, None, None] / rate, np.arange(window * 3 // 2 + 2) - 0.5
        gains = (1 - spline.EMPHASIS * np.exp(-s)) / spline.response(s, 1) * np.array([[1], [1j]])
        self._phases = aligned(split_parts(gains * np.exp(s * (_SLACK - times[:, None, None]))), np.float32)
        waves = term_spectra(accuracy, frequencies.ravel() / rate, window)
        self._waves = aligned(waves.reshape(len(waves), -1, CHUNK).swapaxes(0, 1), np.float32)
        self._series, self._terms = Series.of(accuracy, window, np.float32), Buffer(np.float32)
        self._most = max(MAX_MOMENTS, window + spline.TAPS)

    def at(
        self, positions: Array, amplitudes: Array, gains: Array | None, tile: Tile, elements: Array
    ) -> list[Sirs]:
        """Per chunk, times the roots of the amplitudes and of any `gains` (chunk, point, frequency)."""
        scene = self._quadrature.scene(positions, np.sqrt(abs(amplitudes)), BATCH, elements, self._per_metre)
        count, shape = len(scene.gains), (len(elements), len(scene.gains) // GROUP)
        signs = np.zeros(count, np.float32)
        signs[: len(amplitudes)] = amplitudes < 0
        roots = np.zeros((len(self._waves), 0 if gains is None else count, CHUNK), np.float32)
        if gains is not None:
            np.sqrt(gains, out=roots[:, : len(amplitudes)])
        series = (
            self._terms.take(len(elements) * count * self._most),
            np.empty((*shape, 3), np.int64),
            np.empty((*shape, GROUP), np.int32),
        )
        chunks = [Sirs(*series, *own) for own in zip(self._waves, self._phases, roots, strict=True)]
        fill_series(scene, signs, tile.nearest[elements] * self._per_metre - _SLACK, self._series, chunks[0])
        return chunks


class TileEchoes:
    """The echoes of one tile after another."""

    def __init__(
        self, layout: Layout, sirs: ElementSirs, elements: int, errors: Array, operations: Operations
    ) -> None:
        """`errors` is what each chunk's skeleton may leave out."""
        self._layout, self._sirs, self._errors, self._operations = layout, sirs, errors.tolist(), operations
        self._finder, self._proxies = SkeletonFinder(elements, len(errors)), 2 * _MIN_PROXIES
        self._all, self._full = (
            np.arange(elements),
            operations.zeros(len(errors), elements + 1, elements + 1 | 1),
        )

    def enter(self, tile: Tile, factors: Sequence[Factors]) -> None:
        self._tile, self._factors = tile, factors
        self._weights: list[Array] = []
        self._finder.restart()

    def of(
        self, positions: Array, places: Array, amplitudes: Array, gains: Array | None
    ) -> tuple[Array, Array]:
        """The matrices (chunk, element, element) and their order of elements, valid until the next call."""
        if not self._weights and len(positions) > self._proxies:
            self._weights = self._find_weights()
        operations, order = self._operations, self._finder.order
        ranks = [own.shape[1] for own in self._weights] or [len(order)] * len(self._factors)
        stencils = [grid.stencils(places) for grid in self._factors]
        batch = math.ceil(len(positions) / math.ceil(len(positions) / _SIRS_AT_ONCE) / BATCH) * BATCH
        for first in range(0, len(positions), batch):
            part = slice(first, first + batch)
            own = None if gains is None else gains[:, part]
            chunks = self._sirs.at(positions[part], amplitudes[part], own, self._tile, order[: max(ranks)])
            for n, (sirs, rank, (corners, weights)) in enumerate(zip(chunks, ranks, stencils, strict=True)):
                where = Stencils(corners[part], weights[part])
                operations.add_products(
                    self._full[n], first > 0, sirs, self._factors[n].values, order[:rank], where
                )
        for n, weights in enumerate(self._weights):
            if weights.shape[1] < len(order):
                operations.expand(self._full[n], weights, order)
        return self._full, order

    def _find_weights(self) -> list[Array]:
        """From proxy scatterers, denser toward the tile's faces. The last rank sets their number."""
        cell, count, found = self._tile.cell, self._proxies, []
        shares = (np.arange(count)[:, None] * [0.6180339887, 1 / count, 0.4142135624] + 0.5 / count) % 1
        places = cell[0] + (shares + (1 - np.cos(np.pi * shares)) / 2) / 2 * (cell[1] - cell[0])
        chunks = self._sirs.at(self._layout.positions(places), np.ones(count), None, self._tile, self._all)
        for n, (sirs, grid) in enumerate(zip(chunks, self._factors, strict=True)):
            responses = self._operations.responses(sirs, grid.values, self._all, grid.stencils(places))
            if (weights := self._finder.weights(n, responses, count, self._errors[n])) is None:
                self._proxies = count * 3 // 2 // GROUP * GROUP
                self._finder.restart()
                return self._find_weights()
            found.append(weights)
        rank = max(weights.shape[1] for weights in found)
        self._proxies = max(_MIN_PROXIES, int(_PROXIES_PER_RANK * rank / GROUP + 1) * GROUP)
        return found


class PairTraces:
    """Sums tiles into the full matrix. Row `index[i, j]` of a set's traces is what j hears of i."""

    def __init__(
        self,
        elements: int,
        frequencies: Array,
        spectrum: Array,
        rate: float,
        period: float,
        operations: Operations,
    ) -> None:
        """A tile's window is one `period` of the `frequencies`, at which `spectrum` filters."""
        self._frequencies, self._rate, self._operations = frequencies, rate, operations
        self.index = pair_numbers(elements).astype(np.int64)
        self._pairs = np.ascontiguousarray(np.transpose(np.tril_indices(elements)))
        self.count, self._half = len(self._pairs), int(period * rate / 2)
        # The padding lies beyond both ends of the window, so the traces need that much room.
        times = np.arange(self._half + -self._half % WIDE) + 0.5
        # The ends hold only errors and late scattered waves. Cut sharply, they would click.
        fade = np.sin(np.pi / 2 * np.clip((self._half - times) / _FADE, 0, 1)) ** 2
        angles = 2 * np.pi * frequencies.reshape(-1, 1) * times / rate
        gains = spectrum.reshape(-1, 1) * fade * 2 / (period * rate)
        self._waves = aligned(np.stack([np.cos(angles), np.sin(angles)]) * gains, np.float32)

    def add(
        self, traces: Array, first_sample: int, full: Array, order: Array, flights: Array, delays: Array
    ) -> None:
        """Add matrices that lack each element's flight time. Its window begins `delays` after that."""
        starts = np.floor((flights + delays) * self._rate).astype(np.int64)
        advances = ((starts + (self._half - 0.5) / 2) / self._rate - flights)[order, None, None]
        i, j = order[self._pairs.T]
        middles = self.index[i, j] * traces.shape[1] + starts[i] + starts[j] + (self._half - first_sample)
        shifts = split_parts(np.exp(2j * np.pi * self._frequencies * advances))
        self._operations.add_windows(traces, full, Windows(self._pairs, middles, shifts, self._waves))
