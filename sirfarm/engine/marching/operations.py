"""The dense operations of the marched route, written against an array library.

They define what the route computes, and are what runs on a GPU. `cpu/marching.py` has faster equivalents.
Fields are complex64, with a chunk of eight frequencies along their last axis.
"""

from typing import NamedTuple

import numpy as np

from sirfarm.engine.pulse_echo.postprocess import Library
from sirfarm.model.checks import Array

CHUNK = 8
TAPS = 4  # of the interpolation along u and along v
FAINT = 0.02  # of the background's greatest power in a row. Below it, the tissue's factor fades to 1


class Step(NamedTuple):
    """One step of the march, as host arrays. Index 0 is for the background."""

    before: Array  # (2, u, frequency): screens, with the absorbing border
    symbols: Array  # (1 + reference, wavenumber, frequency): propagators, over the length of the FFT
    after: Array  # (reference, u, frequency): screens, times each reference's share


class Stencils(NamedTuple):
    """Where points lie in a layer's grid, as host arrays."""

    corners: Array  # (point,): the first node, as row · columns + column
    weights: Array  # (point, 2, tap): along v, and along u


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
        before, symbols, after = (xp.asarray(table) for table in step)
        spectra = fft.fft(fields * before[:, None], axis=2)
        fields[0] = fft.ifft(spectra[0] * symbols[0], axis=1, norm="forward")
        fields[1] = sum(
            fft.ifft(spectra[1] * symbol, axis=1, norm="forward") * screen
            for symbol, screen in zip(symbols[1:], after, strict=True)
        )
        if factors is not None:
            self.divide(fields, factors, row)

    def divide(self, fields: Array, factors: Array, row: int) -> None:
        """Store the field in the tissue over that in the background, in `factors` (element, row, u, f)."""
        xp, (plain, actual) = self.library.xp, fields
        power = (plain * plain.conj()).real
        floor = FAINT * power.max(axis=1, keepdims=True) + 1e-30
        factors[:, row] = 1 + (actual - plain) * plain.conj() / xp.maximum(power, floor)

    def modulate(self, spectra: Array, factors: Array, elements: Array, stencils: Stencils) -> Array:
        """Host `spectra` (slot, point, frequency) times Φ, as (frequency, slot, point)."""
        xp, (_, rows, columns, _) = self.library.xp, factors.shape
        nodes = xp.asarray(elements[:, None] * rows * columns + stencils.corners)
        flat, weights = factors.reshape(-1, CHUNK), xp.asarray(stencils.weights[..., None])
        interpolated = sum(
            flat[nodes + (row * columns + column)] * (weights[:, 0, row] * weights[:, 1, column])
            for row, column in np.ndindex(TAPS, TAPS)
        )
        return xp.ascontiguousarray((xp.asarray(spectra) * interpolated).transpose(2, 0, 1))

    def add_windows(self, traces: Array, windows: Array, rows: Array, places: Array) -> None:
        """Add these `rows` of `windows` to the flattened `traces`, at `places` in different traces."""
        xp = self.library.xp
        traces.reshape(-1)[xp.asarray(places)[:, None] + xp.arange(windows.shape[1])] += windows[
            xp.asarray(rows)
        ]
