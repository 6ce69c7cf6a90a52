"""The dense operations of the marched route, written against an array library.

They define what the route computes, and are what runs on a GPU. `cpu/marched` has faster equivalents.
Their own arrays are complex64, with a chunk of eight frequencies along the last axis. Tables come from the
host's kernels, as vectors.
"""

from itertools import pairwise

import numpy as np

from sirfarm.engine.cpu.complex_vectors import HALF, WIDTH, split_parts
from sirfarm.engine.cpu.marched.matrices import Windows
from sirfarm.engine.cpu.marched.propagators import Step
from sirfarm.engine.cpu.marched.responses import TAPS, Sirs, Stencils, fill_responses
from sirfarm.engine.cpu.marched.steps import FAINT, Ratio
from sirfarm.engine.cpu.memory import Buffer
from sirfarm.engine.pulse_echo.postprocess import Library
from sirfarm.model.checks import Array

_NO_FACTORS = np.zeros((0, 0, 0, WIDTH), np.float32)


class Operations:
    def __init__(self, library: Library) -> None:
        self.library, self._responses = library, Buffer(np.float32)

    def zeros(self, *shape: int) -> Array:
        """A chunk at each place."""
        return self.library.xp.zeros((*shape, HALF), np.complex64)

    def upload(self, vectors: Array) -> Array:
        values = self.library.xp.asarray(vectors)
        return values[..., :HALF] + np.complex64(1j) * values[..., HALF:]

    def host(self, values: Array) -> Array:
        return values if isinstance(values, np.ndarray) else self.library.xp.asnumpy(values)

    def wavenumber_order(self, columns: int) -> Array:
        """Which bin of the DFT each entry of a symbol stands for."""
        return np.arange(columns)

    def march(self, fields: Array, step: Step, ratio: Ratio | None) -> None:
        """Advance `fields` (source, u), and `divide` them if there is a `ratio`."""
        fft, ends = self.library.fft, np.cumsum(step.references).tolist()
        symbols, after = (self.upload(table[: ends[-1]]) for table in (step.symbols, step.after))
        fields *= self.upload(step.before)
        for references in pairwise([0, *ends]):
            spectra = fft.fft(fields, axis=1)
            fields[...] = sum(
                fft.ifft(spectra * symbols[n], axis=1, norm="forward") * after[n] for n in range(*references)
            )
        if ratio:
            self.divide(fields, ratio)

    def divide(self, fields: Array, ratio: Ratio) -> None:
        xp, (background, shift, out, row, first) = self.library.xp, ratio
        power = (background * background.conj()).real
        inverse = background.conj() / xp.maximum(power, FAINT * power.max(axis=1, keepdims=True) + 1e-30)
        shifts, own = np.divmod(np.arange(len(fields))[:, None], len(background))
        columns = first + background.shape[1] - fields.shape[1] - shifts * shift + np.arange(out.shape[2])
        places = xp.asarray(own), xp.asarray(columns)
        out[:, row] = 1 + (fields[:, first : first + out.shape[2]] - background[places]) * inverse[places]

    def resampled(self, fields: Array, columns: int) -> Array:
        """By Fourier interpolation. The `fields` may be overwritten."""
        fft, half = self.library.fft, (min(fields.shape[1], columns) - 1) // 2
        spectra, out = fft.fft(fields, axis=1, norm="forward"), self.zeros(len(fields), columns)
        out[:, : half + 1], out[:, -half:] = spectra[:, : half + 1], spectra[:, -half:]
        return fft.ifft(out, axis=1, norm="forward")

    def responses(self, sirs: Sirs, factors: Array, elements: Array, stencils: Stencils) -> Array:
        """h · Φ as the host's vectors (slot, at least the points). They are valid until the next call."""
        return split_parts(self.host(self._modulated(sirs, factors, elements, stencils)))

    def add_products(
        self, matrix: Array, adding: bool, sirs: Sirs, factors: Array, elements: Array, stencils: Stencils
    ) -> None:
        """Store or add the responses' products, summed over the points, in the first rows of `matrix`."""
        own, rank = self._modulated(sirs, factors, elements, stencils), len(elements)
        matrix[:rank, :rank] = _products(own, own) + (matrix[:rank, :rank] if adding else 0)

    def expand(self, matrix: Array, weights: Array, order: Array) -> None:
        """Fill the rows after the skeleton's, from the host's `weights` (element, skeleton element)."""
        rank, count = weights.shape[1], len(order)
        others = self.upload(weights[order[rank:]])
        matrix[rank:count, :rank] = _products(others, matrix[:rank, :rank])
        matrix[rank:count, rank:count] = _products(matrix[rank:count, :rank], others)

    def add_windows(self, traces: Array, full: Array, windows: Windows) -> None:
        """Add the echoes whose matrices are `full` (chunk, element, element) to the traces."""
        xp, shifts, length = self.library.xp, self.upload(windows.shifts), windows.waves.shape[2]
        (i, j), waves = xp.asarray(windows.pairs.T), xp.asarray(windows.waves)
        spectra = (full[:, i, j].swapaxes(0, 1) * shifts[i] * shifts[j]).reshape(len(i), -1)
        even, odd = spectra.real @ waves[0], spectra.imag @ waves[1]
        places = xp.asarray(windows.middles)[:, None] + xp.arange(-length, length)
        traces.reshape(-1)[places] += xp.concatenate(((even + odd)[:, ::-1], even - odd), axis=1)

    def _room(self, sirs: Sirs, elements: Array) -> Array:
        return self._responses.take(len(elements), sirs.delays[0].size + 1, WIDTH)

    def _modulated(self, sirs: Sirs, factors: Array, elements: Array, stencils: Stencils) -> Array:
        xp, (_, rows, columns, _), count = self.library.xp, factors.shape, len(stencils.corners)
        spectra = self._room(sirs, elements)
        fill_responses(sirs, 0, count, _NO_FACTORS, elements, stencils, spectra)
        nodes = xp.asarray(elements[:, None] * rows * columns + stencils.corners)
        flat, weights = factors.reshape(-1, HALF), xp.asarray(stencils.weights[..., None])
        return self.upload(spectra[:, :count]) * sum(
            flat[nodes + (row * columns + column)] * (weights[:, 0, row] * weights[:, 1, column])
            for row, column in np.ndindex(TAPS, TAPS)
        )


def _products(left: Array, right: Array) -> Array:
    """Per frequency, left (row, term) times the transpose of right (column, term)."""
    return (left.transpose(2, 0, 1) @ right.transpose(2, 1, 0)).transpose(1, 2, 0)
