"""The exports as the other side's own readers and beamformers see them."""

import os
from importlib.util import find_spec

import numpy as np
import pytest
import zarr

from tests.export.conftest import FREQUENCY, POINTS, PROBES, export, sequences_of
from tests.needs import need
from tests.stores import fill

CASES = [(probe, name) for probe in PROBES for name in sequences_of(probe)]


@pytest.fixture(scope="module")
def zea(tmp_path_factory):
    need(find_spec("zea") and find_spec("torch"), "zea with PyTorch")
    home = tmp_path_factory.mktemp("zea")
    settings = {"KERAS_BACKEND": "torch", "HF_HUB_OFFLINE": "1", "KERAS_HOME": home, "ZEA_CACHE_DIR": home}
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name, os.fspath(value))
        import zea

        yield zea


@pytest.fixture(scope="module")
def pyuff():
    need(find_spec("pyuff_ustb") and find_spec("vbeam"), "pyuff-ustb with vbeam")
    import pyuff_ustb
    from vbeam.fastmath import backend_manager

    with backend_manager.using_backend("numpy"):
        yield pyuff_ustb


def assert_lands(beamform, folder, probe):
    """Along each axis through the point, the envelope peaks within a tenth of a wavelength of it."""
    wavelength = zarr.open_group(folder / "store.zarr", mode="r")["parameters/sound_speed"][1] / FREQUENCY
    axes = np.eye(3) if probe == "matrix" else np.eye(3)[::2]
    pixels = np.array(POINTS[probe]) / 1e3 + 0.2 * wavelength * np.r_[np.zeros((1, 3)), -axes, axes]
    middle, *neighbours = abs(beamform(pixels))
    # A peak more than half a step away would make the neighbour on its side the brighter.
    assert middle > np.max(neighbours)


def zea_image(zea, path, pixels):
    with zea.File(path) as file:
        file.validate_spec()
        raw, parameters = file.data.raw_data[:], file.load_parameters()
    steps = [zea.ops.Demodulate()] if raw.shape[-1] == 1 else []
    pipeline = zea.Pipeline([*steps, zea.ops.TOFCorrection(), zea.ops.DelayAndSum()], jit_options=None)
    inputs = pipeline.prepare_parameters(parameters, flatgrid=pixels.astype(np.float32), f_number=0.0)
    import torch

    image = pipeline(**inputs, data=torch.from_numpy(raw))["data"].cpu().numpy().reshape(-1, 2)
    return image @ [1, 1j]


def vbeam_image(data, pixels):
    from vbeam.apodization import NoApodization
    from vbeam.beamformers import vectorize_over_datacube
    from vbeam.core import signal_for_point
    from vbeam.data_importers import import_pyuff
    from vbeam.util.transformations import compose
    from vbeam.wavefront import FocusedSphericalWavefront, UnifiedWavefront

    if data.N_waves == 1:
        data.sequence = [data.sequence]
    setup = import_pyuff(data, frames=0)
    setup.point_position, setup.apodization = pixels, NoApodization()
    if isinstance(setup.transmitted_wavefront, UnifiedWavefront) and data.sequence[0].source.z < 1e-9:
        setup.transmitted_wavefront = FocusedSphericalWavefront()  # the default is for focused beams
    # Its NumPy backend cannot sum over two axes at once.
    cube = compose(signal_for_point, vectorize_over_datacube(setup)).build(setup.spec)
    delayed = np.moveaxis(cube(**setup.data), cube.output_spec.index_for("points"), 0)
    return delayed.sum((1, 2))


@pytest.mark.parametrize(("probe", "name"), CASES)
def test_zea_finds_the_point(zea, points, probe, name):
    path = points[probe] / "zea" / name / "000001.hdf5"
    assert_lands(lambda pixels: zea_image(zea, path, pixels), points[probe], probe)


@pytest.mark.parametrize(("probe", "name"), CASES)
def test_vbeam_finds_the_point(pyuff, points, probe, name):
    file = pyuff.Uff(str(points[probe] / "uff/000001.uff"))
    data = file.read("channel_data" if name == "plane" else f"channel_data_{name}")
    assert_lands(lambda pixels: vbeam_image(data, pixels), points[probe], probe)


def test_rf_and_iq_give_one_phase(zea, pyuff, points):
    folder, pixels = points["linear"], np.array([POINTS["linear"]] * 2) / 1e3
    file = pyuff.Uff(str(folder / "uff/000001.uff"))
    values = [zea_image(zea, folder / "zea" / name / "000001.hdf5", pixels) for name in ("plane", "plane-iq")]
    values += [vbeam_image(file.read(name), pixels) for name in ("channel_data", "channel_data_plane-iq")]
    assert abs(np.angle(np.array(values) / values[0])).max() < 0.02


def test_zea_reads_every_frame_and_label(zea, labelled, tmp_path):
    export(labelled, "zea", tmp_path)
    root = zarr.open_group(labelled, mode="r")
    with zea.File(tmp_path / "wide/000001.hdf5") as file:
        spec = file.validate_spec()
        np.testing.assert_allclose(file.timestamps[::2], [0, 0.002, 0.004], rtol=1e-6)
        np.testing.assert_array_equal(
            file.custom.label_bright_points.data, root["labels/Bright-points/values"][1]
        )
        assert file.custom["parameters"]["sound_speed"].data == root["parameters/sound_speed"][1]
    np.testing.assert_array_equal(spec.data.raw_data[..., 0], root["sequences/wide/rf"][1])
    for name in "image", "complex", "power", "mask", "shapes", "flow":
        np.testing.assert_array_equal(
            getattr(spec.data, f"label_{name}").values, root[f"labels/{name}/values"][1]
        )
    x, y, z = (root[f"labels/mask/{axis}"][:] for axis in "xyz")
    np.testing.assert_allclose(spec.data.label_mask.coordinates[3, 2, 1], [x[2], y[1], z[3]], rtol=1e-6)


def test_zea_holds_any_delays_and_receivers(zea, tiny, tmp_path):
    custom = 'kind = "custom"\ndelays_us = [[-1, nan, 0, 2, 0, 1, 0, 0]]\nreceivers = [5, 1]'
    recipe = tiny(('kind = "plane"\nangles_deg = [-5, 5]', custom), ("full-matrix", "hadamard"), samples=1)
    fill(tmp_path / "store", recipe)
    export(tmp_path / "store", "zea", tmp_path / "out")
    with (
        zea.File(tmp_path / "out/input/000000.hdf5") as file,
        zea.File(tmp_path / "out/target/000000.hdf5") as other,
    ):
        spec, weights = file.validate_spec(), other.validate_spec().scan.tx_apodizations
    np.testing.assert_allclose(spec.scan.t0_delays * 1e6, [[0, 0, 1, 3, 1, 2, 1, 1]], atol=1e-6)
    np.testing.assert_allclose(spec.scan.initial_times, [1e-6], rtol=1e-6)
    assert spec.scan.tx_apodizations.tolist() == [[1, 0, 1, 1, 1, 1, 1, 1]]
    assert spec.scan.rx_aperture_indices.tolist() == [[1, 5]]
    stored = zarr.open_group(tmp_path / "store", mode="r")["sequences/input/rf"][0]
    np.testing.assert_array_equal(spec.data.raw_data[..., 0], stored[..., ::-1])
    np.testing.assert_array_equal(weights.T @ weights, 8 * np.eye(8))


def test_pyuff_reads_every_frame_and_label(pyuff, labelled, tmp_path):
    assert "left out: flow, Bright-points." in export(labelled, "uff", tmp_path).stdout
    root, file = zarr.open_group(labelled, mode="r"), pyuff.Uff(str(tmp_path / "000001.uff"))
    first, second = (file.read(name) for name in ("channel_data", "channel_data_Base-band"))
    np.testing.assert_array_equal(first.data.transpose(3, 2, 0, 1), root["sequences/wide/rf"][1])
    iq = root["sequences/Base-band/rf"][1] @ [1, 1j] * root["sequences/Base-band/scale"][1]
    np.testing.assert_allclose(second.data.transpose(3, 2, 0, 1), iq, rtol=1e-6)
    assert first.PRF == 1000
    np.testing.assert_array_equal(first.sequence[1].probe.xyz, root["probe/centers"][:])
    for name in "image", "complex", "power", "mask", "shapes":
        label, stored = file.read(f"label_{name}"), root[f"labels/{name}/values"][1]
        axes = "zxy"[: stored.ndim - 1]
        places = [
            abs(getattr(label.scan, a)[:, None] - root[f"labels/{name}/{a}"][:]).argmin(1) for a in axes
        ]
        expected = 10 ** (stored / 20) if name == "image" else stored
        np.testing.assert_allclose(label.data[:, 0, 0].T, expected[:, *places], rtol=1e-6)
