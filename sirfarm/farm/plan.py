"""What a recipe will cost, and how its samples are grouped into tasks."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from sirfarm.data.arrays import Json
from sirfarm.data.blocks import LedgerRow
from sirfarm.data.layout import Layout, power_of_two
from sirfarm.engine.routes import estimate
from sirfarm.errors import InputError
from sirfarm.farm.regions import RUN
from sirfarm.phantom.sources import Depths
from sirfarm.recipe import Recipe, load_recipe
from sirfarm.recipe.bundled import bundled_recipes

_TASK_SECONDS = 4.0  # rounding the block down to a power of two makes a task last 2 to 4 s
_REGION_SECONDS = 6.0  # a sample is split from twice this on
_REGION_SCATTERERS = 1_250_000  # bounds the memory of a task
_BLOCK_BYTES = 128 * 2**20
_BLOCK_SAMPLES = 256

# Around the engine: drawing, labels, checksums and writing, and the libraries that a worker loads.
_SECONDS_PER_SAMPLE = 2e-3
_SECONDS_PER_SCATTERER = 2e-7
_SECONDS_PER_BYTE = 2e-9
_WORKER_BYTES = 250e6
_BYTES_PER_SCATTERER = 80


@dataclass(frozen=True)
class Plan:
    """A function of the recipe alone: no timing, cluster or number of samples has a say in the layout."""

    source: str  # the recipe's file, for messages
    recipe: Recipe
    layout: Layout
    route: str
    regions: tuple[Depths, ...]  # more than one where a sample is too heavy for one task
    seconds: float  # for one sample on one core
    setup: float  # seconds that each worker spends once
    memory: int  # of a worker that runs one task

    @property
    def tasks(self) -> int:
        return math.ceil(self.recipe.samples / self.layout.block) * len(self.regions)

    def describe(self) -> Json:
        samples, block = self.recipe.samples, self.layout.block
        return {
            "samples": samples,
            "scatterers": round(self.recipe.workload.scatterers),
            "route": self.route,
            "regions": len(self.regions),
            "block": block,
            "tasks": self.tasks,
            "bytes": self.layout.stored_bytes(samples),
            "task_memory_bytes": self.memory,
            "cpu_seconds": self.seconds * samples + self.setup,
            "arrays": self.layout.describe(samples),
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


def load_plan(source: str | os.PathLike[str], *, samples: int | None = None, seed: int | None = None) -> Plan:
    _refuse_near_misses(os.fspath(source))
    recipe = load_recipe(source, samples=samples, seed=seed)
    try:
        engine = estimate(recipe.probe, *recipe.typical(), recipe.workload)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    single = Layout.of_recipe(recipe, 1)
    size = sum(array.sample_bytes for array in single.arrays)
    regions = tuple(
        engine.regions(_REGION_SECONDS, math.ceil(recipe.workload.scatterers / _REGION_SCATTERERS))
    )
    seconds = (
        engine.seconds
        + (len(regions) - 1) * engine.finishing
        + recipe.label_seconds
        + _SECONDS_PER_SAMPLE
        + _SECONDS_PER_SCATTERER * recipe.workload.scatterers
        + _SECONDS_PER_BYTE * size
    )
    block = power_of_two(min(_TASK_SECONDS / seconds, _BLOCK_BYTES / size), 1, _BLOCK_SAMPLES)
    labels = sum(array.sample_bytes for array in single.bulk if array.path.startswith("labels/"))
    rows = block * sum(array.sample_bytes for array in single.ledger)
    scatterers = _BYTES_PER_SCATTERER * recipe.workload.scatterers / len(regions)
    sums = (size - labels) * math.ceil(math.log(len(regions), RUN))
    memory = int(_WORKER_BYTES + engine.memory + scatterers + sums + labels + rows)
    layout = Layout.of_recipe(recipe, block)
    return Plan(os.fspath(source), recipe, layout, engine.name, regions, float(seconds), engine.setup, memory)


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
