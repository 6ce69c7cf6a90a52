"""An export of labels as files that image tools read. It validates everything before it writes."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from sirfarm.data.format.array_metadata import Json
from sirfarm.data.format.layout import label_of
from sirfarm.data.reading.sample_reader import SampleReader
from sirfarm.data.storage.urls import Location
from sirfarm.errors import InputError
from sirfarm.export import folder, nnunet
from sirfarm.export.exporter import done_samples
from sirfarm.export.image_files import Frames, file_format
from sirfarm.export.pixels import Display, parse_size
from sirfarm.export.record import Label, labels_of
from sirfarm.recipe.values import Limits, parse_value

_DYNAMIC_RANGE = 60.0  # dB


@dataclass(frozen=True)
class _Series:
    """The files of one label. Each is named by its sample, and by its frame if `per_frame`."""

    label: Label
    path: Path
    per_frame: bool
    suffix: str
    prefix: str = ""

    def files(self, index: int) -> list[Path]:
        frames = self.label.array.shape[0]
        parts = (
            [f"_{n:0{len(str(frames - 1))}d}" for n in range(frames)]
            if self.per_frame and frames > 1
            else [""]
        )
        return [self.path / f"{self.prefix}{index:06d}{part}{self.suffix}" for part in parts]

    def is_own(self, entry: Path) -> bool:
        pattern = rf"{self.prefix}[0-9]{{6,}}(_[0-9]+)?{re.escape(self.suffix)}"
        return bool(re.fullmatch(pattern, entry.name)) and entry.is_file()


class LabelExport:
    """The constructor validates and writes nothing. The arguments are the command's options."""

    def __init__(
        self,
        store: Location,
        form: str,
        output: str,
        samples: Sequence[str] = (),
        labels: Sequence[str] = (),
        dynamic_range: float | None = None,
        max_db: float | None = None,
        size: str | None = None,
        field_of_view: str | None = None,
        layout: str | None = None,
    ) -> None:
        reader = self._reader = SampleReader(store)
        self._format, self._path, self._nnunet = file_format(form), folder.output_folder(output), bool(layout)
        if dynamic_range is None and (form == "png" or layout or max_db is not None):
            dynamic_range = _DYNAMIC_RANGE
        self._display = Display(dynamic_range, max_db, parse_size(size))
        self._samples = done_samples(reader, samples)
        self._first, known = reader.describe(self._samples[0]), labels_of(reader)
        chosen = self._choose(known, labels, form)
        self._view = self._choose_view(known, field_of_view, chosen)
        self._classes: list[int] = []
        if self._nnunet:
            self._plan_nnunet(chosen)
        else:
            suffix = self._format.suffix
            self._series = [_Series(each, self._path / each.name, form == "png", suffix) for each in chosen]
            self._notes = {f"{each.name}.json": self._description(each) for each in chosen}
            names = [each.name for each in known]
            folder.require_only(self._path, names, [f"{name}.json" for name in names])
        self._existing = self._scan_output()
        self._files = sum(len(series.files(0)) for series in self._series) * len(self._samples)
        missing = [sum(len(self._missing(s, index)) for s in self._series) for index in self._samples]
        self.pending = [index for index, count in zip(self._samples, missing, strict=True) if count]
        self._written = sum(missing)
        if form == "npy" and not size:  # the others are compressed
            folder.require_space(
                self._path, len(self.pending) * min(each.array.sample_bytes for each in chosen)
            )

    def run(self) -> Iterator[int]:
        """Write the samples that are `pending`, and give each one's index once its files are in place."""
        folder.prepare(self._path, {0})
        for name, note in self._notes.items():
            folder.write_new(self._path / name, 0, _json(note))
        for series in self._series:
            folder.prepare(series.path, set(self._samples))
        for index in self.pending:
            seen = None if self._view is None else self._values(self._view, index) > 0
            for series in self._series:
                if missing := self._missing(series, index):
                    frames, files = self._frames(series.label, index, seen), series.files(index)
                    for file, values in zip(files, np.split(frames.values, len(files)), strict=True):
                        if file in missing:
                            folder.write_new(file, index, self._format.encode(replace(frames, values=values)))
            yield index
        if self._nnunet:
            channels = [series.label.name for series in self._series[:-1]]
            nnunet.describe_dataset(self._path, channels, self._classes, self._format.suffix)

    def describe(self) -> Json:
        return {
            "path": str(self._path),
            "samples": len(self._samples),
            "files": self._files,
            "written": self._written,
            "sequences": [],
            "labels": [series.label.name for series in self._series],
            "left_out": self._left_out,
        }

    def _choose(self, known: list[Label], texts: Sequence[str], form: str) -> list[Label]:
        store, by_name = self._reader.store, {label.name: label for label in known}
        names = list(dict.fromkeys(name.strip() for text in texts for name in text.split(",")))
        if not known:
            raise InputError(f"{store} has no labels. Add one to its recipe, and run sirfarm generate again.")
        if unknown := [name for name in names if name not in by_name]:
            raise InputError(
                f"{store} has no label {unknown[0]!r}. Give --label one of: {', '.join(by_name)}."
            )
        self._left_out = [name for name in names or by_name if not self._format.supports(by_name[name])]
        if self._left_out and (names or len(self._left_out) == len(known)):
            raise InputError(f"{store}: {form} cannot hold {', '.join(self._left_out)}. Use --format npy.")
        chosen = [by_name[name] for name in names or by_name if name not in self._left_out]
        if self._nnunet:
            self._left_out = []
            return nnunet.choose_labels(chosen, form, named=bool(names))
        return chosen

    def _choose_view(self, known: list[Label], name: str | None, chosen: list[Label]) -> Label | None:
        if name is None:
            return None
        views = {label.name: label for label in known if label.kind == "field-of-view"}
        if name not in views:
            add = 'Add one with kind = "field-of-view" to the recipe, and run sirfarm generate again.'
            raise InputError(
                f"--field-of-view is {name!r}, which is no such label of {self._reader.store}. "
                + (f"Give one of: {', '.join(views)}." if views else add)
            )
        self._require_same_pixels(
            [views[name], *(each for each in chosen if each.kind == "image" or each.is_mask)]
        )
        return views[name]

    def _plan_nnunet(self, chosen: list[Label]) -> None:
        self._require_same_pixels(chosen)
        *images, mask = chosen
        folder.require_only(self._path, nnunet.FOLDERS, nnunet.FILES)
        found = set(nnunet.earlier_classes(self._path))
        for index in self._samples:
            values = self._values(mask, index)
            seen = None if self._view is None else self._values(self._view, index) > 0
            found.update(np.unique(self._display.apply(mask, values, seen)[0]).tolist())
        self._classes = nnunet.require_classes(found, mask)
        (inputs, targets), suffix = (self._path / name for name in nnunet.FOLDERS), self._format.suffix
        self._series = [
            *(_Series(each, inputs, True, f"_{n:04d}{suffix}", nnunet.CASE) for n, each in enumerate(images)),
            _Series(mask, targets, True, suffix, nnunet.CASE),
        ]
        labels = [self._description(each) for each in chosen]
        self._notes = {nnunet.NOTE: {"class_ids": self._classes, "labels": labels}}

    def _require_same_pixels(self, labels: list[Label]) -> None:
        first, *others = labels
        ours = self._first.group(f"labels/{first.name}")
        for other in others:
            theirs = self._first.group(f"labels/{other.name}")
            if first.array.shape != other.array.shape or any(
                abs(ours[a] - theirs[a]).max() > 1e-9 for a in ours
            ):
                raise InputError(
                    f"The labels {first.name} and {other.name} have different pixels. Choose others with "
                    "--label, or add one with the same pixel_mm and ends to the recipe, and generate again."
                )

    def _axes(self, label: Label) -> dict[str, tuple[float, float, int]]:
        if not label.axes:
            return {}
        stored = self._first.group(f"labels/{label.name}")
        given = self._first.recipe["labels"][label.name]["pixel_mm"]
        sides = np.broadcast_to(parse_value(given, "pixel_mm", Limits(0, np.inf)).typical, 3)
        return self._display.axes(
            {a: stored[a] for a in label.axes}, dict(zip("xyz", sides.tolist(), strict=True))
        )

    def _description(self, label: Label) -> Json:
        """All that decides a label's files. A later run must agree with it."""
        names = (None, label.name, self._view and self._view.name)
        identity = {
            k: v for k, v in self._reader.root["attributes"]["identity"].items() if label_of(k) in names
        }
        axes = {
            a: dict(zip(("first_m", "pixel_m", "count"), v, strict=True))
            for a, v in self._axes(label).items()
        }
        return {
            "label": label.name,
            "kind": label.kind,
            "suffix": self._format.suffix,
            "axes": axes,
            **asdict(self._display),
            "field_of_view": self._view and self._view.name,
            "fingerprint": folder.fingerprint(identity),
        }

    def _scan_output(self) -> set[Path]:
        """The files of an earlier run. Any other file in their folders is an error."""
        noted = {name: (self._path / name).exists() for name in self._notes}
        for name, note in self._notes.items():
            if noted[name] and (self._path / name).read_bytes() != _json(note):
                raise folder.unexpected_file(self._path / name)
        existing = set()
        for path in dict.fromkeys(series.path for series in self._series):
            owners = [series for series in self._series if series.path == path]
            for entry in folder.visible(path):
                described = noted[nnunet.NOTE if self._nnunet else f"{path.name}.json"]
                if not (described and any(series.is_own(entry) for series in owners)):
                    raise folder.unexpected_file(entry)
                existing.add(entry)
        if self._nnunet and not noted[nnunet.NOTE]:
            folder.require_only(self._path, nnunet.FOLDERS)
        return existing

    def _missing(self, series: _Series, index: int) -> set[Path]:
        return set(series.files(index)) - self._existing

    def _values(self, label: Label, index: int) -> np.ndarray:
        return np.stack(list(label.frames(self._reader, index)))

    def _frames(self, label: Label, index: int, seen: np.ndarray | None) -> Frames:
        values, top = self._display.apply(label, self._values(label, index), seen)
        if self._nnunet and label is self._series[-1].label:
            values = np.searchsorted(self._classes, values).astype(np.uint8)
        levels = None if top is None else (top - (self._display.dynamic_range or 0), top)
        rate = self._first.recipe["acquisition"].get("frame_rate_hz")
        return Frames(label, values, self._axes(label), levels, rate)


def _json(note: Json) -> bytes:
    return json.dumps(note, indent=1).encode()
