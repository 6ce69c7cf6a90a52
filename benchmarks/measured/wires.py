"""Wires in a phantom: one pulse, gain curve and lens delay are fitted for all depths."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.linalg import norm
from scipy.optimize import least_squares
from scipy.signal import hilbert, peak_widths, resample

import sirfarm

MM, US, DB_CM_MHZ = 1e-3, 1e-6, 1e-4
WINDOW = -1 * US, 2.5 * US  # of each trace, around the wire's echo
MARGIN = 2.5 * US  # before and after the window, to measure the speckle
F_NUMBER = 2  # of the elements that the fit uses
WIDEBAND = sirfarm.Pulse.gaussian(4.8e6, 0.8)  # the fitted pulse is this one, filtered
RIDGE = 1e-5  # keeps the filter small at frequencies that the echoes lack
# A wire is a row of scatterers that reaches beyond the beam. By symmetry one half stands for both.
ELEVATIONS = (np.arange(60) + 0.5) * 0.15 * MM
IMAGE_X, IMAGE_Z = np.arange(-150, 151) * 0.02 * MM, np.arange(-75, 126) * 0.02 * MM


@dataclass(frozen=True)
class Scan:
    """Channel data (transmit, time, element) whose first time sample is at the first firing."""

    rf: np.ndarray
    probe: sirfarm.Probe
    transmits: sirfarm.Transmits
    rate: float
    sound_speed: float

    def image(self, rf, x, z, start):
        """The envelope. Measured and simulated data get the same beamformer."""
        settings = {"sampling_frequency": self.rate, "sound_speed": self.sound_speed, "start": start}
        return abs(sirfarm.beamform(rf, self.probe, WIDEBAND, self.transmits, x, z, gain="none", **settings))


class Echo:
    """The part of a scan around one wire, which images near (x, z) if no delay is taken off."""

    def __init__(self, scan, x, z):
        self.scan = scan
        image = scan.image(scan.rf, x + IMAGE_X / 3, z + IMAGE_Z / 2, 0)
        row, column = np.unravel_index(image.argmax(), image.shape)
        self.apparent = np.array([x + IMAGE_X[column] / 3, z + IMAGE_Z[row] / 2])
        travel = np.hypot(scan.probe.centers[:, 0] - self.apparent[0], self.apparent[1]) / scan.sound_speed
        arrivals = (scan.transmits.delays + travel).min(1)[:, None, None] + travel
        first = int((arrivals.min() + WINDOW[0] - MARGIN) * scan.rate)
        self.times = np.arange(first, int((arrivals.max() + WINDOW[1] + MARGIN) * scan.rate)) / scan.rate
        self.rf, lags = scan.rf[:, first : first + len(self.times)], self.times[:, None] - arrivals
        near = abs(scan.probe.centers[:, 0] - self.apparent[0]) < self.apparent[1] / (2 * F_NUMBER)
        edges = np.digitize(lags, [WINDOW[0] - MARGIN, *WINDOW, WINDOW[1] + MARGIN])
        self.all_elements, self.window = edges == 2, (edges == 2) & near
        self.values = self.rf[self.window]
        # The quieter side, since the other may hold another wire.
        self.speckle_power = min(np.mean(self.rf[(edges == side) & near] ** 2) for side in (1, 3))

    def simulate(self, pulse, place, attenuation, delay):
        scan, (x, z) = self.scan, place
        return sirfarm.simulate(
            *(scan.probe, pulse, scan.transmits),
            np.column_stack(np.broadcast_arrays(x, ELEVATIONS, z)),
            sampling_frequency=scan.rate,
            start=self.times[0] - delay,
            time_samples=len(self.times),
            sound_speed=scan.sound_speed,
            attenuation=attenuation,
        ).astype(float)

    def gain(self, curve):
        """(time, 1). The curve is a polynomial in depth, from cm to dB."""
        return 10 ** (np.polyval(curve, self.times * self.scan.sound_speed / 2 * 100)[:, None] / 20)

    def shifted(self, rf, curve):
        """(value, tap): the window's values of `rf` at each delay of the filter, after the gain."""
        taps = filter_taps(self.scan.rate)
        padded = np.pad(rf, ((0, 0), (taps[-1], -taps[0]), (0, 0)))
        gains = np.broadcast_to(self.gain(curve), rf.shape)[self.window]
        return sliding_window_view(padded, len(taps), axis=1)[self.window][:, ::-1] * gains[:, None]


@dataclass(frozen=True)
class Fit:
    pulse: sirfarm.Pulse
    delay: float  # of the lens both ways, and to the peak of the pulse
    curve: np.ndarray
    attenuation: float
    places: np.ndarray  # (wire, xz)

    def rf(self, echo, place):
        return echo.gain(self.curve) * echo.simulate(self.pulse, place, self.attenuation, self.delay)


def filter_taps(rate):
    return np.arange(round(0.7 * WINDOW[0] * rate), round(0.9 * WINDOW[1] * rate) + 1)


def best_filter(matrices, targets):
    """Least squares, in which every wire has the same weight whatever its level."""
    weights = [1 / (target @ target) for target in targets]
    gram = sum(w * m.T @ m for w, m in zip(weights, matrices, strict=True))
    moment = sum(w * m.T @ t for w, m, t in zip(weights, matrices, targets, strict=True))
    return np.linalg.solve(gram + RIDGE * np.trace(gram) * np.eye(len(gram)) / len(gram), moment)


def fit_scan(echoes):
    """The delay, attenuation, gain slope and places by Gauss-Newton, with the best filter at each step."""
    scan, targets = echoes[0].scan, [echo.values for echo in echoes]
    apparent = np.array([echo.apparent for echo in echoes])

    def unpack(values):
        """A longer delay makes all wires shallower. Only the curvature of their echoes tells it."""
        delay, moves = values[0] * US, np.insert(values[4:], 1, 0).reshape(-1, 2) * MM
        places = apparent + moves - [0, delay * scan.sound_speed / 2]
        return delay, abs(values[1]) * DB_CM_MHZ, np.array([*values[2:4], 0]), places

    @lru_cache(4 * len(echoes))
    def simulate(echo, *arguments):
        return echo.simulate(WIDEBAND, *arguments)

    def solve(values):
        delay, attenuation, curve, places = unpack(values)
        matrices = [
            echo.shifted(simulate(echo, tuple(place), attenuation, delay), curve)
            for echo, place in zip(echoes, places, strict=True)
        ]
        taps = best_filter(matrices, targets)
        return taps, np.concatenate(
            [(m @ taps - t) / norm(t) for m, t in zip(matrices, targets, strict=True)]
        )

    def jacobian(values):
        steps, residual = np.r_[0.05, 0.02, 0.002, 0.01, np.full(len(values) - 4, 0.002)], solve(values)[1]
        return np.transpose([solve(values + move)[1] - residual for move in np.diag(steps)]) / steps

    first = np.r_[1.2, 0.5, 0, 6, np.zeros(2 * len(echoes) - 1)]
    found = least_squares(lambda values: solve(values)[1], first, jacobian, method="lm", ftol=1e-3).x
    delay, attenuation, curve, places = unpack(found)
    reach = np.arange(-20, 21)
    waveform = np.convolve(solve(found)[0], WIDEBAND.waveform(reach / scan.rate))
    # sirfarm scales a pulse's envelope to peak at 1, at the time 0.
    envelope = abs(resample(hilbert(waveform, 4 * len(waveform)), 2000 * len(waveform)))
    delay += (envelope.argmax() / 500 + reach[0] + filter_taps(scan.rate)[0]) / scan.rate
    curve[-1] = 20 * np.log10(envelope.max())
    return Fit(sirfarm.Pulse.sampled(waveform, scan.rate), delay, curve, attenuation, places)


def locate(fit, echo):
    """The place of a wire that the fit has not seen. Nothing else is adjusted."""
    guess = echo.apparent - [0, fit.delay * echo.scan.sound_speed / 2]

    def residual(move):
        values = fit.rf(echo, guess + (move - 1) * MM)[echo.window]
        return values / norm(values) - echo.values / norm(echo.values)

    return guess + (least_squares(residual, [1, 1], diff_step=2e-3, ftol=1e-3).x - 1) * MM


def correlation(a, b):
    return float(a @ b / norm(a) / norm(b))


def widths(image):
    """Lateral and axial, at −6 dB through the peak, in metres."""
    row, column = np.unravel_index(image.argmax(), image.shape)
    cuts = (image[row], column, IMAGE_X), (image[:, column], row, IMAGE_Z)
    return [peak_widths(np.pad(cut, 1), [peak + 1])[0][0] * (axis[1] - axis[0]) for cut, peak, axis in cuts]


def compare(fit, echo, place):
    """One wire's figures. The simulation is a fresh one with the fitted pulse, not the filtered one."""
    rf = fit.rf(echo, place)
    free = echo.shifted(echo.simulate(WIDEBAND, place, fit.attenuation, fit.delay), fit.curve)
    grid = place[0] + IMAGE_X, place[1] + IMAGE_Z
    images = [echo.scan.image(each, *grid, echo.times[0] - fit.delay) for each in (echo.rf, rf)]
    return {
        "place": place,
        "correlation": correlation(rf[echo.window], echo.values),
        "all_elements": correlation(rf[echo.all_elements], echo.rf[echo.all_elements]),
        "own_pulse": correlation(free @ best_filter([free], [echo.values]), echo.values),
        "ceiling": float(np.sqrt(1 - echo.speckle_power / np.mean(echo.values**2))),
        "level": 20 * np.log10(images[1].max() / images[0].max()),
        "widths": np.transpose([widths(image) for image in images]),
        "images": images,
        "by_element": [
            np.sqrt(np.sum((each * echo.all_elements) ** 2, axis=(0, 1))) for each in (echo.rf, rf)
        ],
    }
