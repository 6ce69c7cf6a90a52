"""The direct route, from scatterers to RF."""

from collections.abc import Sequence

import numpy as np

from sirfarm.engine.accuracy import Band
from sirfarm.engine.aperture import aperture_of
from sirfarm.engine.beams import beams_of
from sirfarm.engine.clock import make_clock
from sirfarm.engine.cost import DIRECT_STAGES, TRACE_SAMPLES
from sirfarm.engine.cpu.direct import beam_traces
from sirfarm.engine.cpu.sirs import quadrature_of
from sirfarm.engine.finish import Finisher
from sirfarm.model.checks import Array
from sirfarm.model.face import bounding_box
from sirfarm.model.probe import Probe
from sirfarm.model.setup import Conditions, Recording


def add_rf(
    probe: Probe,
    recordings: Sequence[Recording],
    positions: Array,
    amplitudes: Array,
    conditions: Conditions,
    out: list[Array],
) -> None:
    bounds = bounding_box(positions)
    clock = make_clock(probe, recordings, conditions, bounds, DIRECT_STAGES)
    band = Band.of((r.pulse for r in recordings), conditions.sound_speed, conditions.error)
    quadrature = quadrature_of(aperture_of(probe), band)
    order = spatial_order(positions, bounds)
    positions, amplitudes = positions[order], amplitudes[order]
    receivers = np.unique(np.concatenate([r.transmits.receivers for r in recordings]))
    beams = beams_of(recordings, conditions)
    step = max(1, TRACE_SAMPLES // (len(receivers) * clock.period))
    for first in range(0, len(beams), step):
        batch = beams[first : first + step]
        traces = beam_traces(quadrature, batch, receivers, positions, amplitudes, clock)
        Finisher(clock, traces.shape[-1]).add_beams(batch, traces, receivers, recordings, out)


def spatial_order(positions: Array, bounds: Array) -> Array:
    """The order of a Z-curve, in which neighbours need the same nodes and add to the same samples."""
    scale = 1023 / max(np.ptp(bounds, axis=0).max(), 1e-30)
    spread = sum((np.arange(1024, dtype=np.int32) >> bit & 1) << 3 * bit for bit in range(10))
    keys = np.zeros(len(positions), np.int32)
    for axis in range(3):
        keys |= np.take(spread, ((positions[:, axis] - bounds[0, axis]) * scale).astype(np.int32)) << axis
    return np.argsort(keys, kind="stable")
