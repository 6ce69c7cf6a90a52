"""A probe as the kernels want it: gentle patches, each in the frame of its element."""

import hashlib
from functools import cached_property, lru_cache

import numpy as np
from scipy.spatial import KDTree

from sirfarm.model.checks import Array
from sirfarm.model.face import bounding_box
from sirfarm.model.patch import Patch
from sirfarm.model.probe import Probe
from sirfarm.model.quadrature import joined, patch_nodes
from sirfarm.model.surface import Surface

_MAX_BEND = 0.45  # of a tangent, relative to its line's mean: about ±26°
_MAX_CUTS = 6
_ALIKE = 1e-10


class Aperture:
    """Elements that share a surface share its patches.

    `frames` (element, 4, 3) holds each centroid and then the element's own axes. `parts` (element, part)
    indexes `patches`, with −1 where an element has fewer than others.
    """

    def __init__(self, probe: Probe) -> None:
        self.soft = probe.baffle == "soft"
        self.gain = np.sqrt(probe.scale) / (2 * np.pi)
        self.patches: list[tuple[Surface, Patch]] = []
        owned: dict[Surface, range] = {}
        for surface in probe.surfaces:
            if surface not in owned:
                gentle = [piece for patch in surface._patches for piece in _gentle(patch, _MAX_CUTS)]
                owned[surface] = range(len(self.patches), len(self.patches) + len(gentle))
                self.patches += [(surface, piece) for piece in gentle]
        self.parts = np.full((len(probe), max(map(len, owned.values()))), -1, np.int64)
        for element, surface in enumerate(probe.surfaces):
            self.parts[element, : len(owned[surface])] = owned[surface]
        centroids = probe._origins + probe._turned(np.array([s._centroid for s in probe.surfaces]))
        self.frames = np.empty((len(probe), 4, 3))
        self.frames[:, 0], self.frames[:, 1:] = centroids, probe._rotations.swapaxes(1, 2)
        hulls = [[self.hull(index) for index in indices] for indices in owned.values()]
        self.diameter = max(float(np.linalg.norm(np.ptp(np.concatenate(h), axis=0))) for h in hulls)

    def __len__(self) -> int:
        return len(self.frames)

    @property
    def centroids(self) -> Array:
        return self.frames[:, 0]

    def mean_distances(self, box: Array) -> Array:
        """From each element to a box, as a root mean square, which is smooth from one element to the next."""
        spread = ((box[1] - box[0]) ** 2).sum() / 12 + self._spreads
        return np.sqrt(((box.mean(0) - self.centroids) ** 2).sum(1) + spread)

    @cached_property
    def _spreads(self) -> Array:
        return ((self.boxes.mean(2) - self.centroids[:, None]) ** 2).sum(-1).mean(-1)

    @cached_property
    def mirrored(self) -> bool:
        """Whether every element is its own mirror image in y = 0, and so hears (x, ±y, z) alike."""
        return self._reflects(1, np.arange(len(self)))

    @cached_property
    def mirror_images(self) -> Array | None:
        """The element that is each one's mirror image in x = 0, if the probe is symmetric."""
        images = KDTree(self.centroids).query(self.centroids * [-1, 1, 1])[1]
        paired = np.array_equal(images[images], np.arange(len(self)))
        return images if paired and self._reflects(0, images) else None

    def _reflects(self, axis: int, images: Array) -> bool:
        """Whether reversing this axis turns each element into the one that `images` names."""
        signs = np.where(np.arange(3) == axis, -1, 1)
        errors = self.frames[images] - self.frames * signs * np.r_[1, signs][:, None]
        errors[:, 0] /= self.diameter
        if abs(errors).max() > _ALIKE or not np.array_equal(self.parts[images], self.parts):
            return False
        clouds = (self._cloud(parts) for parts in np.unique(self.parts, axis=0))
        return all(KDTree(nodes).query(nodes * np.r_[signs, signs, 1])[0].max() <= _ALIKE for nodes in clouds)

    def _cloud(self, parts: Array) -> Array:
        """An element's nodes: positions, normals and weights, each of the order of 1."""
        surface = self.patches[parts[0]][0]
        points, normals, areas = joined([patch_nodes(self.patches[p][1], (9, 9)) for p in parts if p >= 0])
        weights = areas * surface._weights_at(points)
        return np.c_[
            (points - surface._centroid) / self.diameter, normals, weights / (abs(weights).max() or 1)
        ]

    @cached_property
    def digest(self) -> str:
        """A hash of the geometry, the apodization and the baffle."""
        digest = hashlib.sha256(repr((self.soft, float(self.gain), self.diameter)).encode())
        digest.update(self.frames.tobytes() + self.parts.tobytes())
        for surface, patch in self.patches:
            points, normals, areas = patch_nodes(patch, (24, 23))
            digest.update(np.c_[points, normals, areas * surface._weights_at(points)].tobytes())
        return digest.hexdigest()

    def hull(self, index: int) -> Array:
        """The control points (point, 3) of a patch, about its element's centroid."""
        surface, patch = self.patches[index]
        return patch.hull.reshape(-1, 3) - surface._centroid

    @cached_property
    def boxes(self) -> Array:
        """Small boxes that together hold each element, of shape (element, box, 2, 3)."""
        cuts = max(0, 3 - int(np.log2(self.parts.shape[1])))
        hulls = []
        for surface, patch in self.patches:
            pieces = [patch]
            for _ in range(cuts):
                pieces = [half for piece in pieces for half in piece.halves(_longer_axis(piece))]
            hulls.append(np.array([piece.hull.reshape(-1, 3) for piece in pieces]) - surface._centroid)
        boxes = []
        for frame, parts in zip(self.frames, self.parts, strict=True):
            placed = [hulls[part] @ frame[1:] + frame[0] for part in np.where(parts < 0, parts[0], parts)]
            boxes.append(np.concatenate([np.stack([h.min(1), h.max(1)], axis=1) for h in placed]))
        return np.array(boxes)

    @cached_property
    def patch_boxes(self) -> Array:
        """Each patch's box in its element's frame, of shape (patch, 2, 3)."""
        return np.array([bounding_box(self.hull(index)) for index in range(len(self.patches))], order="C")


@lru_cache(maxsize=4)
def aperture_of(probe: Probe) -> Aperture:
    return Aperture(probe)


def _longer_axis(patch: Patch) -> int:
    hull = patch.hull
    return int(np.argmax([np.linalg.norm(np.diff(hull, axis=a), axis=-1).sum(a).max() for a in (0, 1)]))


def _gentle(patch: Patch, cuts: int) -> list[Patch]:
    """Halve a patch until its tangents vary so little that three lines each way describe it."""
    grid = np.linspace(-1, 1, 17)
    points, _ = patch.evaluate(grid, grid)
    bends = []
    for axis in (0, 1):
        steps = np.diff(points, axis=axis)
        bend = np.linalg.norm(steps - steps.mean(axis, keepdims=True), axis=-1).max()
        bends.append(bend / np.linalg.norm(steps, axis=-1).max())
    if max(bends) <= _MAX_BEND or cuts == 0:
        return [patch]
    return [piece for half in patch.halves(int(np.argmax(bends))) for piece in _gentle(half, cuts - 1)]
