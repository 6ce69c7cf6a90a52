"""A small case that a worker runs on both backends before it trusts its GPU."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np

from sirfarm.engine.gpu.availability import GpuMemoryError
from sirfarm.engine.pulse_echo.route_choice import STAGES
from sirfarm.engine.simulation import simulate_recordings
from sirfarm.farm.blas_threads import one_thread
from sirfarm.imaging.beamformer import beamform
from sirfarm.model.medium import Medium
from sirfarm.model.probe import Probe
from sirfarm.model.pulse import Pulse
from sirfarm.model.recording import Conditions, Recording, Workload
from sirfarm.model.transmits import Transmits

_LOOSEST = 1e-3
_IN_FLOAT64 = 1e-5
_RATE = 20e6
_BOX = (-0.6e-3, -0.2e-3, 4e-3), (0.6e-3, 0.2e-3, 7e-3)
_SCATTERERS = 41  # a warp and part of another
_DENSE = 3000  # the scatterers that the tiles are sized for


def gpu_self_test(tolerance: float, *, images: bool) -> str | None:
    """Describe the GPU's first failure, or return None. `tolerance` selects the precisions to test."""
    with one_thread():
        for name, limit, case in _cases(min(tolerance, _LOOSEST), images):
            expected = case(backend="cpu")
            try:
                found = case(backend="gpu")
            except GpuMemoryError:
                raise
            except Exception as error:
                return f"{name} raised {type(error).__name__}: {error}"
            difference = np.linalg.norm(found - expected) / np.linalg.norm(expected)
            if not difference <= limit:  # also if it is NaN
                return f"they disagree on {name} by {difference:.2g}, where {limit:g} is allowed"
    return None


def _cases(tolerance: float, images: bool) -> Iterator[tuple[str, float, Callable[..., np.ndarray]]]:
    probe, pulse = Probe.linear(9, pitch=0.3e-3, width=0.27e-3, height=1e-3), Pulse.gaussian(5e6, 0.6)
    transmits, random = Transmits.plane(probe, [-0.1, 0.2]), np.random.default_rng(0)
    scatterers = random.uniform(*_BOX, (_SCATTERERS, 3)), random.normal(size=_SCATTERERS)
    recordings, workload = [Recording(pulse, transmits, 240)], Workload(_BOX, _DENSE)

    def rf(route: str, limit: float, backend: str) -> np.ndarray:
        conditions = Conditions(_RATE, medium=Medium(attenuation=5e-5), tolerance=limit)
        return simulate_recordings(probe, recordings, *scatterers, conditions, workload, [route], backend)[0]

    # Below the loosest tolerance, a sample whose echoes cancel may be given float64 to make up for it.
    limits = [tolerance, _IN_FLOAT64] if _IN_FLOAT64 < tolerance < _LOOSEST else [tolerance]
    for limit, route in product(limits, STAGES):
        yield f"the {route} route", limit, partial(rf, route, limit)
    if images:
        x, z = np.linspace(*_BOX, 19)[:, ::2].T
        echoes = rf("direct", tolerance, "cpu")
        image = partial(beamform, echoes, probe, pulse, transmits, x, z, sampling_frequency=_RATE)
        yield "the beamformer", _LOOSEST, image
