"""Commercial probes, by name. docs/probes.md gives each one's source, and marks the estimates."""

import difflib
from typing import Any, NamedTuple

from sirfarm.errors import InputError


class Preset(NamedTuple):
    """In the units of a data sheet, so that a recipe gets the very numbers that its author would type."""

    kind: str
    counts: dict[str, Any]
    lengths_mm: dict[str, float]
    center_frequency_mhz: float
    bandwidth: float

    def arguments(self) -> dict[str, Any]:
        """For the class method of `Probe` that makes this kind."""
        return self.counts | {name: length * 1e-3 for name, length in self.lengths_mm.items()}


def _row(elements: int, *lengths: float, mhz: float, bandwidth: float) -> Preset:
    named = dict(zip(("pitch", "width", "height", "elevation_focus", "radius"), lengths, strict=False))
    return Preset("convex" if "radius" in named else "linear", {"elements": elements}, named, mhz, bandwidth)


_VERMON = {"elements": [32, 32], "gaps_y": [8, 16, 24]}, {"pitch": 0.3, "width": 0.275}

PRESETS = {
    "L11-4v": _row(128, 0.3, 0.27, 5, 20, mhz=7.24, bandwidth=0.94),
    "L11-5v": _row(128, 0.3, 0.27, 5, 18, mhz=7.6, bandwidth=0.77),
    "L12-3v": _row(192, 0.2, 0.17, 5, 20, mhz=7.54, bandwidth=0.93),
    "L7-4": _row(128, 0.298, 0.25, 7.5, 25, mhz=5.208, bandwidth=0.576),
    "9L-D": _row(192, 0.23, 0.207, 6, 28, mhz=5.3, bandwidth=0.75),
    "L22-14v": _row(128, 0.1, 0.08, 1.5, 8, mhz=18, bandwidth=0.444),
    "C5-2v": _row(128, 0.508, 0.46, 13.5, 60, 49.57, mhz=3.57, bandwidth=0.79),
    "P4-2v": _row(64, 0.3, 0.25, 14, 60, mhz=2.72, bandwidth=0.74),
    "Vermon-3MHz": Preset("matrix", *_VERMON, 3.47, 0.6),
    "Vermon-8MHz": Preset("matrix", *_VERMON, 7.81, 0.6),
    "RC6gV": Preset("row-column", {"elements": [128, 128]}, {"pitch": 0.2, "width": 0.175}, 6, 1),
}
_BY_LOWER_CASE = {name.lower(): name for name in PRESETS}


def find_preset(name: Any) -> Preset:
    """The preset of that name, in any letter case."""
    wanted = str(name)[:70].strip().lower()
    if wanted in _BY_LOWER_CASE:
        return PRESETS[_BY_LOWER_CASE[wanted]]
    nearest = difflib.get_close_matches(wanted, _BY_LOWER_CASE, n=1, cutoff=0.5)
    guess = f" Did you mean {_BY_LOWER_CASE[nearest[0]]}?" if nearest else ""
    raise InputError(f"There is no preset {str(name)[:70]!r}.{guess} The presets are {', '.join(PRESETS)}.")
