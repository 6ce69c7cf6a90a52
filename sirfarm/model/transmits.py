"""Transmit sequences: when each element fires, and how hard."""

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.errors import InputError
from sirfarm.model.checks import Array, frozen, positive, real_array
from sirfarm.model.probe import Probe


class Transmits:
    """Delays, in seconds, and weights, both of shape (transmit, element). A NaN delay does not fire."""

    def __init__(self, delays: ArrayLike, apodization: ArrayLike | None = None) -> None:
        self.delays = frozen(np.atleast_2d(real_array("delays", delays, allow_nan=True)))
        if self.delays.ndim != 2 or not self.delays.size:
            raise InputError(f"delays has shape {self.delays.shape}, but must be (transmit, element).")
        weights = real_array("apodization", 1.0 if apodization is None else apodization, allow_nan=True)
        try:
            weights = np.where(np.isnan(self.delays), 0.0, np.broadcast_to(weights, self.delays.shape))
        except ValueError:
            raise InputError(
                f"apodization has shape {weights.shape}, which does not fit delays, {self.delays.shape}."
            ) from None
        if np.isnan(weights).any():
            raise InputError("apodization holds a NaN. Silence an element with a 0, or with a NaN delay.")
        self.apodization = frozen(weights)
        self.receivers = frozen(np.arange(self.delays.shape[1]))

    @classmethod
    def plane(cls, probe: Probe, angles: ArrayLike, *, sound_speed: float = 1540.0) -> "Transmits":
        """Plane waves steered by `angles`, in radians; a positive one steers toward +x."""
        angles = real_array("angles", angles).reshape(-1)
        if not angles.size or abs(angles).max() >= np.pi / 2:
            raise InputError("angles must hold one angle or more, in radians, between −π/2 and π/2.")
        directions = np.stack([np.sin(angles), np.zeros_like(angles), np.cos(angles)], axis=-1)
        delays = directions @ probe.centers.T / positive("sound_speed", sound_speed)
        return cls(delays - delays.min(axis=1, keepdims=True))

    @classmethod
    def full_matrix(cls, probe: Probe) -> "Transmits":
        """Synthetic aperture: transmit k is element k alone."""
        return cls(np.zeros((len(probe), len(probe))), np.eye(len(probe)))

    def __len__(self) -> int:
        return len(self.delays)

    def __repr__(self) -> str:
        return f"<Transmits: {len(self)} of {self.delays.shape[1]} elements>"

    @property
    def _active(self) -> Array:
        return self.apodization != 0

    @property
    def _span(self) -> tuple[float, float]:
        """The first and the last firing."""
        fired = self.delays[self._active]
        return (float(fired.min()), float(fired.max())) if fired.size else (0.0, 0.0)
