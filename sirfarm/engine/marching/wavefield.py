"""All elements' fields at all marched frequencies, one layer of tissue after another."""

from collections.abc import Sequence

import numpy as np

from sirfarm.engine.marching.march import Factors, Layer, Marcher, fitted_to_pitch
from sirfarm.engine.marching.operations import Operations
from sirfarm.engine.marching.resolution import Resolution
from sirfarm.engine.marching.tissue_slice import TissueSlice
from sirfarm.model.checks import Array

# Chunks below this share of the centre frequency diffract farther, so their slice is so many times as wide.
# They share no background: what the border does to them cancels only if each element has its own.
_LOW, _WIDER = 0.62, 2.3


class Wavefield:
    def __init__(
        self,
        tissue: TissueSlice,
        sources: Array,
        chunks: Array,
        weights: Sequence[float],
        resolution: Resolution,
        operations: Operations,
        *,
        through_last_stage: bool,
    ) -> None:
        """`chunks` (chunk, frequency) have these `weights` in the spectrum, whose peak has 1.

        The last stage of pulse-echo RF attenuates by the time of arrival, and so also over the delay that
        the tissue adds. With `through_last_stage`, the factors anticipate that.
        """
        medium, spacing = tissue.medium, resolution.sampling * tissue.wavelength
        low = chunks[:, -1] < _LOW * medium.sound_speed / tissue.wavelength
        self._slices = [(fitted_to_pitch(tissue, sources), spacing)]
        self._slices += [(tissue.widened(_WIDER), spacing / _LOW)] if low.any() else []
        self._marchers = []
        for chunk, weight, which in zip(chunks, weights, low.astype(int).tolist(), strict=True):
            unit = medium.wavenumber(chunk) if through_last_stage else 2 * np.pi * chunk / medium.sound_speed
            marcher = Marcher(self._slices[which][0], sources, chunk, unit, weight, resolution, operations)
            self._marchers.append((which, marcher))

    def cross(self, v: tuple[float, float], span: Array | None) -> list[Factors]:
        """March through the next layer. Each chunk's factors cover any `span` of u, until the next call."""
        layers = [Layer(tissue, v, spacing) for tissue, spacing in self._slices]
        return [marcher.cross(layers[which], span) for which, marcher in self._marchers]
