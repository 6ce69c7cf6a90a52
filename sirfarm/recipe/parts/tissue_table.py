"""The table that says which tissue each label of a map is."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from pydantic import ValidationError, model_validator

from sirfarm.errors import InputError
from sirfarm.recipe.distributions import Constant
from sirfarm.recipe.identity import resolve
from sirfarm.recipe.io.csv_tables import read_named_columns
from sirfarm.recipe.io.label_maps import HIGHEST_LABEL
from sirfarm.recipe.io.paths import locate
from sirfarm.recipe.key_errors import Refusal, explain, shown
from sirfarm.recipe.keys import Drawn, Fixed, Reader, Table, key
from sirfarm.recipe.parts.base import ECHOGENICITY
from sirfarm.recipe.parts.materials import MATERIAL_KEYS, MaterialTable
from sirfarm.recipe.values import Limits, Value

_T = TypeVar("_T", bound=Table)
_MAX_TISSUES = 4096
_MAX_CELLS = 2**20
_EXAMPLE = '[{ label = 1, name = "liver", echogenicity_db = 0 }]'


class _Properties(MaterialTable):
    echogenicity_db: Annotated[Value | None, Drawn(ECHOGENICITY)] = key(
        "the echogenicity, relative to the background; -inf is anechoic. Default: unchanged", None
    )
    class_id: Annotated[Value | None, Drawn(Limits(0, 255, whole=True))] = key(
        "the class in masks. Default: the label", None
    )

    @model_validator(mode="after")
    def _check_effect(self) -> Self:
        self.require_effect(self.echogenicity_db)
        return self


class TissueFileTable(Table):
    """A CSV file with a row per tissue."""

    path: str = key("the file")
    properties: bool = key(f"whether to read the columns {', '.join(MATERIAL_KEYS)}", False)


class TissueTable(_Properties):
    """One label of a map."""

    label: Annotated[int, Fixed(Limits(0, HIGHEST_LABEL, whole=True))] = key("the number in the map")
    name: str | None = key("a name, for the reader of the recipe", None)


class DefaultTissueTable(_Properties):
    """The tissue of the labels that are not listed. Each label draws its own values."""

    def for_labels(self, labels: set[int]) -> list[TissueTable]:
        if len(labels) > _MAX_TISSUES:
            raise Refusal(
                f"would apply to {len(labels):,} labels, and the limit is {_MAX_TISSUES:,}. "
                "Check that the file holds labels, not intensities."
            )
        if self.class_id is None and max(labels, default=0) > 255:
            raise Refusal(f"applies to the label {max(labels)}, and classes end at 255. Give it a class_id.")
        return [TissueTable.model_construct(label=label, **dict(self)) for label in sorted(labels)]


@dataclass(frozen=True, kw_only=True)
class Tissues(Value):
    """Tissues in order of label. Their names, their order and the form of their table change no data."""

    rows: tuple[TissueTable, ...]


class ReadTissues(Reader):
    """A list of tissues, or the path of a CSV file with a row for each."""

    def read(self, raw: Any, key_name: str, folder: Path) -> Tissues:
        if isinstance(raw, str) or (isinstance(raw, dict) and "path" in raw):
            file = _validated(TissueFileTable, raw if isinstance(raw, dict) else {"path": raw}, "")
            tissues = _read_file(locate(folder, file.path), file.properties)
        elif isinstance(raw, list) and all(isinstance(entry, dict) for entry in raw):
            _check_count(len(raw))
            tissues = [_validated(TissueTable, entry, f"[{index}].") for index, entry in enumerate(raw)]
        else:
            raise Refusal(f"is {shown(raw)}, but must be the path of a CSV file, or a list: {_EXAMPLE}.")
        rows = tuple(sorted(tissues, key=lambda tissue: tissue.label))
        for index, tissue in enumerate(rows):
            if index and tissue.label == rows[index - 1].label:
                raise Refusal(f"has the label {tissue.label} twice. Keep one of them.")
            if tissue.class_id is None and tissue.label > 255:
                raise Refusal(f"has the label {tissue.label}, and classes end at 255. Give it a class_id.")
        facts = [_facts(tissue) for tissue in rows]
        digest = f"sha256:{hashlib.sha256(json.dumps(facts).encode()).hexdigest()}"
        return Tissues(key_name, Constant(np.array(0.0)), resolve(tissues), digest, rows=rows)


def _check_count(count: int) -> None:
    if not 1 <= count <= _MAX_TISSUES:
        raise Refusal(f"has {count:,} tissues. Give from 1 to {_MAX_TISSUES:,}.")


def _facts(tissue: TissueTable) -> list[Any]:
    """What decides the data. Keys that are not given add nothing, so that older stores resume."""
    level = tissue.echogenicity_db and tissue.echogenicity_db.given
    properties = [(value.key, value.given) for value in tissue.material_values]
    if tissue.boundary is not None:
        properties.append(("boundary", resolve(tissue.boundary)))
    return [tissue.label, level, tissue.class_id.given if tissue.class_id else tissue.label, *properties]


def _validated(table: type[_T], raw: dict[str, Any], place: str) -> _T:
    try:
        return table.model_validate(raw)
    except ValidationError as error:
        key_name, _, predicate = explain(error)[0].partition(" ")
        raise Refusal(predicate, place + key_name) from None


def _read_file(path: Path, properties: bool) -> list[TissueTable]:
    required, optional = ("label", "echogenicity_db"), ("class_id", "class")
    if properties:
        names, table = read_named_columns(
            path, required[:1], (required[1], *optional, *MATERIAL_KEYS), _MAX_CELLS
        )
        if not set(names) & set(MATERIAL_KEYS):
            raise InputError(f"{path} has none of the columns {', '.join(MATERIAL_KEYS)}. Add or rename one.")
    else:
        names, table = read_named_columns(path, required, optional, _MAX_CELLS)
    if set(optional) <= set(names):
        raise InputError(f"{path} has the columns class_id and class. Remove or rename one.")
    _check_count(len(table))
    names, tissues = ["class_id" if name == "class" else name for name in names], []
    for row in table.tolist():
        try:
            tissues.append(_validated(TissueTable, dict(zip(names, row, strict=True)), ""))
        except Refusal as refusal:
            raise InputError(f"{path}, in the row of label {row[0]:g}: {refusal}") from None
    return tissues
