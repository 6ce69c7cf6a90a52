"""The medium that sound travels through."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.errors import InputError
from sirfarm.model.checks import Array, finite, positive, within

NEPERS_PER_DB = float(np.log(10) / 20)
SOUND_SPEEDS = 1300.0, 1800.0  # the range in m/s, where tissue varies
_MAX_LOSS_AT_1_MHZ = 1e4  # dB/m


class Tissue(Protocol):
    """Sound speed and attenuation that vary in the slice y = 0."""

    def properties(self, x: Array, z: Array) -> tuple[Array, Array]:
        """The sound speed in m/s and the attenuation in dB/(m·Hz**power), at arrays of one shape."""


@dataclass(frozen=True)
class Medium:
    """A uniform background, and any tissue that differs from it.

    Attributes:
        sound_speed: In m/s. With dispersion, the phase speed at `reference_frequency`.
        attenuation: In dB/(m·Hz**attenuation_power).
        attenuation_power: The exponent of frequency in the attenuation, from 0 to 2.
        dispersion: Whether the phase speed follows the Kramers-Kronig relations, which make the loss causal.
        reference_frequency: The pulse's centre frequency in Hz. Scattering laws are 1 there.
        tissue: Local properties that replace the background's.
    """

    sound_speed: float = 1540.0
    attenuation: float = 0.0
    attenuation_power: float = 1.0
    dispersion: bool = False
    reference_frequency: float | None = None
    tissue: Tissue | None = None

    def __post_init__(self) -> None:
        within("sound_speed", self.sound_speed, 100, 20_000, " m/s")
        power = within("attenuation_power", self.attenuation_power, 0, 2)
        most = _MAX_LOSS_AT_1_MHZ / 1e6**power
        if not 0 <= finite("attenuation", self.attenuation) <= most:
            exponent = "" if power == 1 else f"**{power:g}"
            raise InputError(
                f"attenuation is {self.attenuation:g}, but must lie between 0 and {most:.3g} "
                f"dB/(m·Hz{exponent}). 0.5 dB/cm/MHz{exponent} is {50 / 1e6**power:.3g}.".replace("e-0", "e-")
            )
        if not isinstance(self.dispersion, bool | np.bool_):
            raise InputError(f"dispersion is {self.dispersion!r}, but must be True or False.")
        if self.reference_frequency is not None:
            positive("reference_frequency", self.reference_frequency)

    def wavenumber(
        self,
        frequencies: ArrayLike,
        sound_speed: ArrayLike | None = None,
        attenuation: ArrayLike | None = None,
    ) -> Array:
        """The complex wavenumber k, such that a wave goes as exp(−i·k·r).

        It is linear in 1 / `sound_speed` and in `attenuation`. The arguments broadcast.

        Args:
            frequencies: In Hz, from 0 up.
            sound_speed: Local values in m/s. Default: the background's.
            attenuation: Local values in dB/(m·Hz**attenuation_power). Default: the background's.

        Returns:
            k in rad/m. Its imaginary part is minus the attenuation in Np/m.
        """
        frequencies = np.asarray(frequencies, float)
        speed = np.asarray(self.sound_speed if sound_speed is None else sound_speed)
        nepers = NEPERS_PER_DB * np.asarray(self.attenuation if attenuation is None else attenuation)
        return np.asarray(2 * np.pi * frequencies / speed - 1j * nepers * self._loss_law(frequencies))

    def _loss_law(self, frequencies: Array) -> Array:
        """f**power, plus i times the phase that causality adds to it."""
        law = frequencies**self.attenuation_power
        if not self.dispersion or self.attenuation_power in (0, 2):
            return law
        if self.reference_frequency is None:
            raise InputError(
                "dispersion needs a reference frequency, at which sound_speed is the phase speed."
            )
        # tan(π·power/2) · f · (f**excess − reference**excess), in a form that is continuous through power 1
        excess, reference = self.attenuation_power - 1, self.reference_frequency
        logs = np.log(np.where(frequencies > 0, frequencies / reference, 1))
        shape = np.expm1(excess * logs) / np.tan(np.pi * excess / 2) if excess else 2 / np.pi * logs
        return np.asarray(law - 1j * reference**excess * frequencies * shape)
