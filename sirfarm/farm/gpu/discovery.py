"""Finding a machine's GPUs without starting CUDA in this process, and assigning them to workers."""

import ctypes
import json
import os
import subprocess
import sys
from importlib.util import find_spec

from sirfarm.engine.gpu.availability import NO_DRIVER, VISIBLE, NoGpuError, is_exclusive, require_gpu
from sirfarm.farm.executors.local_processes import child_environment
from sirfarm.farm.executors.resources import Gpus, Share, Slot

_PROBE_SECONDS = 120

slot = Slot(gpu=0)  # of this process. A worker of the user's cluster has its first GPU to itself


def may_have_gpu() -> bool:
    """A quick test: False in a CPU slot, with no CuPy, or with all devices hidden. Raises with no driver."""
    if slot.gpu is None or _listed() == [] or not (sys.modules.get("cupy") or find_spec("cupy")):
        return False
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        raise NoGpuError(NO_DRIVER) from None
    return True


def find_gpus(share: Share) -> Gpus:
    """Asks a child process, since one that has started CUDA can neither fork nor change its devices."""
    command = [sys.executable, "-P", "-m", "sirfarm.farm.gpu.discovery", str(share.rank)]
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
    count = max(found["count"], sum(name.startswith("MIG-") for name in _listed() or ()))
    return Gpus(share.gpus(count), found["exclusive"])


def occupy(assigned: Slot) -> None:
    """Take a slot. If it has a GPU, the others are hidden from this process: call it before CUDA starts."""
    global slot
    slot, gpu, listed = assigned, assigned.gpu, _listed()
    if gpu is not None:
        os.environ[VISIBLE] = str(gpu) if listed is None else "".join(listed[gpu : gpu + 1])


def _listed() -> list[str] | None:
    """Indices, UUIDs or MIG names, up to the first that CUDA is sure to stop at. None stands for all."""
    if VISIBLE not in os.environ:
        return None
    names = [name.strip() for name in os.environ[VISIBLE].split(",")]
    return names[: next((i for i, name in enumerate(names) if name[:1] in ("", "-")), None)]


if __name__ == "__main__":
    try:
        print(json.dumps({"count": require_gpu(int(sys.argv[1])), "exclusive": is_exclusive()}))
    except NoGpuError as error:
        print(json.dumps(str(error)))
