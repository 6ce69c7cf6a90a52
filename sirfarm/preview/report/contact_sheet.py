"""Thumbnails of a few samples. All samples share the colour scale of each picture."""

import base64
from dataclasses import dataclass, replace

import numpy as np

from sirfarm.data.reading.sample_reader import SampleReader
from sirfarm.preview.figure import draw_thumbnails, scale_colors
from sirfarm.preview.panel_styles import Panel, Scale
from sirfarm.preview.render import Preview
from sirfarm.preview.report.subsets import affordable, evenly

_SAMPLES = 2, 24  # the minimum and maximum
_MAX_LABELS = 8
_MAX_THUMBNAILS = 120
_MAX_TRACES = 24 * 5 * 128  # transmits times receivers, over all the B-modes that the report makes itself


@dataclass(frozen=True)
class Legend:
    title: str
    extent: str
    scale: Scale | None
    colors: list[str]


@dataclass(frozen=True)
class ContactSheet:
    legends: list[Legend]
    samples: dict[int, tuple[str, ...]]  # by index, a data URL per legend
    left_out: list[str]  # labels


def contact_sheet(reader: SampleReader, done: np.ndarray, frame: int) -> ContactSheet:
    """The labels, after a B-mode of the smallest sequence if none of them is an image."""
    tables = reader.root["attributes"]["resolved_recipe"]["labels"]
    pictured = [name for name, table in tables.items() if table["kind"] != "scatterers"] or list(tables)
    labels = sorted(pictured, key=lambda name: tables[name]["kind"] != "image")[:_MAX_LABELS]
    arrays = [reader.bulk[f"labels/{name}/values"] for name in labels]
    echoes = [array for path, array in reader.bulk.items() if path.startswith("sequences/")]
    most, sequences = min(_SAMPLES[1], _MAX_THUMBNAILS // (len(labels) + 1)), []
    if echoes and not any(tables[name]["kind"] == "image" for name in labels):
        arrays.append(rf := min(echoes, key=lambda array: array.sample_bytes))
        sequences.append(rf.path.split("/")[1])
        most = int(np.clip(_MAX_TRACES // (rf.shape[1] * rf.shape[3]), _SAMPLES[0], most))

    rows: dict[int, list[Panel]] = {}
    for index in evenly(done, affordable(arrays, _SAMPLES[0], most)):
        sample = replace(reader.describe(index), frame=frame)
        sample.arrays.update({array.path: next(reader.read(array.path, index, [frame])) for array in arrays})
        preview = Preview.of_stored(reader.store.name, sample)
        rows[index] = [panel for name in sequences for panel in preview.b_mode(name)]
        rows[index] += [panel for name in labels for panel in preview.label(name)]
    columns = [_on_one_scale(list(column)) for column in zip(*rows.values(), strict=False)]
    return ContactSheet(
        [_legend(column) for column in columns],
        dict(zip(rows, zip(*map(_data_urls, columns), strict=True), strict=True)),
        [name for name in tables if name not in labels],
    )


def _on_one_scale(panels: list[Panel]) -> list[Panel]:
    scales = [panel.scale for panel in panels if panel.scale is not None]
    if len(scales) < len(panels):
        return panels
    if scales[0].levels is not None:
        levels = np.unique(np.concatenate([np.asarray(scale.levels) for scale in scales]))
        return [replace(panel, scale=replace(scales[0], levels=levels)) for panel in panels]
    ends = np.array([np.divide(scale.ends, scale.factor) for scale in scales])
    widest = scales[int(ends[:, 1].argmax())]
    # One bright point in one B-mode must not darken all the others.
    low, high = np.median(ends, axis=0) if widest.colors == "gray" else (ends.min(), ends.max())
    shared = replace(widest, ends=(low * widest.factor, high * widest.factor))
    return [
        replace(p, scale=shared, image=None if p.image is None else p.image * shared.factor / own.factor)
        for p, own in zip(panels, scales, strict=True)
    ]


def _legend(panels: list[Panel]) -> Legend:
    first = panels[0]
    title, _, note = first.title.partition("\n")
    title += f", {note}" if note and all(panel.title == first.title for panel in panels) else ""
    extent = ", ".join(
        f"{label.split()[0]} {low:.3g} to {high:.3g} mm"
        for label, (low, high) in zip(first.labels, (first.across, first.down), strict=True)
    )
    fixed = all((panel.across, panel.down) == (first.across, first.down) for panel in panels)
    colors = [] if first.scale is None else scale_colors(first.scale)
    return Legend(title, extent if fixed else "the extent differs between samples", first.scale, colors)


def _data_urls(panels: list[Panel]) -> list[str]:
    scale = panels[0].scale
    file_format = "jpeg" if scale and scale.colors == "gray" and scale.levels is None else "png"
    files = draw_thumbnails(panels, file_format)
    return [f"data:image/{file_format};base64,{base64.b64encode(file).decode()}" for file in files]
