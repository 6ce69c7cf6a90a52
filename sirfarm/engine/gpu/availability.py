"""Whether this process can use a GPU, and if not, what it lacks."""

import os
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from sirfarm.errors import InputError, RunError

VISIBLE = "CUDA_VISIBLE_DEVICES"
NO_DRIVER = (
    "No NVIDIA driver was found. Install one, or in a container pass the GPUs in (docker run --gpus all)."
)

_INSTALL = (
    "pip install '.[cuda13]' in sirfarm's checkout, or '.[cuda12]' if nvidia-smi shows CUDA 12 or for a V100"
)
_INSUFFICIENT_DRIVER, _NO_DEVICE = 35, 100  # of cudaError_t
_COMPUTE_MODE = 20  # of cudaDeviceAttr; its value is 0 if processes can share the device


class NoGpuError(InputError):
    """The message says what is missing and what to install."""


class GpuError(RunError):
    """A failure of the device that other samples would meet too."""


class GpuMemoryError(GpuError):
    """The device cannot hold a sample, even with the smallest batches."""


def require_gpu(device: int | None = None) -> int:
    """Test the current device, or `device` modulo their number, and return that number. Starts CUDA."""
    try:
        cupy = import_module("cupy")
    except Exception as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        problem = "is not installed" if absent else f"does not load ({_gist(error)})"
        raise NoGpuError(f"CuPy {problem}. Run {_INSTALL}.") from None
    count = _count_devices(cupy.cuda.runtime, device)
    _try_libraries(cupy)
    return count


def is_exclusive() -> bool:
    """Whether the current device accepts only one process at a time, as on many shared clusters."""
    runtime = import_module("cupy").cuda.runtime
    return bool(runtime.deviceGetAttribute(_COMPUTE_MODE, runtime.getDevice()))


def lasting_fault() -> str | None:
    """The error that has corrupted this process's CUDA context, if any. Every later call would repeat it."""
    try:
        import_module("cupy").cuda.runtime.deviceSynchronize()
    except Exception as error:
        return _gist(error)
    return None


def _count_devices(runtime: Any, device: int | None) -> int:
    count = driver = 0
    try:
        if not (driver := runtime.driverGetVersion()):
            raise NoGpuError(NO_DRIVER)
        if count := runtime.getDeviceCount():
            if device is not None:
                runtime.setDevice(device % count)
            runtime.memGetInfo()  # fails on a device that is full, or that another process has to itself
    except RuntimeError as error:
        status = getattr(error, "status", None)
        if status == _INSUFFICIENT_DRIVER:
            raise NoGpuError(
                f"The NVIDIA driver, for CUDA {driver // 1000}.{driver % 1000 // 10}, is too old for this "
                f"CuPy. Update the driver, or uninstall CuPy and run {_INSTALL}."
            ) from None
        if status != _NO_DEVICE:
            raise NoGpuError(f"The GPU cannot be used ({_gist(error)}). See what nvidia-smi says.") from None
    if not count:
        setting = f" with {VISIBLE}={os.environ[VISIBLE]!r}" if VISIBLE in os.environ else ""
        raise NoGpuError(
            f"No CUDA device is visible{setting}. See what nvidia-smi -L lists, and in a job ask for a GPU."
        )
    return count


@cache
def _try_libraries(cupy: Any) -> None:
    """CuPy loads each at its first use, which would otherwise be in the middle of a run."""
    from sirfarm.engine.gpu.device import Device

    fft, library = Device(np.float32).library.fft, "NVRTC"
    try:
        square = cupy.arange(64, dtype=np.float32).reshape(8, 8)
        library = "cuBLAS"
        cupy.matmul(square, square)
        library = "cuFFT"
        fft.rfft(square)
    except Exception as error:
        raise NoGpuError(f"{library} is missing or does not work ({_gist(error)}). Run {_INSTALL}.") from None


def _gist(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if any(map(str.isalnum, line))]
    return f"{type(error).__name__}: {lines[0][:200]}" if lines else type(error).__name__
