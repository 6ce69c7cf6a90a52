"""From surfaces that lie anywhere to elements, each in a frame of its own."""

import numpy as np

from sirfarm.errors import InputError
from sirfarm.model.checks import Array
from sirfarm.model.surface import Surface

_ALIKE = 1e-12  # metres: shapes that differ by less share one Surface, and so the engine's set-up
_LEVEL = 1e-6  # metres: centres this close in y are in one row
_SIDEWAYS = 1e-6


def arrange(
    named: list[tuple[str, Surface]], facing: str | None, order: str
) -> tuple[list[Surface], Array, Array]:
    """Surfaces about their centroids and facing their own z, with their centres and rotations."""
    if facing not in (None, "+z", "file"):
        raise InputError(f'facing is {facing!r}, but must be "+z" or "file".')
    if order not in ("file", "position"):
        raise InputError(f'order is {order!r}, but must be "file" or "position".')
    _refuse_twins(named)
    placed = [_faced(name, surface, facing) for name, surface in named]
    centers = np.array([surface._centroid for surface in placed])
    rotations = np.array([_tilt(surface._normal) for surface in placed])
    shared: dict[tuple, Surface] = {}
    surfaces = []
    for surface, center, rotation in zip(placed, centers, rotations, strict=True):
        points = (surface.control_points - center) @ rotation
        net = surface.weights, surface.knots_u, surface.knots_v
        shape = (points.shape, *(_rounded(numbers, _ALIKE) for numbers in (points, *net)))
        if shape not in shared:
            shared[shape] = Surface(points, *net)
        surfaces.append(shared[shape])
    ranks = _by_position(centers) if order == "position" else np.arange(len(centers))
    return [surfaces[rank] for rank in ranks], centers[ranks], rotations[ranks]


def _faced(name: str, surface: Surface, facing: str | None) -> Surface:
    if facing == "file" or surface._normal[2] > -_SIDEWAYS:
        return surface
    if facing is None:
        raise InputError(
            f'{name} faces −z, away from the medium. Set facing = "+z" to flip such surfaces, '
            'or facing = "file" if they are meant so.'
        )
    return surface._flipped()


def _refuse_twins(named: list[tuple[str, Surface]]) -> None:
    seen = set()
    for name, surface in named:
        place = _rounded(np.sort(surface.control_points.reshape(-1, 3), axis=0), 1e-9)
        signature = place, _rounded(surface._centroid, 1e-9)
        if signature in seen:
            raise InputError(f"{name} lies exactly on an earlier surface. Delete the duplicate.")
        seen.add(signature)


def _rounded(numbers: Array, step: float) -> bytes:
    return (np.round(numbers / step) + 0.0).tobytes()


def _tilt(normal: Array) -> Array:
    """The smallest rotation that takes z to the normal."""
    x, y, z = normal
    tilt, bearing = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) if np.hypot(x, y) > 1e-14 else 0.0
    cosine, sine = np.cos(bearing), np.sin(bearing)
    cross = np.array([[0, 0, cosine], [0, 0, sine], [-cosine, -sine, 0]])
    return np.eye(3) + np.sin(tilt) * cross + (1 - np.cos(tilt)) * cross @ cross


def _by_position(centers: Array) -> Array:
    by_y = np.argsort(centers[:, 1], kind="stable")
    rows = np.cumsum(np.diff(centers[by_y, 1], prepend=-np.inf) > _LEVEL)
    return by_y[np.lexsort((centers[by_y, 0], rows))]
