"""Panels drawn as a sheet or as thumbnails, by matplotlib, which needs no display here."""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_hex
from matplotlib.figure import Figure

from sirfarm.preview.panel_styles import Panel, Scale

_INK, _FAINT, _GROUND, _RING = "#1c2330", "#5d6675", "#14171f", "#ffb000"
_STYLE = {
    "text.parse_math": False,  # names are the user's, and may hold a $
    "font.size": 9,
    "text.color": _INK,
    "axes.titlesize": 10,
    "axes.facecolor": _GROUND,
    "axes.linewidth": 0.6,
    **dict.fromkeys(("axes.edgecolor", "axes.labelcolor", "xtick.color", "ytick.color"), _FAINT),
}
_DPI = 120
# In inches: the longer side of a plot, the room around it for its text and colour bar, and the heading.
_SIDE, _LEFT, _RIGHT, _ABOVE, _BELOW, _HEADING = 3.2, 0.75, 0.95, 0.6, 0.55, 0.75
_LETTER = 0.1  # inches, in the title of a panel
_MAX_TICKS = 12
_MAX_PIXELS = 50e6  # of a sheet; a larger one has a lower resolution
_THUMBNAIL_PIXELS = 256  # along the longer side


def draw_sheet(title: str, subtitle: str, samples: Sequence[Sequence[Panel]], file_format: str) -> bytes:
    """The file of a sheet under a heading: one sample's panels in a grid, or a row per sample."""
    panels = [panel for row in samples for panel in row]
    columns = _columns(len(panels)) if len(samples) == 1 else max(map(len, samples))
    sizes = _sizes(panels)
    width = _LEFT + max(size[0] for size in sizes) + _RIGHT
    heights = [max(size[1] for size in sizes[n : n + columns]) for n in range(0, len(sizes), columns)]
    tops = _HEADING + np.cumsum([0, *(_ABOVE + height + _BELOW for height in heights)])
    heading = _shortened(title, (columns * width - _LEFT) / (2 * _LETTER))
    with _styled():
        figure = Figure((columns * width, tops[-1] + 0.1))
        inches, page = figure.dpi_scale_trans, figure.get_figheight()
        figure.text(_LEFT, page - 0.42, heading, size=16, weight="bold", transform=inches)
        figure.text(_LEFT, page - 0.67, subtitle, size=10, color=_FAINT, transform=inches)
        for number, (panel, (wide, high)) in enumerate(zip(panels, sizes, strict=True)):
            row, column = divmod(number, columns)
            left, top = column * width + _LEFT, tops[row] + _ABOVE
            axes = _place(figure, left, top, wide, high)
            _plot(axes, panel)
            lines = (_shortened(line, (width - _LEFT) / _LETTER) for line in panel.title.split("\n"))
            axes.set_title("\n".join(lines), loc="left")
            axes.set(xlabel=panel.labels[0], ylabel=panel.labels[1])
            axes.locator_params(steps=[1, 2, 5, 10])
            if panel.scale is not None:
                _color_bar(_place(figure, left + wide + 0.1, top, 0.12, max(high, 1.0)), panel.scale)
        dpi = min(_DPI, math.sqrt(_MAX_PIXELS / figure.get_size_inches().prod()))
        return _file(figure, file_format, dpi)


def draw_thumbnails(panels: Sequence[Panel], file_format: str) -> list[bytes]:
    """The file of each panel's plot alone. They share one set of axes, which are slow to make."""
    files = []
    with _styled():
        figure = Figure(facecolor=_GROUND)
        axes = figure.add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        for panel in panels:
            figure.set_size_inches(_sizes([panel])[0])
            _plot(axes, panel)
            files.append(_file(figure, file_format, _THUMBNAIL_PIXELS / _SIDE))
            for artist in (*axes.images, *axes.collections):
                artist.remove()
    return files


def scale_colors(scale: Scale) -> list[str]:
    """The colour of each level, or colours at equal steps between the ends."""
    if scale.levels is not None:
        return [class_color(level) for level in scale.levels.tolist()]
    return [to_hex(color) for color in matplotlib.colormaps[scale.colors](np.linspace(0, 1, 9))]


def class_color(number: int) -> str:
    """A number keeps its colour from sample to sample. The palette's ten dark colours come first."""
    shade, hue = divmod((number - 1) % 20, 10)
    return to_hex(matplotlib.colormaps["tab20"](2 * hue + shade)) if number else _GROUND


@contextmanager
def _styled() -> Iterator[None]:
    """Our look, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a file's name may be in any script
        yield


def _columns(count: int) -> int:
    """Up to four in a row, with few cells left empty; more once the sheet would grow tall."""
    if count > 20:
        return math.ceil(math.sqrt(count))
    return 3 if count in (5, 6, 9) else min(count, 4)


def _shortened(text: str, letters: float) -> str:
    half = int(letters / 2)
    return text if len(text) <= letters else f"{text[:half]}…{text[1 - half :]}"


def _aspect(panel: Panel) -> float:
    return float(np.ptp(panel.across) / np.ptp(panel.down)) if panel.to_scale else 1.0


def _sizes(panels: Sequence[Panel]) -> list[tuple[float, float]]:
    """Width and height. Plots that are not to scale take the room that the others leave."""
    aspects = [float(np.clip(_aspect(panel), 0.1, 10)) for panel in panels]
    sizes = [(_SIDE * min(aspect, 1), _SIDE / max(aspect, 1)) for aspect in aspects]
    wide, high = np.max([(2.4, 2.0), *(s for s, p in zip(sizes, panels, strict=True) if p.to_scale)], axis=0)
    return [size if panel.to_scale else (wide, high) for size, panel in zip(sizes, panels, strict=True)]


def _place(figure: Figure, left: float, top: float, wide: float, high: float) -> Axes:
    width, height = figure.get_size_inches()
    return figure.add_axes((left / width, 1 - (top + high) / height, wide / width, high / height))


def _plot(axes: Axes, panel: Panel) -> None:
    if panel.scale is not None:
        colors = _colors(panel.scale)
        if panel.image is not None:
            levels = panel.scale.levels
            image = (
                np.clip(panel.image, *panel.scale.ends)
                if levels is None
                else levels.searchsorted(panel.image)
            )
            axes.imshow(
                colors.to_rgba(image, bytes=True),
                extent=(*panel.across, *panel.down[::-1]),
                aspect="auto",
                interpolation="antialiased" if levels is None else "nearest",
            )
        if len(panel.dots):
            across, down, values = panel.dots.T
            area = np.clip(2e4 / len(values), 1, 16)
            axes.scatter(across, down, area, colors.to_rgba(values), linewidths=0, rasterized=True)
    if len(panel.rings):
        area = np.clip(1500 / len(panel.rings), 4, 30)
        axes.scatter(panel.rings[:, 0], panel.rings[:, 1], area, "none", edgecolors=_RING, linewidths=0.9)
    if len(panel.arrows):
        arrows: dict[str, Any] = {
            "angles": "xy",
            "scale_units": "xy",
            "scale": 1,
            "pivot": "middle",
            "width": 0.007,
        }
        axes.quiver(*panel.arrows.T, color="white", edgecolor=_INK, linewidth=0.3, **arrows)
    axes.set(xlim=panel.across, ylim=panel.down[::-1])


def _colors(scale: Scale) -> ScalarMappable:
    if scale.levels is None:
        return ScalarMappable(Normalize(*scale.ends), scale.colors)
    colors = scale_colors(scale)
    return ScalarMappable(Normalize(-0.5, len(colors) - 0.5), ListedColormap(colors))


def _color_bar(axes: Axes, scale: Scale) -> None:
    bar = axes.figure.colorbar(_colors(scale), cax=axes, label=scale.label)
    if scale.levels is not None:
        shown = range(0, len(scale.levels), math.ceil(len(scale.levels) / _MAX_TICKS))
        bar.set_ticks(shown, labels=[str(scale.levels[number]) for number in shown])


def _file(figure: Figure, file_format: str, dpi: float) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=file_format, dpi=dpi)
    return content.getvalue()
