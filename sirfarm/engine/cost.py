"""What a sample will cost, from counts of operations alone, so that plans repeat."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sirfarm.engine import orders
from sirfarm.engine.accuracy import Band, precision
from sirfarm.engine.aperture import aperture_of
from sirfarm.engine.beams import beams_of
from sirfarm.engine.clock import make_clock
from sirfarm.model.probe import Probe
from sirfarm.model.setup import Conditions, Recording, Workload

DIRECT_STAGES = 3  # the transmit SIR, its delay, and the receive SIR
TRACE_SAMPLES = 2**23  # beams are summed in batches of at most so many samples


class Estimate(NamedTuple):
    """For one sample on one core. `memory` is in bytes."""

    route: str
    seconds: float
    memory: int


def estimate(
    probe: Probe, recordings: Sequence[Recording], conditions: Conditions, workload: Workload
) -> Estimate:
    bounds, aperture = np.array(workload.bounds, float), aperture_of(probe)
    clock = make_clock(probe, recordings, conditions, bounds, DIRECT_STAGES)
    band = Band.of((r.pulse for r in recordings), conditions.sound_speed, conditions.error)
    random = np.random.default_rng(0)
    points, elements = random.uniform(bounds[0], bounds[1], (8, 3)), random.choice(len(probe), 4)
    counts = np.empty((len(points), len(elements), aperture.parts.shape[1], 2), np.int64)
    demands = orders.demands_of(aperture, band)
    orders.node_counts(np.stack([points] * 2, 1), elements, aperture.frames, aperture.parts, demands, counts)
    nodes = counts.prod(-1).sum(-1).mean()
    times = np.linalg.norm(points[:, None] - aperture.centroids, axis=-1) * clock.per_metre
    beams = beams_of(recordings, conditions)
    field = sum(np.ptp(times[:, b.elements] + b.delays * clock.rate, axis=1).mean() + 50 for b in beams)
    width = np.dtype(precision(conditions.error)).itemsize
    output = sum(len(r.transmits) * r.time_samples * len(r.transmits.receivers) for r in recordings)
    seconds = workload.scatterers * len(probe) * (nodes * 2e-9 + field * 4e-10) * width / 4 + output * 3e-8
    memory = output * width + min(len(beams) * len(probe) * clock.period, TRACE_SAMPLES) * 24
    return Estimate("direct", float(seconds), int(memory + 100 * workload.scatterers))
