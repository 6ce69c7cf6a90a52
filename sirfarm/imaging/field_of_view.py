"""The pixels that a sequence images: within its beams, its receive aperture and its record."""

import numpy as np

from sirfarm.imaging.das_plan import Plan, pixel_blocks
from sirfarm.imaging.gain import SPECKLE_REACH, fade
from sirfarm.imaging.moving_aperture import received_weights
from sirfarm.imaging.preprocess import GUARD
from sirfarm.model.checks import Array
from sirfarm.model.transmits import Transmits

_MIN_FADE = 0.5  # of the amplitude


def field_of_view(
    plans: list[Plan], transmits: Transmits, axes: list[Array], ends: Array, sound_speed: float
) -> Array:
    """A boolean mask of the grid with axes (z, x, y). `ends` are the record's first and last times."""
    order, pixels = pixel_blocks(axes)
    level = np.zeros(len(order))
    for plan in plans:
        (heard, back), (sent, out) = (_sums(legs, pixels) for legs in (plan.receive_legs, plan.transmit_legs))
        sums = np.stack([heard, back, sent])
        if plan.reception is not None:
            sums[:2] *= received_weights(plan, plan.reception, pixels) / (heard * sent).clip(1e-12)
        times = (back / heard.clip(1e-12) + out / sent.clip(1e-12)) / sound_speed
        if plan.route != "waves":  # paths from elements leave out their delays
            weights = transmits.apodization[plan.chosen] ** 2
            times += np.average(np.nan_to_num(transmits.delays[plan.chosen]), weights=weights)
        level += plan.share * fade(plan, sums, SPECKLE_REACH) * ((times >= ends[0]) & (times <= ends[1]))
    seen = np.zeros([len(axis) for axis in axes], bool)
    seen.flat[order] = level >= _MIN_FADE
    return seen


def _sums(legs: Array, pixels: Array) -> Array:
    """The summed weights and weighted paths of legs, as the beamformer's kernel gives them for receivers."""
    from sirfarm.imaging.das_cpu import add_legs  # imported here: it brings Numba

    image, sums = np.zeros((1, 2, pixels[0].size), np.float32), np.zeros((3, pixels[0].size), np.float32)
    no_traces = np.zeros((1, 0, len(legs), 2, GUARD), np.float32)
    add_legs(no_traces, legs[:0], np.zeros(0, int), legs, pixels, np.zeros(4, np.float32), image, sums)
    return sums[:2]
