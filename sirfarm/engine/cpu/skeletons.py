"""Skeletons: the few elements whose responses to a tile span those of all the others.

With the delay to the tile's middle taken out, elements respond almost alike. Proxy scatterers show which
ones to keep, and give a real matrix that interpolates the rest. Other proxies, which took no part in the
fit, say when every element is within its share of the tolerance.

Neighbours respond more alike still. So the interpolation has two levels: from the skeleton to a few hubs
in each subarray, and from those to the rest of the subarray.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sirfarm.engine.accuracy import MOMENT_SHARE, SKELETON_SHARE, Band
from sirfarm.engine.aperture import Aperture
from sirfarm.engine.cpu.jit import kernel, stage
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

ROWS = 6  # of a matrix product, that stay in registers
_SUBARRAY = 3 * ROWS  # elements, besides its hubs
_HUB_PREFERENCE = 4  # by how much another element must be the better pivot to become a new hub


class Interpolation(NamedTuple):
    """In blocks of `ROWS` elements: first the hubs outside the skeleton, and then all the others."""

    order: Array  # of the elements: the skeleton, and then the blocks
    hubs: int  # with the skeleton
    bounds: Array  # where each block's terms begin, and where the last ends
    sources: Array  # (term,): places in `order`
    weights: Array  # (term, row)


class Skeleton(NamedTuple):
    """Element e's SIRs, starting `starts[e]` metres late, are `expand[e]` times those of `elements`."""

    elements: Array
    expand: Array  # (element, skeleton element)
    interpolation: Interpolation  # the same, in fewer operations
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
            error, checks = SKELETON_SHARE * self._band.tolerance, rows[:, fitted:].copy()
            left = np.empty((2, count))
            rank = _choose(rows, fitted, error, np.empty_like(rows[0]), left, shares, chosen)
            if rank and len(set(chosen[:rank].tolist())) == rank:  # a pivot recurs if only rounding is left
                break
            groups *= 2
        chosen, shares = chosen[:rank], shares[:, :rank]
        expand = solve_triangular(shares[chosen].T, shares.T, check_finite=False).T
        checked = expand @ np.asarray(np.linalg.qr(checks[chosen].T.astype(float), "r")).T
        # The second level may spend half of the error that the first has left.
        scales = np.sqrt(rows.shape[1] / np.array([[fitted], [checks.shape[1]]]))
        allowed = np.maximum(error - scales * np.sqrt(left), error / 1000) / 2 / scales
        expand = np.ascontiguousarray(expand * sizes[:, None] / sizes[chosen], rows.dtype)
        subarrays = _subarrays(chosen, shares, checked, allowed.T.copy(), sizes)
        slack = 0.01 / self._per_metre
        early = before[chosen].min() - slack
        window, axis = float(after[chosen].max() + slack - early), self._slicing_axis(box, chosen)
        counts = self._quadrature.counts(_cut(box, axis, SLICES), chosen)
        interpolation, rules = _interpolation(chosen, expand, subarrays), self.rules(chosen, counts)
        return Skeleton(chosen, expand, interpolation, middles + early, window, axis, counts, rules)

    def reflected(self, skeleton: Skeleton, images: Array, box: Array) -> Skeleton:
        """That of `box`, from that of its mirror image. `images` holds the mirror image of each element."""
        elements, interpolation = images[skeleton.elements], skeleton.interpolation
        counts = self._quadrature.counts(_cut(box, skeleton.axis, SLICES), elements)
        return skeleton._replace(
            elements=elements,
            expand=skeleton.expand[images],
            interpolation=interpolation._replace(order=images[interpolation.order]),
            starts=skeleton.starts[images],
            counts=counts,
            rules=self.rules(elements, counts),
        )

    def rules(self, elements: Array, counts: Array) -> Rules:
        return self._quadrature.table.rules(elements, run_counts(counts))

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


class _Subarray(NamedTuple):
    hubs: Array
    others: Array
    weights: Array  # (hub, other)


def _subarrays(chosen: Array, fitted: Array, checked: Array, allowed: Array, sizes: Array) -> list[_Subarray]:
    """Runs of elements, from their responses (element, coordinate) to the fitted and the checking proxies.

    Those are in units of their `sizes`, as are the errors `allowed` (element, fitted or checking).
    """
    (count, rank), subarrays, first = fitted.shape, [], 0
    rows = np.zeros((count, 2, -(-rank // LANES) * LANES))
    rows[:, 0, :rank], rows[:, 1, :rank] = fitted, checked
    is_hub, spare = np.zeros(count, bool), 0
    is_hub[chosen] = True
    while first < count:
        # A run that has too few `spare` elements for its new hubs is tried again, longer.
        free = first + np.flatnonzero(~is_hub[first:])
        last = free[_SUBARRAY + spare] if _SUBARRAY + spare < len(free) else count
        shares, pivots, run = np.zeros((last - first, rank)), np.empty(rank, np.int64), slice(first, last)
        used = _choose_hubs(
            rows[run].copy(), allowed[run], is_hub[run], np.empty_like(rows[0]), shares, pivots
        )
        pivots, is_other = pivots[:used], ~is_hub[run]
        spare = int(is_other[pivots].sum())
        is_other[pivots] = False
        own = np.flatnonzero(is_other)[:_SUBARRAY]
        if len(own) == _SUBARRAY or last == count:
            hubs, others = first + pivots, first + own
            weights = np.linalg.solve(shares[pivots, :used].T, shares[own, :used].T)
            subarrays.append(_Subarray(hubs, others, weights * sizes[others] / sizes[hubs, None]))
            is_hub[hubs], first = True, others[-1] + 1 if len(own) == _SUBARRAY else count
    return subarrays


def _interpolation(chosen: Array, expand: Array, subarrays: list[_Subarray]) -> Interpolation:
    others = np.concatenate([subarray.others for subarray in subarrays])
    outside = np.delete(np.arange(len(expand)), np.concatenate([chosen, others]))
    order = np.concatenate([chosen, outside, others])
    places = np.argsort(order)
    blocks = [
        (places[hubs], weights[:, first : first + ROWS])
        for hubs, targets, weights in (_Subarray(chosen, outside, expand[outside].T), *subarrays)
        for first in range(0, len(targets), ROWS)
    ]
    bounds = np.cumsum([0, *(len(hubs) for hubs, _ in blocks)])
    sources, packed = np.empty(bounds[-1], np.int64), np.zeros((bounds[-1], ROWS), expand.dtype)
    for (hubs, weights), first, last in zip(blocks, bounds[:-1], bounds[1:], strict=True):
        sources[first:last], packed[first:last, : weights.shape[1]] = hubs, weights
    return Interpolation(order, len(order) - len(others), bounds, sources, packed)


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


@kernel
def _choose_hubs(
    rows: Array, allowed: Array, is_hub: Array, unit: Array, shares: Array, pivots: Array
) -> int:
    """Pivoted Gram-Schmidt on the fitted parts of `rows`, until both parts of each are as small as allowed.

    It prefers hubs, but not by so much that the weights would amplify rounding. Returns the rank.
    """
    for rank in range(len(pivots)):
        pivot, most, enough = 0, 0.0, True
        for e in range(len(rows)):
            fitted, checked = np.sqrt(_dot(rows[e, 0], rows[e, 0])), np.sqrt(_dot(rows[e, 1], rows[e, 1]))
            enough &= is_hub[e] or (fitted <= allowed[e, 0] and checked <= allowed[e, 1])
            merit = _HUB_PREFERENCE * fitted if is_hub[e] else fitted
            if merit > most:
                pivot, most = e, merit
        if enough:
            return rank
        pivots[rank], scale = pivot, 1 / np.sqrt(_dot(rows[pivot, 0], rows[pivot, 0]))
        for n in range(0, unit.size, LANES):
            store(unit, n, load(rows[pivot], n, LANES) * scale)
        for e in range(len(rows)):
            shares[e, rank] = share = _dot(rows[e, 0], unit[0])
            for n in range(0, unit.size, LANES):
                store(rows[e], n, fma(load(unit, n, LANES), -share, load(rows[e], n, LANES)))
    return len(pivots)


@stage
def _dot(a: Array, b: Array) -> float:
    lanes = like(a, 0, LANES)
    for n in range(0, len(a), LANES):
        lanes = fma(load(a, n, LANES), load(b, n, LANES), lanes)
    return total(lanes)
