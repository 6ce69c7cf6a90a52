"""The dense operations of the marched route, written against an array library.

They define what the route computes, and are what runs on a GPU. `cpu/marching.py` has faster equivalents.
Fields are complex64, with a chunk of eight frequencies along their last axis.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sirfarm.engine.pulse_echo.postprocess import Library
from sirfarm.model.checks import Array

CHUNK = 8
TAPS = 4  # of the interpolation along u and along v
FAINT = 0.02  # of the background's greatest power in a row. Below it, the tissue's factor fades to 1


class Step(NamedTuple):
    """From one plane of the stored grid to the next, as host arrays. The tissue may take several substeps."""

    absorber: Array  # (u, frequency)
    plain: Array  # (wavenumber, frequency): the background's propagator, over the length of the FFT
    before: Array  # (u, frequency): the first screen, with the absorber
    references: Array  # (substep,): how many each has
    symbols: Array  # (reference, wavenumber, frequency): the references' propagators, likewise
    after: Array  # (reference, u, frequency): the screens that follow, times each reference's share


class Stencils(NamedTuple):
    """Where points lie in a layer's grid, as host arrays."""

    corners: Array  # (point,): the first node, as row · columns + column
    weights: Array  # (point, 2, tap): along v, and along u

    def only(self, part: slice) -> "Stencils":
        return Stencils(self.corners[part], self.weights[part])


class Operations:
    def __init__(self, library: Library) -> None:
        self.library = library

    def empty(self, size: int) -> Array:
        return self.library.xp.empty(size, np.complex64)

    def host(self, values: Array) -> Array:
        return values if isinstance(values, np.ndarray) else self.library.xp.asnumpy(values)

    def wavenumber_order(self, columns: int) -> Array:
        """Which bin of the DFT each entry of a symbol stands for."""
        return np.arange(columns)

    def march(self, fields: Array, step: Step, factors: Array | None, row: int) -> None:
        """Advance `fields` (background or tissue, element, u, frequency), and store their ratio."""
        xp, fft, _ = self.library
        absorber, plain, before, symbols, after = map(xp.asarray, (*step[:3], *step[4:]))
        fields[0] = fft.ifft(fft.fft(fields[0] * absorber, axis=1) * plain, axis=1, norm="forward")
        field = fields[1] * before
        for first, stop in pairwise([0, *np.cumsum(step.references).tolist()]):
            spectra = fft.fft(field, axis=1)
            field = sum(
                fft.ifft(spectra * symbols[n], axis=1, norm="forward") * after[n] for n in range(first, stop)
            )
        fields[1] = field
        if factors is not None:
            self.divide(fields, factors, row)

    def divide(self, fields: Array, factors: Array, row: int) -> None:
        """Store the field in the tissue over that in the background, in `factors` (element, row, u, f)."""
        xp, (plain, actual) = self.library.xp, fields
        power = (plain * plain.conj()).real
        floor = FAINT * power.max(axis=1, keepdims=True) + 1e-30
        factors[:, row] = 1 + (actual - plain) * plain.conj() / xp.maximum(power, floor)

    def modulate(self, spectra: Array, factors: Array, elements: Array, stencils: Stencils) -> Array:
        """Host `spectra` (slot, point, frequency) times Φ. They may be overwritten."""
        xp, (_, rows, columns, _) = self.library.xp, factors.shape
        nodes = xp.asarray(elements[:, None] * rows * columns + stencils.corners)
        flat, weights = factors.reshape(-1, CHUNK), xp.asarray(stencils.weights[..., None])
        interpolated = sum(
            flat[nodes + (row * columns + column)] * (weights[:, 0, row] * weights[:, 1, column])
            for row, column in np.ndindex(TAPS, TAPS)
        )
        return xp.asarray(spectra) * interpolated

    def by_frequency(self, responses: Array) -> Array:
        """From (slot, point, frequency) to (frequency, slot, point). It is valid until the next call."""
        return self.library.xp.ascontiguousarray(responses.transpose(2, 0, 1))

    def add_windows(self, traces: Array, windows: Array, rows: Array, places: Array) -> None:
        """Add these `rows` of `windows` to the flattened `traces`, at `places` in different traces."""
        xp = self.library.xp
        traces.reshape(-1)[xp.asarray(places)[:, None] + xp.arange(windows.shape[1])] += windows[
            xp.asarray(rows)
        ]
