"""Reverberation in one sample, and the delays that turn shallow echoes into diffuse clutter."""

from dataclasses import dataclass

import numpy as np

from sirfarm.model.checks import Array

REFERENCE_DEPTH = 20e-3  # at which clutter is compared with plain speckle


@dataclass(frozen=True)
class Reverberation:
    """`clutter` is in dB over plain speckle at the reference depth, and `decay` in dB per metre of depth."""

    face_reflection: float | None
    clutter: float
    decay: float
    stream: np.random.SeedSequence

    def random(self, purpose: int) -> np.random.Generator:
        return np.random.Generator(np.random.PCG64(self.stream).jumped(purpose))


def delayed(echoes: Array, decay: float, first: int, count: int, random: np.random.Generator) -> Array:
    """The sum of copies of the echoes (transmit, time, receiver) at every delay, with random signs.

    A copy loses `decay` nepers per time sample of delay. The result is `count` time samples from `first`.
    """
    from scipy import fft

    transmits, length, receivers = echoes.shape
    result = np.zeros((transmits, count, receivers), echoes.dtype)
    if (end := first + count) <= 0:
        return result
    size = fft.next_fast_len(min(length, end) + end, real=True)
    copies = np.where(random.random(end) < 0.5, -1, 1) * np.exp(-decay * np.arange(end))
    response = fft.rfft(copies.astype(echoes.dtype), size)[:, None]
    for own, out in zip(echoes, result, strict=True):
        summed = fft.irfft(fft.rfft(own[:end], size, axis=0) * response, size, axis=0)
        out[max(-first, 0) :] = summed[max(first, 0) : end]
    return result
