"""A slow float64 reference that shares nothing with the engine.

Surfaces are trigonometric formulas, not NURBS. They are integrated by panels of Fejér's rule, not
Gauss-Legendre. Delays are exact phases, frequency by frequency, with no spline and no internal rate.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import gausspulse


@dataclass
class Element:
    points: np.ndarray
    normals: np.ndarray
    areas: np.ndarray
    apodization: np.ndarray | float = 1.0

    def moved(self, shift, angle=0.0):
        """Turned about y, toward +x, and then shifted."""
        c, s = np.cos(angle), np.sin(angle)
        turn = np.array([[c, 0, s], [0, 1, 0], [-s, 0, c]])
        return Element(self.points @ turn.T + shift, self.normals @ turn.T, self.areas, self.apodization)


def fejer(low, high, panels, order=14):
    theta = (np.arange(order) + 0.5) * np.pi / order
    k = np.arange(1, order // 2 + 1)[:, None]
    weights = 2 / order * (1 - 2 * (np.cos(2 * k * theta) / (4 * k**2 - 1)).sum(0))
    edges = np.linspace(low, high, int(np.ceil(panels)) + 1)
    half = (edges[1] - edges[0]) / 2
    return (edges[:-1, None] + half * (1 + np.cos(theta))).ravel(), np.tile(weights * half, len(edges) - 1)


def _element(points, normals, areas):
    def flat(parts):
        return np.stack([np.broadcast_to(part, areas.shape).ravel() for part in parts], -1)

    return Element(flat(points), flat(normals), areas.ravel())


def strip(width, height, panel, focus=None, radius=None):
    """A rectangle, bent toward `focus` along y and away from `radius` along x, in panels of that length."""
    x, wx = (a[:, None] for a in fejer(-width / 2, width / 2, width / panel))
    if focus is None:
        y, wy = fejer(-height / 2, height / 2, height / panel)
        z, ny, nz = 0 * y, 0 * y, 1 + 0 * y
    else:
        edge = np.arcsin(height / 2 / focus)
        phi, wy = fejer(-edge, edge, height / panel)
        y, z, ny, nz, wy = (
            focus * np.sin(phi),
            focus * (1 - np.cos(phi)),
            -np.sin(phi),
            np.cos(phi),
            wy * focus,
        )
    if radius is None:
        return _element((x, y, z), (0, ny, nz), wx * wy)
    s, c = np.sin(x / radius), np.cos(x / radius)
    return _element(
        ((radius + z) * s, y, (radius + z) * c - radius), (nz * s, ny, nz * c), wx * wy * (1 + z / radius)
    )


def ring(inner, outer, panel, focus=None):
    """A ring between two diameters, flat or on a sphere about (0, 0, focus)."""
    count = int(8 * np.pi * outer / panel) + 16
    phi = np.arange(count) * 2 * np.pi / count
    r, wr = (a[:, None] for a in fejer(inner / 2, outer / 2, (outer - inner) / 2 / panel))
    sine = 0 * r if focus is None else r / focus
    cosine = np.sqrt(1 - sine**2)
    points = (r * np.cos(phi), r * np.sin(phi), (focus or 0) * (1 - cosine))
    normals = (-sine * np.cos(phi), -sine * np.sin(phi), cosine)
    return _element(points, normals, r * wr / cosine * np.full(count, 2 * np.pi / count))


def linear(elements, pitch, width, height, panel, focus=None):
    one = strip(width, height, panel, focus)
    return [one.moved([(i - (elements - 1) / 2) * pitch, 0, 0]) for i in range(elements)]


def gaussian(frequency, bandwidth):
    """The spectrum of SciPy's pulse, summed from fine samples of it, and the frequency where it ends."""
    step = 1 / (16 * frequency * (1 + bandwidth))
    t = np.arange(0, gausspulse("cutoff", frequency, bandwidth, tpr=-240), step)
    samples = gausspulse(t, frequency, bandwidth, bwr=-6) * np.where(t > 0, 2, 1) * step
    return lambda f: np.cos(2 * np.pi * f[:, None] * t) @ samples, frequency * (1 + 2.6 * bandwidth)


def exact_gaussian(frequency, bandwidth):
    """The same in closed form, which has no floor for attenuation to lift."""
    deviation = frequency * bandwidth / 2 / np.sqrt(0.6 * np.log(10))

    def spectrum(f):
        lobes = sum(np.exp(-(((f - center) / deviation) ** 2) / 2) for center in (frequency, -frequency))
        return lobes / (2 * np.sqrt(2 * np.pi) * deviation)

    return spectrum, frequency + 8 * deviation


def power_law(attenuation, power, reference=None):
    """What a metre of path adds to the exponent. A `reference` frequency adds Kramers-Kronig dispersion."""
    nepers = attenuation * np.log(10) / 20 / (2 * np.pi) ** power

    def exponent(f):
        omega, slowness = 2 * np.pi * np.maximum(f, 1e-30), 0
        if reference and power == 1:
            slowness = -2 / np.pi * nepers * np.log(omega / (2 * np.pi * reference))
        elif reference:
            change = omega ** (power - 1) - (2 * np.pi * reference) ** (power - 1)
            slowness = nepers * np.tan(np.pi * power / 2) * change
        return nepers * omega**power + 1j * omega * slowness

    return exponent


def spectrum_nodes(limit, duration):
    """Frequencies and weights that integrate a spectrum with no period, graded toward 0 Hz."""
    edges = 1 / duration * 4.0 ** np.arange(-8, 1)
    parts = [fejer(low, high, 1) for low, high in zip([0, *edges[:-1]], edges, strict=True)]
    parts.append(fejer(edges[-1], limit, limit * duration / 12, order=48))
    return np.concatenate(parts, axis=1)


def transfer_at(element, point, f, sound_speed, soft, law):
    """The Fourier transform of the SIR at any frequencies, for a `power_law`."""
    rays = point - element.points
    r = np.linalg.norm(rays, axis=1)
    beta = np.maximum((rays * element.normals).sum(1) / r, 0) if soft else 1
    weights = element.apodization * beta * element.areas / (2 * np.pi * r)
    return weights @ np.exp(-r[:, None] * (2j * np.pi * f / sound_speed + law(f)))


def transfer(element, point, step, bins, sound_speed, soft, attenuation):
    """The Fourier transform of the SIR at the frequencies `step` · (0 … bins − 1)."""
    rays = point - element.points
    r = np.linalg.norm(rays, axis=1)
    beta = np.maximum((rays * element.normals).sum(1) / r, 0) if soft else 1
    weights = element.apodization * beta * element.areas / (2 * np.pi * r)
    turn = np.exp(-step * r * (2j * np.pi / sound_speed + attenuation * np.log(10) / 20))
    side = int(np.sqrt(bins)) + 1  # the powers of `turn`, as a product of fine and coarse ones
    fine = np.cumprod(np.vstack([np.ones_like(turn), np.tile(turn, (side, 1))]), axis=0)
    coarse = np.cumprod(np.vstack([weights, np.tile(fine[-1], (side - 1, 1))]), axis=0)
    return (coarse @ fine[:-1].T).ravel()[:bins]


def rf(
    elements,
    pulse,
    delays,
    apodization,
    positions,
    amplitudes,
    times,
    *,
    sound_speed=1540.0,
    soft=True,
    attenuation=0.0,
    period=None,
):
    """RF (transmit, time, element). `pulse` is (spectrum, highest frequency), as `gaussian` gives it."""
    spectrum, limit = pulse
    period = period or 1.2 * np.ptp(times) + 4e-6
    f = np.arange(int(limit * period) + 1) / period
    weights = np.where(np.isnan(delays), 0, apodization)
    drive = weights[..., None] * np.exp(-2j * np.pi * np.nan_to_num(delays)[..., None] * f) * spectrum(f)
    total = np.zeros((len(delays), len(elements), len(f)), complex)
    for point, amplitude in zip(np.atleast_2d(positions), amplitudes, strict=True):
        h = np.array(
            [transfer(e, point, 1 / period, len(f), sound_speed, soft, attenuation) for e in elements]
        )
        total += amplitude * (drive * h).sum(1)[:, None] * h
    scale = (2 * np.pi * 10e-3 / np.mean([element.areas.sum() for element in elements])) ** 2
    total *= scale * np.where(f > 0, 2, 1) / period
    parts = np.array_split(times, 1 + len(times) * len(f) // 4_000_000)
    return np.concatenate([(total @ np.exp(2j * np.pi * f[:, None] * t)).real for t in parts], -1).swapaxes(
        1, 2
    )


def errors(actual, exact):
    """The relative two-norm error of each transmit."""
    return np.linalg.norm(actual - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))
