"""Which part of a boundary the probe hears, and how finely that part must be sampled.

A sheet that ends abruptly echoes from its edge. So every sheet fades out over a Fresnel zone.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from sirfarm.model.probe import Probe
from sirfarm.model.quadrature import joined, patch_nodes
from sirfarm.phantom.regions import Box
from sirfarm.phantom.sector import Sector, natural_fan

FADED = 1.35  # widths, at which `fade` is negligible

# The error of a mirror's echo from its sampling in elevation: if it is flat and smooth, if it is wavy or a
# little rough, and if most of its echo is diffuse.
_ERRORS = 0.02, 0.06, 0.15
_MAX_SOURCES = 1000
_DEPTH_FADE = 4  # wavelengths
_SHORT_ELEMENT = 4  # wavelengths: a shorter one forms no beam in elevation


def fade(ratios: np.ndarray) -> np.ndarray:
    """1 at 0, flat there, and 1/e at 1."""
    squares = np.minimum(abs(ratios), 4) ** 2
    return np.asarray(np.exp(-squares * squares * squares))


class Rows(NamedTuple):
    """The planes of constant y that sample a surface. Its echo fades at |y| = `width`, and at `slope`."""

    step: float
    width: float
    slope: float
    mirrored: bool  # whether the probe hears y and -y alike

    @property
    def places(self) -> np.ndarray:
        count = math.ceil(FADED * self.width / self.step - 0.5)
        return self.step * (np.arange(-count, count) + 0.5)


@dataclass(frozen=True, eq=False)
class Beam:
    """`band` holds the ends of the pulses' spectra, over the frequency that has this `wavelength`."""

    probe: Probe
    wavelength: float
    band: tuple[float, float]
    box: Box
    sector: Sector | None = None

    @property
    def spacing(self) -> float:
        """Of nodes in the plane. It keeps grating lobes out of the band, short of grazing angles."""
        return self.wavelength / (1.8 * self.band[1])

    @cached_property
    def _arc(self) -> tuple[float, float] | None:
        """The z of a convex face's centre of curvature, and its radius."""
        apex, centers = natural_fan(self.probe)[0], self.probe.centers
        return (apex, float(np.hypot(centers[:, 0], centers[:, 2] - apex).mean())) if apex < 0 else None

    def columns(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The place along the face, and the height above it."""
        if self._arc is None:
            return points[..., 0], points[..., 2] - self.probe.centers[:, 2].mean()
        (apex, radius), x = self._arc, points[..., 0]
        return radius * np.arctan2(x, points[..., 2] - apex), np.hypot(x, points[..., 2] - apex) - radius

    def points(self, along: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """The inverse of `columns`, in the plane y = 0."""
        if self._arc is None:
            x, z = along, heights + self.probe.centers[:, 2].mean()
        else:
            apex, radius = self._arc
            x, z = (
                (radius + heights) * np.sin(along / radius),
                apex + (radius + heights) * np.cos(along / radius),
            )
        return np.stack(np.broadcast_arrays(x, 0.0, z), axis=-1)

    def span(self, box: Box) -> tuple[float, float]:
        """The places along the face whose columns cross a box."""
        if self._arc is None:
            return float(box.low[0]), float(box.high[0])
        half = self._arc[1] * (natural_fan(self.probe)[1] / 2 + 0.1)
        return -half, half

    def fresnel(self, heights: np.ndarray | float) -> np.ndarray:
        """The width over which a sheet fades without an echo from its edge."""
        return np.asarray(np.sqrt(1.6 * self.wavelength * np.maximum(heights, _DEPTH_FADE * self.wavelength)))

    def reach(self, bottom: float, lean: float = 0.0) -> Box:
        """Outside this box, `weights` is negligible in the plane."""
        face, bottom = self.probe._face.bounds, bottom + _DEPTH_FADE * self.wavelength
        ends = [self.box.low[0], self.box.high[0], *face[:, 0], *(face[:, 0] - lean * bottom)]
        side = FADED * float(self.fresnel(bottom - face[0, 2]))
        return Box(np.array([min(ends) - side, 0, face[0, 2]]), np.array([max(ends) + side, 0, bottom]))

    def depth_weights(self, points: np.ndarray, bottom: float) -> np.ndarray:
        """0 at the face and below `bottom`, and 1 between."""
        above = np.clip((self.columns(points)[1] / self.wavelength - 1) / (_DEPTH_FADE - 1), 0, 1)
        below = np.clip((points[:, 2] - bottom) / (_DEPTH_FADE * self.wavelength), 0, 1)
        return np.asarray((np.sin(np.pi / 2 * above) * np.cos(np.pi / 2 * below)) ** 2)

    def side_weights(self, points: np.ndarray, lean: float = 0.0) -> np.ndarray:
        """1 across the box and the aperture, and where a plane that leans faces the aperture."""
        x, _, z = points.T
        left, right = self.probe._face.bounds[:, 0]
        beside = np.maximum(self.box.low[0] - x, x - self.box.high[0])
        if (sector := self.sector) is not None:
            half = sector.opening / 2
            beside = np.maximum(beside, abs(x) * math.cos(half) - (z - sector.apex) * math.sin(half))
        foot, stretch = x + lean * z, 1 + lean**2
        before, after = (
            np.minimum(left - x, (left - foot) / stretch),
            np.minimum(x - right, (foot - right) / stretch),
        )
        beside = np.minimum(beside, np.maximum(before, after))
        return fade(np.maximum(beside, 0) / self.fresnel(self.columns(points)[1]))

    def rows(
        self,
        nearest: float,
        farthest: float,
        bend: float | None = None,
        roughness: float = 0.0,
        *,
        wavy: bool = False,
    ) -> Rows:
        """For a surface between these heights. `bend` is its curvature along y, or None if it is straight."""
        wavelength = 2 ** (round(16 * math.log2(self.wavelength)) / 16)  # so that samples share the search
        phase = 4 * np.pi * roughness / wavelength
        error = _ERRORS[2 if phase > 1.2 else int(phase > 0.3 or wavy)]
        ends = np.log2(np.maximum([nearest, farthest], _DEPTH_FADE * wavelength) / 1e-3)
        depths = 1e-3 * 2 ** (np.arange(round(2 * ends[0]), round(2 * ends[1]) + 1) / 2)
        steps, widths, mirrored = zip(
            *(_sampling(self.probe, wavelength, self.band, d, error) for d in depths), strict=True
        )
        face, centers = self.probe._face.bounds[:, 1], self.probe.centers[:, 1]
        aside = float(abs(centers).max())
        if bend is not None and (aside > 1e-9 or np.ptp(face) < _SHORT_ELEMENT * wavelength):
            aside = max(aside, -self.box.low[1], self.box.high[1])
        angle = min(2 * aside / depths[0], 1)  # the sine at which elements see the sheet, beyond the search's
        slope, rate = math.inf, 1 / min(steps) + angle / self.spacing
        if bend is not None:
            seen = min(max(w / d for w, d in zip(widths, depths, strict=True)), 0.25)
            slope = min(math.sqrt(2 * wavelength * bend) + seen + angle, 1)
            rate += FADED * min(slope, bend * (max(widths) + aside) + seen / 2) / self.spacing
        return Rows(
            1 / min(rate, 2 / self.spacing),
            max(widths) + aside,
            slope,
            all(mirrored) and abs(centers).max() < 1e-9,
        )


@lru_cache(maxsize=256)
def _sampling(
    probe: Probe, wavelength: float, band: tuple[float, float], depth: float, error: float
) -> tuple[float, float, bool]:
    """The step and the width of the fewest rows that give the middle element the echo of a whole mirror."""
    middle = int(np.linalg.norm(probe.centers - probe.centers.mean(0), axis=1).argmin())
    surface, origin, turn = probe._face._elements[middle]
    nodes = joined([patch_nodes(p, _counts(p.lengths * band[1] / wavelength)) for p in surface._patches])
    sources = nodes.points @ turn.T + origin - probe.centers[middle]
    widest = 1.5 * np.ptp(sources[:, 1]) + 4 * math.sqrt(wavelength * depth)
    y = np.linspace(
        -FADED * widest, FADED * widest, 2 * math.ceil(FADED * widest * band[1] * 4 / wavelength) + 1
    )
    offsets = np.linspace(-1, 1, 15)
    numbers = 2 * np.pi / wavelength * (np.mean(band) + offsets * (band[1] - band[0]) / 2)
    distances = np.sqrt((y[:, None] - sources[:, 1]) ** 2 + sources[:, 0] ** 2 + (depth - sources[:, 2]) ** 2)
    excess, spreading = (distances - depth).astype(np.float32), (nodes.areas / distances).astype(np.float32)
    fields = np.array(
        [
            (np.cos(k * excess) * spreading).sum(1) - 1j * (np.sin(k * excess) * spreading).sum(1)
            for k in numbers.astype(np.float32)
        ]
    )
    echoes = fields**2 * (np.sqrt(numbers) / 16 ** (offsets**2))[:, None]
    exact = echoes @ fade(y / widest)
    mirrored = (
        len(set(probe.surfaces)) == 1 and abs(echoes - echoes[:, ::-1]).max() < 1e-3 * abs(echoes).max()
    )
    best = math.inf, wavelength / band[1] / 2, widest
    for stride in range(2, 2 * len(y) // 5, 2):  # even, so that the rows lie at odd multiples of half a step
        chosen = slice((len(y) // 2 + stride // 2) % stride, None, stride)
        widths = widest * 0.92 ** np.arange(36)
        sums = stride * echoes[:, chosen] @ fade(y[chosen, None] / widths)
        good = np.linalg.norm(sums - exact[:, None], axis=0) < error * np.linalg.norm(exact)
        if not (good := good[1:] & good[:-1]).any():  # a single good width may be luck
            break
        width = widths[1:][good][-1]
        best = min(best, (width / stride, stride * (y[1] - y[0]), width))
    return float(best[1]), float(best[2]), bool(mirrored)


def _counts(wavelengths: np.ndarray) -> tuple[int, int]:
    """Of the nodes on a patch with sides of these lengths. A narrow strip counts as a line."""
    counts = np.where(wavelengths < wavelengths.max() / 8, 1, 2 * wavelengths + 1)
    first, second = np.ceil(counts / max(np.sqrt(counts.prod() / _MAX_SOURCES), 1)).astype(int).tolist()
    return first, second
