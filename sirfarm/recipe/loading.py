"""From a TOML file to a `Recipe`, with every check that spans several tables."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from sirfarm.engine.marching.frame import check_row
from sirfarm.errors import InputError
from sirfarm.model.probe import Probe
from sirfarm.model.pulse import Pulse
from sirfarm.model.recording import Workload, last_echo
from sirfarm.model.transmits import Transmits
from sirfarm.recipe.array_shapes import SequenceLayout
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.identity import identify, resolve
from sirfarm.recipe.io import mapping
from sirfarm.recipe.io.array_files import MAX_DELAYS
from sirfarm.recipe.io.paths import locate
from sirfarm.recipe.io.toml_file import read_document
from sirfarm.recipe.key_errors import Refusal, explain, under
from sirfarm.recipe.labels import LabelContext
from sirfarm.recipe.parts import Setting
from sirfarm.recipe.parts.materials import TISSUE_SPEED
from sirfarm.recipe.recipe import Outline, Recipe, own_pulse
from sirfarm.recipe.scanner.outputs import choose_encoding
from sirfarm.recipe.scanner.pulses import Extreme
from sirfarm.recipe.schema import MAX_TIME_SAMPLES, SAMPLES, SEED, Schema
from sirfarm.recipe.units import MHZ, US
from sirfarm.recipe.values import Limits

_FAINTEST_TAIL = 1 / 400  # of the tolerance: the engine follows a pulse down to this
_MAX_RF_VALUES = 2**35  # in one sequence of one sample: 128 GiB


def load_recipe(
    path: str | os.PathLike[str] | Mapping[str, Any], *, samples: int | None = None, seed: int | None = None
) -> Recipe:
    """Read and check a recipe and its input files. `samples` and `seed` replace the recipe's own.

    Raises InputError, naming the file, the key and the cure, if any sample of it could not be drawn.
    """
    overrides = {**_override("samples", samples, SAMPLES), **_override("seed", seed, SEED)}
    if isinstance(path, Mapping):
        (text, document), path = mapping.mapping_document(path), Path(mapping.NAME)
    else:
        path = locate(Path(), os.fspath(path))
        text, document = read_document(path)
    try:
        schema = Schema.model_validate(document, context=path.parent)
        schema = schema.model_copy(update={"dataset": schema.dataset.model_copy(update=overrides)})
        return _assemble(path, text, schema)
    except ValidationError as error:
        raise InputError("\n".join(f"{path}: {line}" for line in explain(error))) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _override(key_name: str, given: Any, limits: Limits) -> dict[str, float]:
    if given is None:
        return {}
    try:
        return {key_name: limits.number(int(given) if isinstance(given, np.integer) else given, key_name)}
    except Refusal as refusal:
        raise InputError(f"{key_name} {refusal.predicate}") from None


def _assemble(path: Path, text: str, schema: Schema) -> Recipe:
    with under("probe"):
        probe = schema.probe.build()
    with under("acquisition"):
        schema.acquisition.check_impairments(probe, schema.medium.attenuation_db_cm_mhz)
    _check_tissue(schema, probe)
    with under("pulse"):
        longest, shortest = (schema.pulse.draw(draws) for draws in _extremes())
    extremes, latest = {}, {}
    numbers = _count_transmits(schema, probe)
    for name, number in numbers.items():
        with under("sequences", name):
            latest[name] = schema.sequences[name].latest(probe, float(schema.medium.sound_speed_m_s.low))
        with under("pulse" if schema.sequences[name].excitation is None else f"sequences.{name}.excitation"):
            first, second = (own_pulse(schema, name, draws) for draws in _extremes())
            extremes[name] = first or longest, second or shortest
            for pulse in extremes[name]:
                pulse._check_fit((number, len(probe)))
                pulse._extent(_FAINTEST_TAIL * schema.acquisition.tolerance)

    speed, acquisition = schema.medium.sound_speed_m_s, schema.acquisition
    coarsest = Setting(
        probe,
        longest,
        float(speed.high),
        schema.phantom.outer_box(),
        acquisition.frames,
        acquisition.frame_rate_hz,
        burst=schema.burst(numbers),
    )
    finest = replace(coarsest, pulse=shortest, sound_speed=float(speed.low))
    with under("phantom"):
        # The longest wavelength needs most room at the face, and the shortest gives most scatterers.
        schema.phantom.survey(coarsest)
        largest = schema.phantom.survey(finest)
    draws = Draws(0, None)
    outline = Outline.draw(schema, probe, draws)
    with under("phantom"):
        extent = schema.phantom.survey(replace(outline.setting, given_box=coarsest.given_box))
    bounds = tuple(extent.bounds.low.tolist()), tuple(extent.bounds.high.tolist())
    highest = max(pulse.center_frequency for pair in extremes.values() for pulse in pair)
    lowest = max(min(pulse.center_frequency for pulse in pair) for pair in extremes.values())
    wavelengths = float(speed.low) / highest, float(speed.high) / lowest
    workload = Workload(bounds, round(extent.typical), wavelengths=wavelengths)

    rate_mhz = acquisition.sampling_frequency_mhz or float(f"{4 * highest / MHZ:.12g}")
    sequences = {}
    for name, transmits in outline.transmits.items():
        # Clean sequences allow for the phase screen too, so that a pair has one shape.
        end = latest[name] + acquisition.lateness + _echo_time(schema, name, probe, extremes[name], workload)
        receivers = tuple(int(element) for element in transmits._pooled.receivers)
        apertures = tuple(map(tuple, transmits.receivers.tolist())) if transmits.receivers.ndim == 2 else ()
        encoding = choose_encoding(
            {"acquisition": acquisition, f"sequences.{name}": schema.sequences[name]},
            (outline.pulses[name], *extremes[name]),
            rate_mhz * MHZ,
        )
        sequences[name] = SequenceLayout(
            len(transmits), _time_samples(schema, name, end, rate_mhz), receivers, encoding, apertures
        )
        _check_size(name, sequences[name], acquisition.frames)
        with under("sequences", name):
            schema.sequences[name].refuse_idle_keys([encoding])
    with under("acquisition"):
        acquisition.refuse_idle_keys([layout.encoding for layout in sequences.values()])
    labels, context = (
        {},
        LabelContext(
            coarsest,
            largest,
            sequences,
            outline.pulses,
            schema.medium.attenuation_units,
            frozenset(part.kind for part in schema.phantom.parts),
        ),
    )
    for name, label in schema.labels.items():
        with under("labels", name):
            labels[name] = label.layout(context)

    # Defaults that follow from other keys are recorded by value: they decide the shape of the store.
    derived = {
        "sampling_frequency_mhz": rate_mhz,
        "time_samples": {name: layout.time_samples for name, layout in sequences.items()},
    }
    resolved = resolve(schema)
    resolved["acquisition"] = derived | resolved["acquisition"]
    identity = {
        key_name: value for key_name, value in identify(schema) if not key_name.startswith("dataset.")
    }
    identity |= {"dataset.seed": schema.dataset.seed} | {f"acquisition.{k}": v for k, v in derived.items()}
    identity |= {
        f"acquisition.{impairment}": True for impairment in acquisition.impairments
    }  # a table may have no keys
    return Recipe(
        name=path.stem,
        text=text,
        samples=schema.dataset.samples,
        seed=schema.dataset.seed,
        output=_output(path, schema.dataset.output),
        resolved=resolved,
        identity=identity,
        probe=probe,
        workload=workload,
        moving=max(round(extent.moving), 1) if extent.moving else 0,
        frames=acquisition.frames,
        sampling_frequency=rate_mhz * MHZ,
        start=acquisition.start_us * US,
        sequences=sequences,
        labels=labels,
        label_seconds=sum(label.seconds(context, labels[name]) for name, label in schema.labels.items()),
        parameters=draws.layouts,
        schema=schema,
        motion_seconds=extent.seconds,
        motion_bytes=extent.memory,
    )


def _check_tissue(schema: Schema, probe: Probe) -> None:
    keys, speed = schema.phantom.tissue_keys, schema.medium.sound_speed_m_s
    if any("sound_speed" in name for name in keys):
        for end in speed.low, speed.high:
            if not TISSUE_SPEED.admits(end):
                raise Refusal(
                    f"reaches {end:g}, but where the sound speed varies it must lie between "
                    f"{TISSUE_SPEED.low:g} and {TISSUE_SPEED.high:g} m/s. Give a value in that range.",
                    "medium.sound_speed_m_s",
                )
    if keys and any("tissue" not in sequence.without for sequence in schema.sequences.values()):
        try:
            check_row(probe)
        except InputError as error:
            part, _, name = keys[0].partition(".")
            raise Refusal(f"sets {name}. {error}", f"phantom.{part}") from None


def _extremes() -> tuple[Draws, Draws]:
    return Extreme(0, None, longest=True), Extreme(0, None, longest=False)


def _echo_time(
    schema: Schema, name: str, probe: Probe, pulses: tuple[Pulse, Pulse], workload: Workload
) -> float:
    """How long after a firing the echoes of any sample last, given the sequence's extreme pulses."""
    speed, tolerance = (
        schema.phantom.speed_range(schema.medium.sound_speed_m_s)[0],
        schema.acquisition.tolerance,
    )
    at_once = Transmits([[0.0]])
    end = max(
        last_echo(probe, p, at_once, workload.bounds, sound_speed=speed, tolerance=tolerance) for p in pulses
    )
    excitation = schema.sequences[name].excitation
    if schema.pulse.wanders if excitation is None else excitation.random or schema.pulse.random:
        end -= pulses[0]._extent(tolerance / 10)[0]  # another draw may peak at its very beginning
    return end


def _count_transmits(schema: Schema, probe: Probe) -> dict[str, int]:
    """The number of transmits in each."""
    numbers: dict[str, int] = {}
    for name, sequence in schema.sequences.items():
        with under("sequences", name):
            numbers[name] = sequence.check(probe)
            _check_prf(schema, name, numbers[name])
            transmits = sum(numbers.values())
            if transmits * len(probe) > MAX_DELAYS:
                raise Refusal(
                    f"brings the total to {transmits:,} transmits on {len(probe):,} elements, and the limit "
                    f"of their product is {MAX_DELAYS:,}. Use fewer of either."
                )
    return numbers


def _check_prf(schema: Schema, name: str, transmits: int) -> None:
    prf, rate = schema.sequences[name].prf_hz, schema.acquisition.frame_rate_hz
    if prf and rate and schema.acquisition.frames > 1 and transmits * rate > prf.low * (1 + 1e-3):
        raise Refusal(
            f"can be {prf.low:g}, too low to fit {transmits:,} transmits into a frame. "
            f"Raise it to {transmits * rate:g}, or lower acquisition.frame_rate_hz.",
            "prf_hz",
        )


def _output(recipe: Path, output: str | None) -> str | None:
    """Like every path in a recipe, the store's is relative to the recipe's file."""
    return output if output is None or "://" in output else str(recipe.parent / output)


def _time_samples(schema: Schema, name: str, end: float, rate_mhz: float) -> int:
    start_us = schema.acquisition.start_us
    if schema.acquisition.time_samples is not None:
        return schema.acquisition.time_samples
    if end / US <= start_us:
        raise Refusal(
            f"is {start_us:g}, after the last echo of sequences.{name} ({end / US:.4g} µs). Start earlier.",
            "acquisition.start_us",
        )
    needed = math.ceil((end / US - start_us) * rate_mhz) + 1
    if needed > MAX_TIME_SAMPLES:
        raise Refusal(
            f"is {rate_mhz:g}, so the echoes of sequences.{name} need {needed:,} time samples, and the limit "
            f"is {MAX_TIME_SAMPLES:,}. Lower it, or set acquisition.time_samples.",
            "acquisition.sampling_frequency_mhz",
        )
    return needed


def _check_size(name: str, layout: SequenceLayout, frames: int) -> None:
    shape = (frames, layout.transmits, layout.time_samples, len(layout.receivers))
    if math.prod(shape) > _MAX_RF_VALUES:
        raise Refusal(
            f"would give each sample RF of shape {shape}, and the limit is {_MAX_RF_VALUES:,} values. "
            "Use fewer frames, transmits or time samples.",
            f"sequences.{name}",
        )
