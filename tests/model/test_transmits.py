import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sirfarm import InputError, Probe, Pulse, Transmits, simulate
from sirfarm.model.hadamard import hadamard_matrix, hadamard_order

C = 1540.0
LINEAR = Probe.linear(12, pitch=3e-4, width=2.7e-4, height=1e-3)
CONVEX = Probe.convex(32, pitch=5e-4, width=4e-4, height=2e-3, radius=0.02, elevation_focus=0.03)
MATRIX = Probe.matrix((6, 5), pitch=3e-4, width=2.7e-4)
CROSSED = Probe.row_column((8, 6), pitch=3e-4, width=2.7e-4)
ANNULAR = Probe.annular(5, diameter=6e-3)
PULSE = Pulse.gaussian(5e6, 0.7)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.sampled_from([LINEAR, CONVEX, MATRIX]), st.floats(-0.01, 0.01), st.floats(-0.003, 0.003))
def test_wavefronts_meet_at_the_focus_and_leave_the_source_together(probe, x, y):
    for make, z, sign in ((Transmits.focused, 0.02, 1), (Transmits.diverging, -0.015, -1)):
        delays = make(probe, [x, y, z], aperture=2e-3, window="hann").delays[0]
        arrivals = delays + sign * np.linalg.norm(probe.centers - [x, y, z], axis=1) / C
        assert np.nanmax(arrivals) - np.nanmin(arrivals) < 1e-18
        assert np.nanmin(delays) == 0


@pytest.mark.parametrize(
    ("probe", "focus", "elements"),
    [
        (CONVEX, [2e-3, 0, 0.02], None),
        (ANNULAR, [0, 0, 0.012], None),
        (Probe.annular(5, diameter=6e-3, focus=0.03), [0, 0, 0.012], None),
        (CROSSED, [5e-4, 5e-4, 5e-3], None),
        (CROSSED, [5e-4, -4e-4, 5e-3], range(8, 14)),
    ],
)
def test_each_elements_echo_from_the_focus_arrives_with_the_others(probe, focus, elements):
    delays = Transmits.focused(probe, focus, elements=elements).delays[0]
    firing = np.flatnonzero(np.isfinite(delays))
    apart = Transmits(np.where(np.eye(len(probe))[firing], delays, np.nan), receivers=[0])
    rf = simulate(probe, PULSE, apart, focus, tolerance=1e-2)[..., 0]
    assert np.linalg.norm(rf.sum(0)) > 0.98 * np.linalg.norm(rf, axis=1).sum()


def test_a_plane_wave_is_steered_in_elevation():
    delays = Transmits.plane(MATRIX, 0.3, elevation_angles=-0.2).delays[0]
    slowness = np.linalg.lstsq(np.c_[MATRIX.centers[:, :2], np.ones(30)], delays * C)[0]
    np.testing.assert_allclose(slowness[:2], [np.sin(0.3) * np.cos(0.2), -np.sin(0.2)])


@pytest.mark.parametrize(("probe", "pitch"), [(LINEAR, 3e-4), (CONVEX, 5e-4)])
def test_a_line_scans_aperture_walks_along_the_face(probe, pitch):
    positions = (np.arange(2, 9) - (len(probe) - 1) / 2) * pitch
    scan = Transmits.line_scan(probe, 0.02, positions=positions, aperture=5 * pitch, window="hann")
    for line, weights in enumerate(scan.apodization):
        assert np.flatnonzero(weights).tolist() == list(range(line, line + 5))
        np.testing.assert_allclose(
            weights[line : line + 5], np.sin(np.pi * np.arange(0.5, 5) / 5) ** 2, atol=1e-6
        )
    np.testing.assert_allclose(scan._geometry["foci"], (probe.centers + 0.02 * probe.normals)[2:9], atol=1e-9)


def test_hadamard_decodes_to_the_full_matrix_and_receivers_pick_its_columns():
    points, coded = [[1e-3, 0, 8e-3], [-1e-3, 0, 9e-3]], Transmits.hadamard(LINEAR, receivers=[7, 0, 3])
    full = simulate(LINEAR, PULSE, Transmits.full_matrix(LINEAR), points)[..., [7, 0, 3]]
    decoded = np.tensordot(coded.apodization.T, simulate(LINEAR, PULSE, coded, points), 1) / len(coded)
    assert np.linalg.norm(decoded - full) < 2e-3 * np.linalg.norm(full)


@pytest.mark.parametrize(("elements", "order"), [(1, 1), (2, 2), (3, 4), (80, 80), (97, 104), (192, 192)])
def test_hadamard_matrices_are_orthogonal(elements, order):
    matrix = hadamard_matrix(hadamard_order(elements)).astype(int)
    np.testing.assert_array_equal(matrix.T @ matrix, order * np.eye(order))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Transmits.plane(LINEAR, receivers=[1, 1]), "more than once"),
        (lambda: Transmits.plane(LINEAR, receivers=[12]), "numbered 0 to 11"),
        (lambda: Transmits.plane(LINEAR, receivers=[True, False]), "whole numbers"),
        (lambda: Transmits.plane(LINEAR, elevation_angles=0.1), "elevation_angles must be 0"),
        (lambda: Transmits.plane(ANNULAR, 0.1), "angles must be 0"),
        (lambda: Transmits.plane(CROSSED, elements=[0, 9]), "both rows and columns"),
        (lambda: Transmits.focused(ANNULAR, [1e-3, 0, 0.02]), "on its axis"),
        (lambda: Transmits.focused(LINEAR, [0, 0, -0.02]), "in front"),
        (lambda: Transmits.diverging(CONVEX, [0, 0, 0.02]), "behind"),
        (lambda: Transmits.line_scan(LINEAR, 0.02, positions=0.01), "on the firing elements"),
        (lambda: Transmits.line_scan(LINEAR, 0.02, aperture=1e-5), "narrower than an element"),
    ],
)
def test_what_cannot_be_fired_is_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()
