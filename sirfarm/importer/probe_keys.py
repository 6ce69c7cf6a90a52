"""The `[probe]` table whose elements lie where a file's do."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from sirfarm.errors import InputError
from sirfarm.importer.settings import Settings
from sirfarm.model.checks import Array
from sirfarm.model.presets import PRESETS, Preset
from sirfarm.model.probe import Probe
from sirfarm.recipe.keys import OneOf
from sirfarm.recipe.probes import ProbeTable
from sirfarm.recipe.units import MM

Keys = dict[str, Any]

_SAME = 0.01  # of a wavelength
_FILL = 0.9  # an element's width over the pitch, if it is unknown
_HEIGHT = 16  # wavelengths, if it is unknown


def rounded(values: Any, digits: int = 7) -> Any:
    """As plain numbers, without the noise of float32."""
    array = np.asarray(values, float)
    return np.reshape([float(f"{value:.{digits}g}") + 0.0 for value in array.flat], array.shape).tolist()


def matching_preset(settings: Settings) -> Preset | None:
    """The preset that the file names, as "L11-5v" or "verasonics_l11_5v"."""
    letters = re.sub(r"^verasonics|[\W_]", "", settings.probe_name.lower())
    return next(
        (preset for name, preset in PRESETS.items() if name.lower().replace("-", "") == letters), None
    )


def probe_keys(settings: Settings, wavelength: float) -> tuple[Keys, Probe]:
    """The table, and the probe that it gives. Assumptions are added to the notes."""
    centers, notes = settings.centers, settings.notes
    pitch = float(np.median(KDTree(centers).query(centers, 2)[0][:, 1])) if len(centers) > 1 else None
    sizes = _sizes(settings, pitch, wavelength)
    for keys in _regular_arrays(centers / MM, sizes):
        with suppress(InputError, ValueError):
            probe = _build(keys)
            shift = np.mean(centers - probe.centers, 0)
            turned = settings.normals is not None and abs(settings.normals - probe.normals).max() > 0.01
            if abs(centers - shift - probe.centers).max() < _SAME * wavelength and not turned:
                if abs(shift).max() > _SAME * wavelength:
                    notes.append(
                        f"The probe is moved by {rounded(-shift.round(9) / MM, 4)} mm, to centre it."
                    )
                return keys, probe
    surface = {"kind": "rectangle", "width_mm": sizes["width_mm"], "height_mm": sizes["height_mm"]}
    if "elevation_focus_mm" in sizes:
        surface |= {"kind": "cylindrical-shell", "radius_mm": sizes["elevation_focus_mm"]}
    surface["centers_mm"] = rounded(centers / MM)
    if settings.normals is None:
        notes.append("The file gives no element directions. All face +z.")
    elif abs(settings.normals[:, 2] - 1).max() > 1e-12:
        surface["normals"] = rounded(settings.normals.round(9))
    keys = {"kind": "custom", "surfaces": [surface]}
    return keys, _build(keys)


def _build(keys: Keys) -> Probe:
    table = OneOf(ProbeTable).read(keys, "probe", Path())
    assert isinstance(table, ProbeTable)
    return table.build()


def _sizes(settings: Settings, pitch: float | None, wavelength: float) -> Keys:
    preset, notes = matching_preset(settings), settings.notes
    known = {"width": settings.width, "height": settings.height, "elevation_focus": settings.elevation_focus}
    sizes = {name: size / MM for name, size in known.items() if size}
    if preset and pitch and abs(preset.lengths_mm["pitch"] * MM / pitch - 1) < 0.02:
        filled = {
            name: size for name, size in preset.lengths_mm.items() if name in known.keys() - sizes.keys()
        }
        if filled:
            names = ", ".join(filled).replace("_", " ")
            notes.append(f"The file gives no element {names}. The preset of this probe's name fills the gap.")
        sizes |= filled
    if "width" not in sizes:
        sizes["width"] = rounded((_FILL * pitch if pitch else _HEIGHT * wavelength) / MM, 3)
        notes.append(f"The file gives no element width. {sizes['width']:g} mm is assumed.")
    is_row = pitch is not None and np.ptp(settings.centers[:, 1]) < _SAME * wavelength
    if "height" not in sizes:
        sizes["height"] = rounded(_HEIGHT * wavelength / MM, 2) if is_row else sizes["width"]
        if not _crossed(settings.centers / MM):
            notes.append(f"The file gives no element height. {sizes['height']:g} mm is assumed.")
    if is_row and "elevation_focus" not in sizes:
        notes.append("The file gives no elevation focus. The elements are flat: add elevation_focus_mm.")
    return {f"{name}_mm": rounded(sizes[name], 6) for name in known if name in sizes}


def _crossed(centers: Array) -> int:
    """For a row-column array, the number of strips side by side along x. Otherwise 0."""
    on_x, on_y = (abs(centers[:, axis]) < 1e-6 for axis in (1, 0))
    count = int(on_x.argmin())
    return count if count > 1 and len(centers) - count > 1 and on_y[count:].all() else 0


def _regular_arrays(centers: Array, sizes: Keys) -> Iterator[Keys]:
    """Guesses from centres in mm, which the caller verifies."""
    count = len(centers)
    if count < 2:
        return
    step = float(np.linalg.norm(np.diff(centers, axis=0), axis=1).mean())

    def row(pitch: float) -> Keys:
        pitch = rounded(pitch, 6)
        overlap = 1 < sizes["width_mm"] / pitch < 1.01  # a width equal to the pitch, but for rounding
        return {"elements": count, "pitch_mm": pitch} | sizes | ({"width_mm": pitch} if overlap else {})

    yield {"kind": "linear"} | row(step)
    plane = centers[:, ::2] - centers[:, ::2].mean(0)
    middle = np.linalg.lstsq(np.c_[2 * plane, np.ones(count)], (plane**2).sum(1))[0][:2]
    if 2 * (radius := float(np.linalg.norm(plane - middle, axis=1).mean())) > step:
        arc = 2 * radius * np.arcsin(step / 2 / radius)
        yield {"kind": "convex"} | row(arc) | {"radius_mm": rounded(radius, 6)}
    if columns := _crossed(centers):
        pitch = rounded(np.ptp(centers[:columns, 0]) / (columns - 1), 6)
        strips = {"elements": [columns, count - columns], "pitch_mm": pitch, "width_mm": sizes["width_mm"]}
        yield (
            {"kind": "row-column"}
            | strips
            | ({"height_mm": sizes["height_mm"]} if sizes["height_mm"] > pitch else {})
        )
    axes = [np.unique(centers[:, axis].round(4)) for axis in (0, 1)]
    if min(map(len, axes)) > 1 and len(axes[0]) * len(axes[1]) == count:
        keys: Keys = {"kind": "matrix", "elements": [len(axis) for axis in axes], "pitch_mm": []}
        for name, axis, places in zip("xy", axes, centers.T, strict=False):
            steps = np.rint(np.diff(axis) / np.diff(axis).min()).astype(int)
            keys["pitch_mm"].append(rounded(np.ptp(places) / steps.sum(), 6))
            if 1 < steps.max() < 100:
                keys[f"gaps_{name}"] = np.repeat(np.arange(1, len(axis)), steps - 1).tolist()
        yield keys | {"width_mm": sizes["width_mm"], "height_mm": sizes["height_mm"]}
