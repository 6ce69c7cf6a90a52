"""The settings in USTB's Ultrasound File Format."""

import h5py
import numpy as np

from sirfarm.errors import InputError
from sirfarm.importer.settings import Settings, as_text, first_positive, per_transmit, read_numbers
from sirfarm.model.checks import Array
from sirfarm.model.layouts import MAX_ELEMENTS
from sirfarm.model.steering import direction

_PLANE, _PHOTOACOUSTIC = 0, 2
_ON_ELEMENT = 1e-6  # metres


def channel_data_names(file: h5py.File) -> list[str]:
    classes = {name: as_text(item.attrs.get("class")) for name, item in file.items() if item is not None}
    names = [name for name, kind in classes.items() if kind == "uff.channel_data"]
    return sorted(names, key=lambda name: name != "channel_data")


def read_uff(file: h5py.File) -> Settings:
    name, *others = channel_data_names(file)
    group = file[name]
    geometry = _geometry(group.get("probe"))
    pulse, data = group.get("pulse"), group.get("data")
    modulation = first_positive(read_numbers(group, "modulation_frequency"))
    settings = Settings(
        "UFF",
        geometry[:3].T,
        normals=direction(*geometry[3:5]),
        width=first_positive(np.median(geometry[5])),
        height=first_positive(np.median(geometry[6])),
        center_frequency=first_positive(read_numbers(pulse, "center_frequency")),
        bandwidth=first_positive(read_numbers(pulse, "fractional_bandwidth")),
        sound_speed=first_positive(read_numbers(group, "sound_speed")),
        sampling_frequency=first_positive(read_numbers(group, "sampling_frequency")),
        demodulation_frequency=modulation,
    )
    if others:
        settings.notes.append(f"The file has {len(others) + 1} sets of channel data. Only {name!r} is used.")
    if (np.ptp(geometry[5:], axis=1) > 1e-3 * geometry[5:].max(1)).any():
        settings.notes.append("The elements differ in size. All get the median width and height.")
    data = data.get("real") if isinstance(data, h5py.Group) else data
    if data is not None and data.ndim >= 2:  # MATLAB's axes are reversed, so time comes last
        settings.time_samples = data.shape[-1]
    if "sequence" in group:
        _read_sequence(settings, group["sequence"], _number(group, "initial_time"))
    return settings


def _number(group: h5py.Group | None, name: str, default: float = 0.0) -> float:
    values = read_numbers(group, name)
    return default if values is None else float(values.flat[0])


def _geometry(probe: h5py.Group | None) -> Array:
    """Rows of x, y, z, azimuth, elevation, width and height."""
    table = read_numbers(probe, "geometry")
    if table is not None and table.size % 7 == 0 and 7 in table.shape:
        return table.reshape(7, -1) if table.shape[0] == 7 else table.reshape(-1, 7).T
    counts = [_number(probe, "N") or _number(probe, "N_x"), _number(probe, "N_y", 1)]
    pitches = [_number(probe, "pitch") or _number(probe, "pitch_x"), _number(probe, "pitch_y")]
    if not (pitches[0] and 1 <= counts[0] * counts[1] <= MAX_ELEMENTS):
        raise InputError("its probe has neither a geometry nor a number of elements and a pitch.")
    axes = (
        (np.arange(count) - (count - 1) / 2) * pitch for count, pitch in zip(counts, pitches, strict=True)
    )
    x, y = (axis.ravel() for axis in np.meshgrid(*axes))
    table = np.zeros((7, len(x)))
    table[:2], table[5], table[6] = (x, y), _number(probe, "element_width"), _number(probe, "element_height")
    if radius := _number(probe, "radius") or _number(probe, "radius_x"):
        table[3] = x / pitches[0] * 2 * np.arcsin(pitches[0] / 2 / radius)  # the pitch is a chord
        table[0], table[2] = radius * np.sin(table[3]), radius * (np.cos(table[3]) - 1)
    return table


def _read_sequence(settings: Settings, sequence: h5py.Group, initial_time: float) -> None:
    names = sorted(sequence, key=lambda name: (len(name), name))
    waves = [sequence] if "source" in sequence else [sequence[name] for name in names]
    if not waves:
        return
    centers = settings.centers
    kinds = [_number(wave, "wavefront", 1) for wave in waves]
    if _PHOTOACOUSTIC in kinds:
        raise InputError("it holds photoacoustic data, and sirfarm simulates only pulse-echo.")
    distances, azimuths, elevations = (
        np.array([_number(wave.get("source"), name) for wave in waves])
        for name in ("distance", "azimuth", "elevation")
    )
    directions, plane = direction(azimuths, elevations), np.isinf(distances) | np.equal(kinds, _PLANE)
    distances = np.where(plane, 0, distances)[:, None]
    sources = distances * directions
    ranges = np.linalg.norm(centers - sources[:, None], axis=2)
    at_source = (ranges < _ON_ELEMENT) & ~plane[:, None]
    # Time zero is when the wave passes the origin. A whole synthetic aperture counts as lying before it.
    full_matrix = at_source.shape == (len(centers),) * 2 and at_source.diagonal().all()
    behind = (sources[:, 2:] < -1e-9) & (not full_matrix)
    paths = np.where(plane[:, None], directions @ centers.T, np.where(behind, 1, -1) * (ranges - distances))
    speeds = [_number(wave, "sound_speed") or settings.sound_speed or 1540.0 for wave in waves]
    settings.delays = paths / np.array(speeds)[:, None]
    settings.starts = initial_time + np.array([_number(wave, "delay") for wave in waves])
    settings.weights = np.where(at_source.any(1, keepdims=True), at_source, 1.0)
    unknown = ~at_source.any(1)
    for k, wave in enumerate(waves):
        if (weights := read_numbers(wave.get("apodization"), "apodization_vector")) is not None:
            settings.weights[k] = per_transmit("apodization_vector", weights.ravel(), len(centers))
            unknown[k] = False
    if unknown.any():
        settings.notes.append("The waves have no apodization_vector. All elements fire with a weight of 1.")
