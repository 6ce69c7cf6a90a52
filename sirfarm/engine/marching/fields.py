"""The fields of line sources at one chunk of frequencies, marched through one layer after another."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from sirfarm.engine.cpu.complex_vectors import HALF, WIDTH, split_parts
from sirfarm.engine.cpu.marched.propagators import MAX_REFERENCES, Planes, Step, fill_step
from sirfarm.engine.cpu.marched.steps import Ratio
from sirfarm.engine.cpu.memory import Buffer
from sirfarm.engine.marching.operations import Operations
from sirfarm.engine.marching.tissue_slice import TissueSlice
from sirfarm.model.checks import Array

_GRAZING = 0.5  # below this cosine the source is a dipole, which avoids the pole at 90°
_ABSORPTION = 1.2  # of the wavenumber at the pulse's centre, in the middle of the border


class Chunk(NamedTuple):
    """Per frequency. The refractive index is 1 + slowness · per_slowness + attenuation · per_loss."""

    k: Array
    per_slowness: Array
    per_loss: Array


class Fields:
    """`values` is (source, u, chunk), over the slice's whole width, which is periodic."""

    def __init__(
        self, tissue: TissueSlice, u: Array, v: Array, chunk: Chunk, curvature: float, operations: Operations
    ) -> None:
        self._tissue, self._u, self._v, self._chunk = tissue, u, v, chunk
        self._curvature, self._operations = curvature, operations
        self._waiting, self._tables = np.ones(len(u), bool), Buffer(np.float32)
        self.values = operations.zeros(len(u), 0)

    def enter(self, v: Array, excess: Array, substeps: int) -> None:
        """Begin a layer, whose `excess` (slowness or attenuation, plane, u) is given on the planes `v`."""
        tissue, operations, columns = self._tissue, self._operations, excess.shape[2]
        if not self.values.shape[1]:
            self.values = operations.zeros(len(self._u), columns)
        elif columns != self.values.shape[1]:
            self.values = operations.resampled(self.values, columns)
        (k, per_slowness, per_loss), center = self._chunk, 2 * np.pi / tissue.wavelength
        edge = np.minimum(np.arange(columns), np.arange(columns, 0, -1)) * tissue.width / columns
        border = np.maximum(1 - edge / tissue.border, 0)[:, None] ** 3 * np.minimum(
            np.sqrt(k * center), center
        )
        self._depths, self._planes = (
            v,
            Planes(
                *(excess[0], excess[1], split_parts(per_slowness), split_parts(per_loss)),
                float(tissue.medium.sound_speed),
                (tissue.frame.scale(v)[:, None] * k).astype(np.float32),
                float(v[1] - v[0]),
                self._wavenumbers(columns)[operations.wavenumber_order(columns)],
                (_ABSORPTION * border).astype(np.float32),
                self._curvature,
            ),
        )
        count = substeps * MAX_REFERENCES
        before, symbols, after = np.split(self._tables.take(1 + 2 * count, columns, WIDTH), [1, 1 + count])
        nodes = np.zeros((MAX_REFERENCES, HALF), np.float32)
        self._step = Step(before[0], np.zeros(substeps, np.int64), symbols, after, nodes)
        self._plane, self._steps_differ = 0, bool(tissue.frame.radius or excess.any())
        self._add_sources()

    def advance(self, ratio: Ratio | None = None) -> None:
        """By one stored step, after which the fields may go into a `ratio`."""
        if self._steps_differ or not self._plane:
            fill_step(self._planes, self._plane, self._step)
        self._operations.march(self.values, self._step, ratio)
        self._plane += len(self._step.references)
        if self._add_sources() and ratio:
            self._operations.divide(self.values, ratio)

    def _wavenumbers(self, columns: int) -> Array:
        return (2 * np.pi * fft.fftfreq(columns, self._tissue.width / columns)).astype(np.float32)

    def _add_sources(self) -> bool:
        """Start the sources that the march has reached. Returns whether there were any."""
        planes, plane, v = self._planes, self._plane, self._depths[self._plane]
        reached = np.flatnonzero(self._waiting & (self._v <= v + 1e-7))
        if not len(reached):
            return False
        self._waiting[reached] = False
        tissue, operations, columns = self._tissue, self._operations, len(planes.along)
        along, offsets = self._wavenumbers(columns)[:, None], self._u[reached] - tissue.u[0]
        nearest, k = (offsets / tissue.width * columns).round().astype(int), planes.k[plane]
        slowness, loss = (own[plane, nearest, None, None] for own in (planes.slowness, planes.loss))
        index = 1 + slowness * self._chunk.per_slowness.real + loss * self._chunk.per_loss.real
        taper = np.cos(np.pi / 2 * np.clip(10 * abs(along) / abs(along).max() - 9, 0, 1)) ** 2
        # With this scale the fields do not depend on the width.
        shifts = np.exp(-1j * along * offsets[:, None, None]) * (taper * tissue.wavelength / tissue.width)
        squares = (along / k) ** 2
        # A monopole is 1 / kz. Half of it becomes the transmission factor out of the source's tissue.
        strength = 1 / np.sqrt(_softened(index**2 - squares) * _softened(1 - squares) * index)
        spectra = shifts.astype(np.complex64) * strength
        if (ahead := np.maximum(v - self._v[reached], 0)[:, None, None].astype(np.float32)).any():
            spectra *= np.exp(-k * ahead * np.sqrt((squares - index**2).astype(np.complex64)))
        fields = operations.upload(split_parts(fft.ifft(spectra, axis=1, norm="forward")))
        self.values[operations.library.xp.asarray(reached)] = fields
        return True


def _softened(squares: Array) -> Array:
    """The square root's magnitude, kept away from 0."""
    return np.sqrt(np.sqrt(squares**2 + np.float32(_GRAZING**4)))
