"""Labels that a recipe has and its store lacks.

Their files are written in place, where no metadata names them yet, so the store stays whole and readable. One
write of the root then adds them all. Until then `PENDING` holds the keys that those files were made with, so
that a later run keeps the files only if it wants the same labels.
"""

import json
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from sirfarm.data.format.array_metadata import Json, SampleArray
from sirfarm.data.format.layout import Layout, label_of, nodes_of, samples_of
from sirfarm.data.format.root_metadata import stored_layout
from sirfarm.data.ledger import read_done
from sirfarm.data.reading.sample_reader import Damaged, SampleReader
from sirfarm.data.storage.interface import DONE, Storage, WriteSession
from sirfarm.errors import InputError
from sirfarm.recipe.recipe import Recipe

PENDING = f"{DONE}/labels.pending"
_NEW_STORE = "or generate a new store with -o"


def names_of(root: Json, recipe: Recipe) -> list[str]:
    stored = _stored_names(root)
    return [name for name in recipe.labels if name not in stored]


def arrays_of(root: Json, recipe: Recipe) -> tuple[SampleArray, ...]:
    """The new labels' arrays, in the store's own blocks."""
    if not (paths := [f"labels/{name}/values" for name in names_of(root, recipe)]):
        return ()
    return tuple(a for a in Layout.of_recipe(recipe, root["attributes"]["block"]).bulk if a.path in paths)


def check(storage: Storage, root: Json, recipe: Recipe) -> None:
    """Raise InputError unless the store's done samples can get the labels that a new store would have."""
    done = np.flatnonzero(read_done(storage, stored_layout(storage, root).done, samples_of(root)))
    pending = _parse(storage.get(PENDING))
    for name in names_of(root, recipe):
        folder = f"labels/{name}"
        foreign = name not in pending and any("/c." not in key for key, _ in storage.files(folder))
        if foreign or folder in nodes_of(root):
            raise InputError(f"{storage}/{folder} exists, and is not sirfarm's. Give the label another name.")
        if done.size and (reason := _missing_input(recipe, name)):
            raise InputError(f"{storage} cannot take the new label {name!r}: {reason}, {_NEW_STORE}.")
    if done.size and (parameter := _changed_draw(storage, recipe, int(done[0]))):
        versions = ", ".join(map(" ".join, root["attributes"]["versions"].items()))
        raise InputError(
            f"{storage} cannot take new labels: this installation draws another {parameter} for sample "
            f"{done[0]}, so they would not match the RF. Use the store's versions ({versions}), {_NEW_STORE}."
        )


def keep_only(session: WriteSession, root: Json, recipe: Recipe, arrays: Sequence[SampleArray]) -> None:
    """Remove the files of unfinished labels other than these, and record these as pending."""
    names = [array.path.split("/")[1] for array in arrays]
    wanted = {name: {k: v for k, v in recipe.identity.items() if label_of(k) == name} for name in names}
    content, stored = json.dumps(wanted, sort_keys=True), _stored_names(root)
    wanted, recorded = json.loads(content), session.root.get(PENDING)
    if recorded is None and not wanted:
        return
    pending = _parse(recorded)
    for name in sorted((pending.keys() | wanted.keys()) - stored):
        if pending.get(name) != wanted.get(name):
            session.clear(f"labels/{name}")
    if wanted:
        session.put(PENDING, content.encode())
        return
    if "labels" not in nodes_of(root) and not any(session.root.files("labels")):
        session.clear("labels")
    session.delete(PENDING)


def _stored_names(root: Json) -> set[str]:
    return {name for key in root["attributes"]["identity"] if (name := label_of(key))}


def _parse(recorded: bytes | None) -> Json:
    """Nothing if the record is damaged. Its names become paths, so they must be plain."""
    with suppress(ValueError, AttributeError):
        found = json.loads(recorded or b"").items()
        return {name: keys for name, keys in found if name.replace("_", "").replace("-", "").isalnum()}
    return {}


def _missing_input(recipe: Recipe, label: str) -> str | None:
    if (needed := recipe.schema.labels[label].beamforms(recipe.sequences)) is None:
        return None
    name, as_stored = needed
    if not recipe.schema.sequences[name].store:
        return f"it needs the RF of sequences.{name}, which has store = false. Remove the label"
    encoding = recipe.sequences[name].encoding
    if (forms := ["int16"] * encoding.integers + ["IQ"] * encoding.iq) and not as_stored:
        return (
            f"an image is made from the RF as recorded, and the store has sequences.{name} only as "
            f"{' '.join(forms)}. Add from_stored = true to the label to beamform that"
        )
    return None


def _changed_draw(storage: Storage, recipe: Recipe, index: int) -> str | None:
    """A parameter that is now drawn otherwise, as after a change in NumPy's generators."""
    with suppress(Damaged):
        stored = SampleReader(storage).describe(index).group("parameters")
        for name, drawn in recipe.draw(index).parameters.items():
            known = ~np.isnan(drawn)  # the level of noise is not drawn
            if name in stored and not np.allclose(stored[name][known], drawn[known], rtol=1e-6, atol=0):
                return name
    return None
