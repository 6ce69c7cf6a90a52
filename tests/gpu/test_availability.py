"""Finding, pinning and proving GPUs."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import sirfarm
from sirfarm.cli import main
from sirfarm.data.info import describe_store
from sirfarm.engine.gpu.availability import VISIBLE, NoGpuError, require_gpu
from sirfarm.farm.executors.resources import Gpus, Share, Slot
from sirfarm.farm.gpu import backend_choice, discovery
from sirfarm.farm.gpu.self_test import gpu_self_test
from tests.gpu import machine
from tests.gpu.conftest import real_cupy
from tests.needs import need


@pytest.mark.parametrize(
    ("visible", "pinned"),
    [
        (None, ["0", "1", "2"]),
        ("3, 1", ["3", "1", ""]),
        ("GPU-84fd,MIG-GPU-d6ac/1/0", ["GPU-84fd", "MIG-GPU-d6ac/1/0", ""]),
        ("2,-1,0", ["2", "", ""]),
        ("", ["", "", ""]),
    ],
)
def test_a_worker_is_pinned_to_its_place_among_the_visible_devices(monkeypatch, visible, pinned):
    for place, expected in enumerate(pinned):
        monkeypatch.setattr(os, "environ", {} if visible is None else {VISIBLE: visible})
        monkeypatch.setattr(discovery, "slot", discovery.slot)
        discovery.occupy(Slot(gpu=place))
        assert os.environ[VISIBLE] == expected


@pytest.mark.parametrize(
    ("visible", "share", "found"),
    [
        ({}, Share(), Gpus(range(2))),
        ({VISIBLE: "MIG-a,MIG-b,MIG-c"}, Share(), Gpus(range(3))),
        ({VISIBLE: "GPU-solo,1,2,3"}, Share(1, 2), Gpus(range(1, 4, 2), exclusive=True)),
    ],
)
def test_devices_are_counted_in_another_process(monkeypatch, tmp_path, visible, share, found):
    need(shutil.which("g++"), "g++")
    monkeypatch.setattr(os, "environ", machine.build(tmp_path) | visible)
    monkeypatch.setattr(sys, "path", [*os.environ["PYTHONPATH"].split(os.pathsep), *sys.path])
    assert discovery.find_gpus(share) == found


def test_with_no_cupy_auto_starts_nothing_and_gpu_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.delattr(discovery, "subprocess")
    assert backend_choice.local_gpus("auto", Share()) == (Gpus(), None)
    with pytest.raises(NoGpuError, match=r"CuPy is not installed.*\[cuda13\]"):
        require_gpu()


def test_the_real_cupy_without_a_gpu_exits_2_and_writes_nothing(tiny_file, store_dir, monkeypatch):
    need(real_cupy(), "CuPy")
    monkeypatch.setenv(VISIBLE, "")
    result = CliRunner().invoke(main, ["generate", str(tiny_file), "-o", str(store_dir), "--backend", "gpu"])
    driver = real_cupy()["cupy"].cuda.runtime.driverGetVersion()
    assert result.exit_code == 2
    assert ("No CUDA device" if driver else "No NVIDIA driver") in result.stderr
    assert not store_dir.exists()


@pytest.mark.parametrize(
    ("module", "call", "status", "said"),
    [
        ("cupy.cuda.runtime", "getDeviceCount", 35, "for CUDA 13.0, is too old"),
        ("cupy.cuda.runtime", "getDeviceCount", 100, "No CUDA device"),
        ("cupy.cuda.runtime", "memGetInfo", 46, "cannot be used"),
        ("cupy", "arange", None, "NVRTC is missing.*pip install"),
        ("cupy", "matmul", None, "cuBLAS is missing.*pip install"),
        ("cupyx.scipy.fft", "rfft", None, "cuFFT is missing.*pip install"),
    ],
)
def test_what_is_missing_is_named(emulate, module, call, status, said):
    def fail(*_, **__):
        raise type("CudaError", (RuntimeError,), {"status": status})("no")

    setattr(emulate().modules[module], call, fail)
    with pytest.raises(NoGpuError, match=said):
        require_gpu()


def test_a_sound_device_passes_its_check(device):
    assert gpu_self_test(1e-3, images=True) is None


def test_the_check_runs_every_kernel_and_the_precision_that_the_recipe_needs(emulate):
    stand_in = emulate()
    assert gpu_self_test(1e-4, images=True) is None
    sources = "".join(path.read_text() for path in Path(sirfarm.__file__).parent.rglob("*.cu"))
    assert len(stand_in.launches) == sources.count("__global__")
    cupy, download = stand_in.modules["cupy"], stand_in.modules["cupy"].asnumpy
    cupy.asnumpy = lambda array: download(array).astype(np.float32) * np.float32(1.00003)
    assert "disagree" in gpu_self_test(1e-4, images=False)
    cupy.asnumpy = lambda array: download(array) * np.nan
    assert "by nan" in gpu_self_test(1e-3, images=False)


def test_simulate_takes_a_backend(emulate):
    probe, pulse = (
        sirfarm.Probe.linear(4, pitch=3e-4, width=2e-4, height=1e-3),
        sirfarm.Pulse.gaussian(5e6, 0.6),
    )
    case, stand_in = (probe, pulse, sirfarm.Transmits.plane(probe, [0]), [0, 0, 5e-3]), emulate()
    expected = sirfarm.simulate(*case)
    assert not stand_in.launches
    assert np.linalg.norm(sirfarm.simulate(*case, backend="gpu") - expected) < 1e-3 * np.linalg.norm(expected)
    assert stand_in.launches
    with pytest.raises(sirfarm.InputError, match="'cpu' or 'gpu'"):
        sirfarm.simulate(*case, backend="auto")


def test_a_store_with_no_backend_array_resumes(tmp_path):
    store = shutil.copytree(Path(__file__).parents[1] / "data/format1.zarr", tmp_path / "old.zarr")
    (tmp_path / "old.toml").write_text(describe_store(store)["recipe"])
    assert sirfarm.generate(tmp_path / "old.toml", store, samples=4, backend="cpu").generated == 1
    assert describe_store(store)["backends"] is None
