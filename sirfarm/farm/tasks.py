"""What a worker does with a block: draw, simulate, write. Nothing here knows of Dask."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from sirfarm.data.blocks import BlockWriter
from sirfarm.data.files import Folder
from sirfarm.data.layout import Layout, sample_values
from sirfarm.engine.simulation import simulate_recordings
from sirfarm.farm.plan import Block, BlockResult, Plan
from sirfarm.farm.regions import fold
from sirfarm.farm.threads import one_thread
from sirfarm.phantom.sources import ALL_DEPTHS, Depths
from sirfarm.recipe.recipe import Recipe, Scene

Echoes = dict[str, np.ndarray] | str  # the RF of each sequence, or why there is none


def simulate_region(recipe: Recipe, index: int, depths: Depths) -> Echoes:
    """The RF of one sample's scatterers within a range of depths."""
    try:
        with one_thread():
            return _simulate(recipe, recipe.draw(index), depths)
    except Exception as error:
        return _cause(error)


def add_echoes(first: Echoes, second: Echoes, *, reuse: bool = False) -> Echoes:
    if isinstance(first, str) or isinstance(second, str):
        return first if isinstance(first, str) else second
    return {name: np.add(rf, second[name], out=rf if reuse else None) for name, rf in first.items()}


def make_sample(plan: Plan, index: int, echoes: Echoes | None = None) -> dict[str, Any]:
    """All that is stored of one sample, by its path in the store.

    `echoes` is the sum of its regions, where other tasks have simulated those.
    """
    recipe = plan.recipe
    if echoes is None and len(plan.regions) > 1:
        echoes = fold(plan.regions, partial(simulate_region, recipe, index), partial(add_echoes, reuse=True))
    if isinstance(echoes, str):
        raise RegionError(echoes)
    scene = recipe.draw(index)
    echoes = echoes or _simulate(recipe, scene, ALL_DEPTHS)
    rf = {name: np.broadcast_to(frame, (recipe.frames, *frame.shape)) for name, frame in echoes.items()}
    return sample_values(scene, rf, recipe.render_labels(scene, rf))


def run_block(
    plan: Plan, folder: Folder, layout: Layout, block: Block, summed: Mapping[int, Echoes] | None = None
) -> BlockResult:
    """Write a block's files. A sample that fails is left out; a failure to write is raised."""
    result = BlockResult()
    with one_thread(), BlockWriter(folder, layout, block.number) as writer:
        for index in sorted((*block.make, *block.keep)):
            if index in block.keep and writer.keep(index):
                continue
            try:
                values = make_sample(plan, index, (summed or {}).get(index))
            except Exception as error:
                result.failures[index] = _cause(error)
            else:
                result.rows[index] = writer.write(index, values)
                del values  # or two samples' RF would be held at once
        if result.rows:
            writer.commit()
    return result


class RegionError(Exception):
    """One of a sample's regions failed."""


def _simulate(recipe: Recipe, scene: Scene, depths: Depths) -> dict[str, np.ndarray]:
    names = sorted(scene.recordings)  # the order of a recipe's tables must not change a bit
    recordings = [scene.recordings[name] for name in names]
    rf = simulate_recordings(
        recipe.probe, recordings, *scene.still(depths), scene.conditions, recipe.workload
    )
    return dict(zip(names, rf, strict=True))


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
