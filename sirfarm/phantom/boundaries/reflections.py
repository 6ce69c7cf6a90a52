"""All the boundaries of a sample, and their multiples."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sirfarm.phantom.boundaries.beam import Beam
from sirfarm.phantom.boundaries.boundary import Boundary
from sirfarm.phantom.boundaries.multiples import Bouncing, Multiples
from sirfarm.phantom.boundaries.sheets import Sheet, dipoles
from sirfarm.phantom.boundaries.tracing import check_count
from sirfarm.phantom.phantom import Phantom, Scatterers
from sirfarm.phantom.scatterers import ALL_DEPTHS, Depths


@dataclass(frozen=True, eq=False)
class Reflections:
    """As a probe hears them from time 0 to `duration`. `backscatter` is that of plain speckle, in 1/(m·sr).

    As in `Phantom.scatterers`, `moving` picks those whose echoes change with time, or the others.
    """

    phantom: Phantom
    beam: Beam
    duration: float
    backscatter: float
    bouncing: Bouncing | None = None

    @cached_property
    def _sheets(self) -> list[Sheet]:
        return [
            Sheet(self.phantom, index, layer, surface, self.beam, self.duration)
            for index, layer in enumerate(self.phantom.layers)
            if isinstance(layer, Boundary) and layer.reflection != 0 and (surface := layer.surface())
        ]

    def direct(self, time: float, moving: bool, depths: Depths = ALL_DEPTHS) -> Scatterers:
        """The scatterers for the first echo of each boundary."""
        sheets = (sheet for sheet in self._sheets if (sheet.moves or self.phantom.tissue_moves) == moving)
        wavelength = self.beam.wavelength
        return self._joined(
            (dipoles(s.patches(time), s.boundary.roughness, wavelength, self.backscatter) for s in sheets),
            depths,
        )

    def multiples(
        self, time: float, moving: bool, depths: Depths = ALL_DEPTHS, *, uniform: bool
    ) -> Scatterers:
        """The scatterers for the later echoes, in the tissue or in the `uniform` background."""
        moves = self.phantom.tissue_moves or any(sheet.moves for sheet in self._sheets)
        if self.bouncing is None or moves != moving:
            return Scatterers.joined([])
        multiples = Multiples(self._sheets, self.beam, self.bouncing, self.backscatter)
        return self._joined(multiples.scatterers(time, None if uniform else self.phantom), depths)

    def _joined(self, sheets: Iterator[Scatterers], depths: Depths) -> Scatterers:
        kept, count = [], 0
        for positions, amplitudes, power in sheets:
            check_count(count := count + len(amplitudes) // 2)
            # Both of a pair stay together, since each alone is far stronger than their sum.
            middles = (positions[::2] + positions[1::2]) / 2
            chosen = (middles[:, 2] >= depths[0]) & (middles[:, 2] < depths[1])
            chosen[chosen] = self.beam.probe.clear_of(middles[chosen], 1.15 * self.beam.wavelength)
            kept.append(Scatterers(positions[np.repeat(chosen, 2)], amplitudes[np.repeat(chosen, 2)], power))
        return Scatterers.joined(kept)
