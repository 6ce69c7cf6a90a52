"""A dataset's fields as a lazily read xarray tree, with the paths of the store."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from sirfarm.data.format.array_metadata import Json
from sirfarm.data.reading.joining import Field

_UNITS = {"time": "s", "z": "m", "x": "m", "y": "m", "centers": "m", "widths": "m", "heights": "m"}
_READ_BYTES = 64 * 2**20  # whole samples are read at once up to this size, and then cut to the selection


class _LazyField(BackendArray):
    def __init__(self, field: Field, samples: np.ndarray, read: Callable[[np.ndarray], np.ndarray]) -> None:
        self.shape, self.dtype = (len(samples), *field.shape), field.dtype
        self._samples, self._read = samples, read
        self._step = max(1, _READ_BYTES // max(field.sample_bytes, 1))

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._get)

    def _get(self, key: tuple[Any, ...]) -> np.ndarray:
        samples, blocks = np.atleast_1d(self._samples[key[0]]), []
        for first in range(0, max(len(samples), 1), self._step):
            values = self._read(samples[first : first + self._step])
            for axis in range(len(key) - 1, 0, -1):  # backwards, since an integer removes its axis
                values = values[(slice(None),) * axis + (key[axis],)]
            blocks.append(values.copy())
        return np.concatenate(blocks)[0 if isinstance(key[0], int | np.integer) else slice(None), ...]


def build_tree(
    fields: Mapping[str, Field],
    samples: np.ndarray,
    read: Callable[[str, np.ndarray], np.ndarray],
    metadata: Callable[[str], Json],
    picks: Mapping[str, Mapping[str, np.ndarray]],
) -> xarray.DataTree:
    """`read` gives a field of some samples, `metadata` a group's, and `picks` a field's chosen indices."""
    groups: dict[str, xarray.Dataset] = defaultdict(xarray.Dataset)
    for key, field in fields.items():
        path, _, name = field.path.rpartition("/")
        lazy = indexing.LazilyIndexedArray(_LazyField(field, samples, partial(read, key)))
        groups[path][name] = xarray.Variable(("sample", *field.dimensions), lazy, _units(field.units))
        groups[path] = groups[path].assign_coords(picks[key])
    for path in ("probe", *(path for path in list(groups) if "/" in path)):
        _describe(groups[path], metadata(path))
    return xarray.DataTree.from_dict({"/": xarray.Dataset(coords={"sample": samples}), **groups})


def _describe(group: xarray.Dataset, metadata: Json) -> None:
    for name, value in metadata.items():
        attributes = _units(_UNITS.get(name))
        if not isinstance(value, np.ndarray):
            if name not in ("dimensions", "units"):
                group.attrs[name] = value
        elif name == "receivers":
            if "rf" in group:
                group.coords[name] = (
                    (group["rf"].dims[4], value) if value.ndim == 1 else _moving(group, value)
                )
        elif name in ("time", "z", "x", "y"):
            if name in group.dims:
                group.coords[name] = (name, value, attributes)
        else:
            group[name] = (("element", "xyz")[: value.ndim], value, attributes)


def _moving(group: xarray.Dataset, receivers: np.ndarray) -> tuple[Any, np.ndarray]:
    """The receivers of a moving aperture, for the selected transmits."""
    return ("transmit", group["rf"].dims[4]), receivers[group["transmit"].values]


def _units(units: str | None) -> Json:
    return {"units": units} if units else {}
