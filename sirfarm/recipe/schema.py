"""The whole recipe, and its tables that have no `kind`."""

import re
from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import model_validator

from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.keys import Fixed, OneOf, Table, key
from sirfarm.recipe.labels import LabelTable
from sirfarm.recipe.medium import MediumTable
from sirfarm.recipe.phantoms import PhantomTable
from sirfarm.recipe.probes import ProbeTable
from sirfarm.recipe.scanner.impairments import Impairments
from sirfarm.recipe.scanner.outputs import Output
from sirfarm.recipe.scanner.presets import expand_preset
from sirfarm.recipe.scanner.pulses import PulseTable
from sirfarm.recipe.scanner.sequences import SequenceTable
from sirfarm.recipe.values import Limits
from sirfarm.recipe.variables import VariablesTable

SAMPLES = Limits(1, 1_000_000_000, whole=True)
SEED = Limits(0, 2**63 - 1, whole=True)
MAX_TIME_SAMPLES = 1_000_000

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
_RESERVED = ("index", "parameters")  # a batch holds these beside its sequences and labels
_MAX_NAMES = 256


class DatasetTable(Table):
    samples: Annotated[int, Fixed(SAMPLES)] = key("the number of samples", 1)
    seed: Annotated[int, Fixed(SEED)] = key("decides every random value", 0)
    output: str | None = key("the store's path. Default: the recipe's name with .zarr", None)

    @model_validator(mode="after")
    def _check_output(self) -> Self:
        if self.output is not None and (not self.output.strip() or re.search(r"[\x00-\x1f]", self.output)):
            raise Refusal(f"is {self.output!r}, which is no path. Write it with forward slashes.", "output")
        return self


class AcquisitionTable(Impairments, Output):
    sampling_frequency_mhz: Annotated[float | None, Fixed(Limits(0.05, 5000))] = key(
        "the sampling frequency of the RF. Default: four times the highest centre frequency", None
    )
    start_us: Annotated[float, Fixed(Limits(-10_000, 10_000))] = key("the time of the first time sample", 0)
    time_samples: Annotated[int | None, Fixed(Limits(1, MAX_TIME_SAMPLES, whole=True))] = key(
        "the length of the RF. Default: long enough for every echo", None
    )
    tolerance: Annotated[float, Fixed(Limits(1e-6, 1e-1))] = key("the relative error allowed in the RF", 1e-3)
    frames: Annotated[int, Fixed(Limits(1, 100_000, whole=True))] = key("the number of frames per sample", 1)
    frame_rate_hz: Annotated[float | None, Fixed(Limits(1e-3, 1e6))] = key(
        "the frame rate; moving parts need it", None
    )


class Schema(VariablesTable):
    dataset: DatasetTable = key("how many samples, from which seed", {})
    probe: Annotated[ProbeTable, OneOf(ProbeTable)] = key("a [probe] table, which describes the array")
    pulse: Annotated[PulseTable, OneOf(PulseTable)] = key("a [pulse] table, which gives the two-way waveform")
    medium: MediumTable = key("the background medium", {})
    acquisition: AcquisitionTable = key("how the echoes are recorded", {})
    sequences: dict[str, Annotated[SequenceTable, OneOf(SequenceTable)]] = key(
        "at least one [sequences.NAME] table, which says what is fired"
    )
    phantom: PhantomTable = key("a [phantom] table with its [[phantom.parts]]")
    labels: dict[str, Annotated[LabelTable, OneOf(LabelTable)]] = key("the ground truth to store", {})

    @model_validator(mode="before")
    @classmethod
    def _prepare(cls, raw: dict) -> dict:
        for group in ("sequences", "labels"):
            if isinstance(raw.get(group), dict) and isinstance(raw[group].get("kind"), str):
                raise Refusal(f"needs a name for each of its tables. Write [{group}.NAME].", group)
        return expand_preset(raw)

    def burst(self, transmits: Mapping[str, int]) -> float:
        """The longest time from a frame's instant to its last transmit, given each sequence's transmits."""
        rates = {name: sequence.prf_hz for name, sequence in self.sequences.items()}
        return max(
            ((transmits[name] - 1) / float(prf.low) for name, prf in rates.items() if prf), default=0.0
        )

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if not self.sequences:
            raise Refusal("is empty. Add a table such as [sequences.input].", "sequences")
        if not self.labels and not any(sequence.store for sequence in self.sequences.values()):
            raise Refusal(
                "is false, and there are no labels, so nothing would be stored. Add a label, or remove it.",
                f"sequences.{next(iter(self.sequences))}.store",
            )
        taken: dict[str, str] = {}
        for group, names in (("sequences", list(self.sequences)), ("labels", list(self.labels))):
            if len(names) > _MAX_NAMES:
                raise Refusal(f"has {len(names)} tables. Keep it to {_MAX_NAMES}.", group)
            for name in names:
                if not _NAME.fullmatch(name):
                    raise Refusal(
                        f"has the name {name[:70]!r}, which cannot name a folder. Use up to 64 of "
                        "A-Z, a-z, 0-9, _ and -, beginning with a letter or a digit.",
                        group,
                    )
                path = f"{group}.{name}"
                if name.lower() in _RESERVED:
                    raise Refusal("has a name that sirfarm keeps for itself. Choose another.", path)
                if taken.setdefault(name.lower(), path) != path:
                    raise Refusal(
                        f"has the same name as {taken[name.lower()]}, letter case aside. Rename one.", path
                    )
        return self
