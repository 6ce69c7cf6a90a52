"""Each model of motion against the laws that it is to obey."""

import numpy as np
import pytest
from scipy import stats

from sirfarm.phantom.bubbles import Bubbles, Tree
from sirfarm.phantom.compression import MAX_DISTURBANCE, Compression, Inclusion
from sirfarm.phantom.flow import VISCOSITY, Blood, Vessel, heading
from sirfarm.phantom.motion import Rigid
from sirfarm.phantom.phantom import Phantom
from sirfarm.phantom.regions import Box
from sirfarm.phantom.scatterers import ALL_DEPTHS

MM = 1e-3
CENTER = np.array([2, 0, 20]) * MM
BOX = Box(np.array([-10, -4, 10]) * MM, np.array([10, 4, 30]) * MM)
RADIUS = 3 * MM
MATERIALS = [(4, 0.495), (0.2, 0.3), (100, 0.1), (0.01, 0.4999)]


def ring(radius):
    angles = np.linspace(0.1, 6.2, 40)
    normals = np.column_stack([np.cos(angles), 0 * angles, np.sin(angles)])
    return CENTER + radius * normals, normals[:, ::2]


def squeezed(stiffness, poisson, rate=0.01):
    return Compression(rate, poisson, [Inclusion(CENTER, RADIUS, stiffness)])


def derivatives(function, points, step):
    """Along x and z, on a new last axis."""
    shifts = step * np.eye(3)[::2]
    return np.stack([(function(points + d) - function(points - d)) / (2 * step) for d in shifts], -1)


def strain(model, points, step=1e-8):
    gradient = derivatives(lambda p: (model.forward(p, 1) - p)[:, ::2], points, step)
    return (gradient + gradient.swapaxes(1, 2)) / 2


def stress(model, points, modulus=1, step=1e-8):
    """By Hooke's law in plane strain."""
    nu, tensor = model.poisson, strain(model, points, step)
    swelling = np.trace(tensor, axis1=1, axis2=2)[:, None, None] * np.eye(2)
    return modulus / (1 + nu) * (tensor + nu / (1 - 2 * nu) * swelling)


def test_a_quarter_turn_about_y_takes_depth_to_the_right():
    model = Rigid(np.array([0, 0.001, 0]), np.array([0, np.pi / 4, 0]), CENTER)
    moved = model.forward(CENTER + np.array([[0, 0, 5 * MM]]), 2)
    np.testing.assert_allclose(moved[0], CENTER + np.array([5, 2, 0]) * MM, atol=1e-15)


def test_a_rigid_body_has_the_velocity_of_its_centre_and_its_spin():
    rng = np.random.default_rng(0)
    velocity, spin, points = rng.normal(0, 0.01, 3), rng.normal(0, 3, 3), rng.normal(0, 0.02, (50, 3))
    found = Phantom([Rigid(velocity, spin, CENTER)]).velocity(points, 0.7)
    np.testing.assert_allclose(found, velocity + np.cross(spin, points - CENTER - 0.7 * velocity), atol=1e-9)


@pytest.mark.parametrize(("stiffness", "poisson"), MATERIALS)
def test_displacement_and_traction_are_continuous_at_an_inclusion(stiffness, poisson):
    model = squeezed(stiffness, poisson)
    (inner, normals), (outer, _) = ring(RADIUS - 3e-10), ring(RADIUS + 3e-10)
    np.testing.assert_allclose(model.forward(inner, 1), model.forward(outer, 1), atol=1e-9)
    within, without = stress(model, ring(RADIUS / 2)[0], stiffness), stress(model, outer, step=2e-10)
    np.testing.assert_allclose(strain(model, inner, 2e-10), strain(model, ring(RADIUS / 2)[0]), atol=1e-7)
    np.testing.assert_allclose(within @ normals[..., None], without @ normals[..., None], atol=1e-4)


@pytest.mark.parametrize(("stiffness", "poisson"), MATERIALS[:3])
def test_tissue_is_in_equilibrium_under_a_remote_stress_along_z(stiffness, poisson):
    model = squeezed(stiffness, poisson)
    slopes = derivatives(lambda p: stress(model, p, step=1e-6), ring(1.3 * RADIUS)[0], 1e-6)
    assert abs(np.einsum("pijj->pi", slopes)).max() < 1e-3 * abs(slopes).max()
    remote = np.diag([0, -0.01 / (1 - poisson**2)])
    assert abs(stress(model, ring(300 * RADIUS)[0], step=1e-4) - remote).max() < 1e-6


def test_a_hole_triples_the_stress_and_an_incompressible_inclusion_strains_less():
    hole = squeezed(0, 0.3)
    beside = stress(hole, CENTER + np.array([[RADIUS + 2e-8, 0, 0]]))[0, 1, 1]
    assert beside / (-0.01 / (1 - 0.3**2)) == pytest.approx(3, rel=1e-3)  # Kirsch
    assert strain(squeezed(4, 0.5), CENTER[None])[0, 1, 1] == pytest.approx(-0.01 * 2 / (1 + 4))


@pytest.mark.parametrize(("stiffness", "poisson"), [*MATERIALS, (0.01, 0)])
@pytest.mark.parametrize("rate", [-0.1, 0.1])
def test_the_greatest_compression_is_undone_and_stays_within_its_bound(stiffness, poisson, rate):
    model = squeezed(stiffness, poisson, rate)
    points = CENTER + np.random.default_rng(1).normal(0, RADIUS, (5000, 3))
    moved = model.forward(points, 1)
    np.testing.assert_allclose(model.backward(moved, 1), points, atol=1e-12, rtol=0)
    added = np.linalg.norm(moved - Compression(rate, poisson).forward(points, 1), axis=1)
    assert added.max() <= MAX_DISTURBANCE * 0.1 * RADIUS


def test_pulsatile_flow_obeys_navier_stokes_and_sticks_to_the_wall():
    vessel = Vessel(CENTER, heading(0, 0), RADIUS, 0.3, 1.2, np.array([0.8, 0.3j]))

    def speed(radii, time):
        return Phantom([vessel]).velocity(CENTER + np.outer(radii, [0, 0, RADIUS]), time)[:, 0]

    r, dr, dt = np.linspace(0.1, 0.9, 9), 1 / 128, 1e-3
    for time in (0.0, 0.2, 0.5):
        inner, here, outer = (speed(r + shift, time) for shift in (-dr, 0, dr))
        friction = (
            VISCOSITY * ((inner - 2 * here + outer) / dr**2 + (outer - inner) / (2 * dr * r)) / RADIUS**2
        )
        acceleration = (speed(r, time + dt) - speed(r, time - dt)) / (2 * dt)
        # What is left is the pressure gradient, which is the same across the vessel.
        assert np.ptp(acceleration - friction) < 5e-3 * np.ptp(acceleration)
        phase = 2 * np.pi * 1.2 * time
        on_axis = 0.3 * (1 + 0.8 * np.cos(phase) - 0.3 * np.sin(2 * phase))
        np.testing.assert_allclose(speed([0, 1 - 1e-9], time), [on_axis, 0], atol=1e-7)
    beat = vessel.travel(r, 0.1, 0.1 + 1 / 1.2)
    np.testing.assert_allclose(beat * 1.2, 0.3 * (1 - r**2))


@pytest.mark.parametrize("time", [0, 0.013, 1000])
def test_blood_fills_its_vessel_evenly_at_any_time(time):
    vessel = Vessel(CENTER, heading(0.6, 0.1), 2 * MM, -0.7, 1, np.array([1.5]))
    blood = Blood(vessel, BOX, 100e9, 0.1, np.random.SeedSequence(2))
    positions, amplitudes = map(np.concatenate, zip(*blood.at(time).batches(ALL_DEPTHS), strict=True))
    trial = np.random.default_rng(3).uniform(BOX.low, BOX.high, (320_000, 3))  # at the same density
    even = trial[np.linalg.norm(np.cross(trial - CENTER, vessel.axes[0]), axis=1) < 2 * MM]
    assert len(positions) == pytest.approx(len(even), rel=0.03)
    assert vessel.volume(BOX) * 100e9 == pytest.approx(len(even), rel=0.03)
    for axis in range(3):
        assert stats.ks_2samp(positions[:, axis], even[:, axis]).pvalue > 1e-3
    assert (amplitudes**2).mean() * 100 == pytest.approx(0.1**2, rel=0.03)


def tree(seed=0, forks=3, spread=1.0, radius=0.1 * MM):
    rng = np.random.default_rng(seed)
    return Tree.grow(
        rng, center=CENTER, trunk=2.5j * MM, radius=radius, speed=0.03, forks=forks, spread=spread
    )


def test_a_tree_keeps_its_flow_and_murrays_law_at_each_fork():
    grown = tree()
    radii = abs(grown.sections)
    ends = grown.place(np.arange(15), 0.999, np.zeros(15, complex))
    speeds = np.linalg.norm(Phantom([grown]).velocity(ends), axis=1)
    assert (speeds[0], radii[0]) == pytest.approx((0.03, 0.1 * MM))
    for kept in (radii**3, speeds * radii**2):
        np.testing.assert_allclose(kept[1::2] + kept[2::2], kept[:7], rtol=1e-6)


@pytest.mark.parametrize(("spread", "radius"), [(1, 0.1 * MM), (np.pi / 2, 0.5 * MM)])
def test_bubbles_move_smoothly_inside_their_vessels_at_the_labelled_velocity(spread, radius):
    grown = tree(spread=spread, radius=radius)
    phantom = Phantom([grown, Bubbles(grown, BOX, np.ones(300), 1.001e-3, np.random.SeedSequence(4))])
    tracks = np.array([phantom.targets(time) for time in np.arange(400) * 1e-3])
    assert np.nanmax(np.linalg.norm(np.diff(tracks, axis=0), axis=2)) < 1.2 * 0.03e-3
    present = ~np.isnan(tracks[..., 0])
    assert present.mean(1).min() > 0.97
    assert (present[1:] & ~present[:-1]).sum() > 100  # new ones have entered
    assert phantom.classes(tracks[present])[0].all()
    steps = (phantom.targets(1e-6) - tracks[0])[present[0]] / 1e-6
    agree = abs(phantom.velocity(tracks[0, present[0]]) - steps).max(1) < 1e-7
    assert agree.mean() > 1 - 1.2 * radius / (2.5 * MM)  # the rest are where two branches overlap


def test_bubbles_take_each_branch_as_the_flow_does_at_any_time():
    grown = tree(seed=5, forks=1, radius=0.01 * MM)
    stream = Bubbles(grown, BOX, np.ones(20_000), 0, np.random.SeedSequence(6))
    for time in (0, 100):
        x, _, z = stream.at(time).positions.T
        beyond = z > (grown.starts[0] + grown.runs[0]).imag
        assert beyond.mean() == pytest.approx(0.5, abs=0.015)
        first = (abs(grown.sections[1]) / abs(grown.sections[0])) ** 3
        assert (x[beyond] > grown.starts[0].real).mean() == pytest.approx(first, abs=0.02)
