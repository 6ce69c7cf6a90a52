"""A store as a sequence of samples, and as shuffled batches."""

import copy
import operator
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any, Literal, SupportsIndex, overload

import numpy as np

from sirfarm.data.format.array_metadata import Json
from sirfarm.data.format.layout import nodes_of, samples_of
from sirfarm.data.format.root_checksum import read_root_copy, root_is_corrupt
from sirfarm.data.format.root_metadata import METADATA, require_root, stored_layout
from sirfarm.data.format.shards import read_fixed
from sirfarm.data.ledger import read_scalars
from sirfarm.data.reading.buffer_pool import BufferPool
from sirfarm.data.reading.chunk_reader import ChunkReader
from sirfarm.data.reading.sampler import in_split, shuffled, steps_of
from sirfarm.data.reading.selection import (
    PARAMETERS,
    Choice,
    Part,
    choose_parts,
    choose_samples,
    whole_number,
)
from sirfarm.data.storage.interface import Storage
from sirfarm.data.storage.urls import Location, storage_at
from sirfarm.errors import InputError, RunError

Batch = dict[str, Any]
_Arrays = dict[str, np.ndarray]

_AHEAD_BYTES = 256 * 2**20
_LOCAL_THREADS, _REMOTE_THREADS = 4, 16
_MEND = "Run sirfarm verify on the store, and then sirfarm generate."


def open(
    store: Location,
    fields: str | Iterable[str] | None = None,
    transmits: Choice | Mapping[str, Choice] = None,
    frames: Choice = None,
    split: str | None = None,
    *,
    shares: Sequence[float] = (0.8, 0.1, 0.1),
    samples: Choice | Literal["done"] = None,
    restore: bool = True,
) -> "Dataset":
    """Open a store, at a path or a URL, for reading.

    `fields` names sequences, labels, "parameters", or a sequence's values such as "NAME/delays".
    `transmits` (also by sequence, in a dict) and `frames` are an integer, a list or a slice.
    `split` is "train", "validation" or "test", which get these `shares` of the samples.
    `samples` narrows the store to the given sample numbers, to those where a boolean mask over the whole
    store is True, or with "done" to those that are done now.
    Without `restore`, sequences that are stored in int16 stay so.
    """
    storage = storage_at(store)
    root = _checked_root(storage)
    layout = stored_layout(storage, root)
    parts = choose_parts(layout, fields, transmits, frames, restore)
    done, intact = read_scalars(storage, layout.done, samples_of(root))
    if isinstance(samples, int | np.integer):
        raise InputError(
            f"samples is {samples}. Give [{samples}] for one sample, or range({samples}) for many."
        )
    if not isinstance(samples, str):
        numbers = choose_samples(samples, len(done), str(storage))
    elif samples != "done":
        raise InputError(f'samples is {samples!r}. Give "done", sample numbers or a boolean mask.')
    elif intact:
        numbers = np.flatnonzero(done)
    else:
        raise RunError(f"{storage}: the record of which samples are done is damaged. {_MEND}")
    if split is not None:
        numbers = numbers[in_split(numbers, split, shares)]
    return Dataset(storage, root, parts, numbers, done)


class Dataset:
    """Samples as dicts of NumPy arrays. It holds no open file or thread, so it can be pickled or forked."""

    def __init__(
        self, storage: Storage, root: Json, parts: dict[str, Part], samples: np.ndarray, done: np.ndarray
    ) -> None:
        self._storage, self._root, self._parts, self._samples = storage, root, parts, samples
        layout = stored_layout(storage, root)
        self._flags, bulk = layout.done, {array.path for array in layout.bulk}
        self._pieces = {key: part.pieces() if part.array.path in bulk else [] for key, part in parts.items()}
        self._reader = ChunkReader(storage, done)
        self._groups: dict[str, Json] = {}

    @property
    def samples(self) -> np.ndarray:
        """The number in the store of each sample here."""
        return self._samples.copy()

    @property
    def probe(self) -> Json:
        """The elements' centers, normals, widths and heights, and the baffle."""
        return self._group("probe")

    @property
    def sequences(self) -> dict[str, Json]:
        """For each sequence, what all samples share: its time, receivers and frequencies."""
        return self._members("sequences")

    @property
    def labels(self) -> dict[str, Json]:
        """For each label, its dimensions, its units and the coordinates of its pixels."""
        return self._members("labels")

    @property
    def recipe(self) -> Json:
        """The recipe's values, with its defaults filled in."""
        return copy.deepcopy(self._root["attributes"]["resolved_recipe"])

    def __repr__(self) -> str:
        fields = ", ".join(nested(dict.fromkeys(self._parts)))
        return f"<sirfarm dataset of {len(self)} samples from {self._storage}: {fields}>"

    def __len__(self) -> int:
        return len(self._samples)

    def __iter__(self) -> Iterator[Batch]:
        return (self[place] for place in range(len(self)))

    @overload
    def __getitem__(self, place: SupportsIndex) -> Batch: ...

    @overload
    def __getitem__(self, place: slice) -> "Dataset": ...

    def __getitem__(self, place: SupportsIndex | slice) -> "Batch | Dataset":
        if not isinstance(place, slice):
            return self.__getitems__([place])[0]
        part = copy.copy(self)
        part._samples = self._samples[place]
        return part

    def __getitems__(self, places: Iterable[SupportsIndex]) -> list[Batch]:
        """A PyTorch DataLoader asks for a whole batch here, so that a bucket's requests can overlap."""
        samples = np.array([self._sample_at(operator.index(place)) for place in places], np.int64)
        arrays, reads = self._prepare(samples, np.empty)
        self._storage.map(operator.call, reads)
        return [
            nested({"index": sample} | {key: values[row] for key, values in arrays.items()})
            for row, sample in enumerate(samples.tolist())
        ]

    def batches(
        self,
        batch_size: int,
        seed: int = 0,
        epoch: int = 0,
        rank: int = 0,
        world_size: int = 1,
        *,
        start: int = 0,
        shuffle: bool = True,
        drop_last: bool = False,
        prefetch: int | None = None,
    ) -> Generator[Batch, None, None]:
        """One epoch of stacked samples, from batch number `start` on, read `prefetch` batches ahead.

        Every rank gets the same number of batches, and no sample is in two of them. The last may be
        short. It is left out with `drop_last`, or if there are fewer samples for it than ranks.
        """
        size, ranks = whole_number(batch_size, "batch_size", 1), whole_number(world_size, "world_size", 1)
        seed, epoch = whole_number(seed, "seed", 0), whole_number(epoch, "epoch", 0)
        if (rank := whole_number(rank, "rank", 0)) >= ranks:
            raise InputError(f"rank is {rank}, but world_size is {ranks}. Give one from 0 to {ranks - 1}.")
        steps = steps_of(len(self), size, ranks, drop_last)
        if (start := whole_number(start, "start", 0)) > steps:
            raise InputError(f"start is {start}, but an epoch has {steps} batches. Count within the epoch.")
        ahead = self._usual_prefetch(size) if prefetch is None else whole_number(prefetch, "prefetch", 0)
        if require_root(self._storage)["attributes"]["identity"] != self._root["attributes"]["identity"]:
            raise RunError(f"{self._storage} has been overwritten with other data. Open it again.")
        mine = (shuffled(self._samples, seed, epoch) if shuffle else self._samples)[rank::ranks]
        return self._prefetched((mine[step * size :][:size] for step in range(start, steps)), ahead)

    @property
    def _threads(self) -> int:
        return _REMOTE_THREADS if self._storage.remote else _LOCAL_THREADS

    def _usual_prefetch(self, batch_size: int) -> int:
        """Enough to give every thread two samples."""
        batch_bytes = batch_size * sum(part.sample_bytes for part in self._parts.values())
        return max(1, min(-(-2 * self._threads // batch_size), _AHEAD_BYTES // max(batch_bytes, 1)))

    def _prefetched(self, groups: Iterable[np.ndarray], ahead: int) -> Generator[Batch, None, None]:
        pool = ThreadPoolExecutor(self._threads, "sirfarm-read")
        waiting: deque[tuple[_Arrays, list[Future]]] = deque()
        buffers = BufferPool(max(len(self._parts), 2))
        try:
            for samples in groups:
                if not self._reader.done[samples].all():  # give the run time, and fail no sooner than due
                    while waiting:
                        yield _finished(*waiting.popleft())
                waiting.append(self._begin(samples, pool, buffers))
                if len(waiting) > ahead:
                    yield _finished(*waiting.popleft())
            while waiting:
                yield _finished(*waiting.popleft())
        finally:
            pool.shutdown(cancel_futures=True)
            waiting.clear()
            buffers.release()

    def _begin(
        self, samples: np.ndarray, pool: ThreadPoolExecutor, buffers: BufferPool
    ) -> tuple[_Arrays, list[Future]]:
        arrays, reads = self._prepare(samples, buffers.empty)
        # On a disk a small read costs less than handing it to a thread, so each takes an equal share.
        shares = len(reads) if self._storage.remote else min(self._threads, len(samples))
        ends = np.linspace(0, len(reads), shares + 1).astype(int)
        futures = [pool.submit(_run, reads[first:end]) for first, end in pairwise(ends)]
        return {"index": samples.copy()} | arrays, futures

    def _prepare(
        self, samples: np.ndarray, empty: Callable[..., np.ndarray]
    ) -> tuple[_Arrays, list[Callable[[], None]]]:
        """Room for the samples, and the independent reads that fill it."""
        reader = self._reader = self._reader.covering(samples, self._flags)
        arrays = {key: empty((len(samples), *part.shape), part.dtype) for key, part in self._parts.items()}
        return arrays, [
            partial(reader.fill, part, self._pieces[key], sample, arrays[key][row, ...])
            for row, sample in enumerate(samples.tolist())
            for key, part in self._parts.items()
        ]

    def _sample_at(self, place: int) -> int:
        if not -len(self) <= place < len(self):
            raise IndexError(f"index {place} is out of range for {len(self)} samples")
        return int(self._samples[place])

    def _members(self, top: str) -> dict[str, Json]:
        paths = (path for path in nodes_of(self._root) if path.rpartition("/")[0] == top)
        return {path.rpartition("/")[2]: self._group(path) for path in paths}

    def _group(self, path: str) -> Json:
        if path not in self._groups:
            self._groups[path] = _read_group(self._storage, nodes_of(self._root), path)
        return copy.deepcopy(self._groups[path])


def _checked_root(storage: Storage) -> Json:
    sealed = read_root_copy(storage)  # first, since a run that extends the store writes it second
    if sealed is not None and root_is_corrupt(storage.get(METADATA) or b"", sealed):
        raise RunError(
            f"{storage}/{METADATA} is damaged. Run sirfarm verify on the store, which restores it."
        )
    return require_root(storage)


def _read_group(storage: Storage, nodes: dict[str, Json], group: str) -> Json:
    """A group's attributes, its arrays with no sample axis, and the axes and units of its bulk array."""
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
            found[name] = read_fixed(storage, path, node)
            if found[name] is None:
                raise RunError(f"{storage}: {path} is missing or damaged. {_MEND}")
    return found


def _run(reads: Iterable[Callable[[], None]]) -> None:
    for read in reads:
        read()


def _finished(arrays: _Arrays, futures: list[Future]) -> Batch:
    for future in futures:
        future.result()
    return nested(arrays)


def nested(flat: Mapping[str, Any]) -> Batch:
    """With the parameters in a dict of their own."""
    nested: Batch = {}
    for key, values in flat.items():
        group, _, name = key.partition("/")
        if group == PARAMETERS:
            nested.setdefault(PARAMETERS, {})[name] = values
        else:
            nested[key] = values
    return nested
