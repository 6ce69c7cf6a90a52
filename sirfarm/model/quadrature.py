"""Quadrature rules on [−1, 1], and the nodes that they put on a patch."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_legendre

from sirfarm.model.checks import Array
from sirfarm.model.patch import Patch

Rule = Callable[[int], tuple[Array, Array]]


class Nodes(NamedTuple):
    """Points (node, 3), unit normals (node, 3), and the area that each node stands for (node,)."""

    points: Array
    normals: Array
    areas: Array


@lru_cache(maxsize=512)
def gauss_legendre(count: int) -> tuple[Array, Array]:
    abscissae, weights = roots_legendre(count)
    return abscissae, weights


def patch_nodes(patch: Patch, counts: tuple[int, int], rule: Rule = gauss_legendre) -> Nodes:
    """The tensor product of a rule with `counts` nodes along u and v."""
    (u, weights_u), (v, weights_v) = rule(int(counts[0])), rule(int(counts[1]))
    points, cross = patch.evaluate(u, v)
    jacobian = np.linalg.norm(cross, axis=-1)
    normals = cross / np.where(jacobian > 0, jacobian, 1)[..., None]
    areas = jacobian * weights_u[:, None] * weights_v
    return Nodes(points.reshape(-1, 3), normals.reshape(-1, 3), areas.ravel())


def joined(parts: list[Nodes]) -> Nodes:
    return Nodes(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
