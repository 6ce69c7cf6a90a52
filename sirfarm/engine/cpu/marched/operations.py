"""The operations of the marched route as fused kernels. Its arrays hold vectors, not complex numbers."""

import numpy as np

from sirfarm.engine.cpu.complex_vectors import HALF, WIDTH
from sirfarm.engine.cpu.expand import WIDE
from sirfarm.engine.cpu.fft import plan_of
from sirfarm.engine.cpu.marched import matrices, responses, steps
from sirfarm.engine.cpu.marched.matrices import PAIRS, Windows
from sirfarm.engine.cpu.marched.propagators import MAX_REFERENCES, Step
from sirfarm.engine.cpu.marched.responses import Sirs, Stencils
from sirfarm.engine.cpu.marched.steps import Ratio
from sirfarm.engine.cpu.memory import Buffer, aligned_zeros, odd_lines
from sirfarm.engine.marching.layout import BATCH
from sirfarm.engine.marching.operations import Operations
from sirfarm.engine.pulse_echo.postprocess import HOST
from sirfarm.model.checks import Array


class CpuOperations(Operations):
    def __init__(self) -> None:
        super().__init__(HOST)
        self._work = Buffer(np.float32)

    def zeros(self, *shape: int) -> Array:
        return aligned_zeros((*shape, WIDTH), np.float32)

    def upload(self, vectors: Array) -> Array:
        return vectors

    def wavenumber_order(self, columns: int) -> Array:
        return steps.convolution_of(columns).order

    def march(self, fields: Array, step: Step, ratio: Ratio | None) -> None:
        columns = fields.shape[1]
        work = self._work.take(MAX_REFERENCES, 4, odd_lines(columns // 4 * WIDTH))
        ratio = ratio or Ratio(fields[:1], 0, np.empty((0, 0, 0, WIDTH), np.float32), 0, 0)
        steps.march(fields, step, steps.convolution_of(columns), work, ratio)

    def divide(self, fields: Array, ratio: Ratio) -> None:
        steps.divide(fields, ratio)

    def resampled(self, fields: Array, columns: int) -> Array:
        out = self.zeros(len(fields), columns)
        steps.resample(fields, plan_of(fields.shape[1]), plan_of(columns), out)
        return out

    def responses(self, sirs: Sirs, factors: Array, elements: Array, stencils: Stencils) -> Array:
        out = self._room(sirs, elements)
        responses.fill_responses(sirs, 0, len(stencils.corners), factors, elements, stencils, out)
        return out

    def add_products(
        self, matrix: Array, adding: bool, sirs: Sirs, factors: Array, elements: Array, stencils: Stencils
    ) -> None:
        room = self._work.take(len(elements) + 1, BATCH + 1, WIDTH)
        matrices.add_products(matrix, adding, sirs, factors, elements, stencils, room)

    def expand(self, matrix: Array, weights: Array, order: Array) -> None:
        matrices.expand(matrix, weights, order)

    def add_windows(self, traces: Array, full: Array, windows: Windows) -> None:
        spectra = self._work.take(2, PAIRS, len(full) * HALF)
        matrices.add_windows(traces, full, windows, spectra, aligned_zeros((2, PAIRS, WIDE), np.float32))
