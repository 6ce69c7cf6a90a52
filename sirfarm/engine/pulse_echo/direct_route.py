"""The direct route, from scatterers to RF."""

import numpy as np

from sirfarm.engine.cpu.direct import beam_traces
from sirfarm.engine.cpu.sirs import quadrature_of
from sirfarm.engine.pulse_echo.postprocess import host_postprocessor
from sirfarm.engine.pulse_echo.problem import Problem
from sirfarm.engine.pulse_echo.route_choice import direct_batch
from sirfarm.engine.pulse_echo.time_axis import TimeAxis
from sirfarm.model.checks import Array
from sirfarm.model.face import bounding_box

_SPREAD = sum((np.arange(1024, dtype=np.int32) >> bit & 1) << 3 * bit for bit in range(10))


def run_direct(
    problem: Problem, time_axis: TimeAxis, positions: Array, amplitudes: Array, out: list[Array]
) -> None:
    order = spatial_order(positions)
    positions, amplitudes = positions[order], amplitudes[order]
    quadrature, step = quadrature_of(problem.aperture, problem.band), direct_batch(problem, time_axis)
    for first in range(0, len(problem.beams), step):
        beams = problem.beams[first : first + step]
        traces = beam_traces(quadrature, beams, problem.receivers, positions, amplitudes, time_axis)
        host_postprocessor(time_axis, traces.shape[-1]).add_beams(
            beams, traces, problem.receivers, problem.recordings, out
        )


def spatial_order(positions: Array) -> Array:
    """The order of a Z-curve, in which neighbours need the same nodes and add to the same samples."""
    bounds = bounding_box(positions)
    scale = 1023 / max(np.ptp(bounds, axis=0).max(), 1e-30)
    keys = np.zeros(len(positions), np.int32)
    for axis in range(3):
        keys |= np.take(_SPREAD, ((positions[:, axis] - bounds[0, axis]) * scale).astype(np.int32)) << axis
    return np.argsort(keys, kind="stable")
