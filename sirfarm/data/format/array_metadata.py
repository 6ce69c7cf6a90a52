"""One array of the store, and its Zarr version 3 metadata.

The metadata is spelled out here, not left to a library's defaults, because it is the format.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Json = dict[str, Any]

_CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
CHECKSUM_BYTES = 4
INDEX_ENTRY_BYTES = 16


@dataclass(frozen=True)
class SampleArray:
    """An array whose first axis is the sample. Each of its files is a shard of `span` whole samples."""

    path: str
    dimensions: tuple[str, ...]  # of one sample
    shape: tuple[int, ...]  # of one sample
    dtype: np.dtype
    fill: Any
    units: str | None
    chunk: tuple[int, ...]  # the unit of reading and of checksums, with the sample axis
    span: int
    attributes: Json = field(default_factory=dict, compare=False)  # besides its units

    @property
    def sample_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunk) * self.dtype.itemsize

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of chunks along each axis of a sample."""
        return tuple(max(-(-size // side), 1) for size, side in zip(self.shape, self.chunk[1:], strict=True))

    @property
    def shard(self) -> tuple[int, ...]:
        """In whole chunks, so it may reach past the array's end."""
        return (self.span, *(count * side for count, side in zip(self.grid, self.chunk[1:], strict=True)))

    @property
    def chunks_per_shard(self) -> int:
        return math.prod(self.shard) // math.prod(self.chunk)

    def shard_key(self, number: int) -> str:
        return chunk_key(self.path, (number, *(0 for _ in self.shape)))

    def stored_bytes(self, samples: int) -> int:
        """The size of the files that hold the first `samples` samples."""
        if not self.sample_bytes:
            return 0
        chunks = -(-samples // self.chunk[0]) * math.prod(self.grid)
        index = self.chunks_per_shard * INDEX_ENTRY_BYTES + CHECKSUM_BYTES
        return chunks * (self.chunk_bytes + CHECKSUM_BYTES) + -(-samples // self.span) * index

    def conform(self, values: Any) -> np.ndarray:
        """The values of one sample as an array, refused if they would not fill their place exactly."""
        values = np.asarray(values)
        if values.shape != self.shape:
            raise ValueError(f"{self.path} has the shape {values.shape}, but the store holds {self.shape}")
        if values.dtype.kind == "c" and self.dtype.kind != "c":
            raise ValueError(f"{self.path} is complex, but the store holds {self.dtype.name}")
        return values

    def split(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """The chunks of one sample, in C order. Any that reach past its end are filled up."""
        sides = self.chunk[1:]
        for place in np.ndindex(self.grid):
            chunk = values[tuple(slice(i * n, (i + 1) * n) for i, n in zip(place, sides, strict=True))]
            if chunk.shape != sides:
                part, chunk = chunk, np.full(sides, self.fill, self.dtype)
                chunk[tuple(map(slice, part.shape))] = part
            yield chunk

    def metadata(self, samples: int) -> Json:
        sharding = {
            "chunk_shape": list(self.chunk),
            "codecs": _CODECS,
            "index_codecs": _CODECS,
            "index_location": "end",
        }
        codecs = [{"name": "sharding_indexed", "configuration": sharding}]
        shape, dimensions = (samples, *self.shape), ("sample", *self.dimensions)
        metadata = _array_metadata(shape, dimensions, self.dtype, self.fill, self.units, self.shard, codecs)
        return metadata | {"attributes": metadata["attributes"] | self.attributes}

    @classmethod
    def from_metadata(cls, path: str, metadata: Json) -> "SampleArray":
        dtype: np.dtype = np.dtype(metadata["data_type"])
        fill = metadata["fill_value"]
        return cls(
            path,
            tuple(metadata["dimension_names"][1:]),
            tuple(metadata["shape"][1:]),
            dtype,
            dtype.type(complex(*map(float, fill)) if dtype.kind == "c" else fill),
            metadata["attributes"].get("units"),
            tuple(metadata["codecs"][0]["configuration"]["chunk_shape"]),
            metadata["chunk_grid"]["configuration"]["chunk_shape"][0],
            {key: value for key, value in metadata["attributes"].items() if key != "units"},
        )


@dataclass(frozen=True)
class FixedArray:
    """An array that is the same for every sample, kept in one chunk."""

    path: str
    dimensions: tuple[str, ...]
    values: np.ndarray
    units: str | None = None

    @property
    def key(self) -> str:
        return chunk_key(self.path, (0,) * self.values.ndim)

    def metadata(self) -> Json:
        shape, dtype = self.values.shape, self.values.dtype
        fill = np.nan if dtype.kind == "f" else 0
        chunk = tuple(max(size, 1) for size in shape)
        return _array_metadata(shape, self.dimensions, dtype, fill, self.units, chunk, _CODECS)


def chunk_key(path: str, position: tuple[int, ...]) -> str:
    # Dots, since slashes would cost a chain of folders for every file.
    return ".".join([f"{path}/c", *map(str, position)])


def group_metadata(attributes: Json) -> Json:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def _array_metadata(
    shape: tuple[int, ...],
    dimensions: tuple[str, ...],
    dtype: np.dtype,
    fill: Any,
    units: str | None,
    chunk: tuple[int, ...],
    codecs: list[Any],
) -> Json:
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": dtype.name,
        "dimension_names": list(dimensions),
        "fill_value": _json_number(dtype.type(fill).item()),
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunk)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "codecs": codecs,
        "attributes": {"units": units} if units else {},
    }


def _json_number(value: complex) -> Any:
    if isinstance(value, complex):
        return [_json_number(value.real), _json_number(value.imag)]
    if math.isfinite(value):
        return value
    return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
