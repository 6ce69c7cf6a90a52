"""IGES 5.3 files.

Whole NURBS surfaces are read as written, with pyiges, because a store identifies a file by these numbers.
A file with any other surface, or with a trim, goes to Open CASCADE.
"""

import io
import json
import re
import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from sirfarm.errors import InputError
from sirfarm.model.cad.common import HIDDEN, TRIMMED, Sheet, library
from sirfarm.model.cad.open_cascade import read_faces

_NURBS, _TRIMMED, _BOUNDED, _MATRIX, _GROUP = 128, 144, 143, 124, 402
_POINTS_AND_CURVES = {0, 100, 102, 104, 106, 110, 112, 116, 123, 125, 126, 130, 141, 142}
_NOTES_AND_STYLES = {*range(202, 231), 302, 304, 306, 310, 312, 314, 316, 322, 404, 406, 410, 422}
_SURFACES = {108, 114, 118, 120, 122, _NURBS, 140, _BOUNDED, _TRIMMED, *range(190, 199)}
_FACE = 510
# In the order of the units flag. Flag 3 says that the name decides.
_UNITS = ("IN", "MM", "", "FT", "MI", "M", "KM", "MIL", "UM", "CM", "UIN")
_METRES = dict(
    zip(_UNITS, (0.0254, 1e-3, 0, 0.3048, 1609.344, 1, 1e3, 2.54e-5, 1e-6, 1e-2, 2.54e-8), strict=True)
)
_TEXT = re.compile(r" *(\d+)H")


def read_iges(data: bytes) -> list[Sheet]:
    pyiges = library("pyiges")
    lines = _records(data)
    metres, scale = _units("".join(line[:72] for line in lines if line[72] == "G"))
    text = "\n".join([*lines, ""]).encode("ascii", "replace")
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        clean = Path(folder) / "clean.igs"
        clean.write_bytes(text)
        entities = {entity.sequence_number: entity for entity in pyiges.read(str(clean))}
    # Both libraries drop what they cannot parse, so the file's own directory says what there is.
    directory = {int(line[73:]): line for line in [line for line in lines if line[72] == "D"][::2]}
    types = {number: int(line[:8]) for number, line in directory.items()}
    if all(_is_plain(type_, entities.get(number)) for number, type_ in types.items()):
        return [sheet.scaled(metres / scale) for sheet in _plain_nurbs(entities, types, directory)]
    independent = [n for n, line in directory.items() if types[n] in _SURFACES and line[67] in " 02"]
    faces = independent + [number for number, type_ in types.items() if type_ == _FACE]
    for number in faces:
        if directory[number][64:66].strip(" 0"):
            raise InputError(f"entity D{number} {HIDDEN}")
        if types[number] == _NURBS:  # Open CASCADE ignores a partial range, and the model's scale
            _check_entity(number, _NURBS, entities.get(number))
            _nurbs(entities[number])
    if scale != 1:
        raise InputError(f"its model scale is {scale:g}. Export it at a scale of 1.")
    return read_faces(text, "iges", len(faces))


def _is_plain(type_: int, entity: Any) -> bool:
    if type_ == _TRIMMED and entity is not None and entity.parameters:
        return not any(_real(field or "0") for field in _fields(entity)[2:4])
    return type_ in {_NURBS, _TRIMMED, _MATRIX, _GROUP} | _POINTS_AND_CURVES | _NOTES_AND_STYLES


def _plain_nurbs(entities: dict[int, Any], types: dict[int, int], directory: dict[int, str]) -> list[Sheet]:
    for number, type_ in types.items():
        _check_entity(number, type_, entities.get(number))
    wrapped = {int(_fields(entities[n])[1]) for n, type_ in types.items() if type_ == _TRIMMED}
    sheets = []
    for number, type_ in types.items():
        if type_ in (_NURBS, _TRIMMED) and number not in wrapped:
            entity = entities[number]
            sheets.append(_sheet(entity, entities))
            if directory[number][64:66].strip(" 0"):
                raise InputError(f"{_name(entity)} {HIDDEN}")
    return sheets


def _records(data: bytes) -> list[str]:
    """The file's lines of 80 columns, once it is known that none is missing."""
    encoding = json.detect_encoding(data)
    wide = not encoding.startswith("utf-8")
    text = data.decode(encoding) if wide else data.removeprefix(b"\xef\xbb\xbf").decode("latin-1")
    lines = [line.rstrip() for line in re.split("[\r\n\x1a]", text) if line.strip()]
    lines = [line[start : start + 80] for line in lines for start in range(0, len(line), 80)]
    seen = dict.fromkeys("SGDPT", 0)
    for row, line in enumerate(lines, 1):
        section = line[72:73]
        if section not in seen or line[73:].strip().lstrip("0") != str(seen[section] + 1):
            raise InputError(
                f"line {row} is not the next 80-column line of an uncompressed IGES file. Export it again."
            )
        seen[section] += 1
    if not seen["T"]:
        raise InputError("the file is cut short. Export it again.")
    return lines if seen["S"] else [f"{'S':>73}{1:7}", *lines]


def _units(header: str) -> tuple[float, float]:
    """The file's unit in metres and its model scale, from its global section."""
    comma = header[2] if header.startswith("1H") else ","
    fields: list[str] = []
    place = 0
    while len(fields) < 15:
        text = _TEXT.match(header, place)
        start = text.end() if text else place
        place = header.index(comma, start + (int(text[1]) if text else 0)) + 1
        fields.append(header[start : place - 1].strip())
    scale, flag, name = _real(fields[12] or "1"), int(fields[13] or 1), fields[14].upper()
    name = "IN" if name == "INCH" else name
    unit = name if flag == 3 else _UNITS[flag - 1] if 1 <= flag <= len(_UNITS) else ""
    if not _METRES.get(unit) or (_METRES.get(name) and name != unit) or not 0 < scale < np.inf:
        raise InputError(
            f"its units are unknown or contradict each other (flag {flag}, name {name!r}, scale {scale:g}). "
            "Export it in millimetres."
        )
    return _METRES[unit], scale


def _check_entity(number: int, type_: int, entity: Any) -> None:
    if type_ in _POINTS_AND_CURVES or type_ in _NOTES_AND_STYLES:
        return
    if entity is None or not entity.parameters:
        raise InputError(f"entity D{number} (type {type_}) is damaged. Export the file again.")
    if type_ == _GROUP and entity.d["transform"]:
        raise InputError(f"{_name(entity)} is a group with a transformation. Ungroup it, and export again.")


def _sheet(entity: Any, entities: dict[int, Any]) -> Sheet:
    if entity.d["entity_type_number"] == _TRIMMED:
        base = _follow(entity, int(_fields(entity)[1]), _NURBS, entities)
        sheet = _sheet(base, entities)._replace(name=_name(entity))
    else:
        sheet = _nurbs(entity)
    holder, followed = entity, set()
    while pointer := holder.d["transform"]:
        if pointer in followed:
            raise InputError(f"the transformations of {sheet.name} form a loop. Export the file again.")
        followed.add(pointer)
        holder = _follow(entity, pointer, _MATRIX, entities)
        matrix = np.array([_real(field) for field in _fields(holder)[1:13]]).reshape(3, 4)
        sheet = sheet.moved(matrix[:, :3], matrix[:, 3])
    return sheet


def _follow(entity: Any, pointer: int, type_: int, entities: dict[int, Any]) -> Any:
    target = entities.get(pointer)
    if target is None or target.d["entity_type_number"] != type_:
        raise InputError(f"{_name(entity)} points to D{pointer}, which is not of type {type_}. Export again.")
    return target


def _nurbs(entity: Any) -> Sheet:
    numbers = np.array([_real(field) for field in _fields(entity)])
    last_u, last_v, degree_u, degree_v = numbers[1:5].astype(int)
    shape = (last_v + 1, last_u + 1)  # u runs fastest
    sizes = [10, last_u + degree_u + 2, last_v + degree_v + 2, np.prod(shape), 3 * np.prod(shape), 4]
    _, knots_u, knots_v, weights, points, ranges, _ = np.split(numbers, np.cumsum(sizes))
    if len(ranges) < 4:
        raise InputError(f"{_name(entity)} has too few parameters. Export the file again.")
    domain = np.array([knots_u[[degree_u, last_u + 1]], knots_v[[degree_v, last_v + 1]]])
    if (abs(ranges.reshape(2, 2) - domain) > 1e-8 * np.diff(domain)).any():
        raise InputError(f"{_name(entity)} uses only part of its knots' range, so it {TRIMMED}")
    points = points.reshape(*shape, 3).swapaxes(0, 1)
    return Sheet(_name(entity), points, weights.reshape(shape).T, knots_u, knots_v)


def _name(entity: Any) -> str:
    label = f"{entity.d['entity_label']!r}, " if entity.d["entity_label"] else ""
    return f"entity D{entity.sequence_number} ({label}type {entity.d['entity_type_number']})"


def _fields(entity: Any) -> list[str]:
    return [field.strip() for field in entity.parameters[0]]


def _real(field: str) -> float:
    return float(field.upper().replace("D", "E"))
