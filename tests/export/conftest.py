"""Stores of one point target, simulated in this process."""

import pytest
from click.testing import CliRunner

from sirfarm.cli import main
from tests.stores import simulate_store

FREQUENCY = 3e6
ROW = "elements = 24\npitch_mm = 0.3\nwidth_mm = 0.2\nheight_mm = 0.5"
PROBES = {
    "linear": f'kind = "linear"\n{ROW}',
    "convex": f'kind = "convex"\n{ROW}\nradius_mm = 12',
    "matrix": 'kind = "matrix"\nelements = [6, 6]\npitch_mm = 0.9\nwidth_mm = 0.2',
}
POINTS = {"linear": [0.9, 0, 9], "convex": [0.9, 0, 9], "matrix": [0.7, -0.5, 9]}  # mm
WAVES = {
    "plane": 'kind = "plane"\nangles_deg = [8, -3]',
    "diverging": 'kind = "diverging"\nsources_mm = [[-1, 0, -6], [2, 0, -8]]',
    "focused": 'kind = "focused"\nfoci_mm = [[1.5, 0, 20], [2, 0, 25]]',
    "single": 'kind = "full-matrix"\nelements = [2, 20]',
}
EXTRAS = {
    "linear": {
        "beyond": 'kind = "focused"\nfoci_mm = [[0.3, 0, 3], [0.5, 0, 3.5]]',
        "refracted": 'kind = "plane"\nangles_deg = [-12, 14]\nsound_speed_m_s = 1100',
        "reversed": 'kind = "plane"\nangles_deg = 6\nreceivers = { from = 23, to = 0 }',
    },
    "convex": {"every": 'kind = "full-matrix"'},
    "matrix": {"raised": 'kind = "plane"\nangles_deg = [4, -2]\nelevation_angles_deg = [-6, 3]'},
}
IQ = 'signal = "iq"\ndecimation = 2\ndtype = "int16"'
SCENE = """
[dataset]
samples = 2
[probe]
{probe}
[pulse]
kind = "gaussian"
center_frequency_mhz = 3
bandwidth = 0.6
[medium]
sound_speed_m_s = {{ uniform = [1400, 1460] }}
[acquisition]
start_us = 3.13
sampling_frequency_mhz = 36
[phantom]
x_mm = [-2, 2]
y_mm = [-1, 1]
z_mm = [7, 11]
[[phantom.parts]]
kind = "points"
positions_mm = [{point}]
"""


def sequences_of(probe):
    return WAVES | {f"{name}-iq": f"{keys}\n{IQ}" for name, keys in WAVES.items()} | EXTRAS[probe]


def export(store, form, folder, *options, status=0):
    arguments = ["export", str(store), "--format", form, "-o", str(folder), *options]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(scope="package")
def points(tmp_path_factory):
    """By probe, a folder with `store.zarr` and its second sample in `zea` and `uff`."""
    folders = {probe: tmp_path_factory.mktemp(probe) for probe in PROBES}
    for probe, folder in folders.items():
        tables = "".join(f"[sequences.{name}]\n{keys}\n" for name, keys in sequences_of(probe).items())
        store = simulate_store(folder, SCENE.format(probe=PROBES[probe], point=POINTS[probe]) + tables)
        for form in "zea", "uff":
            export(store, form, folder / form, "--sample", "1")
    return folders


@pytest.fixture(scope="package")
def labelled(tmp_path_factory):
    """Three frames that differ in their noise, with labels of every shape and type."""
    text = SCENE.format(probe=PROBES["linear"], point=POINTS["linear"])
    text = text.replace("[acquisition]", "[acquisition]\nframes = 3\nframe_rate_hz = 500")
    text += '[[phantom.parts]]\nkind = "speckle"\ndensity_per_mm3 = 1\n[[phantom.parts]]\n'
    text += 'kind = "ellipsoid"\ncenter_mm = [-1, 0, 8]\nradius_mm = 0.8\nechogenicity_db = -9\n'
    text += f"[acquisition.noise]\nsnr_db = 30\n[sequences.wide]\n{WAVES['plane']}\n"
    text += f"[sequences.Base-band]\n{WAVES['plane']}\n{IQ}\n"
    grids = {
        "image": 'kind = "image"\nsequence = "wide"',
        "complex": 'kind = "image"\nsequence = "wide"\nform = "iq"',
        "power": 'kind = "echogenicity"',
        "mask": 'kind = "classes"\ny_mm = [-0.5, 0.5]',
        "shapes": 'kind = "instances"',
        "flow": 'kind = "velocity"',
    }
    text += "".join(f"[labels.{name}]\n{keys}\npixel_mm = [0.5, 0.5, 0.25]\n" for name, keys in grids.items())
    return simulate_store(
        tmp_path_factory.mktemp("labelled"), text + '[labels.Bright-points]\nkind = "targets"\n'
    )
