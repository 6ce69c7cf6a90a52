"""The operations of the marched route as fused kernels, with a chunk's frequencies along the lanes."""

import numpy as np

from sirfarm.engine.cpu.fft import WIDTH, FftPlan, fft_plan, from_spectrum, product, to_spectrum
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.memory import Buffer, aligned_zeros
from sirfarm.engine.cpu.vectors import fma, item, like, load, maximum, pairs, store, times_i
from sirfarm.engine.marching.operations import CHUNK, FAINT, TAPS, Operations, Stencils, Step
from sirfarm.engine.pulse_echo.postprocess import HOST
from sirfarm.model.checks import Array


class CpuOperations(Operations):
    def __init__(self) -> None:
        super().__init__(HOST)
        self._work, self._block = Buffer(np.float32), np.empty((CHUNK, CHUNK), np.complex64)

    def empty(self, size: int) -> Array:
        return aligned_zeros(size, np.complex64)

    def wavenumber_order(self, columns: int) -> Array:
        return fft_plan(columns).order

    def march(self, fields: Array, step: Step, factors: Array | None, row: int) -> None:
        columns = fields.shape[2]
        work = self._work.take(2, columns + 1, WIDTH)
        out = _floats(fields[0, :0, None] if factors is None else factors)
        _march(_floats(fields), *map(_floats, step), fft_plan(columns), work, out, row)

    def divide(self, fields: Array, factors: Array, row: int) -> None:
        _divide_all(_floats(fields), _floats(factors), row)

    def modulate(self, spectra: Array, factors: Array, elements: Array, stencils: Stencils) -> Array:
        out = np.empty((CHUNK, *spectra.shape[:2]), np.complex64)
        _modulate(
            _floats(spectra), _floats(factors), elements, stencils, _floats(self._block), self._block, out
        )
        return out

    def add_windows(self, traces: Array, windows: Array, rows: Array, places: Array) -> None:
        _add_windows(traces, windows, rows, places)


def _floats(values: Array) -> Array:
    return values.view(np.float32)


@kernel
def _march(
    fields: Array,
    before: Array,
    symbols: Array,
    after: Array,
    plan: FftPlan,
    work: Array,
    out: Array,
    row: int,
) -> None:
    spectrum, signal, size = work[0], work[1], len(plan.order) * WIDTH
    for element in range(fields.shape[1]):
        for tissue in range(2):
            field = fields[tissue, element]
            for n in range(0, size, WIDTH):
                store(spectrum, n, product(load(field, n, WIDTH), load(before, tissue * size + n, WIDTH)))
            to_spectrum(spectrum, plan)
            for reference in range(len(after) if tissue else 1):
                symbol, screen = (tissue + reference) * size, reference * size
                for n in range(0, size, WIDTH):
                    store(signal, n, product(load(spectrum, n, WIDTH), load(symbols, symbol + n, WIDTH)))
                from_spectrum(signal, plan)
                store(signal, size, load(signal, 0, WIDTH))
                for n in range(0, size, WIDTH):
                    value = load(signal, size - n, WIDTH)
                    if tissue:
                        value = product(value, load(after, screen + n, WIDTH))
                    store(field, n, value + load(field, n, WIDTH) if reference else value)
        if len(out):
            _divide(fields[0, element], fields[1, element], out[element, row])


@kernel
def _divide_all(fields: Array, out: Array, row: int) -> None:
    for element in range(len(out)):
        _divide(fields[0, element], fields[1, element], out[element, row])


@stage
def _divide(plain: Array, actual: Array, out: Array) -> None:
    peak = like(out, 0, WIDTH)
    for n in range(0, plain.size, WIDTH):
        squares = load(plain, n, WIDTH) * load(plain, n, WIDTH)
        peak = maximum(peak, squares + pairs(squares, 1, 0))
    floor, one = fma(peak, FAINT, 1e-30), maximum(times_i(like(out, -1, WIDTH)), 0)
    for n in range(0, plain.size, WIDTH):
        value = load(plain, n, WIDTH)
        change, squares = load(actual, n, WIDTH) - value, value * value
        change = change * pairs(value, 0, 0) - times_i(change) * pairs(value, 1, 1)
        store(out, n, one + change / maximum(squares + pairs(squares, 1, 0), floor))


@kernel
def _modulate(
    spectra: Array,
    factors: Array,
    elements: Array,
    stencils: Stencils,
    floats: Array,
    block: Array,
    out: Array,
) -> None:
    """`floats` and `block` are one square of memory, in which points and frequencies are transposed."""
    (corners, weights), count = stencils, spectra.shape[1]
    stride, size = factors.shape[2] * WIDTH, factors[0].size
    for slot in range(len(elements)):
        for first in range(0, count, CHUNK):
            filled = min(CHUNK, count - first)
            for point in range(first, first + filled):
                node, value = elements[slot] * size + item(corners, point) * WIDTH, like(floats, 0, WIDTH)
                for row in range(TAPS):
                    line = like(floats, 0, WIDTH)
                    for column in range(TAPS):
                        weight = item(weights, (2 * point + 1) * TAPS + column)
                        line = fma(load(factors, node + row * stride + column * WIDTH, WIDTH), weight, line)
                    value = fma(line, item(weights, 2 * point * TAPS + row), value)
                response = product(value, load(spectra, (slot * count + point) * WIDTH, WIDTH))
                store(floats, (point - first) * WIDTH, response)
            for frequency in range(CHUNK):
                for point in range(np.uint64(filled)):
                    out[frequency, slot, np.uint64(first) + point] = block[point, frequency]


@kernel
def _add_windows(traces: Array, windows: Array, rows: Array, places: Array) -> None:
    length = windows.shape[1]
    for i in range(len(rows)):
        for n in range(0, length, WIDTH):
            value = load(windows, rows[i] * length + n, WIDTH)
            store(traces, places[i] + n, load(traces, places[i] + n, WIDTH) + value)
