"""A machine with make-believe GPUs, for whole processes: there, `import cupy` gives the stand-in.

It has two devices, or those that CUDA_VISIBLE_DEVICES lists. GPU-liar returns values 1 % too large, and
GPU-frail suffers a lasting CUDA error once it has passed its check. GPU-solo is in exclusive-process mode.
"""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from tests.gpu import emulator
from tests.gpu.stand_in import StandIn

_DOWNLOADS_OF_A_CHECK = 4


def build(folder):
    """The environment of a process on that machine."""
    (folder / "cupy.py").write_text("from tests.gpu.machine import boot\n\nboot(__file__)\n")
    subprocess.run(["g++", "-shared", "-xc++", os.devnull, "-o", folder / "libcuda.so.1"], check=True)
    paths = {"PYTHONPATH": [folder, Path(__file__).parents[2]], "LD_LIBRARY_PATH": [folder]}
    return {name: value for name, value in os.environ.items() if name != "CUDA_VISIBLE_DEVICES"} | {
        name: os.pathsep.join(map(str, [*first, *filter(None, [os.environ.get(name)])]))
        for name, first in paths.items()
    }


def boot(module):
    """Each process leaves a file in `./gpus`, if that exists, with a line for each result."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "0,1")
    devices, stand_in = [name for name in visible.split(",") if name], StandIn()
    cupy, download = stand_in.modules["cupy"], stand_in.modules["cupy"].asnumpy
    log = Path("gpus", str(os.getpid())) if Path("gpus").is_dir() else Path(os.devnull)
    log.write_text("")

    def synchronize():
        if devices[0] == "GPU-frail" and stand_in.events.count("download") >= _DOWNLOADS_OF_A_CHECK:
            raise RuntimeError("cudaErrorIllegalAddress: an illegal memory access was encountered")

    def asnumpy(array):
        synchronize()
        with log.open("a") as file:
            print(visible, file=file)
        return download(array) * 1.01 if devices[0] == "GPU-liar" else download(array)

    cupy.asnumpy, cupy.cuda.runtime.deviceSynchronize = asnumpy, synchronize
    cupy.cuda.runtime.getDeviceCount = lambda: 1 if visible.startswith("MIG-") else len(devices)
    cupy.cuda.runtime.deviceGetAttribute = lambda attrib, device: 3 * (devices[0] == "GPU-solo")
    emulator.subprocess = SimpleNamespace(
        run=lambda command, check: _compile_once(Path(module).parent, command)
    )
    sys.modules.update(stand_in.modules)


def _compile_once(folder, command):
    *options, source, _, library = command
    kept = folder / hashlib.sha256(repr(options).encode() + source.read_bytes()).hexdigest()
    with kept.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not kept.exists():
            subprocess.run(command, check=True)
            shutil.copy(library, kept.with_suffix(".part")).replace(kept)
        shutil.copy(kept, library)
