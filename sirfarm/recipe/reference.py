"""The reference of every key. `python -m sirfarm.recipe.reference` writes it, and the JSON Schema."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, get_args, get_origin

from pydantic.fields import FieldInfo

from sirfarm.recipe.json_schema.document import (
    annotation_of,
    form_of,
    is_table,
    is_union,
    json_schema,
    summary,
    unwrap,
)
from sirfarm.recipe.keys import OneOf, Table, kinds
from sirfarm.recipe.schema import Schema

__all__ = ["generated_files", "json_schema", "markdown"]

_INTRODUCTION = """\
# Keys

Every key of a [recipe](recipe.md). A key marked ◆ may be [drawn](recipe.md#distributions), and limits are in
the unit that ends the key. `python -m sirfarm.recipe.reference` makes this page from the schema.
"""
_HEADER = "| Key | Default | Takes | Meaning |\n|---|---|---|---|"


class _Section(NamedTuple):
    table: type[Table]
    path: str
    listed: bool  # whether the recipe holds an array of these tables
    has_kinds: bool

    @property
    def title(self) -> str:
        return f"`[[{self.path}]]`" if self.listed else f"`[{self.path}]`"

    @property
    def link(self) -> str:
        return f"[{self.title}](#{re.sub(r'[^a-z0-9_]', '', self.path.lower())})"


_Sections = dict[type[Table], _Section]


def markdown() -> str:
    sections: _Sections = {}
    _gather(Schema, "", sections)
    blocks = [_INTRODUCTION.strip(), " · ".join(section.link for section in sections.values())]
    for section in sections.values():
        blocks += _section(section, sections)
    return "\n\n".join(block for block in blocks if block) + "\n"


def generated_files() -> dict[str, str]:
    """The text of each, by its path in a clone."""
    schema = json.dumps(json_schema(), indent=1, ensure_ascii=False)
    return {"docs/keys.md": markdown(), "recipe.schema.json": schema + "\n"}


def _inner(annotation: Any, path: str, listed: bool = False) -> _Section | None:
    """The table that a key holds, if any."""
    annotation, reader = unwrap(annotation)
    if isinstance(reader, OneOf):
        return _Section(reader.family, path, listed, True)
    if is_table(annotation):
        return _Section(annotation, path, listed, False)
    if get_origin(annotation) is list:
        return _inner(get_args(annotation)[0], path, True)
    if get_origin(annotation) is dict:
        return _inner(get_args(annotation)[1], f"{path}.NAME")
    options = get_args(annotation) if is_union(annotation) else ()
    return next(filter(None, (_inner(option, path) for option in options)), None)


def _gather(table: type[Table], prefix: str, sections: _Sections) -> None:
    """Each table once, under the first key that holds it."""
    for key_name, field in table.model_fields.items():
        section = _inner(field.rebuild_annotation(), prefix + key_name)
        if section is not None and section.table not in sections:
            sections[section.table] = section
            members = sorted(kinds(section.table).items()) if section.has_kinds else []
            for member in section.table, *dict(members).values():
                _gather(member, f"{section.path}.", sections)


def _section(section: _Section, sections: _Sections) -> Iterator[str]:
    yield f"## {section.title}"
    shared = _rows(section.table, sections)
    if not section.has_kinds:
        yield _grid(shared)
        return
    members = dict(sorted(kinds(section.table).items()))
    names = ", ".join(f'`"{kind}"`' for kind in members)
    yield f"`kind` is one of {names}." + (" Every kind has these keys:" if shared else "")
    yield _grid(shared)
    for kind, member in members.items():
        yield f"### {section.path.removesuffix('.NAME').rpartition('.')[2]}: `{kind}`"
        yield _escaped(summary(member))
        yield _grid([row for row in _rows(member, sections) if row not in shared])


def _grid(rows: list[str]) -> str:
    return "\n".join([_HEADER, *rows]) if rows else ""


def _rows(table: type[Table], sections: _Sections) -> list[str]:
    """Required keys first."""
    fields = sorted(table.model_fields.items(), key=lambda item: not item[1].is_required())
    return [_row(table, key_name, sections) for key_name, _ in fields if key_name != "kind"]


def _row(table: type[Table], key_name: str, sections: _Sections) -> str:
    field, annotation = table.model_fields[key_name], annotation_of(table, key_name)
    form, inner = form_of(annotation, {}), _inner(annotation, key_name)
    takes = ", or ".join(filter(None, [inner and f"as {sections[inner.table].link}", _escaped(form.words)]))
    cells = f"`{key_name}`{' ◆' * form.drawn}", _default(field), takes, _escaped(field.description or "")
    return f"| {' | '.join(cells)} |"


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    return "" if field.default in (None, {}, []) else f"`{_toml(field.default)}`"


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key_name} = {_toml(entry)}" for key_name, entry in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value)


def _escaped(text: str) -> str:
    return re.sub(r"([|*<])", r"\\\1", text)


if __name__ == "__main__":
    for name, text in generated_files().items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text, encoding="utf-8", newline="\n")
        print(f"Wrote {name}")
