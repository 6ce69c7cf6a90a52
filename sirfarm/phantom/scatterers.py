"""Where scatterers come from: speckle, or a list."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from sirfarm.model.probe import Probe
from sirfarm.phantom.regions import Box
from sirfarm.phantom.sector import Sector

# Speckle has the mean brightness of one unit scatterer in each such volume.
REFERENCE_VOLUME = 1e-9
_SLAB_SCATTERERS = 2**16

Depths = tuple[float, float]  # from the first, up to but not including the second
ALL_DEPTHS = (-math.inf, math.inf)


class Source(Protocol):
    """Scatterers at rest."""

    def batches(self, depths: Depths) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Positions (scatterer, 3) and amplitudes: all that lie within `depths`, and perhaps others."""

    def power(self, points: np.ndarray) -> np.ndarray | None:
        """The mean scattered power at points, where plain speckle has 1. None unless it is diffuse."""

    @property
    def targets(self) -> np.ndarray:
        """The positions (target, 3) that a label of targets lists."""


@dataclass(frozen=True)
class ScatteringLaw:
    """A layer that gives the sources after it their scattering power."""

    power: float


@dataclass(frozen=True)
class Speckle:
    """`count` scatterers, uniform in a box, with normal amplitudes. Made on demand, the same each time.

    With a `sector`, only those inside it are kept.
    """

    box: Box
    count: int
    seed: np.random.SeedSequence
    gain: float = 1.0
    sector: Sector | None = None

    def batches(self, depths: Depths) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Positions (scatterer, 3), sorted by depth, and amplitudes, of the slabs that reach into `depths`.

        Each slab has a stream of its own, so a part of a huge phantom is drawn without the rest.
        """
        slabs = self.count // _SLAB_SCATTERERS + 1
        stream = np.random.PCG64(self.seed)
        counts = np.random.Generator(stream.jumped(slabs)).multinomial(self.count, np.full(slabs, 1 / slabs))
        size = self.box.size / [1, 1, slabs]
        deviation = self.gain * math.sqrt(self.box.volume / REFERENCE_VOLUME / max(self.count, 1))
        for slab, count in enumerate(counts):
            low = self.box.low + size * [0, 0, slab]
            if low[2] < depths[1] and low[2] + size[2] >= depths[0]:
                rng = np.random.Generator(stream.jumped(slab))
                positions = rng.random((count, 3))
                positions[:, 2].sort()  # the axes are independent, so sorting one keeps the distribution
                positions = np.minimum(positions * size + low, self.box.high)
                kept = slice(None) if self.sector is None else self.sector.contains(positions)
                yield positions[kept], deviation * rng.standard_normal(count)[kept]

    def power(self, points: np.ndarray) -> np.ndarray:
        inside = self.box.contains(points)
        return self.gain**2 * (inside if self.sector is None else inside & self.sector.contains(points))

    @property
    def targets(self) -> np.ndarray:
        return np.empty((0, 3))


@dataclass(frozen=True)
class Points:
    """Scatterers at known positions (scatterer, 3)."""

    positions: np.ndarray
    amplitudes: np.ndarray
    are_targets: bool = True

    def power(self, points: np.ndarray) -> None:
        return None

    def fills(self, points: np.ndarray) -> np.ndarray:
        """True where points lie in the tissue that the scatterers represent. Targets represent none."""
        if self.are_targets or not len(self.positions):
            return np.zeros(len(points), bool)
        return self._bounds.contains(points)

    @cached_property
    def _bounds(self) -> Box:
        return Box.around(self.positions)

    @property
    def targets(self) -> np.ndarray:
        return self.positions if self.are_targets else np.empty((0, 3))

    def batches(self, depths: Depths) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for first in range(0, len(self.positions), _SLAB_SCATTERERS):
            yield (
                self.positions[first : first + _SLAB_SCATTERERS],
                self.amplitudes[first : first + _SLAB_SCATTERERS],
            )


@dataclass(frozen=True, kw_only=True)
class Wires(Points):
    """Rows of scatterers. Each row is one target, at its centre."""

    centers: np.ndarray

    @property
    def targets(self) -> np.ndarray:
        return self.centers


def resolution_cell(
    probe: Probe, *, wavelength: float, bandwidth: float, depth: float | np.ndarray
) -> np.ndarray:
    """The size (..., xyz) of the resolution cell at depths, between its -6 dB points.

    Laterally the whole aperture focuses one way, in elevation both ways, neither below an f-number of 1.
    """
    aperture = np.ptp(probe._face.bounds[:, :2], axis=0)
    lateral, elevation = (np.maximum(depth / side, 1.0) for side in aperture)
    sides = np.broadcast_arrays(1.206 * lateral, 0.886 * elevation, 2 * math.log(2) / math.pi / bandwidth)
    return wavelength * np.stack(sides, axis=-1)


def speckle_level(cells: np.ndarray, thickness: float) -> np.ndarray:
    """The amplitude of a point whose peak in an image has the mean power of plain speckle.

    The point spread function is taken to be a Gaussian as wide as the cell (..., xyz), and the speckle to
    be `thickness` thick in elevation.
    """
    widths = cells * math.sqrt(math.pi / (8 * math.log(2)))  # the integral of its square along each axis
    return np.asarray(np.sqrt(np.minimum(widths, [np.inf, thickness, np.inf]).prod(-1) / REFERENCE_VOLUME))
