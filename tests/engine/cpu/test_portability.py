"""The kernels on other processors, and their cache."""

import os
import platform
import subprocess
import sys

import llvmlite.binding as llvm
import numpy as np
import pytest

SCRIPT = """
import sys, numba, numpy as np, sirfarm
from sirfarm.engine import cpu
from sirfarm.engine.simulation import STAGES, Conditions, Recording, simulate_recordings
probe = sirfarm.Probe.linear(9, pitch=3e-4, width=2.7e-4, height=4e-3, elevation_focus=2e-2)
points = np.random.default_rng(0).uniform([-2e-3, -1e-3, 4e-3], [2e-3, 1e-3, 8e-3], (50, 3))
recordings = [Recording(sirfarm.Pulse.gaussian(5e6, 0.7), sirfarm.Transmits.plane(probe, 0.2), 300)]
rf = [simulate_recordings(probe, recordings, points, np.ones(50), Conditions(2e7), None, [r]) for r in STAGES]
np.save(sys.argv[1] + "/rf.npy", rf)
kernels = [
    value for name, module in list(sys.modules.items()) if name.startswith("sirfarm.engine.cpu.")
    for value in vars(module).values()
    if isinstance(value, numba.core.dispatcher.Dispatcher) and value.stats.cache_path and value.signatures
]
print(sum(len(kernel.stats.cache_misses) for kernel in kernels), cpu.vectors.LANES)
for i, kernel in enumerate(k for k in kernels if k.stats.cache_misses):
    open(f"{sys.argv[1]}/{i}.ll", "w").write(kernel.inspect_llvm(kernel.signatures[0]))
"""


def run(folder, **environment):
    folder.mkdir(exist_ok=True)
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, str(folder)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return np.load(folder / "rf.npy"), *map(int, done.stdout.split())


def test_a_second_run_compiles_nothing_and_repeats_bit_for_bit(tmp_path):
    first, *_ = run(tmp_path)
    second, compiled, _ = run(tmp_path)
    assert compiled == 0
    assert np.array_equal(first, second)


@pytest.mark.extra
@pytest.mark.skipif(platform.machine() != "x86_64", reason="runs AVX2 code")
def test_the_kernels_run_on_avx2_and_compile_for_neon(tmp_path):
    native, *_ = run(tmp_path / "native")
    haswell = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    narrow, _, lanes = run(tmp_path / "avx2", NUMBA_CACHE_DIR=str(tmp_path / "cache"), **haswell)
    assert lanes == 8
    assert np.linalg.norm(narrow - native) < 1e-3 * np.linalg.norm(native)

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine(features="+neon")
    assembly = ""
    for path in (tmp_path / "avx2").glob("*.ll"):
        module = llvm.parse_assembly(path.read_text())
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        assembly += machine.emit_assembly(module)
    assert assembly.count("fmla\tv") > 50
