"""The schema as a JSON Schema, with which an editor completes and checks a recipe."""

import inspect
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from sirfarm.model.presets import PRESETS
from sirfarm.recipe.json_schema.value_forms import (
    TEXT,
    Definitions,
    Form,
    Json,
    choices,
    closed,
    reader_form,
    refer,
)
from sirfarm.recipe.keys import Drawn, OneOf, Reader, Table, kinds
from sirfarm.recipe.labels import LabelTable
from sirfarm.recipe.parts.tissue_table import ReadTissues, TissueFileTable, TissueTable
from sirfarm.recipe.probes import ProbeTable
from sirfarm.recipe.scanner.probe_surfaces import FixedArray
from sirfarm.recipe.scanner.pulses import PulseTable, ReadResponse
from sirfarm.recipe.schema import Schema

_PLAIN: dict[Any, Form] = {
    str: Form(TEXT, "text"),
    bool: Form({"type": "boolean"}, "`true`, `false`"),
    int: Form({"type": "integer"}, "a whole number"),
    float: Form({"type": "number"}, "a number"),
}
_READS_TABLES: dict[type, Any] = {
    ReadResponse: Annotated[PulseTable, OneOf(PulseTable)],
    ReadTissues: list[TissueTable] | str | TissueFileTable,
}


def json_schema() -> Json:
    """Every table, kind, key, limit and default, in draft 7. Rules between keys are left to `load_recipe`."""
    definitions: Definitions = {}
    recipe = _table(Schema, definitions)
    # A preset fills keys of the probe and the pulse, so what those require depends on it.
    written_out = {
        key_name: recipe["properties"][key_name].pop("allOf")[0] for key_name in ("probe", "pulse")
    }
    recipe["required"].remove("pulse")
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "A sirfarm recipe",
        **recipe,
        "if": {"properties": {"probe": {"required": ["preset"]}}},
        "then": {"properties": _with_preset(definitions)},
        "else": {"properties": written_out, "required": ["pulse"]},
        "definitions": dict(sorted(definitions.items())),
    }


def summary(table: type[Table]) -> str:
    """The first paragraph of the table's own docstring."""
    return " ".join(inspect.cleandoc(table.__doc__ or "").split("\n\n")[0].split())


def unwrap(annotation: Any) -> tuple[Any, Reader | None]:
    """An annotation's type without None, which TOML cannot write, and its reader."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        inner, reader = unwrap(arguments[0])
        reader = next((item for item in arguments[1:] if isinstance(item, Reader)), reader)
        return unwrap(_READS_TABLES[type(reader)]) if type(reader) in _READS_TABLES else (inner, reader)
    if is_union(annotation) and len(rest := [a for a in arguments if a is not NoneType]) == 1:
        return unwrap(rest[0])
    return annotation, None


def annotation_of(table: type[Table], key_name: str) -> Any:
    annotation = table.model_fields[key_name].rebuild_annotation()
    inner, reader = unwrap(annotation)
    if issubclass(table, LabelTable) and type(reader) is Drawn:  # labels draw nothing
        return Annotated[inner, FixedArray(reader.limits, reader.shapes, reader.form)]
    return annotation


def is_union(annotation: Any) -> bool:
    return get_origin(annotation) in (Union, UnionType)


def is_table(annotation: Any) -> bool:
    return get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, Table)


def form_of(annotation: Any, definitions: Definitions) -> Form:
    annotation, reader = unwrap(annotation)
    origin, arguments = get_origin(annotation), get_args(annotation)
    if isinstance(reader, OneOf):
        return Form(_family(reader.family, definitions))
    if reader is not None:
        return reader_form(reader, definitions)
    if is_table(annotation):
        return Form(_table(annotation, definitions))
    if origin is Literal:
        return choices(arguments)
    if origin in (list, dict):
        entry = form_of(arguments[-1], definitions)
        container, key_name = ("array", "items") if origin is list else ("object", "additionalProperties")
        words = entry.words and f"a {'list' if origin is list else 'table'}, each {entry.words}"
        return Form({"type": container, key_name: entry.schema}, words, entry.drawn)
    if is_union(annotation):
        forms = [form_of(option, definitions) for option in arguments if option is not NoneType]
        words = ", or ".join(form.words for form in forms if form.words)
        return Form({"anyOf": [form.schema for form in forms]}, words, any(form.drawn for form in forms))
    return _PLAIN.get(annotation, Form({}))


def _key(table: type[Table], key_name: str, definitions: Definitions) -> Json:
    field, schema = table.model_fields[key_name], form_of(annotation_of(table, key_name), definitions).schema
    notes: Json = {"description": field.description} if field.description else {}
    if isinstance(field.default, str | int | float | list):
        notes["default"] = field.default
    return notes | ({"allOf": [schema]} if "$ref" in schema else schema)  # draft 7 ignores all beside $ref


def _table(table: type[Table], definitions: Definitions) -> Json:
    fields = table.model_fields
    required = [key_name for key_name, field in fields.items() if field.is_required()]
    return closed({key_name: _key(table, key_name, definitions) for key_name in fields}, *required)


def _family(family: type[Table], definitions: Definitions) -> Json:
    name = family.__name__
    if name not in definitions:
        definitions[name] = {}  # a kind may hold a table of its own family
        members = dict(sorted(kinds(family).items()))
        for kind, member in members.items():
            definitions[f"{name}.{kind}"] = {"description": summary(member)} | _table(member, definitions)
        definitions[name] = _by_kind({kind: refer(f"{name}.{kind}") for kind in members}) | {
            "required": ["kind"]
        }
    return refer(name)


def _by_kind(tables: dict[str, Json]) -> Json:
    cases = [
        {"if": {"properties": {"kind": {"const": kind}}, "required": ["kind"]}, "then": table}
        for kind, table in tables.items()
    ]
    return {"type": "object", "properties": {"kind": {"enum": list(tables)}}, "allOf": cases}


def _with_preset(definitions: Definitions) -> Json:
    """The probe and the pulse with no key required. `false` removes one of the preset's."""
    probes = []
    for kind in sorted({preset.kind for preset in PRESETS.values()}):
        keys = definitions[f"{ProbeTable.__name__}.{kind}"]["properties"]
        removable = {key_name: {"anyOf": [schema, {"const": False}]} for key_name, schema in keys.items()}
        probes.append(closed(removable | {"preset": keys["preset"] | {"examples": list(PRESETS)}}))
    pulses = {
        kind: closed(definitions[f"{PulseTable.__name__}.{kind}"]["properties"])
        for kind in sorted(kinds(PulseTable))
    }
    by_default = {"if": {"required": ["kind"]}, "else": pulses["gaussian"]}
    return {"probe": {"anyOf": probes}, "pulse": _by_kind(pulses) | by_default}
