"""A point's image lies where the point is, at about its own amplitude, on every probe and transmit."""

import numpy as np
import pytest

from sirfarm import Probe, Pulse, Surface, Transmits, simulate
from sirfarm.imaging.beamformer import beamform

MM, FREQUENCY = 1e-3, 5e6
WAVELENGTH = 1540 / FREQUENCY
PULSE = Pulse.gaussian(FREQUENCY, 0.7)
SIZES = {"pitch": 0.3 * MM, "width": 0.27 * MM}
LINEAR = Probe.linear(48, **SIZES, height=4 * MM, elevation_focus=18 * MM)
PHASED = Probe.linear(48, pitch=0.15 * MM, width=0.13 * MM, height=2 * MM)
CONVEX = Probe.convex(48, **SIZES, height=4 * MM, radius=25 * MM, elevation_focus=18 * MM)
MATRIX = Probe.matrix((12, 12), **SIZES)
CROSSED = Probe.row_column((32, 32), pitch=0.2 * MM, width=0.18 * MM)
RINGS = Probe.annular(6, diameter=6 * MM, focus=20 * MM)
RANDOM = np.random.default_rng(5)
SCATTERED = Probe(Surface.rectangle(0.2 * MM, 0.2 * MM), RANDOM.uniform(-1, 1, (40, 3)) * [4e-3, 4e-3, 2e-4])
CHIRP = Pulse.chirp(3e6, 7e6, 8e-6, response=PULSE, window="tukey25")
LINES = np.linspace(-4, 4, 27) * MM
POINT, SIDE, SPACE = (1.7, 0, 16.3), (8.2, 0, 15.1), (0.6, -0.9, 9.2)


def bare(transmits):
    """As a store or a custom sequence gives them: delays and weights alone."""
    return Transmits(transmits.delays + 1e-6, transmits.apodization, receivers=transmits.receivers)


CASES = {
    "plane": (LINEAR, Transmits.plane(LINEAR, [-0.1, 0.05, 0.15]), POINT),
    "diverging": (LINEAR, Transmits.diverging(LINEAR, [[-2 * MM, 0, -8 * MM], [3 * MM, 0, -8 * MM]]), POINT),
    **{
        f"focus at {depth}": (
            LINEAR,
            Transmits.line_scan(LINEAR, depth * MM, positions=LINES, aperture=6e-3),
            POINT,
        )
        for depth in (10, 16, 25)
    },
    "full matrix": (LINEAR, Transmits.full_matrix(LINEAR), POINT),
    "sparse matrix": (
        LINEAR,
        Transmits.full_matrix(LINEAR, elements=[40, 3, 22], receivers=range(47, 9, -1)),
        POINT,
    ),
    "hadamard": (LINEAR, Transmits.hadamard(LINEAR), POINT),
    "bare plane": (LINEAR, bare(Transmits.plane(LINEAR, 0.1, receivers=range(0, 48, 2))), POINT),
    "bare lines": (LINEAR, bare(Transmits.line_scan(LINEAR, 10 * MM, positions=LINES, aperture=6e-3)), POINT),
    "random delays": (LINEAR, Transmits(RANDOM.uniform(0, 4e-6, (24, 48))), POINT),
    "four elements": (LINEAR, Transmits.plane(LINEAR, 0.0, elements=range(14, 18)), POINT),
    "other speed": (LINEAR, Transmits.plane(LINEAR, 0.15, sound_speed=1400), POINT),
    "chirp": (LINEAR, Transmits.plane(LINEAR, 0.1), POINT, CHIRP),
    "chirp matrix": (LINEAR, Transmits.full_matrix(LINEAR), POINT, CHIRP),
    "own tones": (
        LINEAR,
        Transmits.hadamard(LINEAR),
        POINT,
        Pulse.tone_burst(RANDOM.uniform(4e6, 6e6, 48), 2, response=PULSE),
    ),
    "phased lines": (PHASED, Transmits.line_scan(PHASED, 20 * MM, angles=np.linspace(0.3, 0.7, 21)), SIDE),
    "phased diverging": (PHASED, bare(Transmits.diverging(PHASED, [[0, 0, -3 * MM]])), SIDE),
    "convex plane": (CONVEX, Transmits.plane(CONVEX, [0.0, 0.1]), POINT),
    "convex unsteered": (CONVEX, Transmits(np.zeros((1, 48))), POINT),
    "convex lines": (
        CONVEX,
        bare(Transmits.line_scan(CONVEX, 20 * MM, positions=LINES, aperture=6e-3)),
        POINT,
    ),
    "convex matrix": (CONVEX, Transmits.full_matrix(CONVEX), POINT),
    "matrix plane": (MATRIX, Transmits.plane(MATRIX, [0, 0.1], elevation_angles=[-0.1, -0.05]), SPACE),
    "matrix diverging": (MATRIX, bare(Transmits.diverging(MATRIX, [[0, 0.5 * MM, -5 * MM]])), SPACE),
    "row-column plane": (
        CROSSED,
        Transmits.plane(CROSSED, np.linspace(-0.15, 0.15, 9), receivers=range(32, 64)),
        SPACE,
    ),
    "row-column matrix": (
        CROSSED,
        Transmits.full_matrix(CROSSED, elements=range(32), receivers=range(32, 64)),
        SPACE,
    ),
    "annular focus": (RINGS, Transmits.focused(RINGS, [[0, 0, 16 * MM]]), (0, 0, 16.3)),
    "annular matrix": (RINGS, Transmits.full_matrix(RINGS), (0, 0, 16.3)),
    "scattered": (SCATTERED, Transmits.full_matrix(SCATTERED), SPACE),
}
UNCALIBRATED = {"random delays", "four elements", "annular focus"}  # their transmits cannot be undone


def peak(probe, transmits, point, pulse=PULSE):
    """The offset (z, x, y) of the brightest pixel from the point, in wavelengths, and its magnitude."""
    point, offsets = np.array(point) * MM, np.linspace(-0.5, 0.5, 41)
    rf = simulate(probe, pulse, transmits, [point], sampling_frequency=20e6, start=3e-6)
    x, y, z = point[:, None] + offsets * WAVELENGTH
    image = beamform(
        rf, probe, pulse, transmits, x, z, y if point[1] else None, sampling_frequency=20e6, start=3e-6
    )
    # Across the axis of rings the image is level to within rounding, which is not to pick the pixel.
    tied = offsets[np.argwhere(abs(image) >= (1 - 1e-6) * abs(image).max())]
    return tied.mean(0), abs(image).max()


@pytest.mark.parametrize("name", CASES)
def test_a_point_lands_within_a_tenth_of_a_wavelength(name):
    offset, height = peak(*CASES[name])
    assert np.linalg.norm(offset) < 0.1
    lowest = -8 if "lines" in name or "focus" in name else -4  # neighbouring beams see the point less well
    assert name in UNCALIBRATED or lowest < 20 * np.log10(height) < 3
