import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import NdBSpline

from sirfarm import InputError, Probe, Surface


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(1, 4), st.integers(1, 4), st.booleans(), st.integers(0, 2**31))
def test_patches_are_the_nurbs_that_scipy_evaluates(degree_u, degree_v, clamped, seed):
    random, degrees = np.random.default_rng(seed), (degree_u, degree_v)
    shape = tuple(degree + random.integers(1, 4) for degree in degrees)
    knots = [np.cumsum(random.uniform(0.5, 1, n + p + 1)) for n, p in zip(shape, degrees, strict=True)]
    if clamped:
        knots = [np.clip(k, k[p], k[-p - 1]) for k, p in zip(knots, degrees, strict=True)]
    points = np.stack([*np.indices(shape), np.zeros(shape)], -1) + random.uniform(-0.2, 0.2, (*shape, 3))
    weights = random.uniform(0.7, 1.4, shape)
    spline = NdBSpline(tuple(knots), np.dstack([points * weights[..., None], weights]), degrees)

    def exact(u, v):
        value = spline([u, v])
        return value[:3] / value[3]

    patches = iter(Surface(points, weights, *knots)._patches)
    for i in range(degree_u, shape[0]):
        for j in range(degree_v, shape[1]):
            du, dv = (knots[0][i + 1] - knots[0][i]) / 2, (knots[1][j + 1] - knots[1][j]) / 2
            u, v, h = knots[0][i] + 1.3 * du, knots[1][j] + 0.4 * dv, 1e-5
            point, cross = next(patches).evaluate(np.array([0.3]), np.array([-0.6]))
            slopes = np.cross(exact(u + h, v) - exact(u - h, v), exact(u, v + h) - exact(u, v - h))
            assert point[0, 0] == pytest.approx(exact(u, v), abs=1e-12)
            assert cross[0, 0] == pytest.approx(slopes * du * dv / (2 * h) ** 2, abs=1e-7)


def test_a_focused_element_is_an_exact_cylinder_whose_chord_is_its_height():
    probe = Probe.linear(3, pitch=0.3e-3, width=0.27e-3, height=5e-3, elevation_focus=20e-3)
    points, normals, _ = probe.surfaces[0]._nodes
    assert points[:, 1:] + 20e-3 * normals[:, 1:] - [0, 20e-3] == pytest.approx(0, abs=1e-15)
    assert probe.areas == pytest.approx(0.27e-3 * 40e-3 * np.arcsin(0.125), rel=1e-12)
    assert probe.sizes[0] == pytest.approx([0.27e-3, 5e-3])
    assert probe.centers == pytest.approx(np.array([[-0.3e-3, 0, 0], [0, 0, 0], [0.3e-3, 0, 0]]))


def test_clearance_follows_the_curved_face():
    probe = Probe.linear(20, pitch=0.3e-3, width=0.3e-3, height=8e-3, elevation_focus=10e-3)
    points = np.random.default_rng(0).uniform([-2e-3, -3.5e-3, -1e-3], [2e-3, 3.5e-3, 2e-3], (3000, 3))
    height = 10e-3 - np.hypot(points[:, 1], points[:, 2] - 10e-3)
    sure = abs(height - 0.3e-3) > 2e-6
    assert np.array_equal(probe.clear_of(points, 0.3e-3)[sure], height[sure] > 0.3e-3)


SQUARE = np.array([[[0, 0, 0], [0, 1, 0]], [[1, 0, 0], [1, 1, 0]]], float)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Surface(SQUARE * [1, 0, 0]), "no area"),
        (lambda: Surface([[[0, 0, 0], [0, 1, 0]], [[1, 1, 0], [1, 0, 0]]]), "folds"),
        (lambda: Surface(SQUARE, -np.ones((2, 2))), "weights"),
        (lambda: Surface(SQUARE, None, [0, 1]), "knots_u"),
        (lambda: Surface(SQUARE, None, None, [0, 1, 0, 1]), "knots_v"),
        (lambda: Surface.rectangle(0, 1), "width"),
        (lambda: Probe.linear(4, pitch=1, width=2, height=1), "overlap"),
        (lambda: Probe.linear(4, pitch=1, width=1, height=3, elevation_focus=1), "twice the focus"),
        (lambda: Probe.linear(4, pitch=1, width=1, height=1, baffle="hard"), "baffle"),
        (lambda: Probe(Surface(SQUARE), [[0, 0, 0]], [2 * np.eye(3)]), "rotation"),
    ],
)
def test_impossible_geometry_is_named(make, words):
    with pytest.raises(InputError, match=words):
        make()
