import json
import math
import re
import tomllib
from pathlib import Path
from typing import Annotated

import pytest
from jsonschema import Draft7Validator

from sirfarm.recipe.bundled import bundled_recipes
from sirfarm.recipe.json_schema.document import form_of
from sirfarm.recipe.keys import Drawn, Reader
from sirfarm.recipe.reference import generated_files, json_schema, markdown
from sirfarm.recipe.values import Limits
from tests.recipe.documents import changed

ROOT = Path(__file__).parents[2]
SPECKLE = {"kind": "speckle", "density_per_mm3": 5}
LESION = {"kind": "ellipsoid", "radius_mm": 2, "echogenicity_db": -6}


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(json.dumps(json_schema(), allow_nan=False))
    Draft7Validator.check_schema(schema)
    return Draft7Validator(schema)


def lesion(**keys):
    return {"phantom.parts": [SPECKLE, LESION | keys]}


def tables(value):
    """Every table within a document, itself included."""
    if isinstance(value, dict):
        yield value
    for inner in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from tables(inner)


@pytest.mark.parametrize("name", bundled_recipes())
def test_a_bundled_recipe_is_valid(validator, name):
    validator.validate(tomllib.loads(bundled_recipes()[name].read_text(encoding="utf-8")))


def test_a_misspelt_key_is_invalid_in_any_table(validator):
    document = tomllib.loads(bundled_recipes()["quickstart"].read_text(encoding="utf-8"))
    for table in list(tables(document)):
        if table is document["sequences"] or table is document["labels"]:
            continue  # their keys are names
        for word in list(table):
            table[f"{word}x"] = table.pop(word)
            assert not validator.is_valid(document), word
            table[word] = table.pop(f"{word}x")


@pytest.mark.parametrize(
    "changes",
    [
        {"probe": {"preset": "L11-5v", "elevation_focus_mm": False}, "pulse": {"bandwidth": 0.5}},
        {"probe": {"preset": "L11-5v"}, "pulse": {"kind": "tone-burst", "cycles": 2}},
        {"pulse.receive_response": {"kind": "log-normal"}},
        {"medium.sound_speed_m_s": {"normal": [1540, 10]}},
        {
            "sequences.more": {
                "kind": "plane",
                "angles_deg": {"from": {"uniform": [-9, 0]}, "to": 9, "count": 3},
            }
        },
        {"sequences.more": {"kind": "full-matrix", "elements": {"from": 0, "to": 3}}},
        lesion(echogenicity_db={"choice": [-math.inf, 3]}, count={"integers": [0, 2]}),
        lesion(radius_mm=[{"log_uniform": [1, 2]}, 1, 2]),
        lesion(radius_mm={"choice": [[1, 2, 3], [3, 2, 1]]}),
    ],
    ids=str,
)
def test_what_loads_is_valid(validator, load, changes):
    load(changes)
    validator.validate(changed(changes))


@pytest.mark.parametrize(
    "changes",
    [
        {"probe": {"preset": "L11-5v", "pich_mm": 0.3}},
        {"probe": {"preset": "L11-5v"}, "pulse": {"bandwith": 0.5}},
        {"probe": {"kind": "linear"}},
        {"probe.kind": "linaer"},
        {"probe.pitch_mm": {"uniform": [0.3, 0.4]}},
        {"pulse.bandwidth": 70},
        {"pulse.receive_response": {"kind": "log-normal", "frequency": 5}},
        {"medium.sound_speed_m_s": {"uniform": [1.4, 1.6]}},
        {"medium.sound_speed_m_s": {"gaussian": [1540, 10]}},
        {"dataset.samples": 1.5},
        {"sequences.more": {"kind": "full-matrix", "elements": {"choice": [[0], [1]]}}},
        {"labels.map.pixel_mm": {"uniform": [0.1, 0.2]}},
        lesion(count={"uniform": [0, 2]}),
        lesion(radius_mm=[1, 2]),
        lesion(echogenicity_db=math.inf),
    ],
    ids=str,
)
def test_what_is_refused_is_invalid(validator, refusal, changes):
    refusal(changes)
    assert not validator.is_valid(changed(changes))


def test_a_reader_that_is_not_described_takes_anything():
    class Plain(Reader):
        def read(self, raw, word, folder):
            return raw

    class Named(Drawn):
        def read(self, raw, word, folder):
            return raw

    assert form_of(Annotated[str, Plain()], {}).schema == {}
    assert form_of(Annotated[str, Named(Limits(0, 3))], {}) == ({}, "0 to 3", True)


def test_every_key_has_a_meaning_and_every_link_a_heading():
    page = markdown()
    assert not re.findall(r"^\| `.*\|  \|$", page, re.MULTILINE)
    headings = {re.sub(r"\W", "", line.lower()) for line in page.splitlines() if line.startswith("## ")}
    assert set(re.findall(r"\]\(#(\w+)\)", page)) == headings


def test_the_committed_reference_is_current():
    for name, text in generated_files().items():
        current = (ROOT / name).read_text(encoding="utf-8") == text
        assert current, f"{name} is out of date. Run: python -m sirfarm.recipe.reference"
