"""Quadrature rules on [−1, 1], and the nodes that they put on a patch."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import eval_legendre, roots_jacobi, roots_legendre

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


@lru_cache(maxsize=64)
def lobatto(count: int) -> tuple[Array, Array]:
    abscissae = np.r_[-1.0, roots_jacobi(count - 2, 1, 1)[0] if count > 2 else [], 1.0]
    return abscissae, 2 / (count * (count - 1) * eval_legendre(count - 1, abscissae) ** 2)


def midpoint(count: int) -> tuple[Array, Array]:
    return (2 * np.arange(count) + 1) / count - 1, np.full(count, 2 / count)


def trapezoid(count: int) -> tuple[Array, Array]:
    return np.linspace(-1, 1, count), np.r_[1, np.full(count - 2, 2), 1] / (count - 1)


def simpson(count: int) -> tuple[Array, Array]:
    """For an odd count."""
    return np.linspace(-1, 1, count), np.r_[1, np.resize([4, 2], count - 2), 1] * 2 / (3 * (count - 1))


class Family(NamedTuple):
    """A rule, the counts that it takes, and how fast it converges.

    With evenly spaced nodes, a wave that turns by θ between two is off by θ^order / divisor.
    The Gaussian rules converge faster than any power, and have order 0.
    """

    rule: Rule
    fewest: int
    odd: bool = False
    order: int = 0
    divisor: float = 1.0


FAMILIES = {
    "gauss-legendre": Family(gauss_legendre, 1),
    "lobatto": Family(lobatto, 2),
    "midpoint": Family(midpoint, 1, order=2, divisor=24),
    "trapezoid": Family(trapezoid, 2, order=2, divisor=12),
    "simpson": Family(simpson, 3, odd=True, order=4, divisor=180),
}


def paper_counts(patch: Patch, spacing: float) -> Array:
    """The paper's rule: along u and v, the least odd count that leaves at most `spacing` for each gap."""
    return (np.ceil(patch.lengths / spacing).astype(np.int64) + 1) | 1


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
