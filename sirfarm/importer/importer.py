"""From a scanner's file to the files of a recipe that runs."""

import math
import os
import tempfile
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import h5py
import numpy as np
from pydantic import ValidationError
from scipy.signal import hilbert

from sirfarm.errors import InputError
from sirfarm.imaging.response import unsupported
from sirfarm.importer import matlab_structs, uff, verasonics, zea
from sirfarm.importer.probe_keys import Keys, matching_preset, probe_keys, rounded
from sirfarm.importer.recipe_text import recipe_files
from sirfarm.importer.sequence_keys import sequence_keys
from sirfarm.importer.settings import WAVEFORM_RATE, Settings
from sirfarm.model.layouts import MAX_ELEMENTS
from sirfarm.model.probe import Probe
from sirfarm.recipe import load_recipe
from sirfarm.recipe.key_errors import explain
from sirfarm.recipe.units import MHZ, MM, US

_FORMATS = "a zea file, a UFF file with channel data, or a Verasonics workspace"
_BANDWIDTH = 0.7  # if it is unknown
_PLANE_BOX, _VOLUME_BOX = (100, 3, 100), (12, 12, 16)  # the example phantom's largest sides, in wavelengths

Option = tuple[Keys, list[str]]  # a table, and the notes that go with it


@dataclass(frozen=True)
class Imported:
    files: dict[str, bytes]  # by name, with the recipe last
    format: str
    notes: list[str]


def import_recipe(name: str, source: str | os.PathLike[str]) -> Imported:
    """The files of the recipe `name`.toml. Nothing is written, and no channel data is read."""
    try:
        return _convert(name, Path(source).name, _read(Path(source)))
    except ValidationError as error:
        raise InputError(f"{source}: its settings give no valid recipe: {' '.join(explain(error))}") from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _read(path: Path) -> Settings:
    if not os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises on a name that is too long
        raise InputError(f"there is no such file. Give {_FORMATS}.")
    try:
        if not h5py.is_hdf5(path):
            with path.open("rb") as header:
                if header.read(128)[126:] not in (b"IM", b"MI"):
                    raise InputError(f"it is neither an HDF5 nor a MATLAB file. Give {_FORMATS}.")
            return verasonics.read_verasonics(matlab_structs.version_5_structs(path, verasonics.FIELDS))
        with h5py.File(path, "r") as file:
            if uff.channel_data_names(file):
                return uff.read_uff(file)
            if zea.is_zea(file):
                return zea.read_zea(file)
            if file.keys() & {"Trans", "Resource", "RcvData"}:
                return verasonics.read_verasonics(matlab_structs.version_7_3_structs(file, verasonics.FIELDS))
            raise InputError(
                f"it holds {', '.join(map(repr, list(file)[:8])) or 'nothing'}. Give {_FORMATS}."
            )
    except InputError:
        raise
    except Exception as error:  # the libraries answer a damaged file with errors of many types
        raise InputError(f"the file is damaged, or has an unknown layout ({str(error)[:200]}).") from None


def _convert(name: str, source: str, settings: Settings) -> Imported:
    notes = settings.notes
    if not 1 <= len(settings.centers) <= MAX_ELEMENTS or not abs(settings.centers).max() < 1:
        raise InputError(f"its probe must have 1 to {MAX_ELEMENTS:,} elements, within 1 m of the origin.")
    if settings.sound_speed is None:
        notes.append("The file gives no sound speed. 1540 m/s is assumed.")
    speed, frequency = rounded(settings.sound_speed or 1540), _center_frequency(settings)
    probe_table, probe = probe_keys(settings, speed / frequency)
    sequence, start = sequence_keys(settings, probe, speed, frequency)
    pulses, samplings = _pulses(settings, frequency), _samplings(settings, frequency, start)
    _note_offset(settings)
    phantom, image = _example(settings, probe, speed, frequency, start)
    problem = ""
    for (pulse, pulse_notes), (sampling, sampling_notes) in product(pulses, samplings):
        tables = {
            "dataset": {"samples": 2, "seed": 0},
            "probe": probe_table,
            "pulse": pulse,
            "medium": {"sound_speed_m_s": speed},
            "acquisition": sampling,
            "sequences": {"scan": sequence},
            "phantom": phantom,
            "labels": {"bmode": image},
        }
        every = [*notes, *pulse_notes, *sampling_notes]
        probe_name = f", for the probe {settings.probe_name[:70]!r}" * bool(settings.probe_name)
        heading = [
            f"From the {settings.format} file {source!r}{probe_name}.",
            "",
            "Missing, assumed or left out:",
        ]
        files = recipe_files(name, [*heading, *(f"- {note}" for note in every)], tables)
        if not (error := _problem(files)):
            return Imported(files, settings.format, every)
        problem = problem or error
    raise InputError(f"its settings give no valid recipe: {problem}")


def _problem(files: dict[str, bytes]) -> str:
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            (path := Path(folder, name)).write_bytes(content)
        try:
            load_recipe(path)
        except InputError as error:
            return str(error).replace(f"{path}: ", "")
    return ""


def _center_frequency(settings: Settings) -> float:
    if settings.center_frequency:
        return settings.center_frequency
    guess = settings.demodulation_frequency or (settings.sampling_frequency or 0) / 4
    if not guess:
        raise InputError("it gives neither a centre frequency nor a sampling frequency.")
    basis = "demodulation frequency" if settings.demodulation_frequency else "sampling frequency over 4"
    settings.notes.append(
        f"The file gives no centre frequency. The {basis} is assumed: {guess / MHZ:.4g} MHz."
    )
    return guess


def _pulses(settings: Settings, frequency: float) -> list[Option]:
    """From the most faithful to the simplest."""
    preset, notes = matching_preset(settings), []
    bandwidth = settings.bandwidth or (preset.bandwidth if preset else _BANDWIDTH)
    if not settings.bandwidth:
        notes.append(f"The file gives no bandwidth. {bandwidth:g} is assumed.")
    gaussian = {
        "kind": "gaussian",
        "center_frequency_mhz": rounded(frequency / MHZ),
        "bandwidth": rounded(bandwidth, 4),
    }
    options: list[Option] = []
    if settings.waveform is not None:
        keys = {"kind": "sampled", "path": settings.waveform, "sampling_frequency_mhz": WAVEFORM_RATE / MHZ}
        options.append((keys | {"baseline": "keep"}, []))
    lacks = "The file's two-way waveform is unusable." if options else "The file has no two-way waveform."
    if settings.burst is not None:
        tone, cycles = rounded(settings.burst[0] / MHZ), rounded(settings.burst[1])
        keys = {
            "kind": "tone-burst",
            "center_frequency_mhz": tone,
            "cycles": cycles,
            "transmit_response": gaussian,
        }
        options.append((keys, [f"{lacks} Its burst passes through a Gaussian response.", *notes]))
    return [*options, (gaussian, [f"{lacks} A Gaussian pulse is assumed.", *notes])]


def _samplings(settings: Settings, frequency: float, start: float) -> list[Option]:
    rate, length, notes = settings.sampling_frequency, settings.time_samples, []
    if rate is None:
        notes.append("The file gives no sampling frequency. Four times the centre frequency is assumed.")
    if length is None or rate is None:
        notes.append("The file gives no record length. The record is long enough for every echo.")
    is_iq = bool(settings.demodulation_frequency and rate)
    factor = math.ceil(4 * frequency / rate - 0.01) if rate and is_iq else 1
    keys: Keys = {"sampling_frequency_mhz": rounded(factor * (rate or 4 * frequency) / MHZ, 8)}
    keys["start_us"] = round(start / US, 5) + 0.0
    if length and rate:
        keys["time_samples"] = factor * length
    if not is_iq:
        return [(keys, notes)]
    demodulation = rounded((settings.demodulation_frequency or 0) / MHZ, 8)
    iq = {"signal": "iq", "decimation": factor, "demodulation_frequency_mhz": demodulation}
    return [
        (keys | iq, notes),
        (keys, [*notes, "The file's IQ rate is too low for this pulse's band. RF is stored."]),
    ]


def _note_offset(settings: Settings) -> None:
    causes = {"the lens": settings.lens_delay}
    if settings.waveform is not None:
        causes["the pulse's rise"] = abs(hilbert(settings.waveform)).argmax() / WAVEFORM_RATE
    if known := {cause: delay for cause, delay in causes.items() if delay}:
        settings.notes.append(
            f"Measured echoes arrive {sum(known.values()) / US:.3f} µs later than simulated ones, because of "
            f"{' and '.join(known)}. To align the two, subtract that from start_us."
        )


def _example(
    settings: Settings, probe: Probe, speed: float, frequency: float, start: float
) -> tuple[Keys, Keys]:
    """A phantom within the record that is quick to simulate, and its image."""
    wavelength = speed / frequency
    is_row = np.ptp(probe.centers[:, 1]) < wavelength
    sides = np.multiply(_PLANE_BOX if is_row else _VOLUME_BOX, wavelength)
    near = max(start * speed / 2, probe.centers[:, 2].max()) + 4 * wavelength
    far = near + 3 * sides[2]
    if settings.time_samples and settings.sampling_frequency:
        far = (start + settings.time_samples / settings.sampling_frequency) * speed / 2 - 4 * wavelength
    far = max(far, near + 8 * wavelength)
    sides[0] = min(sides[0], max(np.ptp(probe.centers[:, 0]), 12 * wavelength))
    sides[2] = min(sides[2], far - near)
    top = near + (far - near - sides[2]) / 3
    middle = np.append(probe.centers[:, :2].mean(0), top + sides[2] / 2)
    decimals = -math.floor(math.log10(wavelength / MM))
    ends = (np.c_[middle - sides / 2, middle + sides / 2] / MM).round(decimals)
    radius = min(sides[0], sides[2]) / MM
    lesions = {
        "kind": "ellipsoid",
        "count": {"integers": [1, 3]},
        "radius_mm": {"uniform": rounded([radius / 12, radius / 6], 2)},
        "echogenicity_db": {"uniform": [-30, 10]},
        "on_plane": True,
    }
    box = {f"{axis}_mm": rounded(own) for axis, own in zip("xyz", ends, strict=True)}
    image = {"kind": "image", "gain": "point" if unsupported(probe) else "speckle"}
    parts = [{"kind": "speckle", "per_cell": 10}, lesions]
    return box | {"parts": parts}, image | {"pixel_mm": rounded(wavelength / 2 / MM, 2)}
