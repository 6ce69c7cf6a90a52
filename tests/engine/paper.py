"""The two experiments of Perdios et al., with exact answers that share nothing with the engine."""

import csv
from functools import cache, partial
from itertools import pairwise
from pathlib import Path

import numpy as np

import sirfarm

SOUND_SPEED, WAVELENGTH, DURATION, CELL = 1540.0, 291e-6, 3.15e-6, 0.23e-6
ORDERS = {"nearest": 1, "linear": 2, "keys": 3, "omoms3": 4} | {f"bspline{n}": n + 1 for n in range(2, 8)}
TABLED = ("nearest", "linear", "keys", "bspline3", "omoms3", "bspline5")


def published():
    """The errors of each basis, by (case, rate in MHz, point)."""
    lines = Path(__file__).with_name("published_errors.csv").read_text().splitlines()
    return {
        (row["case"], int(row["sampling_frequency_mhz"]), row["point"]): {b: float(row[b]) for b in TABLED}
        for row in csv.DictReader(line for line in lines if not line.startswith("#"))
    }


def pulse(t):
    """The derivative of a sine under a log-normal envelope, at a height near 1."""
    mu, sigma, omega = -14.802665843192596, 0.25551258495020857, 2 * np.pi * 4.75e6
    t = np.maximum(t, 1e-12)
    z = (np.log(t) - mu) / sigma
    slope = -(1 + z / sigma) / (omega * t)
    return np.exp(mu - z**2 / 2) / t * (np.cos(omega * t) + slope * np.sin(omega * t))


def samples(rate):
    return pulse(np.arange(int(DURATION * rate)) / rate)


def error(actual, exact):
    return np.linalg.norm(actual - exact) / np.linalg.norm(exact)


def rectangle_sir(width, height, soft, point):
    """h as a function of the distance ct, from the arcs that lie in the rectangle, and where it has kinks."""
    x, y, z = point
    across, along = np.array([-x - width / 2, width / 2 - x]), np.array([-y - height / 2, height / 2 - y])

    def sir(r):
        radius, angle = np.sqrt(np.maximum(r**2 - z**2, 1e-40)), 0
        for i, a in enumerate(across):  # four signed rectangles, each with a corner under the point
            for j, b in enumerate(along):
                cut = sum(np.arccos(np.minimum(abs(side) / radius, 1)) for side in (a, b))
                angle += (-1) ** (i + j) * np.sign(a * b) * np.maximum(np.pi / 2 - cut, 0)
        return SOUND_SPEED / (2 * np.pi) * angle * (z / r if soft else 1) * (r > z)

    return sir, np.unique(np.sqrt(z**2 + np.r_[0, across][:, None] ** 2 + np.r_[0, along] ** 2))


def cap_sir(diameter, radius, point):
    """The same for a spherical cap in a rigid baffle, from the arcs that lie on it."""
    aside, below = np.hypot(point[0], point[1]), radius - point[2]
    d, tilt, rim = np.hypot(aside, below), np.arctan2(aside, below), np.arcsin(diameter / 2 / radius)

    def sir(r):
        cosine = (radius**2 + d**2 - r**2) / (2 * radius * d)
        sines = np.maximum(np.sqrt(np.maximum(1 - cosine**2, 0)) * np.sin(tilt), 1e-30)
        half = np.arccos(np.clip((np.cos(rim) - cosine * np.cos(tilt)) / sines, -1, 1))
        return SOUND_SPEED * radius / d * half / np.pi * (abs(cosine) <= 1)

    return sir, np.unique(np.sqrt(radius**2 + d**2 - 2 * radius * d * np.cos([0, tilt - rim, tilt + rim])))


def convolved(sir, kinks, times):
    """pulse ∗ h. A change of variable takes the square roots out of each piece's ends."""
    x, weights = _legendre()
    angle, total = np.pi * (x + 1) / 2, 0
    for low, high in pairwise(kinks):
        r = low + (high - low) * (1 - np.cos(angle)) / 2
        steps = weights * np.pi / 4 * (high - low) * np.sin(angle) / SOUND_SPEED
        total += pulse(times[:, None] - r / SOUND_SPEED) @ (sir(r) * steps)
    return total


@cache
def _legendre():
    return np.polynomial.legendre.leggauss(500)


@cache
def case(name):
    """The surface, its baffle, the points by name, and the analytic SIR as a function of the point."""
    shape, baffle = name.split("-")
    if shape == "cap":
        size = 20 * WAVELENGTH, 48 * WAVELENGTH  # the radius of the paper's text, not of its captions
        edge = 38 * np.tan(np.arcsin(10 / 48))
        points = [[x, 0, 10] for x in (0, edge, 2 * edge)]
        surface, sir = sirfarm.Surface.spherical_cap(*size), partial(cap_sir, *size)
    else:
        size = WAVELENGTH, 10 * WAVELENGTH
        points = [[x, 0.5, 0.5] for x in (0, 0.5, 1)]
        surface, sir = sirfarm.Surface.rectangle(*size), partial(rectangle_sir, *size, baffle == "soft")
    return surface, baffle, dict(zip("ABC", WAVELENGTH * np.array(points), strict=True)), sir


def analytic_error(name, megahertz, point, **options):
    """The second experiment: one entry of a table."""
    surface, baffle, points, sir = case(name)
    rate = megahertz * 1e6
    field = sirfarm.field_signal(
        surface, points[point], samples(rate), sampling_frequency=rate, baffle=baffle, **options
    )
    return error(field.values[0], convolved(*sir(points[point]), field.times))


def stream_errors(rates, cells):
    """The first experiment: each basis's error at each rate, for 100 random impulses in each cell.

    An element with a single node is one impulse, which its delay and weight place.
    """
    random, side, depth = np.random.default_rng(0), 1e-4, 1e-3
    delays, weights = random.uniform(0, cells * CELL, 100 * cells), random.normal(size=100 * cells)
    probe = sirfarm.Probe(sirfarm.Surface.rectangle(side, side), np.zeros((len(delays), 3)))
    errors = {basis: [] for basis in ORDERS}
    for rate in rates:
        exact, arrivals = np.zeros(int((cells * CELL + 4 * DURATION) * rate)), delays + depth / SOUND_SPEED
        for arrival, weight in zip(arrivals, weights * side**2 / (2 * np.pi * depth), strict=True):
            at = int(arrival * rate) + np.arange(int(DURATION * rate))
            exact[at] += weight * pulse(at / rate - arrival)
        options = {"sampling_frequency": rate, "delays": delays, "apodization": weights, "nodes": (1, 1)}
        for basis in ORDERS:
            field = sirfarm.field_signal(probe, [0, 0, depth], samples(rate), basis=basis, **options)
            at = np.rint(field.times * rate).astype(int).clip(0, len(exact) - 1)
            errors[basis].append(error(field.values[0], exact[at]))
    return errors
