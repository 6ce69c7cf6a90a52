"""The shipped kernels, driven by the real launch code, against the reference."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sirfarm import Probe, Pulse, Transmits
from sirfarm.engine.gpu import device as devices
from sirfarm.engine.gpu import groups, tiled
from sirfarm.engine.pulse_echo.route_choice import STAGES
from sirfarm.engine.simulation import simulate_recordings
from sirfarm.errors import RunError
from sirfarm.model.recording import Conditions, Recording, Workload
from tests.engine import reference, test_attenuation
from tests.engine.scenes import PLACES, PROBES, Scene
from tests.gpu.conftest import real_cupy
from tests.gpu.emulator import LaunchError
from tests.needs import need

# Nothing here fills a warp, a block or a segment, and the echoes span several segments.
PROBE = Probe.linear(67, pitch=0.15e-3, width=0.1e-3, height=1e-3)
LOW, HIGH = (-1e-3, -0.2e-3, 4e-3), (1e-3, 0.2e-3, 17e-3)
RANDOM = np.random.default_rng(1)
POSITIONS, AMPLITUDES = RANDOM.uniform(LOW, HIGH, (45, 3)), RANDOM.normal(size=45)
POSITIONS[:35, 2] = RANDOM.uniform(4e-3, 4.2e-3, 35)
TRANSMITS = Transmits(
    [np.linspace(0, 1e-6, 67), np.linspace(19e-6, 0, 67)],
    [np.hamming(67), np.arange(67) % 33 == 0],
    receivers=[66, 3, 30],
)
RECORDING = Recording(Pulse.gaussian(5e6, 0.6), TRANSMITS, 900)


def simulated(route, recordings=(RECORDING,), backend="gpu", tolerance=1e-3):
    conditions = Conditions(20e6, tolerance=tolerance)
    workload = Workload((LOW, HIGH), 3000)
    return simulate_recordings(
        PROBE, recordings, POSITIONS, AMPLITUDES, conditions, workload, [route], backend
    )


@cache
def exact():
    elements, pulse = reference.linear(67, 0.15e-3, 0.1e-3, 1e-3, 2e-4), reference.gaussian(5e6, 0.6)
    fired = TRANSMITS.delays, TRANSMITS.apodization
    return reference.rf(elements, pulse, *fired, POSITIONS, AMPLITUDES, np.arange(900) / 20e6)[
        ..., [66, 3, 30]
    ]


def error(route):
    return reference.errors(simulated(route)[0], exact()).max()


@pytest.fixture
def small_groups(monkeypatch):
    monkeypatch.setattr(groups, "GROUP_VALUES", 2**17)
    monkeypatch.setattr(groups, "_MAX_SCATTERERS", 33)


@pytest.mark.parametrize("route", STAGES)
def test_power_laws_keep_the_tolerance(device, route):
    for case in (test_attenuation.CASES[1], test_attenuation.CASES[3]):
        assert test_attenuation.errors(case, 1e-3, route, "gpu").max() < 1e-3


@pytest.mark.parametrize("route", STAGES)
@pytest.mark.parametrize("kind", PROBES)
def test_the_tolerance_holds_on_every_probe(device, kind, route):
    cases = [("near", 7e-5, 1e-3), ("far", 0, 1e-4), ("far", 7e-5, 1e-6)]
    if device == "real":
        cases = [(p, a, t) for p in PLACES for a in (0, 7e-5) for t in (1e-1, 1e-3, 1e-4, 1e-5)] + cases
    for place, attenuation, tolerance in cases:
        assert (
            Scene(kind, place, attenuation).errors(tolerance, route, "gpu", alone=device == "real").max()
            < tolerance
        )


@pytest.mark.parametrize("route", STAGES)
def test_ragged_sizes_meet_the_reference_and_runs_repeat(device, route):
    assert error(route) < 1e-3
    np.testing.assert_array_equal(simulated(route), simulated(route))


@pytest.mark.parametrize("route", STAGES)
def test_sequences_with_their_own_waveforms_and_a_screen_agree_with_the_cpu(device, route, monkeypatch):
    monkeypatch.setattr(tiled, "MAX_TRACES", 12)
    times = np.arange(120) / 100e6
    waves = np.hanning(120) * np.sin(2 * np.pi * np.linspace(4e6, 5e6, 67)[:, None] * times)
    recordings = [
        replace(RECORDING, pulse=Pulse.sampled(waves, 100e6), receive_delays=np.array([1e-7, -2e-7, 0])),
        Recording(RECORDING.pulse, Transmits.full_matrix(PROBE, elements=[0, 40], receivers=[5]), 500),
    ]
    for ours, theirs in zip(simulated(route, recordings), simulated(route, recordings, "cpu"), strict=True):
        assert reference.errors(ours, theirs).max() < 1e-3


@pytest.mark.parametrize("route", STAGES)
def test_neither_the_order_of_threads_nor_the_size_of_batches_changes_a_bit(
    emulate, small_groups, route, monkeypatch
):
    whole = emulate()
    expected = simulated(route)
    cut = emulate(backward=True)
    monkeypatch.setattr(devices, "_MAX_ROOM", 0)
    np.testing.assert_array_equal(simulated(route), expected)
    assert cut.launches.total() > whole.launches.total()
    assert reference.errors(expected[0], exact()).max() < 1e-3


@pytest.mark.parametrize("route", STAGES)
def test_the_scene_goes_up_once_and_the_host_waits_once(emulate, small_groups, route):
    stand_in = emulate()
    simulated(route)
    events = stand_in.events
    summing = events[: max(i for i, event in enumerate(events) if event in stand_in.launches)]
    assert summing.count("upload") == 1
    assert events.index("download") == len(events) - 1


@pytest.mark.parametrize("route", ["direct", "tiled-beams"])
def test_running_out_of_memory_retries_with_smaller_batches(emulate, small_groups, route):
    recordings = [replace(RECORDING, transmits=Transmits(TRANSMITS.delays[:1], receivers=range(0, 67, 3)))]
    roomy = emulate()
    expected = simulated(route, recordings)
    tight = emulate(limit=int(0.95 * roomy.peak))
    np.testing.assert_array_equal(simulated(route, recordings), expected)
    assert tight.refusals
    emulate(limit=1000)
    with pytest.raises(RunError, match="smallest batches"):
        simulated(route)


@pytest.mark.parametrize(
    ("route", "right", "wrong"),
    [
        ("direct", "__syncthreads();  // until all the terms are there", ""),
        ("direct", "if (first) __syncthreads();", ""),
        ("tiled-pairs", "    __syncthreads();\n    if (x < filled)", "if (x < filled)"),
        ("tiled-beams", "(sender * slots + slot) * period", "(sender * slots + slot) * (period - 1)"),
    ],
)
def test_a_removed_barrier_or_a_wrong_stride_is_noticed(emulate, route, right, wrong):
    header = (devices.SOURCES / "common.cuh").read_text().replace("#pragma once", "")
    # A thread that finds no term yet would follow a wild pointer, and take the tests down with it.
    header = header.replace("length = terms.lengths[i]", "length = max(terms.lengths[i], 0)")
    emulate(edit=lambda code: code.replace('#include "common.cuh"', header).replace(right, wrong))
    assert not error(route) < 1e-3


def test_a_library_that_runs_out_of_memory_is_tried_again_and_other_errors_are_not(emulate):
    emulate()
    faults = ["cudaErrorIllegalAddress: an illegal memory access", "CUFFT_ALLOC_FAILED"]

    def work(room):
        raise RuntimeError(faults.pop())

    with pytest.raises(RuntimeError, match="illegal"):
        devices.Device(np.float32).run(work)


def test_tf32_is_turned_off_even_after_cupy_has_read_its_variable():
    need(real_cupy(), "CuPy")
    core = real_cupy()["cupy"]._core
    core.set_compute_type(np.complex64, core._routines_linalg.COMPUTE_TYPE_FP16)  # TF32 asks for a device
    devices.Device(np.float32)
    for dtype in (np.float32, np.complex64):
        assert core.get_compute_type(dtype) == core._routines_linalg.COMPUTE_TYPE_DEFAULT


def test_the_stand_in_is_strict(emulate):
    cupy = emulate().modules["cupy"]
    code = """extern "C" __global__ void fill(float* x, int n) {
        if (n < 0 && threadIdx.x) __syncthreads();
        x[threadIdx.x] = n;
    }
    """
    fill, x = cupy.RawModule(code=code, options=()).get_function("fill"), cupy.zeros(8, np.float32)
    fill((1,), (8,), (x, np.int32(3)))
    assert cupy.asnumpy(x).tolist() == [3] * 8
    for refusal, block, arguments in [
        (TypeError, 8, (np.zeros(8, np.float32), np.int32(3))),
        (TypeError, 8, (x, 3)),
        (TypeError, 8, (x, np.int64(3))),
        (TypeError, 8, (x.astype(float), np.int32(3))),
        (ValueError, 4, (x[::2], np.int32(3))),
        (LaunchError, 2048, (x, np.int32(3))),
        (LaunchError, 8, (x, np.int32(-1))),
        (LaunchError, 9, (x, np.int32(3))),
    ]:
        with pytest.raises(refusal):
            fill((1,), (block,), arguments)
    for misuse in (
        lambda: x + np.ones(8),
        lambda: np.ones(8) * x,
        lambda: np.asarray(x),
        lambda: float(x[0]),
    ):
        with pytest.raises(TypeError):
            misuse()
