"""Fields of surfaces and probes, against the reference and against physics."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import gausspulse, hilbert
from scipy.special import voigt_profile

import sirfarm
from sirfarm import InputError, Probe, Surface
from tests.engine import paper, reference

C, RATE, FREQUENCY, MIDDLE = 1540.0, 40e6, 5e6, 1.5e-6
BURST = gausspulse(np.arange(121) / RATE - MIDDLE, FREQUENCY, 0.6)
PROBE = Probe.linear(8, pitch=3e-4, width=2.7e-4, height=3e-3, elevation_focus=15e-3)
ELEMENTS = reference.linear(8, 3e-4, 2.7e-4, 3e-3, 1.5e-4, 15e-3)
FIRING = {
    "delays": np.array([0.31, 0.52, np.nan, 0.93, 1.04, 0.2, -0.17, 0.7]) * 1e-6,
    "apodization": np.array([0.2, 1, 1, -0.5, 0, 0.8, 1, 0.4]),
}
POINTS = np.array([[0.1, 0.2, 0.16], [2, -1, 3], [-4, 0.5, 25]]) * 1e-3
SQUARE = Surface.rectangle(1e-3, 1e-3)


def transfer(elements, point, step, bins, soft=True, attenuation=0.0, delays=(0,), apodization=(1,)):
    f = step * np.arange(bins)
    return sum(
        weight
        * np.exp(-2j * np.pi * f * delay)
        * reference.transfer(e, point, step, bins, C, soft, attenuation)
        for e, delay, weight in zip(elements, delays, apodization, strict=True)
        if not np.isnan(delay)
    )


def exact(elements, point, times, derivative=0, **options):
    period = np.ptp(times) + 10e-6
    f = np.arange(int(16e6 * period)) / period
    spectrum = reference.gaussian(FREQUENCY, 0.6)[0](f) * transfer(
        elements, point, 1 / period, len(f), **options
    )
    spectrum *= (2j * np.pi * f) ** derivative * np.where(f > 0, 2, 1) / period
    return (np.exp(2j * np.pi * (times[:, None] - MIDDLE) * f) @ spectrum).real


@pytest.mark.parametrize(
    ("tolerance", "attenuation", "baffle"),
    [(1e-2, 0, "soft"), (None, 0, "rigid"), (1e-6, 0, "soft"), (None, 7e-5, "soft"), (1e-5, 7e-5, "rigid")],
)
def test_a_probes_signal_keeps_the_tolerance(tolerance, attenuation, baffle):
    options = FIRING | {"attenuation": attenuation}
    field = sirfarm.field_signal(
        PROBE, POINTS, BURST, sampling_frequency=RATE, tolerance=tolerance, baffle=baffle, **options
    )
    for point, values in zip(POINTS, field.values, strict=True):
        wanted = exact(ELEMENTS, point, field.times, soft=baffle == "soft", **options)
        assert paper.error(values, wanted) < (tolerance or 1e-4)


def test_attenuation_follows_the_path_however_long_the_delays():
    options = {"delays": np.arange(8) * 4e-6, "apodization": np.ones(8), "attenuation": 2e-4}
    field = sirfarm.field_signal(PROBE, POINTS[1], BURST, sampling_frequency=RATE, **options)
    assert paper.error(field.values[0], exact(ELEMENTS, POINTS[1], field.times, **options)) < 1e-4


def test_attenuation_spreads_a_unipolar_pulse_into_the_voigt_profile():
    samples = np.exp(-0.5 * ((np.arange(121) / RATE - MIDDLE) / 1e-7) ** 2) / (1e-7 * np.sqrt(2 * np.pi))
    field = sirfarm.field_signal(
        SQUARE, [0, 0, 0.05], samples, sampling_frequency=RATE, nodes=(1, 1), attenuation=1e-4
    )
    width = 1e-4 * np.log(10) / 20 * 0.05 / (2 * np.pi)
    wanted = 1e-6 / (2 * np.pi * 0.05) * voigt_profile(field.times - 0.05 / C - MIDDLE, 1e-7, width)
    assert paper.error(field.values[0], wanted) < 1e-4


def test_in_the_plane_of_the_baffle_only_a_rigid_one_radiates():
    point, element = np.array([0.01, 0, 0]), reference.strip(1e-3, 1e-3, 2e-4)
    wanted = 2j * np.pi * 1e6 * 1000 * transfer([element], point, 1e6, 2, soft=False)[1]
    assert sirfarm.continuous_wave(SQUARE, point, 1e6, baffle="rigid") == pytest.approx([wanted], rel=1e-4)
    assert sirfarm.continuous_wave(SQUARE, point, 1e6) == 0


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.floats(0.1, 3), st.floats(0.1, 3), st.floats(-3, 3), st.floats(0.5, 30), st.booleans())
def test_defaults_match_the_analytic_sir_of_any_rectangle(width, height, x, wavelengths, soft):
    point, size = [x * 1e-3, 1e-4, wavelengths * paper.WAVELENGTH], (width * 1e-3, height * 1e-3)
    options = {"sampling_frequency": 60e6, "baffle": "soft" if soft else "rigid"}
    field = sirfarm.field_signal(Surface.rectangle(*size), point, paper.samples(60e6), **options)
    wanted = paper.convolved(*paper.rectangle_sir(*size, soft, point), field.times)
    assert paper.error(field.values[0], wanted) < 1e-4


@pytest.mark.parametrize("quadrature", ["gauss-legendre", "lobatto", "midpoint", "trapezoid", "simpson"])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_every_quadrature_keeps_the_tolerance(quadrature, tolerance):
    assert (
        paper.analytic_error("rectangle-soft", 80, "C", quadrature=quadrature, tolerance=tolerance)
        < tolerance
    )


def test_one_given_node_is_a_point_source():
    field = sirfarm.field_signal(SQUARE, [0, 0, 0.01], BURST, sampling_frequency=RATE, nodes=(1, 1))
    wanted = 1e-6 / (2 * np.pi * 0.01) * gausspulse(field.times - 0.01 / C - MIDDLE, FREQUENCY, 0.6)
    assert paper.error(field.values[0], wanted) < 1e-4


def test_a_surfaces_apodization_weights_its_nodes():
    def taper(points):
        return np.cos(points[:, 0] * 3e3) + points[:, 1] * 1e3

    element = reference.strip(1e-3, 1e-3, 2e-4)
    element.apodization = taper(element.points)
    surface = Surface(SQUARE.control_points, apodization=taper)
    field = sirfarm.field_signal(surface, POINTS[1], BURST, sampling_frequency=RATE)
    assert paper.error(field.values[0], exact([element], POINTS[1], field.times)) < 1e-4


def test_the_sir_tends_to_the_analytic_one():
    point = [1e-4, 2e-4, 2e-3]
    field = sirfarm.impulse_response(SQUARE, point, sampling_frequency=1e9, baffle="rigid")
    sir, kinks = paper.rectangle_sir(1e-3, 1e-3, False, point)
    smooth = abs(field.times[:, None] - kinks / C).min(1) > 8e-9
    assert field.values[0, smooth] == pytest.approx(sir(C * field.times[smooth]), abs=2e-3 * C)
    assert field.values.max() == pytest.approx(C, rel=0.15)


def test_pressure_is_density_times_the_derivative_and_the_map_is_its_peak():
    options = FIRING | {"sampling_frequency": RATE, "density": 1050}
    field = sirfarm.pressure(PROBE, POINTS, BURST, **options)
    peaks = sirfarm.beam_map(PROBE, POINTS, BURST, **options)
    for point, values, peak in zip(POINTS, field.values, peaks, strict=True):
        wanted = 1050 * exact(ELEMENTS, point, field.times, derivative=1, **FIRING)
        assert paper.error(values, wanted) < 1e-4
        dense = np.fft.irfft(np.fft.rfft(wanted), 32 * len(wanted)) * 32
        assert peak == pytest.approx(abs(hilbert(dense)).max(), rel=1e-3)


@pytest.mark.parametrize(("tolerance", "attenuation"), [(1e-4, 0), (1e-6, 7e-5)])
def test_a_probes_continuous_wave_matches_the_reference(tolerance, attenuation):
    options = FIRING | {"attenuation": attenuation}
    wanted = [
        2j * np.pi * FREQUENCY * 1000 * transfer(ELEMENTS, p, FREQUENCY, 2, **options)[1] for p in POINTS
    ]
    found = sirfarm.continuous_wave(PROBE, POINTS, FREQUENCY, tolerance=tolerance, **options)
    assert found == pytest.approx(wanted, rel=tolerance)


def test_the_continuous_wave_on_a_pistons_axis_is_the_textbooks():
    z, k = np.geomspace(1.5e-4, 0.05, 40), 2 * np.pi * FREQUENCY / C
    found = sirfarm.continuous_wave(Surface.disc(4e-3), z[:, None] * [0, 0, 1], FREQUENCY, baffle="rigid")
    wanted = 1000 * C * (np.exp(-1j * k * z) - np.exp(-1j * k * np.hypot(z, 2e-3)))
    assert found == pytest.approx(wanted, abs=1e-4 * 1000 * C)


def test_a_grid_keeps_its_shape_and_its_order():
    grid = np.stack(np.meshgrid(np.linspace(-3e-3, 3e-3, 50), 0, np.linspace(2e-3, 0.02, 90)), -1)[0]
    peaks = sirfarm.beam_map(PROBE, grid, BURST, sampling_frequency=RATE, **FIRING)
    some = sirfarm.beam_map(PROBE, grid[7, ::11], BURST, sampling_frequency=RATE, **FIRING)
    assert peaks.shape == (50, 90)
    assert peaks[7, ::11] == pytest.approx(some, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"basis": "cubic"}, "bspline3"),
        ({"quadrature": "gauss"}, "gauss-legendre"),
        ({"nodes": 5}, "two counts"),
        ({"nodes": (4, 5), "quadrature": "simpson"}, "odd counts"),
        ({"nodes": (4000, 4000)}, "most is 4,000,000"),
        ({"nodes": "paper", "tolerance": 1e-3}, "only one"),
        ({"baffle": "hard"}, "rigid"),
        ({"delays": [0, 0]}, "each of 1 elements"),
        ({"delays": [np.nan]}, "No element fires"),
        ({"attenuation": 0.5}, "5e-5"),
        ({"points": [0, 0, 0]}, "behind the face"),
        ({"points": [0, 0, -1e-3]}, "behind the face"),
        ({"points": []}, "empty"),
        ({"points": [[0, 0, 1e-2]] * 999 + [[0, 0, 50]]}, "beam_map"),
        ({"excitation": [[1, 2]]}, "one row"),
        ({"surface": "disc"}, "Surface or Probe"),
        ({"surface": PROBE, "delays": np.arange(8.0)}, "delays in seconds"),
    ],
)
def test_bad_input_is_refused_with_its_cure(change, message):
    arguments = {"surface": SQUARE, "points": [0, 0, 1e-2], "excitation": BURST, "sampling_frequency": RATE}
    with pytest.raises(InputError, match=message):
        sirfarm.field_signal(**arguments | change)
