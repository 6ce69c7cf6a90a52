"""A small picture of a store's first sample: its first three labels with pixels, in the last frame."""

from pathlib import Path

import numpy as np
import zarr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

_RANGE_DB = 50
_PANELS = 3
_MAX_BYTES = 34_000


def draw(store: zarr.Group, path: Path) -> None:
    labels = store.attrs["resolved_recipe"]["labels"]
    power = store.attrs["resolved_recipe"]["medium"]["attenuation_power"]
    kinds = {name: label["kind"] for name, label in labels.items()}
    names = [name for name in kinds if "x" in store[f"labels/{name}"]][:_PANELS]
    tracks = [n for n in kinds if kinds[n] == "targets" and store[f"labels/{n}/values"].shape[1] > 1]
    extent = _extent(store[f"labels/{names[0]}"])
    shape, count = (extent[2] - extent[3]) / (extent[1] - extent[0]), len(names) + len(tracks)
    width = min(2.5 / shape, 3.2)
    figure = Figure((0.5 + (width + 0.2) * count, width * shape + 0.75), dpi=100, layout="constrained")
    axes = figure.subplots(1, count, sharex=True, sharey=True, squeeze=False)[0]
    for name, panel in zip(names + tracks, axes, strict=True):
        label = store[f"labels/{name}"]
        note = _tracks(panel, label) if name in tracks else _pixels(panel, label, kinds[name], power)
        panel.set_title(name + note, fontsize=9)
        panel.tick_params(labelsize=8)
    axes[0].set_ylabel("mm", fontsize=8)
    _save(figure, path)


def _extent(label: zarr.Group) -> tuple[float, float, float, float]:
    x, z = (1e3 * label[axis][:] for axis in "xz")
    half_x, half_z = (x[1] - x[0]) / 2, (z[1] - z[0]) / 2
    return x[0] - half_x, x[-1] + half_x, z[-1] + half_z, z[0] - half_z


def _pixels(panel: Axes, label: zarr.Group, kind: str, power: float) -> str:
    values, note = label["values"][0, -1], ""
    if "y" in label:
        values = values[:, :, values.shape[2] // 2]
    if kind in ("classes", "instances"):
        style = {"cmap": "viridis", "vmin": 0, "interpolation": "nearest"}
    elif kind in ("sound-speed", "attenuation"):
        unit = "m/s" if kind == "sound-speed" else "dB/cm/MHz"
        if kind == "attenuation":  # at 1 MHz
            values = values * 1e6**power / 100
        digits = 0 if kind == "sound-speed" else 2
        style, note = {"cmap": "viridis"}, f"\n{values.min():.{digits}f} to {values.max():.{digits}f} {unit}"
    elif kind == "shear-speed":
        style, note = {"cmap": "viridis"}, f"\n{values.min():.1f} to {values.max():.1f} m/s"
    elif kind in ("velocity", "displacement"):
        if kind == "displacement" and abs(values).max() < 1e-4 and len(label["values"][0]) > 2:
            values = label["values"][0, label["values"].shape[1] * 2 // 3]  # a wave, before it has left
        unit, factor = (
            ("m/s", 1) if kind == "velocity" else ("mm", 1e3) if abs(values).max() >= 1e-4 else ("µm", 1e6)
        )
        values = values[..., 2] * factor
        most = np.nanmax(abs(values))
        style = {"cmap": "RdBu", "vmin": -most, "vmax": most}
        note = f" in z, ±{most:.2f} {unit}"
    else:
        if np.iscomplexobj(values):
            values = 20 * np.log10(np.maximum(abs(values), 1e-30))
        # A scanner lets walls and calcium saturate, so that the tissue stays grey.
        top = min(np.nanpercentile(values[np.isfinite(values)], [99.9, 85]) + np.array([3, 20]))
        values = np.fmax(values, top - _RANGE_DB)
        style = {"cmap": "gray", "vmin": top - _RANGE_DB, "vmax": top}
    panel.imshow(values, extent=_extent(label), **style)
    return note


def _tracks(panel: Axes, label: zarr.Group) -> str:
    x, _, z = 1e3 * label["values"][0].reshape(-1, 3).T
    panel.plot(x, z, ".", markersize=0.6, scalex=False, scaley=False)
    panel.set_aspect("equal")
    return ", in all frames"


def _save(figure: Figure, path: Path) -> None:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    for quality in range(90, 20, -5):
        picture.save(path, quality=quality, optimize=True)
        if path.stat().st_size <= _MAX_BYTES:
            break
