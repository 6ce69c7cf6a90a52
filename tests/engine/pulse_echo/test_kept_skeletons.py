"""Set-up that is shared: between mirrored tiles, among drawn values, and through the disk."""

import numpy as np
import pytest

from sirfarm import InputError, Probe, Pulse, Surface, Transmits
from sirfarm.engine.aperture import aperture_of
from sirfarm.engine.cpu.skeletons import Skeletons
from sirfarm.engine.disk_cache import DiskCache
from sirfarm.engine.pulse_echo import kept_skeletons
from sirfarm.engine.simulation import simulate_recordings
from sirfarm.model.medium import Medium
from sirfarm.model.recording import Conditions, Recording, Workload
from tests.engine.pulse_echo.test_tiled_routes import alone, worst

SIZES = {"pitch": 3e-4, "width": 2.7e-4}
PROBE = Probe.linear(48, **SIZES, height=3e-3, elevation_focus=15e-3)
BOX = (-5e-3, -1e-3, 6e-3), (5e-3, 1e-3, 12e-3)
POSITIONS, AMPLITUDES = np.random.default_rng(0).uniform(*BOX, (60, 3)), np.resize([1.0, -0.7], 60)
PULSE = Pulse.gaussian(5e6, 0.7)


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Simulate as a new process would, and return the RF and how many skeletons that took."""
    monkeypatch.setenv("SIRFARM_CACHE_DIR", str(tmp_path / "cache"))
    found, find = [], Skeletons.find
    monkeypatch.setattr(Skeletons, "find", lambda *arguments: found.append(1) or find(*arguments))

    def simulate(probe=PROBE, scatterers=slice(None)):
        monkeypatch.setattr(kept_skeletons, "_kept", {})
        found.clear()
        recordings = [Recording(PULSE, Transmits.plane(probe, 0.1), 450)]
        arguments = POSITIONS[scatterers], AMPLITUDES[scatterers], Conditions(20e6), Workload(BOX, 20_000)
        return simulate_recordings(probe, recordings, *arguments, ["tiled-beams"])[0], len(found)

    return simulate


def test_a_later_run_reads_its_skeletons_and_gives_the_same_bits(run, monkeypatch):
    run(scatterers=slice(9))
    (completed, some), (read, none) = run(), run()
    monkeypatch.setenv("SIRFARM_CACHE_MB", "0")
    expected, every = run()
    assert every > some > none == 0
    assert np.array_equal(completed, expected)
    assert np.array_equal(read, expected)


def test_another_probe_does_not_take_these_skeletons(run):
    run()
    assert run(Probe.linear(48, **SIZES, height=3e-3, elevation_focus=15.001e-3))[1] > 0


def test_damaged_files_and_an_unusable_folder_only_cost_time(run, tmp_path, monkeypatch):
    expected, _ = run()
    for number, path in enumerate(sorted((tmp_path / "cache").rglob("*.npz"))):
        content = bytearray(path.read_bytes())
        content[len(content) // 3] ^= 1
        path.write_bytes(content[:100] if number % 2 else content)
    assert np.array_equal(run()[0], expected)
    assert run()[1] == 0
    monkeypatch.setenv("SIRFARM_CACHE_DIR", str(path))
    assert np.array_equal(run()[0], expected)


def test_the_cache_keeps_its_limit_and_deletes_only_its_own_files(tmp_path, monkeypatch):
    (tmp_path / "mine.npz").write_bytes(b"kept")
    cache = DiskCache(tmp_path, 1e6)
    for number in range(40):
        cache.write(str(number), {"values": np.full(10_000, number)})
        assert sum(path.stat().st_size for path in tmp_path.iterdir()) <= 1e6
    assert cache.read("39")["values"][0] == 39
    assert cache.read("0") is None
    assert (tmp_path / "mine.npz").exists()
    monkeypatch.setenv("SIRFARM_CACHE_MB", "2GB")
    with pytest.raises(InputError, match="SIRFARM_CACHE_MB"):
        DiskCache.of_user()


def test_only_symmetric_probes_have_mirror_images():
    for probe in (PROBE, Probe.convex(9, **SIZES, height=3e-3, radius=0.04), Probe.matrix((4, 3), **SIZES)):
        mirrored = probe.centers[aperture_of(probe).mirror_images] * [-1, 1, 1]
        np.testing.assert_allclose(mirrored, probe.centers, atol=1e-12)
    small, large, centers = Surface.disc(2e-4), Surface.disc(3e-4), np.array([[-1e-3, 0, 0], [1e-3, 0, 0]])
    assert aperture_of(Probe([small, large], centers)).mirror_images is None
    assert aperture_of(Probe([small, small], np.add(centers, [1e-6, 0, 0]))).mirror_images is None


@pytest.mark.parametrize(("frequency", "attenuation"), [(4e6, 0), (4e6, 1e-4), (5.3e6, 0)])
def test_the_skeletons_of_a_range_keep_the_tolerance_at_both_its_ends(frequency, attenuation):
    workload = Workload(BOX, 20_000, wavelengths=(1540 / 5.3e6, 1540 / 4e6))
    pulse = Pulse.gaussian(frequency, 0.7)
    recordings = [Recording(pulse, t, 450) for t in (alone(PROBE, [0, 20]), Transmits.plane(PROBE, 0.3))]
    conditions = Conditions(20e6, medium=Medium(1540, attenuation))
    assert workload.bands == 1
    assert worst(PROBE, recordings, POSITIONS, AMPLITUDES, conditions, workload) < 1


def test_drawn_wavelengths_round_down_to_a_few():
    workload = Workload(BOX, 1, wavelengths=(2e-4, 4e-4))
    drawn = np.linspace(2e-4, 4e-4, 101)
    rounded = np.array([workload.rounded(wavelength) for wavelength in drawn])
    assert len(set(rounded)) == workload.bands == 3
    assert (rounded <= drawn * (1 + 1e-9)).all()
    assert (rounded > drawn / 1.38).all()
