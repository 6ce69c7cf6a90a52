"""What a recipe will cost, and how its samples are grouped into tasks."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from sirfarm.data.blocks import LedgerRow
from sirfarm.data.format.array_metadata import Json
from sirfarm.data.format.layout import Layout, power_of_two
from sirfarm.engine.pulse_echo.route_choice import Route, estimate
from sirfarm.errors import InputError
from sirfarm.farm.clutter import clutter_seconds
from sirfarm.farm.cost_quantiles import cost_quantiles
from sirfarm.farm.passes import Pass, typical_passes, workload_of
from sirfarm.farm.sample_regions import RUN, SampleRegion
from sirfarm.imaging.beamformer import TRACE_BYTES
from sirfarm.model.recording import Workload
from sirfarm.phantom.scatterers import ALL_DEPTHS, Depths
from sirfarm.recipe import Recipe, load_recipe
from sirfarm.recipe.bundled import bundled_recipes
from sirfarm.recipe.io import mapping
from sirfarm.recipe.key_errors import Refusal
from sirfarm.recipe.leaks import sound_speed_leaks
from sirfarm.recipe.recipe import Scan

_TASK_SECONDS = 4.0  # rounding the block down to a power of two makes a task last 2 to 4 s
_REGION_SECONDS = 6.0  # a sample is split from twice this on
_REGION_SCATTERERS = 1_250_000  # bounds the memory of a task
_MAX_FRAME_REGIONS = 512
_BLOCK_BYTES = 128 * 2**20
_BLOCK_SAMPLES = 256

# Around the engine: drawing, labels, checksums and writing, and the libraries that a worker loads.
_SECONDS_PER_SAMPLE = 2e-3
_SECONDS_PER_SCATTERER = 2e-7
_SECONDS_PER_BYTE = 2e-9
_SECONDS_OF_TILING = 0.3  # to choose the tiles for a new band
_WORKER_BYTES = 250e6
_BYTES_PER_SCATTERER = 80
_BYTES_PER_PIXEL = 100  # of one frame of a label, while it is made

# The receive chain, for each value of RF.
_SECONDS_OF_GAIN = 1e-9
_SECONDS_OF_NOISE = 3e-9
_SECONDS_OF_IQ = 2.5e-9
_SECONDS_OF_INTEGERS = 1e-9


class Cost(NamedTuple):
    seconds: float  # per sample, on one core
    scatterers: float


@dataclass(frozen=True)
class Plan:
    """A function of the recipe alone: no timing, cluster or number of samples has a say in the layout."""

    source: str  # the recipe's file, for messages
    recipe: Recipe
    layout: Layout
    route: str
    regions: tuple[SampleRegion, ...]  # more than one where a sample is too heavy for one task
    seconds: float  # for the central sample on one core
    setup: float  # seconds that each worker spends once
    memory: int  # of a worker that runs one task
    transmit_models: dict[str, dict[str, float]] = field(default_factory=dict, kw_only=True)  # by image

    @property
    def tasks(self) -> int:
        return math.ceil(self.recipe.samples / self.layout.block) * len(self.regions)

    @property
    def writing_seconds(self) -> float:
        """The part of `seconds` that stores a sample."""
        return _SECONDS_PER_BYTE * sum(array.sample_bytes for array in self.layout.arrays)

    def mean_cost(self) -> Cost:
        """Over the recipe's draws. It takes longer to estimate than `seconds`, so a run does not use it."""
        recipe = self.recipe
        # A run reports a sample that cannot be drawn, and a check of the outer box may fail in a smaller one.
        with suppress(InputError, Refusal):
            if drawn := cost_quantiles(recipe):
                central, *others = (
                    sum(each.seconds for each in _passes(*sample))
                    for sample in [(recipe, recipe.central()), *drawn.samples]
                )
                scatterers = fmean(own.workload.scatterers for own, _ in drawn.samples)
                again = self.setup / recipe.workload.bands + _SECONDS_OF_TILING * bool(self.setup)
                return Cost(self.seconds - central + fmean(others) + drawn.new_bands * again, scatterers)
        return Cost(self.seconds, recipe.workload.scatterers)

    def describe(self) -> Json:
        samples, block, cost = self.recipe.samples, self.layout.block, self.mean_cost()
        return {
            "samples": samples,
            "scatterers": round(cost.scatterers),
            "route": self.route,
            "transmit_models": self.transmit_models,
            "regions": len(self.regions),
            "block": block,
            "tasks": self.tasks,
            "bytes": self.layout.stored_bytes(samples),
            "task_memory_bytes": self.memory,
            "cpu_seconds": float(cost.seconds * samples + self.setup),
            "measured": None,
            "arrays": self.layout.describe(samples),
            "warnings": sound_speed_leaks(self.recipe),
        }


@dataclass(frozen=True)
class Block:
    """One task's work: the samples to make, and the done ones that share their files."""

    number: int
    make: tuple[int, ...]
    keep: tuple[int, ...] = ()


@dataclass(frozen=True)
class BlockResult:
    """What a task returns, by sample: the small values of those it stored, and why the others failed."""

    rows: dict[int, LedgerRow] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # for the user, from the worker
    damaged: list[int] = field(default_factory=list)  # samples whose stored RF could not be read back


def load_plan(
    given: str | os.PathLike[str] | Mapping[str, Any], *, samples: int | None = None, seed: int | None = None
) -> Plan:
    if not isinstance(given, Mapping):
        _refuse_near_misses(os.fspath(given))
    source = mapping.NAME if isinstance(given, Mapping) else os.fspath(given)
    recipe = load_recipe(given, samples=samples, seed=seed)
    scan = recipe.central()
    try:
        still, moving = _passes(recipe, scan)
        models = recipe.transmit_models(scan)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    regions = _regions(still, moving, recipe.frames)
    single = Layout.of_recipe(recipe, 1)
    size = sum(array.sample_bytes for array in single.arrays)
    chain_seconds, rf_bytes = _chain_cost(recipe, scan, len(regions))
    seconds = (
        still.seconds
        + moving.seconds
        + chain_seconds
        + clutter_seconds(scan)
        + recipe.motion_seconds * len(regions)
        + recipe.label_seconds
        + recipe.beamforming_seconds(scan)
        + _SECONDS_PER_SAMPLE
        + _SECONDS_PER_BYTE * size
    )
    block = power_of_two(min(_TASK_SECONDS / seconds, _BLOCK_BYTES / size), 1, _BLOCK_SAMPLES)
    rows = block * sum(array.sample_bytes for array in single.ledger)
    memory = int(
        _WORKER_BYTES
        + recipe.motion_bytes
        + max(still.memory, moving.memory)
        + rf_bytes
        + _label_bytes(recipe)
        + rows
    )
    route = (moving if moving.seconds > still.seconds else still).route.name
    layout, setup = Layout.of_recipe(recipe, block), still.route.setup + moving.route.setup
    return Plan(
        source,
        recipe,
        layout,
        route,
        regions,
        float(seconds),
        setup,
        memory,
        transmit_models=models,
    )


@dataclass(frozen=True)
class _Pass:
    """The engine's work on what stands still, done once, or on what moves, done for each frame."""

    route: Route
    depths: list[Depths]
    scatterers: int
    repeats: int
    other_seconds: float  # of sequences without tissue, further instants, and sheets that are simulated apart

    @classmethod
    def of(cls, recipe: Recipe, scan: Scan, workload: Workload, repeats: int, *, moving: bool) -> "_Pass":
        def routed(own: Pass) -> tuple[Route, int]:
            load = own.workload or workload_of(own.scatterers)
            load = replace(
                load, scatterers=load.scatterers + len(own.scatterers.amplitudes) * bool(own.workload)
            )
            return estimate(
                recipe.probe, list(own.recordings.values()), own.conditions, load
            ), load.scatterers

        (times, (route, count)), *others = (
            (n, routed(own)) for n, own in typical_passes(scan, workload, moving)
        )
        depths = route.regions(_REGION_SECONDS, math.ceil(count / _REGION_SCATTERERS))
        seconds = (times - 1) * route.seconds * bool(count) + sum(
            n * (other.seconds + _SECONDS_PER_SCATTERER * size) for n, (other, size) in others if size
        )
        return cls(route, depths, count, repeats, seconds)

    @property
    def seconds(self) -> float:
        engine = self.route.seconds + (len(self.depths) - 1) * self.route.finishing if self.scatterers else 0
        return self.repeats * (engine + self.other_seconds + _SECONDS_PER_SCATTERER * self.scatterers)

    @property
    def memory(self) -> float:
        return self.route.memory + _BYTES_PER_SCATTERER * self.scatterers / len(self.depths)


def _passes(recipe: Recipe, scan: Scan) -> tuple[_Pass, _Pass]:
    still = _Pass.of(recipe, scan, recipe.still_workload, 1, moving=False)
    repeats = recipe.frames if recipe.moving else 0
    return still, _Pass.of(recipe, scan, recipe.moving_workload, repeats, moving=True)


def _regions(still: _Pass, moving: _Pass, frames: int) -> tuple[SampleRegion, ...]:
    """What moves is cut between frames first, which costs nothing, and by depth only if a frame is heavy."""
    runs = int(np.clip(moving.seconds / _REGION_SECONDS, 1, min(frames, _MAX_FRAME_REGIONS)))
    if runs == len(moving.depths) == len(still.depths) == 1:
        return (SampleRegion(ALL_DEPTHS, True, range(frames)),)
    if not moving.repeats:  # though a rare sample may have something that moves
        return tuple(SampleRegion(depths, True, range(frames)) for depths in still.depths)
    spans = [range(*ends) for ends in pairwise(frames * run // runs for run in range(runs + 1))]
    return (
        *(SampleRegion(depths, True, range(0)) for depths in still.depths),
        *(SampleRegion(depths, False, span) for span in spans for depths in moving.depths),
    )


def _chain_cost(recipe: Recipe, scan: Scan, regions: int) -> tuple[float, float]:
    """The seconds from the engine's RF to what is stored, and the bytes of RF held on the way."""
    seconds = held = copy = output = 0.0
    for name, sequence in recipe.sequences.items():
        chain, encoding = scan.chains[name], sequence.encoding
        frame = sequence.transmits * sequence.time_samples * len(sequence.receivers)
        values = frame * (recipe.frames if recipe.moving or chain.noise else 1)
        gains = (chain.gains is not None) + (chain.time_gain is not None) + bool(recipe.moving)
        seconds += values * (
            _SECONDS_OF_GAIN * gains
            + _SECONDS_OF_NOISE * (chain.noise is not None)
            + _SECONDS_OF_IQ * encoding.iq
            + _SECONDS_OF_INTEGERS * encoding.integers
        )
        stored = 2 / encoding.decimation if encoding.iq else 1
        encoded = stored * (encoding.iq + encoding.integers / 2)
        copied = bool(gains) or chain.noise is not None
        beyond_engine = values > frame or (copied and scan.twins[name] != name)
        beyond_engine |= bool(chain.reverberation)
        held += values * beyond_engine + frame * math.ceil(math.log(regions, RUN))
        held += values * (regions > 1 and bool(recipe.moving))  # the cluster keeps the sum that it hands over
        traces = min(2 * values, TRACE_BYTES / 4) * recipe.has_images
        copy, output = max(copy, values * copied + traces), output + values * encoded
    return seconds, (4 if scan.conditions.tolerance >= 1e-4 else 8) * (held + max(copy, output))


def _label_bytes(recipe: Recipe) -> int:
    labels = recipe.labels.values()
    making = max((_BYTES_PER_PIXEL * math.prod(label.shape[1:]) for label in labels), default=0)
    return making + sum(math.prod(label.shape) * np.dtype(label.dtype).itemsize for label in labels)


def _refuse_near_misses(source: str) -> None:
    """Name the cure when a store, or a recipe's name, stands where its file should."""
    is_file = os.path.isfile  # Path.is_file raises on text that cannot be a path
    if is_file(source):
        return
    if is_file(f"{source}/zarr.json"):
        raise InputError(f"{source} is a store, not a recipe. Give the .toml file that made it.")
    if is_file(f"{source}.toml"):
        raise InputError(f"{source} is not a file. Did you mean {source}.toml?")
    if (name := source.removesuffix(".toml")) in bundled_recipes():
        raise InputError(f"{source} is not a file here. Copy the bundled recipe first: sirfarm init {name}")


def count_blocks(done: np.ndarray, size: int) -> int:
    """How many blocks hold a missing sample."""
    return int(np.count_nonzero(~np.logical_and.reduceat(done, np.arange(0, len(done), size))))


def missing_blocks(done: np.ndarray, samples: int, size: int) -> Iterator[Block]:
    """The blocks that lack any of the first `samples` samples, made only as they are asked for."""
    for first in range(0, samples, size):
        missing = first + np.flatnonzero(~done[first : min(first + size, samples)])
        if missing.size:
            yield block_of(done, size, tuple(missing.tolist()))


def block_of(done: np.ndarray, size: int, make: tuple[int, ...]) -> Block:
    number = make[0] // size
    keep = number * size + np.flatnonzero(done[number * size : (number + 1) * size])
    return Block(number, make, tuple(keep.tolist()))
