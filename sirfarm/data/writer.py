"""Creating, resuming, extending and replacing a store.

Each of these begins with one atomic write of the root's metadata, and every run then makes the rest
agree with the root. So wherever a run is killed, the next one can finish the job.
"""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from sirfarm.data.format.array_metadata import FixedArray, Json
from sirfarm.data.format.layout import (
    GROUPS,
    Layout,
    extended_root,
    fixed_arrays,
    new_root,
    nodes_of,
    own_nodes,
    samples_of,
)
from sirfarm.data.format.root_metadata import METADATA, REMOVED, read_root, stored_layout
from sirfarm.data.format.shards import encode_chunk
from sirfarm.data.ledger import Ledger, read_done
from sirfarm.data.storage.interface import DONE, Storage, StorageError, WriteSession, is_claim
from sirfarm.data.storage.local_disk import write_failure
from sirfarm.data.storage.urls import Location, storage_at
from sirfarm.errors import InputError, RunError
from sirfarm.recipe.recipe import Recipe
from sirfarm.wording import format_bytes

_MAX_KEYS_SHOWN = 12
RESUME = "What is done is kept, and the same command resumes."


@dataclass(frozen=True)
class OpenStore:
    folder: WriteSession
    layout: Layout
    ledger: Ledger


@contextmanager
def open_store(
    location: Location, recipe: Recipe, layout: Layout, *, overwrite: bool = False
) -> Iterator[OpenStore]:
    """Claim the recipe's store and make it ready for tasks. A store that exists keeps its own layout."""
    storage = storage_at(location)
    with ExitStack() as stack:
        try:
            # Check before anything is written, and again once no other run can interfere.
            _check_disk(storage, recipe, layout, _resumable_root(storage, recipe, layout, overwrite))
            session = stack.enter_context(storage.claim())
            root = _resumable_root(storage, recipe, layout, overwrite)
            if root is None:
                root = new_root(recipe, layout)
                if read_root(storage) is not None:
                    session.put(METADATA, _encode(REMOVED))
                    session.clear(GROUPS)
            elif recipe.samples > samples_of(root):
                root = extended_root(root, recipe)
            _write_metadata(session, root, recipe)
            layout = stored_layout(storage, root)
            ledger = Ledger(session, layout, samples_of(root))
        except OSError as error:
            raise InputError(
                f"{storage} cannot be written: {error.strerror}. Choose another store with -o."
            ) from None
        try:
            yield OpenStore(session, layout, ledger)
        except BaseException:
            with suppress(OSError, StorageError):  # the error in flight is the cause, and says more
                ledger.flush()
            raise
        try:
            ledger.flush()
        except OSError as error:
            failure = write_failure(storage, error, "Check the storage and its permissions.")
            raise RunError(f"{failure} {RESUME}") from error


def _resumable_root(storage: Storage, recipe: Recipe, layout: Layout, overwrite: bool) -> Json | None:
    """The root of the store to resume, or None to create a new store."""
    root = read_root(storage)
    if root is None and not storage.is_vacant():
        raise InputError(
            f"{storage} exists and is not a sirfarm store, so it is left alone, even by --overwrite. "
            "Choose another store with -o, or remove it yourself."
        )
    if root is None or root == REMOVED or overwrite:
        return None
    stored = stored_layout(storage, root)
    differences = _differences(root["attributes"]["identity"], json.loads(json.dumps(recipe.identity)))
    if not differences:  # the same recipe, of which another release might make other arrays
        shapes = {array.path: array.shape for array in layout.arrays}
        differences = _differences(
            {array.path: array.shape for array in stored.arrays},
            {array.path: shapes.get(array.path) for array in stored.arrays},
        )
    if differences:
        if len(differences) > _MAX_KEYS_SHOWN:
            differences[_MAX_KEYS_SHOWN:] = [f"  and {len(differences) - _MAX_KEYS_SHOWN} more"]
        raise InputError(
            "\n".join(
                [
                    f"{storage} holds other data than the recipe {recipe.name!r} would give:",
                    *differences,
                    "Restore these keys, choose another store with -o, or replace this one with --overwrite.",
                ]
            )
        )
    return root


def _differences(stored: Json, given: Json) -> list[str]:
    def show(value: Any) -> str:
        text = "not set" if value is None else json.dumps(value, ensure_ascii=False)
        return text if len(text) <= 60 else f"{text[:57]}..."

    return [
        f"  {key}: {show(stored.get(key))} in the store, {show(given.get(key))} now"
        for key in sorted(stored.keys() | given.keys())
        if stored.get(key) != given.get(key)
    ]


def _check_disk(storage: Storage, recipe: Recipe, layout: Layout, root: Json | None) -> None:
    needed = layout.stored_bytes(recipe.samples)
    if root is not None:
        layout = stored_layout(storage, root)
        done = read_done(storage, layout.done, samples_of(root))[: recipe.samples]
        needed = layout.stored_bytes(recipe.samples) - layout.stored_bytes(int(done.sum()))
    free = storage.free_bytes()
    if needed > free:  # count what is about to be removed: a killed run's partial files, a replaced store
        free += sum(size for key, size in storage.files(DONE) if is_claim(key))
        free += sum(size for group in GROUPS if root is None for _, size in storage.files(group))
    if needed > free:
        raise InputError(
            f"{storage} needs {format_bytes(needed)} more for {recipe.samples:,} samples, but its "
            f"disk has {format_bytes(free)} free. Lower dataset.samples, or choose another disk with -o."
        )


def _write_metadata(session: WriteSession, root: Json, recipe: Recipe) -> None:
    """Write the metadata and the fixed arrays, the root first."""
    session.put(METADATA, _encode(root))
    nodes = nodes_of(root)
    own = {
        f"{path}/{METADATA}": {key: node[key] for key in node if key != "consolidated_metadata"}
        for path, node in own_nodes(root).items()
    }
    session.root.map(lambda key: session.put(key, _encode(own[key])), own)

    def write_fixed(array: FixedArray) -> None:
        if array.path in nodes and array.values.size and not session.root.exists(array.key):
            session.put(array.key, encode_chunk(array.values))

    session.root.map(write_fixed, fixed_arrays(recipe))


def _encode(metadata: Json) -> bytes:
    return json.dumps(metadata, indent=1, allow_nan=False).encode()
