"""The medium that sound travels through."""

from dataclasses import dataclass

import numpy as np

from sirfarm.errors import InputError
from sirfarm.model.checks import finite, within


@dataclass(frozen=True)
class Medium:
    """The sound speed in m/s, and the attenuation in dB/(m·Hz)."""

    sound_speed: float = 1540.0
    attenuation: float = 0.0

    def __post_init__(self) -> None:
        within("sound_speed", self.sound_speed, 100, 20_000, " m/s")
        if not 0 <= finite("attenuation", self.attenuation) <= 1e-2:
            raise InputError(
                f"attenuation is {self.attenuation:g}, but must lie between 0 and 0.01 dB/(m·Hz). "
                "0.5 dB/cm/MHz is 5e-5."
            )

    @property
    def damping(self) -> float:
        """γ such that a path which takes a time t is attenuated by exp(−γ · ω · t)."""
        return float(self.attenuation * np.log(10) / 20 * self.sound_speed / (2 * np.pi))
