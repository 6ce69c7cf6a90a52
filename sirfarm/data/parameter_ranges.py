"""A store's settings, and the range of each parameter over the samples that are done."""

from collections.abc import Callable

import numpy as np

from sirfarm.data.format.array_metadata import Json, SampleArray
from sirfarm.data.format.layout import nodes_of, samples_of
from sirfarm.data.format.root_metadata import require_root, stored_layout
from sirfarm.data.format.shards import ShardReader
from sirfarm.data.ledger import read_done
from sirfarm.data.storage.interface import Storage
from sirfarm.data.storage.urls import Location, storage_at
from sirfarm.errors import RunError


def parameter_ranges(location: Location, among: np.ndarray | None = None) -> Json:
    """It reads the metadata, `done` and the parameters: no RF, no label and no input file.

    `among` masks the done samples to read. Default: all.
    """
    storage = storage_at(location)
    root = require_root(storage)
    layout, nodes = stored_layout(storage, root), nodes_of(root)
    done = read_done(storage, layout.done, samples_of(root)) if among is None else among
    settings = root["attributes"]["resolved_recipe"]
    return {
        "settings": settings,
        "elements": nodes["probe/centers"]["shape"][0],
        "baffle": nodes["probe"]["attributes"]["baffle"],
        "sequences": {
            name: {"kind": table["kind"]} | nodes[f"sequences/{name}"]["attributes"]
            for name, table in settings["sequences"].items()
        },
        "ranged": int(done.sum()),
        "ranges": {
            array.path: _range(storage, array, done)
            for array in layout.ledger
            if array.path.startswith("parameters/")
        },
    }


def parameter_values(storage: Storage, array: SampleArray, among: np.ndarray) -> np.ndarray:
    """The values of the masked samples, which must be done, of shape (sample, ...)."""
    return np.concatenate([np.empty((0, *array.shape), array.dtype), *_by_shard(storage, array, among)])


def _range(storage: Storage, array: SampleArray, among: np.ndarray) -> tuple[float, float] | None:
    """The minimum and maximum, or None if there is none. NaN is padding."""

    def extremes(values: np.ndarray) -> np.ndarray:
        return np.array([np.fmin.reduce(values, None), np.fmax.reduce(values, None)])

    values = np.append(_by_shard(storage, array, among, extremes), np.nan)
    return None if np.isnan(values).all() else (float(np.nanmin(values)), float(np.nanmax(values)))


def _by_shard(
    storage: Storage,
    array: SampleArray,
    among: np.ndarray,
    reduce: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> list[np.ndarray]:
    """The masked samples' values in each shard that has any. Only their chunks are read."""
    rows = array.chunk[0]

    def read(number: int) -> np.ndarray:
        found = []
        with ShardReader(storage, array, number) as shard:
            for position in range(array.chunks_per_shard):
                first = number * array.span + position * rows
                if not (wanted := np.flatnonzero(among[first : first + rows])).size:
                    continue
                if (chunk := shard.read(position)) is None:
                    raise RunError(f"{storage}: {array.path} is missing or damaged. Run sirfarm verify.")
                found.append(chunk[wanted])
        return reduce(np.concatenate(found))

    shards = np.unique(np.flatnonzero(among) // array.span).tolist() if array.sample_bytes else []
    return storage.map(read, shards)
