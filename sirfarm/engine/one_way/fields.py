"""The field of one surface or a whole probe: signals, SIRs, pressures and continuous waves."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from sirfarm.engine.accuracy import Band, precision
from sirfarm.engine.one_way.bases import BASES, FINEST, Basis
from sirfarm.engine.one_way.excitation import SPLINE_SHARE, Excitation
from sirfarm.engine.one_way.field_nodes import Choice, Counts
from sirfarm.engine.one_way.radiation import MAX_TIME_SAMPLES, Firing, Radiation
from sirfarm.errors import InputError
from sirfarm.model.checks import (
    Array,
    check_field_units,
    point_array,
    positive,
    real_array,
    warn_if_megahertz,
    within,
)
from sirfarm.model.medium import Medium
from sirfarm.model.probe import Probe
from sirfarm.model.surface import Surface

MAX_VALUES = 2**28  # in one result: 2 GiB
_MEDIUM_OPTIONS = ("sound_speed", "attenuation", "attenuation_power", "dispersion", "reference_frequency")
_TOLERANCE = 1e-4
_EVEN_TOLERANCE = 1e-3  # evenly spaced nodes converge too slowly for less to be their default


@dataclass(frozen=True, eq=False)
class Field:
    """`values` (point, time) at `times` (time,), which are in seconds from the excitation's first sample."""

    values: Array
    times: Array


class Options(TypedDict, total=False):
    """The keywords that all the functions of fields share. `field_signal` describes them."""

    sound_speed: float
    baffle: str | None
    delays: ArrayLike | None
    apodization: ArrayLike | None
    attenuation: float
    attenuation_power: float
    dispersion: bool
    reference_frequency: float | None
    quadrature: str
    nodes: Counts
    tolerance: float | None


def field_signal(
    surface: Surface | Probe,
    points: ArrayLike,
    excitation: ArrayLike,
    *,
    sampling_frequency: float,
    basis: str | None = None,
    **options: Unpack[Options],
) -> Field:
    """The continuous convolution excitation ∗ h, at `points` (point, 3) or on a grid (..., 3) of them.

    `excitation` holds samples from t = 0. For a normal velocity, the result is the velocity potential.
    A named `basis` runs the paper's method at `sampling_frequency`, and the error is that basis's own.
    With none, the rate and the basis follow the tolerance.

    Options, in SI units:
    - `sound_speed`, 1540 unless given, and `attenuation` in dB/(m·Hz**attenuation_power).
    - `attenuation_power`, 1 unless given, and `dispersion`, with which `sound_speed` is the phase speed
      at `reference_frequency`. Default: the excitation's centre frequency.
    - `baffle`, "soft" or "rigid": by default a probe's own, and soft for a surface.
    - `delays` and `apodization`, one for each element. An element with a NaN delay is silent.
    - `quadrature`: "gauss-legendre" (the default), "lobatto", "midpoint", "trapezoid" or "simpson".
    - `nodes`, either "paper" or the counts along u and v of each patch; or else `tolerance`.
    """
    request = _Request(surface, points, **options)
    return request.field(_excitation(excitation, sampling_frequency), basis)


def impulse_response(
    surface: Surface | Probe,
    points: ArrayLike,
    *,
    sampling_frequency: float,
    basis: str = "bspline5",
    **options: Unpack[Options],
) -> Field:
    """The SIR h, in m/s, as far as the rate resolves it. Options are `field_signal`'s, less attenuation."""
    request = _Request(surface, points, **options)
    if request.medium.attenuation:
        raise InputError("An attenuated SIR has no end in time. Give attenuation to field_signal instead.")
    impulse = _excitation([1.0], sampling_frequency)
    return request.field(replace(impulse, values=impulse.values * impulse.rate), basis)


def pressure(
    surface: Surface | Probe,
    points: ArrayLike,
    velocity: ArrayLike,
    *,
    sampling_frequency: float,
    density: float = 1000.0,
    basis: str | None = None,
    **options: Unpack[Options],
) -> Field:
    """The pressure ρ · ∂/∂t (v ∗ h), in Pa, for a normal velocity in m/s. Options are `field_signal`'s."""
    request = _Request(surface, points, **options)
    force = _excitation(velocity, sampling_frequency, "velocity", positive("density", density))
    return request.field(force, basis, derivative=True)


def beam_map(
    surface: Surface | Probe,
    points: ArrayLike,
    velocity: ArrayLike,
    *,
    sampling_frequency: float,
    density: float = 1000.0,
    **options: Unpack[Options],
) -> Array:
    """The peak of the envelope of `pressure` at each point, in Pa. It keeps no signal in memory."""
    request = _Request(surface, points, **options)
    force = _excitation(velocity, sampling_frequency, "velocity", positive("density", density))
    request.check_units(force.rate / 4)
    radiation, coefficients, _ = request.pulsed(force, None, derivative=True)
    peaks = np.empty(len(request.points))
    for which, _, spectra, size in radiation.spectra(coefficients):
        peaks[which] = _peaks(2 * abs(fft.ifft(spectra, size)))
    return peaks.reshape(request.shape)


def continuous_wave(
    surface: Surface | Probe,
    points: ArrayLike,
    frequency: float,
    *,
    density: float = 1000.0,
    **options: Unpack[Options],
) -> Array:
    """The complex pressure p at each point, in Pa, for a normal velocity of cos(ωt) m/s.

    The pressure in time is Re(p · exp(iωt)). Options are `field_signal`'s.
    """
    request = _Request(surface, points, **options)
    frequency, density = within("frequency", frequency, 1, 1e11, " Hz"), positive("density", density)
    warn_if_megahertz("frequency", frequency)
    request.check_units(frequency)
    request.refer_to(frequency)
    firing, omega = request.firing, 2 * np.pi * frequency
    weights = firing.weights * np.exp(-1j * omega * firing.delays)
    request.firing = replace(firing, weights=weights, delays=np.zeros(len(weights)))
    tolerance = request.tolerance or request.default_tolerance
    # The nearest alias of a wave of n samples is (n − 1)^−support of it.
    rate = frequency * (1 + (SPLINE_SHARE * tolerance) ** (-1 / FINEST.support))
    band = Band(tolerance, (omega / request.sound_speed,) * len(Band(tolerance, ()).levels))
    radiation = request.radiation(band, FINEST, precision(tolerance), rate, rate, dense=False)
    return (1j * omega * density * radiation.transform(frequency)).reshape(request.shape)


class _Request:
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
        self.medium = Medium(**{name: options[name] for name in _MEDIUM_OPTIONS if name in options})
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
        return Radiation(self.firing, self.points, band, choice, basis, dtype, rate=rate, medium=self.medium)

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


def _excitation(samples: ArrayLike, rate: float, name: str = "excitation", gain: float = 1.0) -> Excitation:
    values = real_array(name, samples)
    if values.ndim != 1 or not 1 <= len(values) <= MAX_TIME_SAMPLES:
        raise InputError(
            f"{name} has shape {values.shape}, but needs one row of 1 to {MAX_TIME_SAMPLES:,} time samples."
        )
    return Excitation(gain * values, within("sampling_frequency", rate, 1e3, 1e12, " Hz"))


def _peaks(envelopes: Array) -> Array:
    """The top of a parabola through the logarithms of each row's highest sample and its neighbours."""
    around = (envelopes.argmax(1)[:, None] + [-1, 0, 1]) % envelopes.shape[1]
    heights = np.take_along_axis(envelopes, around, 1)
    top = heights[:, 1]
    before, _, after = np.log(np.maximum(heights / np.where(top > 0, top, 1)[:, None], 0.1)).T
    return top * np.exp((after - before) ** 2 / np.maximum(-8 * (before + after), 1e-12))
