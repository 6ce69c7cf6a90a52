"""USTB's Ultrasound File Format, as pyuff-ustb 3.0 reads it: a file for each sample."""

from collections.abc import Sequence

import h5py
import numpy as np
from numpy.typing import ArrayLike

from sirfarm.export.record import Label, Record
from sirfarm.imaging.wavefronts import Wave
from sirfarm.model.checks import Array

TITLE = "UFF"
SUFFIX = ".uff"

_PLANE, _SPHERICAL = 0, 1
_SAME = 1e-9  # metres


def folders(sequences: Sequence[str]) -> dict[str, list[str]]:
    """The sequences that the files of each folder hold."""
    return {"": list(sequences)}


def unsupported(record: Record) -> str | None:
    """Why the format cannot hold this sequence, or None."""
    if (kind := record.table["kind"]) in ("custom", "hadamard"):
        return f'it is of kind "{kind}", and a UFF wave is a plane or a sphere'
    if not record.all_receive:
        return "its receivers are a subset, and UFF has a channel for every element"
    if any(wave is None for wave in record.waves):
        cause = "its sound_speed_m_s is not the medium's, so " if record.table.get("sound_speed_m_s") else ""
        return f"{cause}its delays in sample {record.sample.index} make neither a plane nor a sphere"
    return None


def supports(label: Label) -> bool:
    """UFF holds one number per pixel."""
    return bool(label.axes) and not label.is_vector


def write(file: h5py.File, records: Sequence[Record], labels: Sequence[Label]) -> None:
    for record in records:
        name = "channel_data" if record is records[0] else f"channel_data_{record.name}"
        _write_channel_data(_object(file, name, "channel_data"), record)
    for label in labels:
        _write_label(_object(file, f"label_{label.name}", "beamformed_data"), records[0], label)


def _write_channel_data(group: h5py.Group, record: Record) -> None:
    frames, transmits, times, receivers = record.shape
    _put(group, "sampling_frequency", record.attributes["sampling_frequency"])
    _put(group, "initial_time", record.start)
    _put(group, "sound_speed", record.sample.sound_speed)
    _put(group, "modulation_frequency", record.demodulation_frequency)
    if record.frame_rate:
        _put(group, "PRF", record.frame_rate * transmits)
    pulse = _object(group, "pulse", "pulse")
    _put(pulse, "center_frequency", record.pulse.center_frequency)
    _put(pulse, "fractional_bandwidth", record.pulse.bandwidth)
    _write_probe(_object(group, "probe", "probe"), record.sample.group("probe"))
    _write_sequence(group, record)
    # MATLAB, and so the format, reverses the axes.
    parts = _data(group, (frames, transmits, receivers, times), bool(record.demodulation_frequency))
    for place, echoes in record.echoes():
        _fill(parts, place, echoes.T)


def _write_probe(group: h5py.Group, probe: dict[str, Array]) -> None:
    rows = [*probe["centers"].T, *_angles(probe["normals"].T), probe["widths"], probe["heights"]]
    _put(group, "geometry", rows)
    _write_point(group, "origin", 0, np.zeros(3))


def _write_sequence(group: h5py.Group, record: Record) -> None:
    waves = [wave for wave in record.waves if wave is not None]  # all, or it would have been refused
    sequence = _object(group, "sequence", "wave", len(waves))
    sources, centers = np.array([wave.origin for wave in waves]), record.sample.arrays["probe/centers"]
    each_element = sources.shape == centers.shape and np.allclose(sources, centers)
    for transmit, wave in enumerate(waves):
        own = sequence if len(waves) == 1 else _object(sequence, f"sequence_{transmit + 1:04d}", "wave")
        _write_wave(own, wave, record.sample.sound_speed, each_element)
        own["probe"] = group["probe"]  # a link, not a copy
        weights = _object(own, "apodization", "apodization")
        _put(weights, "apodization_vector", record.arrays["apodization"][transmit, None])
        origin = record.arrays["origins"][transmit] if "origins" in record.arrays else np.zeros(3)
        _write_point(own, "origin", float(np.linalg.norm(origin)), origin)


def _write_wave(group: h5py.Group, wave: Wave, speed: float, each_element: bool) -> None:
    """Its `delay` is the store's time zero, on a clock that starts as the wave passes (0, 0, 0)."""
    if wave.sign:
        source = np.where(abs(wave.origin) < _SAME, 0, wave.origin)
        distance = float(np.linalg.norm(source))
        # A source behind z = 0 fires before that clock starts, unless the sources are the elements in order.
        lead = -distance if source[2] < 0 and not each_element else distance
        _write_point(group, "source", distance, source)
    else:
        lead = float(wave.origin @ wave.axis)
        _write_point(group, "source", np.inf, wave.axis)
    front = group.create_dataset("wavefront", data=[[_SPHERICAL if wave.sign else _PLANE]])
    front.attrs.update({"class": "uff.wavefront", "name": "wavefront"})
    _put(group, "sound_speed", speed)
    _put(group, "delay", (lead - wave.offset) / speed)


def _write_point(parent: h5py.Group, name: str, distance: float, direction: Array) -> None:
    group = _object(parent, name, "point")
    _put(group, "distance", distance)
    for key, angle in zip(("azimuth", "elevation"), _angles(direction), strict=True):
        _put(group, key, angle)


def _angles(directions: Array) -> tuple[Array, Array]:
    """From z toward x, and from that plane toward y."""
    x, y, z = directions
    return np.arctan2(x, z), np.arctan2(y, np.hypot(x, z))


def _write_label(group: h5py.Group, record: Record, label: Label) -> None:
    positions = label.positions(record.sample).reshape(-1, 3, order="F")  # z runs fastest
    if "y" in label.axes:
        scan = _object(group, "scan", "scan")
        for axis, values in zip("xyz", positions.T, strict=True):
            _put(scan, axis, values)
    else:
        scan = _object(group, "scan", "linear_scan")
        for axis in "xz":
            _put(scan, f"{axis}_axis", record.sample.arrays[f"labels/{label.name}/{axis}"])
    parts = _data(group, (len(positions), 1, 1, record.shape[0]), label.array.dtype.kind == "c")
    b_mode = label.kind == "image" and label.array.units == "dB"
    for frame, stored in enumerate(label.frames(record.reader, record.sample.index)):
        values = 10 ** (stored / 20) if b_mode else stored  # UFF's images are linear
        _fill(parts, (slice(None), 0, 0, frame), values.ravel(order="F"))


def _object(parent: h5py.Group, name: str, kind: str, count: int = 1) -> h5py.Group:
    # Readers take an array's items as they are listed, and past 9,999 their names are out of order.
    group = parent.create_group(name, track_order=count > 9999)
    group.attrs.update({"class": f"uff.{kind}", "name": name, "array": [int(count > 1)], "size": [1, count]})
    return group


def _put(group: h5py.Group, name: str, value: ArrayLike) -> None:
    _mark(group.create_dataset(name, data=np.asarray(value, float)), name, "double")


def _data(group: h5py.Group, shape: tuple[int, ...], is_complex: bool) -> list[h5py.Dataset]:
    """Create `data`: its real part, and any imaginary part."""
    if not is_complex:
        return [_mark(group.create_dataset("data", shape, np.float32), "data", "single")]
    data = _mark(group.create_group("data"), "data", "single", is_complex=True)
    return [
        _mark(data.create_dataset(part, shape, np.float32), "data", "single", imaginary=part == "imag")
        for part in ("real", "imag")
    ]


def _fill(parts: Sequence[h5py.Dataset], place: tuple, values: Array) -> None:
    for part, take in zip(parts, (np.real, np.imag), strict=False):
        part[place] = take(values)


def _mark(
    node: h5py.HLObject, name: str, kind: str, *, is_complex: bool = False, imaginary: bool = False
) -> h5py.HLObject:
    node.attrs.update(
        {"class": kind, "name": name, "complex": [int(is_complex)], "imaginary": [int(imaginary)]}
    )
    return node
