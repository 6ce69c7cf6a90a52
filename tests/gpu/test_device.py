"""Streams, memory limits, and the errors of CUDA's libraries."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sirfarm.engine.gpu.availability import GpuError, GpuMemoryError
from sirfarm.engine.gpu.device import Device, memory_limit


def failing(message, times=100):
    errors = [RuntimeError(message) for _ in range(times)]

    def work(room):
        if errors:
            raise errors.pop()
        return room

    return work


def test_each_thread_keeps_one_stream_of_its_own(emulate):
    stand_in = emulate()
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        for thread in (first, second, second, first):
            thread.submit(Device(np.float32).run, int).result()
    assert [len(stream.threads) for stream in stand_in.streams] == [1, 1]


@pytest.mark.parametrize(
    ("message", "kind"),
    [
        ("CUFFT_ALLOC_FAILED", GpuMemoryError),
        ("CUBLAS_STATUS_ALLOC_FAILED", GpuMemoryError),
        ("CUFFT_INTERNAL_ERROR", GpuError),
        ("CUBLAS_STATUS_NOT_INITIALIZED", GpuError),
    ],
)
def test_a_library_error_is_retried_and_keeps_its_cause(emulate, message, kind):
    emulate()
    device = Device(np.float32)
    assert 0 < device.run(failing(message, times=1)) < device.run(int)
    with pytest.raises(GpuError, match=message) as caught:
        device.run(failing(message))
    assert caught.type is kind
    assert ("out of memory" in str(caught.value)) == (kind is GpuMemoryError)
    assert str(caught.value.__cause__) == message


def test_another_error_is_not_retried(emulate):
    emulate()
    with pytest.raises(RuntimeError, match=r"^CUFFT_INVALID_SIZE$"):
        Device(np.float32).run(failing("CUFFT_INVALID_SIZE", times=1))


def test_a_limit_bounds_batches_and_arrays_while_it_holds(emulate):
    emulate()
    device = Device(np.float32)

    def allocate(_):
        return device.xp.empty(2 * 10**6, np.uint8).size

    with memory_limit(10**6):
        assert 0 < device.run(int) < 10**6
        with pytest.raises(GpuMemoryError, match="a limit of 1 MB"):
            device.run(allocate)
    assert device.run(allocate) == 2 * 10**6
