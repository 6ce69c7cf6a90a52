"""Format 1: which arrays a recipe's store holds, and their shard and chunk shapes."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any

import numpy as np

import sirfarm
from sirfarm.data.format.array_metadata import FixedArray, Json, SampleArray, group_metadata
from sirfarm.data.format.chunk_shapes import bulk_chunk

if TYPE_CHECKING:  # a reader needs the layout, but not the recipe layer
    from sirfarm.recipe.recipe import ArrayLayout, Recipe, Scene

Arrays = Mapping[str, np.ndarray]

FORMAT = 1
GROUPS = ("probe", "sequences", "labels", "parameters", "backend")  # all at the top but `done`
BACKEND_CODES = {"none": 0, "cpu": 1, "gpu": 2, "both": 3}
# A sequence's per-transmit arrays of these dimensions are its `Transmits._geometry`, in these units.
GEOMETRY_UNITS = {("transmit",): "rad", ("transmit", "xyz"): "m"}

_LEDGER_CHUNK_BYTES = 2**14
_LEDGER_CHUNK_SAMPLES = 256
_LEDGER_SHARD_BYTES = 2**20
_LEDGER_SHARD_SAMPLES = (32, 4096)


@dataclass(frozen=True)
class Layout:
    """The arrays with a sample axis, grouped by the process that writes them.

    Bulk arrays (RF and labels) have one file per block of samples, which one task writes.
    Ledger arrays (delays, apodization, parameters, backend) and `done` are small. Their files span many
    blocks, so only the client writes them.
    """

    bulk: tuple[SampleArray, ...]
    ledger: tuple[SampleArray, ...]
    done: SampleArray

    @property
    def block(self) -> int:
        return self.bulk[0].span

    @property
    def arrays(self) -> tuple[SampleArray, ...]:
        return (*self.bulk, *self.ledger, self.done)

    def stored_bytes(self, samples: int) -> int:
        return sum(array.stored_bytes(samples) for array in self.arrays)

    def describe(self, samples: int) -> Json:
        return {
            array.path: {
                "dimensions": ["sample", *array.dimensions],
                "shape": [samples, *array.shape],
                "dtype": array.dtype.name,
                "units": array.units or None,
                "bytes": array.stored_bytes(samples),
            }
            for array in sorted((*self.bulk, *self.ledger), key=lambda array: array.path)
        }

    @classmethod
    def of_recipe(cls, recipe: Recipe, block: int) -> Layout:
        bulk, ledger = [], []
        elements = len(recipe.probe)
        for (name, sequence), recording in zip(recipe.sequences.items(), recipe.typical()[0], strict=True):
            if recipe.schema.sequences[name].store:
                bulk.append(_rf(recipe, name, block))
                if sequence.encoding.integers:
                    ledger.append(_ledger(f"sequences/{name}/scale", (), (), "float64", np.nan, None))
            for leaf, units in (("delays", "s"), ("apodization", None)):
                path, fired = f"sequences/{name}/{leaf}", (sequence.transmits, elements)
                ledger.append(_ledger(path, ("transmit", "element"), fired, "float64", np.nan, units))
            for leaf, values in recording.transmits._geometry.items():
                path, axes = f"sequences/{name}/{leaf}", ("transmit", "xyz")[: values.ndim]
                ledger.append(_ledger(path, axes, values.shape, "float64", np.nan, GEOMETRY_UNITS[axes]))
        for name, a in recipe.labels.items():
            bulk.append(_bulk(f"labels/{name}/values", a, len(a.shape), block))
        for name, a in recipe.parameters.items():
            ledger.append(_ledger(f"parameters/{name}", a.dimensions, a.shape, a.dtype, a.fill, a.units))
        meaning = {
            "long_name": "the backend that made the sample",
            "flag_values": list(BACKEND_CODES.values()),
            "flag_meanings": " ".join(BACKEND_CODES),
        }
        ledger.append(replace(_ledger("backend", (), (), "uint8", 0, None), attributes=meaning))
        return cls(tuple(bulk), tuple(ledger), _ledger("done", (), (), "bool", False, None))

    @classmethod
    def of_store(cls, root: Json) -> Layout:
        """The layout that a store was made with, which may differ from what this release would choose."""
        arrays = {
            path: SampleArray.from_metadata(path, node)
            for path, node in nodes_of(root).items()
            if has_samples(node)
        }
        done = arrays.pop("done")
        bulk = [path for path in arrays if _is_bulk(path)]
        return cls(tuple(arrays.pop(path) for path in bulk), tuple(arrays.values()), done)


def sample_values(
    recipe: Recipe,
    scene: Scene,
    rf: Arrays,
    labels: Arrays,
    backends: Collection[str] = (),
    spent: Collection[str] = (),
) -> dict[str, Any]:
    """All that is stored of one sample, by path.

    Each `rf` is (frame, transmit, time, element) in floats. A single frame stands for all the frames.
    `backends` are those that computed it. Default: the scene's backend.
    The RF of the `spent` sequences may be overwritten.
    """
    used = set(backends or [scene.backend])
    values: dict[str, Any] = {"backend": BACKEND_CODES["both" if len(used) > 1 else used.pop()]}
    for name, recording in scene.recordings.items():
        if recipe.schema.sequences[name].store:
            encoding = recipe.sequences[name].encoding
            stored, scale = encoding.encode(
                rf[name], recipe.sampling_frequency, recipe.start, reuse=name in spent
            )
            values[f"sequences/{name}/rf"] = np.broadcast_to(stored, (recipe.frames, *stored.shape[1:]))
            if scale is not None:
                values[f"sequences/{name}/scale"] = scale
        values[f"sequences/{name}/delays"] = recording.transmits.delays
        values[f"sequences/{name}/apodization"] = recording.transmits.apodization
        values |= {f"sequences/{name}/{leaf}": a for leaf, a in recording.transmits._geometry.items()}
    values |= {f"labels/{name}/values": label for name, label in labels.items()}
    return values | {f"parameters/{name}": value for name, value in scene.parameters.items()}


def fixed_arrays(recipe: Recipe) -> list[FixedArray]:
    probe = recipe.probe
    arrays = [
        FixedArray("probe/centers", ("element", "xyz"), probe.centers, "m"),
        FixedArray("probe/normals", ("element", "xyz"), probe.normals),
        FixedArray("probe/widths", ("element",), probe.sizes[:, 0], "m"),
        FixedArray("probe/heights", ("element",), probe.sizes[:, 1], "m"),
    ]
    for name, sequence in recipe.sequences.items():
        kept = np.arange(0, sequence.time_samples, sequence.encoding.decimation)
        times = recipe.start + kept / recipe.sampling_frequency
        receivers = np.array(sequence.apertures or sequence.receivers, np.int32)
        arrays.append(FixedArray(f"sequences/{name}/time", ("time",), times, "s"))
        axes = ("transmit", _receive_dimension(recipe, name))[-receivers.ndim :]
        arrays.append(FixedArray(f"sequences/{name}/receivers", axes, receivers))
    for name, label in recipe.labels.items():
        for axis, values in label.coordinates.items():
            arrays.append(FixedArray(f"labels/{name}/{axis}", (axis,), np.asarray(values), "m"))
    return arrays


def new_root(recipe: Recipe, layout: Layout) -> Json:
    """The root's metadata, which holds a consolidated copy of every other node's."""
    nodes = {array.path: array.metadata(recipe.samples) for array in layout.arrays}
    nodes |= {array.path: array.metadata() for array in fixed_arrays(recipe)}
    groups: dict[str, Json] = {str(up): {} for path in nodes for up in PurePosixPath(path).parents[:-1]}
    groups["probe"] = {"baffle": recipe.probe.baffle}
    for name, recording in zip(recipe.sequences, recipe.typical()[0], strict=True):
        encoding = recipe.sequences[name].encoding
        groups[f"sequences/{name}"] = {
            "kind": recipe.schema.sequences[name].kind,
            "sampling_frequency": float(recipe.sampling_frequency / encoding.decimation),
            "center_frequency": float(recording.pulse.center_frequency),
            "bandwidth": float(recording.pulse.bandwidth),
        }
        if encoding.iq:
            groups[f"sequences/{name}"] |= {
                "demodulation_frequency": encoding.demodulation_frequency,
                "decimation": encoding.decimation,
            }
    # Zarr takes a group without this entry for one whose members it has yet to look up.
    nodes |= {path: group_metadata(attributes) | _consolidated({}) for path, attributes in groups.items()}
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba")}
    attributes = {
        "sirfarm_format": FORMAT,
        **_recipe_attributes(recipe),
        "identity": recipe.identity,
        "scale": float(recipe.probe.scale),
        "block": layout.block,
        "versions": {"sirfarm": sirfarm.__version__, **libraries},
    }
    return group_metadata(attributes) | _consolidated(_in_order(nodes))


def labelled_root(root: Json, recipe: Recipe) -> Json:
    """The root's metadata once the store has the recipe's labels. Its length and block stay."""
    samples, attributes = samples_of(root), root["attributes"]
    resolved = recipe.resolved | {"dataset": recipe.resolved["dataset"] | {"samples": samples}}
    recipe = replace(recipe, samples=samples, resolved=resolved)
    fresh = nodes_of(new_root(recipe, Layout.of_recipe(recipe, attributes["block"])))
    nodes = {path: node for path, node in fresh.items() if path.split("/")[0] == "labels"} | nodes_of(root)
    attributes = attributes | _recipe_attributes(recipe) | {"identity": recipe.identity}
    return group_metadata(attributes) | _consolidated(_in_order(nodes))


def extended_root(root: Json, recipe: Recipe) -> Json:
    """The root's metadata once the store has grown to the recipe's number of samples."""
    nodes = {
        path: node | {"shape": [recipe.samples, *node["shape"][1:]]} if has_samples(node) else node
        for path, node in nodes_of(root).items()
    }
    return group_metadata(root["attributes"] | _recipe_attributes(recipe)) | _consolidated(nodes)


def nodes_of(root: Json) -> dict[str, Json]:
    return root["consolidated_metadata"]["metadata"]


def own_nodes(root: Json) -> dict[str, Json]:
    """The nodes that sirfarm wrote, without those that a user has added beside them."""
    nodes, tops = nodes_of(root), (*GROUPS, "done")
    return {p: node for p, node in nodes.items() if p.split("/")[0] in tops and ".." not in p.split("/")}


def samples_of(root: Json) -> int:
    return nodes_of(root)["done"]["shape"][0]


def label_of(identity_key: str) -> str | None:
    """The label that a key of a store's identity belongs to, if any."""
    return identity_key.split(".")[1] if identity_key.startswith("labels.") else None


def _recipe_attributes(recipe: Recipe) -> Json:
    return {"recipe": recipe.text, "resolved_recipe": recipe.resolved}


def _in_order(nodes: Json) -> Json:
    return {path: nodes[path] for path in sorted(nodes, key=lambda path: (path.count("/"), path.split("/")))}


def _consolidated(nodes: Json) -> Json:
    return {"consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": nodes}}


def has_samples(node: Json) -> bool:
    return (node.get("dimension_names") or [None])[0] == "sample"


def _is_bulk(path: str) -> bool:
    return path.startswith("labels/") or (path.startswith("sequences/") and path.endswith("/rf"))


def _receive_dimension(recipe: Recipe, name: str) -> str:
    # Within a group a dimension has one length, and the delays always cover every element.
    sequence = recipe.sequences[name]
    whole = not sequence.apertures and sequence.receivers == tuple(range(len(recipe.probe)))
    return "element" if whole else "receiver"


def _rf(recipe: Recipe, name: str, block: int) -> SampleArray:
    from sirfarm.recipe.recipe import ArrayLayout
    from sirfarm.scanner.encoding import HOLE

    sequence = recipe.sequences[name]
    encoding, times = sequence.encoding, sequence.encoding.time_samples(sequence.time_samples)
    dimensions = ["frame", "transmit", "time", _receive_dimension(recipe, name)]
    shape = [recipe.frames, sequence.transmits, times, sequence.channels]
    dtype, fill = (
        ("int16", HOLE) if encoding.integers else ("complex64" if encoding.iq else "float32", np.nan)
    )
    if encoding.integers and encoding.iq:  # Zarr has no complex integers
        dimensions, shape = [*dimensions, "iq"], [*shape, 2]
    layout = ArrayLayout(tuple(dimensions), tuple(shape), dtype, None, {}, fill)
    return _bulk(f"sequences/{name}/rf", layout, 2, block)


def _bulk(path: str, layout: ArrayLayout, split_axes: int, block: int) -> SampleArray:
    dtype, shape = np.dtype(layout.dtype), tuple(map(int, layout.shape))
    fill = complex(np.nan, np.nan) if dtype.kind == "c" and np.isnan(layout.fill) else layout.fill
    chunk = (1, *bulk_chunk(shape, dtype.itemsize, split_axes))
    return SampleArray(path, tuple(layout.dimensions), shape, dtype, fill, layout.units, chunk, block)


def _ledger(
    path: str, dimensions: tuple, shape: tuple, dtype: Any, fill: Any, units: str | None
) -> SampleArray:
    """Chunks of whole samples, in files small enough to rewrite every second or so."""
    dtype, shape = np.dtype(dtype), tuple(map(int, shape))
    whole = tuple(max(size, 1) for size in shape)
    size = math.prod(whole) * dtype.itemsize
    rows = power_of_two(_LEDGER_CHUNK_BYTES / size, 1, _LEDGER_CHUNK_SAMPLES)
    span = power_of_two(_LEDGER_SHARD_BYTES / size, *_LEDGER_SHARD_SAMPLES)
    return SampleArray(path, tuple(dimensions), shape, dtype, fill, units, (rows, *whole), span)


def power_of_two(value: float, low: int, high: int) -> int:
    """The largest power of two that does not exceed `value`, after clipping it to [low, high]."""
    return 1 << (int(min(max(value, low), high)).bit_length() - 1)
