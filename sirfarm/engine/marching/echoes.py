"""The full matrix of a tile's scatterers, from their responses at the marched frequencies."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from sirfarm.engine import spline
from sirfarm.engine.cpu.complex_skeletons import Basis, SkeletonFinder
from sirfarm.engine.cpu.memory import Buffer, aligned_zeros
from sirfarm.engine.cpu.sirs import GROUP, Quadrature
from sirfarm.engine.cpu.spectra import Transform, chunked_spectra
from sirfarm.engine.cpu.vectors import LANES
from sirfarm.engine.marching.layout import Layout, Tile
from sirfarm.engine.marching.march import Factors
from sirfarm.engine.marching.operations import CHUNK, Operations, Stencils
from sirfarm.model.checks import Array

_BATCH = 256  # scatterers whose responses are held at once
_BLOCK = 32  # transmitting elements that are expanded at once
_MIN_PROXIES = 48
_PROXIES_PER_RANK = 2.3
_FADE = 8  # samples
_SLACK = 12  # samples of a basis SIR's window before the least distance


class Responses:
    """Each element's response h · Φ at points of a tile, less the flight over the least distance."""

    def __init__(
        self,
        quadrature: Quadrature,
        frequencies: Array,
        rate: float,
        speed: float,
        reach: float,
        operations: Operations,
    ) -> None:
        """The basis SIRs are sampled at `rate`, and spread over at most `reach` metres."""
        self._quadrature, self._per_metre, self._operations = quadrature, rate / speed, operations
        cycles = np.pad(frequencies.ravel(), (0, -frequencies.size % LANES), mode="edge") / rate
        s = 2j * np.pi * cycles
        gains = (1 - spline.EMPHASIS * np.exp(-s)) / spline.response(s, 1) * np.exp(s * _SLACK)
        window = int(reach * self._per_metre) + 2 * _SLACK + spline.TAPS
        self._transform = Transform.of(cycles, gains, window, np.float32)
        self._planes = aligned_zeros((3 * len(cycles) // LANES, GROUP * LANES), np.float32)
        self._spectra = Buffer(np.float32)

    def at(
        self,
        positions: Array,
        stencils: Sequence[Stencils],
        amplitudes: Array,
        tile: Tile,
        factors: Sequence[Factors],
        elements: Array,
        ranks: Sequence[int],
    ) -> Iterator[Array]:
        """Per chunk, (element, point, frequency) for its first `ranks` elements, times √amplitudes."""
        scene = self._quadrature.scene(
            positions, np.sqrt(abs(amplitudes)), 4 * GROUP, elements, self._per_metre
        )
        negative = np.zeros(len(scene.gains), np.uint8)
        negative[: len(amplitudes)] = amplitudes < 0
        spectra = self._spectra.take(len(factors), len(elements), len(positions), 2 * CHUNK)
        origins = tile.nearest[elements] * self._per_metre - _SLACK
        chunked_spectra(scene, negative, origins, self._transform, self._planes, spectra)
        for own, grid, stencil, rank in zip(
            spectra.view(np.complex64), factors, stencils, ranks, strict=True
        ):
            yield self._operations.modulate(own[:rank], grid.values, elements[:rank], stencil)


class TileEchoes:
    """The echoes of one tile after another, as `left @ right.T` per frequency."""

    def __init__(self, layout: Layout, responses: Responses, errors: Array, operations: Operations) -> None:
        """`errors` is what each chunk's basis may leave out."""
        self._layout, self._responses, self._errors, self._operations = layout, responses, errors, operations
        self._finder, self._proxies = SkeletonFinder(), 2 * _MIN_PROXIES

    def enter(self, tile: Tile, factors: Sequence[Factors]) -> None:
        self._tile, self._factors, self._all = tile, factors, np.arange(len(tile.nearest))
        self._basis: tuple[Array, list[Basis]] | None = None

    def of(
        self, positions: Array, places: Array, amplitudes: Array, gains: Array | None
    ) -> list[tuple[Array, Array]]:
        """Per chunk, `left` and `right` (frequency, element, term). `gains` is (chunk, frequency, point)."""
        operations, stencils = self._operations, [grid.stencils(places[:, :2]) for grid in self._factors]
        roots = None if gains is None else operations.library.xp.asarray(np.sqrt(gains), np.float32)

        def responses(part: slice, elements: Array, ranks: Sequence[int]) -> Iterator[Array]:
            own = [each.only(part) for each in stencils]
            chunks = self._responses.at(
                positions[part], own, amplitudes[part], self._tile, self._factors, elements, ranks
            )
            for n, chunk in enumerate(map(operations.by_frequency, chunks)):
                if roots is not None:
                    chunk *= roots[n, :, None, part]
                yield chunk

        if self._basis is None and len(positions) <= self._proxies * 2 // 3:
            whole = responses(slice(None), self._all, [len(self._all)] * len(stencils))
            return [(own, own) for own in (chunk.copy() for chunk in whole)]
        skeleton, bases = self._basis = self._basis or self._find_basis()
        cores: list[Array] = []
        batch = math.ceil(len(positions) / math.ceil(len(positions) / _BATCH) / GROUP) * GROUP
        for first in range(0, len(positions), batch):
            chunks = responses(slice(first, first + batch), skeleton, [b.weights.shape[2] for b in bases])
            products = [own @ own.swapaxes(1, 2) for own in chunks]
            cores = [a + b for a, b in zip(cores, products, strict=True)] if first else products
        return [
            (weights @ (whitening @ core @ whitening.swapaxes(1, 2)), weights)
            for (weights, whitening), core in zip(bases, cores, strict=True)
        ]

    def _find_basis(self) -> tuple[Array, list[Basis]]:
        """From proxy scatterers, denser toward the tile's faces. The last rank sets their number."""
        cell, operations, count = self._tile.cell, self._operations, self._proxies
        shares = (np.arange(count)[:, None] * [0.6180339887, 1 / count, 0.4142135624] + 0.5 / count) % 1
        places = cell[0] + (shares + (1 - np.cos(np.pi * shares)) / 2) / 2 * (cell[1] - cell[0])
        stencils = [grid.stencils(places[:, :2]) for grid in self._factors]
        positions, ranks = self._layout.positions(places), [len(self._all)] * len(stencils)
        proxies = self._responses.at(
            positions, stencils, np.ones(count), self._tile, self._factors, self._all, ranks
        )
        found = self._finder.find([operations.host(own) for own in proxies], self._errors)
        if found is None:
            self._proxies = count * 3 // 2 // GROUP * GROUP
            return self._find_basis()
        skeleton, bases = found
        self._proxies = max(_MIN_PROXIES, int(_PROXIES_PER_RANK * len(skeleton) / GROUP + 1) * GROUP)
        return skeleton, [Basis(*map(operations.library.xp.asarray, basis)) for basis in bases]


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
        self.count, samples = elements * (elements + 1) // 2, int(period * rate)
        self._frequencies, self._rate, self._operations = frequencies, rate, operations
        i, j = np.indices((elements, elements))
        self.index = np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)
        self.samples = samples + -samples % 16
        waves = np.exp(2j * np.pi * frequencies.reshape(-1, 1) * np.arange(self.samples) / rate)
        # The ends hold only errors and late scattered waves. Cut sharply, they would click.
        edge = np.minimum(np.arange(self.samples) + 0.5, period * rate - 0.5 - np.arange(self.samples))
        fade = np.sin(np.pi / 2 * np.clip(edge / _FADE, 0, 1)) ** 2
        waves *= spectrum.reshape(-1, 1) * fade * 2 / (period * rate)
        xp = operations.library.xp
        self._to_time = xp.asarray(
            np.stack([waves.real, -waves.imag], 1).reshape(-1, self.samples), np.float32
        )
        self._blocks = []
        for first in range(0, elements, _BLOCK):
            stop = min(first + _BLOCK, elements)
            senders, receivers = np.nonzero(j[first:stop, :stop] <= i[first:stop, :stop])
            self._blocks.append((first, stop, senders * stop + receivers, senders + first, receivers))
        self._spectra = xp.empty(frequencies.size * 2 * _BLOCK * elements, np.float32)

    def add(
        self,
        traces: Array,
        first_sample: int,
        echoes: list[tuple[Array, Array]],
        flights: Array,
        delays: Array,
    ) -> None:
        """Add `echoes`, which lack each element's flight time. Its window begins `delays` after that."""
        operations, xp = self._operations, self._operations.library.xp
        starts = np.floor((flights + delays) * self._rate).astype(np.int64)
        turns = self._frequencies[..., None, None] * (starts / self._rate - flights)[:, None]
        factors = []
        for (left, right), shift in zip(
            echoes, xp.asarray(np.exp(2j * np.pi * turns), np.complex64), strict=True
        ):
            # As real products, the real and imaginary parts come out in planes of their own.
            conjugate = (left * shift).conj()
            planes = xp.stack([conjugate, conjugate * np.complex64(1j)], 1).view(np.float32)
            factors.append((planes, (right * shift).view(np.float32).swapaxes(1, 2)[:, None]))
        for first, stop, rows, senders, receivers in self._blocks:
            spectra = self._spectra[: self._frequencies.size * 2 * (stop - first) * stop]
            for out, (left, right) in zip(
                spectra.reshape(-1, CHUNK, 2, stop - first, stop), factors, strict=True
            ):
                xp.matmul(left[:, :, first:stop], right[..., :stop], out=out)
            windows = spectra.reshape(len(self._to_time), -1).T @ self._to_time
            places = self.index[senders, receivers] * traces.shape[1] + starts[senders] + starts[receivers]
            operations.add_windows(traces, windows, rows, places - first_sample)
