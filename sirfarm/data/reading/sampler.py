"""Assigning samples to splits, and shuffling them into the batches of an epoch.

Both use explicit integer arithmetic, so that no release of NumPy can change them.
"""

import math
from collections.abc import Sequence

import numpy as np

from sirfarm.errors import InputError

SPLITS = ("train", "validation", "test")

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio


def in_split(samples: np.ndarray, split: str, shares: Sequence[float]) -> np.ndarray:
    """Multiples of the golden ratio spread evenly over [0, 1), so the shares hold at any size."""
    if split not in SPLITS:
        raise InputError(f"split is {split!r}. Give one of: {', '.join(SPLITS)}.")
    if np.shape(shares) != (3,) or min(shares) < 0 or not math.isclose(sum(shares), 1, abs_tol=1e-6):
        raise InputError(f"shares is {shares!r}. Give three that add up to 1, such as (0.8, 0.1, 0.1).")
    points = (samples.astype(np.uint64) * _GOLDEN >> np.uint64(11)) / 2**53
    ends = np.cumsum(shares)
    return np.searchsorted(ends / ends[-1], points, side="right") == SPLITS.index(split)


def shuffled(samples: np.ndarray, seed: int, epoch: int) -> np.ndarray:
    """Sorted by the SplitMix64 sequence that the seed and the epoch start."""
    state = np.random.SeedSequence(seed, spawn_key=(epoch,)).generate_state(1, np.uint64)
    keys = state + np.arange(len(samples), dtype=np.uint64) * _GOLDEN
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        keys = (keys ^ keys >> np.uint64(shift)) * np.uint64(factor)
    return samples[np.argsort(keys)]


def steps_of(samples: int, batch_size: int, world_size: int, drop_last: bool) -> int:
    """The number of batches that every rank gets. A last, short one needs a sample for each rank."""
    full, left = divmod(samples, batch_size * world_size)
    return full + (left >= world_size and not drop_last)
