"""The operations of the marched route as fused kernels, with a chunk's frequencies along the lanes."""

import numpy as np

from sirfarm.engine.cpu.fft import WIDTH, FftPlan, fft_plan, from_spectrum, product, to_spectrum
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.memory import Buffer, aligned_zeros, odd_lines
from sirfarm.engine.cpu.vectors import (
    copy_transposed,
    fma,
    item,
    like,
    load,
    maximum,
    pairs,
    prefetch,
    store,
    times_i,
)
from sirfarm.engine.marching.operations import CHUNK, FAINT, TAPS, Operations, Stencils, Step
from sirfarm.engine.pulse_echo.postprocess import HOST
from sirfarm.model.checks import Array


class CpuOperations(Operations):
    def __init__(self) -> None:
        super().__init__(HOST)
        self._work, self._turned = Buffer(np.float32), Buffer(np.complex64)

    def empty(self, size: int) -> Array:
        return aligned_zeros(size, np.complex64)

    def wavenumber_order(self, columns: int) -> Array:
        return fft_plan(columns).order

    def march(self, fields: Array, step: Step, factors: Array | None, row: int) -> None:
        columns = fields.shape[2]
        work = self._work.take(2, columns + 1, WIDTH)
        out = _floats(fields[0, :0, None] if factors is None else factors)
        tables = Step(*(_floats(table) if table.dtype.kind == "c" else table for table in step))
        _march(_floats(fields), tables, fft_plan(columns), work, out, row)

    def divide(self, fields: Array, factors: Array, row: int) -> None:
        _divide_all(_floats(fields), _floats(factors), row)

    def modulate(self, spectra: Array, factors: Array, elements: Array, stencils: Stencils) -> Array:
        _modulate(_floats(spectra), _floats(factors), elements, stencils)
        return spectra

    def by_frequency(self, responses: Array) -> Array:
        count = responses.shape[0] * responses.shape[1]
        turned = self._turned.take(CHUNK, odd_lines(2 * (count + CHUNK)) // 2)
        _transpose(responses.view(np.float64), turned.view(np.float64))
        return turned[:, :count].reshape(CHUNK, *responses.shape[:2])

    def add_windows(self, traces: Array, windows: Array, rows: Array, places: Array) -> None:
        _add_windows(traces, windows, rows, places)


def _floats(values: Array) -> Array:
    return values.view(np.float32)


@kernel
def _march(fields: Array, step: Step, plan: FftPlan, work: Array, out: Array, row: int) -> None:
    spectrum, signal, size = work[0], work[1], len(plan.order) * WIDTH
    for element in range(fields.shape[1]):
        plain, actual = fields[0, element], fields[1, element]
        _multiply(plain, step.absorber, signal, size)
        to_spectrum(signal, plan)
        _multiply(signal, step.plain, signal, size)
        _inverse(signal, plan)
        for n in range(0, size, WIDTH):
            store(plain, n, load(signal, size - n, WIDTH))
        _multiply(actual, step.before, actual, size)
        first = 0
        for references in step.references:
            for n in range(0, size, WIDTH):
                store(spectrum, n, load(actual, n, WIDTH))
            to_spectrum(spectrum, plan)
            for reference in range(first, first + references):
                _multiply(spectrum, step.symbols[reference], signal, size)
                _inverse(signal, plan)
                screen = step.after[reference]
                for n in range(0, size, WIDTH):
                    value = product(load(signal, size - n, WIDTH), load(screen, n, WIDTH))
                    store(actual, n, value + load(actual, n, WIDTH) if reference > first else value)
            first += references
        if len(out):
            _divide(plain, actual, out[element, row])


@stage
def _multiply(first: Array, second: Array, out: Array, size: int) -> None:
    for n in range(0, size, WIDTH):
        store(out, n, product(load(first, n, WIDTH), load(second, n, WIDTH)))


@stage
def _inverse(values: Array, plan: FftPlan) -> None:
    """Sample n of the signal is left at the place `length` − n."""
    from_spectrum(values, plan)
    store(values, len(plan.order) * WIDTH, load(values, 0, WIDTH))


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
def _modulate(spectra: Array, factors: Array, elements: Array, stencils: Stencils) -> None:
    (corners, weights), count = stencils, spectra.shape[1]
    stride, size = factors.shape[2] * WIDTH, factors[0].size
    for slot in range(len(elements)):
        ahead = (elements[min(slot + 1, len(elements) - 1)] - elements[slot]) * size
        for point in range(count):
            node, value = elements[slot] * size + item(corners, point) * WIDTH, like(spectra, 0, WIDTH)
            for row in range(TAPS):
                line = like(spectra, 0, WIDTH)
                prefetch(factors, node + ahead + row * stride + (point + row) % TAPS * WIDTH)
                for column in range(TAPS):
                    weight = item(weights, (2 * point + 1) * TAPS + column)
                    line = fma(load(factors, node + row * stride + column * WIDTH, WIDTH), weight, line)
                value = fma(line, item(weights, 2 * point * TAPS + row), value)
            at = (slot * count + point) * WIDTH
            store(spectra, at, product(value, load(spectra, at, WIDTH)))


@kernel
def _transpose(values: Array, out: Array) -> None:
    count = values.size // CHUNK
    for n in range(0, count, CHUNK):
        copy_transposed(values, n * CHUNK, CHUNK, count - n, out, n, out.shape[1])


@kernel
def _add_windows(traces: Array, windows: Array, rows: Array, places: Array) -> None:
    length = windows.shape[1]
    for i in range(len(rows)):
        for n in range(0, length, WIDTH):
            value = load(windows, rows[i] * length + n, WIDTH)
            store(traces, places[i] + n, load(traces, places[i] + n, WIDTH) + value)
