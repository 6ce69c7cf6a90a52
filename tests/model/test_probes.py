import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sirfarm import InputError, Probe, Surface

quick = settings(max_examples=20, derandomize=True, deadline=None)


@quick
@given(st.just(0.0) | st.floats(0.01, 0.9), st.floats(0.01, 1), st.floats(1e-3, 0.2))
def test_a_ring_on_a_sphere_has_the_area_of_its_zone_and_faces_the_focus(hole, opening, radius):
    outer = 2 * radius * opening
    ring = Surface.ring(hole * outer, outer, radius)
    depth = np.sqrt(1 - (hole * opening) ** 2) - np.sqrt(1 - opening**2)
    assert_allclose(ring.area, 2 * np.pi * radius**2 * depth, rtol=1e-9)
    assert_allclose(ring._nodes.points / radius + ring._nodes.normals - [0, 0, 1], 0, atol=1e-9)


def test_flat_round_shapes():
    assert_allclose(Surface.disc(4e-3).area, np.pi * 4e-6, rtol=1e-13)
    assert_allclose(Surface.ring(2e-3, 4e-3).area, np.pi * 3e-6, rtol=1e-13)
    assert_allclose(Surface.disc(4e-3)._nodes.normals - [0, 0, 1], 0, atol=1e-14)
    assert len(Surface.spherical_cap(4e-3, 9e-3)._patches) == 4


@quick
@given(st.floats(0.01, 2), st.floats(0.01, 1), st.floats(0.2, 5))
def test_a_toroidal_shell_has_the_area_of_pappus_and_faces_its_focal_circle(turn, half, focus):
    shell = Surface.toroidal_shell(turn, 2 * focus * np.sin(half), 1.0, focus)
    assert_allclose(shell.area, 2 * turn * focus * ((1 + focus) * half - focus * np.sin(half)), rtol=1e-10)
    x, y, z = (shell._nodes.points + focus * shell._nodes.normals).T
    assert_allclose([np.hypot(x, z + 1) - 1 - focus, y], 0, atol=1e-10)


def test_apodizing_leaves_the_original_alone():
    probe = Probe.preset("P4-2v")
    tapered = probe.apodized(lambda points: points[:, 1])
    assert probe.surfaces[0].apodization is None
    assert len(set(tapered.surfaces)) == 1
    assert tapered.surfaces[5]._weights_at(np.array([[1.0, 2, 3]])) == 2


def test_convex_elements_lie_on_their_arc_and_face_outward():
    probe = Probe.convex(5, pitch=2e-3, width=1e-3, height=4e-3, radius=10e-3)
    angles = np.arange(-2, 3) * 0.2
    outward = np.c_[np.sin(angles), np.zeros(5), np.cos(angles)]
    assert_allclose(probe.normals, outward, atol=1e-14)
    assert_allclose(probe.centers, 10e-3 * (outward - [0, 0, 1]), atol=1e-16)
    assert_allclose(probe.areas, 4e-6)


def test_a_matrix_runs_x_fastest_around_its_gaps_and_mask():
    probe = Probe.matrix((3, 2), pitch=(1, 2), width=1, height=0.5, gaps_x=[1], mask=[[1, 1, 0], [1, 0, 1]])
    assert_allclose(probe.centers[:, :2], [[-1.5, -1], [0.5, -1], [-1.5, 1], [1.5, 1]])
    assert_allclose(probe.sizes, [[1, 0.5]] * 4)


def test_the_vermon_matrix_leaves_three_of_its_35_rows_empty():
    rows = np.round(Probe.preset("vermon-8mhz").centers[::32, 1] / 0.3e-3) + 18
    assert set(range(1, 36)) - set(rows) == {9, 18, 27}


def test_row_column_strips_span_each_other():
    probe = Probe.row_column((3, 2), pitch=1, width=0.8)
    assert_allclose(probe.centers[:, :2], [[-1, 0], [0, 0], [1, 0], [0, -0.5], [0, 0.5]])
    assert_allclose(probe.sizes, [[0.8, 1.8]] * 3 + [[2.8, 0.8]] * 2)
    assert_allclose(Probe.preset("RC6gV").sizes[0], [0.175e-3, 25.575e-3])


@pytest.mark.parametrize("focus", [None, 12e-3])
def test_annular_rings_have_equal_areas_and_centres_that_give_their_delays(focus):
    probe = Probe.annular(5, diameter=10e-3, kerf=1e-4, focus=focus)
    assert_allclose(probe.areas, probe.areas[0], rtol=1e-10)
    edges = np.array([ring.control_points[[0, -1], 0, 0] for ring in probe.surfaces])
    assert_allclose([edges[0, 0], *(edges[1:, 0] - edges[:-1, 1]), edges[-1, 1]], [0, *[1e-4] * 4, 5e-3])
    target = np.array([0, 0, 30e-3])
    for ring, center in zip(probe.surfaces, probe.centers, strict=True):
        squares = ((ring._nodes.points - target) ** 2).sum(1)
        assert_allclose(((center - target) ** 2).sum(), ring._nodes.areas @ squares / ring.area)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Surface.ring(2, 1), "below outer_diameter"),
        (lambda: Surface.spherical_cap(3, 1), "twice the radius"),
        (lambda: Probe.convex(99, pitch=1, width=1, height=1, radius=2), "more than once round"),
        (lambda: Probe.matrix(4, pitch=1, width=1), "a pair"),
        (lambda: Probe.matrix((9999, 9999), pitch=1, width=1), "16,384"),
        (lambda: Probe.matrix((3, 2), pitch=1, width=1, mask=np.ones((3, 2))), "2 rows"),
        (lambda: Probe.annular(9, diameter=1, kerf=0.1), "leave room"),
        (lambda: Probe.annular([[0, 2], [1, 3]]), "overlap"),
        (lambda: Probe.preset("L11-5"), "Did you mean L11-5v"),
    ],
)
def test_impossible_geometry_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
