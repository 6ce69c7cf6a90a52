"""What each reader accepts: as a JSON Schema for editors, and in words for the reference."""

import math
from functools import singledispatch
from typing import Any, NamedTuple

from sirfarm.model.windows import WINDOWS
from sirfarm.recipe.keys import Drawn, DrawnOrFile, Fixed, Reader, ReadWindow
from sirfarm.recipe.parts.anatomy import ReadLabelMaps, ReadPictures
from sirfarm.recipe.parts.deformations.own_motion import ReadDisplacements
from sirfarm.recipe.parts.property_map import ReadPropertyMaps
from sirfarm.recipe.parts.scatterer_file import ReadScattererFiles
from sirfarm.recipe.scanner.probe_surfaces import CadPath, FixedArray
from sirfarm.recipe.scanner.pulses import ReadWaveforms
from sirfarm.recipe.scanner.sequences import ReadElements
from sirfarm.recipe.values import SPAN_COUNT, Limits
from sirfarm.recipe.variables import ReadVariables

Json = dict[str, Any]
Definitions = dict[str, Json]  # the schemas that others refer to, by name

TEXT: Json = {"type": "string"}
_PAIR: Json = {"type": "array", "items": {"type": "number"}, "minItems": 2, "maxItems": 2}


class Form(NamedTuple):
    """The values that a key takes. An empty schema admits any, which the key's description must explain."""

    schema: Json
    words: str = ""
    drawn: bool = False


def refer(name: str) -> Json:
    return {"$ref": f"#/definitions/{name}"}


def closed(properties: Json, *required: str) -> Json:
    """A table with no keys but these."""
    table = {"type": "object", "properties": properties, "additionalProperties": False}
    return table | ({"required": list(required)} if required else {})


def choices(names: Any) -> Form:
    return Form({"enum": list(names)}, ", ".join(f'`"{name}"`' for name in names))


def reader_form(reader: Reader, definitions: Definitions) -> Form:
    """A reader with a `read` of its own that is not described here may take anything."""
    author = next(cls for cls in type(reader).__mro__ if "read" in vars(cls))
    form = _form(reader, definitions)
    return form if author in _form.registry else form._replace(schema={})


@singledispatch
def _form(reader: Reader, definitions: Definitions) -> Form:
    return Form({})


@_form.register
def _fixed(reader: Fixed, definitions: Definitions) -> Form:
    return Form(_number(reader.limits), _range(reader.limits))


@_form.register
def _drawn(reader: Drawn, definitions: Definitions) -> Form:
    forms = [option for shape in reader.shapes for option in _drawn_forms(reader.limits, shape, definitions)]
    form = "" if reader.form == Drawn.form else f"; {reader.form}"
    return Form(forms[0] if len(forms) == 1 else {"anyOf": forms}, _range(reader.limits) + form, drawn=True)


@_form.register
def _drawn_or_file(reader: DrawnOrFile, definitions: Definitions) -> Form:
    form = _drawn(reader, definitions)
    return form._replace(schema={"anyOf": [form.schema, TEXT]})


@_form.register
def _fixed_array(reader: FixedArray, definitions: Definitions) -> Form:
    files = [TEXT] if any(len(shape) == 2 for shape in reader.shapes) else []
    return _undrawn(reader, _span(_number(reader.limits), "count"), *files)


@_form.register
def _elements(reader: ReadElements, definitions: Definitions) -> Form:
    files = [TEXT] if (None, None) in reader.shapes else []
    return _undrawn(reader, _span(_number(reader.limits)), *files)


@_form.register
def _variables(reader: ReadVariables, definitions: Definitions) -> Form:
    return Form({"type": "object"}, "a table", drawn=True)


@_form.register
def _window(reader: ReadWindow, definitions: Definitions) -> Form:
    return choices(WINDOWS)


@_form.register
def _path(reader: CadPath | ReadWaveforms, definitions: Definitions) -> Form:
    return Form(TEXT, "a path")


@_form.register
def _paths(
    reader: ReadScattererFiles | ReadDisplacements | ReadPictures | ReadLabelMaps | ReadPropertyMaps,
    definitions: Definitions,
) -> Form:
    choice = closed({"choice": _list(TEXT, None)}, "choice")
    return Form({"anyOf": [TEXT, choice]}, "a path, or a `choice` of paths", drawn=True)


def _undrawn(reader: Drawn, *others: Json) -> Form:
    lists = [_nested(_number(reader.limits), shape) for shape in reader.shapes]
    return Form({"anyOf": [*lists, *others]}, f"{_range(reader.limits)}; {reader.form}")


def _range(limits: Limits) -> str:
    low, high = (f"{int(end):,}" if limits.whole else f"{end:g}" for end in (limits.low, limits.high))
    also = "" if limits.also is None else f", or `{limits.also}`"
    return f"{'whole, ' if limits.whole else ''}{low} to {high}{also}"


def _number(limits: Limits) -> Json:
    number = {"type": "integer" if limits.whole else "number", "minimum": limits.low, "maximum": limits.high}
    if limits.also is None:
        return number
    # JSON has neither inf nor nan: a validator may see null, or a number beyond any that we can write.
    beyond = {"minimum": 1e308} if limits.also == math.inf else {"maximum": -1e308}
    return {"anyOf": [number, {"type": ["number", "null"]} | beyond]}


def _list(entry: Json, length: int | None) -> Json:
    return {"type": "array", "items": entry, "minItems": length or 1} | (
        {"maxItems": length} if length else {}
    )


def _nested(entry: Json, shape: tuple[int | None, ...]) -> Json:
    return _list(_nested(entry, shape[1:]), shape[0]) if shape else entry


def _span(end: Json, *required: str) -> Json:
    return closed({"from": end, "to": end, "count": _number(SPAN_COUNT)}, "from", "to", *required)


def _drawn_forms(limits: Limits, shape: tuple[int | None, ...], definitions: Definitions) -> list[Json]:
    spans = [_span(_value(limits, (), definitions), "count")] if len(shape) == 1 else []
    return [_value(limits, shape, definitions), *spans]


def _value(limits: Limits, shape: tuple[int | None, ...], definitions: Definitions) -> Json:
    """Numbers of that shape, any of which may be drawn."""
    lengths = [str(length or "n") for length in shape]
    ends = [f"{end:g}".replace("+", "") for end in (limits.low, limits.high, limits.also) if end is not None]
    name = "_".join(["whole" if limits.whole else "real", *ends, *(["by", *lengths] if shape else [])])
    number = _number(limits)
    laws = {"choice": _list(_nested(number, shape), None)}
    if shape:
        plain = _list(_value(limits, shape[1:], definitions), shape[0])
    else:
        plain, ends_within = number, _list(_number(Limits(limits.low, limits.high, limits.whole)), 2)
        laws["integers"] = ends_within | {"items": ends_within["items"] | {"type": "integer"}}
        if not limits.whole:
            laws |= {"uniform": ends_within, "log_uniform": ends_within, "normal": _PAIR}
    definitions[name] = {
        "anyOf": [plain, closed(laws) | {"minProperties": 1, "maxProperties": 1}, refer("variable")]
    }
    definitions["variable"] = closed({"variable": TEXT, "scale": {}, "offset": {}}, "variable")
    return refer(name)
