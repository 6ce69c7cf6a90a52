"""Finding a machine's GPUs without starting CUDA in this process, and giving each to one worker."""

import ctypes
import json
import os
import subprocess
import sys
from importlib.util import find_spec

from sirfarm.engine.gpu.availability import NO_DRIVER, VISIBLE, NoGpuError, require_gpu
from sirfarm.farm.executors.local_processes import child_environment

_MAX_THREADS = 3  # for one GPU: while one waits for the device, the others draw, plan and write
_PROBE_SECONDS = 120


def may_have_gpu() -> bool:
    """For `auto`, at no cost: False with no CuPy or with all devices hidden. Raises if there is no driver."""
    if _listed() == [] or not (sys.modules.get("cupy") or find_spec("cupy")):
        return False
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        raise NoGpuError(NO_DRIVER) from None
    return True


def count_gpus() -> int:
    """Asked of a child process, since one that has started CUDA can neither fork nor be pinned."""
    command = [sys.executable, "-P", "-m", "sirfarm.farm.gpu.discovery"]
    try:
        child = subprocess.run(
            command,
            env=child_environment(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_PROBE_SECONDS,
        )
        found = json.loads(child.stdout.splitlines()[-1])
    except (subprocess.TimeoutExpired, IndexError, ValueError):
        raise NoGpuError("CUDA crashed or hung as it started. See what nvidia-smi says.") from None
    if isinstance(found, str):
        raise NoGpuError(found)
    # CUDA shows a process only some of the MIG instances that it is given, but each can have a worker.
    return max(found, sum(name.startswith("MIG-") for name in _listed() or ()))


def pin(slot: int) -> None:
    """Leave this process only the GPU at this slot among the visible ones. Call it before CUDA starts.

    A slot past the last leaves it none, so that it never shares another worker's.
    """
    listed = _listed()
    os.environ[VISIBLE] = str(slot) if listed is None else "".join(listed[slot : slot + 1])


def split_threads(cores: int, gpus: int) -> list[int]:
    """The threads of each GPU's worker, with no more than `cores` in all."""
    return [min(len(range(slot, cores, gpus)), _MAX_THREADS) for slot in range(min(cores, gpus))]


def _listed() -> list[str] | None:
    """Indices, UUIDs or MIG names, up to the first that CUDA is sure to stop at. None stands for all."""
    if VISIBLE not in os.environ:
        return None
    names = [name.strip() for name in os.environ[VISIBLE].split(",")]
    return names[: next((i for i, name in enumerate(names) if name[:1] in ("", "-")), None)]


if __name__ == "__main__":
    try:
        print(require_gpu())
    except NoGpuError as error:
        print(json.dumps(str(error)))
