"""The impairments under `[acquisition]`. Each is drawn once per sample."""

from typing import Annotated, Literal, Self, get_args

import numpy as np
from pydantic import model_validator

from sirfarm.model.probe import Probe
from sirfarm.model.recording import TimeGain
from sirfarm.recipe.array_shapes import ArrayLayout
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import SOUND_SPEED, Drawn, Fixed, Table, key
from sirfarm.recipe.values import Limits, Value
from sirfarm.scanner.phase_screen import CREST, draw_screen, screen_places
from sirfarm.scanner.reverberation import Reverberation
from sirfarm.scanner.signal_chain import Chain, Noise

Impairment = Literal["aberration", "gains", "dead_elements", "noise", "tgc", "reverberation"]
IMPAIRMENTS: tuple[Impairment, ...] = get_args(Impairment)

_APART = 1e-7  # metres between two places that a screen can tell apart


class AberrationTable(Table):
    """A phase screen: random delays at the elements, on transmit and on receive."""

    rms_ns: Annotated[Value, Drawn(Limits(0, 2000))] = key("the rms of the one-way delays")
    correlation_length_mm: Annotated[Value, Drawn(Limits(0.01, 1000))] = key(
        "the full width at half maximum of the phase screen's autocorrelation"
    )

    def draw(self, draws: Draws, probe: Probe) -> np.ndarray:
        rms, length = (draws.number(v, always_record=True) for v in (self.rms_ns, self.correlation_length_mm))
        delays = draw_screen(screen_places(probe), rms, length, _generator(draws, "delays"))
        return _recorded(draws, "delays", delays, "s")


class GainsTable(Table):
    """A random gain error per element, on transmit and on receive."""

    deviation_db: Annotated[Value, Drawn(Limits(0, 12))] = key("the standard deviation of the one-way gains")

    def draw(self, draws: Draws, probe: Probe) -> np.ndarray:
        deviation = draws.number(self.deviation_db, always_record=True)
        levels = deviation * _generator(draws, "factors").standard_normal(len(probe))
        return _recorded(draws, "factors", 10 ** (levels / 20), None)


class DeadElementsTable(Table):
    """Elements, chosen at random, that neither transmit nor receive."""

    count: Annotated[Value, Drawn(Limits(0, 16_383, whole=True))] = key("the number of dead elements")

    def draw(self, draws: Draws, probe: Probe) -> np.ndarray:
        count = round(draws.number(self.count, always_record=True))
        return _recorded(draws, "mask", _generator(draws, "mask").permutation(len(probe)) < count, None)


class NoiseTable(Table):
    """White Gaussian noise, fresh in each frame and each sequence."""

    snr_db: Annotated[Value, Drawn(Limits(-60, 200, also=np.inf))] = key(
        "the mean square of a sequence's RF over that of its noise; inf is no noise"
    )


class TgcTable(Table):
    """Time-gain compensation, which amplifies echoes and noise alike."""

    slope_db_cm: Annotated[Value | None, Drawn(Limits(0, 1000))] = key(
        "the TGC slope. Default: compensates the background's two-way attenuation at the centre frequency",
        None,
    )
    max_gain_db: Annotated[Value, Drawn(Limits(0, 200))] = key("the maximum gain", 100)
    sound_speed_m_s: Annotated[float | None, Fixed(SOUND_SPEED)] = key(
        "the sound speed that converts time to depth. Default: the sample's own", None
    )

    def draw(self, draws: Draws, loss: float) -> TimeGain:
        slope = loss if self.slope_db_cm is None else draws.number(self.slope_db_cm)
        _recorded(draws, "slope", np.array(slope), "dB/m")
        return TimeGain(slope, draws.number(self.max_gain_db, always_record=True), self.sound_speed_m_s)


class ReverberationTable(Table):
    """Multiple reflections between the boundaries and the probe, and diffuse clutter."""

    face_reflection: Annotated[
        Value | None, Drawn(Limits(-1, 1, hint="Give a ratio of amplitudes, not dB."))
    ] = key(
        "the amplitude reflection coefficient of the probe's face. With it, echoes of boundaries bounce off "
        "the face and between boundaries. Default: no multiples",
        None,
    )
    clutter_db: Annotated[Value | None, Drawn(Limits(-100, 60, also=-np.inf))] = key(
        "the power of diffuse clutter in the channel data at a depth of 20 mm, relative to plain speckle "
        "there. Default: no clutter",
        None,
    )
    clutter_decay_db_cm: Annotated[Value, Drawn(Limits(0, 40))] = key(
        "the fall of the clutter per cm of depth", 10
    )

    @model_validator(mode="after")
    def _check_effect(self) -> Self:
        if self.face_reflection is None and self.clutter_db is None:
            raise Refusal("has neither face_reflection nor clutter_db. Add one or both.")
        return self

    def draw(self, draws: Draws) -> Reverberation:
        face, level, decay = (
            None if value is None else draws.number(value, always_record=True)
            for value in (self.face_reflection, self.clutter_db, self.clutter_decay_db_cm)
        )
        return Reverberation(face, -np.inf if level is None else level, decay or 0.0, draws.stream("clutter"))


class Impairments(Table):
    aberration: AberrationTable | None = key("a phase screen: random delays at the elements", None)
    gains: GainsTable | None = key("a random gain error per element", None)
    dead_elements: DeadElementsTable | None = key("elements that neither transmit nor receive", None)
    noise: NoiseTable | None = key("noise at a signal-to-noise ratio", None)
    tgc: TgcTable | None = key("time-gain compensation", None)
    reverberation: ReverberationTable | None = key("multiple reflections and diffuse clutter", None)

    @property
    def impairments(self) -> list[Impairment]:
        """The impairments that the recipe enables."""
        return [impairment for impairment in IMPAIRMENTS if getattr(self, impairment) is not None]

    @property
    def lateness(self) -> float:
        """The maximum two-way delay of the phase screen."""
        return 0.0 if self.aberration is None else 2 * CREST * float(self.aberration.rms_ns.high)

    def check_impairments(self, probe: Probe, attenuation: Value) -> None:
        if self.aberration is not None and np.ptp(screen_places(probe), axis=0).max() < _APART:
            raise Refusal("needs elements in two places or more. Remove it, or add elements.", "aberration")
        if self.dead_elements is not None and self.dead_elements.count.high >= len(probe):
            raise Refusal(
                f"reaches {self.dead_elements.count.high:g}, but the probe has {len(probe)} elements. "
                "Leave at least one working element.",
                "dead_elements.count",
            )
        if self.tgc is not None and self.tgc.slope_db_cm is None and not attenuation.high:
            raise Refusal(
                "has no attenuation to compensate. Add slope_db_cm, or medium.attenuation_db_cm_mhz.", "tgc"
            )

    def draw_chains(
        self, draws: Draws, probe: Probe, loss: float, disabled: dict[str, tuple[Impairment, ...]]
    ) -> dict[str, Chain]:
        """The chain of each sequence, without its `disabled` impairments. `loss` is in dB/m, both ways."""
        own = {impairment: draws.within(f"acquisition.{impairment}") for impairment in IMPAIRMENTS}
        screen = self.aberration.draw(own["aberration"], probe) if self.aberration else None
        factors = {"gains": self.gains.draw(own["gains"], probe)} if self.gains else {}
        if self.dead_elements:
            factors["dead_elements"] = 1.0 - self.dead_elements.draw(own["dead_elements"], probe)
        snr = own["noise"].number(self.noise.snr_db, always_record=True) if self.noise else None
        time_gain = self.tgc.draw(own["tgc"], loss) if self.tgc else None
        reverberation = self.reverberation.draw(own["reverberation"]) if self.reverberation else None
        chains = {}
        for name, without in disabled.items():
            kept = [values for impairment, values in factors.items() if impairment not in without]
            noise = None
            if snr is not None and "noise" not in without:
                noise = Noise(snr, own["noise"].stream(f"sequences.{name}"))
                _recorded(draws, noise_parameter(name), np.array(np.nan), None)  # known once it is simulated
            chains[name] = Chain(
                None if "aberration" in without else screen,
                np.prod(kept, axis=0) if kept else None,
                noise,
                None if "tgc" in without else time_gain,
                None if "reverberation" in without else reverberation,
            )
        return chains


def noise_parameter(sequence: str) -> str:
    return f"sequences.{sequence}.noise_rms"


def _generator(draws: Draws, name: str) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(draws.stream(name)))


def _recorded(draws: Draws, name: str, values: np.ndarray, units: str | None) -> np.ndarray:
    """Put one number, or one per element, among the sample's parameters."""
    dimensions, fill = ("element",) * values.ndim, 0 if values.dtype == bool else np.nan
    draws.parameters[draws.prefix + name] = values
    draws.layouts[draws.prefix + name] = ArrayLayout(
        dimensions, values.shape, values.dtype.name, units, {}, fill
    )
    return values
