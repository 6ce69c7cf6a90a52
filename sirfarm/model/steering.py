"""A probe as a transmit beamformer sees it: where its firing elements lie, and which of them a beam uses."""

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.errors import InputError
from sirfarm.model.checks import Array, point_array, real_array
from sirfarm.model.probe import Probe
from sirfarm.model.windows import window_at

_SAME = 1e-9  # metres


def element_numbers(name: str, given: ArrayLike | None, elements: int, noun: str = "element") -> Array:
    """Distinct elements, counted from 0, in the order given. All of them by default."""
    if given is None:
        return np.arange(elements)
    numbers = np.atleast_1d(real_array(name, given))
    if np.asarray(given).dtype == bool or numbers.ndim != 1 or not numbers.size or (numbers % 1).any():
        raise InputError(f"{name} must list one {noun} or more by their whole numbers, counted from 0.")
    if len(outside := numbers[(numbers < 0) | (numbers >= elements)]):
        raise InputError(f"{name} holds {outside[0]:g}, but the {noun}s are numbered 0 to {elements - 1}.")
    distinct, counts = np.unique(numbers, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{name} holds {noun} {distinct[counts.argmax()]:g} more than once. List it once.")
    return numbers.astype(int)


def receiver_numbers(given: ArrayLike | None, transmits: int, elements: int) -> Array:
    """One list of receivers for all transmits, or a row for each."""
    if given is None or real_array("receivers", given).ndim != 2:
        return element_numbers("receivers", given, elements)
    rows = np.asarray(given)
    if len(rows) != transmits:
        raise InputError(
            f"receivers has {len(rows)} rows, but there are {transmits} transmits. "
            "Give one row per transmit, or one flat list for all."
        )
    return np.stack(
        [element_numbers(f"Row {k + 1} of receivers", row, elements) for k, row in enumerate(rows)]
    )


def nearest_elements(probe: Probe, points: Array, count: int) -> Array:
    """The `count` elements nearest each point, in rising order. Of two as near, the lower one is taken."""
    distances = np.linalg.norm(points[:, None] - probe.centers, axis=2)
    return np.sort(np.argsort(np.round(distances / _SAME), axis=1, kind="stable")[:, :count])


class Steering:
    """The `elements` that may fire, with their `places` (element, 2) along the face.

    A place is (x, y). On a convex array x is an arc, and on an annular one it is the ring's radius.
    """

    def __init__(self, probe: Probe, elements: ArrayLike | None = None) -> None:
        self.elements = element_numbers("elements", elements, len(probe))
        self._strip_axis: int | None = None
        if (along_y := crossed_strips(probe)) is not None:
            self.elements = np.flatnonzero(along_y) if elements is None else self.elements
            if len(set(along_y[self.elements])) > 1:
                raise InputError(
                    "elements holds both rows and columns. A beam is formed by one or the other."
                )
            self._strip_axis = int(along_y[self.elements[0]])
        self.centers, self._normals = probe.centers[self.elements], probe.normals[self.elements]
        self._sizes = footprints(probe)[self.elements]
        self._rings = ring_nodes(probe, self.elements) if along_y is None else []
        self._arc = _arc(probe)
        self.places = self.project(self.centers)[:, :2]
        if self._rings:
            self.centers = np.array([weights @ points for points, weights in self._rings])
            radii = [
                weights @ np.hypot(*(points - points.T @ weights).T[:2]) for points, weights in self._rings
            ]
            self.places = np.outer(radii, [1, 0])
        self._spread = np.ptp(self.places, axis=0) > _SAME

    @property
    def ends(self) -> Array:
        """The low and the high corner of the firing elements, as places."""
        if self._rings:
            return np.outer([-0.5, 0.5], self._sizes.max(0))
        return np.array([(self.places - self._sizes / 2).min(0), (self.places + self._sizes / 2).max(0)])

    def holds(self, positions: Array) -> bool:
        """Whether these positions along x lie on the firing elements, give or take half of one."""
        low, high = self.ends[:, 0]
        return bool(abs(positions - (low + high) / 2).max() <= (high - low + self._sizes.min()) / 2)

    def longest_path(self, aperture: float | None) -> float:
        """A bound on the difference between two firing elements' distances from any point."""
        sides = np.ptp(self.ends, axis=0) * self._spread
        if aperture is not None:
            sides = np.minimum(sides, aperture)
        return float(np.hypot(np.linalg.norm(sides), 0 if self._arc else np.ptp(self.centers[:, 2])))

    def project(self, points: Array) -> Array:
        """The place under each point, and its height above the face."""
        if self._arc is None:
            return points
        (x, z), radius = (points[:, ::2] - self._arc[0]).T, self._arc[1]
        return np.c_[radius * np.arctan2(x, z), points[:, 1], np.hypot(x, z) - radius]

    def on_face(self, places: Array) -> tuple[Array, Array]:
        """The points at these places, and the angle toward +x by which the face is turned there."""
        if self._arc is None:
            return np.c_[places, np.zeros(len(places))], np.zeros(len(places))
        (x, z), radius = self._arc
        turns = places[:, 0] / radius
        return np.c_[x + radius * np.sin(turns), places[:, 1], z + radius * np.cos(turns)], turns

    def check_angles(self, angles: Array, elevation_angles: Array) -> None:
        for name, values, axis in (("angles", angles, 0), ("elevation_angles", elevation_angles, 1)):
            if abs(values).max() >= np.pi / 2:
                raise InputError(f"{name} must be in radians, between −π/2 and π/2.")
            lone = len(self.elements) == 1 and axis == 0
            if values.any() and (self._rings or not (self._spread[axis] or lone)):
                raise InputError(
                    f"{name} must be 0: the firing elements do not lie side by side along {'xy'[axis]}, "
                    "so no delays can steer that way."
                )

    def distances(self, points: Array) -> Array:
        """From each point to each element: its centre, a strip's nearest point, or a ring's mean."""
        if self._rings:
            if abs(points[:, :2] - self.centers[0, :2]).max() > 1e3 * _SAME:
                raise InputError("An annular array focuses on its axis alone. Set x, y and the angles to 0.")
            return np.array([np.linalg.norm(points[:, None] - p, axis=2) @ w for p, w in self._rings]).T
        rays = points[:, None] - self.centers
        if (axis := self._strip_axis) is not None:
            rays[..., axis] = np.maximum(abs(rays[..., axis]) - self._sizes[:, axis] / 2, 0)
        return np.linalg.norm(rays, axis=2)

    def facing(self, rays: Array) -> Array:
        """Whether each element can radiate along its ray, of shape (transmit, element or 1, 3)."""
        return (rays * self._normals).sum(-1) > 0

    def weights(self, window: str, middles: Array, widths: Array | None, facing: Array) -> Array:
        """The window (transmit, element) over square apertures about `middles`, or over all elements."""
        if widths is None:
            middles, sides = self.ends.mean(0)[None], np.ptp(self.ends, axis=0)[None]
        elif widths.min() < (narrowest := self._sizes.min()) * (1 - 1e-9):
            raise InputError(f"aperture is {widths.min():g} m, narrower than an element ({narrowest:g} m).")
        else:
            sides = widths[:, None]
        # The nudge gives an element that lies just on an aperture's edge to one side only.
        offsets = (self.places - (0 if self._rings else middles[:, None]) - _SAME / 1e3) / sides[:, None]
        weights = window_at(window, 0.5 + offsets * self._spread).prod(-1) * facing
        weights[weights < 1e-12] = 0
        empty = np.flatnonzero(~weights.any(1))  # an aperture over a gap of a sparse array
        nearest = np.broadcast_to(np.linalg.norm(offsets, axis=2).argmin(1), len(weights))
        weights[empty, nearest[empty]] = 1
        return weights


def direction(angles: Array, elevation_angles: Array) -> Array:
    """Unit vectors turned from z toward +x by `angles`, and raised from that plane toward +y."""
    flat = np.cos(elevation_angles)
    return np.stack([np.sin(angles) * flat, np.sin(elevation_angles), np.cos(angles) * flat], axis=-1)


def footprints(probe: Probe) -> Array:
    """Each element's size along x and y of the face."""
    turned = abs(probe._rotations[:, 1, 0]) > abs(probe._rotations[:, 1, 1])
    return np.where(turned[:, None], probe.sizes[:, ::-1], probe.sizes)


def crossed_strips(probe: Probe) -> Array | None:
    """For a row-column array, whether each element is a strip along y."""
    sizes = footprints(probe)
    along_y = sizes[:, 1] > sizes[:, 0]
    if along_y.all() or not along_y.any():
        return None
    for axis, group in ((1, along_y), (0, ~along_y)):
        crossed = abs(probe.centers[~group, axis] - probe.centers[group, axis][0]).max()
        if np.ptp(probe.centers[group, axis]) > _SAME or crossed > sizes[group, axis].min() / 2:
            return None
    return along_y


def ring_nodes(probe: Probe, elements: Array) -> list[tuple[Array, Array]]:
    """For an annular array, points on each element and their shares of its area."""
    centroids = probe._turned(np.array([surface._centroid for surface in probe.surfaces])) + probe._origins
    if len(probe) == 1 or np.ptp(centroids[:, :2], axis=0).max() > 1e3 * _SAME:
        return []
    nodes = {element: probe.surfaces[element]._nodes for element in elements}
    return [
        (own.points @ probe._rotations[element].T + probe._origins[element], own.areas / own.areas.sum())
        for element, own in nodes.items()
    ]


def _arc(probe: Probe) -> tuple[Array, float] | None:
    """For a convex array, its centre of curvature (x, z) and its radius."""
    centers, normals = probe.centers[:, ::2], probe.normals[:, ::2]
    if np.ptp(normals[:, 0]) < 1e-6:
        return None
    offsets, turns = centers - centers.mean(0), normals - normals.mean(0)
    radius = float((offsets * turns).sum() / (turns**2).sum())
    if radius <= 0 or abs(offsets - radius * turns).max() > 1e-4 * radius:
        return None
    return centers.mean(0) - radius * normals.mean(0), radius


def focal_points(name: str, values: ArrayLike) -> Array:
    points = point_array(name, values)
    if not len(points) or abs(points).max() > 100:
        raise InputError(f"{name} must hold one point or more, in metres, within 100 m of the probe.")
    return points


def weighted(window: Array, apodization: ArrayLike, elements: int, firing: Array) -> Array:
    given, shape = real_array("apodization", apodization), (len(window), elements)
    if given.shape not in ((), shape[1:], (1, elements), shape):
        raise InputError(f"apodization has shape {given.shape}, but must be {shape[1:]} or {shape}.")
    weights = window * np.broadcast_to(given, shape)[:, firing]
    if len(silent := np.flatnonzero(~weights.any(1))):
        raise InputError(f"apodization leaves no element firing in transmit {silent[0]}.")
    # A window that was computed elsewhere may end at 1e-17 in place of 0.
    return np.where(abs(weights) < 1e-12 * abs(weights).max(1, keepdims=True), 0, weights)


def per_transmit(**named: ArrayLike) -> list[Array]:
    """Arrays of one length, from numbers and lists."""
    arrays = {name: real_array(name, values).reshape(-1) for name, values in named.items()}
    longest = max(arrays, key=lambda name: len(arrays[name]))
    for name, array in arrays.items():
        if not len(array) or len(array) not in (1, len(arrays[longest])):
            raise InputError(f"{name} has {len(array)} values. Give one, or one per transmit.")
    return list(np.broadcast_arrays(*arrays.values()))
