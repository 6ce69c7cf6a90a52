"""A picture of one sample, simulated in this process or read from a store."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from sirfarm.data.reading.sample_reader import Sample, choose_frame, read_sample, require_among
from sirfarm.data.reading.stored_setup import stored_probe, stored_pulse, stored_transmits
from sirfarm.data.storage.local_disk import write_failure, write_whole
from sirfarm.data.storage.urls import storage_at
from sirfarm.errors import InputError, RunError
from sirfarm.farm.blas_threads import one_thread
from sirfarm.farm.plan import load_plan
from sirfarm.farm.tasks import make_sample
from sirfarm.model.probe import Probe
from sirfarm.model.pulse import Pulse
from sirfarm.preview import panels
from sirfarm.preview.figure import draw_sheet
from sirfarm.preview.panel_styles import Panel
from sirfarm.recipe.scene import Scene
from sirfarm.recipe.schema import SAMPLES

Location = str | os.PathLike[str]

_FORMATS = ("png", "jpg", "jpeg", "pdf", "svg")
_MAX_SEQUENCES = 6


@dataclass(frozen=True)
class Preview:
    """A sample with what it takes to draw it. Only a recipe gives the `scene`."""

    name: str
    sample: Sample
    probe: Probe
    pulses: dict[str, Pulse]
    scene: Scene | None = None

    @classmethod
    def of(cls, source: Location, index: int = 0, frame: int | None = None) -> "Preview":
        text = os.fspath(source)
        if re.match(r"[a-zA-Z][\w+.-]*://", text) or os.path.isdir(text):  # noqa: PTH112 - takes any text
            return cls._read(text, index, frame)
        return cls._simulate(text, index, frame)

    @classmethod
    def _read(cls, store: str, index: int, frame: int | None) -> "Preview":
        sample = read_sample(store, index, frame)
        pulses = {name: stored_pulse(sample, name) for name in sample.recipe["sequences"]}
        return cls(storage_at(store).name, sample, stored_probe(sample), pulses)

    @classmethod
    def _simulate(cls, source: str, index: int, frame: int | None) -> "Preview":
        plan = load_plan(source)
        recipe = plan.recipe
        require_among(source, "sample", index, int(SAMPLES.high))
        frame = choose_frame(source, frame, recipe.frames)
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

    def sheet(self, file_format: str = "png") -> bytes:
        shown = self.phantom()
        for name in list(self.pulses)[:_MAX_SEQUENCES]:
            shown += [panels.channel_panel(self.sample, name), *self.b_mode(name)]
        for name in self.sample.recipe["labels"]:
            shown += self.label(name)
        title = self.name.encode(errors="replace").decode()  # a file's name need not be valid Unicode
        return draw_sheet(title, self._subtitle(), shown, file_format)

    def _subtitle(self) -> str:
        sample, elements = self.sample, len(self.probe)
        facts = [f"sample {sample.index}"]
        if sample.frames > 1:
            facts.append(f"frame {sample.frame} of 0–{sample.frames - 1}")
        facts += [
            f"{elements:,} element{'s' * (elements > 1)}",
            f"{next(iter(self.pulses.values())).center_frequency / 1e6:.3g} MHz",
            f"{sample.sound_speed:.0f} m/s",
        ]
        if len(self.pulses) > _MAX_SEQUENCES:
            facts.append(f"the first {_MAX_SEQUENCES} of {len(self.pulses)} sequences")
        return "  ·  ".join(facts)


def write_preview(source: Location, picture: Location, *, sample: int = 0, frame: int | None = None) -> None:
    """Write the sheet of a recipe's or a store's sample."""
    file_format = _check_picture(picture)
    _write(picture, Preview.of(source, sample, frame).sheet(file_format))


def _check_picture(picture: Location) -> str:
    """Its format. This comes before the simulation, which may be long."""
    path = Path(picture)
    if (file_format := path.suffix[1:].lower()) not in _FORMATS:
        raise InputError(f"{picture} is no name for a picture. End it in .png, .jpg, .pdf or .svg.")
    if os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises on a name that is too long
        raise InputError(f"{picture} is a folder. Give the name of a file.")
    if not os.path.isdir(path.parent) or not os.access(path.parent, os.W_OK):  # noqa: PTH112
        raise InputError(f"{picture} cannot be written: its folder is missing or read-only. Choose another.")
    return file_format


def _write(picture: Location, content: bytes) -> None:
    try:
        write_whole(Path(picture), content, replace=True)
    except OSError as error:
        raise InputError(write_failure(picture, error, "Try another name.")) from None
