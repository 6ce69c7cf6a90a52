"""Finding random places for shapes, clear of each other."""

from collections.abc import Callable, Sequence

import numpy as np

from sirfarm.phantom.regions import Solid, reach

# Given a generator, a shape's hull and a number, up to that many centres (centre, xyz) that it may take.
Proposer = Callable[[np.random.Generator, np.ndarray, int], np.ndarray]

_BATCHES = (4, 16, 64, 256, 512, 512, 512)  # of centres tried for one shape
_ROUNDS = 12
_SHAPES_IN_ALL_ROUNDS = 600
_MAX_MISSES = 20


def _hemisphere(count: int) -> np.ndarray:
    height, turn = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(turn), height, ring * np.sin(turn)])


IN_PLANE = np.array([[np.cos(angle), 0, np.sin(angle)] for angle in np.arange(32) * np.pi / 32])
_DIRECTIONS = np.vstack([_hemisphere(48), IN_PLANE])


def scatter(
    rng: np.random.Generator, hulls: np.ndarray, propose: Proposer, obstacles: Sequence[Solid] | None
) -> np.ndarray:
    """Centres (shape, xyz) for hulls (shape, 4, xyz), with NaN for those that find no room.

    With `obstacles`, even none, the shapes keep clear of those and of each other. The largest go first,
    and all begin again a few times if one is left over.
    """
    best = np.full((len(hulls), 3), np.nan)
    for _ in range(np.clip(_SHAPES_IN_ALL_ROUNDS // max(len(hulls), 1), 2, _ROUNDS)):
        centers = _one_round(rng, hulls, propose, obstacles)
        best = min(best, centers, key=lambda found: np.isnan(found).sum())
        if not np.isnan(best).any():
            break
    return best


def _one_round(
    rng: np.random.Generator, hulls: np.ndarray, propose: Proposer, obstacles: Sequence[Solid] | None
) -> np.ndarray:
    crowd, misses = _Crowd(hulls, obstacles or ()), 0
    for index in np.argsort(-crowd.halves[: len(hulls)].prod(axis=1), kind="stable"):
        for batch in _BATCHES:
            centers = propose(rng, hulls[index], batch)
            if obstacles is not None:
                centers = centers[crowd.has_room(index, centers)]
            if len(centers):
                crowd.centers[index] = centers[0]
                break
        else:
            misses += 1
            if misses == _MAX_MISSES:
                break
    return crowd.centers[: len(hulls)]


class _Crowd:
    """Shapes to be placed, then obstacles. One with a centre of NaN is in the way of none.

    Two convex hulls are apart if their shadows on some line are. Trying only some lines can waste a little
    room, but never lets two overlap.
    """

    def __init__(self, hulls: np.ndarray, obstacles: Sequence[Solid]) -> None:
        self.hulls = np.concatenate([hulls, *(solid.hull[None] for solid in obstacles)])
        self.centers = np.vstack([np.full((len(hulls), 3), np.nan), *(solid.center for solid in obstacles)])
        self.halves = reach(self.hulls, np.eye(3))
        self._reaches = reach(self.hulls, _DIRECTIONS)

    def has_room(self, index: int, centers: np.ndarray) -> np.ndarray:
        """Whether a shape would be clear of all others at each of some centres."""
        there = np.flatnonzero(~np.isnan(self.centers[:, 0]))
        near = np.ones((len(centers), len(there)), bool)
        for own, theirs, halves, half in zip(
            centers.T, self.centers.T, self.halves.T, self.halves[index], strict=True
        ):
            near &= np.abs(own[:, None] - theirs[there]) <= halves[there] + half
        tried, other = np.nonzero(near)
        other = there[other]
        gaps = centers[tried] - self.centers[other]
        shadows = np.abs(np.einsum("px,dx->pd", gaps, _DIRECTIONS))
        close = (shadows <= self._reaches[other] + self._reaches[index]).all(axis=1)
        tried, other, gaps = tried[close], other[close], gaps[close]
        if len(tried):
            tried = tried[~_apart(self.hulls[index], self.hulls[other], gaps)]
        return np.bincount(tried, minlength=len(centers)) == 0


def _apart(hull: np.ndarray, others: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Try the line between the centres, and those square to the axes of cylinders."""
    own, theirs = hull[3], others[:, 3]
    square = [np.cross(axis, np.cross(gaps, axis)) for axis in (own, theirs)]
    lines = np.stack([gaps, *square, np.cross(own, theirs)], axis=1)
    shadows = np.abs(np.einsum("px,pdx->pd", gaps, lines))
    return np.asarray((shadows > reach(hull, lines) + reach(others, lines)).any(axis=1))
