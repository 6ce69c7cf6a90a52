"""Colour Doppler of a rotating disc, whose RF is sampled below its band."""

import numpy as np
from scipy.ndimage import uniform_filter

import sirfarm

X, Z = np.arange(-125, 126) * 1e-4, np.arange(100, 351) * 1e-4
KERNEL = 7  # pixels


def doppler(rf, probe, settings):
    """The envelope, axial velocity (m/s) and Doppler power of RF (frame, time, element)."""
    frequency, speed = settings["fc"], settings["c"]
    images = sirfarm.beamform(
        rf[:, None],
        probe,
        sirfarm.Pulse.gaussian(frequency, settings["bandwidth"] / 100),
        sirfarm.Transmits(settings["TXdelay"]),
        X,
        Z,
        sampling_frequency=settings["fs"],
        start=settings["t0"],
        sound_speed=speed,
        gain="none",
    )
    products = uniform_filter((images[1:] * images[:-1].conj()).mean(0), KERNEL)
    # An echo from a scatterer that moves away comes later, so its phase falls.
    return (
        abs(images[0]),
        -np.angle(products) * speed * settings["PRF"] / (4 * np.pi * frequency),
        abs(products),
    )


def rigid_rotation(velocity, power):
    """The disc's pixels, and the fit within them of v = ω (x − x₀), which has no slope along z."""
    x, z = np.meshgrid(X, Z)
    bright = power > 0.1 * (power**2).sum() / power.sum()
    center, radius = (x[bright].mean(), z[bright].mean()), np.sqrt(bright.sum() / np.pi) * (X[1] - X[0])
    distance = np.hypot(x - center[0], z - center[1])
    inside = distance < 0.9 * radius
    slope, offset = np.polyfit(x[inside], velocity[inside], 1)
    residual = velocity[inside] - (slope * x[inside] + offset)
    return bright, {
        "center": center,
        "radius": radius,
        "angular_speed": slope,
        "axis": -offset / slope,
        "residual": residual.std(),
        "explained": 1 - residual.var() / velocity[inside].var(),
    }
