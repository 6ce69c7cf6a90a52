"""The compiled sum of plane waves. A point's value does not depend on which others come with it."""

from typing import Any

import numpy as np

from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.vectors import LANES, floor, fma, item, like, load, store
from sirfarm.model.checks import Array

_WIDTH = 4 * LANES  # enough independent operations to hide their latency
_NODES = np.polynomial.chebyshev.chebpts1(32) / 2
_COSINE = np.polyfit(_NODES**2, np.cos(2 * np.pi * _NODES), 6).astype(np.float32)


def cosine_sums(vectors: Array, phases: Array, x: Array, y: Array, z: Array) -> Array:
    """Σ cos(vector · point + phase) at each point, in float32."""
    points = np.zeros((4, -(-len(x) // _WIDTH) * _WIDTH), np.float32)
    points[0, : len(x)], points[1, : len(x)], points[2, : len(x)] = x, y, z
    _sum((np.column_stack([vectors, phases]) / (2 * np.pi)).astype(np.float32, order="C"), points)
    return points[3, : len(x)]


@stage
def _cosine(turns: Any) -> Any:
    rest = turns - floor(turns + 0.5)
    square = rest * rest
    value = fma(square, _COSINE[0], _COSINE[1])
    for term in range(2, len(_COSINE)):
        value = fma(value, square, _COSINE[term])
    return value


@kernel
def _sum(waves: Array, points: Array) -> None:
    """`waves` count in turns. The sums go to the last row of `points`."""
    count = points.shape[1]
    for first in range(0, count, _WIDTH):
        total = like(points, 0, _WIDTH)
        for n in range(0, waves.size, 4):
            turns = like(points, item(waves, n + 3), _WIDTH)
            for axis in range(3):
                turns = fma(load(points, axis * count + first, _WIDTH), item(waves, n + axis), turns)
            total = total + _cosine(turns)
        store(points, 3 * count + first, total)
