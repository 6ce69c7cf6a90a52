"""Elements' responses at points: the spectra of their SIRs, times factors interpolated on a layer's grid."""

from typing import NamedTuple

from sirfarm.engine.cpu.complex_vectors import HALF, WIDTH, product, scaled
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.moments import Series, sir_terms
from sirfarm.engine.cpu.sirs import GROUP, Scene
from sirfarm.engine.cpu.vectors import fma, item, joined, like, load, maximum, minimum, prefetch, store
from sirfarm.model.checks import Array

TAPS = 4  # of the interpolation along u and along v


class Stencils(NamedTuple):
    """Where points lie in a layer's grid."""

    corners: Array  # (point,): the first node, as row · columns + column
    weights: Array  # (point, 2, tap): along v, and along u


class Sirs(NamedTuple):
    """Of some elements at whole groups of points, as series. The tables are for one chunk."""

    terms: Array
    places: Array  # (slot, group, 3): where its terms begin, their row in `waves`, and their count
    delays: Array  # (slot, group, point): places in `phases`
    waves: Array  # (term, frequency)
    phases: Array  # (time, sign, vector): a delay, times 1 or i
    gains: Array  # (point, frequency), or empty


@kernel
def fill_stencils(places: Array, origin: Array, spacing: Array, sizes: Array, out: Stencils) -> None:
    """Of cubic interpolation, for `places` (point, vu…). Those outside the grid get its edge."""
    for point in range(len(places)):
        corner = 0
        for axis in range(2):
            node = min(max((places[point, axis] - origin[axis]) / spacing[axis], 0), sizes[axis] - 1)
            first = min(max(int(node) - 1, 0), sizes[axis] - TAPS)
            a, corner, weights = node - first, corner * sizes[1] + first, out.weights[point, axis]
            b, c, d = a - 1, a - 2, a - 3
            weights[0], weights[1] = b * c * d * (-1 / 6), a * c * d * 0.5
            weights[2], weights[3] = a * b * d * -0.5, a * b * c * (1 / 6)
        out.corners[point] = corner


@kernel
def fill_series(scene: Scene, signs: Array, origins: Array, series: Series, out: Sirs) -> None:
    """The terms, places and delays. `signs` is 1 where a point's amplitude is negative."""
    at, last = 0, len(out.phases) - 1
    for slot in range(len(origins)):
        for group in range(out.places.shape[1]):
            point, own = group * GROUP, out.places[slot, group]
            own[0] = at
            own[1], own[2], middle, _, _ = sir_terms(
                scene, point, point // scene.shared, slot, origins[slot], series, out.terms, at
            )
            times = minimum(maximum(middle, 0), last)
            store(out.delays[slot], point, fma(times, 2, load(signs, point, GROUP)) * WIDTH)
            at += own[2] * GROUP


@kernel
def fill_responses(
    sirs: Sirs, first: int, count: int, factors: Array, elements: Array, stencils: Stencils, out: Array
) -> None:
    """Fill `out` (slot, point, vector) for `count` points from `first` on. Without factors, Φ is 1."""
    for slot in range(len(elements)):
        for point in range(0, count, GROUP):
            _group_spectra(sirs, slot, first + point, out[slot, point:])
        if len(factors):
            _modulate(out[slot], factors, elements, slot, stencils, first, count)


@kernel
def modulate(spectra: Array, factors: Array, elements: Array, stencils: Stencils) -> None:
    """Multiply `spectra` (slot, point, vector) by Φ."""
    for slot in range(len(elements)):
        _modulate(spectra[slot], factors, elements, slot, stencils, 0, spectra.shape[1])


@stage
def _group_spectra(sirs: Sirs, slot: int, first: int, out: Array) -> None:
    terms, waves, number = sirs.terms, sirs.waves, slot * sirs.places.shape[1] + first // GROUP
    begin, row, count = (
        item(sirs.places, 3 * number),
        item(sirs.places, 3 * number + 1),
        item(sirs.places, 3 * number + 2),
    )
    for lane in range(0, GROUP, 4):
        re_a = im_a = re_b = im_b = re_c = im_c = re_d = im_d = like(out, 0, HALF)
        for j in range(0, count, 2):
            cosine, sine = load(waves, (row + j) * HALF, HALF), load(waves, (row + j + 1) * HALF, HALF)
            even, odd = begin + j * GROUP + lane, begin + j * GROUP + lane + GROUP
            re_a, im_a = fma(cosine, item(terms, even), re_a), fma(sine, item(terms, odd), im_a)
            re_b, im_b = fma(cosine, item(terms, even + 1), re_b), fma(sine, item(terms, odd + 1), im_b)
            re_c, im_c = fma(cosine, item(terms, even + 2), re_c), fma(sine, item(terms, odd + 2), im_c)
            re_d, im_d = fma(cosine, item(terms, even + 3), re_d), fma(sine, item(terms, odd + 3), im_d)
        _store_delayed(sirs, joined(re_a, im_a), number, first, lane, out)
        _store_delayed(sirs, joined(re_b, im_b), number, first, lane + 1, out)
        _store_delayed(sirs, joined(re_c, im_c), number, first, lane + 2, out)
        _store_delayed(sirs, joined(re_d, im_d), number, first, lane + 3, out)


@stage
def _store_delayed(sirs: Sirs, value: Array, number: int, first: int, lane: int, out: Array) -> None:
    value = product(value, load(sirs.phases, item(sirs.delays, number * GROUP + lane), WIDTH))
    if len(sirs.gains):
        value = scaled(value, load(sirs.gains, (first + lane) * HALF, HALF))
    store(out, lane * WIDTH, value)


@stage
def _modulate(
    spectra: Array, factors: Array, elements: Array, slot: int, stencils: Stencils, first: int, count: int
) -> None:
    """Meanwhile the next element's factors at these points come from memory."""
    (corners, weights), stride, size = stencils, factors.shape[2] * WIDTH, factors[0].size
    ahead = (elements[min(slot + 1, len(elements) - 1)] - elements[slot]) * size
    for point in range(first, first + count):
        node, value = elements[slot] * size + item(corners, point) * WIDTH, like(spectra, 0, WIDTH)
        for row in range(TAPS):
            prefetch(factors, node + ahead + row * stride + (point + row) % TAPS * WIDTH)
            line = load(factors, node + row * stride, WIDTH) * item(weights, (2 * point + 1) * TAPS)
            for column in range(1, TAPS):
                weight = item(weights, (2 * point + 1) * TAPS + column)
                line = fma(load(factors, node + row * stride + column * WIDTH, WIDTH), weight, line)
            value = fma(line, item(weights, 2 * point * TAPS + row), value)
        at = (point - first) * WIDTH
        store(spectra, at, product(value, load(spectra, at, WIDTH)))
