"""From scatterers to RF on the current CUDA device."""

import numpy as np

from sirfarm.engine.gpu.device import Device
from sirfarm.engine.gpu.direct import Direct
from sirfarm.engine.gpu.tiled import Tiled
from sirfarm.engine.pulse_echo.problem import Problem
from sirfarm.engine.pulse_echo.route_choice import Route
from sirfarm.engine.pulse_echo.time_axis import TimeAxis
from sirfarm.model.checks import Array


def run_on_gpu(
    problem: Problem, time_axis: TimeAxis, route: Route, positions: Array, amplitudes: Array, out: list[Array]
) -> None:
    """The host plans, queues all the work without waiting, and then waits once, for the RF."""
    device, ends = Device(problem.dtype), np.cumsum([rf.size for rf in out]).tolist()
    plan = (
        Direct(problem, time_axis, positions, amplitudes)
        if route.tiling is None
        else Tiled(problem, time_axis, route.tiling, positions, amplitudes, pairs=route.name == "tiled-pairs")
    )

    def pieces(whole: Array) -> list[Array]:
        return [whole[end - rf.size : end].reshape(rf.shape) for rf, end in zip(out, ends, strict=True)]

    def work(room: int) -> Array:
        whole = device.xp.zeros(ends[-1], out[0].dtype)
        plan.write_rf(device, room, pieces(whole))
        return device.xp.asnumpy(whole)

    out[:] = pieces(device.run(work))
