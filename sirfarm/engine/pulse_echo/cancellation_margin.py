"""Extra accuracy for transmits whose beam misses the scatterers.

Outside a beam the elements' echoes cancel, but their errors do not. A sketch of the field, from
point-like elements at a few frequencies, shows by how much, and the engine aims that much lower.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from sirfarm.model.checks import Array
from sirfarm.model.medium import Medium
from sirfarm.model.probe import Probe
from sirfarm.model.pulse import Pulse
from sirfarm.model.recording import Conditions, Recording
from sirfarm.model.transmits import Transmits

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
    rays = [(points[:, None, i] - probe.centers[:, i]).astype(np.float32) for i in range(3)]
    widths = probe.sizes.min(1).astype(np.float32)
    distances = np.maximum(np.sqrt(sum(ray * ray for ray in rays)), widths)
    heights = sum(
        ray * normals for ray, normals in zip(rays, probe.normals.T.astype(np.float32), strict=True)
    )
    cosines, nearest = np.clip(heights / distances, 0.01, 1), distances.min()
    spread = (cosines if probe.baffle == "soft" else 1) * (nearest / distances)
    obliquity = (1 - cosines**2) * (widths**2 / 24)

    apart = together = np.zeros(len(rows))
    for wavenumber, drives in zip(*_drives(pulse, transmits, conditions.medium), strict=True):
        sizes, phases = spread / (1 + wavenumber.real**2 * obliquity), wavenumber.real * distances
        if wavenumber.imag:
            sizes *= np.exp(np.maximum(wavenumber.imag * (distances - nearest), -20))
        squares = sizes * sizes
        heard = powers * squares.sum(1)
        fields = (sizes * np.cos(phases)) @ drives[0] + (sizes * np.sin(phases)) @ drives[1]
        apart = apart + (heard @ squares @ drives[0] ** 2).reshape(2, -1).sum(0)
        together = together + (heard @ fields.astype(float) ** 2).reshape(2, -1).sum(0)
    return float(np.sqrt((apart / np.maximum(together, 1e-300)).max()))


@lru_cache(maxsize=4)
def _drives(pulse: Pulse, transmits: Transmits, medium: Medium) -> tuple[list[complex], Array]:
    """Wavenumbers, and what multiplies cos(kR) and sin(kR): (wavenumber, 2, element, transmit).

    The last axis holds the real parts of the transmits of several elements, and then the imaginary parts.
    """
    rows = np.flatnonzero(transmits._active.sum(1) > 1)
    frequencies = pulse._band_edges(np.sqrt((np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES))
    spectra = pulse._spectra(frequencies)
    spectra = spectra / np.maximum(abs(spectra).max(0), 1e-300)
    waveforms = np.broadcast_to(pulse._index, transmits.delays.shape)[rows].T
    delays, weights = np.nan_to_num(transmits.delays[rows]).T, transmits.apodization[rows].T
    turns = np.exp(-2j * np.pi * frequencies[:, None, None] * delays)
    drives = weights / abs(weights).max(0) * spectra.T[:, waveforms] * turns
    parts = np.stack([drives, -1j * drives], 1)
    wavenumbers = [complex(medium.wavenumber(frequency)) for frequency in frequencies]
    return wavenumbers, np.concatenate([parts.real, parts.imag], -1, dtype=np.float32)
