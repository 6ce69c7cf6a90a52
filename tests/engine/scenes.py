"""Every kind of probe, built twice: by sirfarm, and from formulas for the reference."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from sirfarm import Probe, Pulse, Surface, Transmits
from sirfarm.engine.simulation import simulate_recordings
from sirfarm.model.medium import Medium
from sirfarm.model.recording import Conditions, Recording, Workload
from tests.engine import reference

MM = 1e-3
SPEED, FREQUENCY, BANDWIDTH, RATE = 1500.0, 5e6, 0.55, 17e6
WAVE = SPEED / FREQUENCY
PANEL = WAVE / 2


def linear():
    sizes = {"pitch": 0.3 * MM, "width": 0.27 * MM, "height": 3 * MM}
    return Probe.linear(30, **sizes, elevation_focus=12 * MM), reference.linear(
        30, *sizes.values(), PANEL, 12 * MM
    )


def phased():
    sizes = {"pitch": 0.15 * MM, "width": 0.12 * MM, "height": 4 * MM}
    return Probe.linear(33, **sizes, baffle="rigid"), reference.linear(33, *sizes.values(), PANEL)


def convex():
    probe = Probe.convex(
        27, pitch=0.3 * MM, width=0.28 * MM, height=3 * MM, radius=10 * MM, elevation_focus=15 * MM
    )
    one = reference.strip(0.28 * MM, 3 * MM, PANEL, 15 * MM, 10 * MM)
    angles = (np.arange(27) - 13) * 0.03
    return probe, [one.moved(10 * MM * np.array([np.sin(a), 0, np.cos(a) - 1]), a) for a in angles]


def matrix():
    one = reference.strip(0.18 * MM, 0.18 * MM, PANEL)
    places = [((i - 4.5) * 0.2 * MM, (j - 4) * 0.2 * MM, 0) for j in range(9) for i in range(10)]
    return Probe.matrix((10, 9), pitch=0.2 * MM, width=0.18 * MM), [one.moved(place) for place in places]


def row_column():
    places, length = (np.arange(14) - 6.5) * 0.2 * MM, 13 * 0.2 * MM + 0.15 * MM
    column, row = reference.strip(0.15 * MM, length, PANEL), reference.strip(length, 0.15 * MM, PANEL)
    elements = [column.moved([x, 0, 0]) for x in places] + [row.moved([0, y, 0]) for y in places]
    return Probe.row_column((14, 14), pitch=0.2 * MM, width=0.15 * MM), elements


def annular():
    rings = np.array([[0, 1.6], [1.7, 2.4], [2.5, 3]]) * MM
    return Probe.annular(rings, focus=6 * MM), [reference.ring(*ring, PANEL, 6 * MM) for ring in rings]


def custom():
    """Elements that all differ, some turned, one with an apodization that changes sign."""

    def taper(points):
        return np.cos(2 * points[:, 1] / MM) + 0.3 * points[:, 0] / MM

    surfaces = [
        Surface.rectangle(1 * MM, 2 * MM).apodized(taper),
        Surface.disc(1.2 * MM),
        Surface.spherical_cap(1.5 * MM, 2 * MM),
        Surface.cylindrical_shell(0.4 * MM, 2 * MM, 3 * MM),
    ]
    elements = [
        reference.strip(1 * MM, 2 * MM, PANEL),
        reference.ring(0, 1.2 * MM, PANEL),
        reference.ring(0, 1.5 * MM, PANEL, 2 * MM),
        reference.strip(0.4 * MM, 2 * MM, PANEL, 3 * MM),
    ]
    elements[0] = replace(elements[0], apodization=taper(elements[0].points))
    places = np.array([[-2, 0, -0.1], [-0.7, 0.3, 0], [0.8, 0, -0.2], [2, -0.2, -0.2]]) * MM
    angles = [0.2, 0, -0.1, -0.25]
    turns = [[[np.cos(a), 0, np.sin(a)], [0, 1, 0], [-np.sin(a), 0, np.cos(a)]] for a in angles]
    moved = [element.moved(place, a) for element, place, a in zip(elements, places, angles, strict=True)]
    return Probe(surfaces, places, turns, baffle="rigid"), moved


PROBES = {
    make.__name__: cache(make) for make in (linear, phased, convex, matrix, row_column, annular, custom)
}
PLACES = {
    "near": np.array([[0.1, 0.2, 0.33], [-0.45, -0.5, 0.5], [0.7, 0.6, 1.1]]) * MM,
    "far": np.array([[0.3, 0.2, 7], [5, -1, 24], [-2, 0.7, 15]]) * MM,
}


@dataclass(frozen=True)
class Scene:
    """An unsteered wave, a steered and tapered one, and the two edge elements alone."""

    kind: str
    place: str
    attenuation: float

    @property
    def transmits(self):
        probe, _ = PROBES[self.kind]()
        count = len(probe)
        steered = probe.centers @ [np.sin(0.25), 0, np.cos(0.25)] / SPEED
        delays = [np.zeros(count), steered - steered.min(), np.zeros(count), np.full(count, 0.123e-6)]
        return Transmits(delays, [np.ones(count), np.hamming(count), *np.eye(count)[[0, -1]]])

    @property
    def time_samples(self):
        return {"near": 200, "far": 700}[self.place]

    def errors(self, tolerance, route, backend="cpu", alone=True):
        """Of each transmit, for all the scatterers together and for each alone.

        An echo 40 dB below that of the unsteered wave lies in a null, and is judged against that level.
        The tiles are those of a dense phantom around the scatterers, so their skeletons leave elements out.
        """
        probe, _ = PROBES[self.kind]()
        recordings = [Recording(Pulse.gaussian(FREQUENCY, BANDWIDTH), self.transmits, self.time_samples)]
        conditions = Conditions(RATE, -1e-6, Medium(SPEED, self.attenuation), tolerance)
        places, errors = PLACES[self.place], []
        dense = Workload((tuple(places.min(0) - 0.02 * MM), tuple(places.max(0) + 0.3 * MM)), 300_000)
        for amplitudes in np.array([[1, -2, 1.5], *np.eye(3)[: 3 * alone]]):
            (rf,) = simulate_recordings(
                probe, recordings, places, amplitudes, conditions, dense, [route], backend
            )
            expected = np.tensordot(amplitudes, exact(self), 1)
            sizes = np.linalg.norm(expected, axis=(1, 2))
            errors.append(np.linalg.norm(rf - expected, axis=(1, 2)) / np.maximum(sizes, 0.01 * sizes[0]))
        return np.array(errors)


@cache
def exact(scene):
    """The RF of each scatterer alone."""
    (probe, elements), transmits = PROBES[scene.kind](), scene.transmits
    times = -1e-6 + np.arange(scene.time_samples) / RATE
    medium = {"sound_speed": SPEED, "soft": probe.baffle == "soft", "attenuation": scene.attenuation}
    pulse, period = reference.gaussian(FREQUENCY, BANDWIDTH), 400e-6 if scene.attenuation else None
    return np.array(
        [
            reference.rf(
                elements,
                pulse,
                transmits.delays,
                transmits.apodization,
                point,
                [1],
                times,
                period=period,
                **medium,
            )
            for point in PLACES[scene.place]
        ]
    )
