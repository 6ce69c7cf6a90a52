"""Where scatterers come from: speckle, or a list."""

import math
from dataclasses import dataclass

import numpy as np

from sirfarm.model.probe import Probe
from sirfarm.phantom.regions import Box

# Speckle has the mean brightness of one unit scatterer in each such volume.
_REFERENCE_VOLUME = 1e-9


@dataclass(frozen=True)
class Speckle:
    """`count` scatterers, uniform in a box, with normal amplitudes. Made on demand, the same each time."""

    box: Box
    count: int
    seed: np.random.SeedSequence

    def scatterers(self) -> tuple[np.ndarray, np.ndarray]:
        """Positions (scatterer, 3), sorted by depth, and amplitudes."""
        rng = np.random.Generator(np.random.PCG64(self.seed))
        positions = rng.random((self.count, 3))
        positions[:, 2].sort()  # the axes are independent, so sorting one alone keeps the distribution
        positions *= self.box.size
        positions += self.box.low
        deviation = math.sqrt(self.box.volume / _REFERENCE_VOLUME / max(self.count, 1))
        return positions, deviation * rng.standard_normal(self.count)


@dataclass(frozen=True)
class Points:
    """Scatterers at known positions (scatterer, 3)."""

    positions: np.ndarray
    amplitudes: np.ndarray

    def scatterers(self) -> tuple[np.ndarray, np.ndarray]:
        return self.positions, self.amplitudes


def resolution_cell(probe: Probe, *, wavelength: float, bandwidth: float, depth: float) -> np.ndarray:
    """The size (x, y, z) of the resolution cell at a depth, between its -6 dB points.

    Laterally the whole aperture focuses one way, in elevation both ways, neither below an f-number of 1.
    """
    aperture = np.ptp(probe._face.bounds[:, :2], axis=0)
    lateral, elevation = np.maximum(depth / aperture, 1.0)
    return wavelength * np.array([1.206 * lateral, 0.886 * elevation, 2 * math.log(2) / math.pi / bandwidth])
