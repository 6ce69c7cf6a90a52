"""The arrays and groups of a store, and their Zarr version 3 metadata, which zarr builds.

zarr is imported only when metadata is built, so that readers and workers start without it.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Json = dict[str, Any]

# The keys of an array's metadata, in a fixed order so that the files do not depend on zarr's release.
_ARRAY_KEYS = (
    *("zarr_format", "node_type", "shape", "data_type", "dimension_names", "fill_value"),
    *("chunk_grid", "chunk_key_encoding", "codecs", "attributes"),
)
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
    attributes: Json = field(default_factory=dict, compare=False)  # other than its units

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
        """The shape of a shard. It is in whole chunks, so it may extend past the array's end."""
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
        """The values of one sample as an array. Raises ValueError for a wrong shape or type."""
        values = np.asarray(values)
        if values.shape != self.shape:
            raise ValueError(f"{self.path} has the shape {values.shape}, but the store holds {self.shape}")
        if values.dtype.kind == "c" and self.dtype.kind != "c":
            raise ValueError(f"{self.path} is complex, but the store holds {self.dtype.name}")
        return values

    def split(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """The chunks of one sample, in C order. Edge chunks are padded with the fill value."""
        sides = self.chunk[1:]
        for place in np.ndindex(self.grid):
            chunk = values[tuple(slice(i * n, (i + 1) * n) for i, n in zip(place, sides, strict=True))]
            if chunk.shape != sides:
                part, chunk = chunk, np.full(sides, self.fill, self.dtype)
                chunk[tuple(map(slice, part.shape))] = part
            yield chunk

    def metadata(self, samples: int) -> Json:
        return _array_metadata(
            shape=(samples, *self.shape),
            dimension_names=("sample", *self.dimensions),
            dtype=self.dtype,
            fill_value=self.fill,
            chunks=self.chunk,
            shards=self.shard,
            attributes=_units(self.units) | self.attributes,
        )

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
        return _array_metadata(
            shape=self.values.shape,
            dimension_names=self.dimensions,
            dtype=self.values.dtype,
            fill_value=np.nan if self.values.dtype.kind == "f" else 0,
            chunks=tuple(max(size, 1) for size in self.values.shape),
            attributes=_units(self.units),
        )


def chunk_key(path: str, position: tuple[int, ...]) -> str:
    # Dots, since slashes would cost a chain of folders for every file.
    return ".".join([f"{path}/c", *map(str, position)])


def group_metadata(attributes: Json) -> Json:
    import zarr

    built = zarr.create_group({}, zarr_format=3, attributes=attributes).metadata.to_dict()
    return {key: built[key] for key in ("zarr_format", "node_type", "attributes")}


def _array_metadata(**options: Any) -> Json:
    import zarr
    from zarr.codecs import BytesCodec, Crc32cCodec

    files: dict[str, Any] = {}
    zarr.create_array(
        files,
        zarr_format=3,
        filters=None,
        serializer=BytesCodec(endian="little"),
        compressors=Crc32cCodec(),
        chunk_key_encoding={"name": "default", "separator": "."},
        **options,
    )
    built = json.loads(files["zarr.json"].to_bytes())
    inner = built["codecs"][0]["configuration"]["codecs"] if "shards" in options else built["codecs"]
    inner[0]["configuration"] = {"endian": "little"}  # format 1 states it for single bytes too
    return {key: built[key] for key in _ARRAY_KEYS}


def _units(units: str | None) -> Json:
    return {"units": units} if units else {}
