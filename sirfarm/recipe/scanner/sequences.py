"""The kinds of `[sequences.NAME]`."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import field_validator

from sirfarm.model.hadamard import hadamard_order
from sirfarm.model.probe import Probe
from sirfarm.model.steering import Steering, element_numbers, nearest_elements, receiver_numbers
from sirfarm.model.transmits import Transmits
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.key_errors import Refusal, shown, under
from sirfarm.recipe.keys import COORDINATE, SOUND_SPEED, Drawn, DrawnOrFile, Fixed, OneOf, Table, Window, key
from sirfarm.recipe.scanner.impairments import IMPAIRMENTS, Impairment
from sirfarm.recipe.scanner.outputs import Output
from sirfarm.recipe.scanner.pulses import PulseTable
from sirfarm.recipe.units import MM
from sirfarm.recipe.values import Limits, Value

_ROWS = "a list of lists, one per transmit, or the path of a .npy, .mat or .csv file"
_SHORTEST_DELAYS = 1e-10  # seconds; all delays below this were surely written in seconds, not µs
_EACH = ((), (None,)), "one number, a list with one per transmit, or { from, to, count }"
_ANGLES = Drawn(Limits(-89, 89), ((), (None,)), "an angle, a list of angles or { from, to, count }")
_FAR = 'Check that the value is in mm. For a plane wave, use kind = "plane" in place of a distant focus.'
_POINTS = Drawn(
    replace(COORDINATE, hint=_FAR), ((None, 3),), "a list of points, such as [[0, 0, 20], [5, 0, 30]]"
)
_FOCAL_LENGTH = Drawn(Limits(0.01, 1000, hint=_FAR), *_EACH)
_LENGTH = Drawn(Limits(0.01, 1000), *_EACH)
_WEIGHT = Limits(-1e6, 1e6)


class ReadElements(DrawnOrFile):
    def read(self, raw: Any, key_name: str, folder: Path) -> Value:
        if isinstance(raw, str) and (None, None) not in self.shapes:
            raise Refusal(f"is {shown(raw)}, but must be {self.form}.")
        if isinstance(raw, dict) and set(raw) == {"from", "to"} and all(type(n) is int for n in raw.values()):
            raw = raw | {"count": abs(raw["to"] - raw["from"]) + 1}
        value = super().read(raw, key_name, folder)
        if value.random:
            raise Refusal("cannot be drawn, because all samples of a dataset share it. List the elements.")
        if abs(value.typical - value.typical.round()).max() > 1e-6:
            raise Refusal("has a count that falls between elements. Choose one that divides the span evenly.")
        return value


_Elements = Annotated[
    Value | None,
    ReadElements(Limits(0, 16_383, whole=True), ((), (None,)), "a list of elements, or { from, to }"),
]
_Receivers = Annotated[
    Value | None,
    ReadElements(
        Limits(0, 16_383, whole=True),
        ((), (None,), (None, None)),
        f"a list of elements, {{ from, to }}, {_ROWS}",
    ),
]


def _numbers(elements: Value | None) -> np.ndarray | None:
    return None if elements is None else _flat(elements.typical.round(), elements)


def _flat(values: np.ndarray, source: Value) -> np.ndarray:
    """A file's single row is a plain list."""
    return values[0] if source.digest and len(values) == 1 else values


def _innermost(value: Value) -> np.ndarray:
    """Points as near a convex face's centre of curvature as they can be drawn. Other values are low."""
    return (
        np.where([1, 1, 0], np.clip(0, value.low, value.high), value.low)
        if len(value.shape) == 2
        else value.low
    )


def _outermost(value: Value) -> np.ndarray:
    """Points as far from it as they can be drawn."""
    return np.where([1, 1, 0], value.low, value.high) if len(value.shape) == 2 else value.low


class SequenceTable(Output):
    kind: str
    receivers: _Receivers = key(
        "the elements that receive, counted from 0: one list, or one per transmit. Default: all", None
    )
    excitation: Annotated[PulseTable | None, OneOf(PulseTable)] = key(
        "what drives the elements in this sequence, through the response of [pulse]", None
    )
    store: bool = key("whether the dataset keeps the RF. If false, it only makes the images", True)
    clean: bool = key(
        "disable aberration, gain errors, dead elements, noise, TGC and reverberation for this sequence",
        False,
    )
    without: list[Literal[Impairment, "tissue"]] = key(
        'the impairments to disable for this sequence. "tissue" gives it the uniform background in place of '
        "the sound speed and attenuation of the parts",
        [],
    )
    prf_hz: Annotated[Value | None, Drawn(Limits(1, 1e6))] = key(
        "transmit k fires k / prf_hz after its frame's instant. Default: all fire at that instant", None
    )

    @field_validator("without", mode="before")
    @classmethod
    def _listed(cls, raw: Any) -> Any:
        return raw if isinstance(raw, list) else [raw]

    @property
    def disabled(self) -> tuple[Impairment, ...]:
        return IMPAIRMENTS if self.clean else tuple(name for name in self.without if name != "tissue")

    def check(self, probe: Probe) -> int:
        """Refuse what cannot be fired on this probe, in any sample. Return the number of transmits."""
        if self.excitation is not None:
            with under("excitation"):
                self.excitation.refuse_responses()
        transmits = self.count_transmits(probe)
        receiver_numbers(_numbers(self.receivers), transmits, len(probe))
        return transmits

    @abstractmethod
    def count_transmits(self, probe: Probe) -> int:
        """The kind's own part of `check`."""

    @abstractmethod
    def draw(self, draws: Draws, probe: Probe, sound_speed: float) -> Transmits: ...

    def latest(self, probe: Probe, sound_speed: float) -> float:
        """A time after which no element of any sample fires, given the lowest sound speed."""
        return 0.0


class _Firing(Table):
    elements: _Elements = key("the elements that may transmit, counted from 0", None)

    def _firing(self, probe: Probe) -> int:
        return len(element_numbers("elements", _numbers(self.elements), len(probe)))


class _MovingAperture(Table):
    nearest_receivers: Annotated[int | None, Fixed(Limits(1, 16_384, whole=True))] = key(
        "in place of receivers: this many elements receive, those nearest each transmit's origin", None
    )

    def _nearest(self, probe: Probe, transmits: Transmits, origins: np.ndarray) -> Transmits:
        if self.nearest_receivers is None:
            return transmits
        if dict(self)["receivers"] is not None:
            raise Refusal("has both receivers and nearest_receivers. Keep one of them.")
        if self.nearest_receivers > len(probe):
            raise Refusal(f"is more than the probe's {len(probe)} elements.", "nearest_receivers")
        return transmits._with_receivers(nearest_elements(probe, origins, self.nearest_receivers))


class _Steered(_Firing):
    """The keys of every sequence whose delays are computed."""

    window: Window = key("the transmit apodization", "rectangular")
    sound_speed_m_s: Annotated[Value | None, Drawn(SOUND_SPEED)] = key(
        "the sound speed that the delays assume. Default: the sample's own", None
    )
    elevation_angles_deg: Annotated[Value, _ANGLES] = key("the angle of each transmit toward +y", 0)

    @abstractmethod
    def _fire(self, pick: Callable[[Value], np.ndarray], probe: Probe, **options: Any) -> Transmits:
        """The transmits, with the numbers that `pick` takes from each key."""

    @abstractmethod
    def _longest_path(self, steering: Steering) -> float:
        """A bound on the greatest delay of any draw, as a distance."""

    def _geometry(self) -> list[Value]:
        units = ("_mm", "_deg")
        return [
            value for key_name, value in dict(self).items() if key_name.endswith(units) and value is not None
        ]

    def count_transmits(self, probe: Probe) -> int:
        lists = [value for value in self._geometry() if value.shape]
        transmits = max((value.shape[0] for value in lists), default=1)
        for value in lists:
            if value.shape[0] != transmits and (value.shape != (1,) or value.random):
                raise Refusal(
                    f"has {value.shape[0]} entries, but another key has {transmits}. "
                    "Give one number, or one entry for each transmit.",
                    value.key,
                )
        return transmits

    def draw(self, draws: Draws, probe: Probe, sound_speed: float, **options: Any) -> Transmits:
        if self.sound_speed_m_s is not None:
            sound_speed = draws.number(self.sound_speed_m_s)
        options |= self._options(sound_speed)
        return self._fire(lambda v: draws.array(v, "transmit", "xyz"), probe, **options)

    def latest(self, probe: Probe, sound_speed: float) -> float:
        if self.sound_speed_m_s is not None:
            sound_speed = float(self.sound_speed_m_s.low)
        # Firing both ends of every range refuses, before any work, what some draw could not fire.
        options = self._options(sound_speed)
        last = self._fire(lambda value: value.low, probe, **options)._span[1]
        if not any(value.random for value in self._geometry()):
            return last
        for pick in (lambda value: value.high), _innermost, _outermost:
            self._fire(pick, probe, **options)
        return self._longest_path(Steering(probe, options["elements"])) / sound_speed

    def _options(self, sound_speed: float) -> dict[str, Any]:
        lists = {key_name: _numbers(getattr(self, key_name)) for key_name in ("elements", "receivers")}
        return {"window": self.window, "sound_speed": sound_speed, **lists}


class Plane(_Steered, SequenceTable):
    """Steered plane waves."""

    kind: Literal["plane"]
    angles_deg: Annotated[Value, _ANGLES] = key("the angle of each transmit; positive steers toward +x")
    apodization: Annotated[
        Value, DrawnOrFile(_WEIGHT, ((), (None,), (None, None)), f"one number, one per element, {_ROWS}")
    ] = key("the weight of each element, which multiplies the window", 1)

    def draw(self, draws: Draws, probe: Probe, sound_speed: float, **options: Any) -> Transmits:
        axes = ("transmit", "element")[-len(self.apodization.shape) :]
        return super().draw(draws, probe, sound_speed, weights=draws.array(self.apodization, *axes))

    def _fire(self, pick: Callable[[Value], np.ndarray], probe: Probe, **options: Any) -> Transmits:
        angles, elevations = pick(self.angles_deg), pick(self.elevation_angles_deg)
        # Without a draw, every element that can have a weight fires.
        weights = options.pop("weights", np.maximum(abs(self.apodization.low), abs(self.apodization.high)))
        if self.apodization.digest and weights.shape == (len(probe), 1):
            weights = weights.T
        return Transmits.plane(probe, angles, elevation_angles=elevations, apodization=weights, **options)

    def _longest_path(self, steering: Steering) -> float:
        steepest = [
            abs(np.array([v.low, v.high])).max() for v in (self.angles_deg, self.elevation_angles_deg)
        ]
        return float(np.ptp(steering.centers, axis=0) @ [*np.sin(steepest), 1])


class _Spherical(_MovingAperture, _Steered):
    """Waves with a focus, before the face or behind it: given as points, or by lines."""

    names: ClassVar[tuple[str, str]]  # the key of the points, and that of the length along a line
    sign: ClassVar[int]

    positions_mm: Annotated[Value, Drawn(COORDINATE, *_EACH)] = key("where each line leaves the face", 0)
    angles_deg: Annotated[Value, _ANGLES] = key("the angle of each line to the face's normal", 0)
    aperture_mm: Annotated[Value | None, _LENGTH] = key("the width that fires. Default: all", None)

    def count_transmits(self, probe: Probe) -> int:
        self.require_one_of(*self.names)
        for value in self.positions_mm, self.angles_deg, self.elevation_angles_deg:
            if getattr(self, self.names[0]) is not None and (value.low.any() or value.high.any()):
                raise Refusal(
                    f"describes lines, so it needs {self.names[1]}, not {self.names[0]}.", value.key
                )
        for value in self.positions_mm, getattr(self, self.names[0]):
            if self.nearest_receivers and value is not None and value.random:
                raise Refusal(
                    "cannot be drawn with nearest_receivers, because all samples share their receivers.",
                    value.key,
                )
        steering = Steering(probe, _numbers(self.elements))
        if not steering.holds(np.array([self.positions_mm.low, self.positions_mm.high])):
            low, high = steering.ends[:, 0] / MM
            raise Refusal(
                f"leaves the firing elements. Keep it from {low:.4g} to {high:.4g}.", "positions_mm"
            )
        return super().count_transmits(probe)

    def _fire(self, pick: Callable[[Value], np.ndarray], probe: Probe, **options: Any) -> Transmits:
        points, length = (getattr(self, key_name) for key_name in self.names)
        options["aperture"] = None if self.aperture_mm is None else pick(self.aperture_mm)
        if points is not None:
            make = Transmits.focused if self.sign > 0 else Transmits.diverging
            return self._nearest(probe, make(probe, pick(points), **options), pick(points))
        lines = Transmits.line_scan(
            probe,
            self.sign * pick(length),
            positions=pick(self.positions_mm),
            angles=pick(self.angles_deg),
            elevation_angles=pick(self.elevation_angles_deg),
            **options,
        )
        return self._nearest(probe, lines, lines._geometry["origins"])

    def _longest_path(self, steering: Steering) -> float:
        return steering.longest_path(None if self.aperture_mm is None else float(self.aperture_mm.high.max()))


class Focused(_Spherical, SequenceTable):
    """Waves that meet at a focus."""

    names = "foci_mm", "depth_mm"
    sign = 1

    kind: Literal["focused"]
    foci_mm: Annotated[Value | None, _POINTS] = key("the focus [x, y, z] of each transmit", None)
    depth_mm: Annotated[Value | None, _FOCAL_LENGTH] = key("how far along its line each focus lies", None)


class Diverging(_Spherical, SequenceTable):
    """Waves that spread from a virtual source behind the face."""

    names = "sources_mm", "distance_mm"
    sign = -1

    kind: Literal["diverging"]
    sources_mm: Annotated[Value | None, _POINTS] = key("the source [x, y, z] of each transmit", None)
    distance_mm: Annotated[Value | None, _FOCAL_LENGTH] = key(
        "how far back along its line each source lies", None
    )


class FullMatrix(_MovingAperture, _Firing, SequenceTable):
    """Transmit k is element k alone."""

    kind: Literal["full-matrix"]

    def count_transmits(self, probe: Probe) -> int:
        return self._firing(probe)

    def draw(self, draws: Draws, probe: Probe, sound_speed: float) -> Transmits:
        each = Transmits.full_matrix(
            probe, elements=_numbers(self.elements), receivers=_numbers(self.receivers)
        )
        return self._nearest(probe, each, probe.centers[each.apodization.argmax(1)])

    def latest(self, probe: Probe, sound_speed: float) -> float:
        return self.draw(Draws(0, None), probe, sound_speed)._span[1] if self.nearest_receivers else 0.0


class Hadamard(_Firing, SequenceTable):
    """All elements at once, with the signs of a Hadamard matrix."""

    kind: Literal["hadamard"]

    def count_transmits(self, probe: Probe) -> int:
        return hadamard_order(self._firing(probe))

    def draw(self, draws: Draws, probe: Probe, sound_speed: float) -> Transmits:
        return Transmits.hadamard(probe, elements=_numbers(self.elements), receivers=_numbers(self.receivers))


class Custom(SequenceTable):
    """Delays and weights as given."""

    kind: Literal["custom"]
    delays_us: Annotated[Value, DrawnOrFile(Limits(-10_000, 10_000, also=np.nan), ((None, None),), _ROWS)] = (
        key("when each element fires in each transmit; nan for an element that does not")
    )
    apodization: Annotated[Value, DrawnOrFile(_WEIGHT, ((), (None, None)), f"one number, {_ROWS}")] = key(
        "the weight of each element in each transmit", 1
    )

    def count_transmits(self, probe: Probe) -> int:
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
        return Transmits(delays, np.broadcast_to(weights, delays.shape), receivers=_numbers(self.receivers))

    def latest(self, probe: Probe, sound_speed: float) -> float:
        return float(np.nanmax(self.delays_us.high))
