"""STEP and IGES files through Open CASCADE, in a process of its own, since a damaged file can crash it."""

import json
import re
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from sirfarm.errors import InputError
from sirfarm.model.cad.common import TRIMMED, Sheet, missing
from sirfarm.model.layouts import rotations_toward
from sirfarm.model.surface import Surface

_SCRIPT = Path(__file__).with_name("open_cascade_faces.py")
_SECONDS = 300
_MM = 1e-3
_AREA_TOLERANCE = 1e-3
_STEP_FACE = re.compile(rb"=\s*(ADVANCED_FACE|FACE_SURFACE)\s*\(")


def read_step(data: bytes) -> list[Sheet]:
    encoding = json.detect_encoding(data)
    text = (
        data.removeprefix(b"\xef\xbb\xbf") if encoding.startswith("utf-8") else data.decode(encoding).encode()
    )
    if b"ISO-10303-21" not in text[:4096]:
        raise InputError("this is not a STEP file, which begins with ISO-10303-21. Export it again.")
    if b"END-ISO-10303-21" not in text[-4096:]:
        raise InputError("the file is cut short. Export it again.")
    if b"LENGTH_UNIT" not in text:
        raise InputError("the file names no unit of length. Export it in millimetres.")
    return read_faces(text.strip(b"\x1a \r\n") + b"\n", "step", len(_STEP_FACE.findall(text)))


def read_faces(data: bytes, kind: str, expected: int) -> list[Sheet]:
    """One sheet per face. Open CASCADE skips what it cannot read, so at least `expected` must arrive."""
    if find_spec("OCP") is None:
        raise missing("Open CASCADE")
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder) / f"probe.{kind}", Path(folder) / "faces.json"
        source.write_bytes(data)
        command = [sys.executable, "-P", str(_SCRIPT), str(source), str(target)]
        try:
            child = subprocess.run(
                command, capture_output=True, text=True, errors="replace", timeout=_SECONDS
            )
        except subprocess.TimeoutExpired:
            raise InputError(f"reading it takes over {_SECONDS} s. Export the elements alone.") from None
        if library := re.search(r"ImportError: (.*)", child.stderr):
            raise InputError(
                f"Open CASCADE does not load ({library[1]}). On Linux it needs libGL: apt install libgl1."
            )
        if not target.exists():
            raise InputError("Open CASCADE cannot read it, so it may be damaged. Export it again.")
        found = json.loads(target.read_text())
    if found["solids"]:
        raise InputError(
            "it holds a solid, of which it is unclear which faces radiate. Export those faces alone as "
            "surfaces, one per element."
        )
    if len(found["faces"]) < expected:
        raise InputError(f"only {len(found['faces'])} of its {expected} faces can be read. Export it again.")
    return [_sheet(f"face {number}", face) for number, face in enumerate(found["faces"], 1)]


def _sheet(name: str, face: dict[str, Any]) -> Sheet:
    if "ring" in face:
        ring = Surface.ring(*face["ring"])
        sheet = Sheet(name, ring.control_points, ring.weights, ring.knots_u, ring.knots_v)
        sheet = sheet.moved(rotations_toward(face["axis"])[0], np.array(face["apex"]))
    elif "points" in face:
        points, weights, u, v = (np.array(face[part], float) for part in ("points", "weights", "u", "v"))
        sheet = Sheet(name, points, weights, u, v)
    else:
        raise InputError(f"{name} {TRIMMED}")
    sheet = sheet.scaled(_MM)
    surface = sheet.surface()
    if abs(surface.area / _MM**2 / face["area"] - 1) > _AREA_TOLERANCE:
        raise InputError(f"{name} {TRIMMED}")
    nearest = np.linalg.norm(surface._nodes.points / _MM - face["place"], axis=1).argmin()
    return sheet._replace(flipped=bool(surface._nodes.normals[nearest] @ face["normal"] < 0))
