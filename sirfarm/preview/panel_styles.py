"""The panels of a preview: what each shows and in which colours. Lengths come in metres and show in mm."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

_MM_PER_METRE = 1e3
DYNAMIC_RANGE = 60.0  # dB

Ends = tuple[float, float]
Axes = Mapping[str, np.ndarray]  # the centres of the pixels along each axis, in the array's order

_ARROWS = 14  # along the longer side
_MAX_DOTS = 20_000
_VECTOR_UNITS = {"m": (("mm", 1e3), ("µm", 1e6)), "m/s": (("m/s", 1.0), ("mm/s", 1e3))}


@dataclass(frozen=True)
class Scale:
    """A colour bar. With `levels`, each of those whole numbers has a colour of its own."""

    label: str
    colors: str = "gray"
    ends: Ends = (0.0, 1.0)
    levels: np.ndarray | None = None
    factor: float = 1.0  # from the stored values to those shown


@dataclass(frozen=True)
class Panel:
    """One plot, in the units of its axes' labels. The second axis points down."""

    title: str
    labels: tuple[str, str]
    across: Ends
    down: Ends
    scale: Scale | None = None
    image: np.ndarray | None = None  # fills the panel; NaN where there is nothing to show
    dots: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))  # across, down, value on the scale
    rings: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    arrows: np.ndarray = field(default_factory=lambda: np.empty((0, 4)))  # middle and length
    to_scale: bool = True


def decibels(magnitude: np.ndarray, reference: float | None = None) -> np.ndarray:
    """Over a reference, which by default is the peak. Silence is -inf."""
    reference = reference or np.max(magnitude, where=np.isfinite(magnitude), initial=0)
    with np.errstate(divide="ignore"):
        return np.asarray(20 * np.log10(magnitude / (reference or 1)))


def channel_panel(title: str, envelope: np.ndarray, times: np.ndarray, receivers: str) -> Panel:
    """The envelope (time, receiver) of one transmit."""
    scale = Scale("envelope (dB)", "magma", (-DYNAMIC_RANGE, 0))
    across, down = (-0.5, envelope.shape[1] - 0.5), _edges(times * 1e6)
    return Panel(title, (receivers, "time (µs)"), across, down, scale, decibels(envelope), to_scale=False)


def brightness_scale(levels: np.ndarray) -> Scale:
    """For echogenicity. Plain speckle, at 0 dB, shows as grey, and black is kept for what is anechoic."""
    finite = levels[np.isfinite(levels)]
    low, high = max(finite.min(initial=-15) - 4, -DYNAMIC_RANGE), finite.max(initial=10)
    return Scale("echogenicity (dB)", "bone", (5 * np.floor(low / 5), 5 * np.ceil(high / 5)))


def image_scale(levels: np.ndarray) -> Scale:
    """For a B-mode in dB: 50 to 60 dB that hold the peak, and show speckle near the middle grey."""
    finite = levels[np.isfinite(levels)]
    if not finite.size:
        return Scale("level (dB)", "gray", (-DYNAMIC_RANGE, 0))
    peak = float(finite.max())
    speckle = float(np.median(finite[finite > peak - DYNAMIC_RANGE]))
    top = max(peak, speckle + 20)
    return Scale("level (dB)", "gray", (max(speckle - 30, top - DYNAMIC_RANGE), top))


def quantity_scale(quantity: str, units: str, values: np.ndarray) -> Scale:
    """For any other map: the range of its values, widened if they are all the same."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    spare = 0.0 if high > low else 0.01 * abs(high) or 1.0
    return Scale(f"{quantity} ({units})" if units else quantity, "viridis", (low - spare, high + spare))


def mask_scale(label: str, mask: np.ndarray) -> Scale:
    return Scale(label, levels=np.union1d(mask, [0]))


def map_panels(title: str, values: np.ndarray, axes: Axes, scale: Scale) -> list[Panel]:
    """A plane, or two cuts through the middle of a volume."""
    return [_plane(title + note, cut, plane, scale) for note, cut, plane in _cuts(values, axes)]


def vector_panels(title: str, vectors: np.ndarray, axes: Axes, quantity: str, units: str) -> list[Panel]:
    """The length of each vector as a colour, and arrows for its part within the plane."""
    longest = float(np.nan_to_num(np.linalg.norm(vectors, axis=-1)).max())
    large, small = _VECTOR_UNITS[units]
    unit, factor = small if 0 < longest * large[1] < 0.1 else large
    scale = Scale(f"{quantity} ({unit})", "viridis", (0, longest * factor or 1), factor=factor)
    panels = []
    for note, cut, plane in _cuts(vectors, axes):
        panel = _plane(title + note, np.linalg.norm(cut, axis=-1) * factor, plane, scale)
        panels.append(replace(panel, arrows=_arrows(cut / (longest or 1), plane)))
    return panels


def point_panel(title: str, rows: np.ndarray, view: Mapping[str, Ends], across: str) -> Panel:
    """Targets (x, y, z) as rings, or scatterers (x, y, z, amplitude) as dots, seen along the third axis."""
    places = projected(rows, across)
    sides = [
        (
            places[:, n].min(initial=view[name][0] * _MM_PER_METRE),
            places[:, n].max(initial=view[name][1] * _MM_PER_METRE),
        )
        for n, name in enumerate((across, "z"))
    ]
    panel = Panel(title, (f"{across} (mm)", "z (mm)"), sides[0], sides[1])
    if rows.shape[1] == 3:
        return replace(panel, rings=places)
    dots = np.column_stack([places, decibels(np.abs(rows[:, 3]))])[:: len(rows) // _MAX_DOTS + 1]
    scale = Scale("amplitude (dB)", "cividis", (-40, 0))
    return replace(panel, dots=dots[np.argsort(dots[:, 2])], scale=scale)


def projected(points: np.ndarray, across: str) -> np.ndarray:
    return points[:, ["xyz".index(across), 2]] * _MM_PER_METRE


def cut_note(axis: str, place: float) -> str:
    """The second line of a title."""
    return f"\n{axis} = {round(place * _MM_PER_METRE, 2) + 0.0:g} mm"


def _cuts(values: np.ndarray, axes: Axes) -> list[tuple[str, np.ndarray, Axes]]:
    if len(axes) == 2:
        return [("", values, axes)]
    cuts: list[tuple[str, np.ndarray, Axes]] = []
    for kept, cut in ("xy", "yx"):
        middle = len(axes[cut]) // 2
        note = cut_note(cut, axes[cut][middle])
        cuts.append((note, values.take(middle, list(axes).index(cut)), {"z": axes["z"], kept: axes[kept]}))
    return cuts


def _plane(title: str, image: np.ndarray, axes: Axes, scale: Scale) -> Panel:
    down, across = axes
    labels = f"{across} (mm)", f"{down} (mm)"
    return Panel(
        title, labels, _edges(axes[across] * _MM_PER_METRE), _edges(axes[down] * _MM_PER_METRE), scale, image
    )


def _edges(centers: np.ndarray) -> Ends:
    half = (centers[1] - centers[0]) / 2 if len(centers) > 1 else 0.5
    return round(float(centers[0] - half), 9), round(float(centers[-1] + half), 9)


def _arrows(vectors: np.ndarray, axes: Axes) -> np.ndarray:
    """The longest vector in each cell of a coarse grid, so that none misses a thin vessel."""
    down, across = (centers * _MM_PER_METRE for centers in axes.values())
    spacing = max(np.ptp(down), np.ptp(across)) / (_ARROWS - 1e-6) or 1.0
    vectors = np.nan_to_num(vectors[..., ["xyz".index(name) for name in reversed(list(axes))]]).reshape(-1, 2)
    places = np.stack(np.meshgrid(across, down), axis=-1).reshape(-1, 2)
    cells, offsets = np.divmod((places - places[0]) / spacing, 1)
    lengths = np.linalg.norm(vectors, axis=1)
    merit = lengths - 0.5 * np.linalg.norm(offsets - 0.5, axis=1)  # a smooth field keeps to the grid
    order = np.flatnonzero(lengths > 0.03)
    order = order[np.argsort(-merit[order], kind="stable")]
    chosen = order[np.unique((cells @ [1, _ARROWS])[order], return_index=True)[1]]
    return np.column_stack([places[chosen], 0.9 * spacing * vectors[chosen]])
