"""Named apodizations over a surface. All are smooth, so Gauss quadrature keeps its rate on them."""

from dataclasses import dataclass

import numpy as np

from sirfarm.model.checks import Array

# The coefficients of cos(kπs/2), with s from −1 at one edge to 1 at the other.
_SERIES = {
    "cosine": (0, 1),
    "hann": (0.5, 0, 0.5),
    "hamming": (0.54, 0, 0.46),
    "blackman": (0.42, 0, 0.5, 0, 0.08),
}


@dataclass(frozen=True)
class SurfaceWindow:
    """The product of a window along x, one along y and one along the distance from the middle."""

    names: tuple[str | None, ...]
    middle: Array
    reaches: Array

    @classmethod
    def over(cls, outline: Array, x: str | None, y: str | None, radial: str | None) -> "SurfaceWindow":
        """Windows that end at the outermost of the points in `outline`, seen along z."""
        middle = (outline[:, :2].min(0) + outline[:, :2].max(0)) / 2
        return cls((x, y, radial), middle, np.maximum(_distances(outline, middle).max(1), 1e-12))

    def __call__(self, points: Array) -> Array:
        weights = np.ones(len(points))
        for name, s in zip(self.names, _distances(points, self.middle) / self.reaches[:, None], strict=True):
            if name is not None:
                weights *= sum(term * np.cos(k * np.pi / 2 * s) for k, term in enumerate(_SERIES[name]))
        return weights


def _distances(points: Array, middle: Array) -> Array:
    x, y = abs(points[:, :2] - middle).T
    return np.array([x, y, np.hypot(x, y)])
