"""The kinds of `[pulse]`, which also serve as its responses and as a sequence's excitation."""

from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from sirfarm.model.pulse import Pulse
from sirfarm.recipe.distributions import Constant
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.io.array_files import digest
from sirfarm.recipe.io.baselines import without_baseline
from sirfarm.recipe.io.oscilloscopes import Waveforms
from sirfarm.recipe.io.waveforms import Clock, choose_waveforms, read_waveforms
from sirfarm.recipe.key_errors import Refusal, shown, under
from sirfarm.recipe.keys import Drawn, Fixed, OneOf, Reader, Table, Window, key
from sirfarm.recipe.units import MHZ
from sirfarm.recipe.values import Limits, Value

_FREQUENCY = Limits(0.02, 200)
_BANDWIDTH = Limits(0.05, 1.5, hint="It is a fraction: write 0.7 for 70 %.")
_RATE = Limits(0.05, 100_000)
_BANK = ((), (None,), (None, None)), "one number, a list by element, or a list of those by transmit"
_RESPONSES = ("transmit_response", "receive_response")
_MAX_IN_A_BANK = 2**22  # transmits times elements
_LENGTHENING = ("cycles", "duration")


@dataclass(frozen=True)
class Extreme(Draws):
    """Draws the ends of each range that give the longest pulse, at the lowest frequency, or the opposite."""

    longest: bool = True

    def _draw(self, value: Value, count: int) -> np.ndarray:
        return np.asarray(value.high if (value.name in _LENGTHENING) == self.longest else value.low)[None]


class ReadResponse(Reader):
    def read(self, raw: Any, key_name: str, folder: Path) -> Table:
        table = OneOf(PulseTable).read(raw, key_name, folder)
        assert isinstance(table, PulseTable)
        if table.electrical:
            raise Refusal(f"is {table.kind}, an excitation. Use gaussian, log-normal or sampled.", "kind")
        table.refuse_responses()
        return table


class PulseTable(Table):
    electrical: ClassVar[bool] = False  # whether it is no pulse until it has passed a transducer

    kind: str
    transmit_response: Annotated[Any, ReadResponse()] = key("the transducer's response on transmit", None)
    receive_response: Annotated[Any, ReadResponse()] = key("the transducer's response on receive", None)

    @abstractmethod
    def excite(self, draws: Draws, responses: list[Pulse]) -> Pulse:
        """This table's own waveform, through the responses."""

    def responses(self, draws: Draws) -> list[Pulse]:
        tables = {key_name: getattr(self, key_name) for key_name in _RESPONSES}
        return [table.draw(draws.within(key_name)) for key_name, table in tables.items() if table is not None]

    def draw(self, draws: Draws) -> Pulse:
        responses = self.responses(draws)
        if self.electrical and not responses:
            raise Refusal(
                "needs the transducer's response. Add bandwidth, or a table [pulse.transmit_response]."
            )
        return self.excite(draws, responses)

    def transducer(self, draws: Draws) -> list[Pulse]:
        """What a sequence's own excitation passes through."""
        return self.responses(draws) or [self.draw(draws)]

    def refuse_responses(self) -> None:
        for key_name in (*_RESPONSES, "bandwidth") if self.electrical else _RESPONSES:
            if getattr(self, key_name) is not None:
                raise Refusal("describes the transducer. Move it to [pulse].", key_name)

    @property
    def wanders(self) -> bool:
        """Whether the envelope's peak can lie elsewhere in the pulse from sample to sample."""
        inner = [getattr(self, key_name) for key_name in _RESPONSES if getattr(self, key_name) is not None]
        return self.random and (self.electrical or bool(inner))

    @property
    def random(self) -> bool:
        return any(item.random for item in dict(self).values() if isinstance(item, Value | PulseTable))


class Gaussian(PulseTable):
    """A cosine under a Gaussian envelope."""

    kind: Literal["gaussian"]
    center_frequency_mhz: Annotated[Value, Drawn(_FREQUENCY)] = key("the centre frequency")
    bandwidth: Annotated[Value, Drawn(_BANDWIDTH)] = key(
        "the two-way bandwidth at -6 dB, as a fraction of the centre frequency"
    )

    def excite(self, draws: Draws, responses: list[Pulse]) -> Pulse:
        pulse = Pulse.gaussian(draws.number(self.center_frequency_mhz), draws.number(self.bandwidth))
        return pulse.through(*responses)


class LogNormal(PulseTable):
    """The pulse of Perdios et al."""

    kind: Literal["log-normal"]
    center_frequency_mhz: Annotated[Value | None, Drawn(_FREQUENCY)] = key(
        "the centre frequency. Default: the pulse is as published", None
    )

    def excite(self, draws: Draws, responses: list[Pulse]) -> Pulse:
        given = self.center_frequency_mhz
        return Pulse.log_normal(None if given is None else draws.number(given)).through(*responses)


@dataclass(frozen=True, kw_only=True)
class WaveformFile(Value):
    table: Waveforms  # all columns, as saved


class ReadWaveforms(Reader):
    def read(self, raw: Any, key_name: str, folder: Path) -> WaveformFile:
        if not isinstance(raw, str):
            raise Refusal(f"is {shown(raw)}, but must be the path of a .npy, .mat or .csv file, in quotes.")
        table = read_waveforms(folder, raw)
        return WaveformFile(key_name, Constant(table.numbers), raw, table=table)


class Sampled(PulseTable):
    """Waveforms from a file."""

    kind: Literal["sampled"]
    path: Annotated[Value, ReadWaveforms()] = key("a .npy, .mat, .csv or .dat file of samples")
    sampling_frequency_mhz: Annotated[float | None, Fixed(_RATE)] = key(
        "the rate of the samples. Default: the rate that the file's times or header give", None
    )
    column: int | str | None = key("the column to read: its name, or its number from 1", None)
    baseline: Literal["remove", "keep"] = key("what to do with an offset or drift under the pulse", "remove")

    @model_validator(mode="after")
    def _choose_samples(self) -> Self:
        """Keep the samples and the rate that are used, so that they identify the recipe."""
        if not isinstance(self.path, WaveformFile):
            return self
        with under("path" if self.column is None else "column"):
            samples, clock = choose_waveforms(self.path.table, self.column)
        if self.baseline == "remove":
            with under("path"):
                samples = without_baseline(samples)
        path = Value(self.path.key, Constant(samples), self.path.given, digest(samples))
        with under("sampling_frequency_mhz"):
            return self.model_copy(update={"path": path, "sampling_frequency_mhz": self._rate_mhz(clock)})

    def _rate_mhz(self, clock: Clock | None) -> float:
        rate, name = self.sampling_frequency_mhz, self.path.given
        if rate is None:
            if clock is None or clock.rate is None:
                raise Refusal(f"is missing, and {name} gives no times in a known unit. Add the rate.")
            return _RATE.number(float(f"{clock.rate / MHZ:.12g}"), "sampling_frequency_mhz")
        if clock is not None and not clock.agrees_with(rate * MHZ):
            step = f"{clock.step * clock.unit * MHZ:.6g} µs" if clock.unit else f"{clock.step:.6g}"
            raise Refusal(
                f"is {rate:g}, a step of {1 / rate:.6g} µs, but the times in {name} step by {step}. "
                "Give the rate of those times, or remove them from the file."
            )
        return rate

    def excite(self, draws: Draws, responses: list[Pulse]) -> Pulse:
        assert self.sampling_frequency_mhz is not None
        return Pulse.sampled(self.path.typical, self.sampling_frequency_mhz * MHZ).through(*responses)


class _Burst(Table):
    """The keys that tone bursts and chirps share."""

    window: Window = key("the shape of the envelope", "rectangular")
    bandwidth: Annotated[Value | None, Drawn(_BANDWIDTH)] = key(
        "the bandwidth of a Gaussian two-way response about the middle frequency", None
    )

    @model_validator(mode="after")
    def _check_response(self) -> Self:
        if self.bandwidth is not None and any(getattr(self, key_name) for key_name in _RESPONSES):
            raise Refusal("stands for a response, and so do the tables beside it. Keep one.", "bandwidth")
        return self

    @model_validator(mode="after")
    def _check_bank(self) -> Self:
        shapes = [(1, 1, *value.shape)[-2:] for value in dict(self).values() if isinstance(value, Value)]
        transmits, elements = np.max(shapes, axis=0).tolist()
        if transmits * elements > _MAX_IN_A_BANK:
            raise Refusal(
                f"has waveforms for {transmits:,} transmits on {elements:,} elements, and the limit of their "
                f"product is {_MAX_IN_A_BANK:,}. Use shorter lists."
            )
        return self

    def _gaussian(self, draws: Draws, *frequencies: Value) -> list[Pulse]:
        if self.bandwidth is None:
            return []
        middle = np.mean([_bank(draws, value).mean() for value in frequencies])
        return [Pulse.gaussian(float(middle), draws.number(self.bandwidth))]


class ToneBurst(_Burst, PulseTable):
    """Some cycles of a sine."""

    electrical = True

    kind: Literal["tone-burst"]
    center_frequency_mhz: Annotated[Value, Drawn(_FREQUENCY, *_BANK)] = key("the frequency of the sine")
    cycles: Annotated[Value, Drawn(Limits(0.1, 1000), *_BANK)] = key("the length of the burst")

    def responses(self, draws: Draws) -> list[Pulse]:
        return self._gaussian(draws, self.center_frequency_mhz) or super().responses(draws)

    def excite(self, draws: Draws, responses: list[Pulse]) -> Pulse:
        frequency, cycles = _bank(draws, self.center_frequency_mhz), _bank(draws, self.cycles)
        return Pulse.tone_burst(frequency, cycles, response=_joined(responses), window=self.window)


class Chirp(_Burst, PulseTable):
    """A sine whose frequency changes linearly."""

    electrical = True

    kind: Literal["chirp"]
    start_frequency_mhz: Annotated[Value, Drawn(_FREQUENCY, *_BANK)] = key("the first frequency")
    end_frequency_mhz: Annotated[Value, Drawn(_FREQUENCY, *_BANK)] = key("the last frequency")
    duration_us: Annotated[Value, Drawn(Limits(0.005, 10_000), *_BANK)] = key("the length of the sweep")

    def responses(self, draws: Draws) -> list[Pulse]:
        ends = self.start_frequency_mhz, self.end_frequency_mhz
        return self._gaussian(draws, *ends) or super().responses(draws)

    def excite(self, draws: Draws, responses: list[Pulse]) -> Pulse:
        values = self.start_frequency_mhz, self.end_frequency_mhz, self.duration_us
        first, last, duration = (_bank(draws, value) for value in values)
        return Pulse.chirp(first, last, duration, response=_joined(responses), window=self.window)


def _bank(draws: Draws, value: Value) -> np.ndarray:
    """Each key names its own axes, since one may have length 1 where another has not."""
    axes = (f"{value.name}.transmit", f"{value.name}.element")
    return draws.array(value, *axes[2 - len(value.shape) :])


def _joined(responses: list[Pulse]) -> Pulse:
    return responses[0].through(*responses[1:])
