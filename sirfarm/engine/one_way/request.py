"""The checked arguments of a field function, and the settings that follow from them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from sirfarm.engine.accuracy import Band, precision
from sirfarm.engine.one_way.bases import BASES, FINEST, Basis
from sirfarm.engine.one_way.excitation import Excitation
from sirfarm.engine.one_way.field_nodes import Choice, Counts
from sirfarm.engine.one_way.radiation import MAX_TIME_SAMPLES, Firing, Radiation
from sirfarm.engine.one_way.refraction import RefractedRadiation
from sirfarm.errors import InputError
from sirfarm.model.checks import (
    Array,
    check_field_units,
    point_array,
    real_array,
    within,
)
from sirfarm.model.medium import Medium
from sirfarm.model.probe import Probe
from sirfarm.model.property_map import PropertyMap, with_map
from sirfarm.model.surface import Surface

MAX_VALUES = 2**28  # in one result: 2 GiB
_MEDIUM_OPTIONS = ("sound_speed", "attenuation", "attenuation_power", "dispersion", "reference_frequency")
_TOLERANCE = 1e-4
_EVEN_TOLERANCE = 1e-3  # evenly spaced nodes converge too slowly for less to be their default


@dataclass(frozen=True, eq=False)
class Field:
    """Signals at field points, as the field functions return them.

    Attributes:
        values: The signals, of shape (point, time), or (..., time) for a grid of points.
        times: In seconds from the excitation's first sample, of shape (time,).

    Example:
        >>> field = sirfarm.impulse_response(sirfarm.Surface.disc(4e-3), [0, 0, 0.01], sampling_frequency=1e8)
        >>> field.values.shape == (1, len(field.times))
        True
    """

    values: Array
    times: Array


class Options(TypedDict, total=False):
    """The keywords that all the field functions share. `field_signal` describes them."""

    sound_speed: float
    baffle: str | None
    delays: ArrayLike | None
    apodization: ArrayLike | None
    attenuation: float
    attenuation_power: float
    dispersion: bool
    reference_frequency: float | None
    property_map: PropertyMap | None
    quadrature: str
    nodes: Counts
    tolerance: float | None


class Request:
    """Checked arguments, and the settings that follow from them."""

    def __init__(self, surface: Surface | Probe, points: ArrayLike, **options: Any) -> None:
        if unknown := options.keys() - Options.__annotations__.keys():
            known = ", ".join(Options.__annotations__)
            raise TypeError(f"There is no option {min(unknown)!r}. The options are {known}.")
        probe = _probe(surface, options.get("baffle"))
        self.firing = _firing(probe, options.get("delays"), options.get("apodization"))
        grid = real_array("points", points)
        gridded = grid.ndim > 2 and grid.shape[-1] == 3
        self.points = point_array("points", grid.reshape(-1, 3) if gridded else grid)
        if not len(self.points):
            raise InputError("points is empty, but must hold one row of x, y, z for each point.")
        self.shape = grid.shape[:-1] if gridded else (len(self.points),)
        background = Medium(**{name: options[name] for name in _MEDIUM_OPTIONS if name in options})
        self.medium = with_map(background, options.get("property_map"))
        self.sound_speed = float(self.medium.sound_speed)
        given = options.get("tolerance")
        self.tolerance = None if given is None else within("tolerance", given, 1e-6, 1e-1)
        self._choice = Choice.of(options.get("quadrature", "gauss-legendre"), options.get("nodes"))
        if self.tolerance and self._choice.nodes:
            raise InputError("nodes and tolerance both choose the nodes. Give only one of them.")
        self.default_tolerance = _EVEN_TOLERANCE if self._choice.family.order else _TOLERANCE

    def check_units(self, frequency: float, *, signals: bool = False) -> None:
        face, delays = self.firing.probe._face.bounds, self.firing.delays
        check_field_units(face, self.points, delays, frequency, self.sound_speed, signals=signals)

    def refer_to(self, frequency: float) -> None:
        """Set the default of the reference frequency."""
        self.medium = replace(self.medium, reference_frequency=self.medium.reference_frequency or frequency)

    def radiation(
        self, band: Band, basis: Basis, dtype: type, rate: float, given_rate: float, *, dense: bool
    ) -> Radiation:
        spacing = self.sound_speed / given_rate
        choice = replace(self._choice, tolerance=band.tolerance, spacing=spacing, dense=dense)
        kind = Radiation if self.medium.tissue is None else RefractedRadiation
        return kind(self.firing, self.points, band, choice, basis, dtype, rate=rate, medium=self.medium)

    def pulsed(
        self, excitation: Excitation, name: str | None, *, derivative: bool
    ) -> tuple[Radiation, Excitation, int]:
        """The radiation, the coefficients to convolve it with, and their factor on the given rate."""
        self.refer_to(excitation.center)
        sent = excitation.resampled(1, derivative=derivative)
        tolerance, dense = self.tolerance or self.default_tolerance, False
        if name is None:
            basis, factor, dtype = FINEST, sent.upsampling(tolerance), precision(tolerance)
        elif isinstance(name, str) and name in BASES:
            basis, factor, dtype = BASES[name], 1, np.float64
            dense = self.tolerance is None  # dense nodes average the basis's aliases away
            if dense and not self._choice.family.order:
                tolerance = float(np.clip(sent.error(basis) / 10, 1e-9, tolerance))
        else:
            raise InputError(f"basis is {name!r}, but must be one of {', '.join(BASES)}.")
        band, rate = sent.band(self.sound_speed, tolerance), excitation.rate
        level = tolerance / 100 if name is None else 1e-13
        coefficients = excitation.resampled(factor, derivative=derivative).coefficients(basis, level)
        return self.radiation(band, basis, dtype, factor * rate, rate, dense=dense), coefficients, factor

    def field(self, excitation: Excitation, basis: str | None, *, derivative: bool = False) -> Field:
        self.check_units(excitation.rate / 4, signals=True)
        radiation, coefficients, factor = self.pulsed(excitation, basis, derivative=derivative)
        first, stop = (-(-time // factor) for time in radiation.span(coefficients))
        if len(self.points) * (stop - first) > MAX_VALUES:
            raise InputError(
                f"The result would hold {len(self.points):,} points × {stop - first:,} time samples, more "
                f"than {MAX_VALUES:,} values. Ask for fewer points at a time, or use beam_map."
            )
        values = np.zeros((len(self.points), stop - first))
        for which, starts, spectra, size in radiation.spectra(coefficients):
            for point, start, signal in zip(which, starts.tolist(), fft.irfft(spectra, size), strict=True):
                at = -(-start // factor) - first
                kept = signal[-start % factor :: factor][: stop - first - at]
                values[point, at : at + len(kept)] = kept
        return Field(values.reshape(*self.shape, -1), np.arange(first, stop) / excitation.rate)


def _probe(surface: Surface | Probe, baffle: str | None) -> Probe:
    if not isinstance(surface, Surface | Probe):
        raise InputError(f"surface must be a sirfarm.Surface or Probe, not {type(surface).__name__}.")
    if baffle is not None and baffle not in ("soft", "rigid"):
        raise InputError(f'baffle is {baffle!r}, but must be "soft" or "rigid".')
    return _baffled(surface, baffle)


@lru_cache(maxsize=4)
def _baffled(surface: Surface | Probe, baffle: str | None) -> Probe:
    if isinstance(surface, Surface):
        return Probe(surface, baffle=baffle or "soft")
    if baffle in (None, surface.baffle):
        return surface
    return Probe._allowing_overlap(surface.surfaces, surface._origins, surface._rotations, str(baffle))


def _firing(probe: Probe, delays: ArrayLike | None, apodization: ArrayLike | None) -> Firing:
    lags = real_array("delays", 0.0 if delays is None else delays, allow_nan=True)
    weights = real_array("apodization", 1.0 if apodization is None else apodization)
    for name, values in (("delays", lags), ("apodization", weights)):
        if values.shape not in ((), (len(probe),), (1, len(probe))):
            raise InputError(
                f"{name} has shape {values.shape}, but needs one number for each of {len(probe)} elements."
            )
    lags, weights = (np.broadcast_to(values.ravel(), len(probe)) for values in (lags, weights))
    firing = ~np.isnan(lags) & (weights != 0)
    if not firing.any():
        raise InputError("No element fires: each has a NaN delay or an apodization of 0.")
    return Firing(probe, np.arange(len(probe)), lags, weights).only(firing)


def checked_excitation(
    samples: ArrayLike, rate: float, name: str = "excitation", gain: float = 1.0
) -> Excitation:
    values = real_array(name, samples)
    if values.ndim != 1 or not 1 <= len(values) <= MAX_TIME_SAMPLES:
        raise InputError(
            f"{name} has shape {values.shape}, but needs one row of 1 to {MAX_TIME_SAMPLES:,} time samples."
        )
    return Excitation(gain * values, within("sampling_frequency", rate, 1e3, 1e12, " Hz"))
