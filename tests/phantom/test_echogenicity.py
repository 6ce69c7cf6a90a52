import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from sirfarm.model.probe import Probe
from sirfarm.phantom.phantom import Phantom
from sirfarm.phantom.regions import Box, Ellipsoid, paint
from sirfarm.phantom.scatterers import Points, Speckle

PROBE = Probe.linear(4, pitch=0.3e-3, width=0.27e-3, height=5e-3)
BOX = Box(np.array([-10e-3, -0.1e-3, 10e-3]), np.array([10e-3, 0.1e-3, 30e-3]))


def speckle(count, seed=0):
    return Speckle(BOX, count, np.random.SeedSequence(seed))


def sphere(x_mm, z_mm, radius_mm, gain):
    return Ellipsoid(np.array([x_mm, 0, z_mm]) * 1e-3, np.full(3, radius_mm * 1e-3), gain)


@pytest.mark.parametrize("count", [5000, 200_000])
def test_speckle_has_the_same_power_at_any_density(count):
    _, amplitudes, _ = Phantom([speckle(count)]).scatterers(PROBE, 3e-4)
    assert (amplitudes**2).sum() == pytest.approx(20 * 0.2 * 20, rel=0.06)


def test_speckle_fills_the_box_evenly():
    positions, *_ = Phantom([speckle(150_000)]).scatterers(PROBE, 3e-4)
    counts, _ = np.histogramdd(positions, bins=5, range=np.transpose([BOX.low, BOX.high]))
    assert counts.sum() == 150_000
    assert stats.chisquare(counts.ravel()).pvalue > 1e-3


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.integers(0, 12))
def test_each_point_takes_the_gain_of_the_last_region_around_it(seed, count):
    rng = np.random.default_rng(seed)
    points = rng.uniform(-1, 1, (500, 3))
    regions = [
        Ellipsoid(rng.uniform(-1.5, 1.5, 3), rng.uniform(0.1, 1.5, 3), rng.random()) for _ in range(count)
    ]
    expected = np.ones(len(points))
    for region in regions:
        expected[np.linalg.norm((points - region.center) / region.radii, axis=1) <= 1] = region.gain
    np.testing.assert_array_equal(paint(points, regions).gain, expected)


def test_the_label_is_the_power_of_the_scatterers_where_it_says():
    phantom = Phantom([speckle(200_000), sphere(-4, 16, 5, 4.0), speckle(100_000, 1), sphere(5, 24, 4, 0.3)])
    positions, amplitudes, _ = phantom.scatterers(PROBE, 3e-4)
    x, z = np.array([-4e-3, 5e-3]), np.array([16e-3, 24e-3])
    label = phantom.echogenicity(
        np.array([[[across, 0, depth] for across in x] for depth in z]).reshape(-1, 3)
    ).reshape(2, 2)
    np.testing.assert_allclose(10 ** (label / 10), [[17, 2], [2, 0.18]], rtol=1e-5)
    for row, column in np.ndindex(label.shape):
        inside = (np.abs(positions[:, ::2] - [x[column], z[row]]) < 2e-3).all(axis=1)
        measured = 10 * np.log10((amplitudes[inside] ** 2).sum() / (4 * 0.2 * 4))
        assert measured == pytest.approx(label[row, column], abs=0.3)


def test_an_anechoic_region_is_empty_but_for_later_parts():
    wire = Points(np.array([[0, 0, 20e-3]]), np.array([7.0]))
    phantom = Phantom([speckle(5000), sphere(0, 20, 4, 0.0), wire])
    positions, amplitudes, _ = phantom.scatterers(PROBE, 3e-4)
    assert amplitudes[np.linalg.norm(positions - wire.positions, axis=1) < 4e-3].tolist() == [7]
    assert phantom.echogenicity(np.array([[0, 0, 20e-3], [0, 0, 28e-3]])).tolist() == [-np.inf, 0]


def test_a_region_leaves_the_given_arrays_unchanged():
    points = Points(np.array([[0, 0, 20e-3]]), np.array([2.0]))
    _, amplitudes, _ = Phantom([points, sphere(0, 20, 1, 0.5)]).scatterers(PROBE, 3e-4)
    assert (amplitudes[0], points.amplitudes[0]) == (1, 2)
