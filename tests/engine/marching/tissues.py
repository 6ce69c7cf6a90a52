"""Small slices of tissue, and the exact field of a line source beside a cylinder."""

import numpy as np
from scipy import special

from sirfarm import Probe, PropertyMap, Pulse

MM, SPEED, CENTER = 1e-3, 1540.0, 3e6
X, Z = np.arange(-400, 401) * 0.05 * MM, np.arange(-100, 640) * 0.05 * MM
PULSE = Pulse.gaussian(CENTER, 0.6)
LINEAR = Probe.linear(12, pitch=0.4 * MM, width=0.35 * MM, height=3 * MM, elevation_focus=15 * MM)
CONVEX = Probe.convex(12, pitch=0.8 * MM, width=0.4 * MM, height=3 * MM, radius=10 * MM)
UNIFORM = PropertyMap(X[[0, -1]], Z[[0, -1]], sound_speed=np.full((2, 2), SPEED))


def share_inside(distances):
    """Of each node's cell, given its distance outside a boundary."""
    return np.clip(0.5 - distances / (X[1] - X[0]), 0, 1)


def disc(x, z, radius):
    return share_inside(np.hypot(X - x, Z[:, None] - z) - radius)


def slab(top, bottom, waviness=0.0):
    depths = Z[:, None] + waviness * np.sin(X / (1.5 * MM))
    return share_inside(np.maximum(top - depths, depths - bottom))


def with_speed(shares, speed, **more):
    return PropertyMap(X, Z, sound_speed=1 / (shares / speed + (1 - shares) / SPEED), **more)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def cylinder_factor(source, points, center, radius, outside, inside):
    """The field at points (point, xz) outside a cylinder over that without it, for these wavenumbers."""
    orders = np.arange(int(abs(inside) * radius) + 25)[:, None]
    a, b = outside * radius, inside * radius
    j, dj = special.jv(orders, b), b * special.jvp(orders, b)
    scattered = (dj * special.jv(orders, a) - j * a * special.jvp(orders, a)) / (
        j * a * special.h2vp(orders, a) - dj * special.hankel2(orders, a)
    )
    start, ends = complex(*(source - center)), (points - center) @ [1, 1j]
    waves = special.hankel2(orders, outside * abs(start)) * special.hankel2(orders, outside * abs(ends))
    series = (2 - (orders == 0)) * scattered * waves * np.cos(orders * np.angle(ends / start))
    return 1 + series.sum(0) / special.hankel2(0, outside * abs(ends - start))
