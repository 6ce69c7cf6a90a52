"""A phase screen: a smooth random delay at each element."""

import numpy as np

from sirfarm.model.checks import Array
from sirfarm.model.probe import Probe

CREST = 5  # no delay is more than this many times the rms, so that a record's length can be known

_WAVES = 256
_CONCENTRIC = 1e-3  # of an element's size


def screen_places(probe: Probe) -> Array:
    """Where each element samples the screen (element, xyz): its centre, or its rim if all are concentric."""
    if np.ptp(probe.centers[:, :2], axis=0).max() > _CONCENTRIC * probe.sizes.min():
        return probe.centers
    return probe.centers + probe.sizes[:, :1] * [0.5, 0, 0]


def draw_screen(places: Array, rms: float, correlation_length: float, random: np.random.Generator) -> Array:
    """Delays with a mean of 0 and exactly this rms, at places that do not all coincide.

    They sample a field whose autocorrelation is a Gaussian, `correlation_length` wide at half its height.
    A sum of random waves has that correlation on any geometry, with no matrix to factor.
    """
    deviation = np.sqrt(8 * np.log(2)) / correlation_length
    while True:
        wavenumbers, phases = random.normal(0, deviation, (_WAVES, 3)), random.uniform(0, 2 * np.pi, _WAVES)
        field = np.cos(places @ wavenumbers.T + phases).sum(1)
        field = (field - field.mean()) / field.std()
        if abs(field).max() <= CREST:
            return rms * field
