"""A phantom: layers of scatterers, and the regions that brighten or darken them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sirfarm.model.probe import Probe
from sirfarm.phantom.regions import Region, gains
from sirfarm.phantom.sources import ALL_DEPTHS, Depths, Points, Speckle

Layer = Speckle | Points | Region

_BLOCK_PIXELS = 1 << 20


@dataclass(frozen=True)
class Phantom:
    """Layers, applied in order: a region acts on the scatterers before it, and covers earlier regions."""

    layers: Sequence[Layer]

    def scatterers(
        self, probe: Probe, margin: float, depths: Depths = ALL_DEPTHS
    ) -> tuple[np.ndarray, np.ndarray]:
        """Positions and amplitudes within `depths`, less the silent and those `margin` near the face."""
        all_positions, all_amplitudes = [np.empty((0, 3))], [np.empty(0)]
        for source, regions in self._sources():
            for positions, amplitudes in source.batches(depths):
                amplitudes = amplitudes * gains(positions, regions)
                keep = (amplitudes != 0) & probe.clear_of(positions, margin)
                keep &= (positions[:, 2] >= depths[0]) & (positions[:, 2] < depths[1])
                if not keep.all():
                    positions, amplitudes = positions[keep], amplitudes[keep]
                all_positions.append(positions)
                all_amplitudes.append(amplitudes)
        return np.concatenate(all_positions), np.concatenate(all_amplitudes)

    def echogenicity(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Mean scattered power in dB over plain speckle, on the plane y = 0. The result is (z, x)."""
        result = np.empty((len(z), len(x)), np.float32)
        step = max(1, _BLOCK_PIXELS // len(x))
        for first in range(0, len(z), step):
            grid = np.stack(np.broadcast_arrays(x, 0.0, z[first : first + step, None]), axis=-1)
            with np.errstate(divide="ignore"):
                decibels = 10 * np.log10(self._power(grid.reshape(-1, 3)))
            result[first : first + step] = decibels.reshape(-1, len(x))
        return result

    def _power(self, points: np.ndarray) -> np.ndarray:
        sources = list(self._sources())
        powers = [
            source.box.contains(points) * gains(points, regions) ** 2
            for source, regions in sources
            if isinstance(source, Speckle)
        ]
        if powers:
            return np.asarray(np.sum(powers, axis=0))
        # With no speckle, the user's own scatterers are the background.
        return gains(points, sources[0][1] if sources else []) ** 2

    def _sources(self) -> Iterator[tuple[Speckle | Points, list[Region]]]:
        """Each source of scatterers, with the regions that come after it."""
        for index, layer in enumerate(self.layers):
            if isinstance(layer, Speckle | Points):
                yield (
                    layer,
                    [later for later in self.layers[index:] if not isinstance(later, Speckle | Points)],
                )
