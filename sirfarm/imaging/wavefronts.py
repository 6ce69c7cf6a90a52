"""The plane or spherical wave that a transmit's delays make at the assumed sound speed.

Every threshold here is a ramp, so that an image is a continuous function of the delays and weights.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from sirfarm.imaging.travel_paths import POINT, VAST, blank_legs, frames
from sirfarm.model.checks import Array
from sirfarm.model.transmits import Transmits

_EXACT = 1e-3  # RMS misfit of the delays, in wavelengths
_MISFIT = 0.22, 0.16  # the same. Rounding to a clock of twice the centre frequency leaves 0.144
_NARROW = 4.5, 5  # wavelengths: the wave of a smaller aperture spreads, whatever its delays
_FAINT = 1e-3, 6e-3  # of the largest weight: a weaker element or transmit does not count
_ONE_SIGN = 0.6, 0.8  # |sum of the weights| over the sum of their magnitudes
_FEWEST = 3, 4  # elements: fewer fit a sphere whatever their delays
_WINDOW, _WIDER = "tukey50", 4 / 3  # so that the weight is a half at the beam's geometric edge
_FLOOR = 1e-3  # the weight outside an unfocused beam, where only its edge waves reach


@dataclass(frozen=True)
class Aperture:
    """The elements that fire in one transmit. `presence` falls from 1 to 0 as a weight vanishes."""

    centers: Array
    normal: Array
    paths: Array  # the delays, times the sound speed
    weights: Array  # in the fit; they sum to 1
    presence: Array

    @property
    def middle(self) -> Array:
        return self.presence @ self.centers / self.presence.sum()

    @property
    def outline(self) -> Array:
        """Points that span the aperture. Faint elements are moved toward its middle."""
        return self.middle + self.presence[:, None] * (self.centers - self.middle)

    def residual(self, paths: Array) -> tuple[float, float]:
        """The weighted mean and deviation of its own paths less these."""
        mean = self.weights @ (self.paths - paths)
        return float(mean), float(np.sqrt(self.weights @ (self.paths - paths - mean) ** 2))


@dataclass(frozen=True)
class Wave:
    """It passes `origin` after a path of `offset`. `sign` is 1 from a source, −1 to a focus, 0 if plane."""

    aperture: Aperture
    origin: Array
    axis: Array
    offset: float
    misfit: float
    sign: int
    share: float = 1.0  # its weight in the compound
    transmit: int = 0

    @property
    def curvature(self) -> float:
        """Of its front as it leaves the probe; positive where it spreads."""
        return self.sign / max(float(np.linalg.norm(self.origin - self.aperture.middle)), POINT)


def find_waves(
    elements: Array,
    transmits: Transmits,
    chosen: Array,
    sound_speed: float,
    wavelength: float,
    forced: bool = False,
) -> tuple[list[Wave], float]:
    """The waves of the chosen transmits, and how well waves describe them all, from 0 to 1.

    Unless `forced`, the search ends at the first transmit that makes no single wave.
    """
    waves, doubt, foci = [], 0.0, transmits._geometry.get("foci")
    peaks, built_in = abs(transmits.apodization[chosen]).max(1), bool(transmits._geometry)
    for k, peak, share in zip(chosen, peaks, _ramp(peaks / peaks.max(), *_FAINT), strict=True):
        if not share:
            continue
        weights = transmits.apodization[k] / peak
        presence = (weights != 0) * 1.0 if built_in else _ramp(abs(weights), *_FAINT)
        firing = presence > 0
        own, presence, strengths = elements[firing], presence[firing], (abs(weights) * presence)[firing]
        normal = presence @ own["frame"][:, 2] / presence.sum()
        if own["ring"].any() or np.ptp(own["half"], axis=0).any() or np.linalg.norm(normal) < 0.1:
            return [], 0.0  # rings, crossed strips, or elements all round the medium
        paths = transmits.delays[k, firing] * sound_speed
        aperture = Aperture(own["origin"].astype(float), normal, paths, strengths / strengths.sum(), presence)
        fits = _blend(_fits(aperture, None if foci is None else foci[k], wavelength), wavelength)
        quality = sum(wave.share * _quality(wave, wavelength, built_in) for wave in fits)
        quality *= float(_ramp(abs(weights.sum()) / abs(weights).sum(), *_ONE_SIGN))
        doubt = 0.0 if forced else max(doubt, share * (1 - quality))
        if doubt > 1 - 1e-9:
            return [], 0.0
        waves += [replace(wave, share=wave.share * share, transmit=int(k)) for wave in fits]
    return waves, 1.0 if doubt < 1e-9 else float(1 - doubt)


def _ramp(values: Array | float, zero: float, one: float) -> Array:
    return np.clip((np.asarray(values) - zero) / (one - zero), 0, 1)


def _quality(wave: Wave, wavelength: float, built_in: bool) -> float:
    width = np.linalg.norm(np.ptp(wave.aperture.outline, axis=0)) / wavelength
    if built_in:
        return float(wave.sign > 0 or width >= _NARROW[1])
    wide = 1 if wave.sign > 0 else _ramp(width, *_NARROW)
    enough = _ramp(wave.aperture.presence.sum(), *_FEWEST)
    return float(wide * enough * _ramp(wave.misfit / wavelength, *_MISFIT))


def wave_legs(waves: list[Wave], wavelength: float) -> Array:
    legs = blank_legs(len(waves), _WINDOW)
    foci = np.array([wave.origin for wave in waves if wave.sign < 0]).reshape(-1, 3)
    for leg, wave in zip(legs, waves, strict=True):
        frame = frames(wave.axis)
        local = (wave.aperture.outline - wave.origin) @ frame.T
        spread = np.ptp(local[:, :2], axis=0) > 1e-3 * wavelength
        leg["origin"], leg["frame"], leg["offset"], leg["share"] = wave.origin, frame, wave.offset, wave.share
        leg["half"] = np.where(spread | ~spread.any(), 0, VAST)  # a row of elements makes a cylinder
        if not wave.sign:
            waist = abs(local[:, :2]).max(0) + wavelength
            leg["depth"], leg["floor"] = VAST, _FLOOR
        else:
            slope = np.maximum((abs(local[:, :2]) / np.maximum(abs(local[:, 2:]), POINT)).max(0), 1e-3)
            leg["slope"], waist = _WIDER * slope, wavelength / (2 * slope)
            if wave.sign > 0:
                leg["floor"] = _FLOOR
            else:
                leg["depth"] = 0.4 * wavelength / slope.max() ** 2
                waist = np.maximum(waist, _line_spacing((foci - wave.origin) @ frame[:2].T, wavelength))
        leg["waist"] = np.where(spread, _WIDER * waist, VAST)
    return legs


def _line_spacing(offsets: Array, wavelength: float) -> float:
    """To the nearest focus of another line, so that no pixel between two lines is left out."""
    apart = np.linalg.norm(offsets, axis=1)
    distinct = _ramp(apart / wavelength, 0.1, 0.25)  # nearer foci lie on the same line
    return float((distinct * apart + (1 - distinct) * apart.max()).min())


def fit_wave(centers: Array, normal: Array, paths: Array, focus: Array | None, wavelength: float) -> Wave:
    """The simplest wave that fits equally weighted elements exactly, or else the one that fits best."""
    ones = np.ones(len(centers))
    aperture = Aperture(centers, normal, paths, ones / len(ones), ones)
    if len(centers) == 1:
        return Wave(aperture, centers[0], normal, float(paths[0]), 0.0, 1)
    return min(_fits(aperture, focus, wavelength), key=lambda wave: wave.misfit)


def _fits(aperture: Aperture, focus: Array | None, wavelength: float) -> list[Wave]:
    """The known sphere or a plane, if it fits exactly, or else the best plane and the best sphere."""
    exact = _EXACT * wavelength
    if focus is not None and (known := _sphere(aperture, focus)).misfit <= exact:
        return [known]
    if (plane := _plane(aperture)).misfit <= exact:
        return [plane]
    sphere = min((_sphere(aperture, point) for point in _sources(aperture)), key=lambda wave: wave.misfit)
    if sphere.misfit > exact:
        sphere = _refined(min(plane, sphere, key=lambda wave: wave.misfit), wavelength)
    return [plane, sphere]


def _blend(fits: list[Wave], wavelength: float) -> list[Wave]:
    """The plane, or the sphere if its curvature stands out from the misfit. Near that threshold, both."""
    if len(fits) == 1:
        return fits
    plane, sphere = fits
    bend = np.sqrt(max(plane.misfit**2 - sphere.misfit**2, 0))
    share = float(_ramp(bend / (sphere.misfit / 2 + 10 * _EXACT * wavelength), 1, 2))
    return [replace(wave, share=own) for wave, own in ((plane, 1 - share), (sphere, share)) if own]


def _directions(centers: Array, normal: Array) -> tuple[Array, Array]:
    """Unit rows along which the elements spread, and the part of the normal that is square to them."""
    _, extents, rows = np.linalg.svd(centers - centers.mean(0), full_matrices=False)
    spanned = rows[extents > 1e-5 * extents[0]]
    rest = normal - spanned.T @ (spanned @ normal)
    length = np.linalg.norm(rest)
    return spanned, rest / length if length > 1e-3 else np.zeros(3)


def _plane(aperture: Aperture) -> Wave:
    centers, normal, roots = aperture.centers, aperture.normal, np.sqrt(aperture.weights)
    spanned, rest = _directions(centers, normal)
    middle = aperture.weights @ centers
    terms = (centers - middle) @ spanned.T * roots[:, None]
    along = np.linalg.lstsq(terms, aperture.paths * roots)[0] @ spanned
    axis = along + rest * np.sqrt(max(1 - along @ along, 0))
    axis = axis if axis @ normal > 0 else normal
    axis = axis / np.linalg.norm(axis)
    if not rest.any() and aperture.residual(centers @ axis)[1] > POINT:
        # On a curved face, noise leaves the slope along the normal uncertain. Unit length fixes it.
        for _ in range(4):
            sides = frames(axis)[:2]
            terms = (centers - middle) @ sides.T * roots[:, None]
            turn = np.linalg.lstsq(terms, (aperture.paths - centers @ axis) * roots, rcond=1e-5)[0] @ sides
            axis = (axis + turn) / np.linalg.norm(axis + turn)
    frame = frames(axis)
    across = (aperture.outline - aperture.middle) @ frame[:2].T
    origin = aperture.middle + (across.min(0) + across.max(0)) / 2 @ frame[:2]
    return Wave(aperture, origin, axis, *aperture.residual((centers - origin) @ axis), 0)


def _sources(aperture: Aperture) -> list[Array]:
    """The points s that best meet (path − offset)² = |center − s|², which is linear once multiplied out."""
    weights, roots = aperture.weights, np.sqrt(aperture.weights)
    spanned, rest = _directions(aperture.centers, aperture.normal)
    middle, paths = weights @ aperture.centers, aperture.paths - weights @ aperture.paths
    places = (aperture.centers - middle) @ spanned.T
    terms = np.c_[2 * paths, -2 * places] * roots[:, None]
    known = paths**2 - (places**2).sum(1)
    solution = np.linalg.lstsq(terms, (known - weights @ known) * roots)[0]
    offset, within = solution[0], solution[1:]
    height = np.sqrt(max(weights @ known + offset**2 - within @ within, 0))
    return [middle + within @ spanned + side * height * rest for side in (-1, 1)]


def _refined(start: Wave, wavelength: float) -> Wave:
    """The least-squares sphere. Noise in the delays biases the linear fit, which only serves as a start."""
    aperture = start.aperture
    middle, roots = aperture.middle, np.sqrt(aperture.weights)
    size = max(float(np.linalg.norm(aperture.centers - middle, axis=1).max()), POINT)
    places = (aperture.centers - middle) / size
    frame = frames(start.sign * (middle - start.origin) + POINT * start.axis if start.sign else start.axis)
    sides = frame[:2][np.ptp(places @ frame[:2].T, axis=0) > 1e-5]

    def direction(values: Array) -> Array:
        axis = frame[2] + values[1:] @ sides
        return axis / np.linalg.norm(axis)

    def misfits(values: Array) -> Array:
        """In terms of the curvature, values[0], so that a plane is no special case."""
        excess = 2 * places @ direction(values) + values[0] * (places**2).sum(1)
        errors = aperture.paths - size * excess / (1 + np.sqrt(abs(1 + values[0] * excess)))
        return roots * (errors - aperture.weights @ errors) / wavelength

    best = least_squares(misfits, np.r_[start.curvature * size, np.zeros(len(sides))], max_nfev=30).x
    return _sphere(aperture, middle - direction(best) * size / np.copysign(max(abs(best[0]), 1e-6), best[0]))


def _sphere(aperture: Aperture, point: Array) -> Wave:
    sign = 1 if (aperture.middle - point) @ aperture.normal >= 0 else -1
    rays = sign * (aperture.outline - point)
    units = rays / np.maximum(np.linalg.norm(rays, axis=1, keepdims=True), POINT)
    frame = frames(aperture.presence @ units / aperture.presence.sum() + POINT * aperture.normal)
    local = rays @ frame.T
    angles = np.arctan2(local[:, :2], local[:, 2:])
    axis = np.append(np.tan((angles.min(0) + angles.max(0)) / 2), 1) @ frame
    paths = sign * np.linalg.norm(aperture.centers - point, axis=1)
    return Wave(aperture, point, axis, *aperture.residual(paths), sign)
