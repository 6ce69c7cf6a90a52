"""From a CAD file of any format to checked surfaces."""

import os
from pathlib import Path

from sirfarm.errors import InputError
from sirfarm.model.cad.common import Sheet
from sirfarm.model.cad.iges import read_iges
from sirfarm.model.cad.json_surfaces import read_json
from sirfarm.model.cad.open_cascade import read_step
from sirfarm.model.cad.rhino import read_rhino
from sirfarm.model.layouts import MAX_ELEMENTS
from sirfarm.model.surface import Surface

_READERS = {
    ".json": read_json,
    ".3dm": read_rhino,
    ".igs": read_iges,
    ".iges": read_iges,
    ".stp": read_step,
    ".step": read_step,
}
_MAX_BYTES = 64 * 2**20
_MAX_CONTROL_POINTS = 200_000


def read_surfaces(file: str | os.PathLike[str]) -> list[tuple[str, Surface]]:
    """The file's surfaces in its own order and in metres, each with the name that a message calls it by."""
    path = Path(file)
    try:
        return [(f"{path}: {sheet.name}", sheet.surface()) for sheet in _sheets(path)]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _sheets(path: Path) -> list[Sheet]:
    if path.suffix.lower() not in _READERS:
        raise InputError(f"this format cannot be read. Export the surfaces as {', '.join(_READERS)}.")
    try:
        if not path.is_file():
            raise InputError("there is no such file. Check the path.")
        if not 0 < path.stat().st_size <= _MAX_BYTES:
            raise InputError("the file is empty, or over the limit of 64 MiB. Export the elements alone.")
        sheets = _READERS[path.suffix.lower()](path.read_bytes())
    except InputError:
        raise
    except Exception as error:  # the libraries answer a damaged file with errors of many types
        raise InputError(f"the file cannot be read ({str(error)[:200]}). Export it again.") from None
    if not 1 <= len(sheets) <= MAX_ELEMENTS:
        raise InputError(f"it holds {len(sheets):,} surfaces, but a probe has 1 to {MAX_ELEMENTS:,}.")
    if sum(sheet.control_points.size for sheet in sheets) > 3 * _MAX_CONTROL_POINTS:
        raise InputError(f"it holds over {_MAX_CONTROL_POINTS:,} control points. Simplify the surfaces.")
    return sheets
