"""`open`: from stores and a selection to a dataset."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from sirfarm.data.reading.dataset import Dataset
from sirfarm.data.reading.joining import common_field, join_fields, warn_of_repeated_phantoms
from sirfarm.data.reading.sampler import in_split
from sirfarm.data.reading.selection import PARAMETERS, Choice, choose_parts, choose_samples, default_fields
from sirfarm.data.reading.source import Source
from sirfarm.data.storage.interface import Storage
from sirfarm.data.storage.urls import Location, storage_at
from sirfarm.errors import InputError

EAGER_BYTES = 64 * 2**20  # of parameters; beyond this, `where` reads only those that it looks up


def open(
    store: Location | Iterable[Location],
    fields: str | Iterable[str] | None = None,
    transmits: Choice | Mapping[str, Choice] = None,
    frames: Choice = None,
    split: str | None = None,
    *,
    shares: Sequence[float] = (0.8, 0.1, 0.1),
    samples: Choice | Literal["done"] = None,
    where: Callable[[Mapping[str, np.ndarray]], Any] | None = None,
    restore: bool = True,
) -> Dataset:
    """Open a store, or several as one, for reading.

    Args:
        store: A path or a URL, or a list of them. The samples of a list are numbered through, in its order.
            Shorter records are padded with zeros at their end.
        fields: Names of sequences and labels, "parameters", and a sequence's values such as "NAME/delays".
            Default: the sequences and labels that all the stores have, and "parameters".
        transmits: An integer, a list or a slice, or a dict of these by sequence. An integer keeps its axis.
            Default: all.
        frames: An integer, a list or a slice, for sequences and labels alike. Default: all.
        split: "train", "validation" or "test". Default: all samples.
        shares: The fractions of the samples in these three splits.
        samples: Sample numbers, a boolean mask over all samples, or "done" for those that are done now.
        where: A function that takes the dict of all samples' parameters, each of shape (sample, ...) and in
            SI units, and returns a boolean mask of shape (sample,). Samples that are not done are left out.
        restore: If false, sequences that are stored as int16 are not converted to floats.

    Returns:
        The samples that pass all of `samples`, `where` and `split`. No RF or label has been read yet.

    Raises:
        InputError: If there is no such store, the selection is invalid, or the stores cannot be joined.
        RunError: If the store's metadata is damaged.

    Warns:
        UserWarning: If two stores hold the same phantoms, because they have the same seed.

    Example:
        >>> data = sirfarm.open("quickstart.zarr", ["planes", "bmode"], transmits=[0], split="train")
        >>> data[0]["bmode"].shape  # (frame, z, x)
        (1, 180, 200)
        >>> fast = sirfarm.open("quickstart.zarr", where=lambda p: p["sound_speed"] > 1540)
        >>> all(sample["parameters"]["sound_speed"] > 1540 for sample in fast)
        True
    """
    single = isinstance(store, str | os.PathLike | Storage)
    sources = [Source(storage_at(location)) for location in _locations([store] if single else store)]
    names = _common_fields(sources) if fields is None else [fields] if isinstance(fields, str) else [*fields]
    for source in sources:
        try:
            source.select(names, transmits, frames, restore)
        except InputError as error:
            raise (error if single else InputError(f"{source.storage}: {error}")) from None
    joined = join_fields(sources)

    numbers = _chosen(sources, samples)
    if where is not None:
        numbers = numbers[_mask(sources, where)[numbers]]
    starts = np.cumsum([0, *map(len, sources)])
    owners = np.searchsorted(starts, numbers, side="right") - 1
    own = numbers - starts[owners]
    # By the number within its store, so that a sample keeps its split, and shares it with its phantom's twin.
    kept = np.ones(len(numbers), bool) if split is None else in_split(own, split, shares)
    if not single:
        warn_of_repeated_phantoms(sources, [own[kept & (owners == n)] for n in range(len(sources))])
    return Dataset(sources, joined, numbers[kept], joined=not single)


def _locations(given: Any) -> list[Location]:
    locations = list(given) if isinstance(given, Iterable) and not isinstance(given, set | dict) else []
    if not locations or not all(isinstance(each, str | os.PathLike | Storage) for each in locations):
        raise InputError("store must be a path or a URL, or a list of at least one.")
    return locations


def _common_fields(sources: Sequence[Source]) -> list[str]:
    each = [default_fields(source.layout) for source in sources]
    names = [name for name in each[0] if all(name in others for others in each)]
    if names == [PARAMETERS]:
        held = "; ".join(f"{s.storage} has {', '.join(n[:-1])}" for s, n in zip(sources, each, strict=True))
        raise InputError(f"The stores have no sequence or label name in common: {held}.")
    return names


def _chosen(sources: Sequence[Source], samples: Choice | str) -> np.ndarray:
    if isinstance(samples, int | np.integer):
        raise InputError(
            f"samples is {samples}. Give [{samples}] for one sample, or range({samples}) for many."
        )
    if not isinstance(samples, str):
        owner = str(sources[0].storage) if len(sources) == 1 else "the list of stores"
        return choose_samples(samples, sum(map(len, sources)), owner)
    if samples != "done":
        raise InputError(f'samples is {samples!r}. Give "done", sample numbers or a boolean mask.')
    return np.flatnonzero(np.concatenate([source.done() for source in sources]))


def _mask(sources: Sequence[Source], where: Callable[[Mapping[str, np.ndarray]], Any]) -> np.ndarray:
    example = 'such as lambda p: p["sound_speed"] > 1540'
    if not callable(where):
        raise InputError(f"where must be a function of the parameters, {example}.")
    parameters, done = _Parameters(sources), np.concatenate([source.done() for source in sources])
    try:
        mask = np.asarray(where(dict(parameters) if parameters.bytes <= EAGER_BYTES else parameters))
    except KeyError as error:
        raise InputError(
            f"where looked up {error}, which is not a drawn parameter. There are: {', '.join(parameters)}."
        ) from error
    if mask.dtype != bool or mask.shape != done.shape:
        raise InputError(
            f"where returned {mask.dtype} of shape {mask.shape}, but must return a boolean mask of shape "
            f"{done.shape}, {example}. Reduce other axes with .any(axis=1) or .all(axis=1)."
        )
    return mask & done


class _Parameters(Mapping[str, np.ndarray]):
    """Each parameter of all samples, read when it is looked up. NaN in a store that does not draw it."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self._sources = sources
        self._parts = [choose_parts(source.layout, PARAMETERS, None, None, True) for source in sources]
        self._fields = {
            key.partition("/")[2]: common_field([parts[key] for parts in self._parts if key in parts])
            for key in dict.fromkeys(key for parts in self._parts for key in parts)
        }
        self.bytes = sum(map(len, sources)) * sum(field.sample_bytes for field in self._fields.values())

    def __getitem__(self, name: str) -> np.ndarray:
        field = self._fields[name]
        columns = [np.full((len(each), *field.shape), field.padding, field.dtype) for each in self._sources]
        for source, parts, column in zip(self._sources, self._parts, columns, strict=True):
            if (part := parts.get(field.path)) is not None:
                column[:, *field.region(part)] = source.column(part.array)
        return np.concatenate(columns)

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)
