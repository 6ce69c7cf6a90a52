"""The base class of phantom parts, and their inputs."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar

import numpy as np

from sirfarm.model.probe import Probe
from sirfarm.model.pulse import Pulse
from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.regions import Box
from sirfarm.recipe.distributions import Constant, Stack, Uniform
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import Drawn, Fixed, Table
from sirfarm.recipe.parts.total_limits import PartCounts
from sirfarm.recipe.units import MM
from sirfarm.recipe.values import Limits, Value


@dataclass(frozen=True)
class Setting:
    """What a part may depend on. Sequences and labels are not here, so they cannot change a phantom."""

    probe: Probe
    pulse: Pulse
    sound_speed: float
    given_box: Box | None
    frames: int = 1
    frame_rate: float | None = None
    outer_box: Box | None = None  # holds the box of every sample. Default: the given one does
    burst: float = 0.0  # the longest time from a frame's instant to its last transmit
    group_scale: float | None = None  # within groups, the product of their scales; in a survey, its maximum
    layers: list[Layer] = field(default_factory=list, init=False)  # of the parts that are drawn so far
    notes: dict[type, Any] = field(default_factory=dict, init=False)  # what parts leave for later parts

    @property
    def times(self) -> np.ndarray:
        """The instant of each frame. Without a frame rate, all are at 0."""
        return np.arange(self.frames) / (self.frame_rate or np.inf)

    @property
    def duration(self) -> float:
        """The last instant at which any sample is seen."""
        return float(self.times[-1] + self.burst)

    @property
    def wavelength(self) -> float:
        return self.sound_speed / self.pulse.center_frequency

    @property
    def margin(self) -> float:
        """How near the face a scatterer may be: a wavelength, less a little for rounding."""
        return 0.999 * self.wavelength

    @property
    def box(self) -> Box:
        if self.given_box is None:
            raise Refusal("needs the phantom's box. Add x_mm, y_mm and z_mm under [phantom].")
        return self.given_box

    @property
    def widest(self) -> Box:
        """The box in whose middle a resolution cell is sized, so that a smaller one never holds more."""
        return self.outer_box or self.box

    def anywhere(self, key_name: str) -> Value:
        """A value for the key `key_name`: uniform in the box, or in a group its origin."""
        if self.group_scale:
            if key_name != "center_mm":
                raise Refusal(f"lies in a group, which has no box to draw places from. Give {key_name}.")
            return Value(key_name, Constant(np.zeros(3)), None)
        ends = zip(self.box.low / MM, self.box.high / MM, strict=True)
        return Value(key_name, Stack(tuple(Uniform(low, high) for low, high in ends)), None)

    def require_clear(self, positions: np.ndarray, cure: str) -> None:
        if self.group_scale:
            return
        near = positions[~self.probe.clear_of(positions, self.margin)] / MM
        if len(near):
            x, y, z = near[0]
            raise Refusal(
                f"has {len(near):,} of its scatterers behind the probe's face or within a wavelength "
                f"({self.wavelength / MM:.3g} mm) of it, the first at ({x:g}, {y:g}, {z:g}) mm. {cure}"
            )


@dataclass(frozen=True)
class Extent:
    """The scatterers that a part adds: their bounds in all frames, and their typical and maximum number."""

    bounds: Box
    typical: float
    most: float
    targets: int = 0  # the maximum number of targets
    moving: float = 0  # those of the typical number that move
    seconds: float = 0  # that a sample's motions take to prepare
    memory: float = 0  # the bytes that they hold
    iterative: bool = False  # whether a label must invert a motion by iteration

    def __add__(self, other: "Extent") -> "Extent":
        return Extent(
            self.bounds | other.bounds,
            self.typical + other.typical,
            self.most + other.most,
            self.targets + other.targets,
            self.moving + other.moving,
            self.seconds + other.seconds,
            self.memory + other.memory,
            self.iterative or other.iterative,
        )


ECHOGENICITY = Limits(-200, 100, also=-np.inf)
Echogenicity = Annotated[Value, Drawn(ECHOGENICITY)]
ClassId = Annotated[int, Fixed(Limits(0, 255, whole=True))]


class PartTable(Table):
    is_motion: ClassVar[bool] = False  # whether it moves the parts before it
    fills_box: ClassVar[bool] = False  # whether it lies in the coordinates of the phantom's box

    kind: str

    def check_groupable(self) -> None:
        if self.is_motion or self.fills_box:
            raise Refusal(
                f"is a {self.kind} part, which acts on the whole phantom. Move it out of the group."
            )

    def counts(self, setting: Setting) -> PartCounts:
        """The maximum counts, in any sample, of the things that are limited over all parts."""
        return {}

    @property
    def tissue_keys(self) -> list[str]:
        """The keys by which the part sets the sound speed or the attenuation."""
        return []

    @property
    def has_boundary(self) -> bool:
        return getattr(self, "boundary", None) is not None

    @property
    def needs_scatterers(self) -> bool:
        """False if it changes only how sound travels, so that it may come before all scatterers."""
        return True

    def speed_range(self, earlier: tuple[float, float]) -> tuple[float, float]:
        """The minimum and maximum sound speed of any sample, given those of the parts before it."""
        return earlier

    @abstractmethod
    def survey(self, setting: Setting) -> Extent | None:
        """Check the part in the outer box. Return the extent of its scatterers, if it adds any."""

    @abstractmethod
    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        """The part's layers in one sample. This is cheap: speckle is made only when it is needed."""

    def check_after(self, earlier: list["PartTable"], setting: Setting) -> None:
        """Refuse a part that cannot follow these."""

    def check_reach(self, earlier: Box) -> None:
        """Refuse a part that is to act on the scatterers before it, but can never touch their box."""

    def carry(self, earlier: Extent, setting: Setting) -> Extent:
        """What the part's motion makes of the scatterers before it."""
        return earlier
