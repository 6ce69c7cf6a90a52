"""What a worker does with a block: draw, simulate, write. Nothing here knows of Dask."""

from typing import Any

from sirfarm.data.blocks import BlockWriter
from sirfarm.data.files import Folder
from sirfarm.data.layout import Layout, sample_values
from sirfarm.engine.simulation import simulate_recordings
from sirfarm.farm.plan import Block, BlockResult
from sirfarm.farm.threads import one_thread
from sirfarm.recipe.recipe import Recipe


def make_sample(recipe: Recipe, index: int) -> dict[str, Any]:
    """All that is stored of one sample, by its path in the store."""
    scene = recipe.draw(index)
    names = sorted(scene.recordings)  # the order of a recipe's tables must not change a bit
    recordings = [scene.recordings[name] for name in names]
    rf = simulate_recordings(
        recipe.probe, recordings, scene.positions, scene.amplitudes, scene.conditions, recipe.workload
    )
    return sample_values(scene, dict(zip(names, rf, strict=True)), recipe.frames)


def run_block(recipe: Recipe, folder: Folder, layout: Layout, block: Block) -> BlockResult:
    """Write a block's files. A sample that fails is left out; a failure to write is raised."""
    result = BlockResult()
    with one_thread(), BlockWriter(folder, layout, block.number) as writer:
        for index in sorted((*block.make, *block.keep)):
            if index in block.keep and writer.keep(index):
                continue
            try:
                values = make_sample(recipe, index)
            except Exception as error:
                result.failures[index] = f"{type(error).__name__}: {error}"
            else:
                result.rows[index] = writer.write(index, values)
                del values  # or two samples' RF would be held at once
        if result.rows:
            writer.commit()
    return result
