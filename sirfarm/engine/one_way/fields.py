"""The field of one surface or a whole probe: signals, SIRs, pressures and continuous waves."""

from __future__ import annotations

from dataclasses import replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from sirfarm.engine.accuracy import Band, precision
from sirfarm.engine.one_way.bases import FINEST
from sirfarm.engine.one_way.excitation import SPLINE_SHARE
from sirfarm.engine.one_way.request import Field, Options, Request, checked_excitation
from sirfarm.errors import InputError
from sirfarm.model.checks import (
    Array,
    positive,
    warn_if_megahertz,
    within,
)
from sirfarm.model.probe import Probe
from sirfarm.model.surface import Surface


def field_signal(
    surface: Surface | Probe,
    points: ArrayLike,
    excitation: ArrayLike,
    *,
    sampling_frequency: float,
    basis: str | None = None,
    **options: Unpack[Options],
) -> Field:
    """Convolve an excitation with the spatial impulse response (SIR) at each point.

    For a normal velocity in m/s, the result is the velocity potential in m²/s.

    Args:
        surface: The source: one surface, or a whole probe.
        points: Field points in metres, of shape (point, 3), or a grid (..., 3).
        excitation: Time samples from t = 0, of shape (time,).
        sampling_frequency: Of the excitation and the result, in Hz.
        basis: A spline basis such as "bspline5", which runs the method of Perdios et al. at
            `sampling_frequency` with that basis's own error. Default: chosen from the tolerance.
        **options: Any of these keywords.

            - `sound_speed`: in m/s. Default: 1540.
            - `attenuation`: in dB/(m·Hz**attenuation_power). Default: 0.
            - `attenuation_power`: from 0 to 2. Default: 1.
            - `dispersion`: whether the loss is causal. Default: False.
            - `reference_frequency`: where `sound_speed` is the phase speed, in Hz. Default: the
              excitation's centre frequency.
            - `property_map`: a `PropertyMap` of tissue that refracts and attenuates the field of one row of
              elements. The error is then about 1e-2, whatever the tolerance.
            - `baffle`: "soft" or "rigid". Default: a probe's own, and soft for a surface.
            - `delays` in seconds and `apodization`: one per element. A NaN delay silences its element.
            - `quadrature`: "gauss-legendre" (default), "lobatto", "midpoint", "trapezoid" or "simpson".
            - `tolerance`: the target relative two-norm error. Default: 1e-4.
            - `nodes`: instead of a tolerance, "paper" or the node counts along u and v of each patch.

    Returns:
        The signals, with values of shape (point, time).

    Example:
        >>> burst = np.sin(2 * np.pi * np.arange(40) / 10) * np.hanning(40)
        >>> disc = sirfarm.Surface.disc(2e-3)
        >>> field = sirfarm.field_signal(disc, [0, 0, 0.0308], burst, sampling_frequency=50e6)
        >>> round(field.times[abs(field.values[0]).argmax()] * 1e6)  # microseconds
        20
    """
    request = Request(surface, points, **options)
    return request.field(checked_excitation(excitation, sampling_frequency), basis)


def impulse_response(
    surface: Surface | Probe,
    points: ArrayLike,
    *,
    sampling_frequency: float,
    basis: str = "bspline5",
    **options: Unpack[Options],
) -> Field:
    """Compute the spatial impulse response (SIR), as far as the sampling frequency resolves it.

    Args:
        surface: The source: one surface, or a whole probe.
        points: Field points in metres, of shape (point, 3), or a grid (..., 3).
        sampling_frequency: In Hz.
        basis: The spline basis.
        **options: The options of `field_signal`, except `attenuation` and `property_map`.

    Returns:
        The SIR in m/s, with values of shape (point, time).

    Example:
        On the axis of a piston in a rigid baffle, the SIR equals the sound speed while it lasts.

        >>> disc = sirfarm.Surface.disc(10e-3)
        >>> sir = sirfarm.impulse_response(disc, [0, 0, 0.01], sampling_frequency=1e8, baffle="rigid")
        >>> round(np.interp(6.9e-6, sir.times, sir.values[0]))
        1540
    """
    request = Request(surface, points, **options)
    if request.medium.attenuation:
        raise InputError("An attenuated SIR has no end in time. Give attenuation to field_signal instead.")
    if request.medium.tissue is not None:
        raise InputError("Refraction needs a finite band. Give property_map to field_signal instead.")
    impulse = checked_excitation([1.0], sampling_frequency)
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
    """Compute the pressure ρ · ∂/∂t (v ∗ h) that a normal velocity v radiates.

    Args:
        surface: The source: one surface, or a whole probe.
        points: Field points in metres, of shape (point, 3), or a grid (..., 3).
        velocity: The normal velocity in m/s, as time samples from t = 0, of shape (time,).
        sampling_frequency: In Hz.
        density: In kg/m³.
        basis: As for `field_signal`.
        **options: The options of `field_signal`.

    Returns:
        The pressure in Pa, with values of shape (point, time).

    Example:
        Close to a large piston, the pressure is that of a plane wave, ρ · c · v.

        >>> velocity = np.exp(-((np.arange(41) - 20) / 5) ** 2)
        >>> disc = sirfarm.Surface.disc(10e-3)
        >>> field = sirfarm.pressure(disc, [0, 0, 3.08e-3], velocity, sampling_frequency=50e6, baffle="rigid")
        >>> f"{field.values.max() / 1e6:.2f} MPa"
        '1.54 MPa'
    """
    request = Request(surface, points, **options)
    force = checked_excitation(velocity, sampling_frequency, "velocity", positive("density", density))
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
    """Compute the peak of the pressure's envelope at each point, without keeping the signals in memory.

    Args:
        surface: The source: one surface, or a whole probe.
        points: Field points in metres, of shape (point, 3), or a grid (..., 3).
        velocity: The normal velocity in m/s, as time samples from t = 0, of shape (time,).
        sampling_frequency: In Hz.
        density: In kg/m³.
        **options: The options of `field_signal`.

    Returns:
        The peak pressure in Pa, of shape (point,), or (...) for a grid.

    Example:
        >>> burst = np.sin(2 * np.pi * np.arange(40) / 10) * np.hanning(40)
        >>> across = [[x, 0, 0.02] for x in (-1e-3, 0, 1e-3)]
        >>> peaks = sirfarm.beam_map(sirfarm.Surface.disc(4e-3), across, burst, sampling_frequency=50e6)
        >>> peaks.shape, int(peaks.argmax())
        ((3,), 1)
    """
    request = Request(surface, points, **options)
    force = checked_excitation(velocity, sampling_frequency, "velocity", positive("density", density))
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
    """Compute the complex pressure for a normal velocity of cos(ωt) m/s.

    Args:
        surface: The source: one surface, or a whole probe.
        points: Field points in metres, of shape (point, 3), or a grid (..., 3).
        frequency: In Hz.
        density: In kg/m³.
        **options: The options of `field_signal`.

    Returns:
        The pressure p in Pa, of shape (point,), or (...) for a grid. In time it is Re(p · exp(iωt)).

    Example:
        The last maximum on the axis of a piston is 2 · ρ · c.

        >>> p = sirfarm.continuous_wave(sirfarm.Surface.disc(10e-3), [0, 0, 24.75e-3], 1.54e6, baffle="rigid")
        >>> f"{abs(p[0]) / 1e6:.2f} MPa"
        '3.08 MPa'
    """
    request = Request(surface, points, **options)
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


def _peaks(envelopes: Array) -> Array:
    """The top of a parabola through the logarithms of each row's highest sample and its neighbours."""
    around = (envelopes.argmax(1)[:, None] + [-1, 0, 1]) % envelopes.shape[1]
    heights = np.take_along_axis(envelopes, around, 1)
    top = heights[:, 1]
    before, _, after = np.log(np.maximum(heights / np.where(top > 0, top, 1)[:, None], 0.1)).T
    return top * np.exp((after - before) ** 2 / np.maximum(-8 * (before + after), 1e-12))
