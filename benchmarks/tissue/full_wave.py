"""The whole wave equation in two dimensions, by deepwave's finite differences of the eighth order."""

import deepwave
import numpy as np
import torch

_COURANT = 0.4
_CENTER = 4e6  # of the source's Ricker wavelet


def traces(
    speeds: np.ndarray, step: float, source: np.ndarray, receivers: np.ndarray, duration: float
) -> tuple[np.ndarray, float]:
    """What `receivers` (receiver, node) hear of a line source, and the time step. Nodes are (row, column)."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    interval = _COURANT * step / 1650
    wavelet = deepwave.wavelets.ricker(_CENTER, int(duration / interval), interval, 1.5 / _CENTER)
    heard = deepwave.scalar(
        torch.tensor(speeds, dtype=torch.float32),
        step,
        interval,
        source_amplitudes=wavelet[None, None] / float(speeds[tuple(source)] * interval) ** 2,
        source_locations=torch.tensor(source)[None, None],
        receiver_locations=torch.tensor(receivers)[None],
        accuracy=8,
        pml_freq=_CENTER,
        max_vel=1650,
    )[-1]
    torch.set_flush_denormal(False)
    return heard[0].numpy() * float(speeds[tuple(source)]) ** 2, interval


def spectra(heard: np.ndarray, interval: float, frequencies: np.ndarray) -> np.ndarray:
    """Of shape (receiver, frequency). Time stepping warps frequencies, and this undoes that."""
    warped = 2 * np.arcsin(np.pi * frequencies * interval)
    return heard @ np.exp(-1j * np.arange(heard.shape[1])[:, None] * warped)
