"""An export: it validates everything first, and then writes the samples one by one."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType

import numpy as np

from sirfarm.data.format.array_metadata import Json
from sirfarm.data.ledger import read_done
from sirfarm.data.reading.sample_reader import SampleReader, sample_spans
from sirfarm.data.storage.urls import Location
from sirfarm.errors import InputError, RunError
from sirfarm.export import folder, uff, zea
from sirfarm.export.record import Record, labels_of

_FORMATS = {"zea": zea, "uff": uff}
_NOT_POINTS = {"annular": "rings", "row-column": "crossed strips"}


class Export:
    """The constructor validates and writes nothing. `samples` are numbers and ranges, such as "0-99,120"."""

    def __init__(
        self,
        store: Location,
        form: str,
        output: str,
        sequences: Sequence[str] = (),
        samples: Sequence[str] = (),
    ) -> None:
        self._reader, self._format = SampleReader(store), _FORMATS[form]
        self._path = folder.output_folder(output)
        self._sequences = _choose_sequences(self._reader, sequences)
        self._samples = done_samples(self._reader, samples)
        _reject_unsupported(self._reader, self._format, self._sequences, self._samples)
        labels = labels_of(self._reader)
        self._labels = [label for label in labels if self._format.supports(label)]
        self._left_out = [label.name for label in labels if not self._format.supports(label)]
        self._missing = self._scan_output(self._path)
        self.pending = sorted(set().union(*(missing for _, missing in self._missing)))
        folder.require_space(self._path, sum(self._bytes(d.sequences) * len(m) for d, m in self._missing))

    def run(self) -> Iterator[int]:
        """Write the samples that are `pending`, and give each one's index once its files are in place."""
        for destination, _ in self._missing:
            folder.prepare(destination.path, set(self._samples))
        for index in self.pending:
            sample = self._reader.describe(index)
            for destination in (place for place, missing in self._missing if index in missing):
                records = [Record(self._reader, sample, name) for name in destination.sequences]
                with destination.create(index) as file:
                    self._format.write(file, records, self._labels)
            yield index

    def describe(self) -> Json:
        return {
            "path": str(self._path),
            "samples": len(self._samples),
            "files": len(self._samples) * len(self._missing),
            "written": sum(len(missing) for _, missing in self._missing),
            "sequences": self._sequences,
            "labels": [label.name for label in self._labels],
            "left_out": self._left_out,
        }

    def _scan_output(self, path: Path) -> list[tuple[folder.Destination, set[int]]]:
        """Each folder with the samples that it lacks. Those of sequences not chosen now are checked too."""
        chosen, identity = self._format.folders(self._sequences), self._reader.root["attributes"]["identity"]
        possible = self._format.folders(_choose_sequences(self._reader, ())) | chosen
        if "" not in possible:
            folder.require_only(path, possible)
        places = {
            name: folder.Destination(path / name, self._format.SUFFIX, held, identity)
            for name, held in possible.items()
        }
        finished = {name: place.finished() for name, place in places.items()}
        return [(places[name], set(self._samples) - finished[name]) for name in chosen]

    def _bytes(self, sequences: Sequence[str]) -> int:
        """A lower bound on the size of one file."""
        echoes = (self._reader.bulk[f"sequences/{name}/rf"] for name in sequences)
        labels = sum(label.array.sample_bytes for label in self._labels)
        return labels + sum(math.prod(rf.shape) * max(rf.dtype.itemsize, 4) for rf in echoes)


def _choose_sequences(reader: SampleReader, chosen: Sequence[str]) -> list[str]:
    """In the recipe's order."""
    tables = reader.root["attributes"]["resolved_recipe"]["sequences"]
    if not (known := [name for name in tables if f"sequences/{name}/rf" in reader.bulk]):
        raise InputError(
            f"{reader.store} holds no RF, since its sequences have store = false. "
            "Export its labels with --format png, nifti or npy."
        )
    names = [name.strip() for text in chosen for name in text.split(",")]
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"{reader.store} stores no sequence {unknown[0]!r}. Give --sequence one of: {', '.join(known)}."
        )
    return [name for name in known if name in names or not names]


def done_samples(reader: SampleReader, chosen: Sequence[str]) -> list[int]:
    """The samples of --sample, which must all be done."""
    wanted = np.full(reader.samples, not chosen)
    for span in sample_spans(reader.store, chosen, reader.samples):
        wanted[span.start : span.stop] = True
    samples = np.flatnonzero(wanted).tolist()
    done = read_done(reader.store, reader.layout.done, reader.samples)
    if missing := [index for index in samples if not done[index]]:
        raise RunError(
            f"{reader.store} is incomplete: it lacks {len(missing):,} of the {len(samples):,} samples to "
            f"export, the first being {missing[0]}. Run sirfarm generate on its recipe to finish it, "
            "or choose samples that are done with --sample."
        )
    return samples


def _reject_unsupported(
    reader: SampleReader, form: ModuleType, sequences: Sequence[str], samples: Sequence[int]
) -> None:
    first = reader.describe(samples[0])
    if (kind := first.recipe["probe"].get("kind")) in _NOT_POINTS:
        raise InputError(
            f'{reader.store}: {form.TITLE} cannot hold a probe of kind "{kind}", because it places each '
            f"element at a point, and these are {_NOT_POINTS[kind]}. Read the store with sirfarm.open."
        )
    found = {name: _unsupported(form, Record(reader, first, name)) for name in sequences}
    # Delays for another sound speed may make a plane or a sphere in some samples only.
    doubtful = [name for name in sequences if first.recipe["sequences"][name].get("sound_speed_m_s")]
    for index in samples[1:]:
        if doubtful := [name for name in doubtful if not found[name]]:
            sample = reader.describe(index)
            found |= {name: form.unsupported(Record(reader, sample, name)) for name in doubtful}
    lines = [
        f"{reader.store}: {form.TITLE} cannot hold sequences.{n}: {why}." for n, why in found.items() if why
    ]
    if lines:
        rest = ",".join(name for name, why in found.items() if not why)
        advice = f"Export the others with --sequence {rest}." if rest else "Read the store with sirfarm.open."
        raise InputError("\n".join([*lines, advice]))


def _unsupported(form: ModuleType, record: Record) -> str | None:
    if record.pulse._index.size > 1:
        return "its waveform differs between elements or transmits"
    return form.unsupported(record)
