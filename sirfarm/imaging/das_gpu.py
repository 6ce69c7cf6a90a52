"""The delay-and-sum on the current CUDA device."""

from functools import partial
from pathlib import Path

import numpy as np

from sirfarm.engine.gpu.device import Device, blocks
from sirfarm.imaging.das_plan import BLOCK, Plan
from sirfarm.imaging.preprocess import Traces
from sirfarm.model.checks import Array

SOURCE = Path(__file__).with_name("summing.cu")
ROUND = 8  # as in summing.cu
_GUARD = 3  # zeros after each trace: the taps of a time past its end
_MAX_FRAMES = 65535  # in a grid


def sum_on_device(rf: Array, plan: Plan, traces: Traces, pixels: Array, scales: Array) -> tuple[Array, Array]:
    """The images (frame, 2, pixel) before their gain, and the sums (3, pixel) that `summing.add_legs` gives.

    The host queues all the work without waiting, and then waits once, for both.
    """
    device = Device(np.float32)
    rows = device.run(partial(_sum, device, rf, plan, traces, pixels, scales))
    return rows[4:].reshape(len(rf), 2, -1), rows[:3]


def _sum(
    device: Device, rf: Array, plan: Plan, traces: Traces, pixels: Array, scales: Array, room: int
) -> Array:
    xp, legs, receivers = device.xp, len(plan.transmit_legs), len(plan.receive_legs)
    words = plan.transmit_legs.view(np.float32), plan.receive_legs.view(np.float32)
    tables, sending, hearing, points, factors = device.upload((traces.tables, *words, pixels, scales))
    traces, stride = traces.on(device.library, tables), traces.length + _GUARD
    dtype = np.dtype(np.complex64 if np.iscomplexobj(rf) else np.float32)
    batch, group = _batches(plan, len(rf), rf[0].size * dtype.itemsize, 8 * receivers * stride, room)

    rows, grid = xp.zeros((4 + 2 * len(rf), pixels[0].size), np.float32), pixels.shape[1]
    device.launch(SOURCE, "weigh_legs", (grid,), (BLOCK,), hearing, receivers, points, rows[:2])
    device.launch(SOURCE, "weigh_legs", (grid,), (BLOCK,), sending, legs, points, rows[2:4])
    buffer = xp.zeros((batch, group, receivers, stride), np.complex64)
    parts = buffer.view(np.float32).reshape(*buffer.shape, 2).swapaxes(3, 4)
    for begin in range(0, len(rf), batch):
        frames = xp.asarray(np.ascontiguousarray(rf[begin : begin + batch], dtype))
        readers = [traces.reader(frames[frame]) for frame in range(len(frames))]
        for first in range(0, legs, group):
            count = min(group, legs - first)
            for frame, leg in np.ndindex(len(readers), count):
                readers[frame](first + leg, parts[frame, leg])
            sent = buffer, group, stride, sending, first, count, bool(plan.folded)
            heard = hearing, receivers, points, factors, rows[4 + 2 * begin :]
            device.launch(SOURCE, "add_legs", (grid, len(readers)), (BLOCK,), *sent, *heard)
        del frames, readers  # before the next ones take their memory
    return xp.asnumpy(rows)


def _batches(plan: Plan, frames: int, frame_bytes: int, leg_bytes: int, room: int) -> tuple[int, int]:
    """The frames and the transmit legs of a launch. Legs are cut only between rounds."""
    legs = len(plan.transmit_legs)
    if plan.route != "waves":  # a reader keeps the decoded echoes, or the spectra
        frame_bytes += max(legs, len(plan.chosen)) * leg_bytes
    batch = max(1, min(frames, _MAX_FRAMES, room // (frame_bytes + legs * leg_bytes)))
    rounds = max(1, (room // batch - frame_bytes) // (ROUND * leg_bytes))
    fits = room // batch >= frame_bytes + legs * leg_bytes
    return blocks(frames, blocks(frames, batch)), legs if fits else min(legs, ROUND * rounds)
