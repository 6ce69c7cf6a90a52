"""A picture of one or several samples, simulated in this process or read from a store."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from pathlib import Path

from sirfarm.data.reading.sample_reader import Sample, SampleReader, choose_frame, read_sample, sample_spans
from sirfarm.data.reading.stored_setup import stored_probe, stored_pulse, stored_transmits
from sirfarm.errors import InputError, RunError
from sirfarm.farm.blas_threads import one_thread
from sirfarm.farm.plan import Plan, load_plan
from sirfarm.farm.tasks import make_sample
from sirfarm.model.probe import Probe
from sirfarm.model.pulse import Pulse
from sirfarm.preview import panels
from sirfarm.preview.figure import draw_sheet
from sirfarm.preview.output_file import File, check_output, write_output
from sirfarm.preview.panel_styles import Panel
from sirfarm.preview.status import showing_progress
from sirfarm.recipe.scene import Scene
from sirfarm.recipe.schema import SAMPLES

_FORMATS = ("png", "jpg", "jpeg", "pdf", "svg")
_MAX_SEQUENCES = 6
_MAX_SAMPLES = 32


@dataclass(frozen=True)
class Preview:
    """A sample with what it takes to draw it. Only a recipe gives the `scene`."""

    name: str
    sample: Sample
    probe: Probe
    pulses: dict[str, Pulse]
    scene: Scene | None = None

    @classmethod
    def of(cls, source: File, index: int = 0, frame: int | None = None) -> "Preview":
        return _open(os.fspath(source), frame)[0](index)

    @classmethod
    def of_stored(cls, name: str, sample: Sample) -> "Preview":
        pulses = {name: stored_pulse(sample, name) for name in sample.recipe["sequences"]}
        return cls(name, sample, stored_probe(sample), pulses)

    @classmethod
    def simulate(cls, source: str, plan: Plan, frame: int, index: int) -> "Preview":
        recipe = plan.recipe
        try:
            with one_thread():
                values = make_sample(plan, index)
        except Exception as error:  # as in a run, where it may come from the user's own function
            raise RunError(f"{source}: sample {index} failed. {type(error).__name__}: {error}") from None
        sample, scene = Sample.of_recipe(recipe, plan.layout, values, index, frame), recipe.draw(index)
        pulses = {name: recording.pulse for name, recording in scene.recordings.items()}
        return cls(Path(source).name, sample, recipe.probe, pulses, scene)

    @property
    def view(self) -> panels.View:
        lowest = min(pulse.center_frequency for pulse in self.pulses.values())
        return panels.choose_view(self.sample, self.probe, self.sample.sound_speed / lowest)

    def phantom(self) -> list[Panel]:
        return [] if self.scene is None else panels.phantom_panels(self.scene, self.sample.frame, self.view)

    def b_mode(self, name: str) -> list[Panel]:
        transmits = stored_transmits(self.sample, name)
        return panels.b_mode_panels(self.sample, name, self.probe, self.pulses[name], transmits, self.view)

    def label(self, name: str) -> list[Panel]:
        return panels.label_panels(self.sample, name, self.view)

    def all_panels(self) -> list[Panel]:
        shown = self.phantom()
        for name in self._sequences[:_MAX_SEQUENCES]:
            shown += [panels.channel_panel(self.sample, name), *self.b_mode(name)]
        for name in self.sample.recipe["labels"]:
            shown += self.label(name)
        return shown

    def subtitle(self, samples: int) -> str:
        """The sample's own values are left out if it is one of several."""
        sample, elements = self.sample, len(self.probe)
        facts = [f"sample {sample.index}" if samples == 1 else f"{samples} samples"]
        if sample.frames > 1:
            facts.append(f"frame {sample.frame} of 0–{sample.frames - 1}")
        facts.append(f"{elements:,} element{'s' * (elements > 1)}")
        if samples == 1:
            frequency = next(iter(self.pulses.values())).center_frequency
            facts += [f"{frequency / 1e6:.3g} MHz", f"{sample.sound_speed:.0f} m/s"]
        if len(self._sequences) > _MAX_SEQUENCES:
            facts.append(f"the first {_MAX_SEQUENCES} of {len(self._sequences)} sequences")
        return "  ·  ".join(facts)

    @property
    def _sequences(self) -> list[str]:
        """Those whose RF is kept."""
        return [name for name in self.pulses if f"sequences/{name}/rf" in self.sample.arrays]


def write_preview(source: str, picture: File, *, samples: Sequence[str], frame: int | None = None) -> None:
    """Write the sheet of a recipe's or a store's samples, which are given as in "0-4,9"."""
    file_format = check_output(picture, "picture", _FORMATS)
    make, count = _open(source, frame)
    spans = (islice(span, _MAX_SAMPLES + 1) for span in sample_spans(source, samples, count))
    if len(indices := dict.fromkeys(chain(*spans))) > _MAX_SAMPLES:
        raise InputError(
            f"--sample names more than {_MAX_SAMPLES} samples, the maximum for one picture. "
            "Give fewer, or see a whole store with sirfarm report."
        )
    rows = []
    with showing_progress(len(indices)) as progress:
        for index in indices:
            preview = make(index)
            row = preview.all_panels()
            rows.append([replace(p, title=f"#{index}  {p.title}") for p in row] if len(indices) > 1 else row)
            progress.advance(1, {})
    title = preview.name.encode(errors="replace").decode()  # a file's name need not be valid Unicode
    write_output(picture, draw_sheet(title, preview.subtitle(len(rows)), rows, file_format))


def _open(source: str, frame: int | None) -> tuple[Callable[[int], Preview], int]:
    """A function that gives the preview of a sample, and the number of samples that it has."""
    if re.match(r"[a-zA-Z][\w+.-]*://", source) or os.path.isdir(source):  # noqa: PTH112 - takes any text
        reader = SampleReader(source)
        shown, store = choose_frame(source, frame, reader.frames), reader.store
        return lambda index: Preview.of_stored(store.name, read_sample(store, index, shown)), reader.samples
    plan = load_plan(source)
    shown = choose_frame(source, frame, plan.recipe.frames)
    return partial(Preview.simulate, source, plan, shown), int(SAMPLES.high)
