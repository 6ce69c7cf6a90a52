"""Pulse-echo RF through tissue that varies, for several instants that share one march."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sirfarm.engine.cpu.marched.operations import CpuOperations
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


class Instant(NamedTuple):
    """Scatterers, and the recordings that hear them."""

    recordings: Sequence[Recording]
    positions: Array
    amplitudes: Array
    scattering_powers: float | Array = 0.0


def simulate_in_tissue(
    probe: Probe,
    instants: Sequence[Instant],
    conditions: Conditions,
    workload: Workload | None,
    backend: str,
    warn: Callable[[str], None],
    resolution: Resolution | None = None,
) -> list[list[Array]]:
    """For each instant, the RF of its recordings. The medium must have its reference frequency."""
    out = [silence(instant.recordings, conditions) for instant in instants]
    columns = [
        (positions, amplitudes, np.broadcast_to(powers, len(amplitudes)), np.full(len(amplitudes), number))
        for number, (_, positions, amplitudes, powers) in enumerate(instants)
    ]
    scatterers = Scatterers(*map(np.concatenate, zip(*columns, strict=True)))
    scatterers = scatterers.only(scatterers.amplitudes != 0)
    recordings = list(
        {id(r): r for each in instants for r in each.recordings if r.transmits._active.any()}.values()
    )
    if not len(scatterers.amplitudes) or not recordings:
        return out
    # The last stage applies the least scattering power, and each scatterer the rest of its own.
    least, reference = float(scatterers.powers.min()), conditions.medium.reference_frequency
    assert reference is not None
    recordings, resolution = (
        list(scattered(recordings, least, reference)),
        resolution or Resolution.of(conditions.tolerance),
    )
    conditions = replace(conditions, tolerance=_LAST_STAGE_TOLERANCE)
    conditions, audible, warning = assess(probe, recordings, conditions, *scatterers[:2], workload)
    if warning:
        warn(warning)
    if not audible.any():
        return out
    scale = 2.0 ** np.frexp(abs(scatterers.amplitudes).max())[1]  # so that no sum leaves the range of float32
    scatterers = scatterers._replace(
        amplitudes=scatterers.amplitudes / scale, powers=scatterers.powers - least
    )
    route = MarchedRoute(Problem(probe, recordings, conditions), scatterers.only(audible), resolution)
    heard = [scattered(instant.recordings, least, reference) for instant in instants]
    if backend == "gpu":
        device = Device(np.float32)
        out = device.run(lambda _: route.rf(Operations(device.library), heard, out))
    else:
        out = route.rf(CpuOperations(), heard, out)
    return [[np.multiply(rf, scale, out=rf) for rf in own] for own in out]
