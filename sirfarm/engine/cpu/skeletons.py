"""Skeletons: the few elements whose responses to a tile span those of all the others.

With the delay to the tile's middle taken out, elements respond almost alike. Proxy scatterers show which
ones to keep, and give a real matrix that interpolates the rest. Other proxies, which took no part in the
fit, say when every element is within its share of the tolerance.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sirfarm.engine.accuracy import MOMENT_SHARE, SKELETON_SHARE, Band
from sirfarm.engine.aperture import Aperture
from sirfarm.engine.cpu.jit import kernel
from sirfarm.engine.cpu.memory import aligned_zeros
from sirfarm.engine.cpu.moments import Accuracy
from sirfarm.engine.cpu.sirs import GROUP, Scene, quadrature_of
from sirfarm.engine.cpu.sorting import run_counts
from sirfarm.engine.cpu.spectra import Transform, element_spectra
from sirfarm.engine.cpu.vectors import LANES, fma, like, load, store, total
from sirfarm.engine.pulse_echo.tiling import SLICES
from sirfarm.engine.quadrature_nodes import Rules
from sirfarm.engine.spline import TAPS
from sirfarm.model.checks import Array
from sirfarm.model.face import box_distances

_FREQUENCIES = 16
_MIXED = 4  # proxies summed, with random signs, into one set of columns
_FAINTEST = 0.02  # an element or proxy weaker than this share of the strongest is held to that share
_WIDE = 64


class Skeleton(NamedTuple):
    """Element e's SIRs, starting `starts[e]` metres late, are `expand[e]` times those of `elements`."""

    elements: Array
    expand: Array  # (element, skeleton element)
    starts: Array
    window: float  # metres of path, after those starts, that hold every SIR of the skeleton
    axis: int  # along which the tile is cut into slices
    counts: Array  # (slice, skeleton element, part, direction): the nodes that each slice needs
    rules: Rules  # per run of slices


class Skeletons:
    """Finds the skeletons of one probe and band."""

    def __init__(self, aperture: Aperture, band: Band) -> None:
        self._aperture, self._band = aperture, band
        self._per_metre, self._quadrature = band.per_metre(SKELETON_SHARE / 8), quadrature_of(aperture, band)
        self._transforms: dict[int, Transform] = {}

    def find(self, box: Array) -> Skeleton:
        aperture, count = self._aperture, len(self._aperture)
        middles = aperture.mean_distances(box)
        nearest, farthest = box_distances(aperture.boxes, box)
        before, after = nearest.min(1) - middles, farthest.max(1) - middles
        groups = 4
        while True:
            rows = self._responses(box, groups, middles + before.min(), after.max() - before.min())
            sizes = np.sqrt(np.einsum("ij,ij->i", rows, rows))
            sizes = np.maximum(sizes, max(_FAINTEST * sizes.max(), 1e-30))
            rows /= sizes[:, None]
            fitted = rows.shape[1] * 3 // 4
            shares, chosen = np.zeros((count, min(count, fitted // 3))), np.zeros(count, np.int64)
            error = SKELETON_SHARE * self._band.tolerance
            if rank := _choose(
                rows, fitted, error, np.empty_like(rows[0]), np.empty((2, count)), shares, chosen
            ):
                break
            groups *= 2
        chosen, shares = chosen[:rank], shares[:, :rank]
        expand = (
            solve_triangular(shares[chosen].T, shares.T, check_finite=False).T
            * sizes[:, None]
            / sizes[chosen]
        )
        slack = 0.01 / self._per_metre
        early, late = before[chosen].min() - slack, after[chosen].max() + slack
        expand = np.ascontiguousarray(expand, rows.dtype)
        axis = self._slicing_axis(box, chosen)
        counts = self._quadrature.counts(_cut(box, axis, SLICES), chosen)
        return self.with_rules(chosen, expand, middles + early, float(late - early), axis, counts)

    def reflected(self, skeleton: Skeleton, images: Array, box: Array) -> Skeleton:
        """That of `box`, from that of its mirror image. `images` holds the mirror image of each element."""
        elements, axis = images[skeleton.elements], skeleton.axis
        counts = self._quadrature.counts(_cut(box, axis, SLICES), elements)
        return self.with_rules(
            elements, skeleton.expand[images], skeleton.starts[images], skeleton.window, axis, counts
        )

    def with_rules(
        self, elements: Array, expand: Array, starts: Array, window: float, axis: int, counts: Array
    ) -> Skeleton:
        rules = self._quadrature.table.rules(elements, run_counts(counts))
        return Skeleton(elements, expand, starts, window, axis, counts, rules)

    def _slicing_axis(self, box: Array, elements: Array) -> int:
        """The axis along which the nodes vary most, judged by halving the box."""
        halves = np.concatenate([_cut(box, axis, 2) for axis in range(3)])
        return int(self._quadrature.counts(halves, elements[:8]).prod(-1).reshape(3, -1).sum(1).argmin())

    def _responses(self, box: Array, groups: int, starts: Array, window: float) -> Array:
        """Weighted spectra of every element's SIRs at the proxies, of shape (element, column)."""
        quadrature = quadrature_of(self._aperture, self._band, stricter=3)
        samples = -(-int(window * self._per_metre + TAPS + 2) // 64) * 64
        if samples not in self._transforms:
            wavenumbers, weights = self._band.sketch(_FREQUENCIES)
            frequencies = wavenumbers / (2 * np.pi * self._per_metre)
            gains = weights / np.sinc(frequencies) ** TAPS
            accuracy = Accuracy.of(self._band, self._per_metre, MOMENT_SHARE / 3)
            self._transforms[samples] = Transform.of(frequencies, gains, samples, quadrature.dtype, accuracy)
        places, signs = _proxies(groups, int(np.argmax(box[1] - box[0])))
        elements = np.arange(len(starts))
        scene = quadrature.scene(box[0] + places * (box[1] - box[0]), signs, GROUP, elements, self._per_metre)
        planes = aligned_zeros((3 * _FREQUENCIES // LANES, len(starts), GROUP, LANES), quadrature.dtype)
        rows = aligned_zeros((len(starts), len(signs) // _MIXED, 2, _FREQUENCIES), quadrature.dtype)
        origins, positive = starts * self._per_metre - 0.5, np.zeros(len(signs), np.uint8)
        _mix_spectra(scene, origins, positive, self._transforms[samples], planes, np.empty(GROUP), rows)
        return rows.reshape(len(starts), -1)


def _cut(box: Array, axis: int, count: int) -> Array:
    return box[0] + _slices(axis, count) * (box[1] - box[0])


@cache
def _slices(axis: int, count: int) -> Array:
    """Of the unit cube."""
    boxes = np.tile([[0.0], [1.0]], (count, 1, 3))
    boxes[..., axis] = (np.arange(count)[:, None] + [0, 1]) / count
    return boxes


@cache
def _proxies(groups: int, axis: int) -> tuple[Array, Array]:
    """Places in the unit cube, denser toward its faces, and signs.

    Each group covers a slice along `axis`, and so needs no more nodes than that slice does. Its last
    quarter only checks the fit.
    """
    random = np.random.default_rng(0)
    strata = np.stack([random.permutation(GROUP) for _ in range(3 * groups)]).reshape(groups, 3, GROUP)
    angles = (strata.swapaxes(1, 2) + random.uniform(size=(groups, GROUP, 3))) / GROUP
    angles[..., axis] = (angles[..., axis] + np.arange(groups)[:, None]) / groups
    corners = np.array(list(product((0.0, 1.0), repeat=3)))
    angles[0, :4], angles[-1, :4] = corners[corners[:, axis] == 0], corners[corners[:, axis] == 1]
    return (1 - np.cos(np.pi * angles.reshape(-1, 3))) / 2, random.choice([-1.0, 1.0], groups * GROUP)


@kernel
def _mix_spectra(
    scene: Scene,
    origins: Array,
    positive: Array,
    transform: Transform,
    planes: Array,
    sizes: Array,
    rows: Array,
) -> None:
    """Fill `rows` (element, set, 2, frequency) with sums of proxies, each scaled to the same strength."""
    count, sets = len(origins), rows.shape[1]
    plane, strongest = planes[0].size, 1e-30
    for group in range(0, len(positive), GROUP):
        for slot in range(count):
            element_spectra(
                scene, group, slot, origins[slot], positive, transform, planes, slot * GROUP * LANES, LANES
            )
        for lane in range(GROUP):
            power = like(planes, 0, LANES)
            for at in range(0, planes.size, 3 * plane):
                for n in range(at + lane * LANES, at + plane, GROUP * LANES):
                    re, im = load(planes, n, LANES), load(planes, n + plane, LANES)
                    power = power + fma(re, re, im * im)
            sizes[lane] = np.sqrt(total(power))
            strongest = max(strongest, sizes[lane])
        for lane in range(GROUP):
            gain = like(planes, 1 / max(sizes[lane], _FAINTEST * strongest), LANES)
            within = (group // GROUP + lane) % (sets // 4)  # each set mixes proxies of several slices
            column = (lane // _MIXED * (sets // 4) + within) * 2 * _FREQUENCIES
            for chunk in range(len(planes) // 3):
                for slot in range(count):
                    n = 3 * chunk * plane + (slot * GROUP + lane) * LANES
                    to = slot * sets * 2 * _FREQUENCIES + column + chunk * LANES
                    store(rows, to, fma(load(planes, n, LANES), gain, load(rows, to, LANES)))
                    to += _FREQUENCIES
                    store(rows, to, fma(load(planes, n + plane, LANES), gain, load(rows, to, LANES)))


@kernel
def _choose(
    rows: Array, fitted: int, error: float, basis: Array, left: Array, shares: Array, chosen: Array
) -> int:
    """Pivoted Gram-Schmidt on the first `fitted` columns, until every row's others are within `error` too.

    Returns the rank, or 0 if there are too few columns to reach it.
    """
    count, columns = rows.shape
    basis[:] = 0
    for rank in range(shares.shape[1] + 1):
        worst, pivot = 0.0, 0
        for e in range(count):
            row, dot = e * columns, like(rows, 0, _WIDE)
            for n in range(0, fitted, _WIDE):
                dot = fma(load(rows, row + n, _WIDE), load(basis, n, _WIDE), dot)
            share = total(dot)
            if rank:
                shares[e, rank - 1] = share
            for part in range(2):
                power = like(rows, 0, _WIDE)
                for n in range(part * fitted, columns if part else fitted, _WIDE):
                    rest = fma(load(basis, n, _WIDE), -share, load(rows, row + n, _WIDE))
                    store(rows, row + n, rest)
                    power = fma(rest, rest, power)
                left[part, e] = total(power)
            worst = max(worst, left[0, e] * columns / fitted, left[1, e] * columns / (columns - fitted))
            if left[0, e] > left[0, pivot]:
                pivot = e
        if rank == count or (rank and worst <= error**2):
            return rank
        if rank == shares.shape[1]:
            break
        chosen[rank] = pivot
        if left[0, pivot] == 0:  # no element sees the tile
            shares[pivot, rank] = 1
            return rank + 1
        for n in range(0, columns, _WIDE):
            store(basis, n, load(rows, pivot * columns + n, _WIDE) * (1 / np.sqrt(left[0, pivot])))
    return 0
