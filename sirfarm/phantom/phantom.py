"""A phantom: layers of scatterers, and the regions that brighten or darken them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from sirfarm.model.probe import Probe
from sirfarm.phantom.regions import Region, paint
from sirfarm.phantom.sources import ALL_DEPTHS, Depths, Source

Layer = Source | Region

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
                amplitudes = amplitudes * paint(positions, regions).gain
                keep = (amplitudes != 0) & probe.clear_of(positions, margin)
                keep &= (positions[:, 2] >= depths[0]) & (positions[:, 2] < depths[1])
                if not keep.all():
                    positions, amplitudes = positions[keep], amplitudes[keep]
                all_positions.append(positions)
                all_amplitudes.append(amplitudes)
        return np.concatenate(all_positions), np.concatenate(all_amplitudes)

    def echogenicity(self, points: np.ndarray) -> np.ndarray:
        """Mean scattered power in dB over plain speckle."""
        result = np.empty(len(points), np.float32)
        for first in range(0, len(points), _BLOCK_PIXELS):
            block = slice(first, first + _BLOCK_PIXELS)
            with np.errstate(divide="ignore"):
                result[block] = 10 * np.log10(self._power(points[block]))
        return result

    def _power(self, points: np.ndarray) -> np.ndarray:
        sources = list(self._sources())
        powers = [
            power * paint(points, regions).gain ** 2
            for source, regions in sources
            if (power := source.power(points)) is not None
        ]
        if powers:
            return np.asarray(np.sum(powers, axis=0))
        # With no speckle, the user's own scatterers are the background.
        return paint(points, sources[0][1] if sources else []).gain ** 2

    def _sources(self) -> Iterator[tuple[Source, list[Region]]]:
        """Each source of scatterers, with the regions that come after it."""
        regions = [layer for layer in self.layers if hasattr(layer, "cover")]
        passed = 0
        for layer in self.layers:
            if hasattr(layer, "cover"):
                passed += 1
            else:
                yield layer, cast(list[Region], regions[passed:])
