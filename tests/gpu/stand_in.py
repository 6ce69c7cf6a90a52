"""A stand-in for CuPy on a machine with no device: all that sirfarm may call, and no less strict."""

import inspect
import threading
import weakref
from collections import Counter
from contextlib import suppress
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.fft

from tests.gpu import emulator
from tests.gpu.arrays import ndarray, on_device, unwrap

GUARD = 1024  # bytes on either side of an allocation


class OutOfMemoryError(MemoryError):
    pass


class Stream:
    def __init__(self, null=False, ptds=False, non_blocking=False):
        self.threads = set()  # that have used it

    def __enter__(self):
        self.threads.add(threading.current_thread())
        return self

    def __exit__(self, *_):
        pass


class StandIn:
    """`modules` go into `sys.modules`. With `real`, CuPy's own, every call is checked against its signature.

    The device reports `memory` bytes free, and runs out at `limit`. `backward` runs threads and blocks last
    to first. `edit` changes the source before it is compiled.
    """

    def __init__(self, real=None, *, memory=2**34, limit=None, backward=False, edit=lambda code: code):
        self.memory, self.limit, self.backward, self._edit = memory, limit or memory, backward, edit
        self.used, self.peak, self.refusals = 0, 0, 0
        self.events, self.launches = [], Counter()
        self._blocks = weakref.WeakValueDictionary()
        self.pool_limit, self.streams = 0, []
        methods = {
            "free_bytes": lambda: 0,
            "used_bytes": lambda: self.used,
            "free_all_blocks": lambda: None,
            "get_limit": lambda: self.pool_limit,
            "set_limit": lambda size: setattr(self, "pool_limit", size),
        }
        assert not real or all(_find(real, f"cupy.cuda.MemoryPool.{name}") for name in methods)
        pool = SimpleNamespace(**methods)
        calls = {
            f"cupy.{name}": on_device(getattr(np, name))
            for name in ("arange", "ascontiguousarray", "concatenate", "exp", "maximum", "take")
        }
        calls |= {
            f"cupyx.scipy.fft.{name}": on_device(getattr(scipy.fft, name))
            for name in ("fft", "ifft", "rfft", "irfft")
        }
        calls |= {
            "cupy.stack": lambda tup, axis=0: on_device(np.stack)(tuple(tup), axis),
            "cupy.matmul": on_device(np.matmul),
            "cupy.asarray": self._asarray,
            "cupy.asnumpy": self._asnumpy,
            "cupy.empty": self._empty,
            "cupy.zeros": self._zeros,
            "cupy.RawModule": self._module,
            "cupy.get_default_memory_pool": lambda: pool,
            "cupy.fft.config.get_plan_cache": lambda: SimpleNamespace(clear=lambda: None),
            "cupy.cuda.Stream": lambda **options: self.streams.append(Stream(**options)) or self.streams[-1],
            "cupy._core.set_compute_type": lambda dtype, compute_type: None,
            "cupy.cuda.runtime.deviceSynchronize": lambda: None,
            "cupy.cuda.runtime.deviceGetAttribute": lambda attrib, device: 0,
            "cupy.cuda.runtime.getDeviceProperties": lambda device: {"name": b"Stand-in"},
            "cupy.cuda.runtime.setDevice": lambda device: None,
            "cupy.cuda.runtime.driverGetVersion": lambda: 13000,
            "cupy.cuda.runtime.getDevice": lambda: 0,
            "cupy.cuda.runtime.getDeviceCount": lambda: 1,
            "cupy.cuda.runtime.memGetInfo": lambda: (self.memory - self.used, self.memory),
        }
        self.modules = {}
        for path, function in calls.items():
            self._place(path, _checked(function, real and _find(real, path)))
        for path, value in {
            "cupy.ndarray": ndarray,
            "cupy.cuda.memory.OutOfMemoryError": OutOfMemoryError,
        }.items():
            assert not real or _find(real, path)
            self._place(path, value)

    def _place(self, path, value):
        home, _, name = path.rpartition(".")
        if home and home not in self.modules:
            self.modules[home] = ModuleType(home)
            self._place(home, self.modules[home])
        if home:
            setattr(self.modules[home], name, value)

    def _empty(self, shape, dtype=float):
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if self.used + size > min(self.limit, self.pool_limit or self.limit):
            self.refusals += 1
            raise OutOfMemoryError
        block = np.full(size + 2 * GUARD, 0xFF, np.uint8)  # NaN, or -1
        self._blocks[id(block)] = block
        self._count(size)
        weakref.finalize(block, self._count, -size)
        return ndarray(block[GUARD : GUARD + size].view(dtype).reshape(shape))

    def _count(self, size):
        self.used += size
        self.peak = max(self.peak, self.used)

    def _zeros(self, shape, dtype=float):
        array = self._empty(shape, dtype)
        array[...] = 0
        return array

    def _asarray(self, a, dtype=None):
        if isinstance(a, ndarray):
            return a.astype(dtype or a.dtype, copy=False)
        self.events.append("upload")
        values = np.asarray(a, dtype)
        array = self._empty(values.shape, values.dtype)
        unwrap(array)[...] = values
        return array

    def _asnumpy(self, a):
        self.events.append("download")
        return unwrap(a).copy()

    def _module(self, *, code, options):
        if not isinstance(options, tuple):
            raise TypeError("options must be a tuple")
        library = emulator.compiled(self._edit(code), options)
        return SimpleNamespace(get_function=lambda name: lambda *launch: self._launch(library, name, *launch))

    def _launch(self, library, name, grid, block, arguments):
        # CuPy would pass a Python int as a long long, and let the kernel misread it.
        if not isinstance(arguments, tuple) or not all(
            isinstance(a, ndarray | np.generic) for a in arguments
        ):
            raise TypeError(f"{name} takes a tuple of device arrays and NumPy scalars")
        self.events.append(name)
        self.launches[name] += 1
        emulator.launch(library, name, grid, block, unwrap(arguments), backward=self.backward)
        for block in list(self._blocks.values()):
            if (block[:GUARD] != 0xFF).any() or (block[-GUARD:] != 0xFF).any():
                raise emulator.LaunchError(f"{name}: illegal memory access")


def _find(modules, path):
    top, *names = path.split(".")
    found = modules[top]
    for name in names:
        found = getattr(found, name)
    return found


def _checked(function, real):
    signature = None
    with suppress(TypeError, ValueError):  # there is no real one, or it is compiled and gives none
        signature = inspect.signature(real)

    def call(*arguments, **named):
        if signature:
            signature.bind(*arguments, **named)
        return function(*arguments, **named)

    return call
