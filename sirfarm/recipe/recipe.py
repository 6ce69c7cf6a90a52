"""A checked recipe: the layout of its dataset, and the scene of each sample."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sirfarm.errors import InputError
from sirfarm.model.medium import Medium
from sirfarm.model.probe import Probe
from sirfarm.model.pulse import Pulse
from sirfarm.model.recording import Conditions, Recording, Workload
from sirfarm.model.transmits import Transmits
from sirfarm.phantom.boundaries.beam import Beam
from sirfarm.phantom.boundaries.boundary import Boundary
from sirfarm.phantom.boundaries.multiples import Bouncing
from sirfarm.phantom.boundaries.reflections import Reflections
from sirfarm.phantom.phantom import Phantom, TissueSlice
from sirfarm.recipe.array_shapes import ArrayLayout, SequenceLayout
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.labels.images import ImageTable
from sirfarm.recipe.parts import Setting
from sirfarm.recipe.scene import Scene
from sirfarm.recipe.schema import Schema
from sirfarm.scanner.reverberation import Reverberation
from sirfarm.scanner.signal_chain import Chain

__all__ = ["ArrayLayout", "Outline", "Recipe", "Scan", "Scene", "SequenceLayout"]


@dataclass(frozen=True)
class Outline:
    """Every drawn value of one sample, before its scatterers and labels are made."""

    setting: Setting
    medium: Medium
    transmits: dict[str, Transmits]
    pulses: dict[str, Pulse]
    phantom: Phantom
    chains: dict[str, Chain]
    intervals: dict[str, float]
    backscatter: float

    @classmethod
    def draw(cls, schema: Schema, probe: Probe, draws: Draws) -> "Outline":
        schema.record_variables(draws)
        medium, pulse = schema.medium.draw(draws), schema.pulse.draw(draws.within("pulse"))
        medium = replace(
            medium, dispersion=schema.medium.dispersion, reference_frequency=pulse.center_frequency
        )
        sound_speed = medium.sound_speed
        transmits = {
            name: sequence.draw(draws.within(f"sequences.{name}"), probe, sound_speed)
            for name, sequence in schema.sequences.items()
        }
        pulses = {name: own_pulse(schema, name, draws) or pulse for name in schema.sequences}
        inner = draws.within("phantom")
        frames, rate = schema.acquisition.frames, schema.acquisition.frame_rate_hz
        box, outer = schema.phantom.draw_box(inner), schema.phantom.outer_box()
        burst = schema.burst({name: len(own) for name, own in transmits.items()})
        setting = Setting(probe, pulse, sound_speed, box, frames, rate, outer, burst)
        disabled = {name: sequence.disabled for name, sequence in schema.sequences.items()}
        loss = 2 * medium.attenuation * pulse.center_frequency**medium.attenuation_power
        chains = schema.acquisition.draw_chains(draws, probe, loss, disabled)
        phantom = schema.phantom.draw(inner, setting, medium)
        schema.medium.convert_records(draws, medium.attenuation_power)
        # The central sample stands for the cost of all, though its own tissue may equal the background.
        if phantom.tissue_varies or (draws.index is None and phantom.has_tissue):
            medium = replace(medium, tissue=TissueSlice(phantom, 0.0))
        intervals = {
            name: 1 / draws.within(f"sequences.{name}").number(sequence.prf_hz)
            for name, sequence in schema.sequences.items()
            if sequence.prf_hz is not None
        }
        backscatter = draws.number(schema.medium.backscatter_per_m_sr)
        return cls(setting, medium, transmits, pulses, phantom, chains, intervals, backscatter)


@dataclass(frozen=True, kw_only=True)
class Scan(Scene):
    """A scene, and its sequences as they are fired."""

    without_tissue: frozenset[str] = frozenset()  # the sequences that travel through the background alone
    intervals: Mapping[str, float] = field(default_factory=dict)  # between the transmits of those with a PRF
    backscatter: float = 0.1

    @cached_property
    def reflections(self) -> Reflections | None:
        """None if no part has a boundary."""
        if not any(isinstance(layer, Boundary) for layer in self.phantom.layers):
            return None
        setting, conditions = self.setting, self.conditions
        pulses = [recording.pulse for recording in self.recordings.values()]
        ends = np.array(
            [p.center_frequency * np.clip([1 - p.bandwidth, 1 + p.bandwidth], [0.3, 1.5], 2) for p in pulses]
        )
        low, high = np.array([ends.min(), ends.max()]) / setting.pulse.center_frequency
        beam = Beam(
            setting.probe,
            setting.wavelength,
            (round(low, 1) or low, round(high, 1)),
            setting.box,
            self.phantom.sector,
        )
        bouncing = None
        for name, chain in self.chains.items():
            if (own := chain.reverberation) is not None and own.face_reflection is not None:
                end = conditions.start + self.recordings[name].time_samples / conditions.sampling_frequency
                depth = max(end * conditions.sound_speed / 2, bouncing.depth if bouncing else 0)
                bouncing = Bouncing(own.face_reflection, depth, min(conditions.tolerance, 1e-3), own.stream)
        return Reflections(self.phantom, beam, setting.duration, self.backscatter, bouncing)

    def reverberations(self, twin: str) -> list[Reverberation | None]:
        """That of each sequence whose echoes are those of `twin`."""
        return [self.chains[name].reverberation for name, own in self.twins.items() if own == twin]

    @cached_property
    def twins(self) -> dict[str, str]:
        """For each sequence, the first by name whose echoes are the same until they are received."""
        fired = self._fired
        kind = {
            name: (self._is_uniform(name), self.phantom.moves and self.intervals.get(name)) for name in fired
        }
        return {
            name: next(t for t in fired if kind[t] == kind[name] and fired[t].same_as(fired[name]))
            for name in fired
        }

    def simulations(self, time: float = 0.0) -> list[tuple[Conditions, dict[str, Recording]]]:
        """The recordings of `fired`, grouped by their medium at an instant: first the tissue, if any."""
        groups = []
        for uniform, medium in (False, self.medium_when(time)), (True, self.phantom.background):
            if recordings := {n: each for n, each in self.fired().items() if self._is_uniform(n) == uniform}:
                groups.append((replace(self.conditions, medium=medium), recordings))
        return groups

    def _is_uniform(self, name: str) -> bool:
        return self.conditions.medium.tissue is None or name in self.without_tissue

    def fired(self) -> dict[str, Recording]:
        """What the engine must simulate: the recordings as they truly happen, less those with a twin."""
        return {name: recording for name, recording in self._fired.items() if self.twins[name] == name}

    @cached_property
    def _fired(self) -> dict[str, Recording]:
        names = sorted(self.recordings)  # the order of a recipe's tables must not change a bit
        return {name: self.chains[name].fire(self.recordings[name]) for name in names}


def own_pulse(schema: Schema, name: str, draws: Draws) -> Pulse | None:
    """The pulse of a sequence that has an excitation of its own."""
    excitation = schema.sequences[name].excitation
    if excitation is None:
        return None
    responses = schema.pulse.transducer(draws.within("pulse"))
    return excitation.excite(draws.within(f"sequences.{name}.excitation"), responses)


@dataclass(frozen=True)
class Recipe:
    """A recipe that has passed every check. It holds the numbers of its input files, and can be pickled."""

    name: str
    text: str = field(repr=False)
    samples: int
    seed: int
    output: str | None
    resolved: dict[str, Any] = field(repr=False)
    identity: dict[str, Any] = field(repr=False)
    probe: Probe = field(repr=False)
    workload: Workload
    moving: int  # how many of the workload's scatterers move
    frames: int
    sampling_frequency: float
    start: float
    sequences: dict[str, SequenceLayout] = field(repr=False)
    labels: dict[str, ArrayLayout] = field(repr=False)
    label_seconds: float  # for one sample on one core, without beamforming
    parameters: dict[str, ArrayLayout] = field(repr=False)
    schema: Schema = field(repr=False)
    motion_seconds: float = 0.0  # to prepare the motions of a sample, in each of its tasks
    motion_bytes: float = 0.0

    @property
    def still_workload(self) -> Workload:
        return replace(self.workload, scatterers=max(self.workload.scatterers - self.moving, 0))

    @property
    def moving_workload(self) -> Workload:
        """That of one frame. All the frames share a set-up."""
        return replace(self.workload, scatterers=self.moving, samples=self.workload.samples * self.frames)

    @property
    def has_images(self) -> bool:
        return any(label.kind == "image" for label in self.schema.labels.values())

    def transmit_models(self, scene: Scene) -> dict[str, dict[str, float]]:
        """For each image label, the share of the image that each model of the transmits makes."""
        models = {}
        for name, label in self.schema.labels.items():
            if isinstance(label, ImageTable):
                try:
                    models[name] = label.transmit_models(scene)
                except InputError as error:
                    raise InputError(f"labels.{name}.{error}") from None
        return models

    def beamforming_seconds(self, scene: Scene) -> float:
        return sum(
            label.beamforming_seconds(scene, self.labels[name], moving=bool(self.moving))
            for name, label in self.schema.labels.items()
            if isinstance(label, ImageTable)
        )

    def central(self) -> Scan:
        """A central sample, whatever the seed: what cost is estimated from."""
        return self._scan(Draws(0, None))

    def typical(self) -> tuple[list[Recording], Conditions]:
        """The central sample's recordings, as commanded, and its conditions."""
        scan = self.central()
        return list(scan.recordings.values()), scan.conditions

    def draw(self, index: int, backend: str = "cpu") -> Scan:
        """Sample `index`: a function of the recipe and seed alone."""
        return replace(self._scan(Draws(self.seed, int(index))), backend=backend)

    def render_labels(self, scene: Scene, rf: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        labels = {}
        for name, label in self.schema.labels.items():
            echoes, (sequence, as_stored) = rf, label.beamforms(self.sequences) or ("", False)
            if as_stored:
                encoding = self.sequences[sequence].encoding
                echoes = {sequence: encoding.round_trip(rf[sequence], self.sampling_frequency, self.start)}
            labels[name] = label.render(scene, echoes, self.labels[name])
        return labels

    def _scan(self, draws: Draws) -> Scan:
        outline = Outline.draw(self.schema, self.probe, draws)
        return Scan(
            outline.setting,
            outline.phantom,
            self._recordings(outline),
            self._conditions(outline),
            draws.parameters,
            chains=outline.chains,
            intervals=outline.intervals,
            backscatter=outline.backscatter,
            encodings={name: sequence.encoding for name, sequence in self.sequences.items()},
            without_tissue=frozenset(n for n, s in self.schema.sequences.items() if "tissue" in s.without),
        )

    def _recordings(self, outline: Outline) -> dict[str, Recording]:
        return {
            name: Recording(outline.pulses[name], transmits, self.sequences[name].time_samples)
            for name, transmits in outline.transmits.items()
        }

    def _conditions(self, outline: Outline) -> Conditions:
        return Conditions(
            sampling_frequency=self.sampling_frequency,
            start=self.start,
            medium=outline.medium,
            tolerance=self.schema.acquisition.tolerance,
            time_gain=next((chain.time_gain for chain in outline.chains.values() if chain.time_gain), None),
        )
