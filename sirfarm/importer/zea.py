"""The settings in zea's HDF5, with tracks or in the layout before version 0.1."""

from typing import Any

import h5py
import numpy as np

from sirfarm.errors import InputError
from sirfarm.importer.settings import Settings, as_text, first_positive, per_transmit, read_numbers
from sirfarm.model.checks import Array

_SHORTEST_WAVEFORM = 8  # a shorter one only marks time zero


def is_zea(file: h5py.File) -> bool:
    return "tracks" in file or (
        isinstance(file.get("scan"), h5py.Group) and "class" not in file["scan"].attrs
    )


def read_zea(file: h5py.File) -> Settings:
    tracks = sorted(file.get("tracks", ()), key=lambda name: (len(name), name))
    track = file["tracks"][tracks[0]] if tracks else file
    scan, probe = track.get("scan", file.get("scan")), file.get("probe")

    def numbers(name: str) -> Array | None:
        found = read_numbers(probe, name)
        return read_numbers(scan, name) if found is None else found

    centers = numbers("probe_geometry")
    if centers is None or centers.ndim != 2 or centers.shape[1] != 3:
        raise InputError("it has no probe_geometry of shape (element, 3), so the probe is unknown.")
    name = probe["name"][()] if probe is not None and "name" in probe else file.attrs.get("probe")
    frequencies = numbers("center_frequency")
    settings = Settings(
        "zea",
        centers,
        probe_name=as_text(name),
        width=first_positive(numbers("element_width")),
        height=first_positive(numbers("element_height")),
        center_frequency=first_positive(frequencies) or first_positive(numbers("probe_center_frequency")),
        bandwidth=first_positive(numbers("probe_bandwidth_percent"), 0.01)
        or first_positive(numbers("bandwidth_percent"), 0.01),
        sound_speed=first_positive(numbers("sound_speed")),
        starts=numbers("initial_times"),
        sampling_frequency=first_positive(numbers("sampling_frequency")),
    )
    if len(tracks) > 1:
        settings.notes.append(f"The file has {len(tracks)} tracks. Only the first is used.")
    if (delays := numbers("t0_delays")) is not None:
        settings.delays = per_transmit("t0_delays", delays, len(centers))
    if (weights := numbers("tx_apodizations")) is not None:
        settings.weights = per_transmit("tx_apodizations", weights, len(centers))
    if (receivers := numbers("rx_aperture_indices")) is not None:
        settings.receivers = list(np.atleast_2d(receivers).astype(int))
    waveforms = _waveforms(scan)
    if waveforms is not None and waveforms.shape[1] >= _SHORTEST_WAVEFORM and waveforms[0].any():
        settings.waveform = waveforms[0]
    if any(
        values is not None and np.ptp(np.atleast_1d(values), 0).any() for values in (frequencies, waveforms)
    ):
        settings.notes.append("The pulse differs between transmits. All get that of the first.")
    if (thickness := first_positive(numbers("lens_thickness"))) and (
        speed := first_positive(numbers("lens_sound_speed"))
    ):
        settings.lens_delay = 2 * thickness / speed
    if numbers("tgc_gain_curve") is not None:
        settings.notes.append("The file's TGC curve is not used. [acquisition.tgc] takes a slope.")
    _describe_data(settings, track.get("data/raw_data"), first_positive(numbers("demodulation_frequency")))
    settings.time_samples = settings.time_samples or round(first_positive(numbers("n_ax")) or 0) or None
    return settings


def _waveforms(scan: Any) -> Array | None:
    """Of shape (transmit, time). The older layout has a group with one dataset per waveform."""
    if scan is not None and isinstance(group := scan.get("waveforms_two_way"), h5py.Group) and len(group):
        index = round(first_positive(read_numbers(scan, "tx_waveform_indices")) or 0)
        found = read_numbers(group, sorted(group)[index])
        return None if found is None else found.reshape(1, -1)
    found = read_numbers(scan, "waveforms_two_way")
    return None if found is None else np.atleast_2d(found)


def _describe_data(settings: Settings, data: Any, demodulation_frequency: float | None) -> None:
    """From the shape (frame, transmit, time, receiver, 1 or 2) alone."""
    if not isinstance(data, h5py.Dataset) or data.ndim != 5:
        return
    settings.time_samples = data.shape[2]
    if data.shape[4] == 2:
        settings.demodulation_frequency = demodulation_frequency or settings.center_frequency
    if settings.receivers is None and data.shape[3] != len(settings.centers):
        settings.notes.append(
            f"The data have {data.shape[3]} channels, but their elements are not named. All elements receive."
        )
