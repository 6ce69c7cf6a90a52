"""Which samples a report reads. Their number does not grow with the store."""

from collections.abc import Iterable

import numpy as np

from sirfarm.data.format.array_metadata import SampleArray

_BUDGET_BYTES = 128 * 2**20  # per section of the page
_RUNS = 32


def affordable(arrays: Iterable[SampleArray], minimum: int, maximum: int) -> int:
    """The number of samples of which one frame of these arrays fits the budget."""
    size = sum(a.sample_bytes // (a.shape[0] if a.dimensions[:1] == ("frame",) else 1) for a in arrays)
    return int(np.clip(_BUDGET_BYTES // max(size, 1), minimum, maximum))


def evenly(samples: np.ndarray, count: int) -> list[int]:
    """At most `count` of the samples, from the first to the last."""
    return samples[np.linspace(0, len(samples) - 1, min(count, len(samples))).round().astype(int)].tolist()


def in_runs(samples: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the samples, in evenly spaced runs, since neighbours share their chunks."""
    if len(samples) <= count:
        return samples
    return np.concatenate([part[: count // _RUNS] for part in np.array_split(samples, _RUNS)])
