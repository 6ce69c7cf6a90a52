"""The fields, frames and transmits that a reader selects, and the chunks that hold them."""

import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from sirfarm.data.format.array_metadata import SampleArray
from sirfarm.data.format.layout import Layout
from sirfarm.errors import InputError

Choice = int | slice | Sequence[int] | np.ndarray | None
Index = tuple[slice | np.ndarray, ...]

PARAMETERS = "parameters"


class Piece(NamedTuple):
    """`result[target] = chunk[source]`, for the chunk at `position` among those of a sample."""

    position: int
    source: Index
    target: Index
    whole: bool  # all of the chunk is wanted, in its own order


@dataclass(frozen=True)
class Part:
    """An array of the store as a reader gets it."""

    array: SampleArray
    picks: tuple[np.ndarray, ...] = ()  # the indices selected along a sample's first axes
    scale: SampleArray | None = None  # turns integers back into floats

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return (*map(len, self.picks), *self.array.shape[len(self.picks) :])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored_shape[:-1] if self._paired else self.stored_shape

    @property
    def dimensions(self) -> tuple[str, ...]:
        return self.array.dimensions[: len(self.shape)]

    @property
    def indices(self) -> dict[str, np.ndarray]:
        """The selected frames and transmits, by dimension."""
        return dict(zip(self.dimensions, self.picks, strict=False))

    @property
    def dtype(self) -> np.dtype:
        if self.scale is not None:
            return np.dtype(np.complex64 if self._paired else np.float32)
        # PyTorch can hold uint16, but can neither compare nor add it.
        return np.dtype(np.int32) if self.array.dtype == np.uint16 else self.array.dtype

    @property
    def sample_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def _paired(self) -> bool:
        return self.scale is not None and self.array.dimensions[-1] == "iq"

    def pieces(self) -> list[Piece]:
        """The chunks that hold the selection, in file order."""
        array = self.array
        picks = (*self.picks, *map(np.arange, array.shape[len(self.picks) :]))
        pieces = []
        for cuts in product(*map(_cuts, picks, array.chunk[1:])):
            places, sources, targets, wholes = zip(*cuts, strict=True)
            position = int(np.ravel_multi_index(places, array.grid))
            pieces.append(Piece(position, _outer(sources), _outer(targets), all(wholes)))
        return pieces


@dataclass(frozen=True)
class _Fields:
    """The fields of a store, by the names that a reader gives them."""

    layout: Layout

    @cached_property
    def bulk(self) -> dict[str, SampleArray]:
        return {array.path.split("/")[1]: array for array in self.layout.bulk}

    @cached_property
    def transmits(self) -> dict[str, int]:
        """Their number by sequence, whether or not its RF is stored."""
        delays = (a for a in self.layout.ledger if a.path.endswith("/delays"))
        return {array.path.split("/")[1]: array.shape[0] for array in delays}

    def ledger(self, group: str) -> dict[str, SampleArray]:
        return {a.path.partition("/")[2]: a for a in self.layout.ledger if a.path.startswith(f"{group}/")}


def default_fields(layout: Layout) -> list[str]:
    return [*_Fields(layout).bulk, PARAMETERS]


def choose_parts(
    layout: Layout,
    fields: str | Iterable[str] | None,
    transmits: Choice | Mapping[str, Choice],
    frames: Choice,
    restore: bool,
) -> dict[str, Part]:
    """The selected arrays by their keys in a sample. A parameter's key is `parameters/NAME`."""
    available = _Fields(layout)
    per_sequence = available.ledger("sequences")
    names = _field_names(fields, default_fields(layout), list(per_sequence))
    if not isinstance(transmits, Mapping):
        transmits = dict.fromkeys(available.transmits, transmits)
    if unknown := [name for name in transmits if name not in available.transmits]:
        raise InputError(f"transmits names {unknown[0]!r}. Name any of: {', '.join(available.transmits)}.")
    chosen_frames = choose(frames, layout.bulk[0].shape[0], "frames", "the store")

    def chosen_transmits(name: str) -> np.ndarray:
        return choose(transmits.get(name), available.transmits[name], "transmits", repr(name))

    parts: dict[str, Part] = {}
    for name in names:
        if name == PARAMETERS:
            parts |= {array.path: Part(array) for array in available.ledger(PARAMETERS).values()}
        elif name in per_sequence:
            parts[name] = Part(
                per_sequence[name],
                (chosen_transmits(name.partition("/")[0]),) if per_sequence[name].shape else (),
            )
        elif name in available.transmits:
            scale = per_sequence.get(f"{name}/scale") if restore else None
            parts[name] = Part(available.bulk[name], (chosen_frames, chosen_transmits(name)), scale)
        else:
            parts[name] = Part(available.bulk[name], (chosen_frames,))
    return parts


def choose(choice: Choice, count: int, what: str, owner: str) -> np.ndarray:
    """Indices along an axis, in the order given. Negative ones count from the end."""
    try:
        if choice is None or isinstance(choice, slice):
            places = np.arange(count)[choice or slice(None)]
        else:
            places = np.atleast_1d(np.asarray(choice))
    except (TypeError, ValueError):
        places = np.arange(0)
    if places.ndim != 1 or places.dtype.kind not in "iu" or not places.size:
        raise InputError(
            f"{what} must choose at least one of the {count} that {owner} has. "
            "Give an integer, a list of integers or a slice."
        )
    if (outside := places[(places < -count) | (places >= count)]).size:
        raise InputError(
            f"{what} has {outside[0]}, but {owner} has only {count}. Give numbers from 0 to {count - 1}."
        )
    return places.astype(np.int64) % count


def choose_samples(choice: Choice, count: int, owner: str) -> np.ndarray:
    """Like `choose`, but a boolean mask over all samples is a choice too."""
    try:
        mask = np.asarray(choice)
    except (TypeError, ValueError):
        mask = np.arange(0)
    if mask.dtype != bool:
        return choose(choice, count, "samples", owner)
    if mask.shape != (count,):
        raise InputError(
            f"samples is a boolean mask of shape {mask.shape}, but {owner} has {count} samples. "
            f"Give a mask of shape ({count},)."
        )
    if not mask.any():
        raise InputError("samples is a boolean mask that is False everywhere. Choose at least one sample.")
    return np.flatnonzero(mask)


def whole_number(value: Any, name: str, minimum: int) -> int:
    try:
        if (number := operator.index(value)) >= minimum:
            return number
    except TypeError:
        pass
    raise InputError(f"{name} is {value!r}. Give an integer, {minimum} or more.")


def _field_names(fields: str | Iterable[str] | None, default: list[str], others: list[str]) -> list[str]:
    names = default if fields is None else [fields] if isinstance(fields, str) else list(fields)
    known = ["index", *default, *others]
    if unknown := [name for name in names if name not in known]:
        cause = ", a sequence with store = false" if f"{unknown[0]}/delays" in others else ""
        raise InputError(f"fields names {unknown[0]!r}{cause}. Name any of: {', '.join(known)}.")
    return [name for name in names if name != "index"]


def _cuts(picks: np.ndarray, side: int) -> list[tuple[int, slice | np.ndarray, slice | np.ndarray, bool]]:
    """For each chunk that is needed along one axis: its place, a source, a target, and if it is whole."""
    cuts = []
    for place in np.unique(picks // side).tolist():
        targets = np.flatnonzero(picks // side == place)
        source, target = _as_slice(picks[targets] % side), _as_slice(targets)
        whole = len(targets) == side and isinstance(source, slice) and isinstance(target, slice)
        cuts.append((place, source, target, whole))
    return cuts


def _as_slice(places: np.ndarray) -> slice | np.ndarray:
    return slice(int(places[0]), int(places[-1]) + 1) if (np.diff(places) == 1).all() else places


def _outer(index: Index) -> Index:
    """NumPy would pair a list of frames with a list of transmits, where every combination is meant."""
    if len(index) > 1 and isinstance(index[0], np.ndarray) and isinstance(index[1], np.ndarray):
        return (index[0][:, None], *index[1:])
    return index
