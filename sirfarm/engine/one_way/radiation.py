"""What a probe radiates to many points, found for a bounded number of them at a time.

Times are in samples of the internal rate. Each point has a window of its own, which opens just before
the first wave can arrive there.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy import fft
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sirfarm.engine.accuracy import Band
from sirfarm.engine.aperture import aperture_of
from sirfarm.engine.attenuation import broadening, decay_rates, tail_duration, tail_per_second
from sirfarm.engine.cpu.probe_sir import FieldSirs
from sirfarm.engine.cpu.sirs import GROUP
from sirfarm.engine.one_way.bases import Basis
from sirfarm.engine.one_way.excitation import Excitation
from sirfarm.engine.one_way.field_nodes import Choice
from sirfarm.engine.spline import TAPS
from sirfarm.errors import InputError
from sirfarm.model.checks import Array
from sirfarm.model.medium import Medium
from sirfarm.model.probe import Probe

MAX_TIME_SAMPLES = 2_000_000  # in one point's window
_CLEARANCES = (2, 0.45, 0.15, 0.05)  # in wavelengths; the last is the least that is accepted
_AT_ONCE = 1_000_000  # numbers in each working array
_MAX_NEPERS = 8  # over a stretch of time whose loss is one polynomial, at the Nyquist frequency
_TAIL = (100, 5000)  # the least and the most room for what attenuation spreads, in units of its width
_SLOW_TAIL = 2**16  # the most room, in time samples, for the slower tails of a power below 1


@dataclass(frozen=True)
class Firing:
    """The elements that fire, with their delays in seconds and their weights."""

    probe: Probe
    elements: Array
    delays: Array
    weights: Array

    def only(self, which: Array) -> "Firing":
        return Firing(self.probe, self.elements[which], self.delays[which], self.weights[which])


class Radiation:
    def __init__(
        self,
        firing: Firing,
        points: Array,
        band: Band,
        choice: Choice,
        basis: Basis,
        dtype: type,
        *,
        rate: float,
        medium: Medium,
    ) -> None:
        self._firing, self._points, self._basis, self._tolerance = firing, points, basis, band.tolerance
        self._rate, self._per_metre = rate, rate / medium.sound_speed
        self._medium = medium
        self._loss = float(abs(self._decays(np.linspace(0, np.pi, 33))).max())  # the maximum per time sample
        self._aperture = aperture = aperture_of(firing.probe)
        radii = np.array(
            [np.linalg.norm(aperture.hull(i), axis=1).max() for i in range(len(aperture.patches))]
        )
        self._radii = np.where(aperture.parts < 0, 0, radii[aperture.parts]).max(1)
        self._starts, self._stops = self._windows(firing, points)
        self._longest = int((self._stops - self._starts).max())
        if self._longest > MAX_TIME_SAMPLES:
            raise InputError(
                f"The response at one point lasts {self._longest:,} time samples, and the most is "
                f"{MAX_TIME_SAMPLES:,}. Give sizes in metres, delays in seconds and rates in hertz."
            )
        nearest = _clearance(firing.probe, points, min(band.wavelength, aperture.diameter))
        self._sirs = FieldSirs(firing.probe, aperture, band, nearest, choice, dtype)

    def span(self, coefficients: Excitation) -> tuple[int, int]:
        """The first time of any point's window, and the time after the last."""
        first, tail = coefficients.first, self._tail(coefficients)
        stop = int(self._stops.max()) + len(coefficients.values)
        return int(self._starts.min()) + first - tail, stop + first + tail

    def spectra(self, coefficients: Excitation) -> Iterator[tuple[Array, Array, Array, int]]:
        """For some points at a time: their indices, first times, signals' real FFTs, and the FFTs' size."""
        groups = list(self._beams(self._firing)) if self._loss else []
        beams = max((len(weights) for _, _, weights in groups), default=1)
        tail = self._tail(coefficients)
        spread = len(coefficients.values) + 2 * tail
        for which in self._chunks(max(beams, 2) * (self._longest + spread)):
            starts = self._starts[which]
            size = fft.next_fast_len(int((self._stops[which] - starts).max()) + spread, real=True)
            pulse = fft.rfft(np.pad(coefficients.values, (tail, 0)), size)
            spectra = self._spectra_of(self._firing, which, size)
            yield which, starts + coefficients.first - tail, spectra * pulse, size

    def transform(self, frequency: float) -> Array:
        """The Fourier transform of each point's SIR, for complex weights and no delays."""
        out = np.empty(len(self._points), complex)
        for which in self._chunks(2 * self._longest):
            out[which] = self._transform_of(self._firing, which, frequency)
        return out

    def _spectra_of(self, firing: Firing, which: Array, size: int) -> Array:
        """The real FFTs of these elements' basis SIRs, in the points' windows."""
        if self._loss:
            return np.sum([self._damped(which, size, *group) for group in self._beams(firing)], axis=0)
        starts = self._starts[which]
        length = int((self._stops[which] - starts).max())
        return fft.rfft(self._summed(firing, which, starts, length, firing.weights[None])[0], size)

    def _transform_of(self, firing: Firing, which: Array, frequency: float) -> Array:
        omega, starts = np.array(2 * np.pi * frequency / self._rate), self._starts[which]
        s, length = np.asarray(1j * omega + self._decays(omega)), int((self._stops[which] - starts).max())
        sirs = self._summed(
            firing, which, starts, length, np.array([firing.weights.real, firing.weights.imag])
        )
        real, imaginary = sirs @ np.exp(-s * np.arange(length)).view(float).reshape(-1, 2) @ [1, 1j]
        return (real + 1j * imaginary) * np.exp(-s * starts) / self._basis.response(s)

    def _decays(self, omegas: Array) -> Array:
        """The complex decay per time sample, at frequencies in radians per time sample."""
        return decay_rates(self._medium, omegas * self._rate / (2 * np.pi)) / self._rate

    def _tail(self, coefficients: Excitation) -> int:
        """The room at each end for what attenuation spreads.

        It blurs the pulse, by a Lorentzian for a power of 1, and the slow tails carry the pulse's mean.
        """
        medium, power = self._medium, self._medium.attenuation_power
        if not self._loss or not power or not coefficients.values.any():
            return 0
        flight, center = self._stops.max() - self._firing.delays.min() * self._rate, coefficients.center
        omega = 2 * np.pi * center / self._rate
        width = flight * float(self._decays(np.array(omega)).real) / omega
        spread = broadening(medium, flight / self._rate, center) * self._rate
        size = fft.next_fast_len(min(len(coefficients.values) + int(8 * width + spread), MAX_TIME_SAMPLES))
        pulse = coefficients.values / abs(coefficients.values).max()
        losses = flight * self._decays(2 * np.pi * abs(fft.fftfreq(size))).real
        damped = abs(fft.fft(pulse, size)) * np.exp(-losses)
        height = np.pi * tail_per_second(medium) * flight * self._rate ** (power - 1) * damped[0]
        tail = tail_duration(height / max(np.sqrt(np.mean(damped**2)) * self._tolerance, 1e-200), power)
        most = max(_TAIL[1] * width, _SLOW_TAIL if power < 1 else 0)
        return int(min(np.clip(tail, _TAIL[0] * width, most) + spread, MAX_TIME_SAMPLES)) + 1

    def _summed(self, firing: Firing, which: Array, starts: Array, length: int, weights: Array) -> Array:
        delays, points = firing.delays * self._rate, self._points[which]
        return self._sirs.summed(
            points, starts, length, firing.elements, delays, weights, self._basis, self._per_metre
        )

    def _windows(self, firing: Firing, points: Array) -> tuple[Array, Array]:
        """Times between which lie all the taps of each point's basis SIR. The kernel relies on them."""
        centroids, radii = self._aperture.centroids[firing.elements], self._radii[firing.elements]
        lags, reach = firing.delays * self._rate - self._basis.lead, radii * self._per_metre
        bounds = []
        for part in np.array_split(points, min(len(points), 1 + len(points) * len(radii) // _AT_ONCE)):
            times = cdist(part, centroids) * self._per_metre
            bounds.append([(np.maximum(times - reach, 0) + lags).min(1), (times + (reach + lags)).max(1)])
        times = np.floor(np.concatenate(bounds, axis=1))
        if not abs(times).max() < 2**31:
            raise InputError("The waves would arrive over 2³¹ time samples away. Points must be in metres.")
        starts, stops = times.astype(np.int64)
        return starts - 2, stops + TAPS + 2

    def _chunks(self, numbers: int) -> Iterator[Array]:
        """Indices of points that lie together, few enough to hold so many `numbers` for each."""
        numbers = max(numbers, len(self._firing.elements) * self._aperture.parts.shape[1])
        step = max(1, _AT_ONCE // numbers)
        step = step // GROUP * GROUP or step
        order = KDTree(self._points, leafsize=GROUP // 2).indices
        for first in range(0, len(order), step):
            yield order[first : first + step]

    def _beams(self, whole: Firing) -> Iterator[tuple[Firing, Array, Array]]:
        """Groups of elements, each with a few delays, and weights (delay, element) that stand for its own.

        A path's loss follows from its time less its delay. The loss is smooth in the delay, so it is
        interpolated between Chebyshev points, in groups that differ by two nepers at most.
        """
        lags = whole.delays * self._rate
        bins = np.floor((lags - lags.min()) * self._loss / 2)
        for index in np.unique(bins):
            firing, own = whole.only(bins == index), lags[bins == index]
            knots = min(np.unique(own), self._knots(own), key=len)
            yield firing, knots, _lagrange(knots, own) * firing.weights

    def _knots(self, times: Array) -> Array:
        """Chebyshev points among the times, enough to interpolate the loss at any frequency."""
        nepers, count = self._loss * np.ptp(times), 1
        while 2 * (nepers / 4) ** count / math.factorial(count) > 0.1 * self._tolerance:
            count += 1
        return times.min() + np.ptp(times) * (np.polynomial.chebyshev.chebpts1(count) + 1) / 2

    def _damped(self, which: Array, size: int, firing: Firing, delays: Array, weights: Array) -> Array:
        """The attenuated real FFTs of one group's basis SIRs, in the points' windows.

        The loss is interpolated once more, in the time of flight, so that a few FFTs give it.
        """
        starts, stops = self._windows(firing, self._points[which])
        sirs = self._summed(firing, which, starts, int((stops - starts).max()), weights)
        omegas = 2 * np.pi * fft.rfftfreq(size)
        decays, block = self._decays(omegas), int(min(_MAX_NEPERS / self._loss, size)) + 1
        total = np.zeros((len(which), len(omegas)), np.result_type(sirs, np.complex64))
        share = np.zeros((len(which), size), sirs.dtype)
        for first in range(0, sirs.shape[2], block):
            part = slice(first, min(first + block, sirs.shape[2]))
            flights = np.arange(part.start, part.stop) + (delays.max() - delays)[:, None]
            knots = self._knots(flights)
            for knot, factors in zip(knots, _lagrange(knots, flights).astype(sirs.dtype), strict=True):
                np.einsum("bpt,bt->pt", sirs[..., part], factors, out=share[:, part])
                total += fft.rfft(share) * np.exp(-knot * decays).astype(total.dtype)
            share[:, part] = 0
        total = total * np.exp((delays.max() - starts)[:, None] * decays)
        if (late := starts - self._starts[which]).any():
            total *= np.exp(-1j * late[:, None] * omegas)
        return total * (self._basis.response(1j * omegas) / self._basis.response(1j * omegas + decays))


def _lagrange(knots: Array, x: Array) -> Array:
    """The weight of each knot, along a new first axis, in the polynomial through them at x."""
    weights = np.ones((len(knots), *x.shape))
    for own, other in permutations(range(len(knots)), 2):
        weights[own] *= (x - knots[other]) / (knots[own] - knots[other])
    return weights


def _clearance(probe: Probe, points: Array, wavelength: float) -> float:
    """A distance from the face that all points keep."""
    near = np.arange(len(points))
    lifted = points + np.array([0, 0, 1e-9 * wavelength])  # so that the baffle beside a flat face counts
    for share in _CLEARANCES:
        near = near[~probe.clear_of(lifted[near], share * wavelength)]
        if not len(near):
            return share * wavelength
    raise InputError(
        f"Points lie behind the face or within {_CLEARANCES[-1] * wavelength:.3g} m of it; "
        f"the first of {len(near)} is at {points[near[0]].tolist()} m. Keep those that clear_of allows."
    )
