"""Extra accuracy for transmits whose beam misses the scatterers.

Outside a beam the elements' echoes cancel, but their errors do not. A sketch of the field, from
point-like elements at a few frequencies, shows by how much, and the engine aims that much lower.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sirfarm.model.checks import Array
from sirfarm.model.probe import Probe
from sirfarm.model.recording import Conditions, Recording

SKETCHED = 256  # scatterers
_FREQUENCIES = 8
_HARMLESS = 1.6  # cancellation that the shares of the tolerance leave room for
_MOST = 16  # beyond this the scatterers lie in a null


def with_margin(
    probe: Probe, recordings: Sequence[Recording], conditions: Conditions, positions: Array, amplitudes: Array
) -> Conditions:
    power = np.cumsum(amplitudes**2)
    picks = np.searchsorted(power, (np.arange(SKETCHED) + 0.5) / SKETCHED * power[-1])
    distinct, repeats = np.unique(picks, return_counts=True)
    worst = max(_cancellation(probe, r, conditions, positions[distinct], repeats) for r in recordings)
    margin = 2 ** np.ceil(np.log2(np.clip(worst / _HARMLESS, 1, _MOST))).item()
    return replace(conditions, margin=max(margin, conditions.margin))


def _cancellation(
    probe: Probe, recording: Recording, conditions: Conditions, points: Array, powers: Array
) -> float:
    """The greatest ratio of a transmit's echo, were its elements to add in power, to its true echo."""
    pulse, transmits = recording.pulse, recording.transmits
    rows = np.flatnonzero(transmits._active.sum(1) > 1)
    if not len(rows):
        return 1.0
    rays = points[:, None] - probe.centers
    distances = np.maximum(np.sqrt((rays**2).sum(-1)), probe.sizes.min(1))
    cosines = np.clip((rays * probe.normals).sum(-1) / distances, 0.01, 1)
    spread = (cosines if probe.baffle == "soft" else 1) / distances
    obliquity = (1 - cosines**2) * probe.sizes.min(1) ** 2 / 24

    frequencies = pulse._band_edges(np.sqrt((np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES))
    spectra = pulse._spectra(frequencies)
    spectra = spectra / np.maximum(abs(spectra).max(0), 1e-300)
    waveforms = np.broadcast_to(pulse._index, transmits.delays.shape)[rows]
    delays, weights = np.nan_to_num(transmits.delays[rows]), transmits.apodization[rows]
    apart = together = np.zeros(len(rows))
    for frequency, spectrum in zip(frequencies, spectra.T, strict=True):
        wavenumber = complex(conditions.medium.wavenumber(frequency))
        k, loss = wavenumber.real, -wavenumber.imag * (distances - distances.min())
        sizes = spread * np.exp(-loss) / (1 + k**2 * obliquity)
        drives = weights * spectrum[waveforms] * np.exp(-2j * np.pi * frequency * delays)
        heard = powers * (sizes**2).sum(1)
        phases = (k * distances).astype(np.float32)
        apart = apart + abs(drives) ** 2 @ (heard @ sizes**2)
        together = together + heard @ abs(sizes * (np.cos(phases) - 1j * np.sin(phases)) @ drives.T) ** 2
    return float(np.sqrt((apart / np.maximum(together, 1e-300)).max()))
