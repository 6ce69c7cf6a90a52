"""The plane or spherical wave that a transmit's delays make at the assumed sound speed."""

from dataclasses import dataclass

import numpy as np

from sirfarm.imaging.legs import POINT, VAST, blank_legs, frames
from sirfarm.model.checks import Array
from sirfarm.model.transmits import Transmits

_EXACT, _CLOSE = 1e-3, 0.05  # root-mean-square misfits of the delays, in wavelengths
_NARROW = 5  # wavelengths: the wave of a smaller aperture spreads, whatever its delays
_WINDOW, _WIDER = "tukey50", 4 / 3  # so that the weight is a half at the beam's geometric edge
_FLOOR = 1e-3  # the weight outside an unfocused beam, where only its edge waves reach


@dataclass(frozen=True)
class Wave:
    """It passes `origin` after a path of `offset`. `sign` is 1 from a source, −1 to a focus, 0 if plane."""

    centers: Array  # of the elements that fire
    origin: Array
    axis: Array
    offset: float
    sign: int
    misfit: float

    @property
    def curvature(self) -> float:
        """Of its front as it leaves the probe; positive where it spreads."""
        return self.sign / max(float(np.linalg.norm(self.origin - self.centers.mean(0))), POINT)


def find_waves(
    elements: Array, transmits: Transmits, chosen: Array, sound_speed: float, wavelength: float
) -> list[Wave] | None:
    """The wave of each chosen transmit, or None if one of them makes no single wave."""
    waves, foci = [], transmits._geometry.get("foci")
    for k in chosen:
        firing = transmits._active[k]
        own, weights = elements[firing], transmits.apodization[k, firing]
        if not len(own) or weights.min() < 0 or own["ring"].any() or np.ptp(own["half"], axis=0).any():
            return None
        centers, normal = own["origin"].astype(float), own["frame"][:, 2].mean(0, float)
        if np.linalg.norm(normal) < 0.1:  # elements all round the medium
            return None
        paths = transmits.delays[k, firing] * sound_speed
        wave = fit_wave(centers, normal, paths, None if foci is None else foci[k], wavelength)
        if not transmits._geometry and (len(own) < 4 or wave.misfit > _CLOSE * wavelength):
            return None
        if wave.sign <= 0 and np.linalg.norm(np.ptp(centers, axis=0)) < _NARROW * wavelength:
            return None
        waves.append(wave)
    return waves


def wave_legs(waves: list[Wave], wavelength: float) -> Array:
    legs = blank_legs(len(waves), _WINDOW)
    foci = np.array([wave.origin for wave in waves if wave.sign < 0]).reshape(-1, 3)
    for leg, wave in zip(legs, waves, strict=True):
        frame = frames(wave.axis)
        local = (wave.centers - wave.origin) @ frame.T
        spread = np.ptp(local[:, :2], axis=0) > 1e-3 * wavelength
        leg["origin"], leg["frame"], leg["offset"] = wave.origin, frame, wave.offset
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
    apart = apart[apart > wavelength / 100]
    return float(apart.min()) if len(apart) else 0.0


def fit_wave(centers: Array, normal: Array, paths: Array, focus: Array | None, wavelength: float) -> Wave:
    """The simplest wave that fits exactly, or else the one that fits best."""
    found = [] if focus is None else [_sphere(centers, normal, paths, focus)]
    if not found or found[0].misfit > _EXACT * wavelength:
        found.append(_plane(centers, normal, paths))
    if found[-1].misfit > _EXACT * wavelength:
        found += [_sphere(centers, normal, paths, point) for point in _sources(centers, normal, paths)]
    return min(found, key=lambda wave: wave.misfit)


def _directions(centers: Array, normal: Array) -> tuple[Array, Array]:
    """Unit rows along which the elements spread, and the part of the normal that is square to them."""
    _, extents, rows = np.linalg.svd(centers - centers.mean(0), full_matrices=False)
    spanned = rows[extents > 1e-5 * extents[0]]
    rest = normal - spanned.T @ (spanned @ normal)
    length = np.linalg.norm(rest)
    return spanned, rest / length if length > 1e-3 else np.zeros(3)


def _plane(centers: Array, normal: Array, paths: Array) -> Wave:
    spanned, rest = _directions(centers, normal)
    middle = centers.mean(0)
    along = np.linalg.lstsq((centers - middle) @ spanned.T, paths - paths.mean())[0] @ spanned
    axis = along + rest * np.sqrt(max(1 - along @ along, 0))
    axis = axis if axis @ normal > 0 else normal
    axis = axis / np.linalg.norm(axis)
    frame = frames(axis)
    across = (centers - middle) @ frame[:2].T
    origin = middle + (across.min(0) + across.max(0)) / 2 @ frame[:2]
    offsets = paths - (centers - origin) @ axis
    return Wave(centers, origin, axis, offsets.mean(), 0, offsets.std())


def _sources(centers: Array, normal: Array, paths: Array) -> list[Array]:
    """The points s that best meet (path − offset)² = |center − s|², which is linear once multiplied out."""
    spanned, rest = _directions(centers, normal)
    middle, paths = centers.mean(0), paths - paths.mean()
    places = (centers - middle) @ spanned.T
    terms = np.c_[2 * paths, -2 * places]
    known = paths**2 - (places**2).sum(1)
    solution = np.linalg.lstsq(terms, known - known.mean())[0]
    offset, within = solution[0], solution[1:]
    height = np.sqrt(max(known.mean() + offset**2 - within @ within, 0))
    return [middle + within @ spanned + side * height * rest for side in (-1, 1)]


def _sphere(centers: Array, normal: Array, paths: Array, point: Array) -> Wave:
    sign = 1 if (centers.mean(0) - point) @ normal >= 0 else -1
    rays = sign * (centers - point)
    distances = np.maximum(np.linalg.norm(rays, axis=1), POINT)
    frame = frames((rays / distances[:, None]).mean(0) + POINT * normal)
    local = rays @ frame.T
    angles = np.arctan2(local[:, :2], local[:, 2:])
    axis = np.append(np.tan((angles.min(0) + angles.max(0)) / 2), 1) @ frame
    offsets = paths - sign * distances
    return Wave(centers, point, axis, offsets.mean(), sign, offsets.std())
