"""The probe, pulse and transmits of a stored sample, rebuilt from the store alone."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sirfarm.data.format.layout import GEOMETRY_UNITS
from sirfarm.data.reading.sample_reader import Sample
from sirfarm.errors import InputError
from sirfarm.imaging.travel_paths import frames
from sirfarm.model.medium import Medium
from sirfarm.model.probe import Probe
from sirfarm.model.pulse import Pulse
from sirfarm.model.surface import Surface
from sirfarm.model.transmits import Transmits
from sirfarm.phantom.tissue import attenuation_scale
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.keys import OneOf, Table
from sirfarm.recipe.probes import ProbeTable
from sirfarm.recipe.scanner.pulses import PulseTable
from sirfarm.recipe.units import split_unit
from sirfarm.recipe.values import SCOPES
from sirfarm.recipe.variables import ReadVariables

_ATTENUATION = "attenuation_db_cm_mhz"
_TEXT_KEYS = ("kind", "preset", "baffle", "window", "variable")  # suffixes of text keys that name no file


def stored_probe(sample: Sample) -> Probe:
    """The recipe's probe. If that came from files, flat rectangles in the places of its elements."""
    if (table := _table(sample, ProbeTable, sample.recipe["probe"])) is not None:
        with suppress(InputError):  # an earlier release may have stored a probe that is now refused
            return table.build()
    centers, normals, widths, heights = (
        sample.arrays[f"probe/{leaf}"] for leaf in ("centers", "normals", "widths", "heights")
    )
    sizes = list(zip(widths.tolist(), heights.tolist(), strict=True))
    surfaces = {size: Surface.rectangle(*size) for size in set(sizes)}
    return Probe._allowing_overlap(
        [surfaces[size] for size in sizes], centers, frames(normals).swapaxes(1, 2)
    )


def stored_pulse(sample: Sample, name: str) -> Pulse:
    """A sequence's pulse. If that came from files, a Gaussian in its band."""
    draws = Draws(sample.recipe["dataset"]["seed"], sample.index)
    own = sample.recipe["sequences"][name].get("excitation")
    if (table := _table(sample, PulseTable, sample.recipe["pulse"])) is not None:
        if own is None:
            return table.draw(draws.within("pulse"))
        if (excitation := _table(sample, PulseTable, own)) is not None:
            responses = table.transducer(draws.within("pulse"))
            return excitation.excite(draws.within(f"sequences.{name}.excitation"), responses)
    attributes = sample.attributes(f"sequences/{name}")
    return Pulse.gaussian(attributes["center_frequency"], float(np.clip(attributes["bandwidth"], 0.005, 2)))


def scattering_reference(sample: Sample, name: str) -> float:
    """The frequency at which the scattering law is 1: that of `[pulse]`, whatever the sequence's own."""
    if (table := _table(sample, PulseTable, sample.recipe["pulse"])) is None:
        return float(sample.attributes(f"sequences/{name}")["center_frequency"])
    return table.draw(Draws(sample.recipe["dataset"]["seed"], sample.index).within("pulse")).center_frequency


def stored_transmits(sample: Sample, name: str) -> Transmits:
    arrays = sample.group(f"sequences/{name}")
    transmits = Transmits(arrays["delays"], arrays["apodization"], receivers=arrays["receivers"])
    transmits._geometry = {
        leaf: values
        for leaf, values in arrays.items()
        if sample.dimensions(f"sequences/{name}/{leaf}") in GEOMETRY_UNITS
    }
    return transmits


def stored_medium(sample: Sample) -> Medium:
    """The background."""
    drawn, table = sample.group("parameters"), sample.recipe["medium"]
    power = float(drawn.get("attenuation_power", table.get("attenuation_power", 1)))
    loss = (
        drawn["attenuation"]
        if "attenuation" in drawn
        else table[_ATTENUATION] * per_written_attenuation(power)
    )
    return Medium(sample.sound_speed, float(loss), power)


def per_written_attenuation(power: float) -> float:
    """dB/(m·Hz**power) per dB/cm/MHz**power."""
    return split_unit(_ATTENUATION)[1].scale * attenuation_scale(power)


def approximated(sample: Sample, name: str) -> list[str]:
    """Which of "probe" and "pulse" came from files, and so cannot be rebuilt exactly."""
    recipe = sample.recipe
    tables = {
        "probe": recipe["probe"],
        "pulse": [recipe["pulse"], recipe["sequences"][name].get("excitation")],
    }
    return [key for key, table in tables.items() if _names_a_file(table)]


def _table(sample: Sample, family: type[Table], resolved: dict[str, Any]) -> Any:
    """None if reading the table could open a file."""
    if _names_a_file(resolved):
        return None
    keys = {key: value for key, value in resolved.items() if key != "preset"}
    scope = SCOPES.set((ReadVariables().read(sample.recipe.get("variables", {}), "variables", Path()),))
    try:
        return OneOf(family).read(keys, "", Path())
    finally:
        SCOPES.reset(scope)


def _names_a_file(value: Any, key: str = "") -> bool:
    if isinstance(value, dict):
        return any(_names_a_file(entry, inner) for inner, entry in value.items())
    if isinstance(value, list):
        return any(_names_a_file(entry, key) for entry in value)
    return isinstance(value, str) and not key.endswith(_TEXT_KEYS)
