"""`sirfarm check-gpu`: a device's results and speed, beside those of one CPU core."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from sirfarm.engine.gpu.availability import require_gpu
from sirfarm.engine.simulation import simulate
from sirfarm.errors import RunError
from sirfarm.farm.blas_threads import one_thread
from sirfarm.farm.executors.resources import Slot
from sirfarm.farm.gpu.discovery import occupy
from sirfarm.farm.gpu.self_test import gpu_self_test
from sirfarm.model.probe import Probe
from sirfarm.model.pulse import Pulse
from sirfarm.model.transmits import Transmits

_TOLERANCE = 1e-3


def check_gpu(device: int, elements: int, scatterers: int, note: Callable[[str], None]) -> dict[str, Any]:
    """Raises InputError if the device is unusable, and RunError if its results are wrong."""
    occupy(Slot(gpu=device))
    require_gpu()
    runtime = import_module("cupy").cuda.runtime
    name = runtime.getDeviceProperties(0)["name"].decode(errors="replace")
    note(f"Compiling the kernels, and comparing {name} with the CPU")
    if fault := gpu_self_test(1e-4, images=True):  # that tolerance tests both precisions
        raise RunError(f"{name} failed the check against the CPU: {fault}.")
    with one_thread():
        cases = [_compare(title, case, note) for title, case in _cases(elements, scatterers)]
    return {"device": name, "memory_bytes": runtime.memGetInfo()[1], "cases": cases}


def _cases(elements: int, scatterers: int) -> Iterator[tuple[str, Callable[..., np.ndarray]]]:
    probe = Probe.linear(elements, pitch=0.3e-3, width=0.27e-3, height=5e-3, elevation_focus=20e-3)
    random, side = np.random.default_rng(0), elements * 0.15e-3
    positions = random.uniform([-side, -2.5e-3, 5e-3], [side, 2.5e-3, 5e-3 + 2 * side], (scatterers, 3))
    scene, pulse = (positions, random.normal(size=scatterers)), Pulse.gaussian(5.2e6, 0.7)
    sequences = {"1 plane wave": Transmits.plane(probe, [0]), "Full matrix": Transmits.full_matrix(probe)}
    for title, transmits in sequences.items():
        yield title, partial(simulate, probe, pulse, transmits, *scene, tolerance=_TOLERANCE)


def _compare(title: str, case: Callable[..., np.ndarray], note: Callable[[str], None]) -> dict[str, Any]:
    note(f"Timing: {title}")
    facts: dict[str, Any] = {"case": title}
    rf = {}
    for backend in ("cpu", "gpu"):
        rf[backend] = case(backend=backend)  # untimed, since it includes the set-up
        began = time.perf_counter()
        again = case(backend=backend)
        facts[f"{backend}_seconds"] = time.perf_counter() - began
    if not np.array_equal(again, rf["gpu"]):
        raise RunError(f"{title}: two runs on the GPU gave different results, or NaN.")
    norms = partial(np.linalg.norm, axis=(1, 2))
    difference = float((norms(rf["gpu"] - rf["cpu"]) / norms(rf["cpu"])).max())
    if not difference <= _TOLERANCE:
        raise RunError(f"{title}: GPU and CPU differ by {difference:.2g}, where {_TOLERANCE:g} is allowed.")
    return facts | {"difference": difference}
