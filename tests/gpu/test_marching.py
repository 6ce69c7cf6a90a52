"""The marched route through the array library, against the CPU's kernels."""

import numpy as np
import pytest

from sirfarm import Probe, Transmits
from sirfarm.engine.simulation import simulate_recordings
from sirfarm.model.medium import Medium
from sirfarm.model.property_map import with_map
from sirfarm.model.recording import Conditions, Recording
from tests.engine.marching.tissues import CONVEX, MM, PULSE, disc, error, with_speed


# The long array's elements share their fields in the background.
@pytest.mark.parametrize("probe", [CONVEX, Probe.linear(31, pitch=0.4 * MM, width=0.3 * MM, height=2 * MM)])
def test_tissue_gives_the_rf_of_the_cpu(device, probe):
    random = np.random.default_rng(0)
    positions = random.uniform([-2 * MM, -1 * MM, 5 * MM], [2 * MM, 1 * MM, 8 * MM], (150, 3))
    positions[:5, 2] += 6 * MM  # too few for a basis
    medium = with_map(Medium(attenuation=5e-5), with_speed(disc(0.5 * MM, 4 * MM, 2 * MM), 1470))
    recordings = [
        Recording(PULSE, t, 260) for t in (Transmits.full_matrix(probe), Transmits(np.zeros((1, len(probe)))))
    ]
    arguments = probe, recordings, positions, random.normal(size=150), Conditions(12e6, 0, medium)
    powers = random.choice([1, 2], 150)
    gpu, cpu = (simulate_recordings(*arguments, backend=b, scattering_powers=powers) for b in ("gpu", "cpu"))
    assert max(map(error, gpu, cpu)) < 4e-3
