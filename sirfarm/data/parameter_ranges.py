"""A store's settings, and the range of each parameter over the samples that are done."""

import numpy as np

from sirfarm.data.format.array_metadata import Json, SampleArray
from sirfarm.data.format.layout import nodes_of, samples_of
from sirfarm.data.format.root_metadata import require_root, stored_layout
from sirfarm.data.format.shards import ShardReader
from sirfarm.data.ledger import read_done
from sirfarm.data.storage.interface import Storage
from sirfarm.data.storage.urls import Location, storage_at
from sirfarm.errors import RunError


def parameter_ranges(location: Location) -> Json:
    """It reads the metadata, `done` and the parameters: no RF, no label and no input file."""
    storage = storage_at(location)
    root = require_root(storage)
    layout, nodes = stored_layout(storage, root), nodes_of(root)
    done = read_done(storage, layout.done, samples_of(root))
    settings = root["attributes"]["resolved_recipe"]
    return {
        "settings": settings,
        "elements": nodes["probe/centers"]["shape"][0],
        "baffle": nodes["probe"]["attributes"]["baffle"],
        "sequences": {
            name: {"kind": table["kind"]} | nodes[f"sequences/{name}"]["attributes"]
            for name, table in settings["sequences"].items()
        },
        "ranges": {
            array.path: _range(storage, array, done)
            for array in layout.ledger
            if array.path.startswith("parameters/")
        },
    }


def _range(storage: Storage, array: SampleArray, done: np.ndarray) -> tuple[float, float] | None:
    """The minimum and maximum, or None if there is none. NaN is padding."""
    rows = array.chunk[0]

    def extremes(number: int) -> list[float]:
        found = [np.nan, np.nan]
        with ShardReader(storage, array, number) as shard:
            for position in range(array.chunks_per_shard):
                first = number * array.span + position * rows
                if not (wanted := np.flatnonzero(done[first : first + rows])).size:
                    continue
                if (chunk := shard.read(position)) is None:
                    raise RunError(f"{storage}: {array.path} is missing or damaged. Run sirfarm verify.")
                values = np.append(chunk[wanted], found)
                found = [np.fmin.reduce(values), np.fmax.reduce(values)]
        return found

    shards = range(-(-len(done) // array.span) if array.sample_bytes else 0)
    values = np.append(list(storage.map(extremes, shards)), np.nan)
    return None if np.isnan(values).all() else (float(np.nanmin(values)), float(np.nanmax(values)))
