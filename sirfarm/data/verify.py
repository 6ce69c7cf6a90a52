"""Finding missing and damaged data, and recording it so that `generate` recomputes it."""

import json
import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np

from sirfarm.data.format.array_metadata import CHECKSUM_BYTES, INDEX_ENTRY_BYTES, Json, SampleArray, chunk_key
from sirfarm.data.format.layout import has_samples, own_nodes, samples_of
from sirfarm.data.format.root_checksum import (
    ROOT_COPY,
    contains,
    read_root_copy,
    root_is_corrupt,
    write_root_checksum,
)
from sirfarm.data.format.root_metadata import METADATA, read_root, require_root, stored_layout
from sirfarm.data.format.shards import ShardReader, read_fixed
from sirfarm.data.ledger import Ledger, read_done
from sirfarm.data.storage.interface import DONE, Storage, StorageError, WriteSession
from sirfarm.data.storage.urls import Location, storage_at
from sirfarm.data.writer import OpenStore
from sirfarm.errors import InputError, RunError

_THREADS = min(32, 4 * (os.cpu_count() or 1))  # they mostly wait, and each holds one chunk
_BATCH = 1024
_ROOT_ONLY = ("consolidated_metadata", "storage_transformers")  # zarr adds the second on saving attributes

Shard = tuple[SampleArray, int]  # an array, and the number of one of its files


def verify_store(location: Location) -> Json:
    """Read everything, and record any damage if the store can be claimed. The result is JSON-able."""
    storage = storage_at(location)
    scan = _Scan.of(storage)
    unrecorded = None
    if scan.files:
        try:
            with storage.claim() as session:
                scan = _Scan.of(storage, scan)  # a run may have changed these files meanwhile
                scan.record(session)
        except InputError:
            unrecorded = "the store is in use"
        except (OSError, StorageError) as error:
            unrecorded = f"the store cannot be written ({getattr(error, 'strerror', None) or error})"
    intact = scan.done & ~scan.damaged
    return {
        "path": str(storage),
        "samples": len(intact),
        "intact": int(intact.sum()),
        "complete": bool(intact.all()) and not scan.files and not scan.unread,
        "missing": np.flatnonzero(~scan.done & ~scan.damaged).tolist(),
        "damaged": np.flatnonzero(scan.damaged).tolist(),
        "files": dict(sorted((scan.files | scan.unread).items())),
        "root_checked": scan.root_copy is not None,
        "recorded": bool(scan.files) and unrecorded is None,
        "not_recorded_because": unrecorded,
    }


def audit(store: OpenStore) -> list[int]:
    """The quick check at the start of a run: the root's checksum and the size of each file.

    The done samples of files that are missing or too short are marked as not done, and returned.
    """
    write_root_checksum(store.folder)
    done = store.ledger.done
    lost = np.zeros_like(done)
    for array in (*store.layout.bulk, *store.layout.ledger) if done.any() else ():
        if array.sample_bytes:
            lost |= np.repeat(_too_short(store.folder.root, array, done), array.span)[: len(done)]
    before = done.copy()
    # A new ledger checks each file of small values that is now to be rewritten, which may widen the loss.
    while (lost & done).any():
        store.ledger.forget(np.flatnonzero(lost).tolist())
        lost = ~Ledger(store.folder, store.layout, len(done)).done
    return np.flatnonzero(before & ~done).tolist()


def _too_short(storage: Storage, array: SampleArray, done: np.ndarray) -> np.ndarray:
    """For each of an array's files, whether it is too small to hold its done samples."""
    rows = np.pad(done, (0, -len(done) % array.span)).reshape(
        -1, array.span // array.chunk[0], array.chunk[0]
    )
    chunks = rows.any(axis=2).sum(axis=1) * math.prod(array.grid)
    index = array.chunks_per_shard * INDEX_ENTRY_BYTES + CHECKSUM_BYTES
    sizes = np.zeros(len(chunks), np.int64)
    for key, size in storage.files(array.path):
        with suppress(ValueError, IndexError):  # not a shard of this array
            if key == array.shard_key(number := int(key.rpartition("/c.")[2].partition(".")[0])):
                sizes[number] = size
    return sizes < chunks * (array.chunk_bytes + CHECKSUM_BYTES) + index


@dataclass
class _Scan:
    storage: Storage
    root: Json
    root_copy: bytes | None
    done: np.ndarray
    damaged: np.ndarray
    files: dict[str, str] = field(default_factory=dict)  # what is wrong with each, by key
    unread: dict[str, str] = field(default_factory=dict)  # an error in reading proves no damage
    shards: list[Shard] = field(default_factory=list)  # the damaged ones
    fixed: list[str] = field(default_factory=list)  # the keys of damaged fixed arrays

    @classmethod
    def of(cls, storage: Storage, earlier: "_Scan | None" = None) -> "_Scan":
        """Scan the whole store, or only the shards that an earlier scan found damaged."""
        read_root(storage)  # rejects a newer format
        root_copy, content = read_root_copy(storage), storage.get(METADATA)
        corrupt = root_copy is not None and root_is_corrupt(content or b"", root_copy)
        root = json.loads(root_copy) if root_copy and corrupt else _root_without_copy(storage)
        layout = stored_layout(storage, root)
        done = read_done(storage, layout.done, samples_of(root))  # first, since a run writes it last
        scan = cls(storage, root, root_copy, done, np.zeros_like(done))
        if corrupt:
            scan.files[METADATA] = _state(content is not None)
        if root_copy is None and storage.exists(ROOT_COPY):
            scan.files[ROOT_COPY] = "damaged"
        scan._check_metadata()
        shards: Iterable[Shard] = (
            (array, number)
            for array in layout.arrays
            for number in range(-(-len(done) // array.span) if array.sample_bytes else 0)
        )
        if earlier is not None and earlier.root == root:
            shards, scan.unread = earlier.shards, earlier.unread
        _in_parallel(partial(scan._check_shard, *shard) for shard in shards)
        return scan

    def record(self, session: WriteSession) -> None:
        """Restore the root, and mark or delete damaged data, so that the next run rewrites it."""
        if METADATA in self.files and self.root_copy:
            session.put(METADATA, self.root_copy)
        if ROOT_COPY in self.files:
            write_root_checksum(session)
        ledger = Ledger(session, stored_layout(self.storage, self.root), len(self.done))
        ledger.forget(np.flatnonzero(self.damaged).tolist())
        for key in self.fixed:
            session.delete(key)

    def _check_metadata(self) -> None:
        """Check each node's metadata against the root's copy of it, and check the fixed arrays."""
        for path, node in own_nodes(self.root).items():
            content = self.storage.get(f"{path}/{METADATA}")
            if not _agrees(content, node):
                self.files[f"{path}/{METADATA}"] = _state(content is not None)
            is_fixed = node["node_type"] == "array" and not has_samples(node)
            if is_fixed and read_fixed(self.storage, path, node) is None:
                key = chunk_key(path, (0,) * len(node["shape"]))
                self.files[key] = _state(self.storage.exists(key))
                self.fixed.append(key)

    def _check_shard(self, array: SampleArray, number: int) -> None:
        key, flags = array.shard_key(number), array.path == DONE
        if not (flags or self.done[number * array.span : (number + 1) * array.span].any()):
            return
        try:
            with ShardReader(self.storage, array, number) as shard:
                unreadable = list(self._unreadable_rows(shard, array, number))
        except (OSError, StorageError) as error:
            self.unread[key] = f"not read: {getattr(error, 'strerror', None) or error}"
            return
        for rows in unreadable:
            self.damaged[rows.start + np.flatnonzero(self.done[rows] | flags)] = True
        if unreadable:
            self.files[key] = _state(shard.exists)
            self.shards.append((array, number))

    def _unreadable_rows(self, shard: ShardReader, array: SampleArray, number: int) -> Iterator[slice]:
        """The runs of samples whose chunks should be readable and are not."""
        count, first = math.prod(array.grid), number * array.span
        for place, start in enumerate(range(first, min(first + array.span, len(self.done)), array.chunk[0])):
            rows = slice(start, start + array.chunk[0])
            needed = not shard.omits(place) if array.path == DONE else self.done[rows].any()
            if needed and any(shard.read(place * count + part) is None for part in range(count)):
                yield rows


def _root_without_copy(storage: Storage) -> Json:
    try:
        root = require_root(storage)
    except InputError:
        if storage.exists(f"{DONE}/{METADATA}") and storage.exists(f"probe/{METADATA}"):
            try:
                json.loads(storage.get(METADATA) or b"")
            except ValueError:
                raise RunError(
                    f"{storage}/{METADATA} is missing or damaged, and the store has no copy of it. "
                    "Restore it from a backup, or remove the store and generate it again."
                ) from None
        raise
    return root


def _agrees(content: bytes | None, node: Json) -> bool:
    try:
        found = json.loads(content or b"")
    except ValueError:
        return False
    return contains(found, {key: value for key, value in node.items() if key not in _ROOT_ONLY})


def _state(exists: bool) -> str:
    return "damaged" if exists else "missing"


def _in_parallel(checks: Iterator[Callable[[], None]]) -> None:
    with ThreadPoolExecutor(_THREADS) as pool:
        while batch := list(islice(checks, _BATCH)):  # or a million files would each hold a future
            list(pool.map(lambda check: check(), batch))
