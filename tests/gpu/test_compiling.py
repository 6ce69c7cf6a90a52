"""The shipped CUDA files, as they are, through both of NVIDIA's compilers."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import sirfarm
from sirfarm.engine.gpu.device import compile_options
from tests.gpu.conftest import real_cupy
from tests.needs import need

SOURCES = sorted(Path(sirfarm.__file__).parent.rglob("*.cu"))
STATIC_SHARED_BYTES = 48 * 1024


def by_nvcc(source, options, architecture, folder):
    nvcc = shutil.which("nvcc") or shutil.which("nvcc", path="/usr/local/cuda/bin")
    need(nvcc, "nvcc")
    command = [
        nvcc,
        "-cubin",
        f"-arch={architecture}",
        "-Xptxas=-v",
        "-Werror=all-warnings",
        *options,
        source,
    ]
    done = subprocess.run([*command, "-o", folder / "kernels.cubin"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr


def by_nvrtc(source, options, architecture, folder):
    need(real_cupy(), "CuPy")
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source.read_text(), source.name, [], [])
    try:
        # CuPy adds -ftz=true to whatever it compiles.
        nvrtc.compileProgram(program, [*options, f"-arch={architecture}", "--ptxas-options=-v", "-ftz=true"])
        assert nvrtc.getCUBIN(program)
        return nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    finally:
        nvrtc.destroyProgram(program)


@pytest.mark.parametrize("compiler", [by_nvcc, by_nvrtc])
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("source", SOURCES, ids=lambda path: path.name)
def test_kernels_compile_with_no_spills_and_within_shared_memory(
    source, dtype, architecture, compiler, tmp_path
):
    report = compiler(source, compile_options(dtype), architecture, tmp_path)
    frames = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads", report)
    assert len(frames) >= source.read_text().count("__global__") > 0
    assert set(frames) == {("0", "0", "0")}
    assert all(int(size) <= STATIC_SHARED_BYTES for size in re.findall(r"(\d+) bytes smem", report))
