"""`sirfarm.beamform`: the beamformer with checks of the mistakes that measured data invite."""

from __future__ import annotations

import math
import warnings
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.engine.gpu.availability import require_gpu
from sirfarm.errors import InputError
from sirfarm.imaging import beamformer
from sirfarm.imaging.das_plan import make_plans
from sirfarm.imaging.field_of_view import field_of_view as seen_pixels
from sirfarm.imaging.response import Speckle
from sirfarm.model.checks import IN_METRES, Array, finite, longest_distance, real_array, within
from sirfarm.model.medium import Medium
from sirfarm.model.probe import Probe
from sirfarm.model.pulse import Pulse
from sirfarm.model.steering import element_numbers
from sirfarm.model.transmits import Transmits

_MAX_PIXELS = 2**27


def beamform(
    rf: ArrayLike,
    probe: Probe,
    pulse: Pulse,
    transmits: Transmits,
    x: ArrayLike,
    z: ArrayLike,
    *,
    sampling_frequency: float,
    y: ArrayLike | None = None,
    start: float = 0.0,
    sound_speed: float = 1540.0,
    demodulation_frequency: float | None = None,
    chosen: ArrayLike | None = None,
    f_number: float | None = None,
    window: str = "tukey25",
    high_pass: bool = True,
    transmit_model: Literal["auto", "wavefront", "refocused"] = "auto",
    gain: Literal["point", "speckle", "none"] = "point",
    attenuation: float = 0.0,
    attenuation_power: float = 1.0,
    scattering_power: float = 0.0,
    tgc_slope: float = 0.0,
    tgc_max_gain: float = 100.0,
    slice_y: tuple[float, float] | None = None,
    field_of_view: bool = False,
    form: Literal["iq", "b-mode"] = "iq",
    backend: str = "cpu",
) -> Array:
    """Delay-and-sum beamforming of simulated or measured channel data, with coherent compounding.

    Args:
        rf: Real RF or complex IQ of shape (transmit, time, receiver). Leading axes, such as frames, are kept.
            One transmit may be (time, receiver). Unsigned integers have their offset removed.
        probe: The probe that recorded it.
        pulse: The two-way pulse, which sets the band. For measured data, a `Pulse.gaussian` of the probe's
            band will do. A coded pulse is compressed by its matched filter.
        transmits: The delays, weights and receivers. The delays are on the same clock as `start`.
        x: Lateral pixel positions in metres, of shape (x,).
        z: Pixel depths in metres, of shape (z,).
        sampling_frequency: Of `rf`, in Hz. RF may be undersampled if its band lies in one Nyquist zone.
        y: Elevation positions in metres, of shape (y,), for a volume. Default: the plane y = 0.
        start: Time of the first time sample, in seconds. For measured data, subtract the two-way lens delay
            and the time to the peak of the pulse.
        sound_speed: Assumed by the beamformer, in m/s.
        demodulation_frequency: For IQ, in Hz. The analytic signal is `rf * exp(2j * pi * f * t)`, where
            `t = start + n / sampling_frequency`.
        chosen: The transmits to compound, counted from 0. Default: all.
        f_number: Depth over the width of the receive aperture, or 0 for all elements. Default: one that suits
            the elements' directivity.
        window: Receive apodization, with the names that `Transmits.plane` takes.
        high_pass: Whether to filter out what lies far below the pulse's band.
        transmit_model: `"wavefront"` fits a plane or spherical wave to each transmit. `"refocused"` recovers
            each element's echoes. `"auto"` chooses.
        gain: What has magnitude 1: a unit `"point"` scatterer, plain `"speckle"` on average, or with `"none"`
            an echo of amplitude 1.
        attenuation: Of the medium, in dB/(m·Hz**attenuation_power). Only the speckle gain compensates it.
        attenuation_power: The exponent of frequency in the attenuation.
        scattering_power: The exponent of frequency in the speckle's amplitude. Only the speckle gain uses it.
        tgc_slope: The TGC that `rf` already has, in dB per metre of depth. Only the speckle gain uses it.
        tgc_max_gain: The gain at which that TGC stops rising, in dB.
        slice_y: The ends in y of the speckle, in metres, for the speckle gain. Default: it fills the beam.
        field_of_view: Whether to set to 0 the pixels outside the beams, the aperture or the record.
        form: `"iq"` for complex pixels, or `"b-mode"` for `envelope_db` of them.
        backend: `"cpu"`, or `"gpu"` for CuPy's current device.

    Returns:
        The complex64 image, of shape (..., z, x), or (..., z, x, y) with `y`. It keeps the carrier. A pixel
        that no echo reaches is 0.

    Example:
        >>> probe, pulse = sirfarm.Probe.preset("L7-4"), sirfarm.Pulse.gaussian(5e6, 0.6)
        >>> wave = sirfarm.Transmits.plane(probe)
        >>> rf = sirfarm.simulate(probe, pulse, wave, [0, 0, 20e-3], sampling_frequency=20e6)
        >>> x, z = np.linspace(-2e-3, 2e-3, 81), np.linspace(19e-3, 21e-3, 21)
        >>> psf = sirfarm.beamform(rf, probe, pulse, wave, x=x, z=z, sampling_frequency=20e6)
        >>> psf.shape, int(abs(psf[10]).argmax())
        ((21, 81), 40)
    """
    for name, value, kind in (
        ("probe", probe, Probe),
        ("pulse", pulse, Pulse),
        ("transmits", transmits, Transmits),
    ):
        if not isinstance(value, kind):
            raise InputError(f"{name} must be a sirfarm.{kind.__name__}, not {type(value).__name__}.")
    if form not in ("iq", "b-mode"):
        raise InputError(f'form is {form!r}, but must be "iq" or "b-mode".')
    if backend == "gpu":
        require_gpu()
    medium = Medium(sound_speed, attenuation, attenuation_power)
    reach = longest_distance(sound_speed / pulse.center_frequency)
    across, depths = _axis("x", x, reach), _axis("z", z, reach)
    elevations = None if y is None else _axis("y", y, reach)
    if (pixels := len(across) * len(depths) * (1 if elevations is None else len(elevations))) > _MAX_PIXELS:
        raise InputError(f"The grid has {pixels:,} pixels, and the limit is {_MAX_PIXELS:,}. Use fewer.")
    if demodulation_frequency is not None and finite("demodulation_frequency", demodulation_frequency):
        within("demodulation_frequency", demodulation_frequency, 1e3, 2e9, " Hz")
    echoes = _channel_data(rf, len(transmits))
    speckle = Speckle(
        elevation=_slice(slice_y),
        attenuation=medium.attenuation,
        attenuation_power=medium.attenuation_power,
        scattering_power=within("scattering_power", scattering_power, 0, 4) * (gain == "speckle"),
        reference_frequency=pulse.center_frequency,
        tgc_slope=within("tgc_slope", tgc_slope, 0, 1e5, " dB/m") * sound_speed / 2,
        tgc_limit=within("tgc_max_gain", tgc_max_gain, 0, 200, " dB"),
    )
    image = beamformer.beamform(
        *(echoes, probe, pulse, transmits, across, depths, elevations),
        sampling_frequency=sampling_frequency,
        start=start,
        sound_speed=sound_speed,
        f_number=f_number,
        window=window,
        chosen=chosen,
        demodulation_frequency=demodulation_frequency,
        high_pass=high_pass,
        gain=gain,
        speckle=speckle,
        transmit_model=transmit_model,
        backend=backend,
    )
    if image.size and not image.any() and echoes.any():
        end = start + echoes.shape[-2] / sampling_frequency
        warnings.warn(
            f"No echo reaches any pixel: the record spans {start:.4g} to {end:.4g} s, and z spans "
            f"{depths.min():.4g} to {depths.max():.4g} m. Give start in seconds, and x and z in metres.",
            stacklevel=2,
        )
    if field_of_view and image.any():
        used = element_numbers("chosen", chosen, len(transmits), "transmit")
        used = used[transmits._active[used].any(1)]
        plans = make_plans(probe, pulse, transmits, used, sound_speed, f_number, window, transmit_model)
        axes = [depths, across, np.zeros(1) if elevations is None else elevations]
        ends = start + np.array([0, echoes.shape[-2] - 1]) / sampling_frequency
        seen = seen_pixels(plans, transmits, axes, ends, sound_speed)
        image[..., ~(seen[..., 0] if elevations is None else seen)] = 0
    return image if form == "iq" else beamformer.decibels(image)


def _axis(name: str, values: ArrayLike, reach: float) -> Array:
    axis = np.atleast_1d(real_array(name, values))
    if not axis.size or axis.size != max(axis.shape):
        raise InputError(
            f"{name} has shape {axis.shape}, but must be one axis of the pixels, not a meshgrid."
        )
    if abs(axis).max() > reach:
        raise InputError(f"{name} reaches {abs(axis).max():.4g} m. {IN_METRES}")
    return axis.ravel()


def _slice(ends: tuple[float, float] | None) -> tuple[float, float]:
    if ends is None:
        return -math.inf, math.inf
    values = real_array("slice_y", ends)
    if values.shape != (2,) or values[0] >= values[1]:
        raise InputError("slice_y must be (low, high), in metres.")
    return float(values[0]), float(values[1])


def _channel_data(rf: ArrayLike, transmits: int) -> Array:
    try:
        echoes = np.asarray(rf)
    except (TypeError, ValueError) as error:
        raise InputError(f"rf must be a regular array of numbers: {error}") from None
    if echoes.dtype.kind not in "fciu":
        raise InputError(f"rf has the type {echoes.dtype}, but must hold real or complex numbers.")
    if echoes.ndim == 2 and transmits == 1:
        echoes = echoes[None]
    if echoes.dtype.kind == "u" and echoes.ndim >= 3 and echoes.size:
        return echoes - echoes.mean(-2, np.float32, keepdims=True)
    if echoes.dtype.kind in "fc" and not np.isfinite(echoes).all():
        raise InputError(
            "rf holds a value that is not finite. If NaN pads the record, replace it with np.nan_to_num."
        )
    return echoes
