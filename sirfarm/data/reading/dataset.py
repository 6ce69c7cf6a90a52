"""Stores as a sequence of samples, and as shuffled batches."""

from __future__ import annotations

import copy
import operator
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, SupportsIndex, overload

import numpy as np

from sirfarm.data.reading.buffer_pool import BufferPool
from sirfarm.data.reading.joining import Field, shared
from sirfarm.data.reading.sampler import shuffled, steps_of
from sirfarm.data.reading.selection import PARAMETERS, Part, whole_number
from sirfarm.data.reading.source import Fill, Source
from sirfarm.errors import InputError

if TYPE_CHECKING:
    import xarray

Batch = dict[str, Any]
_Arrays = dict[str, np.ndarray]

_AHEAD_BYTES = 256 * 2**20
_LOCAL_THREADS, _REMOTE_THREADS = 4, 16


class Dataset:
    """A sequence of samples. `sirfarm.open` returns it; it is not constructed directly.

    `data[i]` is a dict of NumPy arrays, and a slice is a `Dataset`. It holds no open file or thread, so it
    can be pickled or forked, and it serves as a map-style dataset for PyTorch's `DataLoader`. The keys are:

    - "index": the sample's number. If a list of stores was opened, "store" is its store's place in the list.
    - A sequence's name: float32 RF or complex64 IQ, of shape (frame, transmit, time, receiver).
    - A label's name: (frame, z, x) for an image or a map, (frame, z, x, y) for a volume.
    - "parameters": a dict of the drawn values, in SI units and radians.

    For several stores, `probe`, `sequences`, `labels` and `recipe` have only what is equal in all.

    Example:
        >>> data = sirfarm.open("quickstart.zarr")
        >>> len(data), sorted(data[0])
        (8, ['bmode', 'echogenicity', 'index', 'parameters', 'planes'])
        >>> data[2:4].samples.tolist()
        [2, 3]
    """

    def __init__(
        self, sources: Sequence[Source], fields: dict[str, Field], samples: np.ndarray, *, joined: bool
    ) -> None:
        self._sources, self._fields, self._samples, self._joined = sources, fields, samples, joined
        self._starts = np.cumsum([0, *map(len, sources)])
        self._storage = max((source.storage for source in sources), key=lambda storage: storage.remote)

    @property
    def samples(self) -> np.ndarray:
        """Each sample's number in the store, or through the list of stores: int64, of shape (sample,)."""
        return self._samples.copy()

    @property
    def probe(self) -> dict[str, Any]:
        """The elements' "centers" and "normals" (element, 3), "widths" and "heights", in m, and "baffle"."""
        return shared([source.group("probe") for source in self._sources])

    @property
    def sequences(self) -> dict[str, dict[str, Any]]:
        """By sequence: "time" in s, "receivers", "sampling_frequency" and "center_frequency" in Hz, etc."""
        return shared([source.members("sequences") for source in self._sources])

    @property
    def labels(self) -> dict[str, dict[str, Any]]:
        """By label: "dimensions", "units", and the pixel centres "z", "x" and (for a volume) "y", in m."""
        return shared([source.members("labels") for source in self._sources])

    @property
    def recipe(self) -> dict[str, Any]:
        """The recipe's values, in the recipe's units, with its defaults filled in."""
        return copy.deepcopy(shared([source.attributes["resolved_recipe"] for source in self._sources]))

    def __repr__(self) -> str:
        fields = ", ".join(nested(dict.fromkeys(self._fields)))
        origin = self._storage if len(self._sources) == 1 else f"{len(self._sources)} stores"
        return f"<sirfarm dataset of {len(self)} samples from {origin}: {fields}>"

    def __len__(self) -> int:
        return len(self._samples)

    def __iter__(self) -> Iterator[Batch]:
        return (self[place] for place in range(len(self)))

    @overload
    def __getitem__(self, place: SupportsIndex) -> Batch: ...

    @overload
    def __getitem__(self, place: slice) -> Dataset: ...

    def __getitem__(self, place: SupportsIndex | slice) -> Batch | Dataset:
        if not isinstance(place, slice):
            return self.__getitems__([place])[0]
        part = copy.copy(self)
        part._samples = self._samples[place]
        return part

    def __getitems__(self, places: Iterable[SupportsIndex]) -> list[Batch]:
        """A PyTorch DataLoader asks for a whole batch here, so that a bucket's requests can overlap."""
        samples = np.array([self._sample_at(operator.index(place)) for place in places], np.int64)
        arrays = {key: a.tolist() for key, a in self._numbers(samples).items()} | self._read(samples)
        return [nested({key: a[row] for key, a in arrays.items()}) for row in range(len(samples))]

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
        """Iterate over one epoch in batches, which background threads read ahead.

        Every rank gets the same number of batches, and no sample is in two of them. The last batch may be
        short. It is left out if there are fewer samples for it than ranks.

        Args:
            batch_size: Samples per batch, on each rank.
            seed: With `epoch`, it decides the order. Give every rank the same.
            epoch: The number of the epoch, from 0.
            rank: The number of this process, from 0.
            world_size: The number of processes that share the epoch.
            start: The number of this epoch's batches to skip, without reading them, when training resumes.
            shuffle: If false, the samples come in the dataset's order.
            drop_last: If true, only full batches are given.
            prefetch: Batches to read ahead. Default: enough for 8 samples from a disk or 32 from a bucket,
                within 256 MiB.

        Returns:
            An iterator of dicts like `data[i]`, with a leading batch axis on every value.

        Raises:
            InputError: If an argument is out of range.
            RunError: If the store was overwritten, or in the loop if a sample is not done or is damaged.

        Example:
            >>> data = sirfarm.open("quickstart.zarr", "bmode")
            >>> [batch["bmode"].shape for batch in data.batches(5, epoch=0)]
            [(5, 1, 180, 200), (3, 1, 180, 200)]
        """
        size, ranks = whole_number(batch_size, "batch_size", 1), whole_number(world_size, "world_size", 1)
        seed, epoch = whole_number(seed, "seed", 0), whole_number(epoch, "epoch", 0)
        if (rank := whole_number(rank, "rank", 0)) >= ranks:
            raise InputError(f"rank is {rank}, but world_size is {ranks}. Give one from 0 to {ranks - 1}.")
        steps = steps_of(len(self), size, ranks, drop_last)
        if (start := whole_number(start, "start", 0)) > steps:
            raise InputError(f"start is {start}, but an epoch has {steps} batches. Count within the epoch.")
        ahead = self._usual_prefetch(size) if prefetch is None else whole_number(prefetch, "prefetch", 0)
        for source in self._sources:
            source.require_unchanged()
        mine = (shuffled(self._samples, seed, epoch) if shuffle else self._samples)[rank::ranks]
        return self._prefetched((mine[step * size :][:size] for step in range(start, steps)), ahead)

    def beamform(
        self, i: int, sequence: str | None = None, *, label: str | None = None, **options: Any
    ) -> np.ndarray:
        """Beamform the stored echoes of one sample, with settings of your choice.

        The probe, pulse, delays, sound speed, attenuation and TGC come from the store. The frames and
        transmits are those that the dataset was opened with. The sequence need not be among its fields.

        Args:
            i: The sample's place in this dataset, as in `data[i]`.
            sequence: Its name. Default: the label's sequence, or the only one that is stored.
            label: A label whose pixels to use. An image label also gives its beamformer's settings.
            **options: Arguments of `sirfarm.beamform`, which override all others. Without a label,
                `x` and `z` are required: the pixel positions in metres.

        Returns:
            The complex64 image, of shape (frame, z, x) or (frame, z, x, y). With `form="b-mode"`, its dB.

        Raises:
            InputError: If a name or setting is invalid, or the sequence has `store = false`.
            RunError: If the sample is not done or is damaged.

        Warns:
            UserWarning: If the probe or pulse came from a file, and is not given as `probe` or `pulse`.

        Example:
            >>> data = sirfarm.open("quickstart.zarr")
            >>> data.beamform(0, label="bmode", f_number=2, sound_speed=1480, chosen=[0]).shape
            (1, 180, 200)
            >>> x, z = np.linspace(-2e-3, 2e-3, 41), np.linspace(18e-3, 22e-3, 81)
            >>> data.beamform(0, x=x, z=z, form="b-mode").shape
            (1, 81, 41)
        """
        from sirfarm.data.reading.beamforming import beamform_stored  # imported here: it brings SciPy

        ((source, _, own),) = self._by_source(np.array([self._sample_at(operator.index(i))]))
        return beamform_stored(source, int(own[0]), sequence, label, options)

    def to_xarray(self) -> xarray.DataTree:
        """The selected samples and fields as an xarray tree, which reads values only when they are used.

        It needs the `xarray` extra. The values are those of `data[i]`, with checksums verified.

        Returns:
            A tree with the paths of the store: `sequences/NAME/rf`, `labels/NAME/values`, `parameters` and
            `probe`. The coordinates are `sample`, `frame` and `transmit` (their numbers in the store), `time`
            in seconds, and `z`, `x` and `y` in metres.

        Example:
            >>> tree = sirfarm.open("quickstart.zarr", samples=[1, 5]).to_xarray()
            >>> image = tree["labels/bmode/values"].sel(sample=5, frame=0)
            >>> image.dims, image.units
            (('z', 'x'), 'dB')
        """
        try:
            from sirfarm.data.reading.xarray_view import build_tree
        except ModuleNotFoundError as error:
            raise InputError(
                f"to_xarray needs the package {error.name}. Install it with: pip install 'sirfarm[xarray]'"
            ) from None
        picks = {
            key: shared([source.parts[key].indices for source in self._sources if key in source.parts])
            for key in self._fields
        }
        return build_tree(self._fields, self.samples, self._read_field, self._group, picks)

    @property
    def _threads(self) -> int:
        return _REMOTE_THREADS if self._storage.remote else _LOCAL_THREADS

    def _usual_prefetch(self, batch_size: int) -> int:
        """Enough to give every thread two samples."""
        batch_bytes = batch_size * sum(field.sample_bytes for field in self._fields.values())
        return max(1, min(-(-2 * self._threads // batch_size), _AHEAD_BYTES // max(batch_bytes, 1)))

    def _prefetched(self, groups: Iterable[np.ndarray], ahead: int) -> Generator[Batch, None, None]:
        pool = ThreadPoolExecutor(self._threads, "sirfarm-read")
        waiting: deque[tuple[_Arrays, list[Future]]] = deque()
        buffers = BufferPool(max(len(self._fields), 2))
        try:
            for samples in groups:
                # Give a running generate time, and raise only when the missing sample is due.
                if not all(source.has(own) for source, _, own in self._by_source(samples)):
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
        arrays, reads = self._prepare(samples, self._fields, buffers.empty)
        # On a disk a small read costs less than handing it to a thread, so each takes an equal share.
        shares = len(reads) if self._storage.remote else min(self._threads, len(samples))
        ends = np.linspace(0, len(reads), shares + 1).astype(int)
        futures = [pool.submit(_run, reads[first:end]) for first, end in pairwise(ends)]
        return self._numbers(samples) | arrays, futures

    def _read(self, samples: np.ndarray, keys: Iterable[str] | None = None) -> _Arrays:
        arrays, reads = self._prepare(samples, keys or self._fields, np.empty)
        self._storage.map(operator.call, reads)
        return arrays

    def _read_field(self, key: str, samples: np.ndarray) -> np.ndarray:
        return self._read(samples, [key])[key]

    def _prepare(
        self, samples: np.ndarray, keys: Iterable[str], empty: Callable[..., np.ndarray]
    ) -> tuple[_Arrays, list[Callable[[], None]]]:
        """Arrays for the samples, and the independent reads that fill them."""
        fields = {key: self._fields[key] for key in keys}
        arrays = {key: empty((len(samples), *field.shape), field.dtype) for key, field in fields.items()}
        reads: list[Callable[[], None]] = []
        for source, rows, own in self._by_source(samples):
            fillers = source.fillers(own)
            for key, field in fields.items():
                if (part := source.parts.get(key)) is None or part.shape != field.shape:
                    fillers[key] = partial(_fill_padded, field, part, fillers.get(key))
            reads += (
                partial(fillers[key], sample, arrays[key][row, ...])
                for row, sample in zip(rows.tolist(), own.tolist(), strict=True)
                for key in fields
            )
        return arrays, reads

    def _owners(self, samples: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._starts, samples, side="right") - 1

    def _by_source(self, samples: np.ndarray) -> Iterator[tuple[Source, np.ndarray, np.ndarray]]:
        """Each store that has any of the samples, with their rows and their numbers in that store."""
        owners = self._owners(samples)
        for owner in np.unique(owners).tolist():
            rows = np.flatnonzero(owners == owner)
            yield self._sources[owner], rows, samples[rows] - self._starts[owner]

    def _numbers(self, samples: np.ndarray) -> _Arrays:
        return {"index": samples.copy()} | ({"store": self._owners(samples)} if self._joined else {})

    def _sample_at(self, place: int) -> int:
        if not -len(self) <= place < len(self):
            raise IndexError(f"index {place} is out of range for {len(self)} samples")
        return int(self._samples[place])

    def _group(self, path: str) -> dict[str, Any]:
        return shared([source.group(path) for source in self._sources])


def _fill_padded(field: Field, part: Part | None, fill: Fill | None, sample: int, out: np.ndarray) -> None:
    out[...] = field.padding
    if part is not None and fill is not None:
        fill(sample, values := np.empty(part.shape, part.dtype))
        out[field.region(part)] = values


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
