"""zea's HDF5, as zea 0.1.8 reads it: a file of one track for each sequence of each sample."""

import re
from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np

from sirfarm import __version__
from sirfarm.export.record import Label, Record
from sirfarm.model.checks import Array

TITLE = "zea's format"
SUFFIX = ".hdf5"

_VERSION = "0.1.8"
_NO_UNIT = "–"


def folders(sequences: Sequence[str]) -> dict[str, list[str]]:
    """The sequences that the files of each folder hold."""
    return {name: [name] for name in sequences}


def unsupported(record: Record) -> str | None:
    """It holds any delays, weights and receivers."""
    return None


def supports(label: Label) -> bool:
    return True


def write(file: h5py.File, records: Sequence[Record], labels: Sequence[Label]) -> None:
    (record,) = records
    file.attrs["zea_version"] = _VERSION
    file.attrs["us_machine"] = f"sirfarm {__version__}"
    file.attrs["description"] = f"Simulated: sequence {record.name} of sample {record.sample.index}."
    _write_probe(file.create_group("probe"), record)
    track = file.create_group("tracks/track_0")
    _put(track, "label", record.name)
    _write_scan(track.create_group("scan"), record)
    _write_echoes(track.create_group("data"), record)
    for label in labels:
        if label.axes:
            _write_map(track["data"].create_group(f"label_{label.name}"), record, label)
        else:
            custom = file.require_group("custom")
            _write_frames(custom, _free_name(custom, f"label_{label.name}"), record, label, label.array.dtype)
    parameters = file.require_group("custom/parameters")
    for array in record.reader.layout.ledger:
        if (key := array.path.removeprefix("parameters/")) != array.path:
            values = parameters.create_dataset(
                _free_name(parameters, key), data=record.sample.arrays[array.path]
            )
            _describe(values, array.units, key)


def _write_probe(group: h5py.Group, record: Record) -> None:
    probe = record.sample.group("probe")
    _put(group, "name", record.sample.recipe["probe"].get("preset") or "sirfarm")
    _put(group, "probe_geometry", probe["centers"], "m")
    for name, sizes in (("element_width", probe["widths"]), ("element_height", probe["heights"])):
        if np.ptp(sizes) <= 1e-6 * sizes.max():  # the format holds one size only
            _put(group, name, sizes[0], "m")


def _write_scan(group: h5py.Group, record: Record) -> None:
    frames, transmits = record.shape[:2]
    # Time zero is each transmit's first firing.
    delays = np.where(record.firing, record.arrays["delays"], np.inf)
    first = np.nan_to_num(delays.min(1), posinf=0)
    beams = (_beam(record, transmit) for transmit in range(transmits))
    distances, origins, directions = map(np.array, zip(*beams, strict=True))
    polar, azimuth = _angles(directions)
    _put(group, "sampling_frequency", record.attributes["sampling_frequency"], "Hz")
    _put(group, "center_frequency", record.pulse.center_frequency, "Hz")
    _put(
        group, "demodulation_frequency", record.demodulation_frequency or record.pulse.center_frequency, "Hz"
    )
    _put(group, "sound_speed", record.sample.sound_speed, "m/s")
    _put(group, "initial_times", record.start - first, "s")
    _put(group, "t0_delays", np.where(record.firing, delays - first[:, None], 0), "s")
    _put(group, "tx_apodizations", record.arrays["apodization"])
    _put(group, "focus_distances", distances, "m")
    _put(group, "transmit_origins", origins, "m")
    _put(group, "polar_angles", polar, "rad")
    _put(group, "azimuth_angles", azimuth, "rad")
    # zea adds the time of this waveform's peak to every delay, or one period if there is no waveform.
    marker = "A unit impulse, not the pulse: an echo's envelope peaks at its geometric time of flight."
    _put(group, "waveforms_two_way", np.repeat(np.eye(1, 2), transmits, axis=0), description=marker)
    if not record.all_receive:
        receiving = np.sort(record.receivers)
        _describe(group.create_dataset("rx_aperture_indices", data=receiving), None, "")
    if record.frame_rate:
        pauses = np.zeros((frames, transmits))  # a frame's transmits all see one instant
        pauses[:, -1] = 1 / record.frame_rate
        _put(group, "time_to_next_transmit", pauses, "s")


def _beam(record: Record, transmit: int) -> tuple[float, Array, Array]:
    """The distance to its focus, where it leaves the face, and its direction.

    A distance of 0 names no focus, and zea then takes the first wave to reach a pixel.
    """
    wave = record.waves[transmit]
    if wave is None:
        return 0.0, np.zeros(3), np.array([0.0, 0.0, 1.0])
    if not wave.sign:
        return np.inf, np.zeros(3), wave.axis
    if len(wave.aperture.centers) == 1:
        return 0.0, wave.origin, wave.axis
    origin = record.arrays["origins"][transmit] if "origins" in record.arrays else wave.aperture.middle
    ray = wave.sign * (origin - wave.origin)
    length = float(np.linalg.norm(ray))
    return -wave.sign * length, origin, ray / length if length else wave.axis


def _angles(directions: Array) -> tuple[Array, Array]:
    """The polar angle has the sign of x, so that a beam in the plane y = 0 has no azimuth."""
    x, y, z = np.where(abs(directions) < 1e-9, 0, directions).T
    side = np.where(x < 0, -1, 1)
    return side * np.arctan2(np.hypot(x, y), z), np.arctan2(side * y, abs(x))


def _write_echoes(group: h5py.Group, record: Record) -> None:
    frequency = record.demodulation_frequency
    raw = group.create_dataset("raw_data", (*record.shape, 2 if frequency else 1), np.float32)
    _describe(raw, None, "Raw channel data.")
    # zea refers the phase of IQ to the first time sample, and the store to t = 0.
    turn = np.complex64(np.exp(2j * np.pi * frequency * record.start))
    for place, echoes in record.echoes():
        raw[place] = (echoes * turn if frequency else echoes)[..., None].view(np.float32)


def _write_map(group: h5py.Group, record: Record, label: Label) -> None:
    dtype = np.dtype(np.float32) if label.array.dtype == np.uint16 else label.array.dtype  # zea has no uint16
    _write_frames(group, "values", record, label, dtype)
    _put(group, "coordinates", label.positions(record.sample), "m")
    _put(group, "description", label.kind)
    if label.array.units:
        _put(group, "unit", label.array.units)
    if label.is_vector:
        _describe(group.create_dataset("labels", data=list("xyz"), dtype=h5py.string_dtype()), None, "")


def _write_frames(group: h5py.Group, name: str, record: Record, label: Label, dtype: np.dtype) -> None:
    values = group.create_dataset(name, label.array.shape, dtype)
    _describe(values, label.array.units, label.kind)
    if values.size:
        for frame, stored in enumerate(label.frames(record.reader, record.sample.index)):
            values[frame] = stored


def _free_name(group: h5py.Group, name: str) -> str:
    """zea wants snake case for what is not its own."""
    name = re.sub(r"[^a-z0-9]", "_", name.lower())
    while name in group:
        name += "_"
    return name


def _put(group: h5py.Group, name: str, value: Any, unit: str | None = None, description: str = "") -> None:
    data = value if isinstance(value, str) else np.asarray(value, np.float32)
    _describe(group.create_dataset(name, data=data), unit, description)


def _describe(dataset: h5py.Dataset, unit: str | None, description: str) -> None:
    dataset.attrs.update(unit=unit or _NO_UNIT, description=description)
