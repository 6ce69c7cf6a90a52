"""The beamformer's kernels, driven by the real launch code, against a sum in float64 and the CPU's image."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sirfarm import InputError, Probe, Transmits
from sirfarm.engine.gpu import device as devices
from sirfarm.errors import RunError
from sirfarm.imaging.beamformer import beamform
from sirfarm.imaging.das_plan import make_plans
from sirfarm.recipe import load_recipe
from tests.imaging import test_beamformer as small
from tests.imaging.test_beamformer import error
from tests.imaging.test_label import written
from tests.imaging.test_registration import CASES, MM, PULSE

# Neither the receivers nor the transmits nor the pixels fill a stage, a round or a block.
PROBE = Probe.linear(67, pitch=0.15e-3, width=0.1e-3, height=1e-3)
X, Z = np.linspace(-6e-3, 6e-3, 19), np.linspace(-1e-3, 14e-3, 23)
ROUTES = {
    "waves": Transmits.plane(PROBE, np.linspace(-0.2, 0.2, 11)),
    "mixed": Transmits.full_matrix(PROBE),
    "refocused": Transmits(np.random.default_rng(0).uniform(0, 1e-6, (3, 67))),
}


def noise(transmits, *frames, time_samples=300):
    shape = *frames, len(transmits), time_samples, len(transmits.receivers)
    return np.random.default_rng(2).standard_normal(shape, np.float32)


def image(route, backend="gpu", rf=None, **options):
    rf = noise(ROUTES[route], 2) if rf is None else rf
    options = {"sampling_frequency": 20e6, "start": 2e-6, "backend": backend} | options
    return beamform(rf, PROBE, PULSE, ROUTES[route], X, Z, **options)


@cache
def on_cpu(route):
    return image(route, "cpu")


def test_a_full_matrix_agrees_with_a_plain_sum(device):
    rf, x, z = small.speckle(small.MATRIX), small.X[::2], small.Z[::2]
    mean, ranges = small.plain(
        rf, lambda k, paths, weights: (paths[..., k], weights[..., k]), x, z, 1, "hann"
    )
    found = small.image(rf, small.MATRIX, x, z, f_number=1, window="hann", backend="gpu")
    assert error(found, mean * small.gains(small.MATRIX, ranges)) < 1e-3


@pytest.mark.parametrize("route", ROUTES)
def test_ragged_frames_agree_with_the_cpu_on_each_route(device, route):
    transmits = ROUTES[route]
    (plan,) = make_plans(PROBE, PULSE, transmits, np.arange(len(transmits)), 1540, None, "hann")
    assert plan.route == route
    found = image(route)
    assert error(found, on_cpu(route)) < 1e-4
    np.testing.assert_array_equal(found == 0, on_cpu(route) == 0)
    np.testing.assert_array_equal(found, image(route))


@pytest.mark.parametrize("name", CASES)
def test_every_probe_transmit_and_pulse_agrees_with_the_cpu(device, name):
    probe, transmits, point, pulse = (*CASES[name], PULSE)[:4]
    x, y, z = np.array(point)[:, None] * MM + np.linspace(-3e-3, 3e-3, 7)
    arguments = noise(transmits), probe, pulse, transmits, x, z, y if point[1] else None
    ours, theirs = (
        beamform(*arguments, sampling_frequency=20e6, start=11e-6, backend=b) for b in ("gpu", "cpu")
    )
    assert error(ours, theirs) < 1e-4


@pytest.mark.parametrize("route", ROUTES)
def test_iq_integers_and_undersampled_rf_agree_with_the_cpu(device, route):
    rf = noise(ROUTES[route], time_samples=100)
    for options in (
        {"rf": rf + 1j * rf[:, ::-1], "sampling_frequency": 6e6, "demodulation_frequency": 5.2e6},
        {"rf": (1000 * rf).astype(np.int16)[::-1], "sampling_frequency": 6.7e6, "chosen": [2, 0]},
    ):
        assert error(image(route, **options), image(route, "cpu", **options)) < 1e-4


@pytest.mark.parametrize("route", ROUTES)
def test_neither_the_order_of_threads_nor_the_size_of_batches_changes_a_bit(emulate, route, monkeypatch):
    whole = emulate()
    expected = image(route)
    assert (whole.events.count("upload"), whole.launches["add_legs"]) == (2, 1)  # the tables, and the RF
    assert whole.events.index("download") == len(whole.events) - 1
    cut = emulate(backward=True)
    monkeypatch.setattr(devices, "_MAX_ROOM", 0)
    np.testing.assert_array_equal(image(route), expected)
    assert cut.launches["add_legs"] >= 4


def test_running_out_of_memory_retries_with_smaller_batches(emulate):
    roomy = emulate()
    expected = image("waves")
    tight = emulate(limit=roomy.peak // 2)
    np.testing.assert_array_equal(image("waves"), expected)
    assert tight.refusals
    emulate(limit=1000)
    with pytest.raises(RunError, match="smallest batches"):
        image("waves")


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("__syncthreads();  // until the legs before", "//"),
        ("__syncthreads();  // until these are all", "//"),
        ("offset(first + j) * stride", "offset(first + j) * (stride - 1)"),
    ],
)
def test_a_removed_barrier_or_a_wrong_stride_is_noticed(emulate, right, wrong):
    emulate(edit=lambda code: code.replace(right, wrong))
    assert not error(image("waves"), on_cpu("waves")) < 1e-2


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_the_label_is_made_where_its_sample_is(emulate, backend, tmp_path):
    stand_in, recipe = (
        emulate(),
        load_recipe(written(tmp_path, b='sequence = "steered"\nform = "iq"\ntransmits = 2')),
    )
    scene = recipe.draw(0)
    rf = {"steered": noise(scene.recordings["steered"].transmits, 1, time_samples=700)}
    found = recipe.render_labels(replace(scene, backend=backend), rf)
    assert stand_in.launches["add_legs"] == (backend == "gpu")
    (name,) = (name for name in found if np.iscomplexobj(found[name]))
    assert error(found[name], recipe.render_labels(scene, rf)[name]) < 1e-4


def test_an_unknown_backend_is_refused():
    with pytest.raises(InputError, match='must be "cpu" or "gpu"'):
        image("waves", "cuda")
