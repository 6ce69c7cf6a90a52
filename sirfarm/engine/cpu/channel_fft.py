"""Spectra of many channels and back, with the channels along the vector lanes.

Two real channels share one complex FFT. Spectra are (frequency, channel), as RF is (time, receiver), so the
filters around an FFT need no pass of their own. Sizes must have no prime factor above 5, or for
`to_planes` above 11.
"""

from typing import Any

import numpy as np

from sirfarm.engine.cpu.complex_vectors import HALF, WIDTH, conjugate, imag, real, times, times_i
from sirfarm.engine.cpu.fft import Plan, backward, forward, plan_of, turned
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.memory import aligned_zeros, odd_lines
from sirfarm.engine.cpu.sirs import clear
from sirfarm.engine.cpu.vectors import (
    copy_transposed,
    fma,
    interleave,
    item,
    like,
    load,
    section,
    store,
    unzip,
)
from sirfarm.model.checks import Array

_BOTH = 2 * WIDTH


class ChannelFft:
    """Transforms of one size and precision, with their own buffers. Bins count modulo the size."""

    def __init__(self, size: int, dtype: Any) -> None:
        self._size, self._dtype, self._plan = size, dtype, plan_of(size, np.dtype(dtype).type)
        self._values = aligned_zeros((2, (size + 12) * WIDTH), dtype)

    def of_rows(self, traces: Array, rows: Array, windows: Array, gains: Array, out: Array) -> None:
        """Fill `out` (bin, row) with Σ gains (term, bin) · DFT(windows (term, time) · traces[rows])."""
        flat, stride = _flat(traces)
        gathered = aligned_zeros((WIDTH, odd_lines(windows.shape[1] + 8)), self._dtype)
        sums = aligned_zeros(gains.shape[1] * _BOTH, self._dtype)
        gains = gains.view(self._dtype)
        _row_spectra(
            flat, rows * stride, windows, gains, self._plan, gathered, self._values, sums, _real(out)
        )

    def of_columns(self, signals: Array, bins: Array) -> Array:
        """The spectra (bin, channel) of real or complex `signals` (time, channel)."""
        paired = not np.iscomplexobj(signals)
        kind: Any = np.result_type(self._dtype, np.complex64)
        out = np.empty((len(bins), signals.shape[1]), kind)
        signals = np.require(signals, self._dtype if paired else kind, ["C", "W"])
        _column_spectra(_real(signals), paired, bins % self._size, self._plan, self._values[0], _real(out))
        return out

    def add_real(self, spectra: Array, gains: Array, out: Array) -> None:
        """Add to `out` (time, channel) the real signals whose first bins are `gains` times `spectra`."""
        gains = (gains / self._size).astype(spectra.dtype)
        gains[0] /= 2
        _add_real(_real(np.ascontiguousarray(spectra)), _real(gains), self._plan, self._values[0], out)

    def to_planes(self, spectra: Array, gains: Array, bins: Array, out: Array) -> None:
        """Fill `out` (channel, real or imaginary, time) with the unscaled inverse DFT of gains · spectra.

        The spectra lie at `bins`. Up to 8 zeros follow each signal.
        """
        spectra, gains = _real(np.ascontiguousarray(spectra)), _real(gains.astype(spectra.dtype))
        _to_planes(
            spectra, gains, -bins % self._size, self._plan, self._values, out.reshape(-1, out.shape[-1])
        )


def _real(values: Array) -> Array:
    return values.view(values.real.dtype)


def _flat(rows: Array) -> tuple[Array, int]:
    """The memory that a view of rows spans, and the step between them."""
    if rows.strides[1] != rows.itemsize or rows.strides[0] <= 0:
        rows = np.array(rows, order="C")
    stride = rows.strides[0] // rows.itemsize
    span = (len(rows) - 1) * stride + rows.shape[1]
    return np.lib.stride_tricks.as_strided(rows, (span,), (rows.itemsize,)), stride


@stage
def _load_some(array: Array, at: int, count: int, spare: Array) -> Any:
    """A vector of `count` numbers and then zeros. The end of `spare` is overwritten."""
    if count >= WIDTH:
        return load(array, at, WIDTH)
    first = len(spare) - WIDTH
    for n in range(WIDTH):
        spare[first + n] = item(array, at + n) if n < count else 0
    return load(spare, first, WIDTH)


@stage
def _store_some(array: Array, row: int, column: int, vector: Any, spare: Array) -> None:
    """Store as much of a vector as fits in the row."""
    if column + WIDTH <= array.shape[1]:
        store(array, row * array.shape[1] + column, vector)
    else:
        store(spare, len(spare) - WIDTH, vector)
        for n in range(array.shape[1] - column):
            array[row, column + n] = item(spare, len(spare) - WIDTH + n)


@stage
def _separated(values: Array, plan: Plan, frequency: int) -> tuple[Any, Any]:
    """Twice the real and the imaginary part of each real channel's own spectrum."""
    positive = load(values, item(plan.places, frequency), WIDTH)
    negative = load(values, item(plan.places, len(plan.places) - frequency if frequency else 0), WIDTH)
    return positive + negative, times_i(negative - positive)


@stage
def _store_complex(out: Array, row: int, channel: int, re: Any, im: Any, spare: Array) -> None:
    both = interleave(re, im)
    _store_some(out, row, 2 * channel, section(both, 0, WIDTH), spare)
    _store_some(out, row, 2 * channel + WIDTH, section(both, WIDTH, WIDTH), spare)


@kernel
def _row_spectra(
    flat: Array,
    starts: Array,
    windows: Array,
    gains: Array,
    plan: Plan,
    gathered: Array,
    buffers: Array,
    sums: Array,
    out: Array,
) -> None:
    (terms, length), bins, size = windows.shape, gains.shape[1] // 2, len(plan.places)
    source, values, stride = buffers[0], buffers[1], gathered.shape[1]
    for first in range(0, len(starts), WIDTH):
        for row in range(WIDTH):
            at = starts[min(first + row, len(starts) - 1)]
            for n in range(0, length - WIDTH + 1, WIDTH):
                store(gathered, row * stride + n, load(flat, at + n, WIDTH))
            for n in range(length // WIDTH * WIDTH, length):
                gathered[row, n] = item(flat, at + n)
        for n in range(0, length, 8):
            copy_transposed(gathered, n, stride, 8, source, n * WIDTH, WIDTH)
            copy_transposed(gathered, 8 * stride + n, stride, 8, source, n * WIDTH + 8, WIDTH)
        for term in range(terms):
            for n in range(length):
                store(
                    values, n * WIDTH, load(source, n * WIDTH, WIDTH) * (item(windows, term * length + n) / 2)
                )
            clear(values, length * WIDTH, (size - length) * WIDTH)
            forward(values, plan)
            for k in range(bins):
                x, y = _separated(values, plan, k)
                cosine, sine = item(gains, 2 * (term * bins + k)), item(gains, 2 * (term * bins + k) + 1)
                re, im = fma(x, cosine, y * -sine), fma(x, sine, y * cosine)
                if term:
                    re, im = re + load(sums, k * _BOTH, WIDTH), im + load(sums, k * _BOTH + WIDTH, WIDTH)
                if term + 1 < terms:
                    store(sums, k * _BOTH, re)
                    store(sums, k * _BOTH + WIDTH, im)
                else:
                    _store_complex(out, k, first, re, im, values)


@kernel
def _column_spectra(signals: Array, paired: bool, bins: Array, plan: Plan, values: Array, out: Array) -> None:
    length, width = signals.shape
    for first in range(0, width, WIDTH):
        for n in range(length):
            value = _load_some(signals, n * width + first, width - first, values)
            store(values, n * WIDTH, value if paired else unzip(value))
        clear(values, length * WIDTH, (len(plan.places) - length) * WIDTH)
        forward(values, plan)
        for k in range(len(bins)):
            if paired:
                re, im = _separated(values, plan, item(bins, k))
                _store_complex(out, k, first, re * 0.5, im * 0.5, values)
            else:
                value = load(values, item(plan.places, item(bins, k)), WIDTH)
                _store_some(out, k, first, interleave(real(value), imag(value)), values)


@stage
def _filtered(spectra: Array, k: int, column: int, gains: Array, spare: Array) -> Any:
    value = _load_some(spectra, k * spectra.shape[1] + column, spectra.shape[1] - column, spare)
    return times(unzip(value), item(gains, 2 * k), item(gains, 2 * k + 1))


@kernel
def _add_real(spectra: Array, gains: Array, plan: Plan, values: Array, out: Array) -> None:
    """Bins past half the size fold back, as they do when a signal is sampled."""
    size, width = len(plan.places), out.shape[1]
    for first in range(0, width, WIDTH):
        clear(values, 0, size * WIDTH)
        frequency = 0
        for k in range(len(gains) // 2):
            a = _filtered(spectra, k, 2 * first, gains, values)
            b = times_i(_filtered(spectra, k, 2 * first + WIDTH, gains, values))
            to = item(
                plan.places, size - frequency if frequency else 0
            )  # reversed, as `backward` reverses time
            store(values, to, load(values, to, WIDTH) + (a + b))
            to = item(plan.places, frequency)
            store(values, to, load(values, to, WIDTH) + conjugate(a - b))
            frequency = frequency + 1 if frequency + 1 < size else 0
        backward(values, plan)
        for n in range(len(out)):
            value = like(out, load(values, n * WIDTH, WIDTH), WIDTH)
            if first + WIDTH <= width:
                store(out, n * width + first, load(out, n * width + first, WIDTH) + value)
            else:
                for channel in range(width - first):
                    out[n, first + channel] += item(values, n * WIDTH + channel)


@stage
def _prime_passes(values: Array, plan: Plan, spare: Array) -> None:
    """The passes that follow `backward`, as plain small DFTs."""
    size, roots, count = len(plan.places), plan.twiddles, len(plan.places) // plan.primes.prod()
    for prime in plan.primes[::-1]:
        step, turn = count * WIDTH, size // (count * prime)
        for block in range(0, size * WIDTH, prime * step):
            for j in range(count):
                at = block + j * WIDTH
                for n in range(prime):
                    store(spare, n * WIDTH, turned(load(values, at + n * step, WIDTH), roots, n * j * turn))
                for m in range(prime // 2 + 1):
                    even, odd, k = load(spare, 0, WIDTH), like(spare, 0, WIDTH), 0
                    for n in range(1, prime // 2 + 1):
                        k += m * count * turn
                        k = k - size if k >= size else k
                        a, b = load(spare, n * WIDTH, WIDTH), load(spare, (prime - n) * WIDTH, WIDTH)
                        even, odd = (
                            fma(a + b, item(roots, 2 * k), even),
                            fma(a - b, item(roots, 2 * k + 1), odd),
                        )
                    store(values, at + m * step, even + times_i(odd))
                    if m:
                        store(values, at + (prime - m) * step, even - times_i(odd))
        count *= prime


@kernel
def _to_planes(spectra: Array, gains: Array, bins: Array, plan: Plan, buffers: Array, out: Array) -> None:
    size, width, values = len(plan.places), spectra.shape[1], buffers[0]
    for first in range(0, width, WIDTH):
        clear(values, 0, (size + 8) * WIDTH)
        for k in range(len(bins)):
            store(values, item(plan.places, item(bins, k)), _filtered(spectra, k, first, gains, values))
        backward(values, plan)
        _prime_passes(values, plan, buffers[1])
        for part in range(2):
            if first + WIDTH <= width:
                to, pitch = (first + part) * out.shape[1], 2 * out.shape[1]
                for n in range(0, size, 8):
                    copy_transposed(values, n * WIDTH + part * HALF, WIDTH, 8, out, to + n, pitch)
            else:
                for row in range(first + part, width, 2):
                    for n in range(size):
                        out[row, n] = item(values, n * WIDTH + part * HALF + (row - first) // 2)
