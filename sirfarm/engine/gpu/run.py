"""From scatterers to RF on the current CUDA device."""

import numpy as np

from sirfarm.engine.clock import Clock
from sirfarm.engine.gpu.device import Device
from sirfarm.engine.gpu.direct import Direct
from sirfarm.engine.gpu.tiled import Tiled
from sirfarm.engine.job import Job
from sirfarm.engine.routes import Route
from sirfarm.model.checks import Array


def on_device(
    job: Job, clock: Clock, route: Route, positions: Array, amplitudes: Array, out: list[Array]
) -> None:
    """The host plans, queues all the work without waiting, and then waits once, for the RF."""
    device, ends = Device(job.dtype), np.cumsum([rf.size for rf in out]).tolist()
    plan = (
        Direct(job, clock, positions, amplitudes)
        if route.tiling is None
        else Tiled(job, clock, route.tiling, positions, amplitudes, pairs=route.name == "tiled-pairs")
    )

    def pieces(whole: Array) -> list[Array]:
        return [whole[end - rf.size : end].reshape(rf.shape) for rf, end in zip(out, ends, strict=True)]

    def work(room: int) -> Array:
        whole = device.xp.zeros(ends[-1], out[0].dtype)
        plan.write_rf(device, room, pieces(whole))
        return device.xp.asnumpy(whole)

    out[:] = pieces(device.run(work))
