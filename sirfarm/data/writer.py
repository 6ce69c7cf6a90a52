"""Creating, resuming, extending and replacing a store.

Each of these begins with one atomic write of the root's metadata, and every run then makes the rest
agree with the root. So wherever a run is killed, the next one can finish the job. New labels take the
opposite order: see `new_labels`.
"""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from sirfarm.data import new_labels
from sirfarm.data.format.array_metadata import FixedArray, Json, SampleArray
from sirfarm.data.format.layout import (
    GROUPS,
    Layout,
    extended_root,
    fixed_arrays,
    label_of,
    labelled_root,
    new_root,
    nodes_of,
    own_nodes,
    samples_of,
)
from sirfarm.data.format.root_checksum import write_root_checksum
from sirfarm.data.format.root_metadata import METADATA, REMOVED, read_root, require_root, stored_layout
from sirfarm.data.format.shards import encode_chunk
from sirfarm.data.ledger import Ledger, read_done
from sirfarm.data.storage.interface import DONE, Storage, StorageError, WriteSession, is_claim
from sirfarm.data.storage.local_disk import write_failure
from sirfarm.data.storage.urls import Location, storage_at
from sirfarm.errors import InputError, RunError
from sirfarm.recipe.recipe import Recipe
from sirfarm.wording import format_bytes

_MAX_KEYS_SHOWN = 12
_LABEL_ADVICE = " A stored label cannot change, but you can add one under a new name."
RESUME = "What is done is kept, and the same command resumes."


@dataclass
class OpenStore:
    """With `new_labels`, the store is extended and takes samples only after `publish_labels`."""

    folder: WriteSession
    layout: Layout
    ledger: Ledger
    new_labels: tuple[SampleArray, ...] = ()

    def publish_labels(self, recipe: Recipe) -> None:
        """Make the new labels part of the store, once every done sample has them."""
        session = self.folder
        before = require_root(session.root)
        root = labelled_root(before, recipe)
        for array in fixed_arrays(recipe):  # first, since a reader that sees a label needs its pixels
            if array.path in nodes_of(root) and array.path not in nodes_of(before):
                session.put(array.key, encode_chunk(array.values))
        if recipe.samples > samples_of(root):
            root = extended_root(root, recipe)
        _write_metadata(session, root)
        write_root_checksum(session)
        new_labels.keep_only(session, root, recipe, ())
        self.layout, self.new_labels = stored_layout(session.root, root), ()
        self.ledger = Ledger(session, self.layout, samples_of(root))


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
            added = () if root is None else new_labels.arrays_of(root, recipe)
            if root is None:
                root = new_root(recipe, layout)
                if read_root(storage) is not None:
                    session.put(METADATA, _encode(REMOVED))
                    for folder in (DONE, *GROUPS):
                        session.clear(folder)
            if recipe.samples > samples_of(root) and not added:
                root = extended_root(root, recipe)
            _write_metadata(session, root)
            _write_fixed(session, root, recipe)
            new_labels.keep_only(session, root, recipe, added)
            layout = stored_layout(storage, root)
            store = OpenStore(session, layout, Ledger(session, layout, samples_of(root)), added)
        except OSError as error:
            raise InputError(
                f"{storage} cannot be written: {error.strerror}. Choose another store with -o."
            ) from None
        try:
            yield store
        except BaseException:
            with suppress(OSError, StorageError):  # the error in flight is the cause, and says more
                store.ledger.flush()
            raise
        try:
            store.ledger.flush()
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
    added = new_labels.names_of(root, recipe)
    identity = {key: value for key, value in recipe.identity.items() if label_of(key) not in added}
    differences = _differences(root["attributes"]["identity"], json.loads(json.dumps(identity)))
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
                    "Restore these keys, choose another store with -o, or replace this one with --overwrite."
                    + (_LABEL_ADVICE if any(label_of(line.strip()) for line in differences) else ""),
                ]
            )
        )
    if added:
        new_labels.check(storage, root, recipe)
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
        for array in new_labels.arrays_of(root, recipe):
            needed += array.stored_bytes(max(recipe.samples, samples_of(root)))
            needed -= sum(size for _, size in storage.files(array.path))
    free = storage.free_bytes()
    if needed > free:  # count what is about to be removed: a killed run's partial files, a replaced store
        free += sum(size for key, size in storage.files(DONE) if is_claim(key))
        free += sum(size for group in GROUPS if root is None for _, size in storage.files(group))
    if needed > free:
        raise InputError(
            f"{storage} needs {format_bytes(needed)} more for {recipe.samples:,} samples, but its "
            f"disk has {format_bytes(free)} free. Lower dataset.samples, or choose another disk with -o."
        )


def _write_metadata(session: WriteSession, root: Json) -> None:
    """The root first."""
    session.put(METADATA, _encode(root))
    own = {
        f"{path}/{METADATA}": {key: node[key] for key in node if key != "consolidated_metadata"}
        for path, node in own_nodes(root).items()
    }
    session.root.map(lambda key: session.put(key, _encode(own[key])), own)


def _write_fixed(session: WriteSession, root: Json, recipe: Recipe) -> None:
    def write(array: FixedArray) -> None:
        if array.path in nodes_of(root) and array.values.size and not session.root.exists(array.key):
            session.put(array.key, encode_chunk(array.values))

    session.root.map(write, fixed_arrays(recipe))


def _encode(metadata: Json) -> bytes:
    return json.dumps(metadata, indent=1, allow_nan=False).encode()
