"""The factor that turns each pixel's sum into its value."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.ndimage import distance_transform_edt

from sirfarm.errors import InputError
from sirfarm.imaging.das_plan import Plan
from sirfarm.imaging.response import Response, Speckle, unsupported
from sirfarm.model.checks import Array

Gain = Literal["point", "speckle", "none"]

_ACROSS, _ALONG = 5, 4  # wavelengths between the nodes at which the level is predicted
_GROWTH = 0.07  # of the depth: the spacing of deep nodes
_MAX_NODES = 4000
SPECKLE_REACH = 0.5  # speckle stays level down to this share of the weight at which a point fades
_MAX_CORRECTION = 4.0  # of a point's level: more would only brighten the clutter beside a beam
_SEEN = 0.05  # a node that has faded below this takes the level of the nearest other


def pixel_gains(gain: Gain, response: Response, axes: list[Array]) -> Callable[[Array, Array], Array]:
    """The gains as a function of flat indices into the grid (z, x, y), and of those pixels' sums."""
    plan, reason = response.plan, unsupported(response.probe)
    if gain == "speckle" and reason:
        raise InputError(f'gain is "speckle", which does not support {reason}. Use "point".')
    reach, by_range, corrections = 1.0, plan.gains, None
    if gain == "none":
        by_range = np.ones_like(by_range)
    elif gain == "speckle":
        reach = SPECKLE_REACH
        corrections = _corrections(gain, response, axes, reach).ravel()
    elif not reason:
        by_range = by_range / response.downshift(plan.ranges)
        if plan.focused:  # apertures and overlaps vary across the image, which no function of range describes
            corrections = _corrections(gain, replace(response, speckle=Speckle()), axes, reach).ravel()
            corrections = np.minimum(corrections, _MAX_CORRECTION) ** plan.focused

    def gains(pixels: Array, sums: Array) -> Array:
        values = plan.share * fade(plan, sums, reach) / (sums[0] * sums[2]).clip(1e-12)
        values *= _by_range(plan, by_range, sums)
        return (values if corrections is None else values * corrections[pixels]).astype(np.float32)

    return gains


def _by_range(plan: Plan, table: Array, sums: Array) -> Array:
    return np.interp(sums[1] / np.maximum(sums[0], 1e-6), plan.ranges, table)


def fade(plan: Plan, sums: Array, reach: float) -> Array:
    """1 where a pixel has enough weight. Clutter sinks only as the root of the weight, hence the square."""
    received, sent = (
        np.minimum(weights / (reach * _by_range(plan, least, sums)).clip(1e-6), 1)
        for weights, least in zip(sums[::2], plan.least, strict=True)
    )
    return (received * sent) ** 2


def _corrections(gain: Gain, response: Response, axes: list[Array], reach: float) -> Array:
    """The factors (z, x, y) on the gain by range that bring the predicted level to 1."""
    nodes = _nodes(response, axes)
    z, x, y = np.meshgrid(*nodes, indexing="ij")
    levels = response.levels(np.c_[x.ravel(), y.ravel(), z.ravel()])
    level = levels.speckle if gain == "speckle" else levels.point
    logs = -np.log((level * _by_range(response.plan, response.plan.gains, levels.sums)).clip(1e-12))
    logs, unseen = logs.reshape(z.shape), fade(response.plan, levels.sums, reach).reshape(z.shape) < _SEEN
    if unseen.all():
        logs = np.zeros_like(logs)
    elif unseen.any():
        logs = logs[tuple(distance_transform_edt(unseen, return_distances=False, return_indices=True))]
    for axis, (own, pixels) in enumerate(zip(nodes, axes, strict=True)):
        places = np.interp(pixels, own, np.arange(len(own)))
        below = places.astype(int)
        first, second = (logs.take(below + n, axis, mode="clip") for n in (0, 1))
        logs = first + (second - first) * (places - below).reshape(-1, *[1] * (2 - axis))
    return np.exp(logs)


def _nodes(response: Response, axes: list[Array]) -> list[Array]:
    """Axes z, x and y that span the pixels, and are as coarse as the level allows."""
    wavelength, legs = response.wavelength, response.plan.transmit_legs
    across = (_ACROSS if response.is_row else _ACROSS / 2) * wavelength
    most = _MAX_NODES if response.is_row else _MAX_NODES // 10
    if response.plan.focused and response.is_row:  # the level ripples between lines that lie far apart
        across, most = min(across, float(np.median(legs["waist"][:, 0])) / 2), 2 * most
        if len(legs) * across > np.ptp(legs["origin"][:, 0]) > 0:  # the lines overlap well
            across = _ACROSS * wavelength
    knee = _ALONG * wavelength / _GROWTH
    ends = [np.arcsinh(axes[0] / knee) / _GROWTH, axes[1] / across, axes[2] / across]
    counts = np.array([min(np.ptp(own) + 2, len(own)) for own in ends])
    excess = max(counts.prod() / most, 1) ** (1 / max((counts > 2).sum(), 1))
    counts = np.maximum(counts / excess, np.minimum(counts, 2)).astype(int)
    z, x, y = (np.linspace(own.min(), own.max(), n) for own, n in zip(ends, counts, strict=True))
    return [knee * np.sinh(z * _GROWTH), x * across, y * across]
