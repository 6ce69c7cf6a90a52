"""The level that the beamformer gives a point scatterer and uniform speckle, predicted from the geometry.

Near a pixel, each element's wave is taken as plane. The point spread function at one frequency is then the
product of the compounded transmit beam and the receive beam. The mean power of speckle is the integral of its
square: across the beam numerically, and along it over the frequencies, by Parseval's theorem.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from sirfarm.imaging.das_plan import Plan, element_focus, mean_focus, paraboloid
from sirfarm.imaging.preprocess import high_pass_gain, is_coded
from sirfarm.imaging.travel_paths import POINT, element_legs, follow, frames
from sirfarm.model.checks import Array
from sirfarm.model.probe import UNIT_DISTANCE, Probe
from sirfarm.model.pulse import Pulse
from sirfarm.model.transmits import Transmits

_SCATTERERS_PER_M3 = 1e9  # plain speckle has the power of this many unit scatterers
_BANDS, _REFOCUSED_BANDS = 8, 32  # unfocused crosstalk varies fast with frequency
_PER_BAND = 12  # frequencies at which the pulse's spectrum is sampled
_OFFSETS = np.arange(-9, 10, dtype=np.float32)  # steps across the beam
_BATCH = 400_000  # points × elements × bands
_TINY = 1e-30


@dataclass(frozen=True)
class Speckle:
    """Plain speckle, and what happens to its echoes before they are beamformed."""

    elevation: tuple[float, float] = (-math.inf, math.inf)  # the ends in y of the scatterers, in metres
    attenuation: float = 0.0  # dB/(m·Hz**attenuation_power)
    tgc_slope: float = 0.0  # dB/s
    tgc_limit: float = 0.0  # dB
    attenuation_power: float = 1.0
    scattering_power: float = 0.0
    reference_frequency: float = 1.0  # Hz, at which the scattering law is 1

    def spectrum(self, frequencies: Array, paths: Array) -> Array:
        """The factor on the pulse's amplitude spectrum in an echo that has travelled `paths` metres."""
        return np.exp(-math.log(10) / 20 * self.attenuation * frequencies**self.attenuation_power * paths)

    def scattering(self, frequencies: Array) -> Array:
        """The factor on that spectrum from the scatterers themselves."""
        return np.asarray((frequencies / self.reference_frequency) ** self.scattering_power)

    def time_gain(self, times: Array) -> Array:
        return np.exp(math.log(10) / 20 * np.clip(self.tgc_slope * times, 0, self.tgc_limit))


class Levels(NamedTuple):
    """At each point: two magnitudes of the weighted mean of the echoes, and the sums of `add_legs`."""

    point: Array
    speckle: Array
    sums: Array


def unsupported(probe: Probe) -> str | None:
    """The kind of probe, if its elements are not small sources as the model assumes."""
    legs = element_legs(probe, 0, "rectangular")
    if len(probe) == 1 or legs["ring"].any():
        return "annular or single-element probes"
    return "row-column probes" if legs["half"].any() else None


@dataclass(frozen=True)
class Response:
    """The model of one plan. The medium is taken to have the sound speed that the beamformer assumes."""

    plan: Plan
    probe: Probe
    pulse: Pulse
    transmits: Transmits
    sound_speed: float
    high_pass: bool
    speckle: Speckle

    @property
    def wavelength(self) -> float:
        return self.sound_speed / self.pulse.center_frequency

    @property
    def is_row(self) -> bool:
        return bool(np.ptp(self.probe.centers[:, 1]) <= POINT)

    def levels(self, points: Array) -> Levels:
        """For points (point, xyz)."""
        step = max(1, _BATCH // (len(self.probe) * len(self._bands[0])))
        batches = [self._levels(points[first : first + step]) for first in range(0, len(points), step)]
        return Levels(*(np.concatenate(parts, -1) for parts in zip(*batches, strict=True)))

    def downshift(self, ranges: Array) -> Array:
        """The two-way strength of the elements' focus at each range, over that in the pulse's nominal band.

        Attenuation lowers the band, which moves the peaks and dips of an element's near field. The factor
        sets in over the first 6 dB of loss, so that the gain is continuous in the attenuation.
        """
        if not self.speckle.attenuation:
            return np.ones_like(ranges)
        surface, speed = self.probe.surfaces[len(self.probe) // 2], self.sound_speed
        fine, amplitudes = (values.reshape(-1, 1)[1::3] for values in self._bands[1:3])
        weights = amplitudes * self.speckle.spectrum(fine, 2 * ranges) + 1e-300
        actual = np.average(element_focus(surface, speed / fine[:, 0], ranges) ** 2, 0, weights)
        loss = 1 - self.speckle.spectrum(np.array(self.pulse.center_frequency), 2 * ranges)
        return (actual / mean_focus(surface, self.pulse, speed, ranges) ** 2) ** np.minimum(2 * loss, 1)

    def _levels(self, points: Array) -> Levels:
        plan, speed, points = self.plan, self.sound_speed, points.astype(np.float32)
        centers, fine, amplitudes, step = self._bands
        turns = (centers / speed).astype(np.float32)[:, None]  # per metre
        receivers = self.transmits._pooled.receivers[plan.columns]
        rays, distances, cosines, fields = self._element_fields(points)

        back, heard = follow(plan.receive_legs, points)
        out, sent = follow(plan.transmit_legs, points)
        if plan.reception is not None:
            heard = heard * (sent @ plan.reception) / (sent.sum(1, keepdims=True) + _TINY)
        sums = np.stack([heard.sum(1), (heard * back).sum(1), sent.sum(1)])
        heard, sent = heard / (sums[0, :, None] + _TINY), sent / (sums[2, :, None] + _TINY)
        mean_back, mean_out = (heard * back).sum(1, keepdims=True), (sent * out).sum(1, keepdims=True)
        times = [(path / speed + self._lateness) for path in (mean_out + back, out + mean_back)]
        on_receive, on_transmit = (self.speckle.time_gain(each) for each in times)
        on_transmit /= self.speckle.time_gain((mean_out + mean_back) / speed + self._lateness)

        # Each element's part in the two beams at the point itself: (point, band, element).
        steering = _phasors(turns[..., None] * out) * (sent * on_transmit).astype(np.float32)
        sending = (steering @ self._coupling).swapaxes(0, 1) * fields[..., plan.firing]
        sending *= _phasors(-turns * distances[:, None, plan.firing])
        hearing = fields[..., receivers] * (heard * on_receive).astype(np.float32)[:, None]
        groups = (sending, plan.firing), (hearing, receivers)
        (far, tilt), (near, lean) = (
            [_coherent_mean(parts, values[:, group]) for values in (distances, cosines)]
            for parts, group in groups
        )
        areas, on_axis = self._cross_sections(points, rays, near, groups), sending.sum(-1) * hearing.sum(-1)
        if self.is_row:
            place = np.c_[np.log(far * near) / 2, (tilt + lean) / 2]
            low, high = np.array([axis[[0, -1]] for axis in self._elevation.grid]).T
            thickness, peak = np.exp(self._elevation(place.clip(low, high))).transpose(1, 0, 2)
            areas, on_axis = areas * thickness, on_axis * peak

        paths = (far + near)[:, None, None]
        within = self.speckle.spectrum(fine, paths) / (
            self.speckle.spectrum(centers[:, None], paths) + 1e-300
        )
        within = within * self.speckle.scattering(fine)
        power = (((amplitudes * within) ** 2).sum(-1) * areas).sum(1) * 2 * speed * step * _SCATTERERS_PER_M3
        return Levels(2 * step * abs(on_axis) @ amplitudes.sum(1), np.sqrt(power), sums)

    def _element_fields(self, points: Array) -> tuple[Array, Array, Array, Array]:
        """Directions, distances and cosines (point, element), and amplitudes (point, band, element)."""
        probe, centers = self.probe, self._bands[0].astype(np.float32)[:, None]
        rays = points[:, None] - probe.centers.astype(np.float32)
        distances = np.maximum(np.sqrt((rays * rays).sum(-1)), np.float32(self.wavelength))
        rays /= distances[..., None]
        local = (rays.swapaxes(0, 1) @ probe._rotations.astype(np.float32)).swapaxes(0, 1)
        cosines = np.maximum((rays * probe.normals.astype(np.float32)).sum(-1), 0)
        spreading = UNIT_DISTANCE / distances * (probe.areas / probe.areas.mean()).astype(np.float32)
        spreading *= cosines if probe.baffle == "soft" else cosines > 0
        fields = spreading[:, None] * np.sqrt(self.speckle.spectrum(centers, 2 * distances[:, None]))
        for axis in range(1 if self.is_row else 2):
            spans = (local[..., axis] * probe.sizes[:, axis] / self.sound_speed).astype(np.float32)
            fields *= np.sinc(centers * spans[:, None])
        return rays, distances, cosines, fields

    def _cross_sections(
        self, points: Array, rays: Array, distances: Array, groups: tuple[tuple[Array, Array], ...]
    ) -> Array:
        """The integral (point, band) of the squared two-way beam: along x for a row, or else over x and y."""
        wavelengths = self.sound_speed / self._bands[0]
        weights = [abs(parts).sum(1) + np.float32(_TINY) for parts, _ in groups]
        weights = [each / each.sum(1, keepdims=True) for each in weights]
        sides = frames((weights[1][:, None] @ rays[:, groups[1][1]])[:, 0]).astype(np.float32)
        steps, shifts = [], []
        for axis in range(1 if self.is_row else 2):
            angles = np.arcsin((rays @ sides[:, axis, :, None])[..., 0].clip(-1, 1))
            own = [angles[:, group] for _, group in groups]
            wide, narrow = (
                np.sqrt(12 * (w * (a - (w * a).sum(1, keepdims=True)) ** 2).sum(1))
                for w, a in zip(weights, own, strict=True)
            )
            narrow = np.maximum(narrow, 2 * self.wavelength / distances)
            steps.append(0.85 / (narrow + wide.clip(narrow, 3 * narrow)))  # in wavelengths
            shifts.append(_phasors((angles * steps[-1][:, None].astype(np.float32))[..., None] * _OFFSETS))
        if self.is_row:
            out, back = (abs(parts @ shifts[0][:, group]) for parts, group in groups)
            return ((out.astype(float) * back) ** 2).sum(-1) * steps[0][:, None] * wavelengths
        out, back = (
            abs((parts[:, :, None] * shifts[1][:, None, group].swapaxes(2, 3)) @ shifts[0][:, None, group])
            for parts, group in groups
        )
        cell = (steps[1][:, None] * wavelengths)[..., None]
        y = points[:, 1, None, None] + cell * _OFFSETS
        filled = np.clip(y + cell / 2, *self.speckle.elevation) - np.clip(
            y - cell / 2, *self.speckle.elevation
        )
        return (((out.astype(float) * back) ** 2).sum(-1) * filled).sum(-1) * steps[0][:, None] * wavelengths

    @cached_property
    def _bands(self) -> tuple[Array, Array, Array, float]:
        """The bands' centres, their frequencies (band, n), the filtered pulse there, and the spacing."""
        frequencies, spectra = self.pulse._table
        energy = np.cumsum(self._filtered(frequencies, spectra) ** 2)
        scattered = np.cumsum(
            (self._filtered(frequencies, spectra) * self.speckle.scattering(frequencies)) ** 2
        )
        low = np.interp(1e-5, energy / energy[-1], frequencies)
        high = np.interp(0.999, scattered / scattered[-1], frequencies)
        count = _REFOCUSED_BANDS if self.plan.route == "refocused" else _BANDS
        step = (high - low) / (count * _PER_BAND)
        fine = low + step * (np.arange(count * _PER_BAND) + 0.5)
        amplitudes = self._filtered(fine, self.pulse._spectra(fine)).reshape(count, -1)
        fine = fine.reshape(count, -1)
        return fine.mean(1), fine, amplitudes, step

    @cached_property
    def _waveforms(self) -> Array:
        """Of each chosen transmit and firing element."""
        index = np.broadcast_to(self.pulse._index, self.transmits.delays.shape)
        return index[self.plan.chosen][:, self.plan.firing]

    @cached_property
    def _energies(self) -> Array:
        frequencies, spectra = self.pulse._table
        return 2 * frequencies[1] * (abs(spectra) ** 2).sum(1) + 1e-300

    def _filtered(self, frequencies: Array, spectra: Array) -> Array:
        """The RMS spectrum of the waveforms, after the matched filter and the high-pass."""
        power = (abs(spectra) ** 2).mean(0)
        amplitudes = power / self._energies.mean() if is_coded(self.pulse) else np.sqrt(power)
        return amplitudes * (high_pass_gain(self.pulse, frequencies) if self.high_pass else 1)

    @cached_property
    def _firings(self) -> tuple[Array, Array]:
        """The weights and delays (transmit, firing element)."""
        own = np.ix_(self.plan.chosen, self.plan.firing)
        return self.transmits.apodization[own], np.nan_to_num(self.transmits.delays[own])

    @cached_property
    def _lateness(self) -> float:
        """The mean delay that the paths of the legs leave out."""
        weights, delays = self._firings
        return 0.0 if self.plan.route == "waves" else float(np.average(delays, weights=weights**2))

    @cached_property
    def _coupling(self) -> Array:
        """How much of each firing element's echo is in each transmit leg: (band, leg, element)."""
        (weights, delays), centers = self._firings, self._bands[0]
        spectra = self.pulse._spectra(centers).T
        spectra /= np.sqrt((abs(spectra) ** 2).mean(1, keepdims=True)) + 1e-300
        spectra = spectra.astype(np.complex64)[:, self._waveforms]
        energies = (self._energies / self._energies.mean())[self._waveforms]
        fired = weights.astype(np.float32) * spectra * _phasors(-centers[:, None, None] * delays)
        if self.plan.route == "waves":
            scales = self.plan.strengths[:, None] * energies
            return (fired * spectra.conj() / scales).astype(np.complex64)
        return (fired.conj() / (weights**2 * energies).sum(0)).astype(np.complex64).swapaxes(1, 2) @ fired

    @cached_property
    def _elevation(self) -> RegularGridInterpolator:
        """For a row, by log distance and cosine: the logs (2, band) of ∫|E|⁴ dy and of |E|² at y = 0.

        E is an element's field over that of a point source of the same area.
        """
        surface = self.probe.surfaces[len(self.probe) // 2]
        (_, height), (_, curvature) = paraboloid(surface)
        wavelengths = (self.sound_speed / self._bands[0])[:, None]
        count = int(np.clip(1.5 * height / wavelengths.min(), 8, 128))
        along = height * ((np.arange(count) + 0.5) / count - 0.5)
        sags = curvature * along**2 / 2
        weights = surface._weights_at(np.c_[0 * along, along, sags] + surface._centroid * [1, 1, 0]) / count
        ranges, cosines = self.wavelength * np.geomspace(2, 2000, 56), np.array([0.6, 0.85, 1])
        r, cosine = ranges[:, None, None, None], cosines[:, None, None]
        reach = height / 2 * abs(1 - r * curvature * cosine) + 1.5 * wavelengths * r / height
        ends = np.subtract(self.speckle.elevation, self.probe.centers[0, 1])
        low, high = np.clip(-reach, *ends), np.clip(reach, *ends)
        samples = int(np.clip(np.ptp(ends) / self.wavelength, 2, 12))
        y = np.concatenate([0 * low, low + (high - low) * (np.arange(samples) + 0.5) / samples], -1)
        excess = (y[..., None].astype(np.float32) - along.astype(np.float32)) ** 2
        excess += (sags * (sags - 2 * (r * cosine)[..., None])).astype(np.float32)
        r = r[..., None].astype(np.float32)
        paths = np.sqrt(np.maximum(r * r + excess, r * r / 100))
        turns = excess / (paths + r) / wavelengths[..., None].astype(np.float32)
        nearness = (r / paths) ** (2 if self.probe.baffle == "soft" else 1)
        power = abs((_phasors(turns) * nearness) @ weights.astype(np.complex64)).astype(float) ** 2
        table = np.stack([(power[..., 1:] ** 2).mean(-1) * (high - low)[..., 0], power[..., 0]], 2)
        return RegularGridInterpolator((np.log(ranges), cosines), np.log(table + _TINY))


def _phasors(turns: Array) -> Array:
    angles = (2 * np.pi * turns).astype(np.float32, copy=False)
    phasors = np.empty(angles.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(angles), np.sin(angles)
    return phasors


def _coherent_mean(parts: Array, values: Array) -> Array:
    """The mean of values (point, element) over the elements whose parts (point, band, element) add up."""
    totals = parts.sum(-1).astype(complex)
    moments = (parts @ values[..., None].astype(parts.dtype))[..., 0]
    means = (moments * totals.conj()).real.sum(1) / ((abs(totals) ** 2).sum(1) + 1e-300)
    return means.clip(values.min(1), values.max(1))
