"""Beamforming a stored sample, with the settings that an image label would take from its recipe."""

import warnings
from typing import Any

import numpy as np

from sirfarm.data.format.array_metadata import Json
from sirfarm.data.reading.sample_reader import Sample, SampleReader
from sirfarm.data.reading.selection import choose_parts
from sirfarm.data.reading.source import Source
from sirfarm.data.reading.stored_setup import (
    approximated,
    scattering_reference,
    stored_medium,
    stored_probe,
    stored_pulse,
    stored_transmits,
)
from sirfarm.errors import InputError
from sirfarm.imaging.public import beamform
from sirfarm.recipe.units import MM
from sirfarm.recipe.values import Limits, parse_value

_LABEL_KEYS = ("f_number", "window", "high_pass", "gain", "transmit_model")
_STAND_INS = {"probe": "its elements are taken as flat rectangles", "pulse": "a Gaussian in its band is used"}


def beamform_stored(
    source: Source, index: int, sequence: str | None, label: str | None, options: Json
) -> np.ndarray:
    """`options` are keywords of `sirfarm.beamform`. They override the label's, and those the sample's."""
    source.require_unchanged()
    source.fillers(np.array([index]))  # raises unless it is done
    reader = SampleReader(source.storage)
    name, sample = _choose_sequence(reader, sequence, label), reader.describe(index)
    frames, chosen = choose_parts(reader.layout, name, source.transmits, source.frames, True)[name].picks
    given, options = options, {} if label is None else _label_options(sample, label, name)
    if len(chosen) < len(sample.arrays[f"sequences/{name}/delays"]):
        options["chosen"] = np.unique(chosen)
    options |= given
    if "x" not in options or "z" not in options:
        raise InputError("Give the pixels as x and z in metres, or name a label that has pixels.")
    if "transmits" in options:
        raise InputError("To compound only some transmits, give their numbers as chosen.")
    for table in approximated(sample, name):
        if table not in options:
            warnings.warn(
                f"The {table} came from a file, which the store does not hold, so {_STAND_INS[table]}. "
                f"Give {table}= for the exact image.",
                stacklevel=3,
            )
    medium, facts = stored_medium(sample), sample.attributes(f"sequences/{name}")
    defaults = {
        "probe": stored_probe(sample),
        "pulse": stored_pulse(sample, name),
        "transmits": stored_transmits(sample, name),
        "sampling_frequency": facts["sampling_frequency"],
        "demodulation_frequency": facts.get("demodulation_frequency"),
        "start": float(sample.arrays[f"sequences/{name}/time"][0]),
        "sound_speed": medium.sound_speed,
        "attenuation": medium.attenuation,
        "attenuation_power": medium.attenuation_power,
    }
    if options.get("gain") == "speckle":
        defaults |= _speckle_options(sample, name, options.get("sound_speed", medium.sound_speed))
    echoes = reader.echoes(name, index, frames.tolist())
    if power := defaults.get("scattering_power"):  # `beamform` refers the law to the sequence's own pulse
        echoes *= (scattering_reference(sample, name) / defaults["pulse"].center_frequency) ** power
    return beamform(echoes, **defaults | options)


def _choose_sequence(reader: SampleReader, name: str | None, label: str | None) -> str:
    recipe = reader.root["attributes"]["resolved_recipe"]
    if label is not None and label not in recipe["labels"]:
        raise InputError(f"label is {label!r}, but the store has: {', '.join(recipe['labels']) or 'none'}.")
    stored = [each for each in recipe["sequences"] if f"sequences/{each}/rf" in reader.bulk]
    if name is None and label is not None:
        name = recipe["labels"][label].get("sequence")
    if name is None and len(stored) == 1:
        name = stored[0]
    if name not in stored:
        if not stored or name in recipe["sequences"]:
            raise InputError(f"{reader.store} does not hold that RF, since the sequence has store = false.")
        raise InputError(f"sequence is {name!r}. Name one of: {', '.join(stored)}.")
    return str(name)


def _label_options(sample: Sample, label: str, sequence: str) -> Json:
    table, options = sample.recipe["labels"][label], dict[str, Any](sample.group(f"labels/{label}"))
    if table["kind"] == "image":
        options |= {key: table[key] for key in _LABEL_KEYS if key in table}
        if "sound_speed_m_s" in table:
            options["sound_speed"] = table["sound_speed_m_s"]
        if "transmits" in table and table.get("sequence", sequence) == sequence:
            numbers = parse_value(table["transmits"], "transmits", Limits(0, np.inf)).typical
            options["chosen"] = np.atleast_1d(numbers).round().astype(int)
    return options


def _speckle_options(sample: Sample, name: str, sound_speed: float) -> Json:
    recipe, drawn, options = sample.recipe, sample.group("parameters"), dict[str, Any]()
    phantom, sequence = recipe["phantom"], recipe["sequences"][name]
    if "y_mm" in phantom:
        low, high = drawn["phantom.y"] if "phantom.y" in drawn else np.multiply(phantom["y_mm"], MM)
        options["slice_y"] = (low, high) if low < high else None
    for number, part in enumerate(phantom["parts"]):
        if part["kind"] == "speckle":
            power = drawn.get(f"phantom.parts.{number}.scattering_power", part.get("scattering_power", 0))
            options["scattering_power"] = float(power)
            break
    tgc = recipe["acquisition"].get("tgc")
    if tgc is not None and not sequence.get("clean") and "tgc" not in sequence.get("without", ()):
        # The curve is fixed in time, so its slope in depth follows the sound speed that is assumed.
        slope = drawn["acquisition.tgc.slope"] * tgc.get("sound_speed_m_s", sample.sound_speed) / sound_speed
        options |= {"tgc_slope": float(slope), "tgc_max_gain": float(drawn["acquisition.tgc.max_gain"])}
    return options
