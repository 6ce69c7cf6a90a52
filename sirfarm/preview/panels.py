"""What a preview shows of a sample: its phantom, its sequences and its labels."""

from dataclasses import replace

import numpy as np
from scipy.signal import hilbert

from sirfarm.data.reading.sample_reader import Sample
from sirfarm.data.reading.stored_setup import per_written_attenuation, stored_medium
from sirfarm.imaging.beamformer import beamform
from sirfarm.imaging.response import Speckle
from sirfarm.model.probe import Probe
from sirfarm.model.pulse import Pulse
from sirfarm.model.transmits import Transmits
from sirfarm.phantom.sector import Sector, natural_fan
from sirfarm.preview import panel_styles as show
from sirfarm.preview.panel_styles import Axes, Ends, Panel
from sirfarm.recipe.scene import Scene
from sirfarm.recipe.units import MM

View = dict[str, Ends]  # x and z, and y too where the probe sees a volume

_MAX_PIXELS = 512  # along a side
_PIXELS_PER_WAVELENGTH = 3
_MIN_WAVELENGTHS = 20  # along a side


def choose_view(sample: Sample, probe: Probe, wavelength: float) -> View:
    """The phantom's box; without one, what lies under the probe within the record."""
    box, ends = sample.recipe["phantom"], {}
    volume = np.ptp(probe.centers[:, 1]) > wavelength
    for axis in "zxy" if volume else "zx":
        if f"{axis}_mm" in box:
            drawn = sample.arrays.get(f"parameters/phantom.{axis}")
            low, high = np.multiply(box[f"{axis}_mm"], MM) if drawn is None else drawn
        else:
            low, high = _reach(sample, probe, axis)
        spare = max(_MIN_WAVELENGTHS * wavelength - (high - low), 0) / 2
        ends[axis] = (float(low - spare), float(high + spare))
    return ends


def phantom_panels(scene: Scene, frame: int, view: View) -> list[Panel]:
    time, panels = float(scene.setting.times[frame]), []
    targets, planes = scene.phantom.targets(time), _planes(view, scene.setting.wavelength)
    targets = targets[~np.isnan(targets[:, 0])]
    maps = [scene.phantom.echogenicity(_points(axes), time) for _, axes in planes]
    scale = show.brightness_scale(np.concatenate(maps))
    diffuse = bool(scene.phantom.speckle_powers)
    for (note, axes), levels in zip(planes, maps, strict=True):
        across = "x" if len(axes["x"]) > 1 else "y"
        if diffuse:
            shown = {"z": axes["z"], across: axes[across]}
            (panel,) = show.map_panels(f"Phantom{note}", levels.reshape(len(axes["z"]), -1), shown, scale)
        else:
            panel = show.point_panel("Phantom", np.column_stack(scene.scatterers(frame)), view, across)
        panels.append(replace(panel, rings=show.projected(targets, across)))
    return panels


def channel_panel(sample: Sample, name: str) -> Panel:
    echoes = sample.echoes(name)
    middle, path = len(echoes) // 2, f"sequences/{name}"
    signal = echoes[middle]
    if not np.iscomplexobj(signal):  # padded, or the start of the record would leak into its end
        signal = hilbert(signal, 2 * len(signal), axis=0)[: len(signal)]
    form = "IQ" if np.iscomplexobj(echoes) else "RF"
    title = f"{name}: channel data\n{form}, transmit {middle} of 0–{len(echoes) - 1}"
    title = title if len(echoes) > 1 else f"{name}: channel data\n{form}"
    return show.channel_panel(
        title, abs(signal), sample.arrays[f"{path}/time"], sample.dimensions(f"{path}/rf")[2]
    )


def b_mode_panels(
    sample: Sample, name: str, probe: Probe, pulse: Pulse, transmits: Transmits, view: View
) -> list[Panel]:
    facts, echoes, medium = sample.attributes(f"sequences/{name}"), sample.echoes(name), stored_medium(sample)
    planes, images = _planes(view, sample.sound_speed / pulse.center_frequency), []
    for _, axes in planes:
        image = beamform(
            echoes,
            probe,
            pulse,
            transmits,
            axes["x"],
            axes["z"],
            axes["y"],
            sampling_frequency=facts["sampling_frequency"],
            start=float(sample.arrays[f"sequences/{name}/time"][0]),
            sound_speed=sample.sound_speed,
            demodulation_frequency=facts.get("demodulation_frequency"),
            speckle=Speckle(attenuation=medium.attenuation, attenuation_power=medium.attenuation_power),
        )
        magnitude = abs(image).ravel() * _in_sectors(sample, probe, _points(axes))
        images.append(show.decibels(magnitude.reshape(len(axes["z"]), -1), 1.0))
    scale, panels = show.image_scale(np.hstack(images)), []
    for (note, axes), levels in zip(planes, images, strict=True):
        shown = {axis: centers for axis, centers in axes.items() if len(centers) > 1}
        panels += show.map_panels(f"{name}: B-mode{note}", levels, shown, scale)
    return panels


def label_panels(sample: Sample, name: str, view: View) -> list[Panel]:
    path, kind = f"labels/{name}/values", sample.recipe["labels"][name]["kind"]
    values, dimensions = sample.arrays[path], sample.dimensions(path)
    title, units = f"Label {name}", sample.attributes(path).get("units", "")
    if "z" not in dimensions:
        rows = values[~np.isnan(values[:, 0])]
        title += f"\n{len(rows):,} {dimensions[0]}{'s' * (len(rows) != 1)}"
        return [show.point_panel(title, rows, view, across) for across in view if across != "z"]
    axes = {axis: sample.arrays[f"labels/{name}/{axis}"] for axis in dimensions if axis != "xyz"}
    if "xyz" in dimensions:
        return show.vector_panels(title, values, axes, kind, units)
    if values.dtype.kind in "biu":
        scale = show.mask_scale(kind, values)
    elif kind == "echogenicity":
        scale = show.brightness_scale(values)
    elif kind == "image":
        values = show.decibels(abs(values), 1.0) if np.iscomplexobj(values) else values
        scale = show.image_scale(values)
    elif kind == "attenuation":
        power = stored_medium(sample).attenuation_power
        values = values / per_written_attenuation(power)
        scale = show.quantity_scale(kind, "dB/cm/MHz" + f"^{power:.3g}" * (power != 1), values)
    else:
        scale = show.quantity_scale(kind.replace("-", " "), units, values)
    return show.map_panels(title, values, axes, scale)


def _in_sectors(sample: Sample, probe: Probe, points: np.ndarray) -> np.ndarray:
    """Where all speckle lies in sectors, the points between their sides, as a scanner shows; else all."""
    parts = {n: part for n, part in enumerate(sample.recipe["phantom"]["parts"]) if part["kind"] == "speckle"}
    inside = np.zeros(len(points), bool)
    if not parts or not all(part.get("sector") for part in parts.values()):
        return ~inside
    for number, part in parts.items():
        apex, opening = natural_fan(probe)
        if "angle_deg" in part:
            drawn = sample.arrays.get(f"parameters/phantom.parts.{number}.angle")
            opening = float(np.radians(part["angle_deg"]) if drawn is None else drawn)
        apex = part["apex_mm"] * MM if "apex_mm" in part else apex
        inside |= Sector(apex, opening, 0, np.inf).contains(points)
    return inside


def _reach(sample: Sample, probe: Probe, axis: str) -> Ends:
    times = np.concatenate([sample.arrays[f"sequences/{name}/time"] for name in sample.recipe["sequences"]])
    near, far = np.maximum([times.min(), times.max()], 0) * sample.sound_speed / 2
    if axis == "z":
        return near, far
    side = max(abs(probe.centers[:, "xy".index(axis)]).max(), far / 2)
    return -side, side


def _planes(view: View, wavelength: float) -> list[tuple[str, Axes]]:
    """The plane y = 0, or two through the middle of a volume. Each has a note, and axes z, x and y."""
    axes = {}
    for name, (low, high) in view.items():
        count = int(
            np.clip(_PIXELS_PER_WAVELENGTH * (high - low) / wavelength, _MAX_PIXELS // 2, _MAX_PIXELS)
        )
        axes[name] = low + (np.arange(count) + 0.5) * (high - low) / count
    if "y" not in view:
        return [("", axes | {"y": np.zeros(1)})]
    middles = {name: float(np.mean(view[name])) for name in "yx"}
    return [
        (show.cut_note(name, middle), axes | {name: np.array([middle])}) for name, middle in middles.items()
    ]


def _points(axes: Axes) -> np.ndarray:
    z, x, y = np.meshgrid(*(axes[name] for name in "zxy"), indexing="ij")
    return np.column_stack([x.ravel(), y.ravel(), z.ravel()])
