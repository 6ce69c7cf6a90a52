"""Where elements lie, and which way they face."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.errors import InputError
from sirfarm.model.checks import Array, count, finite, frozen, point_array, positive, real_array
from sirfarm.model.surface import Surface

MAX_ELEMENTS = 16_384
MAX_RINGS = 256
_SLACK = 1 + 1e-9  # elements may touch, whatever the rounding


def pair(name: str, values: Any) -> tuple[Any, Any]:
    try:
        first, second = values
    except (TypeError, ValueError):
        raise InputError(f"{name} is {values!r}, but must be a pair: one for x and one for y.") from None
    return first, second


def row(elements: int, pitch: float, width: float, gaps: Sequence[int] = (), size: str = "width") -> Array:
    """Places about 0, a pitch apart, with one left empty after each number of elements in `gaps`."""
    elements = count("elements", elements, MAX_ELEMENTS)
    if positive(size, width) > positive("pitch", pitch) * _SLACK and elements > 1:
        raise InputError(f"{size} is {width:g}, wider than pitch ({pitch:g}), so elements would overlap.")
    steps = np.arange(elements)
    after = sorted(count("The number of elements before a gap", gap, elements - 1) for gap in gaps)
    steps = steps + np.searchsorted(after, steps, side="right")
    return (steps - steps[-1] / 2) * pitch


def arc(elements: int, pitch: float, width: float, radius: float) -> tuple[Array, Array]:
    """The centres and rotations of a row bent about (0, 0, −radius)."""
    angles = row(elements, pitch, width) / positive("radius", radius)
    if np.ptp(angles) + width / radius > 2 * np.pi * _SLACK:
        raise InputError(
            f"{elements} elements of pitch {pitch:g} go more than once round a radius of {radius:g}. "
            "Use fewer, or a larger radius."
        )
    sines, cosines, zeros = np.sin(angles), np.cos(angles), np.zeros_like(angles)
    rotations = np.array([[cosines, zeros, sines], [zeros, zeros + 1, zeros], [-sines, zeros, cosines]])
    return radius * np.stack([sines, zeros, cosines - 1], -1), np.moveaxis(rotations, -1, 0)


def grid(
    elements: Sequence[int],
    pitch: float | Sequence[float],
    sizes: tuple[float, float],
    gaps: tuple[Sequence[int], Sequence[int]],
    mask: ArrayLike | None,
) -> Array:
    """The centres (element, 3) of a matrix, x fastest."""
    pitches = pair("pitch", pitch if np.ndim(pitch) else (pitch, pitch))
    x, y = map(row, pair("elements", elements), pitches, sizes, gaps, ("width", "height"))
    if mask is None:
        count("The number of elements", len(x) * len(y), MAX_ELEMENTS)
    kept = np.ones((len(y), len(x))) if mask is None else real_array("mask", mask)
    if kept.shape != (len(y), len(x)):
        raise InputError(f"mask has shape {kept.shape}, but must have {len(y)} rows (y) of {len(x)} (x).")
    if not np.isin(kept, (0, 1)).all() or not kept.any():
        raise InputError("mask must hold 1 for an element and 0 for none, and at least one 1.")
    rows, columns = np.nonzero(kept)
    return np.stack([x[columns], y[rows], np.zeros(len(rows))], -1)


def rings(elements: Any, diameter: float | None, kerf: float, focus: float | None) -> Array:
    """Inner and outer diameters, of shape (ring, 2), from a number of rings or from such a table."""
    if np.isscalar(elements):
        if diameter is None:
            raise InputError("A number of rings needs a diameter for them to fill.")
        return _equal_rings(elements, positive("diameter", diameter), kerf, focus)
    if diameter is not None or kerf:
        raise InputError("Rings given by their own diameters take neither diameter nor kerf.")
    table = real_array("The rings' diameters", elements)
    if table.ndim != 2 or table.shape[1] != 2:
        raise InputError(f"The rings have shape {table.shape}, but each must be (inner, outer diameter).")
    count("The number of rings", len(table), MAX_RINGS)
    if (table[1:, 0] * _SLACK < table[:-1, 1]).any():
        raise InputError("The rings overlap or are out of order. List them from the inside out.")
    return table


def ring_centers(diameters: Array, focus: float | None) -> Array:
    """On each ring, the point toward +x on the circle that halves its area."""
    curvature = 0.0 if focus is None else 1 / focus
    chords = _squared_chord(diameters / 2, curvature).mean(1)
    z = chords * curvature / 2
    return np.stack([np.sqrt(chords - z**2), np.zeros_like(z), z], -1)


def element_surfaces(surfaces: Surface | Sequence[Surface], origins: Array | None) -> Sequence[Surface]:
    if isinstance(surfaces, Surface):
        surfaces = [surfaces] * (1 if origins is None else len(origins))
    if not isinstance(surfaces, Sequence) or not all(isinstance(each, Surface) for each in surfaces):
        raise InputError("surfaces must be a Surface, or a list with one Surface per element.")
    elements = count("The number of elements", len(surfaces), MAX_ELEMENTS)
    if origins is not None and len(origins) != elements:
        raise InputError(f"There are {elements} surfaces but {len(origins)} centers.")
    return surfaces


def checked_rotations(rotations: ArrayLike | None, elements: int) -> Array:
    if rotations is None:
        return frozen(np.broadcast_to(np.eye(3), (elements, 3, 3)))
    matrices = real_array("rotations", rotations)
    if matrices.shape != (elements, 3, 3):
        raise InputError(
            f"The rotations have shape {matrices.shape}, but {elements} elements need ({elements}, 3, 3), or "
            f"normals of shape ({elements}, 3)."
        )
    if abs(matrices @ matrices.swapaxes(1, 2) - np.eye(3)).max() > 1e-6 or np.linalg.det(matrices).min() < 0:
        raise InputError("rotations must be rotation matrices: orthonormal, with a determinant of +1.")
    left, _, right = np.linalg.svd(matrices)
    return frozen(left @ right)


def rotations_toward(normals: ArrayLike) -> Array:
    """Rotations (element, 3, 3) that take z to each normal: by its elevation, and then by its azimuth.

    An element's own x therefore stays square to the probe's y.
    """
    vectors = point_array("normals", normals)
    if not vectors.any(1).all():
        raise InputError(f"The normal of element {vectors.any(1).argmin()} has no length, so no direction.")
    unit = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    azimuths = np.arctan2(unit[:, 0], unit[:, 2] + 0.0)
    across = np.c_[np.cos(azimuths), np.zeros(len(unit)), -np.sin(azimuths)]
    return np.stack([across, np.cross(unit, across), unit], -1)


def _squared_chord(r: Any, curvature: float) -> Any:
    """From the apex to the circle of radius r. The area inside that circle is π times this."""
    return 2 * r**2 / (1 + np.sqrt(np.maximum(1 - (r * curvature) ** 2, 0)))


def _equal_rings(number: Any, diameter: float, kerf: float, focus: float | None) -> Array:
    number = count("elements", number, MAX_RINGS)
    if finite("kerf", kerf) < 0 or 2 * kerf * (number - 1) >= diameter:
        raise InputError(f"kerf must be at least 0, and leave room in the diameter for {number} rings.")
    if focus is not None and diameter > 2 * focus:
        raise InputError(f"The diameter ({diameter:g} m) must be at most twice the focus ({focus:g} m).")
    curvature = 0.0 if focus is None else 1 / focus

    def inward(share: float) -> list[tuple[float, float]]:
        """Radii of rings of area π · share from the rim inward, as many as fit."""
        found: list[tuple[float, float]] = []
        outer = diameter / 2
        while len(found) < number and outer > 0 and (chord := _squared_chord(outer, curvature) - share) >= 0:
            found.append((np.sqrt(chord * (1 - chord * curvature**2 / 4)), outer))
            outer = found[-1][0] - kerf
        return found

    low, high = 0.0, _squared_chord(diameter / 2, curvature)
    for _ in range(80):
        middle = (low + high) / 2
        low, high = (middle, high) if len(inward(middle)) == number else (low, middle)
    diameters = 2 * np.array(inward(low)[::-1])
    diameters[0, 0] = 0
    return diameters
