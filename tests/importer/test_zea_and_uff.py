"""A recipe from an exported file gives its echoes again. Files of other writers give their settings."""

from importlib.util import find_spec

import h5py
import numpy as np
import pytest
from numcodecs import Blosc
from numpy.testing import assert_allclose

import sirfarm
from tests.export.conftest import IQ, POINTS, PROBES, SCENE, WAVES, export
from tests.needs import need
from tests.stores import simulate_store

SEQUENCES = WAVES | {
    "tapered": 'kind = "plane"\nangles_deg = [5, -5]\nwindow = "tukey50"\nelements = { from = 2, to = 20 }',
    "every": 'kind = "full-matrix"',
    "iq": f"{WAVES['plane']}\n{IQ}",
}
LINES = 'kind = "focused"\ndepth_mm = 9\npositions_mm = [-1.5, 1]\naperture_mm = 3\nangles_deg = 4'
ZEA_ONLY = {"lines": f"{LINES}\nnearest_receivers = 8", "coded": 'kind = "hadamard"'}
X = (np.arange(16) - 7.5) * 0.3e-3


@pytest.fixture(scope="module", params=PROBES)
def scanner(request, tmp_path_factory):
    probe, folder = request.param, tmp_path_factory.mktemp("scanner")
    sequences = SEQUENCES | ZEA_ONLY if probe == "linear" else WAVES
    tables = "".join(f"[sequences.{name}]\n{keys}\n" for name, keys in sequences.items())
    return probe, simulate_store(folder, SCENE.format(probe=PROBES[probe], point=POINTS[probe]) + tables)


@pytest.mark.parametrize("form", ["zea", "uff"])
def test_an_exported_file_gives_its_echoes_again(scanner, form, init, tmp_path):
    probe, store = scanner
    data = sirfarm.open(store)
    for name in data.sequences.keys() - (ZEA_ONLY if form == "uff" else set()):
        export(store, form, tmp_path / name, "--sequence", name, "--sample", "0")
        recipe = init(next((tmp_path / name).rglob("000000.*")), name=f"{name}-again")
        assert recipe.resolved["probe"]["kind"] == probe
        if name != "lines":
            assert recipe.resolved["sequences"]["scan"]["kind"] == data.recipe["sequences"][name]["kind"]
        (recording,), conditions = recipe.typical()
        rf = sirfarm.simulate(
            *(recipe.probe, sirfarm.Pulse.gaussian(3e6, 0.6), recording.transmits),
            np.array(POINTS[probe]) * 1e-3,
            sampling_frequency=recipe.sampling_frequency,
            start=recipe.start,
            time_samples=recording.time_samples,
            sound_speed=conditions.sound_speed,
        )
        found, wanted = (
            recipe.sequences["scan"].encoding.encode(rf, recipe.sampling_frequency, recipe.start)[0],
            data[0][name][0],
        )
        assert np.linalg.norm(found - wanted) < 5e-3 * np.linalg.norm(wanted), name
        assert recording.pulse.center_frequency == 3e6
        assert recording.pulse.bandwidth == 0.6 or "no bandwidth" in recipe.text


def test_arrays_that_zea_compresses_with_blosc_are_read(init, tmp_path):
    delays = np.random.default_rng(0).uniform(0, 1e-6, (3, 16)).astype("f4")
    padded = np.vstack([delays, np.zeros((1, 16), "f4")])
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["probe/probe_geometry"] = np.c_[X, 0 * X, 0 * X]
        scan = file.create_group("tracks/track_0/scan")
        scan["center_frequency"] = 5e6
        blosc = {"compression": 32001, "allow_unknown_filter": True}
        stored = scan.create_dataset("t0_delays", delays.shape, "f4", chunks=(2, 16), **blosc).id
        stored.write_direct_chunk((0, 0), Blosc("zstd").encode(padded[:2]))
        stored.write_direct_chunk((2, 0), padded[2:].tobytes(), filter_mask=1)
    (recording,), _ = init(tmp_path / "a.hdf5").typical()
    assert_allclose(recording.transmits.delays, delays - delays.min(), atol=1e-12)


def older_zea(path, **changes):
    """With 2 TB of channel data that were never written."""
    scan = {
        "probe_geometry": np.c_[X + 1e-3, 0 * X, 0 * X],
        "center_frequency": 7.6e6,
        "sampling_frequency": 31.25e6,
        "t0_delays": np.outer([0.1, 0.2], X - X[0]) / 1540,
        "tx_apodizations": np.tile(np.linspace(0.2, 1, 16), (2, 1)),
        "initial_times": [2e-6, 2e-6],
    }
    with h5py.File(path, "w") as file:
        file.attrs["probe"] = changes.pop("name", "verasonics_l11_5v")
        file.create_dataset("data/raw_data", (2**24, 2, 1024, 16, 1), "f4", chunks=(1, 1, 1024, 16, 1))
        for name, values in (scan | changes).items():
            if values is not None:
                file[f"scan/{name}"] = np.float32(values)
    return path


def test_gaps_are_filled_from_the_preset_and_listed(init, tmp_path):
    recipe = init(older_zea(tmp_path / "a.hdf5"))
    probe, scan = recipe.resolved["probe"], recipe.resolved["sequences"]["scan"]
    assert [probe[f"{key}_mm"] for key in ("pitch", "width", "height", "elevation_focus")] == [
        0.3,
        0.27,
        5,
        18,
    ]
    assert_allclose(scan["angles_deg"], np.degrees(np.arcsin([0.1, 0.2])), atol=1e-4)
    assert_allclose(scan["apodization"], np.linspace(0.2, 1, 16), rtol=1e-6)
    assert (recipe.start, recipe.sequences["scan"].time_samples) == (2e-6, 1024)
    for note in ("no sound speed", "no bandwidth. 0.77", "preset", "moved by [-1.0, 0.0, 0.0]", "Gaussian"):
        assert note in recipe.text


def test_records_that_start_at_different_times_keep_their_timing(init, tmp_path):
    recipe = init(older_zea(tmp_path / "a.hdf5", initial_times=[2e-6, 1e-6]))
    delays = recipe.typical()[0][0].transmits.delays
    assert_allclose(recipe.start - delays[:, 0], [2e-6, 1e-6], atol=1e-12)


def test_a_name_stays_a_comment(init, tmp_path):
    recipe = init(older_zea(tmp_path / "a\n[b].hdf5", name='x"\n[medium]\r\x7f'), name='sonde "ä"')
    assert "[medium]\\r" in recipe.text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"probe_geometry": None}, "no probe_geometry"),
        ({"probe_geometry": np.c_[X, 0 * X, 0 * X] * 1e3}, "within 1 m"),
        ({"t0_delays": np.zeros((2, 15))}, "16 elements"),
        ({"initial_times": [0, 0, 0]}, "number of transmits"),
        ({"tx_apodizations": np.zeros((2, 16))}, "no element fires"),
        ({"sampling_frequency": 31.25}, "sampling_frequency_mhz"),
    ],
)
def test_faulty_settings_are_named_and_nothing_is_written(init, tmp_path, changes, message):
    assert message in init(older_zea(tmp_path / "a.hdf5", **changes), 2)
    assert [path.name for path in tmp_path.iterdir()] == ["a.hdf5"]


def test_other_files_are_refused_and_no_recipe_is_replaced(init, tmp_path):
    whole = older_zea(tmp_path / "a.hdf5").read_bytes()
    for content, message in ((b"", "neither"), (b"x,y\n" * 99, "neither"), (whole[:3000], "damaged")):
        (tmp_path / "b.uff").write_bytes(content)
        assert message in init(tmp_path / "b.uff", 2)
    assert "no such file" in init(tmp_path, 2)
    (tmp_path / "mine.toml").write_text("mine")
    assert "Rename it first" in init(tmp_path / "a.hdf5", 2)
    assert (tmp_path / "mine.toml").read_text() == "mine"


@pytest.mark.extra
def test_a_file_from_pyuff(init, tmp_path):
    need(find_spec("pyuff_ustb"), "pyuff-ustb")
    import pyuff_ustb as uff

    angles, origin = [-0.2, 0.1], uff.Point(distance=0.0, azimuth=0.0, elevation=0.0)
    probe = uff.CurvilinearArray(
        N=16, pitch=5e-4, radius=40e-3, element_width=4e-4, element_height=9e-3, origin=origin
    )
    waves = [
        uff.Wave(
            sound_speed=1500.0,
            wavefront=uff.Wavefront.plane,
            source=uff.Point(distance=np.inf, azimuth=angle, elevation=0.0),
        )
        for angle in angles
    ]
    data = uff.ChannelData(
        sampling_frequency=5e6,
        initial_time=4e-6,
        sound_speed=1500.0,
        modulation_frequency=3e6,
        probe=probe,
        sequence=waves,
        data=np.zeros((300, 16, 2), np.complex64),
    )
    data.write(str(tmp_path / "a.uff"), "scan", ignore_missing_compulsory_fields=True)
    recipe = init(tmp_path / "a.uff")
    assert recipe.resolved["probe"]["kind"] == "convex"
    assert_allclose(recipe.probe.centers, probe.xyz, atol=1e-8)
    passing = np.c_[np.sin(angles), [0, 0], np.cos(angles)] @ probe.xyz.T / 1500  # 0 at the origin
    assert_allclose(recipe.typical()[0][0].transmits.delays - recipe.start, passing - 4e-6, atol=1e-10)
    encoding = recipe.sequences["scan"].encoding
    assert (recipe.sampling_frequency / encoding.decimation, encoding.demodulation_frequency) == (5e6, 3e6)
    assert encoding.time_samples(recipe.sequences["scan"].time_samples) == 300
