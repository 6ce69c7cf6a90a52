"""Receivers that differ by transmit.

They are beamformed as the pooled receivers, with zeros where an element did not receive. Each pixel is then
normalized by the weight of the pairs that did.
"""

import numpy as np

from sirfarm.imaging.das_plan import Plan
from sirfarm.imaging.preprocess import GUARD
from sirfarm.model.checks import Array
from sirfarm.model.transmits import Transmits

_LENGTH = 16  # of a constant trace
_BYTES = 64 << 20


def pooled_rf(rf: Array, transmits: Transmits) -> Array:
    """RF (frame, transmit, time, receiver) with a column for each pooled receiver."""
    if transmits.receivers.ndim == 1:
        return rf
    pooled = np.zeros((*rf.shape[:-1], len(transmits._pooled.receivers)), rf.dtype)
    for k, columns in enumerate(transmits._columns):
        pooled[:, k][..., columns] = rf[:, k]
    return pooled


def received_weights(plan: Plan, reception: Array, pixels: Array) -> Array:
    """At each pixel, the summed weight of the pairs that were recorded: the image of constant traces."""
    from sirfarm.imaging.das_cpu import add_legs  # imported here: it brings Numba

    scales = np.array([0, 0, _LENGTH / 2, 0], np.float32)
    image, sums = np.zeros((1, 2, pixels[0].size), np.float32), np.zeros((3, pixels[0].size), np.float32)
    shape = len(plan.receive_legs), 2, _LENGTH + GUARD
    group = max(1, _BYTES // (4 * int(np.prod(shape))))
    for first in range(0, len(reception), group):
        legs = plan.transmit_legs[first : first + group]
        traces = np.zeros((1, len(legs), *shape), np.float32)
        traces[0, :, :, 0, :_LENGTH] = reception[first : first + group, :, None]
        add_legs(traces, legs, np.zeros(len(legs), int), plan.receive_legs, pixels, scales, image, sums)
    return image[0, 0]
