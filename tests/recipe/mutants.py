"""Seeded mutants of the bundled recipes. For a long run: python -m tests.recipe.mutants FIRST LAST"""

import copy
import json
import math
import random
import re
import sys
import tempfile
import tomllib
import traceback
import warnings
from pathlib import Path

import numpy as np

from sirfarm import InputError
from sirfarm.farm.plan import load_plan
from sirfarm.recipe.bundled import bundled_recipes
from sirfarm.recipe.keys import kinds
from sirfarm.recipe.labels import LabelTable
from sirfarm.recipe.parts import PartTable
from sirfarm.recipe.phantoms import PhantomTable
from sirfarm.recipe.probes import ProbeTable
from sirfarm.recipe.scanner.pulses import PulseTable
from sirfarm.recipe.scanner.sequences import SequenceTable
from sirfarm.recipe.schema import AcquisitionTable, MediumTable, Schema
from tests.recipe.documents import to_toml

ORIGINALS = [tomllib.loads(path.read_text(encoding="utf-8")) for path in bundled_recipes().values()]
FAMILIES = {
    "probe": ProbeTable,
    "pulse": PulseTable,
    "sequences": SequenceTable,
    "phantom": PartTable,
    "labels": LabelTable,
}
PLAIN = {("acquisition",): AcquisitionTable, ("medium",): MediumTable, ("phantom",): PhantomTable}
NUMBERS = [0, -0.0, 1, -1, 2, 0.5, 1e-9, 5e-324, 1e9, 1e308, 2**63, 10**400, math.inf, -math.inf, math.nan]
WRONG = [True, False, "", "5", "é", "a.npy", "../a", "\0", [], [[]], {}, [1, "a"], [[1, 2], [3]], {"kind": 1}]
MAX_DRAWN = 200_000  # scatterers; beyond it, only the sample's values are drawn
TABLE = "|".join(Schema.model_fields)


def places(item, path=()):
    """Every entry, as its container and its path."""
    steps = item.items() if isinstance(item, dict) else enumerate(item[:6]) if isinstance(item, list) else ()
    for step, inner in steps:
        yield item, (*path, step)
        yield from places(inner, (*path, step))


def pick(rng, document, wanted=lambda value: True):
    found = [(parent, path) for parent, path in places(document) if wanted(parent[path[-1]])]
    parent, path = rng.choice(found or list(places(document)))
    return parent, path[-1], path


def is_number(value):
    return type(value) in (int, float) and abs(value) < 1e100


def has_kind(value):
    return isinstance(value, dict) and isinstance(value.get("kind"), str)


def wrong_type(rng, document):
    parent, step, _ = pick(rng, document)
    parent[step] = copy.deepcopy(rng.choice(WRONG))


def extreme_number(rng, document):
    parent, step, _ = pick(rng, document, is_number)
    parent[step] = rng.choice(NUMBERS)


def wrong_unit(rng, document):
    parent, step, _ = pick(rng, document, is_number)
    if is_number(parent[step]):
        parent[step] *= rng.choice([-1, 1e-3, 0.1, 10, 100, 1000])


def dropped(rng, document):
    parent, step, _ = pick(rng, document)
    del parent[step]


def misspelt(rng, document):
    parent, step, _ = pick(rng, document)
    if isinstance(step, str):
        parent[rng.choice([step[:-1], step.upper(), f"{step}s", f" {step}"])] = parent.pop(step)


def doubled(rng, document):
    parent, step, _ = pick(rng, document, lambda value: isinstance(value, dict) or rng.random() < 0.1)
    twin = copy.deepcopy(parent[step])
    if isinstance(parent, list):
        parent.insert(step, twin)
    else:
        parent[Twin(step) if rng.random() < 0.3 else f"{step}2"] = twin


class Twin(str):
    """A key that a dictionary holds beside its like."""

    __hash__ = object.__hash__

    def __eq__(self, other):
        return self is other


def reversed_range(rng, document):
    parent, step, _ = pick(rng, document, lambda value: isinstance(value, list))
    if isinstance(values := parent[step], list):
        parent[step] = rng.choice([values[::-1], values[:1] * len(values)])


def swapped_kind(rng, document):
    parent, step, path = pick(rng, document, has_kind)
    if has_kind(parent[step]) and path[0] in FAMILIES:
        kind, table = rng.choice(sorted(kinds(FAMILIES[path[0]]).items()))
        kept = {word: value for word, value in parent[step].items() if word in table.model_fields}
        parent[step] = rng.choice([parent[step], kept, kept]) | {"kind": kind}


def grafted(rng, document):
    """A table of another recipe, in its place or beside those of its sort."""
    donor, step, path = pick(rng, rng.choice(ORIGINALS), has_kind)
    parent = next((parent for parent, own in places(document) if own[:-1] == path[:-1]), None)
    if isinstance(parent, list):
        parent.insert(rng.randint(1, len(parent)), copy.deepcopy(donor[step]))
    elif parent is not None:
        parent[step] = copy.deepcopy(donor[step])


def at_a_limit(rng, document):
    """Any key that a table could have, at the ends of its own range. Only later checks can refuse these."""
    options = []
    for parent, path in places(document):
        table = PLAIN.get(path) if isinstance(raw := parent[path[-1]], dict) else None
        if has_kind(raw) and path[0] in FAMILIES:
            table = kinds(FAMILIES[path[0]]).get(raw["kind"])
        options += [(raw, *item) for item in table.model_fields.items()] if table else []
    if not options:
        return
    raw, word, field = rng.choice(options)
    reader = next((item for item in field.metadata if hasattr(item, "limits")), None)
    if field.annotation is bool:
        raw[word] = not raw.get(word, field.default)
    elif reader is not None:
        ends = [reader.limits.low, reader.limits.high]
        options = [*ends, *ends, {"choice": ends}, {"integers" if reader.limits.whole else "uniform": ends}]
        raw[word] = filled(rng, rng.choice(getattr(reader, "shapes", [()])), options)


def filled(rng, shape, options):
    if not shape:
        return copy.deepcopy(rng.choice(options))
    return [filled(rng, shape[1:], options) for _ in range(shape[0] or rng.randint(1, 3))]


MUTATIONS = [
    *(wrong_type, extreme_number, wrong_unit, dropped, misspelt, doubled, reversed_range, swapped_kind),
    *(grafted, at_a_limit, at_a_limit, at_a_limit),
]


def mutant(seed):
    rng = random.Random(seed)
    document = copy.deepcopy(ORIGINALS[seed % len(ORIGINALS)])
    for _ in range(rng.choice([1, 1, 2, 3])):
        rng.choice(MUTATIONS)(rng, document)
    return to_toml(document)


def is_planned(path):
    """Assert that a recipe is refused by its file and key, or else is planned and drawn. Say which."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            plan = load_plan(path)
        except InputError as error:
            place = rf"({TABLE})\b|.* is not a known key|this is not valid TOML.*line \d"
            assert re.match(rf"{re.escape(str(path))}: ({place})", str(error)), error
            return False
        recipe = plan.recipe
        json.dumps([plan.describe(), recipe.resolved, recipe.identity], allow_nan=False)
        assert plan.seconds > 0 and plan.memory > 0 and plan.regions
        scan = recipe.draw(0)
        shapes = {name: array.shape for name, array in scan.parameters.items()}
        assert shapes == {name: layout.shape for name, layout in recipe.parameters.items()}
        if recipe.workload.scatterers < MAX_DRAWN:
            assert all(np.isfinite(array).all() for array in scan.scatterers(recipe.frames - 1))
    return True


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "mutant.toml")
        for number in range(*map(int, sys.argv[1:])):
            file.write_text(mutant(number), encoding="utf-8")
            try:
                is_planned(file)
            except Exception:
                print(f"seed {number}\n{mutant(number)}{traceback.format_exc()}", flush=True)
