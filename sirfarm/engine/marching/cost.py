"""What the marched route takes, in cycles of one core with AVX2 and in bytes. See `engine/cost.py`."""

from typing import NamedTuple

import numpy as np

from sirfarm.engine.marching.band import EchoBand
from sirfarm.engine.marching.frame import Frame
from sirfarm.engine.marching.layout import Layout
from sirfarm.engine.marching.resolution import Resolution
from sirfarm.engine.marching.tissue_slice import slice_around
from sirfarm.engine.pulse_echo.problem import Problem
from sirfarm.model.checks import Array
from sirfarm.model.face import bounding_box

_RANK = 56  # of a tile at the finest resolution, unless the probe has fewer elements


class MarchedCost(NamedTuple):
    marching: float  # through the slice, whatever the scatterers
    echoes: float
    memory: float  # of a layer's factors and of the fields


def marched_cost(problem: Problem, points: Array, scatterers: int) -> MarchedCost:
    """For so many scatterers, spread as these `points` are."""
    probe, medium, pulses = problem.probe, problem.conditions.medium, [r.pulse for r in problem.recordings]
    resolution, frame, sources = (
        Resolution.of(problem.conditions.tolerance),
        Frame.of(probe),
        probe.centers[:, ::2],
    )
    wavelength = medium.sound_speed / max(pulse.center_frequency for pulse in pulses)
    band, cell = EchoBand.of(pulses, resolution.band_error), bounding_box(frame.of_points(points))
    tissue = slice_around(medium, frame, sources, cell, wavelength, resolution)
    layout = Layout(problem.aperture, tissue, sources, cell, resolution, band)
    frequencies, elements, fineness = (
        layout.frequencies.size,
        len(probe),
        Resolution().sharp / resolution.sharp,
    )

    columns = tissue.width / wavelength * tissue.frame.scale(np.array(layout.layers)[:, 1]) ** 0.75
    nodes = frequencies * resolution.tile * columns  # square wavelengths of each layer, at all frequencies
    area = np.ptp(points[:, 0]) * np.ptp(points[:, 2]) / (resolution.tile * wavelength) ** 2
    tiles, rank = (1 + 0.65 * area), min(elements, _RANK * fineness**0.3)
    filled = tiles * -np.expm1(-scatterers / tiles)
    proxies = min(scatterers / max(filled, 1), 2.3 * rank)
    per_tile = elements * (proxies * (20 + 0.4 * rank) + elements * (6 + 0.1 * min(proxies, rank))) + 3e4
    return MarchedCost(
        float(nodes.sum() * (56 * elements + 1500) * fineness**0.4),
        float(frequencies * (filled * per_tile + scatterers * rank * (6 + 0.08 * rank))),
        float(nodes.max() * elements * 45),
    )
