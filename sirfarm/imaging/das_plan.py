"""What each pixel takes from each transmit and receiver, for any kernel to sum."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import fresnel

from sirfarm.errors import InputError
from sirfarm.imaging.travel_paths import element_legs, follow, natural_f_number
from sirfarm.imaging.wavefronts import Wave, find_waves, wave_legs
from sirfarm.model.checks import Array
from sirfarm.model.probe import UNIT_DISTANCE, Probe
from sirfarm.model.pulse import Pulse
from sirfarm.model.surface import Surface
from sirfarm.model.transmits import Transmits

TransmitModel = Literal["auto", "wavefront", "refocused"]

_WEAK = 0.2  # of the largest RMS weight: undoing a weaker element's weight would amplify crosstalk
BLOCK = 256  # pixels that lie together, and share their tables of delays
FRAMES = 16  # that a CPU sums side by side
_DEPTH_WEIGHT = 2.1  # a step in depth changes a delay about this much more than a step across
_MIN_SHARE = 0.5  # of the weight on the axis: what is left under the end of a row, or at a beam's edge


@dataclass(frozen=True)
class Plan:
    """`route` says what the transmit legs are.

    "waves": the chosen transmits. "mixed": the `firing` elements, whose echoes are weighted sums of the
    transmits. "refocused": those elements too, where the sums need delays or filters of their own.
    """

    route: Literal["waves", "mixed", "refocused"]
    chosen: Array
    firing: Array
    transmit_legs: Array
    receive_legs: Array
    columns: Array  # of the RF, in the order of the receive legs
    folded: bool  # whether the pair (i, j) carries (j, i) too, so that only j ≥ i is summed
    strengths: Array  # what each wave's echoes are divided by
    ranges: Array
    gains: Array  # for a pixel at each of these mean distances from its receivers
    least: Array  # (2, range): the weights, received and sent, below which it fades
    focused: float  # the share of the waves that converge
    reception: (
        Array | None
    )  # for a moving aperture: the share of (transmit leg, receive leg) that was recorded
    share: float = 1.0  # of the image


def make_plans(
    probe: Probe,
    pulse: Pulse,
    transmits: Transmits,
    chosen: Array,
    sound_speed: float,
    f_number: float | None,
    window: str,
    model: TransmitModel = "auto",
) -> list[Plan]:
    """One plan, or two whose images are blended where the transmits are only roughly single waves."""
    wavelength = sound_speed / pulse.center_frequency
    elements = element_legs(
        probe, natural_f_number(probe, wavelength) if f_number is None else f_number, window
    )
    waveforms = np.broadcast_to(pulse._index, transmits.delays.shape)[chosen]
    waves: list[Wave] = []
    share = 0.0
    if model != "refocused" and not np.ptp(waveforms, axis=1).any():
        waves, share = find_waves(elements, transmits, chosen, sound_speed, wavelength, model == "wavefront")
    if model == "wavefront" and not waves:
        raise InputError(
            'transmit_model is "wavefront", but rings, crossed strips that fire together, elements that '
            'surround the medium and elements with different waveforms make no single wave. Use "auto".'
        )
    return [
        replace(_plan(probe, pulse, transmits, chosen, sound_speed, elements, own), share=part)
        for own, part in ((waves, share), ([], 1 - share))
        if part
    ]


def _plan(
    probe: Probe,
    pulse: Pulse,
    transmits: Transmits,
    chosen: Array,
    sound_speed: float,
    elements: Array,
    waves: list[Wave],
) -> Plan:
    wavelength = sound_speed / pulse.center_frequency
    chosen = np.array([wave.transmit for wave in waves]) if waves else chosen
    weights = transmits.apodization[chosen]
    energies = ((weights / abs(weights).max()) ** 2).sum(0)
    shares = np.minimum(energies / (_WEAK**2 * energies.max()), 1) ** 2
    pooled = transmits._pooled.receivers
    firing, columns = np.flatnonzero(shares > 1e-24), np.argsort(pooled)
    receivers = pooled[columns]
    ranges = np.geomspace(wavelength, 1e4 * wavelength, 96)
    sent, heard = (_element_echo(probe, group, pulse, sound_speed, ranges) for group in (firing, receivers))
    strengths = np.copysign(np.maximum(abs(weights.sum(1)), abs(weights).sum(1) / 2), weights.sum(1))
    route: Literal["waves", "mixed", "refocused"]
    if waves:
        route, legs = "waves", wave_legs(waves, wavelength)
        sent = sent * np.average([_coherence(wave, wavelength, ranges) for wave in waves], 0, legs["share"])
    else:
        waveforms = np.broadcast_to(pulse._index, transmits.delays.shape)[chosen]
        together = not transmits.delays[chosen][weights != 0].any() and not np.ptp(waveforms)
        route, legs = "mixed" if together else "refocused", elements[firing]
        legs["share"] = shares[firing]
    folded = route == "mixed" and np.array_equal(firing, receivers) and bool((legs["share"] == 1).all())
    gains = 1 / (sent * heard)
    listening = aperture = elements[receivers]
    reception = None
    if transmits.receivers.ndim == 2:
        reception = np.zeros((len(chosen), len(receivers)))
        np.put_along_axis(reception, transmits._columns[chosen], 1, 1)
        aperture = listening[reception[len(chosen) // 2] > 0]
        if not waves:
            powers = (weights[:, firing] / abs(weights).max()) ** 2
            reception = (powers / powers.sum(0)).T @ reception
    least_sent = np.full_like(ranges, _MIN_SHARE) if waves else _least_weight(legs, ranges)
    least = np.stack([_least_weight(aperture, ranges), least_sent])
    focused = float(np.average([wave.sign < 0 for wave in waves], 0, legs["share"])) if waves else 0.0
    return Plan(
        route,
        chosen,
        firing,
        legs,
        listening,
        columns,
        folded,
        strengths,
        ranges,
        gains,
        least,
        focused,
        reception,
    )


def pixel_blocks(axes: list[Array]) -> tuple[Array, Array]:
    """For a grid (z, x, y), the `pixel_order` and those pixels (xyz, block, pixel)."""
    order = pixel_order(axes)
    z, x, y = np.meshgrid(*(axis.astype(np.float32) for axis in axes), indexing="ij")
    return order, np.stack([each.ravel()[order] for each in (x, y, z)]).reshape(3, -1, BLOCK)


def pixel_order(axes: list[Array]) -> Array:
    """Flat indices of the pixels (z, …) in whole blocks, with each aligned run of 2ⁿ as compact as can be.

    Blocks that overhang the grid repeat its last pixels.
    """
    sizes = np.array([len(axis) for axis in axes])
    steps = np.array([np.ptp(axis) / max(len(axis) - 1, 1) for axis in axes])
    steps[0] *= _DEPTH_WEIGHT
    sides, within = np.ones(len(axes), int), np.zeros((1, len(axes)), int)
    while len(within) < BLOCK:
        axis = np.where(sides < sizes, sides * steps, np.inf).argmin()
        within = np.concatenate([within, within + sides * (np.arange(len(axes)) == axis)])
        sides[axis] *= 2
    corners = np.meshgrid(
        *(np.arange(0, size, side) for size, side in zip(sizes, sides, strict=True)), indexing="ij"
    )
    indices = tuple(corner.reshape(-1, 1) + own for corner, own in zip(corners, within.T, strict=True))
    return np.ravel_multi_index(indices, tuple(sizes), mode="clip").ravel()


def _least_weight(legs: Array, ranges: Array) -> Array:
    """A share of the elements' summed weight on the middle one's axis, at each mean distance from them.

    A mean of few elements cancels little clutter, so a pixel with less weight than this fades instead.
    """
    center = np.average(legs["origin"], 0, legs["share"])
    middle = legs[np.linalg.norm(legs["origin"] - center, axis=1).argmin()]
    paths, weights = follow(legs, middle["origin"] + ranges[:, None] * middle["frame"][2])
    totals = weights.sum(1)
    distances = np.maximum.accumulate((weights * paths).sum(1) / np.maximum(totals, 1e-6))
    return _MIN_SHARE * np.interp(ranges, distances, totals)


def _coherence(wave: Wave, wavelength: float, ranges: Array) -> Array:
    """The share of its elements' summed strength that a wave has at each range, from Fresnel numbers."""
    offsets, presence = wave.aperture.centers - wave.aperture.middle, wave.aperture.presence
    squared_widths = 12 * np.linalg.eigvalsh(offsets.T * presence @ offsets / presence.sum())[1:, None]
    if squared_widths[0] < 0.1 * squared_widths[1]:  # the bulge of a convex row is no second dimension
        squared_widths = squared_widths[1:]
    numbers = squared_widths * (1 / ranges + wave.curvature) / wavelength
    return ((1 + numbers**2) ** -0.25).prod(0)


def paraboloid(surface: Surface) -> tuple[Array, Array]:
    """The widths and curvatures, along its own x and y, of the rectangular paraboloid like a surface."""
    offsets, shares = surface._nodes.points - surface._centroid, surface._nodes.areas / surface.area
    squares, roots = offsets[:, :2] ** 2, np.sqrt(shares)
    terms = np.c_[squares / 2, np.ones(len(shares))] * roots[:, None]
    return np.sqrt(12 * shares @ squares), np.linalg.lstsq(terms, offsets @ surface._normal * roots)[0][:2]


def element_focus(surface: Surface, wavelengths: Array, ranges: Array) -> Array:
    """The field (wavelength, range) on an element's axis, over that of a point source of the same area."""
    widths, curvatures = paraboloid(surface)
    detours = widths[:, None] ** 2 / 2 * abs(1 / ranges - curvatures[:, None])  # each direction is a slit
    edges = np.sqrt(np.multiply.outer(1 / wavelengths, detours)) + 1e-6
    return (np.hypot(*fresnel(edges)) / edges).prod(1)


def mean_focus(surface: Surface, pulse: Pulse, sound_speed: float, ranges: Array) -> Array:
    """The mean of `element_focus` over the pulse's nominal band."""
    frequencies = pulse.center_frequency * (1 + pulse.bandwidth * np.linspace(-0.45, 0.45, 9))
    return element_focus(surface, sound_speed / frequencies, ranges).mean(0)


def _element_echo(probe: Probe, group: Array, pulse: Pulse, sound_speed: float, ranges: Array) -> Array:
    """The one-way strength of the group's middle element at each range on its axis."""
    focus = mean_focus(probe.surfaces[group[len(group) // 2]], pulse, sound_speed, ranges)
    return focus * UNIT_DISTANCE / ranges * probe.areas[group].mean() / probe.areas.mean()
