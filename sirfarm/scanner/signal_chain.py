"""The impairments of one sequence in one sample, from transmit to sampled RF."""

from dataclasses import dataclass, replace

import numpy as np

from sirfarm.model.checks import Array
from sirfarm.model.recording import Conditions, Recording, TimeGain
from sirfarm.model.transmits import Transmits
from sirfarm.scanner.reverberation import Reverberation


@dataclass(frozen=True)
class Noise:
    """White and Gaussian, `snr` dB below the mean square of the RF that it is added to."""

    snr: float
    stream: np.random.SeedSequence


@dataclass(frozen=True)
class Chain:
    """`screen` and `gains` have a value for each element of the probe. A dead element's gain is 0."""

    screen: Array | None = None
    gains: Array | None = None
    noise: Noise | None = None
    time_gain: TimeGain | None = None
    reverberation: Reverberation | None = None  # which adds echoes before `receive`

    @property
    def acts_on_samples(self) -> bool:
        """True if `receive` has work to do."""
        return any(effect is not None for effect in (self.gains, self.noise, self.time_gain))

    def fire(self, commanded: Recording) -> Recording:
        """What the engine must simulate. Delays come before sampling, because the RF may be aliased."""
        commanded = replace(commanded, transmits=commanded.transmits._pooled)
        if self.screen is None and self.gains is None:
            return commanded
        transmits = commanded.transmits
        fired = Transmits(
            transmits.delays + (0 if self.screen is None else self.screen),
            transmits.apodization * (1 if self.gains is None else self.gains),
            receivers=transmits.receivers,
        )
        delays = None if self.screen is None else self.screen[transmits.receivers]
        return replace(commanded, transmits=fired, receive_delays=delays)

    def receive(
        self, echoes: Array, recording: Recording, conditions: Conditions, frames: int, *, reuse: bool = False
    ) -> tuple[Array, float]:
        """The RF, and the rms of its noise before the time gain. Only with `reuse` may `echoes` change.

        Both are (frame, transmit, time, receiver), in which a single frame stands for `frames` alike.
        """
        rf = echoes = recording.transmits._own_channels(echoes)
        if not self.acts_on_samples:
            return echoes, 0.0
        count = len(echoes) if self.noise is None else frames
        if not (reuse and count == len(echoes) and echoes.flags.c_contiguous):
            rf = np.empty((count, *echoes.shape[1:]), echoes.dtype)
        if self.gains is not None:
            gains = self.gains[recording.transmits.receivers]
            np.multiply(echoes, gains.astype(rf.dtype)[..., None, :], out=rf)
        elif rf is not echoes:
            rf[:] = echoes
        level = 0.0
        if self.noise is not None:
            from sirfarm.scanner.kernels import add_noise, rms  # imported here: it brings Numba

            level = rms(rf[: len(echoes)].reshape(-1)) * 10 ** (-self.noise.snr / 20)
            add_noise(rf.reshape(-1), level, self.noise.stream)
        if self.time_gain is not None:
            rf *= self.time_gain.curve(conditions, recording.time_samples).astype(rf.dtype)[:, None]
        return rf, level
