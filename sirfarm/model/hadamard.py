"""Hadamard matrices: Sylvester's, and Paley's where that needs fewer transmits."""

import math

import numpy as np
from scipy.linalg import hadamard

from sirfarm.model.checks import Array


def hadamard_order(least: int) -> int:
    """The lowest order, from `least` on, that `hadamard_matrix` can build."""
    return next(order for order in range(least, 2 * least + 1) if _core(order))


def hadamard_matrix(order: int) -> Array:
    """Of ±1, with orthogonal columns and a first row of ones."""
    core = _core(order)
    paley = np.ones((core, core), np.int8)
    if core > 1:
        numbers = np.arange(core - 1)
        signs = np.where(np.isin(numbers, numbers[1:] ** 2 % (core - 1)), 1, -1).astype(np.int8)
        paley[1:, 1:] = signs[numbers - numbers[:, None]]
    return np.kron(hadamard(order // core, np.int8), paley)


def _core(order: int) -> int:
    """The least factor that leaves a power of two and is 1, or Paley's: a prime 4k + 3, plus 1. Else 0."""
    core = order // (order & -order)
    while core <= order:
        if core == 1 or (core % 4 == 0 and all((core - 1) % k for k in range(2, math.isqrt(core - 1) + 1))):
            return core
        core *= 2
    return 0
