"""Pulse-echo RF through tissue that varies, for several sets of scatterers that share one march."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sirfarm.engine.gpu.device import Device
from sirfarm.engine.marching.operations import Operations
from sirfarm.engine.marching.resolution import Resolution
from sirfarm.engine.marching.route import MarchedRoute, Scatterers
from sirfarm.engine.pulse_echo.dynamic_range import assess
from sirfarm.engine.pulse_echo.problem import Problem, silence
from sirfarm.engine.pulse_echo.scattering import scattered
from sirfarm.model.checks import Array
from sirfarm.model.probe import Probe
from sirfarm.model.recording import Conditions, Recording, Workload

_LAST_STAGE_TOLERANCE = 3e-3  # a share of the route's own error


def simulate_in_tissue(
    probe: Probe,
    recordings: Sequence[Recording],
    frames: Sequence[tuple[Array, Array, float | Array]],
    conditions: Conditions,
    workload: Workload | None,
    backend: str,
    warn: Callable[[str], None],
    resolution: Resolution = Resolution(),  # noqa: B008
) -> list[list[Array]]:
    """For each frame's positions, amplitudes and scattering powers, the RF of each recording."""
    out = [silence(recordings, conditions) for _ in frames]
    columns = [(p, a, np.broadcast_to(n, len(a)), np.full(len(a), i)) for i, (p, a, n) in enumerate(frames)]
    scatterers = Scatterers(*map(np.concatenate, zip(*columns, strict=True)))
    scatterers = scatterers.only(scatterers.amplitudes != 0)
    if not len(scatterers.amplitudes) or not any(r.transmits._active.any() for r in recordings):
        return out
    # The last stage applies the least scattering power, and each scatterer the rest of its own.
    least, reference = float(scatterers.powers.min()), conditions.medium.reference_frequency
    assert reference is not None
    filtered = scattered(recordings, least, reference)
    conditions = replace(conditions, tolerance=_LAST_STAGE_TOLERANCE)
    conditions, audible, warning = assess(probe, filtered, conditions, *scatterers[:2], workload)
    if warning:
        warn(warning)
    if not audible.any():
        return out
    scale = 2.0 ** np.frexp(abs(scatterers.amplitudes).max())[1]  # so that no sum leaves the range of float32
    scatterers = scatterers._replace(
        amplitudes=scatterers.amplitudes / scale, powers=scatterers.powers - least
    )
    route = MarchedRoute(Problem(probe, filtered, conditions), scatterers.only(audible), resolution)
    if backend == "gpu":
        device = Device(np.float32)
        device.run(lambda _: route.write_rf(Operations(device.library), out))
    else:
        route.write_rf(host_operations(), out)
    for rf in (rf for frame in out for rf in frame):
        rf *= scale
    return out


def host_operations() -> Operations:
    from sirfarm.engine.cpu.marching import CpuOperations  # imported here: it brings Numba

    return CpuOperations()
