"""A small recipe as a dictionary, and the means to change it and write it as TOML."""

import copy
import json

SPECKLE = {"kind": "speckle", "density_per_mm3": 2}
LESIONS = {
    "kind": "ellipsoid",
    "count": {"integers": [1, 3]},
    "radius_mm": {"uniform": [1, 3]},
    "echogenicity_db": {"uniform": [-40, 20]},
}
BASE = {
    "dataset": {"samples": 4, "seed": 7},
    "probe": {"kind": "linear", "elements": 4, "pitch_mm": 0.3, "width_mm": 0.27, "height_mm": 5},
    "pulse": {"kind": "gaussian", "center_frequency_mhz": 5, "bandwidth": 0.7},
    "medium": {"sound_speed_m_s": {"uniform": [1480, 1600]}},
    "acquisition": {"start_us": 0},
    "sequences": {"input": {"kind": "plane", "angles_deg": [-8, 0, 8]}},
    "phantom": {"x_mm": [-5, 5], "y_mm": [-1, 1], "z_mm": [5, 20], "parts": [SPECKLE, LESIONS]},
    "labels": {"map": {"kind": "echogenicity", "pixel_mm": 0.5}},
}


def changed(changes, base=BASE):
    """A copy with each dotted key set to its value, or removed for None."""
    document = copy.deepcopy(base)
    for path, value in changes.items():
        *steps, last = (int(step) if step.isdigit() else step for step in path.split("."))
        table = document
        for step in steps:
            table = table[step]
        if value is None:
            del table[last]
        else:
            table[last] = copy.deepcopy(value)
    return document


def only(*parts):
    """The changes that leave these parts alone, with no box."""
    return {"phantom": {"parts": list(parts)}, "labels": None}


def to_toml(document):
    return "".join(f"{_inline(key)} = {_inline(value)}\n" for key, value in document.items())


def _inline(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_inline(key)} = {_inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
