"""One open store of a dataset: its metadata, its `done` flags and the reads of its samples."""

import copy
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np

from sirfarm.data.format.array_metadata import Json, SampleArray
from sirfarm.data.format.layout import label_of, nodes_of, samples_of
from sirfarm.data.format.root_checksum import read_root_copy, root_is_corrupt
from sirfarm.data.format.root_metadata import METADATA, require_root, stored_layout
from sirfarm.data.format.shards import read_fixed
from sirfarm.data.ledger import read_rows
from sirfarm.data.reading.chunk_reader import ChunkReader
from sirfarm.data.reading.selection import Choice, Part, Piece, choose_parts
from sirfarm.data.storage.interface import Storage
from sirfarm.errors import RunError

_REPAIR = "Run sirfarm verify on the store, and then sirfarm generate."

Fill = Callable[[int, np.ndarray], None]  # reads the sample with this number into the array


class Source:
    """It holds no open file or thread, so it can be pickled or forked."""

    def __init__(self, storage: Storage) -> None:
        self.storage, self.root = storage, _checked_root(storage)
        self.layout = stored_layout(storage, self.root)
        done, self._flags_intact = read_rows(storage, self.layout.done, samples_of(self.root))
        self.parts: dict[str, Part] = {}
        self.transmits: Choice | Mapping[str, Choice] = None
        self.frames: Choice = None
        self._pieces: dict[str, list[Piece]] = {}
        self._reader = ChunkReader(storage, done)
        self._groups: dict[str, Json] = {}

    def __len__(self) -> int:
        return len(self._reader.done)

    @property
    def attributes(self) -> Json:
        return self.root["attributes"]

    def select(
        self, fields: Iterable[str], transmits: Choice | Mapping[str, Choice], frames: Choice, restore: bool
    ) -> None:
        bulk = {array.path for array in self.layout.bulk}
        self.parts = parts = choose_parts(self.layout, fields, transmits, frames, restore)
        self.transmits, self.frames = copy.deepcopy((transmits, frames))
        self._pieces = {key: part.pieces() if part.array.path in bulk else [] for key, part in parts.items()}

    def done(self) -> np.ndarray:
        if not self._flags_intact:
            raise RunError(f"{self.storage}: the record of which samples are done is damaged. {_REPAIR}")
        return self._reader.done

    def has(self, samples: np.ndarray) -> bool:
        """Whether these samples were done when the flags were last read."""
        return bool(self._reader.done[samples].all())

    def fillers(self, samples: np.ndarray) -> dict[str, Fill]:
        """A reader of each selected field, valid for these samples. Raises RunError if one is not done."""
        reader = self._reader = self._reader.covering(samples, self.layout.done)
        return {key: partial(reader.fill, part, self._pieces[key]) for key, part in self.parts.items()}

    def column(self, array: SampleArray) -> np.ndarray:
        """A ledger array for all samples, with its fill value where they are not done."""
        values, intact = read_rows(self.storage, array, len(self), required=self.done())
        if not intact:
            raise RunError(f"{self.storage}: {array.path} is missing or damaged. {_REPAIR}")
        values[~self.done()] = array.fill
        return values

    def require_unchanged(self) -> None:
        """Labels may have been added since it was opened, which changes nothing that is read."""
        now = require_root(self.storage)["attributes"]["identity"]
        before, labels = self.attributes["identity"], self.attributes["resolved_recipe"].get("labels", {})
        kept = {k: v for k, v in now.items() if label_of(k) in (None, *labels)}
        if kept != before:
            raise RunError(f"{self.storage} has been overwritten with other data. Open it again.")

    def members(self, top: str) -> dict[str, Json]:
        paths = (path for path in nodes_of(self.root) if path.rpartition("/")[0] == top)
        return {path.rpartition("/")[2]: self.group(path) for path in paths}

    def group(self, path: str) -> Json:
        """A group's attributes, its arrays with no sample axis, and the axes and units of its bulk array."""
        if path not in self._groups:
            self._groups[path] = self._read_group(path)
        return copy.deepcopy(self._groups[path])

    def _read_group(self, group: str) -> Json:
        nodes = nodes_of(self.root)
        found = dict(nodes[group]["attributes"])
        for path, node in nodes.items():
            parent, _, name = path.rpartition("/")
            if parent != group or node["node_type"] != "array":
                continue
            if name in ("rf", "values"):
                found |= {
                    "dimensions": tuple(node["dimension_names"][1:]),
                    "units": node["attributes"].get("units"),
                }
            elif node["dimension_names"][:1] != ["sample"]:
                found[name] = read_fixed(self.storage, path, node)
                if found[name] is None:
                    raise RunError(f"{self.storage}: {path} is missing or damaged. {_REPAIR}")
        return found


def _checked_root(storage: Storage) -> Json:
    copied = read_root_copy(storage)  # first, since a run that extends the store writes it second
    if copied is not None and root_is_corrupt(storage.get(METADATA) or b"", copied):
        raise RunError(
            f"{storage}/{METADATA} is damaged. Run sirfarm verify on the store, which restores it."
        )
    return require_root(storage)
