"""The kinds of `[sequences.NAME]`."""

from abc import abstractmethod
from typing import Annotated, Literal

import numpy as np

from sirfarm.model.probe import Probe
from sirfarm.model.transmits import Transmits
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.keys import SOUND_SPEED, Drawn, DrawnOrFile, Table, key
from sirfarm.recipe.refusals import Refusal
from sirfarm.recipe.values import Limits, Value

_ROWS = "a list of lists, one for each transmit, or the path of a .npy or .csv file"
_SHORTEST_DELAYS = 1e-10  # seconds; all delays below this were surely written in seconds, not µs


class SequenceTable(Table):
    kind: str

    @abstractmethod
    def survey(self, probe: Probe) -> int:
        """Refuse what cannot be fired on this probe, in any sample. Return the number of transmits."""

    @abstractmethod
    def draw(self, draws: Draws, probe: Probe, sound_speed: float) -> Transmits: ...

    @abstractmethod
    def latest(self, probe: Probe, sound_speed: float) -> Transmits:
        """Transmits in which each element fires as late as it ever can, given the lowest sound speed."""


class Plane(SequenceTable):
    """Steered plane waves from the whole aperture."""

    kind: Literal["plane"]
    angles_deg: Annotated[
        Value, Drawn(Limits(-89, 89), ((), (None,)), "an angle, a list of angles or { from, to, count }")
    ] = key("the angle of each transmit; positive steers toward +x")
    sound_speed_m_s: Annotated[Value | None, Drawn(SOUND_SPEED)] = key(
        "the sound speed that the delays assume; without it, the sample's own", None
    )

    def survey(self, probe: Probe) -> int:
        return np.size(self.angles_deg.typical)

    def draw(self, draws: Draws, probe: Probe, sound_speed: float) -> Transmits:
        if self.sound_speed_m_s is not None:
            sound_speed = draws.number(self.sound_speed_m_s)
        angles = np.atleast_1d(draws.array(self.angles_deg, "transmit"))
        return Transmits.plane(probe, angles, sound_speed=sound_speed)

    def latest(self, probe: Probe, sound_speed: float) -> Transmits:
        if self.sound_speed_m_s is not None:
            sound_speed = float(self.sound_speed_m_s.low)
        steepest = np.array([self.angles_deg.low.min(), self.angles_deg.high.max()])
        return Transmits.plane(probe, steepest, sound_speed=sound_speed)


class FullMatrix(SequenceTable):
    """Transmit k is element k alone."""

    kind: Literal["full-matrix"]

    def survey(self, probe: Probe) -> int:
        return len(probe)

    def draw(self, draws: Draws, probe: Probe, sound_speed: float) -> Transmits:
        return Transmits.full_matrix(probe)

    def latest(self, probe: Probe, sound_speed: float) -> Transmits:
        return Transmits(np.zeros((1, len(probe))))


class Custom(SequenceTable):
    """Delays and weights as given."""

    kind: Literal["custom"]
    delays_us: Annotated[Value, DrawnOrFile(Limits(-10_000, 10_000, also=np.nan), ((None, None),), _ROWS)] = (
        key("when each element fires in each transmit; nan for an element that does not")
    )
    apodization: Annotated[
        Value, DrawnOrFile(Limits(-1e6, 1e6), ((), (None, None)), f"one number, {_ROWS}")
    ] = key("the weight of each element in each transmit", 1)

    def survey(self, probe: Probe) -> int:
        shape = self.delays_us.shape
        if shape[1] != len(probe) or not shape[0]:
            cure = "Transpose it" if shape[0] == len(probe) else "Give one column for each element"
            raise Refusal(
                f"has {shape[0]} rows of {shape[1]} values, but the probe has {len(probe)} elements. "
                f"{cure}: a row is a transmit.",
                "delays_us",
            )
        if self.apodization.shape not in ((), shape):
            raise Refusal(
                f"has the shape {self.apodization.shape}, but delays_us has {shape}. Make them alike.",
                "apodization",
            )
        delays = np.fmax(np.abs(self.delays_us.low), np.abs(self.delays_us.high))
        weighted = (self.apodization.low != 0) | (self.apodization.high != 0)
        silent = np.flatnonzero(~(np.isfinite(delays) & weighted).any(axis=1))
        if len(silent):
            raise Refusal(
                f"fires no element in row {silent[0] + 1}: each has a delay of nan or a weight of 0. "
                "Remove the row, or let an element fire.",
                "delays_us",
            )
        if 0 < np.nanmax(delays) < _SHORTEST_DELAYS:
            raise Refusal("holds only delays below 0.0001 µs. Check that they are in µs, not s.", "delays_us")
        return shape[0]

    def draw(self, draws: Draws, probe: Probe, sound_speed: float) -> Transmits:
        delays = draws.array(self.delays_us, "transmit", "element")
        weights = draws.array(self.apodization, "transmit", "element")
        return Transmits(delays, np.broadcast_to(weights, delays.shape))

    def latest(self, probe: Probe, sound_speed: float) -> Transmits:
        return Transmits(self.delays_us.high)
