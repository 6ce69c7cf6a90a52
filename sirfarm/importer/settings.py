"""A scanner's settings as a file gives them, whatever its format."""

from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np
from numcodecs import Blosc

from sirfarm.errors import InputError
from sirfarm.model.checks import Array

WAVEFORM_RATE = 250e6  # Hz: Verasonics' clock, which zea keeps
_MAX_VALUES = 2**25
_BLOSC = 32001  # its number among the HDF5 filters


@dataclass
class Settings:
    """In SI units. None stands for what the file lacks.

    Attributes:
        delays: Of shape (transmit, element), with NaN for an element that is off.
        starts: The time of each transmit's first time sample, on the clock of its delays.
        receivers: The elements that receive in each transmit.
        waveform: The two-way waveform, at `WAVEFORM_RATE`.
        burst: The excitation's frequency and number of cycles.
        demodulation_frequency: Only for IQ, whose rate and length the sampling then describes.
        lens_delay: The two-way time through the lens.
        notes: For the user: what is missing, assumed or left out.
    """

    format: str
    centers: Array
    probe_name: str = ""
    normals: Array | None = None
    width: float | None = None
    height: float | None = None
    elevation_focus: float | None = None
    center_frequency: float | None = None
    bandwidth: float | None = None
    waveform: Array | None = None
    burst: tuple[float, float] | None = None
    sound_speed: float | None = None
    delays: Array | None = None
    weights: Array | None = None
    starts: Array | None = None
    receivers: list[Array] | None = None
    sampling_frequency: float | None = None
    time_samples: int | None = None
    demodulation_frequency: float | None = None
    lens_delay: float | None = None
    notes: list[str] = field(default_factory=list)


def read_numbers(group: Any, name: str) -> Array | None:
    """A dataset of an HDF5 group, or None if it is absent, empty or not numeric."""
    item = None if group is None else group.get(name)
    if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "fiub" or not item.size:
        return None
    if item.size > _MAX_VALUES:
        raise InputError(f"{item.name} has {item.size:,} values, and the limit is {_MAX_VALUES:,}.")
    return None if np.any(item.attrs.get("MATLAB_empty", 0)) else np.asarray(_decompressed(item), float)


def _decompressed(item: h5py.Dataset) -> Array:
    """zea compresses every array with Blosc, which h5py lacks. hdf5plugin has it, but takes 190 MB."""
    creation = item.id.get_create_plist()
    filters = [creation.get_filter(number)[0] for number in range(creation.get_nfilters())]
    if filters != [_BLOSC]:
        if not all(map(h5py.h5z.filter_avail, filters)):
            try:
                import hdf5plugin  # noqa: F401 - it registers its filters
            except ImportError:
                raise InputError(f"{item.name} needs an HDF5 filter. Run: pip install hdf5plugin") from None
        return item[()]
    values = np.full(item.shape, item.fillvalue)
    for number in range(item.id.get_num_chunks()):
        corner = item.id.get_chunk_info(number).chunk_offset
        skipped, content = item.id.read_direct_chunk(corner)  # a chunk that would not shrink is left as it is
        chunk = np.frombuffer(content if skipped else Blosc().decode(content), item.dtype).reshape(
            item.chunks
        )
        part = values[tuple(map(slice, corner, np.add(corner, item.chunks)))]
        part[...] = chunk[tuple(map(slice, part.shape))]
    return values


def as_text(value: Any) -> str:
    """An HDF5 attribute or string, which may be bytes, or be wrapped in an array."""
    value = next(iter(np.ravel(value)), "") if value is not None else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def first_positive(values: Any, scale: float = 1.0) -> float | None:
    """The first value times `scale`. Files write 0 or NaN for a quantity that is unknown."""
    if values is None or isinstance(values, str) or not np.size(values):
        return None
    value = float(np.ravel(values)[0])
    return value * scale if 0 < value < np.inf else None


def per_transmit(name: str, values: Array, elements: int) -> Array:
    rows = np.atleast_2d(values)
    if rows.ndim != 2 or rows.shape[1] != elements:
        raise InputError(f"{name} has the shape {values.shape}, but the probe has {elements} elements.")
    return rows
